"""How often a network's 95% intervals hold the truth, in heavy traffic and across slow stations. `-s` prints it."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxqueue as jq
from jaxqueue import CustomerClass, Exponential, Network, Poisson, Station

SEEDS = 100
HEAVY = Network({"s": Station(1)}, {"c": CustomerClass("s", Exponential(1), arrivals=Poisson(0.95))})
SLOW_BEHIND_FAST = Network(
    {"fast": Station(1), "slow": Station(1)},
    {
        "first": CustomerClass("fast", Exponential(0.5), arrivals=Poisson(1), then={"second": 0.01}),
        "second": CustomerClass("slow", Exponential(60)),
    },
)
LONG_STAYS = Network(
    {"desk": Station(1), "ward": Station(math.inf)},
    {
        "first": CustomerClass("desk", Exponential(0.5), arrivals=Poisson(1), then={"stay": 0.1}),
        "stay": CustomerClass("ward", jq.LogNormal(mean=200, sd=200)),
    },
)
RETRIES = Network(
    {"line": Station(1, 0), "home": Station(math.inf)},
    {
        "call": CustomerClass("line", Exponential(1), arrivals=Poisson(0.85), if_lost={"redial": 1}),
        "redial": CustomerClass("home", Exponential(2), then={"call": 1}),
    },
)
CASES = {
    "heavy traffic": (HEAVY, {jq.MeanWait(): 19, jq.WaitAbove(60): 0.95 * math.exp(-3)}),
    "slow behind fast": (SLOW_BEHIND_FAST, {jq.MeanWait(of="slow"): 90, jq.MeanResponse(): 1 + 0.01 * 150}),
    "long stays": (
        LONG_STAYS,
        {jq.MeanBusy(of="ward"): 20, jq.InSystemAtLeast(28, of="ward"): stats.poisson.sf(27, 20)},
    ),
    "retries": (RETRIES, {jq.MeanBusy(of="home"): 0.85 * (0.85 + 1.7) / 0.15}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_intervals_cover(name):
    network, truths = CASES[name]
    runs = [
        jq.estimate(network, [*truths], method="crude", rtol=0.1, seed=seed, max_seconds=math.inf)
        for seed in range(SEEDS)
    ]
    for (metric, truth), results in zip(truths.items(), zip(*runs, strict=True), strict=True):
        covered = sum(result.interval[0] <= truth <= result.interval[1] for result in results)
        errors = np.array([result.value / truth - 1 for result in results])
        noise = errors.std(ddof=1) / math.sqrt(SEEDS)
        print(f"\n{name}, {metric}: {covered} of {SEEDS}, mean error {errors.mean():+.3%} +- {noise:.3%}", flush=True)
        assert all(result.converged for result in results)
        assert covered >= stats.binom.ppf(0.001, SEEDS, 0.95)
        assert abs(errors.mean()) < 4 * noise
