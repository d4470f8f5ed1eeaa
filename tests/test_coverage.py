"""Nominal 95% intervals must hold the truth in at least 90% of 200 seeds."""

import pytest
from truth import queue_of

import jaxqueue as jq

CASES = {
    "bursty": (queue_of("Gamma(0.2, 5)", "Exponential(1)", 45), "Loss", "tilted"),
    "long-tailed": (queue_of("Poisson(20)", "Lomax(1.5, 1)", 50), "Loss", "tilted"),
    "not rare": (queue_of("Gamma(0.1, 2)", "Exponential(1)", 12), "Loss", "crude"),
    "heavy traffic": (queue_of("Poisson(0.9)", "Exponential(1)", 1, None), "MeanWait", "crude"),
    "rare delay": (queue_of("Gamma(0.1, 2)", "Exponential(1)", 36, None), "WaitAbove(0)", "tilted"),
    "rare long wait": (queue_of("Poisson(2)", "Exponential(1)", 4, None), "WaitAbove(8)", "tilted"),
}


@pytest.mark.parametrize("case", [*list(CASES)[:-1], pytest.param("rare long wait", marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_intervals_hold_the_truth(case):
    queue, text, method = CASES[case]
    truth = jq.estimate(queue, jq.parse(text), method="exact").value
    results = [jq.estimate(queue, jq.parse(text), method="simulation", rtol=0.05, seed=seed) for seed in range(200)]
    assert {(result.method, result.converged) for result in results} == {(method, True)}
    held = sum(result.interval[0] <= truth <= result.interval[1] for result in results)
    print(f"{case}: {held} of 200")
    assert 180 <= held < 200
