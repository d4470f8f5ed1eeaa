"""The tilted sampler with no waiting room."""

import math

import jax
import numpy as np
import pytest
from scipy import stats
from truth import assert_agrees, queue_of, z_score

import jaxqueue as jq
from jaxqueue.methods.tilted import aim, gap_tilt

SAMPLES = np.random.default_rng(0).lognormal(size=30_000).round(4) * (np.arange(30_000) % 3 > 0)
LAWS = [
    jq.Exponential(1),
    jq.Deterministic(1),
    jq.Uniform(0.5, 1.5),
    jq.Gamma(1, 20),
    jq.Erlang(5, 1),
    jq.HyperExponential([0.99, 0.01], [0.1, 90]),
    jq.LogNormal(mean=1, sd=3),
    jq.Weibull(0.5, 1),
    jq.Pareto(1.5, 1),
    jq.Lomax(1.3, 1),
    jq.Discrete([0, 1, 40], [0.3, 0.69, 0.01]),
    jq.Empirical(SAMPLES),
    stats.triang(0.2, scale=2.5),
]


def tilted(queue, rtol=0.02, **options):
    return jq.estimate(queue, jq.Loss(), method="tilted", rtol=rtol, **options)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
@pytest.mark.thorough
def test_every_law_as_gaps(law):
    assert_agrees(tilted(jq.Queue(law, jq.Exponential(8), 60, 0)), jq.theory.log_takacs(law, 8, 60))


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
@pytest.mark.thorough
def test_every_law_as_service(law):
    queue = jq.Queue(jq.Poisson(15), law, 60, 0)
    assert_agrees(tilted(queue), jq.theory.log_erlang_b(queue.offered_load, 60))


@pytest.mark.parametrize(
    ("gaps", "servers"),
    [
        ("Poisson(1e-6)", 12),  # almost no load
        ("Deterministic(20)", 1),  # one very long service
        ("Discrete([0, 10], [0.5, 0.5])", 40),  # one huge batch
        ("Gamma(0.0011, 2)", 1020),  # close to capacity
        ("Gamma(0.05, 3)", 12),  # overloaded, so not rare at all
    ],
)
def test_far_from_the_many_server_limit(gaps, servers):
    assert_agrees(
        tilted(queue_of(gaps, "Exponential(1)", servers), 0.04), jq.theory.log_takacs(jq.parse(gaps), 1, servers)
    )


@pytest.mark.parametrize(
    ("gaps", "service", "servers"),
    [
        ("Weibull(0.6, 0.1)", "LogNormal(mean=1, sd=2)", 24),
        ("Gamma(0.1, 4)", "Lomax(1.6, 1)", 25),
        ("Discrete([0, 0.1, 0.3], [0.3, 0.5, 0.2])", "Discrete([0.3, 0.6, 1.2], [0.3, 0.4, 0.3])", 14),
    ],
)
def test_no_formula_against_crude(gaps, service, servers):
    queue = queue_of(gaps, service, servers)
    crude = jq.estimate(queue, jq.Loss(), method="crude", rtol=0.02, seed=1)
    assert_agrees(tilted(queue), crude.log_value, crude.relative_std_error)


@pytest.mark.parametrize(
    ("gaps", "service", "servers", "room", "metric", "method"),
    [
        ("Gamma(0.001, 2)", "Exponential(1)", 900, 0, "Loss", "crude"),
        ("Poisson(3200)", "Uniform(0, 2)", 3100, 0, "Loss", "crude"),
        ("Poisson(900)", "Exponential(1)", 1100, None, "WaitAbove(0)", "tilted"),
        ("Poisson(2500)", "Pareto(1.5, 1)", 3100, 0, "Loss", "tilted"),
    ],
)
@pytest.mark.thorough
def test_systems_large_enough_to_step_several_blocks_at_once(gaps, service, servers, room, metric, method):
    question = queue_of(gaps, service, servers, room), jq.parse(metric)
    exact = jq.estimate(*question, method="exact")
    assert_agrees(jq.estimate(*question, method=method, rtol=0.05 if method == "tilted" else 0.01), exact.log_value)


@pytest.mark.parametrize("method", ["crude", "tilted"])
def test_decimal_ties_go_to_the_departure(method):
    # A service of 0.3 has just ended at the third arrival after it, and only one of 0.4 is still there.
    queue = queue_of("Deterministic(0.1)", "Discrete([0.3, 0.4], [0.95, 0.05])", 3)
    # So each long service loses exactly the arrival three after it, if the two between were served as well.
    patterns = [(a, b, c) for a in range(3) for b in range(3) for c in range(3)]  # lost, short or long
    moves = np.zeros((27, 27))
    for row, (oldest, older, last) in enumerate(patterns):
        chances = {0: 1} if oldest == 2 and older and last else {1: 0.95, 2: 0.05}
        for new, chance in chances.items():
            moves[row, patterns.index((older, last, new))] = chance
    lost = np.linalg.matrix_power(moves, 4096)[-1] @ [last == 0 for _, _, last in patterns]
    assert_agrees(jq.estimate(queue, jq.Loss(), method=method, rtol=0.01), math.log(lost))


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_the_unit_of_time_does_not_matter(unit):
    results = [tilted(jq.Queue(jq.Gamma(0.01 * u, 2), jq.Uniform(0, u), 100, 0)) for u in (1, unit)]
    assert results[0].value == pytest.approx(results[1].value, rel=1e-3)


@pytest.mark.parametrize("servers", [100, 1000])
def test_variance_stays_bounded_on_the_papers_example(servers):
    result = tilted(jq.Queue(jq.Gamma(1 / servers, 2), jq.Uniform(0, 1), servers, 0))
    assert result.relative_std_error**2 * result.replications < 1


def test_mixed_short_and_long_services_keep_the_weights_tame():
    result = tilted(queue_of("Poisson(5)", "Discrete([0, 1, 100], [0.3, 0.69, 0.01])", 40))
    assert result.relative_std_error**2 * result.replications < 2


@pytest.mark.parametrize(("owner", "name"), [(aim, "favour_passing"), (gap_tilt.GapTilt, "__call__")])
@pytest.mark.thorough
def test_a_ratio_that_is_one_percent_wrong_is_caught(monkeypatch, owner, name):
    queue = queue_of("Gamma(0.02, 2)", "Exponential(1)", 100)
    truth, sound = jq.estimate(queue, jq.Loss()).log_value, getattr(owner, name)

    def broken(*arguments):
        hazards, log_ratios = sound(*arguments)
        return hazards, 0.99 * log_ratios

    assert_agrees(tilted(queue, 0.005), truth)
    monkeypatch.setattr(owner, name, broken)
    monkeypatch.setenv("JAXQUEUE_KERNEL", "jax")
    jax.clear_caches()
    try:
        assert abs(z_score(tilted(queue, 0.005), truth)) > 4
    finally:
        jax.clear_caches()
