"""Seeded random models against formulas and plain runs. A converged answer must never be far out."""

import math

import numpy as np
import pytest
from truth import z_score

import jaxqueue as jq

pytestmark = pytest.mark.slow


def random_law(random, mean):
    spread = math.exp(random.uniform(-2, 2))
    values = np.round(random.exponential(size=random.integers(2, 6)) * 10) + 1
    values[0] *= random.integers(2)
    samples = random.gamma(1 / spread, size=random.integers(20, 3000))
    rare = random.uniform(0.01, 0.4)
    laws = [
        jq.Exponential(mean),
        jq.Deterministic(mean),
        jq.Uniform(mean * rare, mean * (2 - rare)),
        jq.Gamma(mean, spread),
        jq.Erlang(int(random.integers(2, 9)), mean),
        jq.HyperExponential([1 - rare, rare], [mean / 2 / (1 - rare), mean / 2 / rare]),
        jq.LogNormal(mean=mean, sd=mean * spread**0.5),
        jq.Weibull(spread**-0.35, mean),
        jq.Pareto(1.5 + spread, mean),
        jq.Lomax(1.5 + spread, mean),
        jq.Discrete(values * mean / values.mean(), np.full(values.size, 1 / values.size)),
        jq.Empirical(samples * mean / samples.mean()),
    ]
    return laws[random.integers(len(laws))]


def random_metric(random, queue):
    count = int(queue.servers * random.uniform(0.7, 1) + random.uniform(0, 1) * min(queue.waiting_room or 0, 30)) + 1
    metrics = [jq.InSystemAtLeast(count), jq.MeanBusy()]
    if queue.waiting_room is not None:
        metrics += [jq.Loss()] * 4
    if queue.waiting_room != 0:
        wait = queue.service.mean * random.uniform(0, 8) / (queue.servers - min(queue.offered_load, queue.servers - 1))
        metrics += [jq.WaitAbove(0), jq.WaitAbove(wait), jq.WaitAbove(wait), jq.MeanWait(), jq.MeanQueueLength()]
        metrics += [jq.Abandonment()] * 3 * (queue.patience is not None)
    return metrics[random.integers(len(metrics))]


def random_queue(random, gaps, service, patience, spare_deviations):
    servers, scale = int(math.exp(random.uniform(0, 5.5))), 10 ** random.uniform(-3, 3)
    load = servers * math.exp(-random.uniform(*spare_deviations) / math.sqrt(servers))
    room = [0, 0, None, None, int(random.integers(1, 25))][random.integers(5)]
    impatient = room != 0 and random.random() < 0.35
    return jq.Queue(
        gaps(scale / load),
        service(scale),
        servers,
        room,
        patience(scale * random.uniform(0.2, 3)) if impatient else None,
    )


def compare_exact(queue, metric, result):
    if not result.converged:
        pytest.skip(f"not converged, and says so: {metric} {result}")
    exact = jq.estimate(queue, metric, method="exact")
    assert abs(z_score(result, exact.log_value)) < 4, (queue, metric, result, exact)


@pytest.mark.parametrize("seed", range(80))
def test_against_a_formula(seed):
    random = np.random.default_rng([1, seed])

    def general(mean):
        return random_law(random, mean)

    while True:
        gaps, service = [(general, jq.Exponential), (jq.Exponential, general), (jq.Exponential,) * 2][seed % 3]
        queue = random_queue(random, gaps, service, jq.Exponential, (0.5, 7))
        metric = random_metric(random, queue)
        try:
            exact = jq.estimate(queue, metric, method="exact")
        except ValueError:
            continue
        if math.isfinite(exact.log_value) and not isinstance(metric, jq.MeanBusy):
            break
    result = jq.estimate(queue, metric, method="simulation", rtol=0.03, seed=seed, max_seconds=10)
    compare_exact(queue, metric, result)


def plain_truth(queue, metric, seed):
    """A plain run, if the metric has a tilt and is common enough for one."""
    if isinstance(metric, jq.MeanBusy):
        return None
    crude = jq.estimate(queue, metric, method="crude", rtol=0.02, seed=seed, max_seconds=3)
    return crude if crude.method == "crude" and crude.relative_std_error < 0.05 else None


def compare_tilted(queue, metric, crude, seed):
    try:
        jq.estimate(queue, metric, method="tilted", rtol=0.02, max_seconds=0.01)  # to compile
        tilted = jq.estimate(queue, metric, method="tilted", rtol=0.02, seed=seed + 1000, max_seconds=8)
    except ValueError as refusal:
        pytest.skip(str(refusal))
    if not tilted.converged:
        pytest.skip(f"not converged, and says so: {metric} {tilted}, crude {crude}")
    assert abs(z_score(tilted, crude.log_value, crude.relative_std_error)) < 4, (queue, metric, tilted, crude)


@pytest.mark.parametrize("seed", range(80))
def test_tilted_against_crude(seed):
    random = np.random.default_rng([2, seed])

    def general(mean):
        return random_law(random, mean)

    while True:
        queue = random_queue(random, general, general, general, (0.8, 3))
        metric = random_metric(random, queue)
        if crude := plain_truth(queue, metric, seed):
            break
    compare_tilted(queue, metric, crude, seed)


def random_varying(random, rate):
    phases = int(random.integers(2, 5))
    rates = random.gamma(2, size=phases) * (np.arange(phases) >= random.integers(2))
    rates, stay = rates * rate / rates.max(), math.exp(random.uniform(-2, 2))
    if random.integers(2):
        return jq.Periodic(rates, stay)
    jumps = random.uniform(0.2, 1, (phases, phases)) / stay
    return jq.MarkovModulated(rates, jumps - np.diag(jumps.sum(axis=1)))


@pytest.mark.parametrize("seed", range(40))
def test_varying_arrivals_and_overflow_against_crude(seed):
    random = np.random.default_rng([3, seed])
    while True:
        servers = int(math.exp(random.uniform(1, 5)))
        peak = servers * math.exp(-random.uniform(0, 2) / math.sqrt(servers))
        room = 0 if seed % 4 == 0 else [0, None, int(random.integers(1, 9))][random.integers(3)]
        queue = jq.Queue(random_varying(random, peak), random_law(random, 1.0), servers, room)
        residuals = random.exponential(size=int(peak))
        metric = jq.OverflowBy(random.uniform(0.2, 3), residuals) if seed % 4 == 0 else random_metric(random, queue)
        if crude := plain_truth(queue, metric, seed):
            break
    compare_tilted(queue, metric, crude, seed)


@pytest.mark.parametrize("seed", range(40))
def test_large_systems_and_large_samples_against_a_formula(seed):
    random = np.random.default_rng([4, seed])

    def general(mean):
        if seed % 4 < 2:
            return random_law(random, mean)
        samples = random.gamma(math.exp(random.uniform(-1, 2)), size=int(10 ** random.uniform(3.5, 6))).round(5)
        return jq.Empirical(samples * mean / samples.mean())

    servers = int(10 ** random.uniform(2.5, 3.9))
    load = servers * math.exp(-random.uniform(0.5, 12) / math.sqrt(servers))
    gaps, service = (general, jq.Exponential) if seed % 2 else (jq.Exponential, general)
    waits = seed % 2 and random.random() < 0.4
    queue = jq.Queue(gaps(1 / load), service(1.0), servers, None if waits else 0)
    metric = [jq.WaitAbove(0), jq.MeanWait()][random.integers(2)] if waits else jq.Loss()
    result = jq.estimate(queue, metric, method="simulation", rtol=0.03, seed=seed, max_seconds=15)
    compare_exact(queue, metric, result)
