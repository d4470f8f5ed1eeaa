"""Whole processes: how soon they answer, and how much memory they take.

With BENCH_AGAINST set to the folder of another checkout, whose kernel is built, `startup` and `thousand` time that too.
"""

import csv
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from .batches import sweep
from .output import peak_megabytes, shown

_MODEL = ("--arrivals", "Gamma(mean=0.01, scv=2)", "--service", "Uniform(0, 1)", "--waiting-room", "0")
_EXAMPLE = ("-m", "jaxqueue", "estimate", *_MODEL, "--servers")
_COMMANDS = {
    "import jax": (("-c", "import jax"), 0),
    "the README's example, cold": ((*_EXAMPLE, "100", "--metric", "Loss"), 0),
    "the same, with a warm cache": ((*_EXAMPLE, "100", "--metric", "Loss"), 0),
    "--help": (("-m", "jaxqueue", "--help"), 0),
    "an error in a number": ((*_EXAMPLE, "-1", "--metric", "Loss"), 2),
    "a misspelt name": ((*_EXAMPLE, "100", "--metric", "Los"), 2),
    "an error in a term's arguments": ((*_EXAMPLE, "100", "--metric", "WaitAbove(-1)"), 2),
}


class _Times(NamedTuple):
    wall: float
    cpu: float


def _checkouts() -> dict[str, Path]:
    other = os.environ.get("BENCH_AGAINST")
    return {"this": Path(__file__).parents[1]} | ({"the other": Path(other).resolve()} if other else {})


def _timed(checkout: Path, arguments: tuple[str, ...], status: int, cache: str) -> _Times:
    def cpu_seconds() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    # An installed package has its bytecode, so let a checkout keep its own.
    own = {"XDG_CACHE_HOME": cache, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(checkout)}
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"} | own
    began = _Times(time.perf_counter(), cpu_seconds())
    finished = subprocess.run([sys.executable, *arguments], env=environment, cwd=cache, capture_output=True)
    assert finished.returncode == status and b"slower JAX path" not in finished.stderr, finished.stderr
    return _Times(time.perf_counter() - began.wall, cpu_seconds() - began.cpu)


def startup(rounds: int = 3) -> None:
    checkouts = _checkouts()
    times: dict[tuple[str, str], list[_Times]] = {(name, each): [] for name in _COMMANDS for each in checkouts}
    for _ in range(rounds):
        for each, checkout in checkouts.items():
            with tempfile.TemporaryDirectory() as cache:
                for name, command in _COMMANDS.items():
                    times[name, each].append(_timed(checkout, *command, cache))
    medians = {key: _Times(*map(statistics.median, zip(*runs, strict=True))) for key, runs in times.items()}
    columns = "command", "checkout", "seconds", "times import jax", "the same in CPU time"
    with shown(f"A whole process; medians of {rounds}", *columns) as table:
        for (name, each), median in medians.items():
            unit = medians["import jax", each]
            ratios = f"{median.wall / unit.wall:.2f}", f"{median.cpu / unit.cpu:.2f}"
            table.add_row(name, each, f"{median.wall:.2f}", *ratios)


def thousand(count: int = 1000) -> None:
    """`jaxqueue batch` with no cache, from its start to its end. It fails unless every row converges."""
    rows = sweep(count, range(20, 61), 0.3, rtol=0.1, method="simulation")
    title = f"A batch of {count:,} rare losses on 20 to 60 servers, to +-10%"
    with shown(title, "checkout", "seconds", "CPU seconds") as table:
        for each, checkout in _checkouts().items():
            with tempfile.TemporaryDirectory() as folder:
                with Path(folder, "scenarios.csv").open("w", newline="") as file:
                    csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
                command = "-m", "jaxqueue", "batch", "scenarios.csv", "--out", "results.jsonl"
                table.add_row(each, *(f"{seconds:.1f}" for seconds in _timed(checkout, command, 0, folder)))


def memory() -> None:
    runs = (100, "tilted", 5), (100, "tilted", 30), (1000, "tilted", 5), (10_000, "tilted", 15), (10_000, "crude", 10)
    with shown("Peak memory of a whole process at rtol=1e-9", "servers", "method", "seconds", "MB") as table:
        for servers, method, seconds in runs:
            queue = f"jq.Queue(jq.Gamma({1 / servers}, 2), jq.Uniform(0, 1), {servers}, 0)"
            code = f"jq.estimate({queue}, jq.Loss(), method={method!r}, rtol=1e-9, max_seconds={seconds})"
            table.add_row(f"{servers:,}", method, str(seconds), f"{peak_megabytes(code):.0f}")
