"""When the selector turns to splitting, and when it does not."""

import math

import pytest
from truth import assert_agrees, queue_of

import jaxqueue as jq
from jaxqueue.engine.driver import Run
from jaxqueue.engine.verdict import Verdict
from jaxqueue.methods import splitting

thorough = pytest.mark.thorough
OVERLOAD = queue_of("Poisson(4.4)", "Exponential(1)", 4, 18, "Exponential(1)")
"""No tilt covers it. With patience as long as service, the number present is Poisson, cut off at 22."""
LOG_LOSS = 22 * math.log(4.4) - math.lgamma(23) - 4.4


@pytest.fixture
def asked(monkeypatch):
    """The metrics for which splitting was begun. It finds no way to any of them."""
    metrics = []

    def fail(model, metric, goal):
        metrics.append(metric)
        return Run("splitting", 0, (Verdict(-math.inf, math.inf, math.inf, 0.0, math.inf, "lost"),), is_overruled=True)

    monkeypatch.setattr(splitting, "run_splitting", fail)
    return metrics


@thorough
def test_of_two_metrics_only_the_rare_one_is_split():
    rare, common = jq.estimate(OVERLOAD, [jq.Loss(), jq.MeanBusy()], method="simulation", rtol=0.1, max_seconds=900)
    assert (rare.method, common.method, common.converged) == ("splitting", "crude", True)
    assert_agrees(rare, LOG_LOSS)


@thorough
def test_a_tilt_that_is_not_converging_hands_over():
    queue = queue_of("Poisson(9)", "Exponential(1)", 10, None, "Exponential(1)")
    metric = jq.WaitAbove(2.2)
    tilted = jq.estimate(queue, metric, method="tilted", rtol=0.1, max_seconds=1)
    assert (tilted.method, tilted.converged) == ("tilted", False)
    result = jq.estimate(queue, metric, method="simulation", rtol=0.1, max_seconds=math.inf)
    assert result.method == "splitting"
    assert_agrees(result, jq.estimate(queue, metric, method="exact").log_value)


@thorough
def test_where_splitting_fails_the_time_goes_back_to_plain_simulation(asked):
    result = jq.estimate(OVERLOAD, jq.Loss(), method="simulation", rtol=0.1, max_seconds=15)
    assert (asked, result.method, result.converged) == ([jq.Loss()], "crude", False)
    assert math.exp(LOG_LOSS) < result.interval[1] < 1e-3


@pytest.mark.parametrize(
    "options",
    [{"method": "crude", "max_seconds": 0.3}, {"method": "simulation", "max_seconds": 0.3}],
    ids=["another method was named", "there is no time"],
)
def test_splitting_is_not_begun(asked, options):
    result = jq.estimate(OVERLOAD, jq.Loss(), **options)
    assert (asked, result.method, result.converged) == ([], "crude", False)


def test_a_common_event_is_never_split(asked):
    result = jq.estimate(OVERLOAD, jq.WaitAbove(1), method="simulation", rtol=0.02)
    assert (asked, result.method, result.converged) == ([], "crude", True)


@thorough
def test_a_rare_loss_in_a_network_with_no_method_named():
    """The calls spill over from 3 lines, so all the lines together lose what Erlang's formula says."""
    classes = {
        "call": jq.CustomerClass("own", jq.Exponential(1), arrivals=jq.Poisson(2), if_lost={"spilled": 1}),
        "spilled": jq.CustomerClass("spare", jq.Exponential(1)),
    }
    network = jq.Network({"own": jq.Station(3, 0), "spare": jq.Station(12, 0)}, classes)
    result = jq.estimate(network, jq.Loss(), rtol=0.1, max_seconds=900)
    assert result.method == "splitting"
    assert_agrees(result, 15 * math.log(2) - math.lgamma(16) - 2)
