"""Scenarios that run at the same time: shared launches, and slow rows that are given the whole machine."""

import collections
import threading
import time
from concurrent import futures

import numpy as np
import pytest
from test_batch import erlang_b, rows
from test_launches import Mean

import jaxqueue as jq
from jaxqueue.batch import here
from jaxqueue.engine import devices, kernel, sharing
from jaxqueue.engine.driver import Goal, drive
from jaxqueue.engine.program import launch
from jaxqueue.engine.streams import make_keys


@pytest.fixture
def shared(monkeypatch):
    """The number of programs in each shared launch, with an accelerator's layout."""
    counts = []
    monkeypatch.setenv(devices.VARIABLE, "accelerator")
    monkeypatch.setattr(sharing, "_launch", lambda each, run=sharing._launch: (counts.append(len(each)), run(each)))
    return counts


def gathered(launcher, requests):
    """Futures of requests of one shape that all come while a launch is under way."""
    launcher(*requests[0])
    (line,) = launcher._lines.values()
    with futures.ThreadPoolExecutor(len(requests)) as pool, line.turn:
        found = [pool.submit(launcher, *request) for request in requests]
        while len(line.waiting) < len(requests):
            time.sleep(0.001)
    return found


REQUESTS = [(Mean(16, mean).program, make_keys(mean), 16 * mean) for mean in range(1, 21)]


def test_requests_of_one_shape_share_a_launch_and_each_gets_its_own(shared):
    for future, request in zip(gathered(sharing.SharedLaunches(), REQUESTS), REQUESTS, strict=True):
        np.testing.assert_allclose(future.result(), launch(*request), rtol=1e-6)
    assert shared == [1, 16, 4]


def test_a_launch_that_fails_leaves_nobody_waiting(shared, monkeypatch):
    def failing_once(seated, run=sharing.run_together):
        if len(shared) == 2:
            raise MemoryError
        return run(seated)

    monkeypatch.setattr(sharing, "run_together", failing_once)
    errors = [type(future.exception()) for future in gathered(sharing.SharedLaunches(), REQUESTS[:3])]
    assert collections.Counter(errors) == {MemoryError: 1, type(None): 2}


@pytest.mark.parametrize(
    ("way", "method"),
    [
        pytest.param("auto", "tilted", marks=pytest.mark.thorough),
        pytest.param("auto", "crude", marks=pytest.mark.thorough),
        pytest.param("jax", "crude", marks=pytest.mark.slow),
    ],
)
def test_a_batch_shares_launches_and_a_row_does_not_depend_on_its_company(shared, monkeypatch, way, method):
    monkeypatch.setenv(kernel.VARIABLE, way)
    monkeypatch.setattr(here, "_QUICK_ON_AN_ACCELERATOR", 600)
    scenarios = rows(7, service="Uniform(0, 2)", method=method, rtol=0.1, max_seconds=6000)
    scenarios = [row | {"servers": 4 + number, "seed": number} for number, row in enumerate(scenarios)]
    frame = jq.batch(scenarios)
    assert max(shared) > 1
    assert frame["value"].tolist()[:-4:-1] == jq.batch(scenarios[:-4:-1])["value"].tolist()
    for row in frame.itertuples():
        assert abs(row.value / erlang_b(4, row.servers) - 1) < 4 * row.relative_std_error


def test_a_slow_row_begun_early_is_given_up_and_run_in_its_turn(monkeypatch):
    runs = []
    given_up = threading.Event()

    def computed(name, scenario):
        runs.append(name)
        if name == "s3":
            assert given_up.wait(60)
        if name == "s4" and not given_up.is_set():
            try:
                drive(Mean(128), Goal(1e-9, 0.95, 0, time.monotonic() + 60))
            finally:
                given_up.set()
        return {"name": name}

    monkeypatch.setattr(here, "computed", computed)
    monkeypatch.setattr(here, "core_count", lambda: 2)
    monkeypatch.setattr(here, "_QUICK_ON_A_CPU", 0.3)
    names = [f"s{number}" for number in range(1, 7)]
    scenario = here.Scenario(*[None] * 11)
    assert [record["name"] for record in here.in_this_process(dict.fromkeys(names, scenario))] == names
    assert collections.Counter(runs) == dict.fromkeys(names, 1) | {"s4": 2}
