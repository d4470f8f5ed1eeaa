"""The cycle sampler of Blanchet and Lam."""

import math

import pytest
from truth import assert_agrees, queue_of

import jaxqueue as jq

slow = pytest.mark.slow
PAPER = {10: 5.328e-2, 30: 3.02e-3, 60: 6.96e-5, 100: 5.665e-7}
"""The paper's example, by plain simulation and by two other tilted samplers. Each is good to half a percent."""


def example(servers):
    return jq.Queue(jq.Gamma(1 / servers, 2), jq.Uniform(0, 1), servers, 0)


@pytest.mark.parametrize("servers", [30, *(pytest.param(servers, marks=slow) for servers in (10, 60, 100))])
def test_the_papers_example(servers):
    result = jq.estimate(example(servers), jq.Loss(), method="cycles", rtol=0.04)
    assert result.method == "cycles"
    assert_agrees(result, math.log(PAPER[servers]), 0.005)


@slow
@pytest.mark.parametrize(
    ("gaps", "service", "servers"),
    [
        ("Gamma(0.1, 2)", "Exponential(1)", 28),
        ("Gamma(0.5, 0.5)", "Exponential(1)", 10),
        ("Poisson(10)", "Deterministic(1)", 25),
        ("Poisson(10)", "Lomax(2.5, 1)", 25),
    ],
)
def test_against_takacs_and_erlang(gaps, service, servers):
    queue = queue_of(gaps, service, servers)
    result = jq.estimate(queue, jq.Loss(), method="cycles", rtol=0.05)
    assert_agrees(result, jq.estimate(queue, jq.Loss(), method="exact").log_value)


@slow
def test_constant_gaps():
    queue = queue_of("Deterministic(0.1)", "Exponential(1)", 17)
    result = jq.estimate(queue, jq.Loss(), method="cycles", rtol=0.1, max_seconds=600)
    assert_agrees(result, jq.estimate(queue, jq.Loss()).log_value)


@slow
def test_ties_and_batches_against_crude():
    queue = queue_of("Discrete([0, 0.1, 0.3], [0.3, 0.4, 0.3])", "Discrete([0.3, 0.9], [0.5, 0.5])", 12)
    crude = jq.estimate(queue, jq.Loss(), method="crude")
    assert_agrees(jq.estimate(queue, jq.Loss(), method="cycles", rtol=0.03), crude.log_value, crude.relative_std_error)


@slow
def test_the_papers_constants_miss_the_likeliest_path_and_say_so():
    constants = jq.Cycles(
        check_every=1, band=1, eta=0, gamma=0, band_floor=1.1, first_horizon=1.54, horizon_step=0.01, horizon_scale=1
    )
    result = jq.estimate(example(100), jq.Loss(), method=constants, rtol=0.3, max_seconds=20)
    assert result.replications > 1000
    assert not result.converged
    assert any("too narrow" in each or "likeliest way" in each for each in result.warnings), result.warnings
    assert result.interval[1] > PAPER[100] / 2


def test_a_precise_answer_is_overruled_if_the_other_sampler_disagrees(monkeypatch):
    from jaxqueue.methods.cycles.renewal import CycleSampler

    monkeypatch.setattr(CycleSampler, "log_scale", lambda self, answer: -math.log(2 * self._arrivals))
    result = jq.estimate(example(30), jq.Loss(), method="cycles", rtol=0.1)
    assert not result.converged
    assert "miss the likeliest way" in result.warnings[0]
    assert result.interval[1] > 0.97 * PAPER[30]


@pytest.mark.parametrize(
    ("queue", "metric", "method", "cause"),
    [
        (queue_of("Gamma(0.1, 2)", "Uniform(0, 1)", 9, 3), jq.Loss(), "cycles", "waiting_room=0"),
        (example(10), jq.MeanBusy(), "cycles", "gives Loss"),
        (queue_of("Periodic([1, 2], 1)", "Uniform(0, 1)", 9), jq.Loss(), "cycles", "independent gaps or Slotted"),
        (queue_of("Poisson(30)", "Uniform(0, 1)", 9), jq.Loss(), "cycles", "load under the servers"),
        (example(10), jq.Loss(), jq.Cycles(band=0.001, band_floor=0), "no state is in it"),
        (queue_of("Slotted([1])", "Deterministic(2)", 9), jq.Loss(), jq.Cycles(eta=1), "does not apply to Slotted"),
    ],
)
def test_refusals(queue, metric, method, cause):
    with pytest.raises(ValueError, match=cause):
        jq.estimate(queue, metric, method=method)


@pytest.mark.parametrize("given", [{"band": 0}, {"horizons": 1.5}, {"check_every": "1"}, {"eta": -1}])
def test_bad_constants(given):
    with pytest.raises(ValueError, match=f"Cycles {next(iter(given))}"):
        jq.Cycles(**given)
