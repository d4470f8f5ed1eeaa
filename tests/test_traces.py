"""Batches and traces as arrivals, against chains, formulas and a plain event loop."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_agrees, event_loop, stationary

import jaxqueue as jq
from jaxqueue.model.arrivals import grown
from jaxqueue.planning.elasticities import drivers

SIZES = jq.Discrete([1, 2, 5], [0.5, 0.3, 0.2])
SWITCHING = [[-0.2, 0.2], [0.5, -0.5]]


def batch_chain(rates, generator, servers, places):
    """Batches of `SIZES` at a modulated rate, served at rate 1: the law of the number present, by phase."""
    top = servers + places
    phases = len(rates)
    moves = np.zeros((top + 1, phases, top + 1, phases))
    for present in range(top + 1):
        moves[present, :, present, :] += generator
        for phase, rate in enumerate(rates):
            moves[present, phase, max(present - 1, 0), phase] += min(present, servers)
            for size, chance in zip(*SIZES.atoms(), strict=True):
                moves[present, phase, min(present + int(size), top), phase] += rate * chance
    return stationary(moves.reshape((top + 1) * phases, -1)).reshape(top + 1, phases)


@pytest.mark.parametrize(
    ("groups", "rates", "generator"),
    [
        (jq.Poisson(1.5), [1.5], [[0]]),
        pytest.param(jq.MarkovModulated([0, 4], SWITCHING), [0, 4], SWITCHING, marks=pytest.mark.thorough),
    ],
)
def test_batches_against_their_markov_chain(groups, rates, generator):
    law = batch_chain(rates, generator, servers=5, places=3)
    arrivals = jq.Batches(groups, SIZES)
    present = law.sum(axis=1)
    busy = np.minimum(np.arange(9), 5) @ present
    truths = {
        jq.Loss(): 1 - busy / arrivals.mean_rate,
        jq.MeanQueueLength(): np.maximum(np.arange(9) - 5, 0) @ present,
        jq.InSystemAtLeast(7): present[7:].sum(),
    }
    results = jq.estimate(jq.Queue(arrivals, jq.Exponential(1), 5, 3), list(truths), rtol=0.005)
    for result, truth in zip(results, truths.values(), strict=True):
        assert result.method == "crude"
        assert_agrees(result, math.log(truth))


@pytest.mark.thorough
@pytest.mark.parametrize("size", [3, 700])
def test_the_mean_wait_of_fixed_batches_at_one_server(size):
    """A batch waits as one job of its whole work in M/D/1, and a customer also waits for those ahead in it."""
    queue = jq.Queue(jq.Batches(jq.Poisson(0.5 / size), size), jq.Deterministic(1), 1)
    assert_agrees(jq.estimate(queue, jq.MeanWait(), rtol=0.01), math.log(size / 2 + (size - 1) / 2))


@pytest.mark.thorough
def test_a_path_of_batches_begins_with_a_whole_one():
    path = jq.simulate(jq.Queue(jq.Batches(jq.Deterministic(0.1), 3), jq.Deterministic(0.3), 8, 0), horizon=30.05)
    assert path["arrival"].to_numpy() == pytest.approx(np.repeat(np.arange(1, 301) / 10, 3))
    outcomes = [outcome for outcome, _ in event_loop(np.repeat(np.arange(300), 3), [3] * 900, 8, 0)]
    assert (path["outcome"] == "lost").tolist() == [outcome == "lost" for outcome in outcomes]


@given(
    st.lists(st.integers(-50, 400), min_size=2, max_size=40).filter(lambda times: len(set(times)) > 1),
    st.integers(1, 30),
    st.sampled_from([0.5, 3, 40, 1000]),
)
def test_every_customer_is_in_as_many_blocks_and_no_batch_is_cut(times, steps, step):
    trace = jq.Trace(times, block=steps * step, step=step)
    blocks = trace.blocks()
    rows = np.concatenate(
        [first + np.arange(length) for first, length in zip(blocks.first, blocks.length, strict=True)]
    )
    assert np.unique(np.bincount(rows % len(times), minlength=len(times))).size == 1
    assert (trace.following_gaps()[blocks.first - 1] > 0).all()
    assert jq.parse(repr(trace)) == trace


def stormy_trace(block, rows=600):
    """Long services come with short gaps, and all times are whole tenths, so that there are many ties."""
    rng = np.random.default_rng(0)
    is_storm = np.arange(rows) % 100 < 30
    gaps = rng.poisson(np.where(is_storm, 3, 12))
    return jq.Trace(gaps.cumsum() / 10, (1 + rng.poisson(np.where(is_storm, 24, 5))) / 10, block)


@pytest.mark.parametrize("block", [pytest.param(4, marks=pytest.mark.thorough), 150])
def test_a_trace_against_an_event_loop_over_blocks_drawn_by_hand(block):
    trace = stormy_trace(block)
    rng = np.random.default_rng(1)
    blocks = trace.blocks()
    drawn = rng.integers(blocks.first.size, size=int(200_000 / blocks.length.mean()))
    rows = np.concatenate([blocks.first[each] + np.arange(blocks.length[each]) for each in drawn]) % trace.times.size
    # In thousandths of a tenth, so that the loop keeps ties too.
    gaps = np.rint(trace.following_gaps() * 10_000)[rows]
    fates = event_loop((gaps.cumsum() - gaps).tolist(), np.rint(trace.durations * 10_000)[rows].tolist(), 3, 4)
    readings = {
        jq.Loss(): np.array([outcome == "lost" for outcome, _ in fates]),
        jq.MeanWait(): np.array([wait / 10_000 for _, wait in fates]),
        jq.MeanBusy(): np.array([outcome == "served" for outcome, _ in fates])
        * trace.durations[rows]
        * trace.mean_rate,
    }
    results = jq.estimate(jq.Queue(trace, trace.service, 3, 4), list(readings), rtol=0.005)
    for result, values in zip(results, readings.values(), strict=True):
        means = [part.mean() for part in np.array_split(values, 40)]
        assert_agrees(result, math.log(values.mean()), np.std(means, ddof=1) / math.sqrt(40) / values.mean())


@pytest.mark.thorough
def test_paths_of_a_trace_keep_each_duration_with_its_gap():
    trace = jq.Trace(times=np.arange(200).cumsum(), durations=np.arange(200) + 0.5, block=3000)
    paths = jq.simulate(jq.Queue(trace, None, 2), horizon=40_000, replications=200)
    before = paths.groupby("replication")["arrival"].diff().dropna()
    rows = (paths["service"][before.index] - 0.5).round()
    assert before[rows > 0].to_numpy() == pytest.approx(rows[rows > 0].to_numpy(), abs=0.01)
    counts = paths.groupby("replication").size()
    assert abs(counts.mean() - 40_000 * trace.mean_rate) < 4 * counts.sem()


def test_a_trace_takes_only_its_own_durations_in_any_order_or_scale():
    trace = jq.Trace([3, 0, 1], [5, 1, 2])
    assert jq.Queue(trace, jq.Empirical([10, 4, 2]), 1).service == jq.Empirical([2, 4, 10])
    for other in (jq.Exponential(1), jq.Empirical([1, 2, 6])):
        with pytest.raises(ValueError, match="without durations"):
            jq.Queue(trace, other, 1)
    assert jq.Queue(jq.Trace([3, 0, 1]), jq.Exponential(1), 1).service == jq.Exponential(1)


ARRIVALS = [jq.Batches(jq.Poisson(1), 2), jq.Trace([0, 0, 0.5, 2])]


@pytest.mark.parametrize("arrivals", ARRIVALS, ids=lambda each: type(each).__name__)
def test_what_needs_independent_gaps_refuses(arrivals):
    queue = jq.Queue(arrivals, jq.Exponential(1), 6, 0)
    for method in ("exact", "tilted", "cycles"):
        with pytest.raises(ValueError):
            jq.estimate(queue, jq.Loss(), method=method)
    for call in (jq.loss_profile, lambda queue: jq.sample_stationary(queue, 10)):
        with pytest.raises(ValueError):
            call(queue)
    assert grown(arrivals, 1.5).mean_rate == pytest.approx(1.5 * arrivals.mean_rate)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Batches(Poisson(1), 0)", "1 or more"),
        ("Batches(Poisson(1), 2.5)", "whole number"),
        ("Batches(Poisson(1), Exponential(3))", "continuous"),
        ("Batches(Poisson(1), Discrete([1, 1.5], [0.5, 0.5]))", "1.5"),
        ("Batches(Slotted([1]), 2)", "batches of their own"),
        ("Batches(Deterministic(0), 2)", "every gap is zero"),
        ("Trace([1, 1])", "all equal"),
        ("Trace([1, 2], [3])", "1 durations for 2 times"),
        ("Trace([1, 2], block=5, step=2)", "whole number of steps"),
        ("Trace([0, 1], block=1e-9)", "longer block"),
    ],
)
def test_bad_arrivals_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        jq.parse(text)


def test_a_trace_says_when_a_share_is_finer_than_its_rows():
    trace = jq.Trace(np.arange(1000))
    assert trace.too_fine(0.01) is None and trace.too_fine(math.nan) is None
    assert "1,000 rows" in trace.too_fine(0.009)


@pytest.mark.thorough
@pytest.mark.parametrize("arrivals", [jq.Batches(jq.Poisson(1), 3), stormy_trace(150)], ids=["batches", "trace"])
def test_elasticities_go_by_differences(arrivals):
    """A loss depends on the rate and on the mean service only through their product."""
    service = getattr(arrivals, "service", jq.Exponential(1))
    options = {"rtol": 0.02, "confidence": 0.95, "seed": 0, "method": "auto", "max_seconds": 300}
    to_rate, to_service = drivers(jq.Queue(arrivals, service, 5, 0), jq.Loss(), **options).elasticities
    assert (to_rate.parameter, to_rate.method, to_service.method) == ("arrivals rate", "difference", "difference")
    error = math.hypot(to_rate.std_error, to_service.std_error)
    assert abs(to_rate.elasticity - to_service.elasticity) < 4 * error < to_rate.elasticity
