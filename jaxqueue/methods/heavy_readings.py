"""Readings that are infinite or have infinite variance, so that no interval from their spread can be trusted."""

import math

import jax
import numpy as np

from ..model.checks import Floats, InputError
from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from ..model.record import Record
from ..process.observables import counts_services
from ..theory.moments import wait_tail_index

_FAR = 1e6
"""Means. A reading's growth is measured out here, where its lower powers no longer show."""


def require_finite(metric: AbstractMetric, readings: Floats) -> None:
    if not np.isfinite(readings).all():
        raise InputError(f"{metric!r} reads infinity or NaN for some customers, as the log of a wait of 0 does")


def has_infinite_variance(queue: Queue, metric: AbstractMetric) -> bool:
    """Judged from how fast the metric's own `read` grows with each time that has a power tail."""
    if metric.is_probability or counts_services(metric, queue):
        return False
    gap_index = queue.gaps.tail_index if queue.is_renewal else math.inf
    # A run's mean gathers the area under each backlog, which grows by one power more than its highest reading.
    tails = (("wait", wait_tail_index(queue) - 1), ("service", queue.service.tail_index), ("gap", gap_index))
    return any(index < math.inf and max(index, 1e-9) <= 2 * _power(queue, metric, time) for time, index in tails)


def _power(queue: Queue, metric: AbstractMetric, time: str) -> float:
    """The p for which a served customer's reading grows as one of its times to the power p."""
    usual = {"gap": queue.mean_gap, "service": queue.service.mean, "wait": queue.service.mean}
    times = {name: mean * (np.array([_FAR, 2 * _FAR]) if name == time else np.ones(2)) for name, mean in usual.items()}
    no = np.zeros(2, bool)
    record = Record(**times, response=times["wait"] + times["service"], lost=no, abandoned=no)
    with jax.enable_x64(True):
        near, far = abs(np.asarray(metric.read(record), np.float64))
    if not math.isfinite(far):
        return math.inf
    return round(math.log2(far / near), 3) if near and far else 0.0
