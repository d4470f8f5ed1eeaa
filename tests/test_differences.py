"""Gradients by differences of estimates, against differences of exact chains."""

import math

import chains
import gradient_truth as cases
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxqueue as jq
from jaxqueue.methods.gradient.stencils import BACKWARD, CENTRAL, FORWARD
from jaxqueue.planning import neighbours
from jaxqueue.planning.parameters import flat

slow = pytest.mark.slow
thorough = pytest.mark.thorough


def assert_within_a_tenth(result, truth):
    values, errors = flat(result.log_gradient), flat(result.log_gradient_std_error)
    assert (result.converged, result.method) == (True, "difference"), result.warnings
    assert values == pytest.approx(truth, rel=0.1)
    assert np.all(abs(values - truth) < 4 * errors), (values, errors, truth)


CHAINS = [
    pytest.param(cases.bursts(8), "crude", id="a burst's rate and length"),
    pytest.param(cases.peak(9), "crude", id="a peak's rate", marks=thorough),
    pytest.param(cases.routing(1), "crude", id="a routing chance", marks=thorough),
    pytest.param(cases.routing(1, chance=1.0), "crude", id="a routing chance of 1", marks=thorough),
    pytest.param(cases.priority(2), "crude", id="a priority class's rate", marks=thorough),
    pytest.param(cases.shifts(), "crude", id="service under a schedule", marks=thorough),
    pytest.param(cases.batches(), "crude", id="the rate of batches", marks=thorough),
    pytest.param(cases.bursts(28), "tilted", id="a burst's rate and length, rare", marks=thorough),
    pytest.param(cases.peak(30), "tilted", id="a peak's rate, rare", marks=thorough),
]


@pytest.mark.parametrize(("case", "method"), CHAINS)
def test_against_a_chain(case, method):
    result = jq.sensitivity(case.build, case.params, case.metric, max_seconds=600)
    assert result.estimate.method == method
    assert_within_a_tenth(result, case.log_gradient())
    assert "by differences" in repr(result)
    assert all(0 < step < 0.3 * value for step, value in zip(result.step, case.params, strict=True))


@pytest.mark.parametrize(
    ("case", "rtol"),
    [
        pytest.param(cases.routing(12), 0.05, id="a routing chance", marks=thorough),
        pytest.param(cases.priority(20), 0.035, id="a priority class's rate", marks=slow),
    ],
)
def test_a_rare_event_by_splitting_against_a_chain(case, rtol):
    assert case.value(case.params) < 1e-6
    result = jq.sensitivity(case.build, case.params, case.metric, rtol=rtol, max_seconds=1800)
    assert result.estimate.method == "splitting"
    assert_within_a_tenth(result, case.log_gradient())


@slow
@pytest.mark.parametrize("case", [cases.batches(), cases.routing(1)], ids=["means", "ratios of means"])
def test_the_standard_errors_are_the_spread(case):
    runs = [jq.sensitivity(case.build, case.params, case.metric, rtol=0.05, seed=seed) for seed in range(40)]
    scores = np.array([(run.log_gradient[0] - case.log_gradient()[0]) / run.log_gradient_std_error[0] for run in runs])
    print(f"errors in standard errors: mean {scores.mean():.2f}, spread {scores.std():.2f}")
    assert abs(scores.mean()) < 4 / 40**0.5
    assert abs(scores.std() - 1) < 3 / 80**0.5


def one_server(rate):
    return jq.Queue(jq.Poisson(rate), jq.Exponential(1), 1)


def test_a_quantile_by_formula():
    # The 0.99 quantile of the wait is log(100 rate) / (1 - rate).
    result = jq.sensitivity(one_server, 0.5, jq.WaitQuantile(0.99))
    assert (result.log_gradient, result.method) == (pytest.approx(2 / math.log(50) + 2), "formula")
    with pytest.raises(ValueError, match="is 0 for this model"):
        jq.sensitivity(one_server, 0.5, jq.WaitQuantile(0.3))


def test_a_network_by_formula():
    def tandem(p):
        first = jq.CustomerClass("a", jq.Exponential(1), arrivals=jq.Poisson(0.5), then={"second": p})
        classes = {"first": first, "second": jq.CustomerClass("b", jq.Exponential(2))}
        return jq.Network({"a": jq.Station(1), "b": jq.Station(1)}, classes)

    # The second station's load is p, and its mean wait 2 p / (1 - p).
    result = jq.sensitivity(tandem, 0.6, jq.MeanWait(of="b"))
    assert (result.log_gradient, result.method) == (pytest.approx(1 / 0.6 + 1 / 0.4), "formula")


@thorough
def test_a_quantile_by_simulation():
    result = jq.sensitivity(one_server, 0.5, jq.WaitQuantile(0.99), method="simulation", max_seconds=600)
    assert_within_a_tenth(result, [2 / math.log(50) + 2])


@thorough
def test_near_saturation_the_steps_stay_clear_of_it():
    # A chain whose phases have one rate is Poisson, so the wait is rate / (1 - rate).
    def build(rate):
        return jq.Queue(jq.MarkovModulated([rate, rate], [[-1, 1], [1, -1]]), jq.Exponential(1), 1)

    result = jq.sensitivity(build, 0.85, jq.MeanWait(), max_seconds=600)
    assert_within_a_tenth(result, [1 / 0.85 + 1 / 0.15])


@thorough
def test_the_growth_of_a_trace():
    """Evenly spaced arrivals, resampled in any blocks, are D/M/3/3, for which there is Takacs' formula."""
    trace = jq.Trace(np.arange(2000) / 2)

    def log_loss(p):
        return jq.estimate(jq.Queue(jq.Deterministic(0.5 / p[0]), jq.Exponential(1), 3, 0), jq.Loss()).log_value

    result = jq.sensitivity(lambda growth: jq.Queue(trace.grown(growth), jq.Exponential(1), 3, 0), 1.0, jq.Loss())
    assert_within_a_tenth(result, cases.differenced(log_loss, [1.0]))


@thorough
def test_only_the_parameter_with_no_score_goes_by_differences():
    """In M/D/1 the chance of no more than t of waiting is Erlang's sum, here of two terms."""

    def log_late(p):
        rate, service = p
        ahead = rate * (service - 1.5)
        return math.log(1 - (1 - rate * service) * (math.exp(1.5 * rate) + ahead * math.exp(-ahead)))

    def build(p):
        return jq.Queue(jq.Poisson(p[0]), jq.Deterministic(p[1]), 1)

    result = jq.sensitivity(build, [0.5, 1.0], jq.WaitAbove(1.5), method="simulation", max_seconds=600)
    truth = cases.differenced(log_late, [0.5, 1.0])
    assert (result.converged, result.method, result.step[0]) == (True, "score and difference", 0)
    assert np.all(abs(flat(result.log_gradient) - truth) < 4 * flat(result.log_gradient_std_error))
    assert result.log_gradient == pytest.approx(truth, rel=0.1)


@thorough
def test_a_tail_made_by_huge_jobs():
    # Far out, the chance of a wait is load / (1 - load) times a tail of the service alone.
    result = jq.sensitivity(lambda rate: jq.Queue(jq.Poisson(rate), jq.Pareto(2.5, 1), 1), 0.5, jq.WaitAbove(1e6))
    assert_within_a_tenth(result, [1 / 0.5 + 1 / 0.5])


@thorough
def test_a_kink_is_not_passed_off_as_a_slope():
    case = cases.batches()
    result = jq.sensitivity(lambda x: case.build([max(x, 0.8)]), 0.8, case.metric, rtol=0.05, max_seconds=600)
    right = case.log_gradient()[0]
    assert not result.converged
    assert "jumps or bends" in result.warnings[0]
    assert result.log_gradient_std_error > 0.3 * right


def test_what_time_does_not_allow_is_unknown_and_says_so():
    case = cases.bursts(8)
    result = jq.sensitivity(case.build, case.params, case.metric, max_seconds=1e-3)
    assert (np.isnan(result.log_gradient).all(), result.converged) == (True, False)
    assert "params[0], params[1] is unknown: time ran out" in result.warnings[-1]


def test_ctrl_c_keeps_the_estimate(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    case = cases.bursts(8)
    monkeypatch.setattr(neighbours, "answer_to", interrupt)
    result = jq.sensitivity(case.build, case.params, case.metric, rtol=0.1)
    assert (result.estimate.converged, result.converged) == (True, False)
    assert result.warnings == ("interrupted before the gradient was known",)


@pytest.mark.parametrize("stencil", [CENTRAL, FORWARD, BACKWARD])
@given(terms=st.lists(st.floats(-3, 3), min_size=4, max_size=4), step=st.floats(0.01, 1))
def test_a_stencil_is_exact_for_a_cubic(stencil, terms, step):
    values = np.polyval(terms, step * np.array(stencil.offsets))
    assert stencil.difference(values, np.zeros((values.size,) * 2), step).slope == pytest.approx(terms[2], abs=1e-9)


SHAPES = {
    "saturation": (lambda x: -np.log(1 - x), 1.0),
    "a rare tail": (lambda x: -5 * np.exp(-x), 5.0),
    "a room that fills": (lambda x: np.log(stats.logistic.cdf(4 * x) + 1), 2 / 3),
    "a kink": (lambda x: np.maximum(x, 2 * x), 1.0),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("stencil", [CENTRAL, BACKWARD])
@pytest.mark.parametrize("step", [0.03, 0.25])
def test_the_reported_bias_is_of_the_size_of_the_error(shape, stencil, step):
    function, truth = SHAPES[shape]
    step *= stencil.longest
    values = function(step * np.array(stencil.offsets))
    found = stencil.difference(values, np.zeros((values.size,) * 2), step)
    assert abs(found.slope - truth) <= max(1.5 * found.bias, 1e-3 * truth)


@thorough
def test_a_service_level_near_one_goes_by_its_misses():
    generator = [[-0.25, 0.25], [2, -2]]

    def log_level(p):
        found, _ = chains.modulated([3, p[0]], generator, 13, 5)
        return math.log(1 - found[-1] - chains.wait_above(found, 13, 0.2))

    def build(rate):
        return jq.Queue(jq.MarkovModulated([3, rate], generator), jq.Exponential(1), 13, 5)

    result = jq.sensitivity(build, 9.0, jq.ServiceLevel(0.2), max_seconds=600)
    assert_within_a_tenth(result, cases.differenced(log_level, [9.0]))


@thorough
def test_a_width_that_must_fit_a_schedule_has_no_slope():
    def build(width):
        return jq.Queue(jq.Periodic([1, 3], width), jq.Exponential(1), jq.Schedule([2, 4], 2), 0)

    result = jq.sensitivity(build, 2.0, jq.Loss(), max_seconds=600)
    assert (math.isnan(result.log_gradient), result.converged) == (True, False)
    assert "have no answer" in result.warnings[0]
