"""The kernel that runs a whole plain replication: the models and metrics that it covers, and the call to it."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.twins import Handler, Scratch
from ...model.laws.gamma import Exponential, Gamma
from ...model.metrics import AbstractMetric
from ...model.metrics.means import MeanBusy, MeanQueueLength, MeanResponse, MeanWait
from ...model.metrics.service_level import LateOrUnserved, ServiceLevel
from ...model.metrics.shares import Abandonment, Loss, ResponseAbove, WaitAbove
from ...model.queue import Queue
from ...process.blocks import BLOCK, sorting_floats, start_buffers
from ...process.observables import AbstractObservable, RecordObservable, observable_for
from ...process.recursion import Recursion
from ...process.sources import CustomerSource
from ...process.start import EquilibriumStart


class Reading(enum.IntEnum):
    """What the kernel can read from a customer's record, as kernels/calls.h numbers them."""

    GAP = 0
    UNSERVED = enum.auto()
    SERVED = enum.auto()
    LOST = enum.auto()
    ABANDONED = enum.auto()
    WAIT = enum.auto()
    RESPONSE = enum.auto()
    SERVICE_GIVEN = enum.auto()
    WAIT_ABOVE = enum.auto()
    RESPONSE_ABOVE = enum.auto()
    SERVED_IN_TIME = enum.auto()
    LATE_OR_UNSERVED = enum.auto()


READINGS: dict[type, Reading] = {
    Loss: Reading.LOST,
    Abandonment: Reading.ABANDONED,
    MeanWait: Reading.WAIT,
    MeanQueueLength: Reading.WAIT,
    MeanResponse: Reading.RESPONSE,
    MeanBusy: Reading.SERVICE_GIVEN,
    WaitAbove: Reading.WAIT_ABOVE,
    ResponseAbove: Reading.RESPONSE_ABOVE,
    ServiceLevel: Reading.SERVED_IN_TIME,
    LateOrUnserved: Reading.LATE_OR_UNSERVED,
}
"""By exact type, since a subclass may read something else."""


def covers(process: Any, source: Any, observables: Sequence[AbstractObservable]) -> bool:
    """Whether these are independent customers at one station, from its equilibrium start, with known metrics."""
    is_station = type(process) is Recursion and type(process.start) is EquilibriumStart and not process.gaps_lead
    is_renewal = type(source) is CustomerSource and source.phases is None
    are_known = all(type(each) is RecordObservable and type(each.metric) in READINGS for each in observables)
    return is_station and is_renewal and are_known


def sums(
    call: Handler,
    process: Any,
    source: CustomerSource,
    observables: Sequence[RecordObservable],
    edges: Array,
    keys: Array,
    replications: Array,
) -> Array:
    """For each part, rows of the unserved, the time and then each observable's readings."""
    own = [Reading.SERVED if each.counts_services else READINGS[type(each.metric)] for each in observables]
    readings = np.array([Reading.UNSERVED, Reading.GAP, *own], np.int32)
    thresholds = jnp.array([0, 0, *(each.metric.threshold for each in observables)], jnp.float32)
    is_impatient = source.patiences is not None
    laws = [buffer for law in (source.gaps, source.services, source.patiences) if law for buffer in law.buffers()]
    buffers = keys, replications, *laws, *start_buffers(process.start), process.places, edges, readings, thresholds
    room = process.place_rows or 0, process.place_rows is not None
    sizes = replications.size, source.span * BLOCK, readings.size, *room, is_impatient
    results = jax.ShapeDtypeStruct((edges.size - 1, readings.size, replications.size), np.float32)
    floats = readings.size + sorting_floats(process.start.thresholds.size, process.place_rows or 0)
    return call(results, buffers, sizes, Scratch(replications.size, floats), is_batched=True)


def example() -> tuple[Recursion, CustomerSource, tuple[AbstractObservable, ...]]:
    """A station at which customers wait, abandon and are turned away, with every metric that the kernel knows."""
    queue = Queue(Gamma(1, 2), Exponential(20), servers=18, waiting_room=3, patience=Exponential(4))
    metrics: list[AbstractMetric] = [kind(1.5) if getattr(kind, "time_fields", ()) else kind() for kind in READINGS]
    observables = *(observable_for(metric, queue, 1.0) for metric in metrics), RecordObservable(MeanBusy())
    process = Recursion.of(queue, EquilibriumStart(queue, queue.offered_load, 1.0))
    return process, CustomerSource.of(queue, 1.0), observables
