"""The chance of a loss by some time, from a given state."""

import math

import chains
import numpy as np
import pytest
from scipy import stats
from truth import assert_agrees, event_loop, queue_of

import jaxqueue as jq

slow = pytest.mark.slow
EIGHT = [0.2, 0.4, 0.6, 0.8, 1.5, 2.0, 2.5, 3.0]
TWO = [[-1, 1], [2, -2]]


def truth(arrivals, servers, metric):
    given = servers, metric.residuals, metric.t
    if isinstance(arrivals, jq.MarkovModulated):
        return chains.overflow(lambda _: arrivals.rates, arrivals.generator, [2 / 3, 1 / 3], *given)
    rates, width = ([arrivals.rate], math.inf) if isinstance(arrivals, jq.Poisson) else (arrivals.rates, arrivals.width)
    changes = width * np.arange(1, metric.t / width + 1)
    return chains.overflow(lambda time: np.array([rates[int(time / width) % len(rates)]]), [[0]], [1], *given, changes)


@pytest.mark.parametrize(
    ("arrivals", "servers", "t", "residuals", "method"),
    [
        ("Poisson(8)", 14, 1, EIGHT, "crude"),
        ("Poisson(8)", 30, 200, EIGHT, "tilted"),
        ("Poisson(8)", 25, 0.05, EIGHT, "tilted"),
        # The likeliest loss comes just before many leave at once.
        ("Poisson(10)", 32, 2, [0.3] * 15, "tilted"),
        ("Periodic([0, 12], 0.7)", 30, 1.7, EIGHT, "tilted"),
        *(
            pytest.param(*values, marks=slow)
            for values in [
                ("Poisson(300)", 420, 2, [0.3] * 300, "tilted"),
                ("Poisson(0.05)", 6, 30, [], "tilted"),
                ("Poisson(8)", 14, 1, EIGHT, "tilted"),
                ("Poisson(8)", 8, 1e-4, EIGHT, "tilted"),
                ("Poisson(2)", 0, 0.5, [], "crude"),
                ("Periodic([0, 12], 0.7)", 14, 1.7, EIGHT, "crude"),
                ("Periodic([0, 12], 0.7)", 30, 40, EIGHT, "tilted"),
                ("Periodic([100, 50], 0.7)", 160, 20, [0.3] * 100, "tilted"),
                (f"MarkovModulated([4, 12], {TWO})", 14, 1, EIGHT, "crude"),
                (f"MarkovModulated([4, 12], {TWO})", 30, 1, EIGHT, "tilted"),
                (f"MarkovModulated([4, 12], {TWO})", 34, 300, EIGHT, "tilted"),
                (f"MarkovModulated([50, 100], {TWO})", 160, 2, [0.3] * 100, "tilted"),
            ]
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_against_the_chain(arrivals, servers, t, residuals, method):
    queue, metric = queue_of(arrivals, "Exponential(1)", servers), jq.OverflowBy(t, residuals)
    result = jq.estimate(queue, metric, method=method, rtol=0.04)
    assert_agrees(result, math.log(truth(queue.arrivals, servers, metric)))


@pytest.mark.parametrize(("room", "method"), [(2, "crude"), pytest.param(0, "tilted", marks=slow)])
def test_ties_and_batches_against_an_event_loop(room, method):
    generator, losses = np.random.default_rng(0), []
    for _ in range(4000):
        times = np.cumsum(generator.choice([0, 1, 3], 60, p=[0.3, 0.4, 0.3]))
        times = [0, 0, 0, *times[times <= 12].tolist()]
        outcomes = event_loop(times, [3, 6, 9, *generator.choice([3, 9], len(times) - 3).tolist()], 6, room)
        losses.append(any(outcome == "lost" for outcome, _ in outcomes))
    queue = queue_of("Discrete([0, 0.1, 0.3], [0.3, 0.4, 0.3])", "Discrete([0.3, 0.9], [0.5, 0.5])", 6, room)
    result = jq.estimate(queue, jq.OverflowBy(1.2, [0.3, 0.6, 0.9]), method=method, rtol=0.02)
    assert_agrees(result, math.log(np.mean(losses)), stats.sem(losses) / np.mean(losses))


@slow
@pytest.mark.parametrize(
    ("arrivals", "service", "servers"),
    [
        ("Gamma(0.1, 4)", "LogNormal(mean=1, sd=2)", 30),
        ("Deterministic(0.1)", "Exponential(1)", 18),
        ("Pareto(1.5, 0.1)", "Deterministic(1)", 25),
        ("Periodic([0, 12], 0.7)", "Uniform(0, 2)", 18),
        (f"MarkovModulated([0, 12], {TWO})", "Deterministic(1)", 22),
    ],
)
def test_other_laws_against_crude(arrivals, service, servers):
    question = queue_of(arrivals, service, servers), jq.OverflowBy(3, EIGHT)
    crude = jq.estimate(*question, method="crude", rtol=0.03)
    assert_agrees(jq.estimate(*question, method="tilted", rtol=0.03), crude.log_value, crude.relative_std_error)


@pytest.mark.parametrize(
    ("arrivals", "servers", "t"),
    [
        ("Poisson(5)", 2, 0),
        ("Poisson(5)", math.inf, 9),
        ("Deterministic(1)", 4, 2.9),
        ("Periodic([0, 0, 5], 2)", 2, 4),
        ("Slotted([3])", 2, 0.9),
    ],
)
def test_when_too_few_can_come_it_is_exactly_zero(arrivals, servers, t):
    result = jq.estimate(queue_of(arrivals, "Deterministic(9)", servers), jq.OverflowBy(t, [0, 0, 5, 5]))
    assert (result.value, result.method, result.by_interval) == (0, "exact", ())


def test_refusals():
    with pytest.raises(ValueError, match="8 residuals, more than the 7 servers"):
        jq.estimate(queue_of("Poisson(1)", "Exponential(1)", 7), jq.OverflowBy(1, EIGHT))
    with pytest.raises(ValueError, match="unlimited waiting room"):
        jq.estimate(queue_of("Poisson(1)", "Exponential(1)", 9, None), jq.OverflowBy(1, EIGHT))
    with pytest.raises(ValueError, match=r"residuals\[1\] must be 0 or more"):
        jq.OverflowBy(1, [1, -1])
