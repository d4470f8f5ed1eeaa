"""Each contender timed on all cores, after compiling."""

import dataclasses
import functools
import math
import multiprocessing
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np

import jaxqueue as jq
from jaxqueue.engine.sampler import worker_count

from . import cimba_model, numba_loop, python_models
from .model import Model
from .numba_tilted import Sampler

WARM_UP_PER_SERVER = 10
ROUNDS = 3


@dataclasses.dataclass(frozen=True)
class Timing:
    value: float
    relative_std_error: float
    seconds: float
    replications: int
    customers: int = 0

    @staticmethod
    def pooled(runs: Sequence["Timing"]) -> "Timing":
        count = sum(run.replications for run in runs)
        value = sum(run.value * run.replications for run in runs) / count
        error = math.hypot(*(run.relative_std_error * run.replications for run in runs)) / count
        return Timing(value, error, sum(run.seconds for run in runs), count, sum(run.customers for run in runs))

    @property
    def work(self) -> float:
        """Relative variance times wall time: the seconds that a relative variance of 1 would take."""
        return self.relative_std_error**2 * self.seconds

    @property
    def nanoseconds(self) -> float:
        """Wall time for each customer."""
        return 1e9 * self.seconds / self.customers


def queue_of(model: Model) -> jq.Queue:
    return jq.Queue(jq.Gamma(model.mean_gap, 2), jq.Uniform(0, 1), model.servers, None if model.waits else 0)


def _estimate(model: Model, **options: Any) -> jq.Estimate:
    result = jq.estimate(queue_of(model), jq.MeanWait() if model.waits else jq.Loss(), **options)
    let_finish()
    return result


def let_finish() -> None:
    """Wait for the chunks that were running when an estimate returned, which would slow whatever is timed next."""
    for thread in threading.enumerate():
        if thread.name.startswith("jaxqueue"):
            thread.join()


def compiling(model: Model, method: str) -> float:
    """The extra seconds that a first call takes."""
    jax.clear_caches()
    first, again = (_estimate(model, method=method, rtol=0.5, max_seconds=0.1).seconds for _ in range(2))
    return first - again


def ours(model: Model, method: str, rtol: float, seed: int, seconds: float = 60) -> Timing:
    """A whole `estimate` call, with its planning and warm-up."""
    _estimate(model, method=method, rtol=rtol, max_seconds=0.01)
    result = _estimate(model, method=method, rtol=rtol, seed=seed, max_seconds=seconds)
    return Timing(result.value, result.relative_std_error, result.seconds, result.replications)


def in_turn(*contenders: Callable[[int], Timing]) -> list[Timing]:
    """Each contender's rounds pooled. They take turns, so that a change in the machine's speed falls on all."""
    timings = [[contender(seed) for contender in contenders] for seed in range(ROUNDS)]
    return [Timing.pooled(column) for column in zip(*timings, strict=True)]


def timed(run: Callable[[], list[float]], customers: int) -> Timing:
    began = time.perf_counter()
    values = run()
    seconds, mean = time.perf_counter() - began, statistics.fmean(values)
    error = statistics.stdev(values) / len(values) ** 0.5 / mean if mean else float("inf")
    return Timing(mean, error, seconds, len(values), customers * len(values))


def _on_all_cores(
    pool: futures.Executor, run: Callable[..., float], model: Model, customers: int, seeds: range
) -> Timing:
    warm_up = WARM_UP_PER_SERVER * model.servers
    with pool:
        list(pool.map(run, *zip(*[(model, 1, 100, 0)] * 4 * worker_count(), strict=True)))
        jobs = [(model, warm_up, customers, seed) for seed in seeds]
        return timed(lambda: list(pool.map(run, *zip(*jobs, strict=True))), warm_up + customers)


def numba(model: Model, seed: int) -> Timing:
    """About 130 million customers, in replications long enough for the warm-up to cost under a tenth."""
    customers = max(200_000, 10 * WARM_UP_PER_SERVER * model.servers)
    count = 2**27 // customers
    seeds = range(seed * count, (seed + 1) * count)
    return _on_all_cores(futures.ThreadPoolExecutor(worker_count()), numba_loop.run, model, customers, seeds)


def numba_tilt(sampler: Sampler, seed: int, jobs: int = 64, each: int = 5000) -> Timing:
    """Its planning is not timed."""
    run = functools.partial(sampler, each)
    run(0)
    with futures.ThreadPoolExecutor(worker_count()) as pool:
        began = time.perf_counter()
        values = np.concatenate(list(pool.map(run, range(seed * jobs, (seed + 1) * jobs))))
    seconds = time.perf_counter() - began
    return Timing(values.mean(), values.std() / values.mean() / values.size**0.5, seconds, values.size)


def cimba(model: Model) -> Timing:
    warm_up, customers = WARM_UP_PER_SERVER * model.servers, 200_000
    cimba_model.run_all(model, 1, 100, 2, worker_count())
    return timed(lambda: cimba_model.run_all(model, warm_up, customers, 100, worker_count()), warm_up + customers)


def processes() -> futures.Executor:
    return futures.ProcessPoolExecutor(worker_count(), mp_context=multiprocessing.get_context("spawn"))


def simpy(model: Model) -> Timing:
    return _on_all_cores(processes(), python_models.run_simpy, model, 200_000, range(16))


def ciw(model: Model) -> Timing:
    return _on_all_cores(processes(), python_models.run_ciw, model, 50_000, range(8))
