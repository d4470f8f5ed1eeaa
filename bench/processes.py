"""Whole processes: how soon they answer, and how much memory they take."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from .output import peak_megabytes, shown

_MODEL = ("--arrivals", "Gamma(mean=0.01, scv=2)", "--service", "Uniform(0, 1)", "--waiting-room", "0")
_EXAMPLE = ("-m", "jaxqueue", "estimate", *_MODEL, "--metric", "Loss", "--servers")
_COMMANDS = {
    "import jax": (("-c", "import jax"), 0),
    "the README's example, cold": ((*_EXAMPLE, "100"), 0),
    "the same, with a warm cache": ((*_EXAMPLE, "100"), 0),
    "--help": (("-m", "jaxqueue", "--help"), 0),
    "an input error": ((*_EXAMPLE, "-1"), 2),
}


def _seconds(arguments: tuple[str, ...], status: int, cache: str) -> float:
    # An installed package has its bytecode, so let a checkout keep its own.
    environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    finished = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert finished.returncode == status, finished.stderr
    return time.perf_counter() - began


def startup(rounds: int = 7) -> None:
    times = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            times.append([_seconds(*command, cache) for command in _COMMANDS.values()])
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    with shown(f"A whole process; medians of {rounds}", "command", "seconds", "times import jax") as table:
        for name, seconds in zip(_COMMANDS, medians, strict=True):
            table.add_row(name, f"{seconds:.2f}", f"{seconds / medians[0]:.1f}")


def memory() -> None:
    runs = (100, "tilted", 5), (100, "tilted", 30), (1000, "tilted", 5), (10_000, "tilted", 15), (10_000, "crude", 10)
    with shown("Peak memory of a whole process at rtol=1e-9", "servers", "method", "seconds", "MB") as table:
        for servers, method, seconds in runs:
            queue = f"jq.Queue(jq.Gamma({1 / servers}, 2), jq.Uniform(0, 1), {servers}, 0)"
            code = f"jq.estimate({queue}, jq.Loss(), method={method!r}, rtol=1e-9, max_seconds={seconds})"
            table.add_row(f"{servers:,}", method, str(seconds), f"{peak_megabytes(code):.0f}")
