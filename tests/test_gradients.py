"""`sensitivity`, against derivatives of formulas and of Markov chains."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_truth import differenced
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from truth import bursty_chain

import jaxqueue as jq
from jaxqueue.engine.scores import GRID, cell_probs, cell_scores
from jaxqueue.estimate import checked_goal
from jaxqueue.methods.gradient.directions import NoDerivativeError, lifts
from jaxqueue.methods.gradient.run import simulate_gradient
from jaxqueue.planning import sensitivity
from jaxqueue.planning.parameters import Parameters, flat

slow = pytest.mark.slow


def bursty(p, servers=100, room=0):
    return jq.Queue(jq.Gamma(1 / p[0], p[1]), jq.Exponential(p[2]), servers, room)


def erlang_a(p, servers=50, room=None):
    return jq.Queue(jq.Poisson(p[0]), jq.Exponential(p[1]), servers, room, jq.Exponential(p[2]))


def by_formula(build, params, metric):
    return differenced(lambda p: jq.estimate(build(p), metric, method="exact").log_value, params)


def assert_near(result, truth, share=0.05):
    values, errors = flat(result.log_gradient), flat(result.log_gradient_std_error)
    assert result.converged, result.warnings
    assert np.all(abs(values - truth) < 4 * errors), (values, errors, truth)
    assert np.all((errors < share * abs(truth)) | (abs(truth) < 1e-6)), (errors, truth)


def test_rate_scv_and_service_of_a_rare_loss():
    truth = by_formula(bursty, (50, 2, 1), jq.Loss())
    assert truth[0] == pytest.approx(0.63813, abs=5e-6)
    result = sensitivity(bursty, (50, 2, 1), jq.Loss(), method="simulation")
    assert (result.estimate.method, result.method, result.warnings) == ("tilted", "score", ())
    assert_near(result, truth)
    assert result.elasticity[0] == pytest.approx(50 * result.log_gradient[0])


SIMULATED = {
    "the end of a uniform service": (lambda p: jq.Queue(jq.Poisson(100), jq.Uniform(0, p[0]), 90, 0), [1], jq.Loss()),
    "M/G/1, pathwise": (lambda p: jq.Queue(jq.Poisson(p[0]), jq.Gamma(p[1], p[2]), 1), [0.8, 1, 2], jq.MeanWait()),
    "patience in Erlang A": (lambda p: erlang_a((4, 1, p[0]), 5), [1], jq.Abandonment()),
    "a rare joint tail": (lambda p: bursty(p, 1, None), [0.5, 2, 1], jq.JointTail(workload=30, in_system=30)),
    "Little's law": (lambda p: bursty((p[0], 2, p[1]), 6), [5, 1], jq.MeanBusy()),
}
SIMULATED_SLOWLY = {
    "an end that no scale moves": (lambda p: jq.Queue(jq.Poisson(50), jq.Uniform(0.5, p[0]), 90, 0), [1.5], jq.Loss()),
    "rare abandonment": (erlang_a, [25, 1, 2], jq.Abandonment()),
    "patience in a large Erlang A": (erlang_a, [48, 1, 2], jq.Abandonment()),
    "both ends, pathwise": (
        lambda p: jq.Queue(jq.Poisson(p[0]), jq.Uniform(p[1], p[2]), 1),
        [0.7, 0.5, 1.5],
        jq.MeanQueueLength(),
    ),
    "M/D/1": (lambda p: jq.Queue(jq.Poisson(0.8), jq.Deterministic(p[0]), 1), [1], jq.MeanWait()),
    "the chance of a value": (
        lambda p: jq.Queue(jq.Poisson(0.5), jq.Discrete([0.5, 3], [p[0], 1 - p[0]]), 1),
        [0.8],
        jq.MeanWait(),
    ),
    "batches": (
        lambda p: jq.Queue(jq.Discrete([0, 0.3, 0.5], [p[0], 0.3, 0.7 - p[0]]), jq.Exponential(p[1]), 16, 0),
        [0.2, 1],
        jq.Loss(),
    ),
    "clockwork arrivals": (
        lambda p: jq.Queue(jq.Deterministic(p[0]), jq.Exponential(p[1]), 20),
        [0.12, 1],
        jq.MeanQueueLength(),
    ),
    "old customers of the start": (
        lambda p: jq.Queue(jq.Poisson(p[0]), jq.Pareto(p[1], p[2]), 25, 0),
        [8, 1.5, 1],
        jq.Loss(),
    ),
    "away from Poisson": (lambda p: bursty((5, p[0], 1), 12), [1], jq.Loss()),
    "a scipy law": (
        lambda p: jq.Queue(stats.lognorm(p[0], scale=p[1]), jq.Exponential(1), 20, 0),
        [0.8, 0.15],
        jq.Loss(),
    ),
    "infinite servers": (
        lambda p: jq.Queue(jq.Poisson(p[0]), jq.LogNormal(mean=p[1], sd=2), math.inf),
        [10, 1],
        jq.InSystemAtLeast(30),
    ),
    "a rare mean wait": (erlang_a, [25, 1, 0.05], jq.MeanWait()),
    "a rare short wait": (erlang_a, [25, 1, 0.2], jq.WaitAbove(0.02)),
    "a rare long wait": (lambda p: bursty(p, 10, None), [6, 2, 1], jq.WaitAbove(5)),
    "a rare long queue": (lambda p: bursty(p, 10, None), [6, 2, 1], jq.InSystemAtLeast(40)),
    "a rare long queue of the impatient": (lambda p: erlang_a(p, 10), [6, 1, 5], jq.InSystemAtLeast(26)),
    "a rare workload": (lambda p: bursty(p, 1, None), [0.5, 2, 1], jq.WorkloadAbove(40)),
    "batches at one server": (
        lambda p: jq.Queue(jq.Discrete([0, 1, 4], [p[0], 0.3, 0.7 - p[0]]), jq.Exponential(p[1]), 1),
        [0.2, 1],
        jq.WaitAbove(30),
    ),
}


@pytest.mark.parametrize("name", [*SIMULATED, *(pytest.param(name, marks=slow) for name in SIMULATED_SLOWLY)])
def test_simulation_agrees_with_the_formula(name):
    build, params, metric = (SIMULATED | SIMULATED_SLOWLY)[name]
    result = sensitivity(build, params, metric, method="simulation", rtol=0.035, max_seconds=300)
    assert result.estimate.method != "exact"
    assert result.method == "pathwise" if "pathwise" in name else result.method in ("score", "pathwise")
    assert_near(result, by_formula(build, params, metric))


@pytest.mark.parametrize("method", ["crude", pytest.param("tilted", marks=slow)])
def test_a_finite_room_against_its_chain(method):
    def build(p):
        return jq.Queue(jq.HyperExponential([p[0], 1 - p[0]], [p[1], 0.6]), jq.Exponential(p[2]), 8, 8)

    def log_loss(p):
        return math.log(bursty_chain([p[0], 1 - p[0]], [p[1], 0.6], 8, 8, 1 / p[2])[0][-1])

    params = [0.8, 0.1, 1.0]
    result = sensitivity(build, params, jq.Loss(), method=method, rtol=0.035, max_seconds=300)
    assert_near(result, differenced(log_loss, params))


@slow
def test_the_standard_errors_are_the_spread():
    def build(p):
        return erlang_a(p, 5)

    truth = by_formula(build, (4, 1, 1), jq.MeanWait())
    runs = [sensitivity(build, (4, 1, 1), jq.MeanWait(), method="crude", rtol=0.1, seed=seed) for seed in range(100)]
    scores = np.array([(flat(run.log_gradient) - truth) / flat(run.log_gradient_std_error) for run in runs])
    assert np.all(abs(scores.mean(axis=0)) < 4 / 100**0.5)
    assert np.all(abs(scores.std(axis=0) - 1) < 4 / 200**0.5)


FAMILIES = [
    (lambda p: jq.Gamma(p[0], p[1]), lambda p: stats.gamma(1 / p[1], scale=p[0] * p[1])),
    (lambda p: jq.LogNormal(mu=p[0], sigma=p[1]), lambda p: stats.lognorm(p[1], scale=math.exp(p[0]))),
    (lambda p: jq.Lomax(1 + p[1], p[0]), lambda p: stats.lomax(1 + p[1], scale=p[0] * p[1])),
    (lambda p: jq.Weibull(p[1], p[0]), lambda p: stats.weibull_min(p[1], scale=p[0] / math.gamma(1 + 1 / p[1]))),
]


@given(family=st.sampled_from(FAMILIES), params=st.tuples(st.floats(0.01, 5), st.floats(0.3, 6)))
def test_a_score_is_the_slope_of_the_log_density(family, params):
    ours, theirs = family
    parameters = Parameters(lambda p: jq.Queue(jq.Poisson(1), ours(p), 1), params)
    directions, lengths = parameters.directions(parameters.values)
    scores = np.array([cell_scores(GRID, lifts(ours(params), each, "service", 0)) for each in directions])
    cells = np.searchsorted(GRID, [0.01, 0.3, 1, 3])
    times = theirs(params).isf(np.exp(-(GRID[cells] + GRID[cells + 1]) / 2))
    truth = differenced(lambda p: theirs(p).logpdf(times), params) * lengths[:, None]
    assert scores[:, cells] == pytest.approx(truth, rel=1e-3, abs=1e-3)
    assert scores @ cell_probs(GRID) == pytest.approx(0, abs=1e-10)


WAYS_TO_WRITE_A_RATE = {
    "a whole number": (50, lambda p: p, 1),
    "a dict of JAX floats": ({"rate": jnp.array(50.0)}, lambda p: p["rate"], 1),
    "an array": (jnp.array([25.0]), lambda p: p.at[0].multiply(2)[0], 2),
    "float32 arithmetic": (np.float32(50), lambda p: np.float32(p) * np.float32(1), 1),
    "a logarithm at zero": (0.0, lambda p: 50 * jnp.exp(p), 50),
    "a logarithm near zero": ([1e-12], lambda p: 50 * math.exp(p[0]), 50),
    "an offset in a small unit": (0.0, lambda p: 50 + 1e6 * p, 1e6),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("way", WAYS_TO_WRITE_A_RATE)
def test_any_pytree_and_any_arithmetic(way, x64):
    params, rate, slope = WAYS_TO_WRITE_A_RATE[way]
    with jax.enable_x64(x64):
        result = sensitivity(lambda p: bursty((rate(p), 2, 1)), params, jq.Loss())
    assert jax.tree.structure(result.log_gradient) == jax.tree.structure(params)
    assert flat(result.log_gradient) == pytest.approx(0.638128 * slope, rel=1e-4)
    assert (result.estimate.method, flat(result.log_gradient_std_error).tolist()) == ("exact", [0])


def test_a_parameter_at_the_edge_of_its_range():
    result = sensitivity(lambda low: jq.Queue(jq.Poisson(0.8), jq.Uniform(low, 2), 1), 0.0, jq.MeanWait())
    # The wait is rate * E[S^2] / (2 (1 - load)), and E[S^2] = (low^2 + 2 low + 4) / 3.
    assert result.log_gradient == pytest.approx(0.5 + 0.4 / 0.2)


def test_an_unused_parameter_is_named():
    result = sensitivity(lambda p: bursty((p["rate"], 2, 1)), {"rate": 50, "spare": 3}, jq.Loss())
    assert result.log_gradient["spare"] == 0
    assert "params['spare'] does not change the queue" in result.warnings[0]
    assert "d log by params['rate']: 0.63813" in repr(result)


def test_an_event_never_seen_has_no_gradient():
    result = sensitivity(lambda p: erlang_a((0.01, 1, p), 5), 1.0, jq.Abandonment(), method="crude", max_seconds=0.2)
    assert (math.isnan(result.log_gradient), result.converged) == (True, False)


@slow
@pytest.mark.parametrize(("rate", "method"), [(8, "crude"), (2, "tilted")])
def test_a_fixed_patience_against_barrers_formula(rate, method):
    def log_share(p):
        """M/M/10+D, with service of mean 1: the offered wait decays at 10 - rate, and past the patience at 10."""
        rate, patience = p
        full = math.exp((rate - 10) * patience)
        free = sum(rate**k / math.factorial(k) for k in range(10)) / (rate**10 / math.factorial(9))
        return math.log(full / 10 / (free + (1 - full) / (10 - rate) + full / 10))

    def build(p):
        return jq.Queue(jq.Poisson(p[0]), jq.Exponential(1), 10, None, jq.Deterministic(p[1]))

    result = sensitivity(build, [rate, 0.3], jq.Abandonment(), method=method, rtol=0.035, max_seconds=300)
    assert_near(result, differenced(log_share, [rate, 0.3]))


def loss_system(gaps, service):
    return jq.Queue(gaps, service, 5, 0)


@pytest.mark.parametrize(
    ("build", "metric"),
    [
        (lambda p: loss_system(jq.Deterministic(0.2), jq.Uniform(0, p)), jq.Loss()),
        (lambda p: loss_system(jq.Gamma(0.2, 2), jq.Uniform(1, p)), jq.Loss()),
        (lambda p: loss_system(jq.Gamma(0.2, 2), jq.Discrete([1, p], [0.5, 0.5])), jq.Loss()),
        (lambda p: loss_system(jq.Gamma(0.2, 2), jq.Discrete([1, 3], [p - 2, 3 - p])), jq.Loss()),
        (lambda p: jq.Queue(jq.Poisson(1), jq.Deterministic(p), 3), jq.WaitAbove(1)),
        (lambda p: jq.Queue(jq.Discrete([1, 5], [0.5, 0.5]), jq.Deterministic(p), 1), jq.MeanWait()),
        (lambda p: loss_system(jq.Periodic([p, 5], 1), jq.Exponential(1)), jq.Loss()),
        (lambda p: loss_system(jq.Poisson(p), jq.Exponential(1)), jq.OverflowBy(3)),
    ],
)
def test_a_derivative_that_would_be_biased_is_left_to_differences(build, metric):
    parameters = Parameters(build, 2.0)
    directions, _ = parameters.directions(parameters.values)
    with pytest.raises(NoDerivativeError):
        simulate_gradient(build(2.0), metric, directions, "auto", checked_goal(0.1, 0.95, 0, "auto", 60))


@pytest.mark.parametrize(
    ("build", "metric", "cause"),
    [
        (lambda p: loss_system(jq.Deterministic(0.2), jq.Deterministic(p)), jq.Loss(), "jumps or bends"),
        (lambda p: loss_system(jq.Deterministic(1), jq.Uniform(0, p)), jq.Loss(), "is 0 for this model"),
        (lambda p: jq.Queue(jq.Poisson(0.1), jq.Pareto(1.5, p), 1), jq.MeanWait(), "is infinite"),
        (lambda p: jq.Queue(jq.Poisson(1), jq.Exponential(p), 1), jq.MeanWait(), "no steady state"),
        (lambda p: jq.Queue(jq.Poisson(1), jq.Exponential(1), p, 0), jq.Loss(), "not a continuous parameter"),
        (lambda p: jq.Exponential(p), jq.Loss(), "must return a Queue"),
    ],
)
def test_where_there_is_no_gradient_it_says_so(build, metric, cause):
    with pytest.raises(ValueError, match=cause):
        sensitivity(build, 2.0, metric)


@pytest.mark.parametrize("params", [{}, "fast", [math.nan], np.ones(300), True])
def test_bad_params_are_refused(params):
    with pytest.raises(ValueError, match=r"params must|must be a finite number"):
        sensitivity(lambda p: bursty((50, 2, 1)), params, jq.Loss())


def test_tracing_points_to_the_pure_function():
    for call in (
        lambda rate: sensitivity(bursty, (rate, 2, 1), jq.Loss()),
        lambda rate: jq.estimate(bursty((rate, 2, 1)), jq.Loss()),
    ):
        with pytest.raises(ValueError, match="differentiable"):
            jax.grad(call)(50.0)
