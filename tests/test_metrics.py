"""Metrics that say only what they read: under every kind of arrivals, in a replay, and where no formula names them."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from truth import assert_agrees, event_loop

import jaxqueue as jq
from jaxqueue.model.metrics import AbstractMetric
from jaxqueue.paths.measure import measure

CUSTOMERS = 120_000
SLICES = 40


def gamma_times(rng):
    return np.cumsum(rng.gamma(0.5, 1.0, CUSTOMERS))


def poisson_in(rng, rates, lengths):
    starts = np.cumsum(lengths) - lengths
    counts = rng.poisson(rates * lengths)
    return np.sort(np.repeat(starts, counts) + np.repeat(lengths, counts) * rng.random(counts.sum()))


def bursty_times(rng):
    return poisson_in(rng, np.tile([1.0, 3.0], CUSTOMERS // 16), rng.exponential(4.0, CUSTOMERS // 8))


def daily_times(rng):
    return poisson_in(rng, np.tile([0.5, 3.5], CUSTOMERS // 20), np.full(CUSTOMERS // 10, 5.0))


def slotted_times(rng):
    return np.repeat(np.arange(CUSTOMERS // 2, dtype=float), rng.poisson(2.0, CUSTOMERS // 2))


def grouped_times(rng):
    return np.repeat(np.cumsum(rng.exponential(1.0, CUSTOMERS // 2)), 2)


ARRIVALS = {
    "independent gaps": (jq.Gamma(mean=0.5, scv=2), gamma_times),
    "bursts": (jq.MarkovModulated([1, 3], [[-0.25, 0.25], [0.25, -0.25]]), bursty_times),
    "the clock": (jq.Periodic([0.5, 3.5], 5), daily_times),
    "slots": (jq.Slotted([2], [[1]]), slotted_times),
    "batches": (jq.Batches(jq.Poisson(1), 2), grouped_times),
    "a trace": (jq.Trace(gamma_times(np.random.default_rng(14))), gamma_times),
}
EVERYDAY = ("independent gaps",)


def responses(times, services, servers, room, patiences=None):
    results = event_loop(times, services, servers, room, patiences)
    served = np.array([outcome == "served" for outcome, _ in results])
    return np.array([wait for _, wait in results]) + served * services


def assert_is_mean_of(result, readings):
    means = np.array([part.mean() for part in np.array_split(readings, SLICES)])
    assert_agrees(result, math.log(means.mean()), means.std(ddof=1) / math.sqrt(SLICES) / means.mean())


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in EVERYDAY else pytest.mark.thorough) for name in ARRIVALS]
)
def test_responses_agree_with_an_event_loop(name):
    arrivals, draw_times = ARRIVALS[name]
    rng = np.random.default_rng(14)
    times = draw_times(rng)
    services = rng.choice([1.0, 3.0], times.size, p=[0.75, 0.25])
    is_slotted = name == "slots"
    patiences = None if is_slotted else rng.exponential(2.0, times.size)
    room = 0 if is_slotted else 3
    truth = responses(times, services, 4, room, patiences)

    queue = jq.Queue(arrivals, jq.Discrete([1, 3], [0.75, 0.25]), 4, room, None if is_slotted else jq.Exponential(2))
    metrics = [jq.MeanResponse(), jq.ResponseAbove(1), jq.Average(lambda record: record.response**2)]
    mean, share, square = jq.estimate(queue, metrics, method="crude", rtol=0.003)
    assert_is_mean_of(mean, truth)
    assert_is_mean_of(share, truth > 1 + 1e-9)
    assert_is_mean_of(square, truth**2)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["batches", "a trace"])
def test_a_quantile_leaves_its_share_of_an_event_loop_above_it(name):
    arrivals, draw_times = ARRIVALS[name]
    rng = np.random.default_rng(14)
    times = draw_times(rng)
    truth = responses(times, rng.exponential(1.0, times.size), 3, None)
    result = jq.estimate(jq.Queue(arrivals, jq.Exponential(1), 3), jq.ResponseQuantile(0.9), rtol=0.005)
    shares = np.array([part.mean() for part in np.array_split(truth > result.value, SLICES)])
    assert result.converged, result.warnings
    assert abs(shares.mean() - 0.1) < 4 * shares.std(ddof=1) / math.sqrt(SLICES)


@pytest.mark.parametrize("name", ARRIVALS)
def test_a_replay_reads_each_response(name):
    rng = np.random.default_rng(15)
    times = ARRIVALS[name][1](rng)[:2000]
    services = rng.lognormal(0, 1, times.size)
    truth = responses(times, services, 3, 2, np.full(times.size, 0.7))
    table = jq.replay(times, services, 3, waiting_room=2, patience=jq.Deterministic(0.7))
    assert measure(table, jq.MeanResponse()).value == pytest.approx(truth.mean())
    assert measure(table, jq.ResponseAbove(2)).value == (truth > 2).mean()
    assert measure(table, jq.Average(lambda record: record.response**2)).value == pytest.approx((truth**2).mean())


M_M_1 = jq.Queue(jq.Poisson(0.05), jq.Exponential(10), 1)


def test_an_average_is_in_the_unit_of_the_queue_and_may_be_negative():
    # The response of this M/M/1 queue is exponential with mean 20.
    functions = [lambda r: r.wait - 30, lambda r: r.response > 40, lambda r: r.gap * r.service, lambda r: 7.0]
    shifted, share, product, constant = jq.estimate(M_M_1, [jq.Average(each) for each in functions])
    for result, truth in ((shifted, -20), (share, math.exp(-2)), (product, 200)):
        assert result.converged, result.warnings
        assert abs(result.value / truth - 1) < 4 * result.relative_std_error
        assert result.interval[0] < result.value < result.interval[1]
    assert constant.value == pytest.approx(7, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("function", [lambda r: jnp.log(r.wait), lambda r: r.wait / r.wait])
def test_an_average_that_is_not_a_number_is_refused(function):
    with pytest.raises(ValueError, match="reads infinity or NaN"):
        jq.estimate(M_M_1, jq.Average(function), max_seconds=20)


@pytest.mark.thorough
def test_an_average_of_infinite_variance_is_not_converged():
    queue = jq.Queue(jq.Poisson(1), jq.Pareto(3.5, 1), 2, waiting_room=0)
    square, plain = jq.estimate(queue, [jq.Average(lambda r: r.response**2), jq.MeanResponse()], method="crude")
    assert not square.converged and "infinite variance" in square.warnings[-1]
    assert_agrees(plain, math.log(0.8))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (3, "takes a function"),
        (lambda r: r.sojourn, "a record has gap, service"),
        (lambda r: 1 if r.wait > 1 else 0, "jnp.where"),
        (lambda r: jnp.stack([r.wait, r.gap]), "one real number"),
    ],
)
def test_a_bad_function_is_refused_at_once(function, cause):
    with pytest.raises(ValueError, match=cause):
        jq.Average(function)


class Served(AbstractMetric):
    def read(self, record):
        return record.served


class Kept(jq.Loss):
    def read(self, record):
        return ~record.lost

    def certain(self, shape):
        return None


ERLANG_B = jq.Queue(jq.Poisson(1), jq.Exponential(1), 2, waiting_room=0)


@pytest.mark.parametrize("metric", [Served(), pytest.param(Kept(), marks=pytest.mark.thorough)])
def test_a_metric_that_no_formula_names_is_simulated(metric):
    result = jq.estimate(ERLANG_B, metric)
    assert result.method == "crude"
    assert_agrees(result, math.log(0.8))


@pytest.mark.parametrize("metric", [Served(), Kept(), jq.Average(lambda r: r.wait)], ids=repr)
def test_formulas_and_tilts_refuse_a_metric_that_they_do_not_name(metric):
    for queue in (ERLANG_B, jq.Queue(jq.Poisson(1), jq.Exponential(1), 2, waiting_room=5)):
        for method in ("exact", "tilted", "cycles"):
            with pytest.raises(ValueError):
                jq.estimate(queue, metric, method=method)


@pytest.mark.parametrize("metric", [Served(), jq.Average(lambda r: r.wait)], ids=repr)
@pytest.mark.parametrize("servers", [1, 100])
def test_theory_refuses_a_metric_that_it_does_not_name(metric, servers):
    queue = jq.Queue(jq.Poisson(0.9 * servers), jq.Exponential(1), servers)
    for name in ("log_birth_death", "log_gi_m_n", "log_pollaczek_khinchine", "asymptote"):
        with pytest.raises(ValueError):
            getattr(jq.theory, name)(queue, metric)
    assert jq.theory.bounds(queue, metric) == []


class TaggedQueue(jq.Queue):
    tag: str

    def __init__(self, *arguments, tag, **named):
        super().__init__(*arguments, **named)
        self.tag = tag


def test_a_changed_queue_keeps_a_field_that_it_does_not_know():
    changed = TaggedQueue(jq.Poisson(1), jq.Exponential(1), 2, 0, tag="ward").replace(servers=3)
    assert (type(changed), changed.tag, changed.servers, changed.waiting_room) == (TaggedQueue, "ward", 3, 0)


def test_formulas_and_tilts_refuse_a_queue_with_a_field_that_they_do_not_know():
    for method in ("exact", "tilted"):
        with pytest.raises(ValueError):
            jq.estimate(TaggedQueue(jq.Poisson(1), jq.Exponential(1), 2, 0, tag="ward"), jq.Loss(), method=method)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("metric", "slope"),
    [(jq.MeanResponse(), 2), (jq.ResponseAbove(3), 3), (jq.Average(lambda r: r.response**2), 4)],
    ids=repr,
)
def test_the_log_gradient_of_a_response(metric, slope):
    # The response of M/M/1 is exponential with rate 1 - rate.
    def build(params):
        return jq.Queue(jq.Poisson(params["rate"]), jq.Exponential(1), 1)

    result = jq.sensitivity(build, {"rate": 0.5}, metric, method="simulation", rtol=0.02)
    assert result.converged, result.warnings
    assert abs(result.log_gradient["rate"] - slope) < 4 * result.log_gradient_std_error["rate"]
