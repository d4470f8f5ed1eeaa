"""How a process starts and ends: what it imports, what its help shows, and how soon it leaves."""

import re
import shlex
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer.main

import jaxqueue as jq
from jaxqueue.cli.app import app, main
from jaxqueue.cli.commands import COMMANDS
from jaxqueue.cli.flags import GROUPS
from jaxqueue.methods.options import METHODS
from jaxqueue.model.arrivals import ARRIVALS
from jaxqueue.model.laws import LAWS
from jaxqueue.model.metrics import METRICS
from jaxqueue.model.vocabulary import NAMES
from jaxqueue.planning.staffing.staff import MAX_SECONDS

MODEL = ["--arrivals", "Gamma(mean=0.01, scv=2)", "--service", "Uniform(0, 1)", "--waiting-room", "0"]
EXAMPLE = ["estimate", *MODEL, "--metric", "Loss", "--servers", "100"]


def printed_by(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.splitlines()


def test_help_and_errors_in_the_flags_import_no_jax():
    helps = [[], ["--version"], *([name, "--help"] for name in COMMANDS)]
    errors = [
        ["estimat"],
        ["estimate"],
        ["estimate", "--metric", "Loss", "--servers", "3"],
        [*EXAMPLE[:-1], "-1"],
        *([*EXAMPLE, *more] for more in (["--rtol", "5"], ["--method", "tilt"], ["--servers", "3"], ["--serves", "3"])),
        *([*EXAMPLE, *more] for more in (["--plot", "a.gif"], ["--start", "at"], ["--model", "a"], ["--log", "gone"])),
        *([*EXAMPLE, *more] for more in (["--metric", "Los"], ["--patience", "Gamma(1, 2"], ["--metric", "p99"])),
        ["size", "--arrivals", "Poison(1)", "--service", "Normal(5, 1)", "--metric", "Loss", "--target", "1%"],
        ["fit"],
        ["staff", "gone.csv", "--within", "20s"],
        ["batch", "gone.csv", "--out", "results.jsonl"],
    ]
    code = (
        f"import sys; from jaxqueue.cli import main; print(set(map(main, {helps})), 'numpy' in sys.modules);"
        f"print(set(map(main, {errors})), {{'jax', 'scipy'}} & set(sys.modules))"
    )
    assert printed_by(code)[-2:] == ["{0} False", "{2} set()"]


@pytest.mark.thorough
def test_an_estimate_imports_nothing_that_only_logs_or_planning_need():
    exact = ["estimate", "--arrivals=Poisson(1)", "--service=Exponential(1)", "--servers=2", "--metric=MeanWait"]
    code = f"import sys; from jaxqueue.cli import main; main({exact}); print(*sys.modules)"
    unwanted = r"(jaxqueue\.(planning|plot|paths|batch|logs\.(reading|fitting))|pandas|optax|scipy\.(stats|optimize))$"
    assert [name for name in printed_by(code)[-1].split() if re.match(unwanted, name)] == []


@pytest.mark.thorough
def test_a_function_is_not_hidden_by_the_module_of_its_name():
    code = (
        "import jaxqueue.batch.run, jaxqueue.estimate; from jaxqueue.estimate import report; from jaxqueue import *;"
        "import jaxqueue as jq; print(estimate.__name__, batch.__name__, jq.estimate is estimate, jq.batch is batch);"
        "print(theory.decay.__name__, jq.model.checks.__name__)"
    )
    assert printed_by(code) == ["estimate batch True True", "decay jaxqueue.model.checks"]


def test_the_package_lists_its_names_and_has_no_others():
    assert {"Queue", "estimate", "plot", "theory"} <= set(jq.__all__) <= set(dir(jq))
    assert all(callable(getattr(jq, name)) for name in set(jq.__all__) - {"plot", "theory"})
    for name in ("Queu", "_private", "no.such"):
        with pytest.raises(AttributeError, match="has no attribute"):
            getattr(jq, name)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_each_flag_under_a_heading_and_examples_that_can_be_pasted(name, capsys):
    assert main([name, "--help"]) == 0
    flags, examples = re.split(r"^Examples?:\n", capsys.readouterr().out, flags=re.MULTILINE)
    for option in typer.main.get_command(app).commands[name].params:
        if option.param_type_name == "option":
            section = flags.split(f"\n{option.rich_help_panel}:\n")[1].split("\n\n")[0]
            assert option.rich_help_panel in GROUPS
            assert re.search(rf"^  (-\w, )?{option.opts[0]}\b", section, re.MULTILINE)
    pasted = [shlex.split(line) for line in examples.replace("\\\n", "").splitlines()]
    assert pasted == [shlex.split(example) for example in COMMANDS[name].examples] != []


def test_the_names_known_without_jax_are_those_of_the_classes():
    laws = {"Scipy", *(kind.__name__ for kind in LAWS)}
    assert set(NAMES["law"]) == laws
    assert set(NAMES["arrivals"]) == laws | {kind.__name__ for kind in ARRIVALS}
    assert set(NAMES["metric"]) == {kind.__name__ for kind in METRICS}


def test_what_the_help_says_of_the_library_is_so():
    def text(command, flag):
        return next(each.help for each in typer.main.get_command(app).commands[command].params if each.name == flag)

    assert [kind for kind in METRICS if kind.__name__ not in text("estimate", "metric")] == []
    assert [method for method in METHODS if method not in text("estimate", "method")] == []
    assert f"Default: {MAX_SECONDS:g}." in text("staff", "max_seconds")


@pytest.mark.thorough
@pytest.mark.parametrize("example", [each for kind in COMMANDS.values() for each in kind.examples])
def test_the_examples_in_the_help_run(example, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    arrived = np.datetime64("2024-03-04T08:00:00") + random.exponential(30, 2000).cumsum().astype(int)
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"arrived": arrived, "talk": random.exponential(150, 2000).round(1)}).to_csv("calls.csv", index=False)
    (tmp_path / "forecast.csv").write_text("time,calls,aht\n08:00,100,180\n08:30,160,180\n")
    (tmp_path / "scenarios.csv").write_text("arrivals,service,servers,metric\nPoisson(1),Exponential(1),2,MeanWait\n")
    assert main(shlex.split(example)[1:]) == 0


ENDLESS = """
import signal, sys, threading
from jaxqueue.cli import main
from jaxqueue.engine import program
# A shell starts a background job with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
def stuck(*arguments, run=program.run_program):
    if arguments[2]:
        print("stuck", flush=True)
        threading.Event().wait()
    return run(*arguments)
program.run_program = stuck
sys.exit(main())
"""


@pytest.mark.thorough
@pytest.mark.parametrize(("seconds", "cause"), [("0.5", "max_seconds"), ("600", "interrupted")])
def test_the_command_does_not_wait_for_a_chunk_that_it_has_given_up(seconds, cause):
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS, *EXAMPLE, "--max-seconds", seconds],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            if cause == "interrupted":
                process.stdout.readline()
                process.send_signal(signal.SIGINT)
            assert process.wait(timeout=120) == 3
        finally:
            process.kill()
        assert "Loss: " in process.stdout.read()
        assert cause in process.stderr.read()
