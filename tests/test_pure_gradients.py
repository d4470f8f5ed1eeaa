"""`differentiable` under the caller's transformations, and `optimize`."""

import math
import subprocess
import sys

import gradient_truth as cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize as scipy_optimize
from scipy import stats

import jaxqueue as jq
from jaxqueue.planning import differentiable, optimize, sensitivity

slow = pytest.mark.slow
thorough = pytest.mark.thorough


def bursty(p, servers=100, room=0):
    return jq.Queue(jq.Gamma(1 / p[0], p[1]), jq.Exponential(p[2]), servers, room)


def erlang_a(p, servers=10, room=None):
    return jq.Queue(jq.Poisson(p[0]), jq.Exponential(p[1]), servers, room, jq.Exponential(p[2]))


def at_rate(rate):
    return bursty((rate, 2, 1))


ROOT = scipy_optimize.brentq(lambda rate: jq.estimate(at_rate(rate), jq.Loss()).log_value - math.log(1e-6), 40, 60)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=slow)])
def test_a_plain_optax_loop_finds_the_rate(x64):
    with jax.enable_x64(x64):
        params = {"log_rate": jnp.log(40.0)}
        log_loss = differentiable(lambda p: at_rate(jnp.exp(p["log_rate"])), params, jq.Loss(), method="simulation")
        optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 60), b1=0.5)

        @jax.jit
        def step(params, state, key):
            gradient = jax.grad(lambda p: (log_loss(p, key) - math.log(1e-6)) ** 2)(params)
            updates, state = optimizer.update(gradient, state)
            return optax.apply_updates(params, updates), state

        state = optimizer.init(params)
        for key in jax.random.split(jax.random.key(0), 60):
            params, state = step(params, state, key)
    assert log_loss.method == "tilted"
    assert math.exp(params["log_rate"]) == pytest.approx(ROOT, rel=0.01)


def with_gaps(law, room=0):
    return lambda p: jq.Queue(law(p), jq.Exponential(p[2]), 30, room)


FORMULAS = {
    "Takacs": (bursty, (50, 2, 1), jq.Loss()),
    "GI/M/n": (lambda p: bursty(p, 10, None), (8, 2, 1), jq.WaitAbove(0.3)),
    "Erlang A": (erlang_a, (8, 1, 2), jq.Abandonment()),
    "Pollaczek-Khinchine": (
        lambda p: jq.Queue(jq.Poisson(p[0]), jq.Weibull(p[1], p[2]), 1),
        (0.5, 0.7, 1),
        jq.MeanWait(),
    ),
}
METRICS = [
    jq.MeanWait(),
    jq.WaitAbove(0),
    jq.WaitAbove(0.3),
    jq.MeanBusy(),
    jq.MeanQueueLength(),
    *map(jq.InSystemAtLeast, (7, 30)),
]
GAPS = {
    "Weibull": lambda p: jq.Weibull(p[1], p[0]),
    "LogNormal": lambda p: jq.LogNormal(mean=p[0], sd=p[0] * p[1]),
    "Pareto": lambda p: jq.Pareto(p[1], p[0]),
    "Lomax": lambda p: jq.Lomax(p[1], p[0]),
    "Uniform": lambda p: jq.Uniform(p[0] / p[1], 1.5 * p[0]),
    "Discrete": lambda p: jq.Discrete([0, 2 * p[0]], [1 / p[1], 1 - 1 / p[1]]),
    "Empirical": lambda p: jq.Empirical(p[0] * np.array([0.2, 0.2, 1, 3])),
    "HyperExponential": lambda p: jq.HyperExponential([0.5, 0.5], [p[0] / p[1], 1.5 * p[0]]),
    "scipy": lambda p: stats.gamma(2, scale=0.03),
}
MORE_FORMULAS = {
    **{f"Erlang A, {metric}": (erlang_a, (8, 1, 2), metric) for metric in METRICS},
    **{f"Erlang C, {metric}": (lambda p: bursty((p[0], 1, p[2]), 10, None), (8, 1, 1), metric) for metric in METRICS},
    **{f"{name} gaps": (with_gaps(law), (0.06, 2, 1), jq.Loss()) for name, law in GAPS.items()},
    "a finite room": (lambda p: erlang_a(p, room=5), (12, 1, 2), jq.WaitAbove(0.3)),
    "10,000 servers": (lambda p: jq.Queue(jq.Poisson(p[0]), jq.Uniform(0, p[2]), 10_000, 0), (8500, 1, 2), jq.Loss()),
    "infinite servers": (lambda p: erlang_a(p, math.inf), (10, 1, 1), jq.InSystemAtLeast(50)),
    "a joint tail": (lambda p: bursty(p, 1, None), (0.5, 2, 1), jq.JointTail(workload=20, in_system=30)),
    "a long joint tail": (lambda p: bursty(p, 1, None), (0.5, 2, 1), jq.JointTail(workload=90, in_system=3)),
    "a workload with a room": (lambda p: bursty((p[0], 1, p[2]), 1, 9), (0.5, 1, 1), jq.WorkloadAbove(4)),
}


@pytest.mark.parametrize("name", [*FORMULAS, *(pytest.param(name, marks=slow) for name in MORE_FORMULAS)])
def test_a_formula_holds_away_from_its_plan(name):
    build, params, metric = (FORMULAS | MORE_FORMULAS)[name]
    function, there = (
        differentiable(build, np.array(params), metric, method="exact"),
        params * np.array([1.1, 0.8, 1.03]),
    )
    assert not function.calls_back
    (value,), (gradient,) = jax.jit(jax.vmap(jax.value_and_grad(function)))(there[None])
    truth = sensitivity(build, there, metric, method="exact")
    assert value == pytest.approx(truth.estimate.log_value, rel=1e-4, abs=1e-4)
    assert gradient == pytest.approx(truth.log_gradient, rel=1e-3, abs=1e-5)


def test_a_formula_in_float64_and_out_of_range():
    def build(p):
        return jq.Queue(jq.Poisson(p[0]), jq.Uniform(p[1], 2), 1)

    function = differentiable(build, (0.5, 0.5), jq.MeanWait(), outside="nan")
    with jax.enable_x64(True):
        # The first point has a wait of 2 / 3. The others are unstable, or no law.
        points = jnp.array([[0.5, 0.0], [2.0, 0.0], [-0.5, 0.0], [0.1, 3.0], [0.1, -1.0]])
        values, gradients = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(function)))(points))
    assert values[0] == pytest.approx(math.log(2 / 3), rel=1e-14)
    assert np.isnan(values[1:]).all()
    assert np.isnan(gradients[1:]).all()


SIMULATIONS = {
    "a loss": (bursty, (50, 2, 1), jq.Loss(), [(35, 2, 1), (50, 2.8, 1.4), (56, 1.4, 1)]),
    "a long tail": (
        lambda p: jq.Queue(jq.Poisson(p[0]), jq.Pareto(p[1], p[2]), 25, 0),
        (8, 2.2, 1),
        jq.Loss(),
        [(6, 2.7, 1.1)],
    ),
    "M/G/1": (
        lambda p: jq.Queue(jq.Poisson(p[0]), jq.Weibull(p[1], p[2]), 1),
        (0.5, 1.2, 1),
        jq.MeanWait(),
        [(0.7, 0.9, 1.1)],
    ),
    "abandonment": (lambda p: erlang_a(p, 50), (25, 1, 2), jq.Abandonment(), [(30, 1.1, 3.5)]),
    "a short wait": (lambda p: erlang_a(p, 50), (25, 1, 0.2), jq.WaitAbove(0.02), [(25, 0.8, 0.3)]),
    "a long wait": (lambda p: bursty(p, 10, None), (6, 2, 1), jq.WaitAbove(3), [(6, 1.8, 1.1)]),
    "a workload": (lambda p: bursty(p, 1, None), (0.5, 2, 1), jq.WorkloadAbove(4), [(0.4, 1.5, 1.5)]),
    "the number busy": (lambda p: bursty(p, 5), (4, 2, 1), jq.MeanBusy(), [(3, 2.5, 0.9)]),
}


@slow
@pytest.mark.parametrize("name", SIMULATIONS)
def test_a_simulation_holds_away_from_its_plan(name):
    build, params, metric, others = SIMULATIONS[name]
    function = differentiable(build, np.array(params, float), metric, method="simulation", outside="nan")
    batched, keys = jax.jit(jax.vmap(jax.value_and_grad(function), (None, 0))), jax.random.split(jax.random.key(0), 48)
    for point in np.array([params, *others], float):
        truth = sensitivity(build, point, metric, method="exact")
        logs, gradients = map(np.asarray, batched(point, keys))
        errors = np.column_stack([np.expm1(logs - truth.estimate.log_value), gradients - truth.log_gradient])
        assert np.all(abs(errors.mean(axis=0)) < 4 * stats.sem(errors)), (point, errors.mean(axis=0))
    assert all(np.isnan(part).all() for part in batched(np.array(params) * [20.0, 1, 1], keys))


@pytest.fixture(scope="module")
def planned():
    return differentiable(lambda p: erlang_a((p, 1, 1), 5), 4.0, jq.MeanWait(), method="crude", outside="nan")


def test_a_sweep_compiles_once_and_is_nan_past_the_plan(planned):
    sweep = jax.jit(jax.vmap(jax.value_and_grad(planned), (0, None)))
    for rates in ([3.0, 4.0, 40.0], [3.5, 5.0, 0.01]):
        logs, slopes = map(np.asarray, sweep(jnp.array(rates), jax.random.PRNGKey(1)))
        truths = [jq.estimate(erlang_a((rate, 1, 1), 5), jq.MeanWait()).log_value for rate in rates[:2]]
        assert logs[:2] == pytest.approx(truths, abs=0.2)
        assert (np.isnan(logs[2]), np.isnan(slopes[2]), bool((slopes[:2] > 0).all())) == (True, True, True)
    assert sweep._cache_size() == 1


def test_it_lowers_for_accelerators_with_no_callback(planned):
    traced = jax.jit(jax.grad(planned)).trace(4.0, jax.random.key(0))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "while" in text
        assert "callback" not in text
        assert "Jaxqueue" not in text


def test_misuse_is_refused(planned):
    with pytest.raises(ValueError, match="needs a key"):
        planned(4.0)
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(planned), 4.0, jax.random.key(0))
    with pytest.raises(ValueError, match="shaped like those planned for"):
        planned({"rate": 4.0}, jax.random.key(0))
    for options, cause in (({"outside": "clip"}, "'raise' or 'nan'"), ({"bounds": (60, 80)}, "start within them")):
        with pytest.raises(ValueError, match=cause):
            differentiable(at_rate, 50.0, jq.Loss(), **options)
    with pytest.raises(ValueError, match="build must use them"):
        differentiable(lambda p: at_rate(50), 4.0, jq.Loss(), method="crude")


TRANSFORMATIONS = {
    "none": lambda function: function,
    "grad": jax.grad,
    "jit of grad": lambda function: jax.jit(jax.grad(function)),
    "jit of vmap": lambda function: lambda x: jax.jit(jax.vmap(function))(jnp.array([0.5, x])),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_outside_its_range_it_raises_with_the_remedy(name):
    def build(rate):
        return jq.Queue(jq.Poisson(rate), jq.Gamma(1, 2), 1)

    function = TRANSFORMATIONS[name](differentiable(build, 0.5, jq.MeanWait(), bounds=(0.1, 2)))
    assert np.isfinite(function(0.1)).all()
    for rate, remedy in ((0.05, "widen those"), (1.5, "steady state"), (math.nan, "outside='nan'")):
        with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=remedy):
            jax.block_until_ready(function(rate))


@thorough
def test_bounds_lengthen_the_chain_of_a_formula():
    def build(rate):
        return erlang_a((rate, 1, 10), 5)

    with pytest.raises(ValueError, match="bounds="):
        differentiable(build, 5.0, jq.MeanWait())(100.0)
    value = differentiable(build, 5.0, jq.MeanWait(), bounds=(1, 100))(100.0)
    assert value == pytest.approx(jq.estimate(build(100), jq.MeanWait()).log_value, abs=1e-3)


@thorough
def test_the_remedy_for_leaving_a_plan_works():
    def build(rate):
        return erlang_a((rate, 1, 1), 5)

    key = jax.random.key(0)
    near = differentiable(build, 4.0, jq.MeanWait(), method="crude")
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=r"offered loads from .* bounds="):
        jax.block_until_ready(jax.jit(jax.grad(near))(40.0, key))
    wide = differentiable(build, 4.0, jq.MeanWait(), method="crude", bounds=(1, 50))
    rates = jnp.array([1.0, 4.0, 40.0])
    logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(wide), (0, None)))(rates, key)
    truths = [sensitivity(build, rate, jq.MeanWait()) for rate in rates]
    assert logs == pytest.approx(np.array([each.estimate.log_value for each in truths]), abs=0.2)
    assert slopes == pytest.approx(np.array([each.log_gradient for each in truths]), rel=0.5)


def test_any_model_and_any_build_are_run_on_the_host():
    case = cases.bursts(8)
    function = differentiable(lambda p: case.build([math.exp(p[0]), p[1]]), [math.log(9), 0.5], case.metric)
    there = jnp.array([math.log(12), 2.0])
    key = jax.random.key(1)
    value, gradient = jax.value_and_grad(function)(there, key)
    assert (function.calls_back, function(there, key)) == (True, value)
    assert value == pytest.approx(math.log(case.value([12, 2])), abs=0.1)
    assert gradient == pytest.approx(case.log_gradient([12, 2]) * [12, 1], rel=0.25)
    with pytest.raises(ValueError, match=r"no log metric at .* must be 0 or more"):
        function(jnp.array([2.0, -1.0]), key)


@thorough
def test_callbacks_that_hold_every_thread_of_the_cpu_still_finish():
    """The large sums run on the CPU's own threads, and each is followed there by a callback."""
    script = """
import jax, jax.numpy as jnp, jaxqueue as jq
f = jq.differentiable(lambda x: jq.Queue(jq.Batches(jq.Poisson(x), 3), jq.Exponential(1), 6, 0), 0.8, jq.Loss())
def body(c, key):
    return c + f(0.8 + 0 * jnp.sin(c * 2).sum(0).mean(), key) + f(0.8 + 0 * jnp.cos(c @ c[:, :64]).mean(), key), None
run = jax.jit(lambda c: jax.lax.scan(body, c, jax.random.split(jax.random.key(0), 2))[0].mean())
print(run(jax.jit(lambda m: m @ m @ m)(jnp.zeros((1200, 1200)))) / 4)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300, check=True)
    assert float(finished.stdout) == pytest.approx(math.log(cases.batches().value([0.8])), abs=0.05)


@thorough
def test_a_network_under_jit_is_nan_where_it_has_no_answer_if_asked():
    case = cases.routing(1)
    function = differentiable(lambda chance: case.build([chance]), 0.4, case.metric, outside="nan")
    logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(function), (0, None)))(jnp.array([0.2, 1.5]), jax.random.key(0))
    assert logs[0] == pytest.approx(math.log(case.value([0.2])), abs=0.1)
    assert slopes[0] == pytest.approx(case.log_gradient([0.2])[0], rel=0.25)
    assert np.isnan([logs[1], slopes[1]]).all()


@thorough
def test_an_accelerator_runs_about_as_many_lanes_as_are_needed(planned, monkeypatch):
    monkeypatch.setenv("JAXQUEUE_CHUNKS", "accelerator")
    wide = differentiable(lambda p: erlang_a((p, 1, 1), 5), 4.0, jq.MeanWait(), method="crude")
    assert planned.replications <= wide.replications < 2 * planned.replications < 2000
    assert abs(wide(4.0, jax.random.key(0)) - planned(4.0, jax.random.key(0))) < 0.1


@pytest.mark.parametrize("start", [5.0, 500])
def test_the_highest_rate_by_formula(start):
    design = optimize(at_rate, start, jq.Loss(), 1e-6, cost=lambda rate: -rate)
    assert (design.params, design.converged) == (pytest.approx(ROOT, rel=1e-6), True)
    assert design.estimate.value <= 1e-6


@slow
def test_the_highest_rate_by_simulation():
    design = optimize(at_rate, 45.0, jq.Loss(), 1e-6, cost=lambda rate: -rate, method="simulation")
    assert (design.converged, design.meets_target, design.estimate.method) == (True, True, "tilted")
    assert 0.99 * ROOT < design.params < ROOT


def machine(p):
    return jq.Queue(jq.Poisson(1), jq.Gamma(1 / p["speed"], p["scv"]), 1)


def price(p):
    return 3 * p["speed"] + 1 / p["scv"]


@slow
@pytest.mark.parametrize(("method", "slack"), [("auto", 1e-5), ("simulation", 0.02)])
def test_the_cheapest_mix(method, slack):
    # The wait is (1 + scv) / (2 speed (speed - 1)). By Lagrange, 0.5 is cheapest at a speed of 2 and an scv of 1.
    design = optimize(machine, {"speed": 3, "scv": 2}, jq.MeanWait(), 0.5, cost=price, method=method)
    assert design.converged
    assert 7 <= design.cost < 7 * (1 + slack)


def test_bounds_and_a_slack_target():
    def best(cost, **options):
        return optimize(at_rate, 50, jq.Loss(), 1e-6, cost=cost, **options)

    assert best(lambda rate: -rate, bounds=(0, 45)).params == pytest.approx(45)
    assert best(lambda rate: (rate - 40) ** 2).params == pytest.approx(40, rel=1e-3)
    hopeless = best(lambda rate: -rate, bounds=(60, 80))
    assert (hopeless.params, hopeless.meets_target, hopeless.converged) == (60, False, False)
    for options, cause in (({"bounds": (9, 1)}, "swap them"), ({"bounds": 3}, "least, greatest")):
        with pytest.raises(ValueError, match=cause):
            best(lambda rate: -rate, **options)
    with pytest.raises(ValueError, match="cost must be a function"):
        best(3)


def test_a_step_past_stability_is_taken_back():
    design = optimize(lambda speed: machine({"speed": speed, "scv": 1}), 3.0, jq.MeanWait(), 200, cost=lambda x: x)
    assert design.params == pytest.approx((1 + math.sqrt(1.02)) / 2, rel=1e-7)


@pytest.mark.parametrize(
    ("metric", "target"), [(jq.WaitQuantile(0.9), 2), (jq.ServiceLevel(2), 0.9)], ids=["a quantile", "a floor"]
)
def test_a_target_for_a_quantile_or_a_service_level(metric, target):
    design = optimize(lambda speed: machine({"speed": speed, "scv": 1}), 3.0, metric, target, cost=lambda x: x)
    root = scipy_optimize.brentq(lambda speed: math.exp(-2 * (speed - 1)) / speed - 0.1, 1, 3)
    assert (design.params, design.converged) == (pytest.approx(root, rel=1e-5), True)
    assert design.estimate.value == pytest.approx(target, rel=1e-5)


@thorough
@pytest.mark.parametrize(
    ("case", "target"), [(cases.routing(1), 0.02), (cases.peak(30), 1e-8)], ids=["a network", "a rare loss at a peak"]
)
def test_the_highest_parameter_by_differences(case, target):
    design = optimize(case.build, case.params, case.metric, target, cost=lambda p: -p[0], max_seconds=600)
    assert design.converged, design.warnings
    assert 0.9 * target < case.value(design.params) < target
