"""The same results on several devices and on a Dask cluster, which these tests start on the loopback address."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import time
import types
from concurrent import futures

import dask
import distributed
import jax
import numpy as np
import psutil
import pytest
from test_backends import PROGRAMS, QUESTIONS, RUN_PROGRAM, SLOTS, TWO_PHASES, assert_lowers
from test_batch import lines, rows, table
from truth import queue_of

import jaxqueue as jq
from jaxqueue.batch import worker
from jaxqueue.cli import main
from jaxqueue.engine import executors
from jaxqueue.engine.driver import Run
from jaxqueue.engine.program import run_program
from jaxqueue.methods import selector

SCENARIOS = [
    row | {"servers": 4 + n, "seed": n} for n, row in enumerate(rows(6, service="Uniform(0, 2)", method="crude"))
]
ON_FOUR_DEVICES = """
import json, sys, jaxqueue as jq
from jaxqueue.engine import background, program
used, run = set(), program.run_program
def watched(*arguments, **static):
    sums = run(*arguments, **static)
    used.update(device.id for device in sums.late.readings.devices())
    return sums
program.run_program = watched
jq.batch(*sys.argv[1:], rtol=0.003)
background.join_all()  # a chunk that was not needed may still be running
print(sorted(used))
used.clear()
import jax
with jax.default_device(jax.devices()[2]):
    jq.batch(sys.argv[1], rtol=0.003)
print(sorted(used))
"""


def by_name(path):
    found = {line["name"]: line for line in lines(path)}
    assert len(found) == len(lines(path))
    assert all(line["converged"] for line in found.values())
    return found


def here(scenarios, folder, **options):
    jq.batch(scenarios, folder / "here.jsonl", **options)
    return by_name(folder / "here.jsonl")


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextlib.contextmanager
def two_workers():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_port=0, scheduler_kwargs={"dashboard": False}, **loopback
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
        assert {link.laddr.ip for process in processes for link in process.net_connections()} == {"127.0.0.1"}
        yield client


@pytest.fixture(scope="module")
def client():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.values["jax_compilation_cache_dir"])
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
        with two_workers() as client:
            yield client


def finished(client, prefix):
    """How many tasks of a kind each worker has finished."""

    def count(dask_worker):
        return sum(str(event[0]).startswith(prefix) and event[1] == "put-in-memory" for event in dask_worker.state.log)

    return client.run(count)


def grew(before, after):
    return sorted(count > before.get(address, 0) for address, count in after.items())


@pytest.mark.thorough
def test_four_devices_share_the_work_and_give_the_same_results(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_FOUR_DEVICES, table(tmp_path, SCENARIOS), tmp_path / "four.jsonl"]
    assert subprocess.check_output(command, env=environment, text=True).splitlines() == ["[0, 1, 2, 3]", "[2]"]
    assert by_name(tmp_path / "four.jsonl") == here(SCENARIOS, tmp_path, rtol=0.003)


def test_two_workers_share_the_rows_and_give_the_same_results(client, tmp_path):
    before, out = finished(client, worker.SCENARIO), tmp_path / "dask.jsonl"
    command = ["batch", table(tmp_path, SCENARIOS[::-1]), "--out", str(out), "--rtol", "0.003"]
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert by_name(out) == here(SCENARIOS, tmp_path, rtol=0.003)
    assert grew(before, finished(client, worker.SCENARIO)) == [True, True]
    assert jq.batch(rows(1, arrivals="Gamma(1, 2)", service="Uniform(0, 1)", method="exact"), scheduler=client)[
        "error"
    ][0].startswith("no exact")


@pytest.mark.thorough
def test_two_workers_share_one_hard_estimate(client, tmp_path):
    def pace(alone, stretch):
        worker._ALONE_SECONDS, worker._STRETCH_SECONDS = alone, stretch

    before = finished(client, worker.STRETCH)
    client.run(pace, 0.02, 0.05)
    jq.batch(SCENARIOS[-1:], tmp_path / "dask.jsonl", scheduler=client, rtol=0.0012)
    client.run(pace, worker._ALONE_SECONDS, worker._STRETCH_SECONDS)
    assert grew(before, finished(client, worker.STRETCH)) == [True, True]
    assert by_name(tmp_path / "dask.jsonl") == here(SCENARIOS[-1:], tmp_path, rtol=0.0012)


def test_a_batch_that_has_gone_frees_its_workers(client):
    def is_idle():
        return not any(client.run(lambda dask_worker: len(dask_worker.active_keys)).values())

    wait_until(is_idle)
    with (
        distributed.Client(client.scheduler.address, set_as_default=False) as own,
        futures.ThreadPoolExecutor() as pool,
    ):
        endless = pool.submit(jq.batch, SCENARIOS, scheduler=own, rtol=1e-9, max_seconds=600)
        wait_until(lambda: not is_idle())
        own.close()
        with pytest.raises(ValueError, match="lost the Dask scheduler"):
            endless.result(60)
    wait_until(is_idle, 60)


def killing(client, tmp_path, scenarios, rtol, victim):
    """Kill the first worker for which `victim(active keys)` holds, while a batch runs."""

    def chosen():
        active = client.run(lambda dask_worker: (os.getpid(), list(map(str, dask_worker.active_keys))))
        victims.extend(pid for pid, keys in active.values() if victim(keys))
        return victims or running.done()

    victims, out = [], tmp_path / "dask.jsonl"
    with futures.ThreadPoolExecutor() as pool:
        running = pool.submit(jq.batch, scenarios, out, scheduler=client, rtol=rtol, max_seconds=600)
        wait_until(chosen)
        os.kill(victims[0], 9)
        running.result(300)
    assert by_name(out) == here(scenarios, tmp_path, rtol=rtol, max_seconds=600)


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(client, tmp_path):
    killing(client, tmp_path, SCENARIOS, 0.002, any)


@pytest.mark.slow
@pytest.mark.parametrize("holds_the_plan", [True, False])
def test_a_worker_killed_during_one_hard_estimate_loses_nothing(tmp_path, holds_the_plan):
    def victim(keys):
        return (
            any(worker.STRETCH in key for key in keys) and any(worker.SCENARIO in key for key in keys) == holds_the_plan
        )

    hard = rows(1, arrivals="Gamma(0.01, 2)", service="Uniform(0, 1)", servers=100)
    with two_workers() as client:
        killing(client, tmp_path, hard, 0.0025, victim)


def test_a_scheduler_that_is_not_there():
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": 0.2}):
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="cannot reach a Dask scheduler"):
            jq.batch(rows(), scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    for wrong in (8786, " "):
        with pytest.raises(ValueError, match="scheduler must be an address"):
            jq.batch(rows(), scheduler=wrong)


def test_a_worker_of_another_kind_declines_a_stretch(monkeypatch):
    monkeypatch.setenv("JAXQUEUE_KERNEL", "jax")
    kind = worker._kind()
    monkeypatch.setattr(jax, "__version__", "0.0")
    assert worker.run_stretch(b"", kind, None, range(1)) is None


class PlannedError(Exception):
    pass


def planned(ask):
    """The first sampler that `ask` would run, and its keys."""

    def chunk_moments(sampler, keys, demand):
        raise PlannedError(sampler, keys)

    with (
        executors.using_executor(types.SimpleNamespace(chunk_moments=chunk_moments)),
        pytest.raises(PlannedError) as raised,
    ):
        ask()
    return raised.value.args


SENT = {name: (*question, "crude" if name == "plain" else "tilted") for name, question in QUESTIONS.items()}
SENT |= {name: question for name, question in PROGRAMS.items() if question[1]}
SENT |= {
    law: (queue_of("Poisson(0.5)", law, 1, None), jq.JointTail(20, 10), "tilted")
    for law in ("Gamma(1, 2)", "Lomax(3, 1)")
}
SENT["scipy"] = (queue_of("Scipy(chi2, 2, scale=0.1)", "Scipy(lognorm, 0.5)", 20), jq.Loss(), "tilted")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "plain" else pytest.mark.slow) for name in SENT]
)
def test_every_sampler_survives_being_sent_and_runs_on_any_device(name, monkeypatch):
    queue, metric, method = SENT[name]
    if method == "cycles":
        monkeypatch.setattr(selector, "drive", lambda sampler, goal: Run(sampler.name, 0, ()))
    own, keys = planned(lambda: jq.estimate(queue, metric, method=method))
    copy = pickle.loads(worker.packed(own))
    assert not any(leaf.committed for leaf in jax.tree.leaves([vars(own), vars(copy)]) if isinstance(leaf, jax.Array))
    np.testing.assert_equal(own.run(keys, own.width), copy.run(keys, own.width))


def gradient(metric, servers, room, method):
    return lambda: jq.sensitivity(
        lambda rate: jq.Queue(jq.Gamma(1 / rate, 2), jq.Exponential(1), servers, room), 2.0, metric, method=method
    )


def bounds(arrivals):
    return lambda: jq.comparison_bounds(queue_of(arrivals, "Exponential(1)", 14, None), jq.InSystemAtLeast(17))


LOWERED = {
    "scores": gradient(jq.Loss(), 3, 0, "crude"),
    "pathwise": gradient(jq.MeanWait(), 3, None, "crude"),
    "tilted scores": gradient(jq.Loss(), 20, 0, "tilted"),
    "lower bound": bounds("Poisson(8)"),
    "upper bound": bounds("Gamma(0.125, 2)"),
    "varying profile": lambda: jq.loss_profile(queue_of(TWO_PHASES, "Exponential(1)", 40)),
    "slotted profile": lambda: jq.loss_profile(SLOTS),
}


@pytest.mark.parametrize("name", LOWERED)
@pytest.mark.thorough
def test_the_remaining_programs_lower_for_accelerators(name, monkeypatch):
    def capture(*arguments, **static):
        raise PlannedError(arguments, static)

    monkeypatch.setattr(RUN_PROGRAM, capture)
    with pytest.raises(PlannedError) as called:
        LOWERED[name]()
    assert_lowers(run_program, *called.value.args)
