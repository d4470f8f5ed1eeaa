"""Nominal 95% intervals must hold the truth in at least 93% of 200 seeds."""

import math

import numpy as np
import pytest
from rare_models import KINDS, rare_question
from scipy import stats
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


def assert_covers(model, metric, truth, asked, method, rtol):
    results = [jq.estimate(model, metric, method=asked, rtol=rtol, seed=seed, max_seconds=600) for seed in range(200)]
    assert {(result.method, result.converged) for result in results} == {(method, True)}
    held = sum(result.interval[0] <= truth <= result.interval[1] for result in results)
    ratios = [result.value / truth for result in results]
    print(f"{held} of 200; over the truth, the mean is {np.mean(ratios):.4f} +- {stats.sem(ratios):.4f}")
    assert 186 <= held < 200


@pytest.mark.parametrize("case", [*list(CASES)[:-1], pytest.param("rare long wait", marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_intervals_hold_the_truth(case):
    queue, text, method = CASES[case]
    truth = jq.estimate(queue, jq.parse(text), method="exact").value
    assert_covers(queue, jq.parse(text), truth, "simulation", method, 0.05)


@pytest.mark.slow
def test_a_long_queue_with_constant_service():
    """Those in service now have all left one service later, which makes a chain: Crommelin (1932)."""
    law = np.eye(400)[0]
    for _ in range(3000):
        law = np.convolve(np.append(law[:5].sum(), law[5:]), stats.poisson.pmf(np.arange(400), 2.4))[:400]
    queue = queue_of("Poisson(2.4)", "Deterministic(1)", 4, None)
    assert_covers(queue, jq.InSystemAtLeast(22), math.fsum(law[22:]), "simulation", "tilted", 0.1)


@pytest.mark.overnight
@pytest.mark.parametrize("seed", [4, 5, 19, 25], ids=lambda seed: KINDS[seed % len(KINDS)].__name__)
def test_splitting(seed):
    """The last has Weibull service of shape 0.65."""
    assert_covers(*rare_question(seed), "splitting", "splitting", 0.1)
