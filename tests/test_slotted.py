"""Slotted arrivals against their Markov chain, and the counts that they are drawn from."""

import functools
import math

import chains
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from truth import assert_agrees, event_loop, queue_of, stationary

import jaxqueue as jq
from jaxqueue.engine import counts
from jaxqueue.engine.streams import make_keys

slow = pytest.mark.slow
RATES, TRANSITION, PROBS = [0.8, 1.6], [[0.7, 0.3], [0.4, 0.6]], [[0.25, 0.5, 0.25], [0.8, 0, 0.2]]
ARRIVALS, SERVICES = jq.Slotted(RATES, TRANSITION), [jq.Discrete([1, 2, 3], probs) for probs in PROBS]
DRAWS = 2**15


@functools.cache
def chain(servers):
    return chains.slotted(RATES, TRANSITION, PROBS, servers)


def true_loss(servers):
    states, moves, lost, _ = chain(servers)
    law = stationary(moves)
    return law @ lost.sum(axis=1) / (law @ [RATES[phase] for _, phase in states])


@functools.partial(jax.jit, static_argnums=0)
def drawn(sampler, *parameters):
    dice = counts.SplittableKey(jnp.asarray(make_keys(0)[0]), jnp.arange(DRAWS, dtype=jnp.uint32))
    return sampler(dice, *(jnp.full(DRAWS, value, jnp.float32) for value in parameters))


def assert_follows(draws, log_pmf):
    """Kolmogorov's distance, which is conservative for a discrete law."""
    values = np.arange(max(draws.min() - 500, 0), draws.max() + 500)
    logs = log_pmf(values)
    seen = np.searchsorted(np.sort(draws), values, side="right") / draws.size
    assert abs(seen - np.cumsum(special.softmax(logs))).max() < 1.95 / math.sqrt(draws.size)


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.02), (7, 0.9), (40, 0.3), (10**6, 0.999), (10**6, 0.4), (5, 1), (0, 0.5)]
)
def test_binomial(trials, chance):
    assert_follows(np.asarray(drawn(counts.binomial, trials, chance), float), stats.binom(trials, chance).logpmf)


@pytest.mark.parametrize(
    ("good", "bad", "taken"), [(1, 30, 2), (5, 5, 9), (300, 10**5, 4000), (10**5, 10**5, 10**4), (3, 0, 2)]
)
def test_hypergeometric(good, bad, taken):
    draws = np.asarray(drawn(counts.hypergeometric, good, bad, taken), float)
    assert_follows(draws, stats.hypergeom(good + bad, good, taken).logpmf)


@pytest.mark.parametrize(
    ("mean", "least"), [(0.01, 1), (2, 15), (30, 0), (30, 28), (30, 31), (10**5, 100_100), (10**5, 103_000)]
)
def test_poisson_given_its_tail(mean, least):
    draws = np.asarray(drawn(counts.poisson_at_least, mean, least), float)
    assert_follows(draws, lambda values: np.where(values >= least, stats.poisson.logpmf(values, mean), -np.inf))


def test_the_poisson_tail_in_logs():
    generator = np.random.default_rng(0)
    means = np.float32(10 ** generator.uniform(-6, 5, 400)).astype(float)
    leasts = np.maximum(np.rint(means + generator.uniform(-6, 30, 400) * np.sqrt(means + 0.3)), 0)
    truths = special.logsumexp(stats.poisson.logpmf(leasts[:, None] + np.arange(6000), means[:, None]), axis=1)
    logs = jax.jit(counts.log_poisson_tail)(np.float32(means), np.float32(leasts))
    assert np.asarray(logs) == pytest.approx(truths, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize(
    ("service", "cause"),
    [
        ("Discrete([1, 2.5], [0.5, 0.5])", "whole .* slots .* it can be 2.5"),
        ("Deterministic(0)", "it can be 0"),
        ("Deterministic(5000)", "from 1 to 1,000"),
        ("Exponential(2)", "is continuous"),
        ("[Deterministic(1), Deterministic(1.5)]", "it can be 1.5"),
        ("[Deterministic(1)]", "1 laws for 2 phases"),
    ],
)
def test_service_must_be_whole_slots(service, cause):
    with pytest.raises(ValueError, match=cause):
        queue_of(repr(ARRIVALS), service, 5)


def test_service_by_phase_survives_rebuilding_and_needs_slots():
    queue = jq.Queue(ARRIVALS, SERVICES, 5, 0)
    assert jq.Queue(queue.arrivals, queue.service, 5, 0) == queue
    assert jq.parse(repr(queue.service)) == SERVICES
    assert queue.offered_load == pytest.approx((4 * 0.8 * 2 + 3 * 1.6 * 1.4) / 7)
    with pytest.raises(ValueError, match="needs Slotted"):
        jq.Queue(jq.Poisson(1), SERVICES, 5, 0)


@pytest.mark.thorough
def test_service_by_phase_with_a_waiting_room_against_an_event_loop():
    generator = np.random.default_rng(0)
    waits = []
    for _ in range(20):
        phases = [0]
        for chance in generator.random(10_000):
            phases.append(int(chance >= TRANSITION[phases[-1]][0]))
        batches = generator.poisson(np.take(RATES, phases))
        times = np.repeat(np.arange(batches.size), batches)
        services = np.choose(np.repeat(phases, batches), [generator.choice([1, 2, 3], times.size, p=p) for p in PROBS])
        outcomes = event_loop(times.tolist(), services.tolist(), 3)
        waits.append(np.mean([wait for _, wait in outcomes[200:]]))
    truth = np.mean(waits)
    result = jq.estimate(jq.Queue(ARRIVALS, SERVICES, 3), jq.MeanWait())
    assert_agrees(result, math.log(truth), stats.sem(waits) / truth)
    # With one law for both phases, long services would meet the large batches.
    mixed = jq.Discrete(*jq.Queue(ARRIVALS, SERVICES, 3).service.atoms())
    assert jq.estimate(jq.Queue(ARRIVALS, mixed, 3), jq.MeanWait()).interval[0] > truth + 4 * stats.sem(waits)


@pytest.mark.parametrize(
    ("servers", "method"),
    [
        (4, "crude"),
        (9, "tilted"),
        (9, "cycles"),
        *(pytest.param(4, method, marks=slow) for method in ("tilted", "cycles")),
    ],
)
def test_service_that_depends_on_the_phase(servers, method):
    result = jq.estimate(jq.Queue(ARRIVALS, SERVICES, servers, 0), jq.Loss(), method=method, rtol=0.025)
    assert result.method == method
    assert_agrees(result, math.log(true_loss(servers)))


@slow
@pytest.mark.parametrize(
    ("metric", "method"), [("MeanBusy", "crude"), ("InSystemAtLeast(3)", "crude"), ("InSystemAtLeast(8)", "tilted")]
)
def test_the_number_busy(metric, method):
    (states, moves, *_), metric = chain(9), jq.parse(metric)
    busy = np.array([sum(held) for held, _ in states])
    truth = stationary(moves) @ (busy if metric == jq.MeanBusy() else busy >= metric.k)
    assert_agrees(jq.estimate(jq.Queue(ARRIVALS, SERVICES, 9, 0), metric, method=method), math.log(truth))


@slow
def test_too_few_horizons_leave_a_bias_that_the_interval_covers():
    result = jq.estimate(jq.Queue(ARRIVALS, SERVICES, 9, 0), jq.Loss(), method=jq.Cycles(horizons=2), rtol=0.03)
    assert not result.converged
    assert result.value < 0.9 * true_loss(9) < result.interval[1]


@slow
@pytest.mark.parametrize("method", ["tilted", "cycles"])
def test_thousands_of_servers(method):
    result = jq.estimate(queue_of("Slotted([5000])", "Deterministic(1)", 6000), jq.Loss(), method=method, rtol=0.03)
    assert_agrees(result, math.log(stats.poisson.sf(np.arange(6000, 7000), 5000).sum() / 5000))


@pytest.mark.parametrize(
    ("servers", "method"), [pytest.param(4, "crude", marks=slow), pytest.param(9, "tilted", marks=slow)]
)
def test_overflow(servers, method):
    states, _, _, safe = chain(servers)
    law = np.array([(held == (1, 0, 2)) * ARRIVALS.phase_shares[phase] for held, phase in states])
    truth = 1 - (law @ np.linalg.matrix_power(safe, 6)).sum()
    result = jq.estimate(jq.Queue(ARRIVALS, SERVICES, servers, 0), jq.OverflowBy(6.5, [1, 2.5, 3]), method=method)
    assert_agrees(result, math.log(truth))


@slow
def test_the_profile_at_a_loss():
    states, moves, lost, _ = chain(5)
    flows = stationary(moves)[:, None] * lost
    tails = np.array([np.cumsum((*held, 0)[::-1])[::-1] for held, _ in states])
    result = jq.loss_profile(jq.Queue(ARRIVALS, SERVICES, 5, 0))
    assert result.times.tolist() == [-3, -2, -1, 0]
    truths = np.array([flows.sum(axis=1), flows.sum(axis=0)]) @ tails / flows.sum()
    assert np.all(abs(result.path[-2:] - truths) <= 4 * result.path_std_error[-2:] + 1e-6)


@slow
def test_a_waiting_room_against_an_event_loop():
    generator, waits = np.random.default_rng(0), []
    for _ in range(20):
        times = np.repeat(np.arange(10_000), generator.poisson(1.5, 10_000))
        outcomes = event_loop(times.tolist(), generator.choice([1, 2, 3], times.size, p=PROBS[0]).tolist(), 4, 3)
        waits.append(np.mean([wait for _, wait in outcomes[200:]]))
    result = jq.estimate(jq.Queue(jq.Slotted([1.5]), SERVICES[0], 4, 3), jq.MeanWait())
    assert_agrees(result, math.log(np.mean(waits)), stats.sem(waits) / np.mean(waits))


@pytest.mark.parametrize(
    ("arrivals", "service", "metric", "truth"),
    [
        ("Slotted([1])", "Deterministic(2)", jq.InSystemAtLeast(12), stats.poisson.sf(11, 2)),
        (
            "MarkovModulated([1e-5], [[0]])",
            "Exponential(1)",
            jq.Loss(),
            1e-5**30 / math.factorial(30) * math.exp(-1e-5),
        ),
    ],
)
@slow
def test_replications_that_all_agree_converge(arrivals, service, metric, truth):
    assert_agrees(jq.estimate(queue_of(arrivals, service, 30), metric, method="tilted"), math.log(truth))
