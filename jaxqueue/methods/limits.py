"""How large a queue can be simulated, and the finite queue that stands in for one with servers without end."""

import math
from collections.abc import Sequence

from ..model.checks import InputError
from ..model.metrics import AbstractMetric
from ..model.queue import MOST_SIMULATED, Queue
from ..model.varying import AbstractVarying
from ..theory.decay import BuildUp, never_fills
from ..theory.shape import QueueShape
from ..theory.stand_ins import poisson_like

_RARER = 30
"""The stand-in's servers all fill e^30 times less often than the number asked about, which no precision resolves."""


def simulated(queue: Queue, metrics: Sequence[AbstractMetric]) -> Queue:
    """The queue to simulate, refused if its arrays would be too long."""
    most_present = max(metric.count for metric in metrics)
    if queue.servers == math.inf or (most_present and QueueShape(queue).never_fills(queue.servers)):
        require_rows(metrics)
        queue = queue.replace(servers=_never_short(queue, most_present), waiting_room=0, patience=None)
    _require_size("servers", queue.servers)
    _require_size("waiting_room", queue.waiting_room or 0)
    return queue


def require_rows(metrics: Sequence[AbstractMetric]) -> None:
    """The recursion keeps a row for each customer that a metric counts."""
    for metric in metrics:
        _require_size(f"the number present in {type(metric).__name__}", metric.count)


def _require_size(name: str, size: float) -> None:
    if size > MOST_SIMULATED:
        raise InputError(f"{name} must be at most {MOST_SIMULATED:,} to simulate, not {size:,}")


def _never_short(queue: Queue, count: int) -> int:
    """Servers enough to stand in for infinitely many, when `count` present is asked about."""
    if isinstance(queue.arrivals, AbstractVarying):
        queue = poisson_like(queue, float(queue.arrivals.rates.max()))
    least = max(count, math.ceil(queue.offered_load))
    enough = BuildUp(queue.gaps, queue.service, max(count - 1, 1)).exponent + _RARER
    spare = 8
    while least + spare <= MOST_SIMULATED and not never_fills(queue.gaps, queue.service, least + spare):
        if BuildUp(queue.gaps, queue.service, least + spare).exponent > enough:
            break
        spare *= 2
    return least + spare
