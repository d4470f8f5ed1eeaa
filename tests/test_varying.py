"""Markov-modulated and periodic arrivals, against their Markov chains."""

import math

import chains
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from truth import assert_agrees, queue_of

import jaxqueue as jq

slow = pytest.mark.slow
TWO = [[-1, 1], [2, -2]]
UNIT = jq.Exponential(1)


def case(*values, marks=()):
    return pytest.param(*values, marks=marks, id="-".join(map(str, values)).replace(" ", "")[:70])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("MarkovModulated([1, 2], [[-1, 1], [2, -1]])", "sum to zero, but row 1 sums to 1; .* would be -2"),
        ("MarkovModulated([1, 2], [[0.7, 0.3], [0.4, 0.6]])", "sum to zero"),
        ("MarkovModulated([1, 2], [[1, -1], [2, -2]])", r"generator\[0\]\[1\] must be 0 or more"),
        ("MarkovModulated([1, 2], [[-1, 1], [0, 0]])", "reducible: phase 0 cannot be reached from phase 1"),
        ("MarkovModulated([1, 2, 3], [[-1, 1], [2, -2]])", "3 rows of 3 numbers"),
        ("MarkovModulated([1, 2], [[-1, 1], [2]])", "2 rows of 2 numbers"),
        ("MarkovModulated([1, -2], [[-1, 1], [2, -2]])", r"rates\[1\] must be 0 or more"),
        ("MarkovModulated([1, 2], [[-1, 1], [nan, -2]])", "finite"),
        ("Slotted([1, 2], [[1, 0], [0, 1]])", "reducible"),
        ("Slotted([1, 2], [[0.5, 0.4], [0.5, 0.5]])", "sum to 1, but row 0 sums to 0.9"),
        ("Slotted([1, 2])", "2 rows of 2 numbers"),
        ("Periodic([0, 0], 1)", "all zero"),
        ("Periodic([1, 2], 0)", "width must be greater than 0"),
    ],
)
def test_bad_arrivals_are_refused_with_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        jq.parse(text)


@given(st.lists(st.lists(st.floats(0.01, 100), min_size=3, max_size=3), min_size=4, max_size=4))
def test_a_chain_prints_as_it_parses_and_balances(rows):
    rates, *jumps = np.array(rows)
    jumps = np.array(jumps) * (1 - np.eye(3))
    arrivals = jq.MarkovModulated(rates, jumps - np.diag(jumps.sum(axis=1)))
    assert jq.parse(repr(arrivals)) == arrivals
    shares = np.linalg.lstsq(np.vstack([arrivals.generator.T, np.ones(3)]), [0, 0, 0, 1])[0]
    assert jq.Queue(arrivals, UNIT, 1, 0).offered_load == pytest.approx(shares @ rates)


def test_what_needs_independent_gaps_says_so():
    queue = queue_of("Periodic([1, 3], 1)", "Exponential(1)", 5)
    for call in (lambda: jq.sample_stationary(queue, 10), lambda: jq.theory.decay(queue)):
        with pytest.raises(ValueError, match="independent gaps"):
            call()
    with pytest.raises(ValueError, match="no exact formula"):
        jq.estimate(queue, jq.Loss(), method="exact")
    with pytest.raises(ValueError, match="at least 3 servers"):
        jq.estimate(queue_of("Periodic([1, 3], 1)", "Exponential(1)", 2, None), jq.MeanWait())


def test_a_rise_after_a_quiet_spell_takes_effect_at_once():
    queue = queue_of("Periodic([0, 0, 50, 2], 1)", "Exponential(1)", math.inf)
    table = jq.simulate(queue, 8, replications=1000)
    firsts = table.groupby("replication")["arrival"].min()
    assert stats.kstest(firsts - 2, "expon", (0, 1 / 50)).pvalue > 1e-3
    counts, means = np.histogram(table["arrival"], np.arange(9))[0], 1000 * np.tile([0, 0, 50, 2], 2)
    assert np.all((abs(counts - means) <= 4 * np.sqrt(means))[means > 0])
    # Gaps are float32, so a time can round across the edge of a quiet spell.
    assert not (table["arrival"] % 4).between(1e-5, 2 - 1e-5).any()


def from_laws(metric, found, over_time, queue, patience):
    """A metric from the law of the number that arrivals find, and from that over time."""
    present = np.arange(found.shape[-1])
    waiting = over_time @ np.maximum(present - queue.servers, 0)
    return {
        jq.Loss: lambda: found[..., -1],
        jq.WaitAbove: lambda: chains.wait_above(found, queue.servers, metric.t),
        jq.InSystemAtLeast: lambda: over_time[..., metric.k :].sum(axis=-1),
        jq.MeanBusy: lambda: over_time @ np.minimum(present, queue.servers),
        jq.MeanQueueLength: lambda: waiting,
        jq.MeanWait: lambda: waiting / queue.offered_load,
        jq.Abandonment: lambda: waiting / queue.offered_load / patience,
    }[type(metric)]()


@pytest.mark.parametrize(
    ("rates", "generator", "servers", "room", "patience", "metric", "method"),
    [
        case([0, 35], TWO, 25, 0, None, "Loss", "crude"),
        case([0, 30], [[-1e-4, 1e-4], [1e-3, -1e-3]], 80, 0, None, "Loss", "tilted"),
        case([15, 35], TWO, 70, None, None, "WaitAbove(0)", "tilted"),
        case([2, 14], TWO, 10, None, None, "MeanWait", "crude", marks=slow),
        case([2, 14], TWO, 8, 6, 1.5, "Abandonment", "crude", marks=slow),
        case([5, 40], [[-1e-7, 1e-7], [0.2, -0.2]], 30, 0, None, "Loss", "tilted", marks=slow),
        case([0, 40], [[-100, 100], [100, -100]], 55, 0, None, "Loss", "tilted", marks=slow),
        case([0, 3, 9], [[-1, 1, 0], [0, -0.5, 0.5], [3, 0, -3]], 25, 0, None, "Loss", "tilted", marks=slow),
        case([300, 500], TWO, 700, 0, None, "Loss", "tilted", marks=slow),
        case([3], [[0]], 14, 0, None, "Loss", "tilted", marks=slow),
        case([15, 35], TWO, 22, 0, None, "Loss", "tilted", marks=slow),
        case([15, 35], TWO, 80, 0, None, "InSystemAtLeast(70)", "tilted", marks=slow),
        case([10, 20], TWO, 45, None, 2, "Abandonment", "tilted", marks=slow),
        case([10, 20], TWO, 45, None, None, "MeanWait", "tilted", marks=slow),
        case([15, 35], TWO, 45, None, None, "WaitAbove(1)", "tilted", marks=slow),
        case([2, 14], TWO, 10, None, None, "WaitAbove(8)", "tilted", marks=slow),
        case([4, 9], TWO, 10, 40, None, "Loss", "tilted", marks=slow),
        case([2, 6], TWO, 8, None, None, "InSystemAtLeast(40)", "tilted", marks=slow),
    ],
)
def test_modulated(rates, generator, servers, room, patience, metric, method):
    arrivals, metric = jq.MarkovModulated(rates, generator), jq.parse(metric)
    queue = jq.Queue(arrivals, UNIT, servers, room, patience and jq.Exponential(patience))
    laws = chains.modulated(
        arrivals.rates, arrivals.generator, servers, 250 if room is None else room, patience or math.inf
    )
    result = jq.estimate(queue, metric, method=method, rtol=0.01 if method == "crude" else 0.04, max_seconds=200)
    assert_agrees(result, math.log(from_laws(metric, *laws, queue, patience)))
    assert (result.method, result.by_interval) == (method, ())


@pytest.mark.parametrize(
    ("rates", "width", "servers", "room", "metrics", "method"),
    [
        case([0, 30, 10], 1, 20, 5, "[Loss, MeanBusy, MeanQueueLength, InSystemAtLeast(12), WaitAbove(0.1)]", "crude"),
        case([0, 30, 20], 1, 70, 0, "[Loss]", "tilted"),
        case([10, 30, 20], 1, 36, None, "[WaitAbove(1)]", "tilted"),
        case([1, 8, 3, 0], 25, 30, 0, "[Loss]", "tilted", marks=slow),
        case([0, 30], 0.01, 45, 0, "[Loss]", "tilted", marks=slow),
        case([0, 30, 10], 1, 20, 0, "[Loss]", "tilted", marks=slow),
        case([5, 15], 1, 50, 0, "[InSystemAtLeast(40)]", "tilted", marks=slow),
        case([10, 30, 20], 1, 60, None, "[WaitAbove(0), MeanQueueLength]", "tilted", marks=slow),
        case([2, 14], 5, 10, None, "[MeanQueueLength]", "crude", marks=slow),
        case([1, 7, 3], 30, 10, None, "[WaitAbove(4)]", "tilted", marks=slow),
        case([2, 14], 2, 10, None, "[WaitAbove(7)]", "tilted", marks=slow),
        case([0, 10], 1, 8, 30, "[Loss]", "tilted", marks=slow),
        case([0, 10], 1, 8, None, "[InSystemAtLeast(40)]", "tilted", marks=slow),
    ],
)
def test_periodic_over_the_cycle_and_in_each_interval(rates, width, servers, room, metrics, method):
    queue, metrics = jq.Queue(jq.Periodic(rates, width), UNIT, servers, room), jq.parse(metrics)
    laws = chains.periodic(rates, width, servers, 150 if room is None else room)
    results = jq.estimate(queue, metrics, method=method, rtol=0.01 if method == "crude" else 0.05, max_seconds=200)
    for metric, result in zip(metrics, results, strict=True):
        truths = from_laws(metric, laws, laws, queue, None)
        weights = rates if isinstance(metric, jq.Loss | jq.WaitAbove) else [1] * len(rates)
        assert_agrees(result, math.log(np.average(truths, weights=weights)))
        assert len(result.to_dict()["by_interval"]) == len(rates)
        trusted = 0
        for part, truth, weight in zip(result.by_interval, truths, weights, strict=True):
            if not weight:
                assert (part.value, part.warnings) == (0, ("nobody arrives in this interval",))
            elif all("before reaching" in warning for warning in part.warnings):
                assert abs(part.value / truth - 1) < 4 * part.relative_std_error
                trusted += 1
        assert trusted


@slow
@pytest.mark.parametrize(
    "service",
    ["Deterministic(1)", "Lomax(1.5, 1)", "LogNormal(mean=1, sd=3)", "Discrete([0, 0.1, 9.2], [0.1, 0.8, 0.1])"],
)
def test_equal_rates_give_erlang_b_for_any_service(service):
    result = jq.estimate(queue_of(f"MarkovModulated([20, 20], {TWO})", service, 55), jq.Loss(), rtol=0.04)
    assert_agrees(result, jq.theory.log_erlang_b(20, 55))


@slow
@pytest.mark.parametrize("arrivals", ["Periodic([0, 30, 10], 0.7)", f"MarkovModulated([8, 20], {TWO})"])
@pytest.mark.parametrize(
    ("service", "room", "patience", "metric"),
    [
        ("Deterministic(1)", 0, None, "Loss"),
        ("LogNormal(mean=1, sd=1)", 0, None, "Loss"),
        ("Uniform(0, 2)", 5, None, "Loss"),
        ("Gamma(1, 0.5)", None, "Uniform(0, 1)", "Abandonment"),
        ("Weibull(0.8, 1)", None, None, "WaitAbove(0.15)"),
    ],
)
def test_other_laws_against_crude(arrivals, service, room, patience, metric):
    question = queue_of(arrivals, service, 30, room, patience), jq.parse(metric)
    crude = jq.estimate(*question, method="crude", rtol=0.03)
    assert_agrees(jq.estimate(*question, method="tilted", rtol=0.04), crude.log_value, crude.relative_std_error)


def test_a_long_overload_is_not_tilted():
    queue = queue_of("MarkovModulated([2, 30], [[-1e-7, 1e-7], [0.2, -0.2]])", "Exponential(1)", 20, None)
    with pytest.raises(ValueError, match="peak load of 30"):
        jq.estimate(queue, jq.WaitAbove(0), method="tilted")


@slow
def test_infinitely_many_servers_follow_the_clock():
    result = jq.estimate(queue_of("Periodic([0, 10], 1)", "Deterministic(0.5)", math.inf), jq.MeanBusy())
    for part, truth in zip(result.by_interval, (1.25, 3.75), strict=True):
        assert abs(part.value / truth - 1) < 4 * part.relative_std_error
