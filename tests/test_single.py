"""The samplers for the tails of one server."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from scipy import stats
from single_truth import frozen, lindley_shares, log_in_system, log_joint, log_wait_above, log_wait_above_lomax
from truth import assert_agrees, queue_of, z_score

import jaxqueue as jq
from jaxqueue.engine.moments import Moments
from jaxqueue.engine.program import Sizes, run_program
from jaxqueue.engine.streams import make_keys
from jaxqueue.methods.single import SINGLE_SERVER, heavy
from jaxqueue.theory.cumulant import lundberg_root
from jaxqueue.theory.ladder import ladder
from jaxqueue.theory.levels import Level

slow = pytest.mark.slow


def single(arrivals, service, room=None):
    return queue_of(arrivals, service, 1, room)


def simulated(queue, metric, rtol=0.02, **options):
    result = jq.estimate(queue, metric, method="simulation", rtol=rtol, **options)
    assert result.method == "tilted"
    return result


def drawn(law, count, random):
    if isinstance(law, jq.Discrete):
        return random.choice(law.values, count, p=law.probs)
    return np.full(count, law.value) if isinstance(law, jq.Deterministic) else frozen(law).rvs(count, random)


def plain_shares(queue, metrics, count=400_000):
    random = np.random.default_rng(1)
    gaps, services = (drawn(law, count, random) for law in (queue.gaps, queue.service))
    return [
        (math.log(mean), error / mean) for mean, error in lindley_shares(gaps, services, metrics, queue.waiting_room)
    ]


@pytest.mark.parametrize("arrivals", ["Gamma(1.3, 3)", "Deterministic(2)", "Poisson(0.95)", "Poisson(0.02)"])
@pytest.mark.parametrize("metric", ["WaitAbove(300)", "WorkloadAbove(50)", "InSystemAtLeast(70)", "JointTail(90, 70)"])
def test_light_tails_match_gi_m_1(arrivals, metric):
    queue, metric = single(arrivals, "Exponential(1)"), jq.parse(metric)
    assert_agrees(simulated(queue, metric), jq.estimate(queue, metric, method="exact").log_value)


@pytest.mark.parametrize("service", ["Uniform(0, 2)", "Weibull(1.5, 1)"])
def test_light_tails_of_other_services(service):
    queue = single("Poisson(0.5)", service)
    assert_agrees(simulated(queue, jq.WaitAbove(30), 0.005), log_wait_above(2, 1, queue.service, 30, 2000))
    assert_agrees(simulated(queue, jq.InSystemAtLeast(40), 0.005), log_in_system(0.5, queue.service, 40))
    assert_agrees(simulated(queue, jq.JointTail(30, 24), 0.01), log_joint(0.5, queue.service, 30, 24, 120, 2000))


@pytest.mark.parametrize(("time", "steps"), [(0, 1), (0.3, 4), (0.35, 4), (30, 301)])
def test_a_walk_on_a_lattice_keeps_its_ties(time, steps):
    # Up or down one tenth at each step: the gambler's ruin.
    result = simulated(single("Deterministic(0.2)", "Discrete([0.1, 0.3], [0.7, 0.3])"), jq.WaitAbove(time))
    assert result.converged
    assert result.log_value == pytest.approx(steps * math.log(3 / 7), abs=1e-4)


def test_a_hundred_thousand_steps_lose_nothing_to_rounding():
    queue = single("Poisson(0.5)", "Exponential(1)")
    assert_agrees(simulated(queue, jq.WaitAbove(1e5), 0.05), math.log(0.5) - 5e4)
    assert_agrees(simulated(queue, jq.InSystemAtLeast(50_000), 0.1), 50_000 * math.log(0.5))


@pytest.mark.parametrize(
    ("rate", "alpha", "time"), [(0.7, 2.5, 3e6), (0.7, 1.5, 1e18), (0.95, 2.5, 3000), (0.01, 4.2, 1e6), (0.5, 1.1, 9)]
)
def test_lomax_waits_match_the_inverted_transform(rate, alpha, time):
    queue = jq.Queue(jq.Poisson(rate), jq.Lomax(alpha, 1), 1)
    truth = log_wait_above_lomax(rate, queue.service, time) if time > 9 else log_wait_above(2, 1, queue.service, time)
    assert_agrees(simulated(queue, jq.WaitAbove(time), 0.005), truth)
    assert_agrees(simulated(queue, jq.WorkloadAbove(time), 0.005), truth)


@pytest.mark.parametrize(
    ("stages", "gap", "service", "time"),
    [
        (1, 1.4, "Weibull(0.5, 1)", 300),
        (2, 2, "Weibull(0.8, 1)", 60),
        (2, 1.4, "LogNormal(mean=1, sd=0.5)", 30),
        (2, 1.6, "Pareto(3, 1)", 100),
        pytest.param(1, 10, "Weibull(0.9, 1)", 200, marks=slow),
        pytest.param(1, 2, "LogNormal(mean=1, sd=0.1)", 100, marks=slow),
        pytest.param(2, 1.05, "LogNormal(mean=1, sd=2)", 500, marks=slow),
    ],
)
def test_heavy_waits_match_the_renewal_equation(stages, gap, service, time):
    # Most of these are owed to several long jobs, which a sampler built on one huge job would miss.
    queue = single(f"Erlang({stages}, {gap})", service)
    assert_agrees(simulated(queue, jq.WaitAbove(time), 0.01), log_wait_above(gap, stages, queue.service, time))


@pytest.mark.parametrize(
    ("service", "workload", "count", "top"),
    [
        ("Lomax(2.5, 1)", 400, 100, 1000),
        ("Weibull(0.5, 1)", 200, 20, 400),
        ("LogNormal(mean=1, sd=1)", 100, 2, 200),
        pytest.param("Weibull(0.8, 1)", 100, 40, 400, marks=slow),
        pytest.param("LogNormal(mean=1, sd=0.5)", 50, 40, 250, marks=slow),
    ],
)
def test_heavy_counts_and_joint_tails(service, workload, count, top):
    queue = single("Poisson(0.6)", service)
    assert_agrees(simulated(queue, jq.InSystemAtLeast(count)), log_in_system(0.6, queue.service, count))
    truth = log_joint(0.6, queue.service, workload, count, top)
    assert_agrees(simulated(queue, jq.JointTail(workload, count), 0.04), truth)


@pytest.mark.parametrize(
    ("arrivals", "service"),
    [
        ("Gamma(2, 2)", "Lomax(3.5, 1)"),
        ("Discrete([0, 4], [0.5, 0.5])", "Discrete([0, 1, 3], [0.2, 0.7, 0.1])"),
        pytest.param("Deterministic(1.5)", "LogNormal(mean=1, sd=1)", marks=slow),
        pytest.param("Discrete([0, 5], [0.6, 0.4])", "Weibull(0.7, 1)", marks=slow),
        pytest.param("Lomax(2.2, 2)", "Pareto(3.5, 1)", marks=slow),
        pytest.param("Lomax(2.2, 2)", "Deterministic(1)", marks=slow),
        pytest.param("Pareto(1.8, 3)", "Pareto(1.8, 1)", marks=slow),
    ],
)
def test_common_levels_match_a_plain_loop(arrivals, service):
    queue = single(arrivals, service)
    metrics = [jq.WaitAbove(0), jq.WaitAbove(3), jq.WorkloadAbove(3), jq.InSystemAtLeast(3), jq.JointTail(4, 3)]
    for metric, truth in zip(metrics, plain_shares(queue, metrics), strict=True):
        assert_agrees(simulated(queue, metric, 0.01), *truth)


def test_a_record_rarer_than_rounding_noise():
    # The second customer of a busy period waits if the first is served for over a gap, and hardly any other does.
    queue = single("Deterministic(1)", "LogNormal(mean=0.5, sd=0.05)")
    assert_agrees(simulated(queue, jq.WaitAbove(0.1)), frozen(queue.service).logsf(1.1))


def test_past_the_table_a_heavy_tail_is_refused_unless_it_is_still_light():
    with pytest.raises(ValueError, match="table of a heavy tail ends"):
        jq.estimate(single("Poisson(0.5)", "Weibull(0.5, 1)"), jq.WaitAbove(1e7), method="tilted")
    narrow = single("Poisson(0.5)", "LogNormal(mean=1, sd=0.1)")
    near, further = (log_wait_above(2, 1, narrow.service, time) for time in (20, 40))
    assert_agrees(simulated(narrow, jq.WaitAbove(500)), near + 24 * (further - near))


@pytest.mark.parametrize("gaps", ["Gamma(1000, 3)", pytest.param("Gamma(1e4, 10)", marks=slow)])
def test_a_coarse_lattice_owns_up_to_its_error(gaps):
    queue = single(gaps, "Exponential(1)")
    sampler = heavy.HeavySampler(queue, Level(5, 0, False), 0.01)
    chunks = [Moments.of(*sampler.run(make_keys(0), index * sampler.width)) for index in range(32)]
    moments = sum(chunks[1:], chunks[0])
    error = moments.log_scale + math.log(moments.mean[0]) - jq.estimate(queue, jq.WaitAbove(5)).log_value
    assert 4 * moments.std_error[0] / moments.mean[0] < abs(error) < 2 * sampler.plan_error(moments, 0)


def test_the_heavy_samplers_relative_error_stays_bounded():
    queue = single("Gamma(1.4, 2)", "Lomax(2.5, 1)")
    results = [simulated(queue, jq.WaitAbove(time), 0.01) for time in (1e2, 1e3, 1e5, 1e7)]
    assert results[-1].value < 1e-9
    assert max(result.relative_std_error**2 * result.replications for result in results) < 0.1


@pytest.mark.parametrize(
    "gaps", ["Gamma(1.01, 2)", "Deterministic(1.3)", "Pareto(1.2, 2)", "HyperExponential([0.99, 0.01], [0.5, 100])"]
)
def test_the_ladder_of_gi_m_1_is_exponential(gaps):
    gaps, service, heights = jq.parse(gaps), jq.Exponential(1), np.array([0, 1, 30.0])
    slack, tail = lundberg_root(gaps, service), ladder(gaps, service, 2).tail(heights)
    assert 1 - tail[0] == pytest.approx(slack, rel=1e-4)
    assert tail == pytest.approx((1 - slack) * np.exp(-heights), rel=1e-4)


@pytest.mark.parametrize("room", [None, 3])
def test_plain_simulation_reads_workloads(room):
    queue, metrics = single("Gamma(1.3, 2)", "Uniform(0, 2)", room), [jq.WorkloadAbove(2), jq.JointTail(2.5, 3)]
    results = jq.estimate(queue, metrics, method="crude")
    for result, truth in zip(results, plain_shares(queue, metrics), strict=True):
        assert_agrees(result, *truth)
    markov = single("Poisson(0.8)", "Exponential(1)", room)
    for result, exact in zip(*(jq.estimate(markov, metrics, method=how) for how in ("crude", "exact")), strict=True):
        assert_agrees(result, exact.log_value)


@pytest.mark.parametrize(("workload", "count"), [(0, 0), (0, 5), (7, 1), (3, 9), (40, 9), (2800, 2000)])
def test_the_joint_formula_is_a_mixture_of_erlangs(workload, count):
    present = np.arange(max(count, 1), 6000)
    ends = np.logaddexp.accumulate(stats.poisson.logpmf(np.arange(6000), workload))[present - 1]
    truth = np.logaddexp.reduce((present + 1) * math.log(0.5) + ends)
    question = single("Poisson(0.5)", "Exponential(1)"), jq.JointTail(workload, count)
    assert jq.estimate(*question).log_value == pytest.approx(truth, abs=1e-8)
    assert jq.theory.log_birth_death(*question) == pytest.approx(truth, abs=1e-8)


def test_workloads_that_the_shape_settles():
    alone = single("Deterministic(4)", "Uniform(0, 2)")
    assert jq.estimate(alone, jq.WorkloadAbove(1), method="simulation").value == pytest.approx(1 / 16)
    assert jq.estimate(alone, jq.JointTail(0, 2)).value == 0
    cramped = single("Poisson(1)", "Uniform(0, 2)", 2)
    assert [each.value for each in jq.estimate(cramped, [jq.WorkloadAbove(6), jq.JointTail(0, 4)])] == [0, 0]


@pytest.mark.parametrize("metric", [jq.WorkloadAbove(1), jq.JointTail(1, 2)])
def test_workloads_are_refused_elsewhere(metric):
    for servers in (0, 2, math.inf):
        with pytest.raises(ValueError, match="use servers=1"):
            jq.estimate(queue_of("Poisson(0.5)", "Exponential(1)", servers), metric)
    with pytest.raises(ValueError, match="use no patience"):
        jq.estimate(queue_of("Poisson(0.5)", "Exponential(1)", 1, None, "Exponential(1)"), metric)
    with pytest.raises(ValueError, match="method='crude'"):
        jq.estimate(single("Poisson(0.5)", "Uniform(0, 2)", 3), metric, method="tilted")
    with pytest.raises(ValueError, match="one exponential server"):
        jq.theory.log_birth_death(queue_of("Poisson(0.5)", "Exponential(1)", 2, 3), metric)


def test_the_programs_lower_for_accelerators_and_keep_float32_under_x64():
    keys, metric = make_keys(0), jq.JointTail(20, 10)
    walk, jump = (
        SINGLE_SERVER.plan(single("Poisson(0.5)", law), metric, 1e-3).planned for law in ("Gamma(1, 2)", "Lomax(3, 1)")
    )
    with jax.enable_x64(True):
        for program in (walk.program, jump.program):
            pure = dataclasses.replace(program, sizes=Sizes(64, "jax"))
            traced = run_program.trace(pure, keys, np.uint32(0))
            assert {each.dtype.name for each in jax.tree.leaves(traced.out_info)} <= {"float32", "int32"}
            for platform in ("cuda", "tpu"):
                assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@slow
@pytest.mark.parametrize("service", ["Lomax(2.5, 1)", "Weibull(0.6, 1)", "Weibull(2, 1)"])
def test_intervals_cover(service):
    queue = single("Poisson(0.7)", service)
    truth = log_wait_above(1 / 0.7, 1, queue.service, 100)
    scores = np.array([z_score(simulated(queue, jq.WaitAbove(100), seed=seed), truth) for seed in range(100)])
    assert np.mean(abs(scores) < 1.96) > 0.87
    assert abs(scores.mean()) < 0.4
