"""The reference cases of networks and schedules, by formula and by plain simulation, against truth computed here."""

import json
import math

import numpy as np
import pytest
import solvers
from known_answers import UNIT, Case, erlang_c
from truth import SHARED, assert_agrees, needs_shared

import jaxqueue as jq


def priorities():
    classes = {
        "high": jq.CustomerClass("agents", UNIT, arrivals=jq.Poisson(3)),
        "low": jq.CustomerClass("agents", UNIT, arrivals=jq.Poisson(5), priority=1),
    }
    centre = jq.Network({"agents": jq.Station(10)}, classes)
    yield Case(centre, jq.MeanWait(of="low"), lambda: erlang_c(8, 10) / 10 / (1 - 0.3) / (1 - 0.8))
    yield Case(centre, jq.WaitAbove(2.5, of="high"), lambda: erlang_c(8, 10) * math.exp(-(10 - 3) * 2.5))


def impatient_priorities(rates=(4, 9), patiences=(0.5, 1.5), servers=12):
    classes = {
        name: jq.CustomerClass("agents", UNIT, arrivals=jq.Poisson(rate), patience=jq.Exponential(mean), priority=rank)
        for rank, (name, rate, mean) in enumerate(zip(("high", "low"), rates, patiences, strict=True))
    }
    centre = jq.Network({"agents": jq.Station(servers)}, classes)
    for rank, name in enumerate(classes):

        def solve(rank=rank):
            return solvers.impatient_priorities(rates, patiences, servers, places=45)[rank]

        yield Case(centre, jq.Abandonment(of=name), solve, False)


def loss_network(capacities, needs, loads, service):
    """The loss of the last class."""
    links = {f"link{number}": jq.Station(count, 0) for number, count in enumerate(capacities)}
    classes = {}
    for number, (need, load) in enumerate(zip(needs, loads, strict=True)):
        held = {link: count for link, count in zip(links, need, strict=True) if count}
        classes[f"call{number}"] = jq.CustomerClass(held, service, arrivals=jq.Poisson(load))
    metric = jq.Loss(of=list(classes)[-1])
    return Case(jq.Network(links, classes), metric, lambda: solvers.loss_network(capacities, needs, loads, -1))


def reserve():
    classes = {
        "urgent": jq.CustomerClass("beds", UNIT, arrivals=jq.Poisson(4)),
        "planned": jq.CustomerClass("beds", UNIT, arrivals=jq.Poisson(12), reserve=8),
    }

    def solve():
        return sum(solvers.birth_death(lambda busy: 4 + 12 * (busy < 24 - 8), lambda busy: busy, 24)[24 - 8 :])

    return Case(jq.Network({"beds": jq.Station(24, 0)}, classes), jq.Loss(of="planned"), solve, False)


def redials(rate=5, lines=7, again=0.85, pause=0.5):
    classes = {
        "call": jq.CustomerClass("lines", UNIT, arrivals=jq.Poisson(rate), if_lost={"redial": again}),
        "redial": jq.CustomerClass("pause", jq.Exponential(pause), then={"call": 1}),
    }
    phones = jq.Network({"lines": jq.Station(lines, 0), "pause": jq.Station(math.inf)}, classes)
    yield Case(phones, jq.Loss(of="call"), lambda: solvers.redials(rate, lines, again, pause, most=80)[0], False)
    yield Case(phones, jq.Loss(), lambda: solvers.redials(rate, lines, again, pause, most=80)[1], False)


def feedback():
    """Jackson: the stations are independent M/M/n queues, each visited at the rate 1.2 / (1 - 0.25)."""
    classes = {
        "first": jq.CustomerClass("a", UNIT, arrivals=jq.Poisson(1.2), then={"second": 1}),
        "second": jq.CustomerClass("b", jq.Exponential(0.8), then={"first": 0.25}),
    }
    loop = jq.Network({"a": jq.Station(3), "b": jq.Station(2)}, classes)
    present = np.convolve(
        np.array(solvers.markovian(1.6, 3, 150), float), np.array(solvers.markovian(1.28, 2, 150), float)
    )
    yield Case(loop, jq.MeanResponse(), lambda: present @ np.arange(present.size) / 1.2)
    yield Case(loop, jq.InSystemAtLeast(45), lambda: present[45:].sum())


def tandem(rate=0.5, means=(1, 1.4, 0.7)):
    """Reich: the times at single exponential servers in a row are independent and exponential."""
    classes = {
        "enter": jq.CustomerClass("a", jq.Exponential(means[0]), arrivals=jq.Poisson(rate), then={"work": 1}),
        "work": jq.CustomerClass("b", jq.Exponential(means[1]), then={"leave": 1}),
        "leave": jq.CustomerClass("c", jq.Exponential(means[2])),
    }

    def solve():
        return solvers.quantile(lambda time: solvers.sum_above([1 / mean - rate for mean in means], time), 0.99)

    return Case(jq.Network(dict.fromkeys("abc", jq.Station(1)), classes), jq.ResponseQuantile(0.99), solve, False)


def shifts(rates=(6, 15, 12, 3), counts=(8, 16, 11, 5), width=1.5, patience=2):
    day = jq.Queue(jq.Periodic(rates, width), UNIT, jq.Schedule(counts, width), patience=jq.Exponential(patience))
    yield Case(day, jq.WaitAbove(0), lambda: solvers.shifts(rates, counts, width, patience, places=40)[0], False)
    yield Case(day, jq.Abandonment(), lambda: solvers.shifts(rates, counts, width, patience, places=40)[1], False)


CASES = [
    *priorities(),
    *impatient_priorities(),
    loss_network([30], [[1], [4]], [8, 2], jq.LogNormal(mean=1, sd=1)),
    loss_network([60, 50], [[1, 0], [0, 1], [2, 2]], [10, 8, 3], jq.Gamma(1, 2)),
    reserve(),
    *redials(),
    *feedback(),
    tandem(),
    *shifts(),
]
RARE = (jq.WaitAbove(2.5, of="high"), jq.Loss(of="call2"), jq.InSystemAtLeast(45))


@pytest.mark.parametrize("case", [case for case in CASES if case.has_formula], ids=str)
def test_formula(case):
    result = jq.estimate(case.model, case.metric, method="exact")
    assert result.log_value == pytest.approx(case.log_value, abs=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("case", [case for case in CASES if case.metric not in RARE], ids=str)
def test_simulation_agrees_to_two_percent(case):
    result = jq.estimate(case.model, case.metric, method="crude", rtol=0.01, max_seconds=600)
    assert result.method == "crude"
    assert_agrees(result, case.log_value)
    assert result.value == pytest.approx(math.exp(case.log_value), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if case.metric in RARE], ids=str)
def test_splitting_takes_the_rare_ones(case):
    result = jq.estimate(case.model, case.metric, method="simulation", rtol=0.1, max_seconds=600)
    assert result.method == "splitting"
    assert_agrees(result, case.log_value)


@needs_shared
@pytest.mark.thorough
def test_the_solvers_agree_with_separate_programs():
    """Their models have other names, so each value is only looked for among theirs."""
    rows = map(json.loads, (SHARED / "reference" / "systems.jsonl").read_text("utf-8").splitlines())
    theirs = np.array([row["log_value"] for row in rows])
    assert [str(case) for case in CASES if np.abs(theirs - case.log_value).min() > 1e-6] == []
