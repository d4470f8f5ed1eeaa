"""Bounds and limits for many servers."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats
from truth import assert_agrees, queue_of

import jaxqueue as jq
from jaxqueue.methods import suprema
from jaxqueue.theory import asymptote, bounds, scaling, square_root_staffing
from jaxqueue.theory.late_crossing import late_crossing

LOG_TEN = math.log(10)


def many(arrivals, service, servers):
    return queue_of(arrivals, service, servers, None)


def bound_from(source, *question, **options):
    (found,) = (each for each in bounds(*question, **options) if each.source.endswith(source))
    return found


def test_no_bound_is_below_a_formula():
    random, useful = np.random.default_rng(0), 0
    for _ in range(8):
        servers = int(random.choice([1, 1, 3, 40]))
        gaps = jq.Gamma(1 / (servers * random.uniform(0.2, 0.98)), random.choice([0.2, 1, 3]))
        queue, count = jq.Queue(gaps, jq.Exponential(1), servers), servers + int(random.integers(1, 200))
        metrics = [jq.MeanWait(), jq.MeanQueueLength(), jq.WaitAbove(random.uniform(0, 50)), jq.InSystemAtLeast(count)]
        for metric in metrics + [jq.JointTail(1.2 * count, count)] * (servers == 1):
            for found in bounds(queue, metric):
                assert found.log_value >= jq.estimate(queue, metric, method="exact").log_value - 1e-9
                assert found.vacuous or not found.source.startswith("Li")
                useful += not found.vacuous
    assert useful > 30


def test_kingmans_bound_is_tight_in_heavy_traffic():
    queue = many("Poisson(0.999)", "LogNormal(mean=1, sd=2)", 1)
    assert bounds(queue, jq.MeanWait())[0].value == pytest.approx(jq.estimate(queue, jq.MeanWait()).value, rel=1e-3)


@pytest.mark.parametrize(
    ("metric", "power", "source", "log_rest"),
    [
        (jq.InSystemAtLeast(600), 1, "Theorem 2.1", lambda r: -r / 2 * math.log(500 * 0.2)),
        (jq.InSystemAtLeast(100), 1, "Theorem 2.1", lambda r: -r / 2 * math.log(100 * 0.2**2)),
        (jq.MeanWait(), 1, "Corollary 2.1", lambda r: r * math.log(10 * r / (r - 2)) - math.log(0.2 * 80)),
        (jq.MeanQueueLength(), 2, "Corollary 2.2", lambda r: r * math.log(10 * r / (r - 4)) - 2 * math.log(0.2)),
    ],
)
def test_theorem_2_1_takes_the_best_moment(metric, power, source, log_rest):
    def printed(r):
        moments = special.gammaln(r + 1) + math.log(stats.uniform(0, 2).expect(lambda x: x**r))
        return 3 * moments + r * (120 * LOG_TEN + 32 * math.log(r) - 12 * math.log(r - 2)) + log_rest(r)

    best = optimize.minimize_scalar(printed, bounds=(2 * power + 1e-9, 9), options={"xatol": 1e-9})
    found = bound_from(source, many("Poisson(80)", "Uniform(0, 2)", 100), metric, power=power)
    assert (found.log_value, found.parameters["r"]) == pytest.approx((best.fun, best.x), abs=0.01)
    assert found.vacuous


def test_theorem_3_1_is_the_last_display_of_its_proof():
    found = bound_from("Theorem 3.1", many("Gamma(0.0125, 2)", "Pareto(1.5, 1)", 100), jq.InSystemAtLeast(300))
    epsilon, law = found.parameters["epsilon"], stats.pareto(1.5, scale=1 / 3)
    moment, ending = 1.5 / (0.5 - epsilon) / 3 ** (1 + epsilon), 1 - law.expect(lambda x: np.exp(-x))
    printed = 1e92 * epsilon**-7 * (8 * moment) ** (1 / epsilon) * ending**-5 * 0.75 * 20 ** (-epsilon / (1 + epsilon))
    assert (found.value, found.vacuous) == (pytest.approx(printed + 100 * 2 / 2 / 20, rel=1e-6), True)


@pytest.mark.parametrize(
    ("arrivals", "service", "count", "sources"),
    [
        (
            "Poisson(80)",
            "Lomax(2.01, 1)",
            300,
            {"Kingman, with Markov's inequality", "Li, Theorem 2.1", "Li, Theorem 3.1"},
        ),
        ("Poisson(80)", "Lomax(2, 1)", 300, {"Li, Theorem 3.1"}),
        ("Poisson(80)", "Lomax(2, 1)", 259, set()),
        ("Poisson(50)", "Lomax(2, 1)", 300, set()),
        ("Pareto(1.5, 0.0125)", "Uniform(0, 2)", 300, {"Li, Corollary 3.2"}),
        ("Pareto(2, 0.0125)", "Uniform(0, 2)", 300, set()),
        ("Poisson(80)", "Uniform(0, 2)", 99, set()),
    ],
)
def test_assumptions_are_checked_against_the_laws(arrivals, service, count, sources):
    assert {each.source for each in bounds(many(arrivals, service, 100), jq.InSystemAtLeast(count))} == sources


def test_theorem_4_1_is_the_likeliest_time_of_a_gaussian_walk():
    queue, alpha, constant = many("Poisson(380)", "Lomax(1.4, 1)", 400), 1.4, 0.4**1.4
    spread = 2 * constant / ((alpha - 1) * (2 - alpha) * (3 - alpha))
    best = optimize.minimize_scalar(lambda t: (9 + t) ** 2 / (2 * spread * t ** (3 - alpha)), bounds=(1, 999))
    found = asymptote(queue, jq.InSystemAtLeast(580))
    assert (found.kind, found.log_value) == ("exponent", pytest.approx(-best.fun))
    bursty = jq.Queue(jq.Gamma(1 / 380, 2), queue.service, 400)
    assert asymptote(bursty, jq.InSystemAtLeast(580)).kind == "exponent bound"


def test_theorem_4_2_is_the_limit_of_an_exact_decay_rate():
    ratios = []
    for servers in (10**2, 10**4, 10**6):
        queue = jq.Queue(jq.Pareto(1.5, 1 / (servers - servers ** (2 / 3))), jq.Exponential(1), servers)
        regime, _, spare, scale, exponent, _ = scaling(queue)
        assert (regime, spare) == ("Halfin-Whitt-Reed", pytest.approx(1))
        one = jq.Queue(queue.arrivals, jq.Exponential(1 / servers), 1)
        ratios.append(math.log(jq.theory.cramer_lundberg(one).z) * scale / exponent)
    assert np.all(np.diff(abs(np.array(ratios) - 1)) < 0)
    assert ratios[-1] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("scv", [1, 3])
def test_halfin_and_whitt_limit_and_its_staffing_rule(scv):
    queue = jq.Queue(jq.Gamma(2 / 39_800, scv), jq.Exponential(2), 40_000)
    for metric in (
        jq.WaitAbove(0),
        jq.WaitAbove(0.02),
        jq.InSystemAtLeast(40_200),
        jq.MeanWait(),
        jq.MeanQueueLength(),
    ):
        assert asymptote(queue, metric).value == pytest.approx(jq.estimate(queue, metric).value, rel=0.02)
    staffed = jq.Queue(queue.arrivals, queue.service, square_root_staffing(queue, 0.1))
    assert jq.estimate(staffed, jq.WaitAbove(0)).value == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda queue: square_root_staffing(queue, 20), "below 1"),
        (lambda queue: square_root_staffing(many("Lomax(1.5, 1)", "Uniform(0, 1)", 1), 0.1), "finite variance"),
        (lambda queue: bounds(queue, jq.MeanWait(), power=2), "leave it out"),
        (lambda queue: bounds(jq.Queue(queue.arrivals, queue.service, 10, 3), jq.MeanWait()), "unlimited room"),
        (lambda queue: scaling("M/M/1"), "must be a Queue"),
        (lambda queue: jq.comparison_bounds(queue, jq.InSystemAtLeast(9)), r"InSystemAtLeast\(10\) or more"),
        (lambda queue: jq.comparison_bounds(queue, jq.WaitAbove(9)), r"InSystemAtLeast\(10\) or more"),
    ],
)
def test_bad_input(call, reason):
    with pytest.raises(ValueError, match=reason):
        call(many("Poisson(8)", "Exponential(1)", 10))


def test_comparison_bounds_of_m_m_n_are_those_of_a_random_walk():
    queue = many("Poisson(8)", "Exponential(1)", 14)
    lower, upper = jq.comparison_bounds(queue, jq.InSystemAtLeast(17), rtol=0.03)
    assert_agrees(upper, 3 * math.log(8 / 14))
    times = 3 / 6 * suprema._PILOT_TIMES
    assert_agrees(lower, math.log(stats.poisson.sf(13, 8) * stats.skellam.sf(2, 8 * times, 14 * times).max()))
    assert lower.value < jq.estimate(queue, jq.InSystemAtLeast(17)).value < upper.value
    lower, upper = jq.comparison_bounds(queue, jq.InSystemAtLeast(14), rtol=0.03)
    assert_agrees(upper, 3 * math.log(8 / 11))
    assert lower.value == pytest.approx(stats.poisson.sf(13, 8))


@pytest.mark.parametrize(
    ("arrivals", "service"),
    [
        ("Poisson(9)", "Pareto(1.5, 1)"),
        ("Gamma(0.1, 2)", "LogNormal(mean=1, sd=1.5)"),
        pytest.param("Poisson(10)", "LogNormal(mean=1, sd=1.5)", marks=pytest.mark.slow),
    ],
)
def test_the_queue_lies_between_its_bounds(arrivals, service):
    queue, metric = many(arrivals, service, 15), jq.InSystemAtLeast(18)
    lower, upper = jq.comparison_bounds(queue, metric, rtol=0.1)
    truth = jq.estimate(queue, metric, method="crude", rtol=0.1)
    assert upper.converged and truth.converged
    assert (lower is None) == arrivals.startswith("Gamma")
    assert (lower.interval[1] if lower else 0) < truth.value < upper.interval[0] < 1


def test_a_delay_with_one_spare_server_has_a_vacuous_bound():
    upper = jq.comparison_bounds(many("Poisson(9)", "Uniform(0, 2)", 10), jq.InSystemAtLeast(10)).upper
    assert (upper.value, "vacuous" in upper.warnings[0]) == (1, True)


def test_the_bound_on_late_crossings_holds_for_a_random_walk():
    times, chances = late_crossing(jq.Exponential(1 / 8), jq.Exponential(1), 10, 5)
    steps = np.arange(-20_000, 2000)
    for index in np.searchsorted(times, [1, 60, 120, 500]):
        exact = stats.skellam.pmf(steps, 8 * times[index], 10 * times[index]) @ 0.8 ** np.maximum(5 - steps, 0)
        assert exact <= chances[index]
    assert chances[index] < math.sqrt(exact)


def test_a_supremum_cut_too_short_says_so(monkeypatch):
    queue, metric = many("Poisson(9)", "Pareto(1.5, 1)", 15), jq.InSystemAtLeast(18)
    whole = jq.comparison_bounds(queue, metric).upper
    monkeypatch.setattr(suprema, "MOST_CUSTOMERS", 2000)
    upper = jq.comparison_bounds(queue, metric).upper
    assert (upper.converged, "bias" in upper.warnings[-1]) == (False, True)
    assert upper.interval[1] > whole.interval[1]
