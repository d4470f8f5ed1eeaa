"""Seeded random models against formulas, chains and plain runs. Nearly all must converge, and none be far out."""

import math

import jax
import numpy as np
import pytest
from rare_models import KINDS, rare_question
from truth import assert_agrees, z_score

import jaxqueue as jq

FAR_OUT = 4.5
"""Standard errors. Among 500 honest answers, one is further about once in 300 runs."""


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


def with_a_formula(seed):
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
            return queue, metric, exact.log_value


def large(seed):
    """Hundreds or thousands of servers, and laws that are large samples."""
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
    return queue, metric, jq.estimate(queue, metric, method="exact").log_value


def rare(seed):
    model, metric, truth = rare_question(seed)
    return model, metric, math.log(truth)


COUNTS = {rare: 28 * len(KINDS), with_a_formula: 160, large: 40}
QUESTIONS = [(family, seed) for family, count in COUNTS.items() for seed in range(count)]


def simulated(model, metric, seed):
    """By whichever method the selector comes to."""
    return jq.estimate(model, metric, method="simulation", rtol=0.2, seed=seed, max_seconds=120)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "seed"),
    [*((rare, seed) for seed in range(len(KINDS))), (with_a_formula, 0), (with_a_formula, 1), (large, 0)],
)
def test_one_model_of_each_kind(family, seed):
    model, metric, log_truth = family(seed)
    assert_agrees(simulated(model, metric, seed), log_truth)


@pytest.mark.overnight
def test_nearly_all_converge_and_none_that_does_is_far_out():
    scores = {}
    for number, (family, seed) in enumerate(QUESTIONS):
        # Each compiled program keeps its pages mapped, and a process may map only so many.
        if number % 50 == 0:
            jax.clear_caches()
        model, metric, log_truth = family(seed)
        result = simulated(model, metric, seed)
        score = z_score(result, log_truth)
        print(family.__name__, seed, result.method, result.converged, f"{score:+.2f} {result.seconds:.1f}", flush=True)
        if result.converged:
            scores[family.__name__, seed] = score
    assert len(QUESTIONS) >= 500
    assert {name: score for name, score in scores.items() if not abs(score) < FAR_OUT} == {}
    assert len(scores) >= 0.97 * len(QUESTIONS)


def plain_truth(queue, metric, seed):
    """A plain run, if the metric has a tilt and is common enough for one."""
    if isinstance(metric, jq.MeanBusy):
        return None
    crude = jq.estimate(queue, metric, method="crude", rtol=0.02, seed=seed, max_seconds=3)
    return crude if crude.method == "crude" and crude.relative_std_error < 0.05 else None


def with_general_laws(seed):
    random = np.random.default_rng([2, seed])

    def general(mean):
        return random_law(random, mean)

    while True:
        queue = random_queue(random, general, general, general, (0.8, 3))
        metric = random_metric(random, queue)
        if crude := plain_truth(queue, metric, seed):
            return queue, metric, crude


def random_varying(random, rate):
    phases = int(random.integers(2, 5))
    rates = random.gamma(2, size=phases) * (np.arange(phases) >= random.integers(2))
    rates, stay = rates * rate / rates.max(), math.exp(random.uniform(-2, 2))
    if random.integers(2):
        return jq.Periodic(rates, stay)
    jumps = random.uniform(0.2, 1, (phases, phases)) / stay
    return jq.MarkovModulated(rates, jumps - np.diag(jumps.sum(axis=1)))


def with_varying_arrivals(seed):
    random = np.random.default_rng([3, seed])
    while True:
        servers = int(math.exp(random.uniform(1, 5)))
        peak = servers * math.exp(-random.uniform(0, 2) / math.sqrt(servers))
        room = 0 if seed % 4 == 0 else [0, None, int(random.integers(1, 9))][random.integers(3)]
        queue = jq.Queue(random_varying(random, peak), random_law(random, 1.0), servers, room)
        residuals = random.exponential(size=int(peak))
        metric = jq.OverflowBy(random.uniform(0.2, 3), residuals) if seed % 4 == 0 else random_metric(random, queue)
        if crude := plain_truth(queue, metric, seed):
            return queue, metric, crude


@pytest.mark.slow
@pytest.mark.parametrize(("family", "count"), [(with_general_laws, 80), (with_varying_arrivals, 40)])
def test_tilts_against_plain_runs(family, count):
    """A tilt may refuse a model or fail to converge, which leaves it to splitting. Most must do neither."""
    scores = {}
    for seed in range(count):
        queue, metric, crude = family(seed)
        try:
            tilted = jq.estimate(queue, metric, method="tilted", rtol=0.02, seed=seed + 1000, max_seconds=12)
        except ValueError as refusal:
            print(seed, refusal)
            continue
        if tilted.converged:
            scores[seed] = z_score(tilted, crude.log_value, crude.relative_std_error)
    print(f"{len(scores)} of {count} converged")
    assert {seed: score for seed, score in scores.items() if not abs(score) < 4} == {}
    assert len(scores) >= 2 / 3 * count
