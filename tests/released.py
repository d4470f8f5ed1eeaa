"""What a release promises, read from the installed package: names, signatures, flags, JSON keys and seeded results.

`python tests/released.py > tests/data/released_NAME.json` records them. A record is never made again: later code is
held against it by `test_released.py`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import typer.main

import jaxqueue as jq
from jaxqueue.cli.app import app, main

BURSTS = "MarkovModulated(rates=[4, 9], generator=[[-0.2, 0.2], [1, -1]])"
CYCLE = "Periodic(rates=[3, 8, 5], width=2)"
SLOTS = "Slotted(rates=[2, 4], transition=[[0.9, 0.1], [0.3, 0.7]])"
STAYS = "Discrete([1, 2, 4], [0.5, 0.3, 0.2])"
GAMMA = "Gamma(mean=0.2, scv=2)"

SEEDED = {
    # sampler: arrivals, service, servers, waiting room, patience, metric, method
    "plain wait": (GAMMA, "Uniform(0, 2)", 7, None, None, "MeanWait", "crude"),
    "plain abandonment": (GAMMA, "Uniform(0, 2)", 5, 4, "Exponential(1)", "Abandonment", "crude"),
    "plain count": (GAMMA, "Uniform(0, 2)", 7, None, None, "InSystemAtLeast(9)", "crude"),
    "plain busy": (GAMMA, "Uniform(0, 2)", 5, 0, None, "MeanBusy", "crude"),
    "plain workload": (GAMMA, "Uniform(0, 0.3)", 1, None, None, "JointTail(0.4, 3)", "crude"),
    "plain bursts": (BURSTS, "Uniform(0, 2)", 7, 2, None, "WaitAbove(0.1)", "crude"),
    "plain cycle": (CYCLE, "Uniform(0, 2)", 7, 2, None, "MeanQueueLength", "crude"),
    "plain overflow": (GAMMA, "Uniform(0, 2)", 8, 1, None, "OverflowBy(3, residuals=[1, 2])", "crude"),
    "plain slots": (SLOTS, STAYS, 7, 0, None, "Loss", "crude"),
    "plain slots overflow": (SLOTS, STAYS, 8, 0, None, "OverflowBy(5, residuals=[1, 2])", "crude"),
    "tilted loss": (GAMMA, "Uniform(0, 2)", 25, 0, None, "Loss", "tilted"),
    "tilted delay": (GAMMA, "Uniform(0, 2)", 25, None, None, "WaitAbove(0)", "tilted"),
    "tilted queue": (GAMMA, "Exponential(1)", 10, 25, "Exponential(20)", "Loss", "tilted"),
    "tilted overflow": (GAMMA, "Uniform(0, 2)", 25, 0, None, "OverflowBy(3, residuals=[1, 2])", "tilted"),
    "tilted bursts": (BURSTS, "Uniform(0, 2)", 25, 0, None, "Loss", "tilted"),
    "tilted cycle": (CYCLE, "Uniform(0, 2)", 25, None, None, "WaitAbove(0)", "tilted"),
    "tilted queue in bursts": (BURSTS, "Exponential(1)", 12, None, None, "WaitAbove(3)", "tilted"),
    "tilted overflow in a cycle": (CYCLE, "Uniform(0, 2)", 22, 0, None, "OverflowBy(5)", "tilted"),
    "tilted slots": (SLOTS, STAYS, 25, 0, None, "Loss", "tilted"),
    "light walk": (GAMMA, "Uniform(0, 0.3)", 1, None, None, "WorkloadAbove(9)", "tilted"),
    "heavy walk": ("Poisson(0.5)", "Lomax(2.5, 1)", 1, None, None, "WaitAbove(1000)", "tilted"),
    "cycles": (GAMMA, "Uniform(0, 2)", 14, 0, None, "Loss", "cycles"),
    "slot cycles": (SLOTS, STAYS, 16, 0, None, "Loss", "cycles"),
}


def seeded(name):
    """A sampler's value and relative standard error at seed 0."""
    arrivals, service, servers, room, patience, metric, method = SEEDED[name]
    queue = jq.Queue(jq.parse(arrivals), jq.parse(service), servers, room, patience and jq.parse(patience))
    result = jq.estimate(queue, jq.parse(metric), rtol=0.1, method=method, max_seconds=300)
    assert result.converged
    return [result.value, result.relative_std_error]


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def attributes(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted(name for name in {*fields, *dir(kind)} if not name.startswith("_"))


def names():
    """The parameters of each exported callable, and the attributes of each exported class."""
    found = {}
    for module in (jq, jq.theory, jq.plot):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = {
                "parameters": parameters(value) if callable(value) else [],
                "attributes": attributes(value) if inspect.isclass(value) else [],
            }
    return found


def flags():
    """Each command's flags and arguments, and whether each is required. Another name for a flag never is."""
    commands = typer.main.get_command(app).commands
    return {
        name: {opt: each.required and opt == each.opts[0] for each in cmd.params for opt in each.opts}
        for name, cmd in commands.items()
    }


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in (prefix + key, *key_paths(item, f"{prefix}{key}."))}
    return {path for item in value for path in key_paths(item, prefix)} if isinstance(value, list) else set()


MODEL = ["--arrivals", "Poisson(3)", "--service", "Exponential(1)"]
LOG = ["--start", "start", "--duration", "seconds"]
LOSS = ["--waiting-room", "0", "--metric", "Loss"]
COMMANDS = {
    "estimate": ["estimate", *MODEL, "--servers", "5", *LOSS, "--sensitivity"],
    "estimate a log": ["estimate", "--log", "log.csv", *LOG, "--servers", "3", *LOSS, "--rtol", "0.1"],
    "size": ["size", *MODEL, *LOSS, "--target", "1%"],
    "size a log": ["size", "--log", "log.csv", *LOG, "--arrivals", "Poisson", *LOSS, "--target", "5%"],
    "fit": ["fit", "log.csv", *LOG],
    "staff": ["staff", "forecast.csv", "--service-level", "0.8", "--within", "20s"],
    "theory": ["theory", *MODEL, "--servers", "5", "--metric", "WaitAbove(0)"],
    "info": ["info"],
}


def json_keys(name):
    """The keys that a command prints with --json, nested ones joined by dots."""
    rng = np.random.default_rng(0)
    starts = np.datetime64("2024-03-04T08:00:00") + rng.exponential(60, 400).cumsum().astype(int)
    rows = [f"{start},{seconds:.1f}" for start, seconds in zip(starts, rng.exponential(150, 400), strict=True)]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("log.csv").write_text("\n".join(["start,seconds", *rows]))
        Path("forecast.csv").write_text("time,calls,aht\n08:00,100,180\n08:30,160,180\n")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main([*COMMANDS[name], "--json"])
    return sorted(key_paths(json.loads(printed.getvalue())))


if __name__ == "__main__":
    record = {
        "names": names(),
        "flags": flags(),
        "json_keys": {name: json_keys(name) for name in COMMANDS},
        "seeded": {name: seeded(name) for name in SEEDED},
    }
    sections = [
        f'"{title}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in section.items()) + "\n}"
        for title, section in record.items()
    ]
    print("{" + ",\n".join(sections) + "}")
