"""Formulas against Markov chains, high-precision sums and published values."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from truth import bursty_chain, queue_of, stationary

import jaxqueue as jq
from jaxqueue import theory

PROBS, MEANS = [0.8, 0.2], [0.1, 0.85]
BURSTY = jq.HyperExponential(PROBS, MEANS)


def exact(queue, metric):
    return jq.estimate(queue, metric, method="exact").value


@given(st.floats(1e-3, 1e4), st.integers(0, 3000))
def test_erlang_b_follows_its_recursion(load, servers):
    loss = mpmath.mpf(1)
    for count in range(1, servers + 1):
        loss = load * loss / (count + load * loss)
    assert theory.log_erlang_b(load, servers) == pytest.approx(float(mpmath.log(loss)), rel=1e-10, abs=1e-10)


def test_large_systems_do_not_overflow():
    assert exact(queue_of("Poisson(10000)", "Exponential(1)", 10_100, None), jq.WaitAbove(0)) == pytest.approx(
        0.2247629065, abs=1e-10
    )
    tiny = jq.estimate(queue_of("Poisson(100)", "Uniform(0, 2)", 1000), jq.Loss())
    assert (tiny.value, str(tiny)) == (0, "9.24501431e-612 (exact)")
    assert theory.log_takacs(jq.Poisson(990_000), 1, 10**6) == pytest.approx(
        theory.log_erlang_b(990_000, 10**6), rel=1e-7
    )


@pytest.mark.parametrize("servers", [1, 7, 150])
def test_takacs_matches_the_chain(servers):
    found, over_time = bursty_chain(PROBS, MEANS, servers, 0)
    queue = jq.Queue(BURSTY, jq.Exponential(1), servers, 0)
    assert exact(queue, jq.Loss()) == pytest.approx(found[-1], rel=1e-8, abs=0)
    assert exact(queue, jq.MeanBusy()) == pytest.approx(over_time @ np.arange(servers + 1))


def test_takacs_with_batches_is_the_limit_of_short_gaps():
    batches, nearly = (jq.Discrete([first, 1], [0.6, 0.4]) for first in (0, 1e-10))
    assert theory.log_takacs(batches, 2, 30) == pytest.approx(theory.log_takacs(nearly, 2, 30), rel=1e-7)


@pytest.mark.parametrize("servers", [6, 30])
def test_gi_m_n_matches_the_chain(servers):
    found, over_time = bursty_chain(PROBS, MEANS, servers, 200)
    queue = jq.Queue(BURSTY, jq.Exponential(1), servers)
    waiting = np.arange(201)
    for metric, truth in [
        (jq.WaitAbove(0), found[servers:].sum()),
        (jq.MeanWait(), found[servers:] @ (waiting + 1) / servers),
        (jq.MeanQueueLength(), over_time[servers:] @ waiting),
        (jq.InSystemAtLeast(servers), over_time[servers:].sum()),
        (jq.InSystemAtLeast(servers + 9), over_time[servers + 9 :].sum()),
    ]:
        assert exact(queue, metric) == pytest.approx(truth, rel=1e-7, abs=0), metric


def test_gi_m_n_where_its_sum_has_a_removable_singularity():
    nearly_poisson = jq.Queue(jq.Gamma(1 / 7, 1 + 1e-9), jq.Exponential(1), 10)
    assert theory.log_gi_m_n(nearly_poisson, jq.WaitAbove(0)) == pytest.approx(theory.log_erlang_c(7, 10), rel=1e-7)


@pytest.mark.parametrize(("room", "giving_up"), [(6, 0), (6, 0.4), (None, 0.9)])
def test_birth_death_matches_its_generator(room, giving_up):
    rate, servers, time, size = 5.0, 4, 0.7, 4 + (room or 80) + 1
    present = np.arange(size)
    waiting = np.maximum(present - servers, 0)
    leaving = present - waiting + waiting * giving_up
    law = stationary(np.diag(np.full(size - 1, rate), 1) + np.diag(leaving[1:], -1))
    # A newcomer's place in the queue falls as those ahead leave, until it is served or gives up.
    ahead = leaving[servers:-1]
    tagged = np.diag(ahead[1:], -1) - np.diag(ahead + giving_up)
    joins, ones = law[servers:-1], np.ones(ahead.size)
    queue = jq.Queue(
        jq.Poisson(rate), jq.Exponential(1), servers, room, jq.Exponential(1 / giving_up) if giving_up else None
    )
    mean_wait = joins @ linalg.solve(-tagged, ones)
    truths = {
        jq.WaitAbove(time): joins @ linalg.expm(tagged * time) @ ones,
        jq.MeanWait(): mean_wait,
        jq.Abandonment(): mean_wait * giving_up,
        jq.MeanQueueLength(): law @ waiting,
        jq.MeanBusy(): law @ (present - waiting),
        jq.InSystemAtLeast(3): law[3:].sum(),
    } | ({jq.Loss(): law[-1]} if room else {})
    for metric, truth in truths.items():
        assert exact(queue, metric) == pytest.approx(truth, rel=1e-9), metric


def test_pollaczek_khinchine():
    assert exact(queue_of("Poisson(0.8)", "Deterministic(1)", 1, None), jq.MeanWait()) == pytest.approx(2)
    assert exact(queue_of("Poisson(0.5)", "Uniform(0, 2)", 1, None), jq.MeanQueueLength()) == pytest.approx(1 / 3)
    assert theory.log_pollaczek_khinchine(queue_of("Poisson(0.5)", "Lomax(2, 1)", 1, None), jq.MeanWait()) == math.inf


def test_infinitely_many_servers_hold_a_poisson_number():
    queue = jq.Queue(jq.Poisson(3), jq.Lomax(1.5, 1), math.inf)
    assert exact(queue, jq.InSystemAtLeast(200)) == pytest.approx(
        float(mpmath.gammainc(200, 0, 3, regularized=True)), rel=1e-9, abs=0
    )
    assert exact(queue, jq.MeanBusy()) == pytest.approx(3)
    assert exact(queue, jq.Loss()) == exact(queue, jq.MeanWait()) == 0


def test_decay_of_the_papers_example_and_of_poisson_arrivals():
    rate, tilt = theory.decay(queue_of("Gamma(0.01, 2)", "Uniform(0, 1)", 100))
    assert (rate, tilt) == pytest.approx((0.113798, math.log(1.5)), abs=1e-5)
    for service in ("Deterministic(1)", "Lomax(1.5, 1)", "Discrete([0, 2], [0.5, 0.5])"):
        assert theory.decay(queue_of("Poisson(20)", service, 50)) == pytest.approx(
            (0.4 - 1 - math.log(0.4), -math.log(0.4)), rel=1e-4
        )
    assert theory.decay(queue_of("Poisson(60)", "Exponential(1)", 50)) == (0, 0)
    assert theory.decay(queue_of("Deterministic(1)", "Uniform(0, 5)", 5)) == (math.inf, math.inf)


def test_decay_is_the_slope_of_takacs_formula():
    logs = [theory.log_takacs(jq.LogNormal(mean=2 / servers, sd=3 / servers), 1, servers) for servers in (4000, 4100)]
    queue = jq.Queue(jq.LogNormal(mean=2 / 100, sd=3 / 100), jq.Exponential(1), 100, 0)
    assert theory.decay(queue).rate == pytest.approx((logs[0] - logs[1] - math.log(41 / 40) / 2) / 100, rel=1e-4)


def test_a_formula_names_the_assumption_that_fails():
    with pytest.raises(ValueError, match="exponential service"):
        theory.log_gi_m_n(queue_of("Poisson(1)", "Uniform(0, 1)", 2, None), jq.MeanWait())
    with pytest.raises(ValueError, match="no exact formula"):
        exact(queue_of("Gamma(1, 2)", "Uniform(0, 1)", 2), jq.Loss())
    with pytest.raises(ValueError, match="no steady state"):
        theory.log_erlang_c(5, 5)
