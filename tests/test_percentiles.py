"""Responses, service levels and quantiles, against Markov chains, closed forms and sorted samples."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, special
from truth import assert_agrees, stationary

import jaxqueue as jq
from jaxqueue import MeanResponse, ResponseAbove, ResponseQuantile, ServiceLevel, WaitQuantile
from jaxqueue.engine.driver import Goal, Run
from jaxqueue.engine.verdict import Verdict
from jaxqueue.methods.quantiles.search import QuantileSearch
from jaxqueue.paths.measure import measure

MM1 = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), 1)
BURSTY = jq.Queue(jq.Gamma(1 / 6, 2), jq.Exponential(1), 8)
PATIENT = {"max_seconds": 600}


def tagged_customer(rate, servers, places, giving_up, time):
    """In M/M/n/K+M with a mean service of 1: P(response > time), the mean response, and P(served within time).

    An arrival moves down through the numbers ahead of it in the line, and then through its own service.
    """
    leaving = [min(n, servers) + max(n - servers, 0) * giving_up for n in range(1, servers + places + 1)]
    found = stationary(np.diag([rate] * len(leaving), 1) + np.diag(leaving, -1))
    start = np.array([found[:servers].sum(), *found[servers:-1]])
    moves = np.diag(servers + giving_up * np.arange(places), -1)
    waiting = moves - np.diag(moves.sum(axis=1) + giving_up * (np.arange(places + 1) > 0))
    staying = waiting - np.diag(np.arange(places + 1) == 0)
    above = (start @ linalg.expm(staying * time)).sum()
    return above, start @ np.linalg.solve(-staying, np.ones(places + 1)), (start @ linalg.expm(waiting * time))[0]


@settings(max_examples=40)
@given(
    load=st.floats(0.1, 3),
    servers=st.integers(1, 12),
    places=st.integers(0, 15),
    giving_up=st.sampled_from([0, 0.05, 1, 20]),
    time=st.one_of(st.just(0), st.floats(0.01, 8)),
)
def test_birth_death_formulas_against_a_tagged_customer(load, servers, places, giving_up, time):
    patience = jq.Exponential(1 / giving_up) if giving_up else None
    queue = jq.Queue(jq.Poisson(load * servers), jq.Exponential(1), servers, places, patience)
    results = jq.estimate(queue, [ResponseAbove(time), MeanResponse(), ServiceLevel(time)], method="exact")
    truth = tagged_customer(load * servers, servers, places, giving_up, time)
    assert [each.value for each in results] == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("rate", [2, 4, 9])
def test_an_unlimited_room_is_the_limit_of_a_large_one(rate):
    queue = jq.Queue(jq.Poisson(rate), jq.Exponential(1), 5, patience=jq.Exponential(2) if rate > 5 else None)
    results = jq.estimate(queue, [ResponseAbove(3), MeanResponse(), ServiceLevel(3)], method="exact")
    assert [each.value for each in results] == pytest.approx(tagged_customer(rate, 5, 150, 0.5 * (rate > 5), 3))


def test_formulas_keep_their_digits_far_out():
    large = jq.Queue(jq.Poisson(9000), jq.Exponential(1), 10_000, 5000)
    unlimited = large.replace(waiting_room=None)
    for metric in (ResponseAbove(900), ServiceLevel(0.01)):
        assert jq.estimate(large, metric).log_value == pytest.approx(
            jq.estimate(unlimited, metric).log_value, abs=0, rel=1e-7
        )
    assert jq.estimate(MM1, ServiceLevel(500)).log_value == pytest.approx(-0.8 * math.exp(-100), abs=0, rel=1e-9)


@given(q=st.floats(0.01, 1 - 1e-9))
def test_quantiles_of_m_m_1(q):
    wait, response = jq.estimate(MM1, [WaitQuantile(q), ResponseQuantile(q)], method="exact")
    assert wait.value == pytest.approx(max(5 * math.log(0.8 / (1 - q)), 0), rel=1e-7, abs=1e-9)
    assert response.value == pytest.approx(-5 * math.log1p(-q), rel=1e-7)


def test_with_no_waiting_a_response_is_a_service():
    queue = jq.Queue(jq.Poisson(1), jq.Discrete([0.3, 1.7], [0.5, 0.5]), math.inf)
    assert [jq.estimate(queue, ResponseQuantile(q)).value for q in (0.5, 0.51)] == pytest.approx([0.3, 1.7], rel=1e-14)
    # One in five is turned away, and has a response of 0.
    lossy = queue.replace(servers=2, waiting_room=0)
    results = jq.estimate(lossy, [ResponseQuantile(0.2), ResponseQuantile(0.6), MeanResponse(), ServiceLevel(0)])
    assert [each.value for each in results] == pytest.approx([0, 0.3, 0.8, 0.8])


def test_simulated_quantiles_hold_the_formula():
    metrics = [WaitQuantile(0.3), WaitQuantile(0.9), ResponseQuantile(0.5), ResponseQuantile(0.99)]
    results = jq.estimate(BURSTY, metrics, method="crude", **PATIENT)
    truths = jq.estimate(BURSTY, metrics, method="exact")
    assert (results[0].value, results[0].interval, results[0].converged, truths[0].value) == (0, (0, 0), True, 0)
    assert repr(results[0]).startswith("0 (with 95% confidence; crude")
    for result, truth in zip(results[1:], truths[1:], strict=True):
        assert_agrees(result, truth.log_value)
        assert result.interval == pytest.approx((result.value, result.value), rel=0.01 + 1e-12)


@pytest.mark.thorough
def test_simulated_shares_hold_the_formula():
    queue = jq.Queue(jq.Poisson(6), jq.Exponential(1), 5, 4, jq.Exponential(0.7))
    results = jq.estimate(queue, [ResponseAbove(0.4), MeanResponse(), ServiceLevel(0.4)], method="crude", **PATIENT)
    for result, truth in zip(results, tagged_customer(6, 5, 4, 1 / 0.7, 0.4), strict=True):
        assert_agrees(result, math.log(truth))


@pytest.mark.thorough
def test_a_quantile_at_an_atom_is_exact():
    # In M/D/1 at a load of 0.3, seven in ten do not wait, and so respond in just the service time.
    result = jq.estimate(jq.Queue(jq.Poisson(0.1), jq.Deterministic(3), 1), ResponseQuantile(0.5), **PATIENT)
    assert (result.value, result.converged, result.method) == (3, True, "crude")
    assert result.interval == pytest.approx((3, 3), rel=1e-4)


@pytest.mark.thorough
def test_a_rare_quantile_is_found_by_a_tilt():
    result = jq.estimate(MM1, WaitQuantile(1 - 1e-12), method="simulation", **PATIENT)
    assert result.method == "tilted"
    assert_agrees(result, math.log(5 * math.log(0.8e12)))


@pytest.mark.thorough
def test_each_interval_of_a_cycle_has_its_quantile():
    # The periods are so long that each is all but in the steady state of M/M/1.
    queue = jq.Queue(jq.Periodic([0.2, 0, 0.5], width=3000), jq.Exponential(1), 1)
    quiet, empty, busy = jq.estimate(queue, ResponseQuantile(0.9), **PATIENT).by_interval
    assert (quiet.value, busy.value) == pytest.approx((math.log(10) / 0.8, math.log(10) / 0.5), rel=0.02)
    assert quiet.interval[1] < 1.05 * quiet.interval[0]
    assert empty.warnings == ("nobody arrives in this interval",)


@pytest.mark.thorough
def test_a_busy_interval_has_its_quantile_when_the_whole_is_0():
    queue = jq.Queue(jq.Periodic([0.02] * 60 + [0.6], width=3000), jq.Exponential(1), 1)
    result = jq.estimate(queue, WaitQuantile(0.7), **PATIENT)
    assert (result.value, result.by_interval[0].value) == (0, 0)
    assert result.by_interval[-1].value == pytest.approx(math.log(0.6 / 0.3) / 0.4, rel=0.06)


@pytest.mark.thorough
def test_a_quantile_under_bursts_against_their_markov_chain():
    rates = np.array([0.2, 1.2])
    switching = np.array([[-0.1, 0.1], [0.3, -0.3]])
    present = np.arange(150)
    generator = np.kron(np.eye(present.size), switching) + np.kron(np.eye(present.size, k=1), np.diag(rates))
    found = stationary(generator + np.kron(np.eye(present.size, k=-1), np.eye(2))).reshape(-1, 2) @ rates
    # An arrival that finds n present leaves after n + 1 exponential services.
    truth = optimize.brentq(lambda t: found @ special.gammaincc(present + 1, t) / found.sum() - 0.05, 0, 100)
    queue = jq.Queue(jq.MarkovModulated(rates, switching), jq.Exponential(1), 1)
    assert_agrees(jq.estimate(queue, ResponseQuantile(0.95), rtol=0.02, **PATIENT), math.log(truth))


@pytest.mark.thorough
def test_quantiles_in_a_network():
    first = jq.CustomerClass("a", jq.Exponential(1), arrivals=jq.Poisson(0.5), then={"second": 1})
    classes = {"first": first, "second": jq.CustomerClass("b", jq.Exponential(0.5))}
    tandem = jq.Network({"a": jq.Station(1), "b": jq.Station(1)}, classes)
    metrics = [ResponseQuantile(0.99), ResponseQuantile(0.9, of="b"), ServiceLevel(1, of="first")]
    results = jq.estimate(tandem, metrics, method="simulation", rtol=0.02, **PATIENT)
    # The two responses are independent and exponential, of rates 0.5 and 1.5.
    whole = optimize.brentq(lambda t: 1.5 * math.exp(-0.5 * t) - 0.5 * math.exp(-1.5 * t) - 0.01, 0, 50)
    for result, truth in zip(results, [whole, math.log(10) / 1.5, 1 - 0.5 * math.exp(-0.5)], strict=True):
        assert_agrees(result, math.log(truth))
    assert jq.estimate(tandem, WaitQuantile(0.9, of="a"), method="exact").value == pytest.approx(2 * math.log(5))


@pytest.mark.thorough
def test_each_shift_has_its_quantile():
    # The shifts are so long that each is all but in its steady state.
    queue = jq.Queue(jq.Poisson(0.6), jq.Exponential(1), jq.Schedule([1, 2], width=4000))
    result = jq.estimate(queue, WaitQuantile(0.95), rtol=0.03, **PATIENT)
    truths = [jq.estimate(queue.replace(servers=count), WaitQuantile(0.95)).value for count in (1, 2)]
    assert [part.value for part in result.by_interval] == pytest.approx(truths, rel=0.04)


@given(q=st.sampled_from([0.01, 0.1, 0.29, 0.5, 0.7, 0.9, 0.99]), count=st.integers(2, 200))
@settings(max_examples=20, deadline=None)
def test_a_replayed_quantile_is_the_least_time_whose_tail_is_small_enough(q, count):
    # All arrive at once, so the waits are 0, 1, 2 and so on.
    table = jq.replay(np.zeros(count), np.ones(count), 1)
    wait = measure(table, WaitQuantile(q)).value
    assert 100 * (wait + 1) >= round(100 * q) * count > 100 * wait
    assert measure(table, ResponseQuantile(q)).value == wait + 1


def test_an_unstable_model_has_no_quantile():
    verdict = Verdict(-1.0, 0.01, math.inf, 0.0, math.inf, "no steady state: the line grows")
    calls = []

    def tails(times, method, goal):
        calls.append(times)
        return [Run("crude", 128, (verdict,), is_overruled=True)] * len(times)

    (result,) = QuantileSearch(tails, [0.1], 1.0, "auto", Goal(0.01, 0.95, 0, math.inf)).run()
    assert math.isnan(result.value)
    assert (result.converged, result.warnings, len(calls)) == (False, (verdict.doubt,), 1)


def sampled_tails(survival, seed, most_draws):
    """A stand-in for plain simulation: independent draws, twice as many at a time until the goal is met."""
    rng = np.random.default_rng(seed)

    def verdict(hits, count):
        if not hits:
            return Verdict(-math.inf, math.inf, math.inf, 0.0, math.log(3 / count), "never seen")
        error = math.sqrt(1 / hits - 1 / count)
        doubt = "few sightings" if hits < 100 else None
        return Verdict(
            math.log(hits / count), error, 1.96 * error, 0.0, math.log(hits / count * (1 + 1.96 * error)), doubt
        )

    def tails(times, method, goal):
        distinct, places = np.unique(times, return_inverse=True)
        chances = np.maximum(-np.diff([1, *survival(distinct), 0]), 0)
        bins = rng.multinomial(1000, chances)
        while True:
            verdicts = [verdict(hits, bins.sum()) for hits in np.cumsum(bins[::-1])[::-1][1:]]
            if bins.sum() > most_draws or all(goal.is_settled(each) or each.is_precise(goal.rtol) for each in verdicts):
                return [Run("crude", 128, (verdicts[place],)) for place in places]
            bins += rng.multinomial(bins.sum(), chances)

    return tails


def searched(survival, share, seed, most_draws=math.inf):
    tails = sampled_tails(survival, seed, most_draws)
    return QuantileSearch(tails, [share], 1.0, "auto", Goal(0.01, 0.95, 0, math.inf)).run()[0]


@pytest.mark.parametrize(
    ("survival", "share", "truth"),
    [
        (lambda t: 0.6 * np.exp(-t), 0.01, math.log(60)),
        (lambda t: 0.6 * np.exp(-t), 0.55, math.log(0.6 / 0.55)),
        (lambda t: (1 + t) ** -1.5, 1e-4, 1e-4 ** (-2 / 3) - 1),
        (lambda t: special.ndtr((1e7 - t) / 1e3), 0.5, 1e7),
        (lambda t: 0.99 ** np.floor(t + 1), 0.1, 229),
    ],
    ids=["exponential", "near 0", "power", "far and narrow", "lattice"],
)
@pytest.mark.thorough
def test_the_interval_covers(survival, share, truth):
    results = [searched(survival, share, seed) for seed in range(100)]
    assert all(each.converged and each.interval.reach <= 0.01 for each in results)
    # With a true coverage of 95%, eleven misses or more would have a chance of 1%.
    assert sum(each.interval.low <= truth <= each.interval.high for each in results) >= 90


def test_a_tail_that_is_flat_at_the_share_is_not_decided_by_chance():
    # Half of the times are 1 and half are 2. Only an error of four standard deviations may end the search at either.
    for seed in range(3):
        result = searched(lambda t: 0.5 * (t < 1) + 0.5 * (t < 2), 0.5, seed, most_draws=1e6)
        assert not result.converged
        assert result.interval.low <= 1 < 2 <= result.interval.high
        assert "either end" in result.warnings[-1]


def test_out_of_time_a_quantile_is_not_converged():
    result = jq.estimate(BURSTY, ResponseQuantile(1 - 1e-12), method="crude", max_seconds=1e-3)
    assert not result.converged
    assert "max_seconds" in result.warnings[0]
    assert result.interval[0] < jq.estimate(BURSTY, ResponseQuantile(1 - 1e-12)).value < result.interval[1]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: WaitQuantile(99), "write 0.99 for 99%"),
        (lambda: WaitQuantile(1), "below 1"),
        (lambda: ResponseQuantile(0), "greater than 0"),
        (lambda: ServiceLevel(-1), "0 or more"),
        (
            lambda: jq.estimate(MM1.replace(servers=0, waiting_room=2), WaitQuantile(0.5)),
            r"WaitQuantile\(q=0.5\) needs",
        ),
        (lambda: jq.estimate(MM1.replace(service=jq.Uniform(0, 2)), WaitQuantile(0.5), method="exact"), "no exact"),
        (lambda: jq.theory.log_birth_death(MM1, WaitQuantile(0.5)), "does not give"),
        (lambda: jq.theory.log_gi_m_n(MM1, WaitQuantile(0.5)), "does not give"),
        (lambda: jq.theory.log_birth_death(MM1, jq.Average(lambda record: record.wait)), "does not give"),
        (lambda: jq.theory.log_pollaczek_khinchine(MM1, ResponseAbove(0)), "does not give"),
    ],
)
def test_bad_questions_are_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
