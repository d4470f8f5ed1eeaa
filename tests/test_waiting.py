"""Waiting rooms and abandonment, common and rare."""

import math

import ciw
import numpy as np
import pytest
from scipy import stats
from truth import assert_agrees, bursty_chain, event_loop, queue_of

import jaxqueue as jq

EVERY_METRIC = [
    jq.Loss(),
    jq.Abandonment(),
    jq.WaitAbove(0.2),
    jq.MeanWait(),
    jq.MeanBusy(),
    jq.MeanQueueLength(),
    jq.InSystemAtLeast(7),
]


def test_a_list_of_metrics_comes_from_one_run():
    queue = queue_of("Poisson(5)", "Exponential(1)", 5, 4, "Exponential(1.5)")
    results = jq.estimate(queue, EVERY_METRIC, method="simulation", rtol=0.005)
    assert len({(result.method, result.replications) for result in results}) == 1
    for result, exact in zip(results, jq.estimate(queue, EVERY_METRIC), strict=True):
        assert_agrees(result, exact.log_value)


def test_a_list_may_mix_common_and_rare_metrics():
    queue = queue_of("Poisson(25)", "Exponential(1)", 60, None, "Exponential(1.5)")
    metrics = [jq.WaitAbove(0), jq.InSystemAtLeast(25), jq.Abandonment(), jq.MeanQueueLength(), jq.WaitAbove(0)]
    results = jq.estimate(queue, metrics, method="simulation", rtol=0.03)
    assert [result.method for result in results] == ["tilted", "crude", "tilted", "tilted", "tilted"]
    assert results[0].replications == results[2].replications == results[3].replications
    for result, exact in zip(results, jq.estimate(queue, metrics), strict=True):
        assert_agrees(result, exact.log_value)


@pytest.mark.parametrize(
    ("gaps", "servers", "room", "patience", "metric"),
    [
        ("Deterministic(0.1)", 25, None, None, "WaitAbove(0)"),
        ("Gamma(0.25, 4)", 30, None, None, "MeanWait"),
        ("Poisson(0.2)", 2, None, None, "WaitAbove(10)"),
        ("Poisson(80)", 100, None, None, "WaitAbove(0.5)"),
        ("Discrete([0, 0.5], [0.6, 0.4])", 12, None, None, "WaitAbove(4)"),
        ("Lomax(1.5, 0.2)", 12, None, None, "WaitAbove(3)"),
        ("Poisson(10)", 16, None, "Exponential(3)", "WaitAbove(2)"),
        ("Poisson(1e-4)", 1, None, None, "WaitAbove(20)"),
        ("Poisson(10)", 20, 12, "Exponential(4)", "Loss"),
        ("Poisson(10)", 20, 25, None, "WaitAbove(2)"),
        ("Poisson(30)", 80, None, None, "InSystemAtLeast(65)"),
        ("Poisson(2)", 4, None, None, "InSystemAtLeast(30)"),
        ("Poisson(10)", math.inf, None, None, "InSystemAtLeast(40)"),
    ],
)
@pytest.mark.thorough
def test_rare_events_against_formulas(gaps, servers, room, patience, metric):
    question = queue_of(gaps, "Exponential(1)", servers, room, patience), jq.parse(metric)
    result = jq.estimate(*question, method="simulation", rtol=0.04)
    assert result.method == "tilted"
    assert_agrees(result, jq.estimate(*question, method="exact").log_value)


def test_common_abandonment_at_a_load_just_under_the_servers_stays_crude():
    question = queue_of("Poisson(2.999)", "Exponential(1)", 3, 3, "Exponential(4)"), jq.Abandonment()
    result = jq.estimate(*question, method="simulation")
    assert result.method == "crude"
    assert_agrees(result, jq.estimate(*question).log_value)


@pytest.mark.thorough
def test_a_rare_full_room_with_bursty_arrivals_against_the_chain():
    found, _ = bursty_chain([0.8, 0.2], [0.1, 0.85], 8, 50)
    queue = queue_of("HyperExponential([0.8, 0.2], [0.1, 0.85])", "Exponential(1)", 8, 50)
    assert found[-1] < 1e-7
    assert_agrees(jq.estimate(queue, jq.Loss(), rtol=0.03), math.log(found[-1]))


@pytest.mark.thorough
def test_rare_abandonment_with_fixed_patience_against_its_formula():
    # In M/M/n+D the offered wait has density rate * e^(rate min(w, patience) - n w) times the chance of n - 1 busy.
    rate, servers, patience = 10, 15, 3
    beyond = rate / servers * math.exp((rate - servers) * patience)
    within = rate / (servers - rate) * -math.expm1((rate - servers) * patience)
    idle = stats.poisson.cdf(servers - 1, rate) / stats.poisson.pmf(servers - 1, rate)
    queue = queue_of("Poisson(10)", "Exponential(1)", servers, None, "Deterministic(3)")
    assert_agrees(jq.estimate(queue, jq.Abandonment(), rtol=0.03), math.log(beyond / (idle + within + beyond)))
    assert jq.estimate(queue, jq.WaitAbove(3)).value == 0


@pytest.mark.parametrize(
    ("queue", "metric"),
    [
        (queue_of("Poisson(3)", "Deterministic(1)", 4, None), "WaitAbove(3)"),
        (queue_of("HyperExponential([0.8, 0.2], [1.5, 7])", "Uniform(0, 2)", 2, None), "InSystemAtLeast(5)"),
        (queue_of("Gamma(0.05, 2)", "Erlang(4, 1)", 36, None), "WaitAbove(0.1)"),
        (queue_of("Weibull(0.8, 0.15)", "LogNormal(mean=1, sd=0.7)", 10, 15, "Weibull(2, 6)"), "Loss"),
        (queue_of("Discrete([0, 0.5], [0.3, 0.7])", "Discrete([0, 0.5, 2], [0.2, 0.4, 0.4])", 4, None), "WaitAbove(3)"),
    ],
)
@pytest.mark.thorough
def test_tilted_against_crude_where_there_is_no_formula(queue, metric):
    crude = jq.estimate(queue, jq.parse(metric), method="crude", rtol=0.03, seed=1)
    assert_agrees(
        jq.estimate(queue, jq.parse(metric), method="tilted", rtol=0.03), crude.log_value, crude.relative_std_error
    )


@pytest.mark.parametrize(
    ("gaps", "service", "metric", "rtol"),
    [
        ("Poisson(0.98)", "Exponential(1)", "MeanWait", 0.02),
        ("Poisson(0.8)", "LogNormal(mean=1, sd=2)", "MeanWait", 0.02),
        ("Poisson(0.6)", "Lomax(2.5, 1)", "WaitAbove(0)", 0.003),
    ],
)
def test_heavy_traffic_and_long_tails_are_not_low(gaps, service, metric, rtol):
    question = queue_of(gaps, service, 1, None), jq.parse(metric)
    assert_agrees(
        jq.estimate(*question, method="simulation", rtol=rtol), jq.estimate(*question, method="exact").log_value
    )


def test_an_overloaded_room_is_measured_full():
    question = queue_of("Poisson(2.1)", "Exponential(1)", 2, 500), jq.MeanQueueLength()
    assert_agrees(jq.estimate(*question, method="simulation"), jq.estimate(*question).log_value)


def test_servers_that_never_idle_keep_their_ties():
    queue = queue_of("Deterministic(1)", "Discrete([2, 3], [0.5, 0.5])", 2, 3)
    services = np.random.default_rng(0).integers(2, 4, 200_000).tolist()
    waits = (
        np.array([wait for _, wait in event_loop(range(200_000), services, 2, 3)])[1000:].reshape(100, -1).mean(axis=1)
    )
    assert_agrees(jq.estimate(queue, jq.MeanWait()), math.log(waits.mean()), stats.sem(waits) / waits.mean())


def test_waits_that_cannot_happen_are_exactly_zero():
    bounded = queue_of("Poisson(1)", "Uniform(0, 1)", 2, 3, "Uniform(2, 3)")
    assert [(result.value, result.method) for result in jq.estimate(bounded, [jq.WaitAbove(2), jq.Abandonment()])] == [
        (0, "exact")
    ] * 2
    assert jq.estimate(queue_of("Poisson(3)", "Uniform(0, 1)", 2, 3, "Deterministic(0)"), jq.Loss()).value == 0


def test_overload_is_refused_unless_customers_leave():
    with pytest.raises(ValueError, match=r"15\.9 erlangs on 14 servers.*at least 16 servers"):
        jq.estimate(queue_of("Poisson(15.9)", "Uniform(0, 2)", 14, None), jq.MeanWait())
    with pytest.raises(ValueError, match="at least 50 servers"):
        jq.estimate(queue_of("Poisson(49)", "Exponential(1)", 49, None), jq.MeanWait())
    abandoning, busy = jq.estimate(
        queue_of("Poisson(15.9)", "Uniform(0, 2)", 14, None, "Weibull(2, 1)"), [jq.Abandonment(), jq.MeanBusy()]
    )
    assert abandoning.converged
    assert abandoning.value > 1 - 14 / 15.9
    assert busy.value == pytest.approx(15.9 * (1 - abandoning.value))


@pytest.mark.parametrize("method", ["auto", "simulation"])
@pytest.mark.parametrize(
    ("gaps", "service", "servers"),
    [
        (jq.Poisson(0.5), jq.Pareto(1.8, 1), 1),
        (jq.Gamma(4, 2), stats.lomax(2), 1),
        (jq.Poisson(0.5), jq.Lomax(1.4, 1), 2),
    ],
)
def test_an_infinite_mean_wait_is_named(gaps, service, servers, method):
    result = jq.estimate(jq.Queue(gaps, service, servers), jq.MeanWait(), method=method)
    assert result.value == math.inf
    assert "infinite" in result.warnings[0]


def test_infinite_variance_is_named_and_never_converged():
    result = jq.estimate(queue_of("Gamma(2, 2)", "Lomax(3.5, 1)", 1, None), jq.MeanWait(), rtol=0.1, max_seconds=2)
    assert not result.converged
    assert any("infinite variance" in warning for warning in result.warnings)


def test_a_tilt_that_huge_jobs_would_defeat_is_refused():
    with pytest.raises(ValueError, match="huge jobs"):
        jq.estimate(queue_of("Poisson(1.5)", "Lomax(5, 1)", 2, None), jq.WaitAbove(100), method="tilted")


LOGNORMAL, BURSTY = (
    (jq.LogNormal(mu=-0.32, sigma=0.8), ciw.dists.Lognormal(-0.32, 0.8)),
    (jq.Gamma(0.22, 3), ciw.dists.Gamma(1 / 3, 0.66)),
)
WEIBULL = jq.Weibull(1.5, math.gamma(1 + 1 / 1.5)), ciw.dists.Weibull(1, 1.5)


@pytest.mark.parametrize(
    ("gaps", "service", "room", "patience"),
    [
        ((jq.Poisson(4.8), ciw.dists.Exponential(4.8)), LOGNORMAL, None, WEIBULL),
        (BURSTY, (jq.Uniform(0, 2), ciw.dists.Uniform(0, 2)), 4, (None, None)),
        (BURSTY, LOGNORMAL, 4, WEIBULL),
    ],
    ids=["patience", "room", "both"],
)
@pytest.mark.thorough
def test_against_ciw(gaps, service, room, patience):
    servers, begin, end = 5, 30, 630
    network = ciw.create_network(
        arrival_distributions=[gaps[1]],
        service_distributions=[service[1]],
        number_of_servers=[servers],
        queue_capacities=[math.inf if room is None else room],
        **({"reneging_time_distributions": [patience[1]]} if patience[1] else {}),
    )
    runs = []
    for seed in range(40):
        ciw.seed(seed)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(end + 40)
        records = [record for record in simulation.get_all_records() if begin < record.arrival_date < end]
        kinds = np.array([record.record_type for record in records])
        waits = np.nan_to_num([record.waiting_time for record in records])
        work = np.nansum([record.service_time for record in records])
        shares = [np.mean(kinds == "rejection"), np.mean(kinds == "renege"), np.mean(waits > 0.2), waits.mean()]
        runs.append([*shares, work / (end - begin), waits.sum() / (end - begin)])
    queue = jq.Queue(gaps[0], service[0], servers, room, patience[0])
    compared = [
        (metric, column) for metric, column in zip(EVERY_METRIC, np.array(runs).T, strict=False) if column.any()
    ]
    assert len(compared) >= 5
    for (_, column), result in zip(
        compared, jq.estimate(queue, [metric for metric, _ in compared], rtol=0.003), strict=True
    ):
        assert_agrees(result, math.log(column.mean()), stats.sem(column) / column.mean())
