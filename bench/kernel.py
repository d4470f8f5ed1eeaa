"""What one customer costs: by law, and against the most that the processor's vector units can do."""

import math
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import numba
import numpy as np

import jaxqueue as jq
from jaxqueue.cli.gpu_check import using_kernel
from jaxqueue.engine.driver import Goal, drive
from jaxqueue.engine.sampler import AbstractSampler, worker_count
from jaxqueue.methods.plain import plain_sampler
from jaxqueue.methods.tilted.plan import renewal_plan

from .contenders import let_finish, queue_of
from .model import Model
from .output import shown

_SAMPLES = np.random.default_rng(0).lognormal(-0.5, 1, 100_000)
_LAWS: dict[str, Callable[[float], Any]] = {
    "exponential": jq.Exponential,
    "gamma, scv 2": lambda mean: jq.Gamma(mean, 2),
    "log-normal, scv 2": lambda mean: jq.LogNormal(mean=mean, sd=mean * 2**0.5),
    "empirical, 100,000 values": lambda mean: jq.Empirical(mean * _SAMPLES),
}
_DRAW_OPERATIONS = 72 + 22 + 12
"""Threefry, the standard exponential and the cubic. Loads, stores and shuffles are not counted."""
_ROUNDS = 32
_PAST = 1024


def _nanoseconds(sampler: AbstractSampler, customers: float) -> float:
    """Wall time for each customer, once compiled."""
    drive(sampler, Goal(1e-9, 0.95, 0, 0))
    let_finish()
    began = time.monotonic()
    run = drive(sampler, Goal(1e-9, 0.95, 0, began + 1))
    seconds = time.monotonic() - began
    let_finish()
    return 1e9 * seconds / run.replications / customers


def _plain(queue: jq.Queue) -> float:
    sampler = plain_sampler(queue, [jq.Loss()], 1e-6)
    return _nanoseconds(sampler, sampler.setup.cost)


def _tilted(queue: jq.Queue) -> float:
    """Every law goes equally far back, so that the start is shared among as many customers."""
    return _nanoseconds(renewal_plan(queue, jq.Loss(), 1e-6).with_depth(lead=0, past=_PAST).sampler(), _PAST)


def laws() -> None:
    def costs(law: Callable[[float], Any]) -> list[float]:
        common, rare = (jq.Queue(law(1 / load), law(1), 100, 0) for load in (90, 50))
        with using_kernel("jax"):
            pure = _plain(common)
        return [_plain(common), _tilted(rare), pure]

    medians = np.median([[costs(law) for law in _LAWS.values()] for _ in range(3)], axis=0)
    title = "Wall ns per customer on 100 servers, gaps and service of one kind, and the ratio to the exponential"
    with shown(title, "law", "plain", "tilted", "plain, pure JAX") as table:
        for name, row in zip(_LAWS, medians, strict=True):
            table.add_row(
                name, *(f"{cost:.1f} ({cost / base:.2f})" for cost, base in zip(row, medians[0], strict=True))
            )


@numba.njit(nogil=True)
def _churn(words: Any, repeats: int) -> None:
    """Additions and exclusive ors on 32-bit words, in independent chains that stay in registers."""
    for _ in range(repeats):
        for i in range(words.shape[1]):
            a, b, c, d = words[0, i], words[1, i], words[2, i], words[3, i]
            for _ in range(_ROUNDS):
                a, c = numba.uint32(a + b), numba.uint32(c + d)
                b, d = numba.uint32(a ^ b), numba.uint32(c ^ d)
            words[0, i], words[1, i], words[2, i], words[3, i] = a, b, c, d


def _peak_per_nanosecond(repeats: int = 200_000, width: int = 1024) -> float:
    arrays = [np.random.default_rng(0).integers(0, 2**32, (4, width), np.uint32) for _ in range(worker_count())]
    _churn(arrays[0], 1)
    with futures.ThreadPoolExecutor(len(arrays)) as pool:
        began = time.perf_counter()
        list(pool.map(_churn, arrays, [repeats] * len(arrays)))
    return 4 * _ROUNDS * width * repeats * len(arrays) / (time.perf_counter() - began) / 1e9


def peak() -> None:
    columns = "servers", "operations a customer", "wall ns a customer", "peak, operations a ns", "share of the peak"
    with shown("Plain simulation of loss, in operations on 32-bit lanes; medians of 3", *columns) as table:
        for servers in (10, 100):
            # The tip is aged and merged for each customer. Each further 8 rows are, once in 8, by 25 comparators.
            operations = 2 * _DRAW_OPERATIONS + 29 + (math.ceil(servers / 8) - 1) * (8 + 2 * 25) / 8
            queue = queue_of(Model(servers, 0.9))
            each, most = np.median([(_plain(queue), _peak_per_nanosecond()) for _ in range(3)], axis=0)
            table.add_row(
                str(servers), f"{operations:.0f}", f"{each:.2f}", f"{most:.0f}", f"{operations / each / most:.0%}"
            )
