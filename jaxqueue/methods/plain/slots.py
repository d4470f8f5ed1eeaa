"""Setups of plain simulation for slots as counts, whose cost does not grow with the size of a batch."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ...engine.kernel import active_kernel
from ...engine.moments import Moments
from ...engine.program import Sizes
from ...engine.sampler import LANES, width_for
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.metrics.occupancy import AbstractTimeShare
from ...model.queue import Queue
from ...process.observables import AbstractObservable, FirstPassage, RecordObservable, on_device
from ...process.slots import ROW_COST, BatchSource, SlotBacklogObservable, Slots, given_slots
from .program import PlainProgram, Totals
from .recursion import once_through, to_horizon
from .sampler import Lengths, Scale, Setup

_SERVICES = 16
"""The first warm-up, in longest services. The start is forgotten within a few, unless the servers are nearly always
full."""
_LONGEST_WARM_UP = 2**16
_SHORTEST_STRETCH = 256
"""Slots. With fewer, the call would cost as much as the replication."""
_LONG_REPLICATION = 2**20
"""Cost past which replications go one vector of lanes at a time, so that a chunk is soon done."""
_SHORT_HORIZON = 2**14
"""Cost under which replications to a horizon go many at a time, to hide the call."""
_FLOATS_FOR_A_ROW = 16
"""A generous count of what a replication keeps for each row, with the copies that XLA may hold. It bounds memory."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SlotSetup(Setup):
    """From empty. Its bias is judged by the drift alone."""

    queue: Queue
    metrics: Sequence[AbstractMetric]
    services: int

    def refined(self, moments: Moments) -> "SlotSetup | None":
        if self.lengths.warm_up >= _LONGEST_WARM_UP:
            return None
        return slot_setup(self.queue, self.metrics, 4 * self.services)


def slot_setup(queue: Queue, metrics: Sequence[AbstractMetric], services: int = _SERVICES) -> SlotSetup:
    """The warm-up is as long as so many of the longest `services`."""
    slots = Slots(queue)
    stretch = slots.rows * max(services, math.ceil(_SHORTEST_STRETCH / slots.rows))
    lengths = Lengths.in_stretches(slots.rows * services, stretch)
    cost = ROW_COST * slots.rows * (lengths.warm_up + lengths.measured)
    sizes = Sizes(
        width_for(128 if cost < _LONG_REPLICATION else LANES, _FLOATS_FOR_A_ROW * slots.rows), active_kernel()
    )
    totals = Totals(tuple(map(_observable, metrics)))
    return SlotSetup(
        program=PlainProgram(sizes, slots, BatchSource(slots), totals, lengths.edges(1)),
        lengths=lengths,
        scales=[_scale(metric, queue) for metric in metrics],
        cost=cost,
        queue=queue,
        metrics=metrics,
        services=services,
    )


def slot_horizon_setup(queue: Queue, metric: OverflowBy) -> Setup:
    slots = Slots(queue)
    cost = ROW_COST * slots.rows * metric.t
    sizes = Sizes(width_for(2048 if cost < _SHORT_HORIZON else 64, _FLOATS_FOR_A_ROW * slots.rows), active_kernel())
    # The last step is the horizon. A float32 clock would stop counting slots at 2^24.
    edges = to_horizon(1, int(min(metric.t + 1, np.iinfo(np.int32).max)))
    totals = Totals((FirstPassage(on_device(OverflowBy(metric.t + 1), 1.0)),))
    return once_through(PlainProgram(sizes, slots, BatchSource(slots, given_slots(metric)), totals, edges), cost)


def _observable(metric: AbstractMetric) -> AbstractObservable:
    scaled = on_device(metric, 1.0)
    if isinstance(scaled, AbstractTimeShare):
        return SlotBacklogObservable(scaled.without_count(), np.array(metric.count, np.float32))
    return RecordObservable(scaled)


def _scale(metric: AbstractMetric, queue: Queue) -> Scale:
    """Readings are summed by slot, so their mean is already one over time."""
    factor = queue.mean_gap if metric.is_per_arrival else 1.0
    return Scale(math.log(factor), 1 / factor if metric.is_probability else math.inf)
