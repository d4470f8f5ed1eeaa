"""Many scenarios in one process, and Dask workers against one. Linux only."""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

import jaxqueue as jq
from jaxqueue.batch.rows import read_scenarios
from jaxqueue.batch.run import answered

from .output import shown

_COMPILED = "/jax/core/compile/backend_compile_duration"


def sweep(count: int, servers: range, load: float, **options: Any) -> list[dict[str, Any]]:
    """Blanchet and Lam's model, with no two rows alike."""
    return [
        {
            "name": f"row {n}",
            "arrivals": f"Gamma(mean={0.5 / (load * size) * (1 + n / count / 20)}, scv=2)",
            "service": "Uniform(0, 1)",
            "servers": size,
            "waiting_room": 0,
            "metric": "Loss",
            **options,
        }
        for n in range(count)
        for size in [servers[n % len(servers)]]
    ]


def scenarios() -> None:
    """In a fresh process with no cache, so that the memory and the compilations are this batch's alone."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    code = "from bench.batches import _thousand; _thousand()"
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def _thousand() -> None:
    import tempfile

    import psutil  # type: ignore[import-untyped]

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, duration_secs, **_: events.append(event))
    options = {"rtol": 0.1, "confidence": 0.95, "seed": 0, "method": "simulation", "max_seconds": 60}
    rows, converged, began = read_scenarios(sweep(1000, range(20, 61), 0.3), options), 0, time.monotonic()
    columns = "scenarios", "converged", "seconds", "resident MB", "compilations"
    with tempfile.TemporaryDirectory() as folder, shown("A sweep over 20 to 60 servers, to +-10%", *columns) as table:
        for done, (record, _) in enumerate(answered(rows, f"{folder}/results.jsonl", None), 1):
            converged += record["converged"]
            if done in (1, 100, 250, 500, 750, 1000):
                memory = psutil.Process().memory_info().rss / 2**20
                figures = done, converged, time.monotonic() - began, memory, events.count(_COMPILED)
                table.add_row(*(f"{figure:,.0f}" for figure in figures))


@contextlib.contextmanager
def _cluster(workers: int) -> Iterator[Any]:
    """Each worker is held to a core of its own, before JAX starts its threads."""
    import distributed

    options: dict[str, Any] = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        for core, process in zip(sorted(os.sched_getaffinity(0)), client.run(os.getpid).values(), strict=False):
            for thread in os.listdir(f"/proc/{process}/task"):
                os.sched_setaffinity(int(thread), {core})
        yield client


def scaling(rounds: int = 3) -> None:
    """The two clusters take turns. With no scheduling, the last job shows the most that this machine's cores allow."""
    many, hard = sweep(40, range(97, 101), 0.5, rtol=0.02), sweep(1, range(100, 101), 0.5, rtol=0.0015)
    jobs: dict[str, Callable[[Any, int], Any]] = {
        "40 scenarios": lambda client, _: jq.batch(many, scheduler=client),
        "one estimate": lambda client, _: jq.batch(hard, scheduler=client),
        "control: each worker alone": lambda client, workers: client.run(jq.batch, many[: 24 // workers]),
    }
    seconds, values = dict.fromkeys(itertools.product(jobs, (1, 2)), 0.0), {}
    with _cluster(1) as one, _cluster(2) as two:
        for client in (one, two):
            client.run(jq.batch, sweep(4, range(97, 101), 0.5, rtol=0.5))
        for _, (name, workers) in itertools.product(range(rounds), seconds):
            began = time.monotonic()
            result = jobs[name]((one, two)[workers - 1], workers)
            seconds[name, workers] += (time.monotonic() - began) / rounds
            if not isinstance(result, dict):
                assert result["converged"].all(), "a run was cut short"
                values[name, workers] = result["value"].tolist()
    columns = "job", "one worker, s", "two workers, s", "times as fast", "same results"
    with shown(f"Dask workers of one core each, once compiled; means of {rounds}", *columns) as table:
        for name in jobs:
            alone, paired = seconds[name, 1], seconds[name, 2]
            same = str(values[name, 1] == values[name, 2]) if (name, 1) in values else ""
            table.add_row(name, f"{alone:.1f}", f"{paired:.1f}", f"{alone / paired:.2f}", same)
