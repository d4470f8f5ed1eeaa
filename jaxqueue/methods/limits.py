"""How large a queue can be simulated, and the finite queue that stands in for one with servers without end."""

import math
from collections.abc import Sequence

import numpy as np

from ..model.arrivals import Batches, grown
from ..model.checks import InputError
from ..model.laws import AbstractLaw
from ..model.metrics import AbstractMetric
from ..model.queue import MOST_SIMULATED, Queue
from ..model.trace import Trace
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


def _far_quantile(law: AbstractLaw) -> float:
    """The value that one draw in e^12 passes. So few stay longer, or bring more, that other margins cover them."""
    return float(law.inverse_hazard(np.array([12.0]))[0])


def _never_short(queue: Queue, count: int) -> int:
    """Servers enough to stand in for infinitely many, when `count` present is asked about."""
    arrivals = queue.arrivals
    least = max(count, math.ceil(queue.offered_load))
    if isinstance(arrivals, Trace):
        # Those present came within one long service, and so in the few blocks that it overlaps.
        stay = _far_quantile(queue.service)
        return least + math.ceil(arrivals.most_within(min(stay, arrivals.block)) * (2 + stay / arrivals.block))
    if isinstance(arrivals, Batches):
        # Every customer to spare when they come one by one is taken to bring a very large batch.
        spare = _never_short(queue.replace(arrivals=grown(arrivals.arrivals, arrivals.size.mean)), count) - least
        return least + spare * math.ceil(_far_quantile(arrivals.size))
    if isinstance(arrivals, AbstractVarying):
        queue = poisson_like(queue, float(arrivals.rates.max()))
        least = max(count, math.ceil(queue.offered_load))
    enough = BuildUp(queue.gaps, queue.service, max(count - 1, 1)).exponent + _RARER
    spare = 8
    while least + spare <= MOST_SIMULATED and not never_fills(queue.gaps, queue.service, least + spare):
        if BuildUp(queue.gaps, queue.service, least + spare).exponent > enough:
            break
        spare *= 2
    return least + spare
