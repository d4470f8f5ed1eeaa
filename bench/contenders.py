"""Each contender timed on all cores, after compiling."""

import dataclasses
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent import futures

import jaxqueue as jq
from jaxqueue.engine.sampler import worker_count

from . import cimba_model, numba_loop, python_models
from .model import Model

WARM_UP_PER_SERVER = 40


@dataclasses.dataclass(frozen=True)
class Timing:
    value: float
    relative_std_error: float
    seconds: float
    replications: int
    customers: int = 0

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


def ours(model: Model, method: str, rtol: float, seconds: float = 60) -> tuple[Timing, float]:
    """A whole `estimate` call with its planning and warm-up, and the extra time that the first call took."""
    queue, metric = queue_of(model), jq.MeanWait() if model.waits else jq.Loss()
    first, again = (jq.estimate(queue, metric, method=method, rtol=0.5, seed=1).seconds for _ in range(2))
    result = jq.estimate(queue, metric, method=method, rtol=rtol, max_seconds=seconds)
    return Timing(result.value, result.relative_std_error, result.seconds, result.replications), first - again


def _timed(run: Callable[[], list[float]], customers: int) -> Timing:
    began = time.perf_counter()
    values = run()
    seconds, mean = time.perf_counter() - began, statistics.fmean(values)
    error = statistics.stdev(values) / len(values) ** 0.5 / mean if mean else float("inf")
    return Timing(mean, error, seconds, len(values), customers * len(values))


def _pooled(pool: futures.Executor, run: Callable[..., float], model: Model, customers: int, count: int) -> Timing:
    warm_up = WARM_UP_PER_SERVER * model.servers
    with pool:
        list(pool.map(run, *zip(*[(model, 1, 100, 0)] * 4 * worker_count(), strict=True)))
        jobs = [(model, warm_up, customers, seed) for seed in range(count)]
        return _timed(lambda: list(pool.map(run, *zip(*jobs, strict=True))), warm_up + customers)


def numba(model: Model, customers: int = 200_000, count: int = 2000) -> Timing:
    return _pooled(futures.ThreadPoolExecutor(worker_count()), numba_loop.run, model, customers, count)


def cimba(model: Model) -> Timing:
    warm_up, customers = WARM_UP_PER_SERVER * model.servers, 200_000
    cimba_model.run_all(model, 1, 100, 2, worker_count())
    return _timed(lambda: cimba_model.run_all(model, warm_up, customers, 100, worker_count()), warm_up + customers)


def _processes() -> futures.Executor:
    return futures.ProcessPoolExecutor(worker_count(), mp_context=multiprocessing.get_context("spawn"))


def simpy(model: Model) -> Timing:
    return _pooled(_processes(), python_models.run_simpy, model, 200_000, 16)


def ciw(model: Model) -> Timing:
    return _pooled(_processes(), python_models.run_ciw, model, 50_000, 8)
