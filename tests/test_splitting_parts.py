"""The parts of a weighted ensemble against what each must do, and the kernel against their definition."""

import jax
import numpy as np
import pytest
from scipy import stats
from test_event_kernel import KERNELS, assert_same, every_feature, needs_kernel, without_rows

import jaxqueue as jq
from jaxqueue.engine.kernel import active_kernel
from jaxqueue.engine.streams import make_keys
from jaxqueue.methods.splitting.aim import Aim, Interest, interest_of
from jaxqueue.methods.splitting.ensemble import TOTAL_WEIGHT, Shape
from jaxqueue.methods.splitting.program import ensemble_program, first_ensemble
from jaxqueue.methods.splitting.resample import SHARE_UNITS, Allotment, resample
from jaxqueue.methods.splitting.score import BINS, Grid, Score
from jaxqueue.model.network import as_network

stretch = jax.jit(lambda splitting, ensemble: splitting.stretch(ensemble))


def program_of(model, metric, shape, seed=0):
    """With a score that is random over every feature."""
    network = as_network(model)
    random = np.random.default_rng(seed)
    grid = Grid(np.zeros(7), np.array([4, 4, 4, 2, 4, 1, 16.0]), (4, 3, 3, 2, 3, 2, 3))
    allotment = Allotment(random.integers(1, 50, BINS), random.uniform(0, 1, BINS))
    score = Score(grid, random.uniform(0, 12, grid.shape), allotment, 5)
    program = ensemble_program(network, metric, 1.0, Aim(network, metric, 1.0), score, shape)
    return program.with_parts(limits=program.splitting.limits._replace(longest_round=np.float32(1)))


def run(program, kernel, stretches=1):
    splitting = program.with_parts(shape=program.splitting.shape._replace(kernel=kernel)).splitting
    ensemble = first_ensemble(program, make_keys(0), 0)
    for _ in range(stretches):
        ensemble, trail = stretch(splitting, ensemble)
    return jax.device_get((ensemble, trail))


def test_resampling_keeps_each_bins_weight_and_each_copys_on_average():
    random = np.random.default_rng(0)
    bins = random.integers(0, 5, 24)
    weights = (random.uniform(0.1, 1, 24) * 1e-6**bins * (np.arange(24) % 7 > 0)).astype(np.float32)
    uniforms = random.uniform(size=(4000, 6)).astype(np.float32)
    shares = Allotment(np.array([1, 5, 1, 1, 2, 9]), np.zeros(6))
    parents, after = map(
        np.asarray, jax.jit(jax.vmap(resample, (None, None, None, 0)))(bins, weights, shares, uniforms)
    )
    inherited = np.array([np.bincount(*pair, 24) for pair in zip(parents, after, strict=True)])
    for number in range(5):
        np.testing.assert_allclose(inherited[:, bins == number].sum(axis=1), weights[bins == number].sum(), rtol=1e-5)
    assert (abs(inherited.mean(axis=0) - weights) <= 4 * stats.sem(inherited) + 1e-6 * weights).all()
    # One each, and the other 19 by the shares of the occupied bins.
    assert np.bincount(bins[parents[0]]).tolist() == [2, 11, 3, 3, 5]
    assert (np.take_along_axis(parents, parents, axis=1) == parents).all()


def test_a_bin_that_gains_weight_gains_copies():
    allotment = Allotment(np.array([1, 1, 1, SHARE_UNITS]), np.array([1, 1e6, 1e12, 1], np.float32))
    assert allotment.of(np.array([1, 1e-6, 1e-12, 0], np.float32), 33).tolist() == [11, 11, 11, 0]
    assert allotment.of(np.array([1, 1e-6, 8e-12, 0], np.float32), 33).tolist() == [4, 4, 25, 0]


@pytest.mark.parametrize(
    "service",
    [
        jq.LogNormal(mean=2, sd=3),
        jq.Discrete([1, 2, 3, 7], [0.4, 0.3, 0.2, 0.1]),
        *(pytest.param(law, marks=pytest.mark.thorough) for law in (jq.Uniform(1, 4), jq.Pareto(2.5, 2))),
    ],
    ids=repr,
)
def test_a_service_drawn_again_many_times_keeps_its_law(service):
    """Arrivals on the clock make ties. Every service here is redrawn several times, and there is no wait to change."""
    queue = jq.Queue(jq.Deterministic(0.25), service, 100, 0)
    program = program_of(queue, jq.Loss(), Shape(64, 48, 1, 400, active_kernel()))
    means = []
    for number in range(40):
        _, trail = stretch(program.splitting, first_ensemble(program, make_keys(0), number))
        assert (trail.parents != np.arange(64)).mean() > 0.1
        # Of services up to 8, those that end from time 10 on are as in a steady state.
        events = jax.tree.map(lambda column: np.asarray(column)[..., 0], trail.events)
        has_left = events.leaves & (np.asarray(trail.times) > 10) & (np.asarray(trail.times) <= 40)
        weights = np.asarray(trail.weights, float) / TOTAL_WEIGHT * has_left
        means.append([(weights * (events.service <= time)).sum() / 120 for time in (1.5, 2, 3, 8)])
    truth = -np.expm1(service.log_survival(np.array([1.5, 2, 3, 8])))
    assert (abs(np.mean(means, axis=0) - truth) < 4 * stats.sem(means)).all(), (np.mean(means, axis=0), truth)


def test_what_a_metric_looks_for_is_found_by_reading_it():
    assert interest_of(jq.Loss(), 1.0) == Interest(True, False, np.inf, False)
    assert interest_of(jq.Abandonment(), 1.0) == Interest(False, True, np.inf, False)
    assert interest_of(jq.WaitAbove(3.3), 1.0) == Interest(False, False, 3.3, False)
    assert interest_of(jq.ResponseAbove(30), 1.0) == Interest(False, False, 30, True)
    assert interest_of(jq.MeanWait(), 1.0) == Interest(False, False, 0, False)
    own = interest_of(jq.Average(lambda record: record.lost | (record.wait > 7)), 2.0)
    assert own == Interest(True, False, pytest.approx(7, rel=0.01), False)


@needs_kernel
@pytest.mark.parametrize(
    "metric",
    [
        pytest.param(jq.WaitAbove(6), marks=pytest.mark.thorough),
        pytest.param(jq.ResponseAbove(9, of="urgent"), marks=pytest.mark.slow),
        pytest.param(jq.OverflowBy(60, of="redial"), marks=pytest.mark.slow),
    ],
)
def test_with_whole_times_the_kernel_is_the_definition(metric):
    for seed in range(3):
        program = program_of(every_feature(seed, True), metric, Shape(32, 64, 3, 20, "jax"), seed)
        ensemble, trail = run(program, "jax", 2)
        assert (trail.parents != np.arange(32)).mean() > 0.1
        for kernel in KERNELS:
            native, native_trail = run(program, kernel, 2)
            assert_same((native_trail.parents, native_trail.events), (trail.parents, trail.events))
            assert_same(without_rows(native.state), without_rows(ensemble.state))
            for name in ("features", "scores", "weights", "times", "origins", "watched"):
                np.testing.assert_allclose(getattr(native_trail, name), getattr(trail, name), 1e-4, 1e-4, err_msg=name)


@needs_kernel
@pytest.mark.slow
def test_with_continuous_laws_the_kernel_agrees_to_rounding():
    program = program_of(every_feature(0, False), jq.InSystemAtLeast(9, of="desk"), Shape(32, 64, 3, 20, "jax"))
    ensemble, trail = run(program, "jax")
    native, native_trail = run(program, KERNELS[-1])
    assert_same((native_trail.parents, native_trail.events.code), (trail.parents, trail.events.code))
    np.testing.assert_allclose(native.state.now.on_host(), ensemble.state.now.on_host(), atol=1e-3)


@needs_kernel
def test_a_larger_table_gives_the_same_paths_and_a_full_one_says_so():
    queue = jq.Queue(jq.Poisson(3), jq.LogNormal(mean=2, sd=3), 4, 20, jq.Gamma(3, 2))
    program = program_of(queue, jq.Loss(), Shape(64, 48, 1, 400, active_kernel()))
    runs = {
        rows: run(program.with_parts(shape=program.splitting.shape._replace(rows=rows)), active_kernel())
        for rows in (8, 25, 48)
    }
    assert_same(runs[25][1], runs[48][1])
    assert [bool(ensemble.state.is_full.any()) for ensemble, _ in runs.values()] == [True, False, False]
