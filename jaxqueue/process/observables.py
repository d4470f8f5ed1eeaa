"""Metrics on the device: what each reads from a step, and the known factor that turns a mean reading into its value."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.lookup import bucket
from ..engine.quantiles import LONGEST
from ..engine.streams import Streams
from ..engine.twins import unrolled_scan
from ..model.metrics import AbstractMetric
from ..model.metrics.occupancy import AbstractTimeShare
from ..model.queue import Queue
from ..model.record import Backlog
from .blocks import idle, overlap_block
from .step import State


class AbstractObservable(eqx.Module):
    """Reads the outcome of each step. `metric` has its times in the device's unit."""

    metric: AbstractMetric

    @property
    def rows(self) -> int:
        """The floats that it keeps for each replication, which count towards a chunk's memory."""
        return 0

    def init(self, state: Any, streams: Streams) -> Any:
        """What it must remember between steps, given the state at the start."""
        return None

    @abc.abstractmethod
    def read(self, kept: Any, outcome: Any, streams: Streams) -> tuple[Any, Array]:
        """What it remembers next, and the step's readings, as [rows of the record, replications]."""

    def spans(self, outcome: Any, readings: Array) -> tuple[Array, Array]:
        """For an average over time: how long after its arrival each reading starts, and how long it lasts."""
        return jnp.zeros_like(readings), readings

    def is_running(self, kept: Any) -> Array | None:
        """Which replications have yet to show its answer. None if it is an average, which is never over."""
        return None

    def scaled(self, factor: Array) -> Self:
        """For a path whose times are all multiplied by `factor`."""
        return dataclasses.replace(self, metric=self.metric.scaled(factor))


class RecordObservable(AbstractObservable):
    """A metric that reads records, in any process."""

    counts_services: bool = eqx.field(static=True, default=False)
    """Whether to read each service as 1, and leave its mean to `log_scale`. That removes the service's own variance."""

    def read(self, kept: None, outcome: Any, streams: Streams) -> tuple[None, Array]:
        record = outcome.record
        if self.counts_services:
            record = record._replace(service=jnp.ones_like(record.service))
        readings = self.metric.read(record).astype(jnp.float32)
        return None, readings if outcome.weights is None else readings * outcome.weights

    def spans(self, outcome: Any, readings: Array) -> tuple[Array, Array]:
        return self.metric.counts_from(outcome.record), self.metric.read(outcome.record)


class Stays(NamedTuple):
    longest: Array
    """The time left of the `count` customers who will stay the longest, sorted."""
    workload: Array | None


class BacklogObservable(AbstractObservable):
    """A share of time, in the recursion. That fixes each customer's departure on arrival, so it is read ahead."""

    metric: AbstractTimeShare
    count: np.ndarray
    """The metric's own is blanked, so that a sweep over counts compiles only once for each number of rows."""
    count_rows: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return self.count_rows

    def init(self, state: State, streams: Streams) -> Stays:
        stays = jnp.where(state.servers < jnp.inf, state.servers, 0)
        nobody = idle(self.count, self.rows, streams.width)
        longest, _ = overlap_block(nobody, stays, jnp.zeros_like(stays), streams.kernel)
        return Stays(longest, stays[0] if self.metric.needs_workload else None)

    def read(self, kept: Stays, outcome: Any, streams: Streams, gaps: Array | None = None) -> tuple[Stays, Array]:
        """Each reading is over the customer's own gap, or over `gaps`, which are other draws from the same law."""
        record = outcome.record
        longest, lasting = overlap_block(kept.longest, record.response, record.gap, streams.kernel)
        workload = workloads = None
        if kept.workload is not None:
            workload, workloads = unrolled_scan(_add_work, kept.workload, (record.response, record.gap))
        backlog = Backlog(record.gap if gaps is None else gaps, lasting, workloads)
        return Stays(longest, workload), self.metric.read_backlog(backlog)


def _add_work(work: Array, stay_and_gap: tuple[Array, Array]) -> tuple[Array, Array]:
    """At one server with no abandonment, the workload lasts until the last customer present leaves."""
    stay, gap = stay_and_gap
    work = jnp.maximum(work, stay)
    return jnp.maximum(work - gap, 0), work


class Passage(NamedTuple):
    time: Array
    """Of the last arrival so far."""
    first: Array
    """The time of the first event, or infinity."""


class FirstPassage(AbstractObservable):
    """Reads 1 at the step of the first customer that the metric picks out, if that is by its horizon.

    Each gap must lead up to its customer.
    """

    def init(self, state: Any, streams: Streams) -> Passage:
        return Passage(jnp.zeros(streams.width, jnp.float32), jnp.full(streams.width, jnp.inf, jnp.float32))

    def read(self, kept: Passage, outcome: Any, streams: Streams) -> tuple[Passage, Array]:
        record = outcome.record
        is_event = self.metric.read(record)
        if outcome.weights is not None:
            is_event &= outcome.weights > 0
        times = kept.time + jnp.cumsum(record.gap, axis=0)
        first = jnp.where(is_event, times, jnp.inf).min(axis=0)
        is_in_time = (kept.first == jnp.inf) & (first <= self.metric.threshold)
        return Passage(times[-1], jnp.minimum(first, kept.first)), is_in_time[None].astype(jnp.float32)

    def is_running(self, kept: Passage) -> Array:
        return (kept.time <= self.metric.threshold) & (kept.first == jnp.inf)


def on_device(metric: AbstractMetric, unit: float) -> Any:
    """The metric with its times as float32 counts of `unit`."""
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda times: np.minimum(times, LONGEST).astype(np.float32), metric.scaled(1 / unit))


def observable_for(metric: AbstractMetric, queue: Queue, unit: float) -> AbstractObservable:
    """The metric's observable in the recursion."""
    scaled = on_device(metric, unit)
    if isinstance(scaled, AbstractTimeShare):
        return BacklogObservable(scaled.without_count(), np.array(metric.count, np.float32), bucket(metric.count))
    if not metric.is_steady_state:
        return FirstPassage(scaled)
    return RecordObservable(scaled, counts_services(metric, queue))


def counts_services(metric: AbstractMetric, queue: Queue) -> bool:
    return metric.is_proportional_to_service and queue.has_independent_service


def log_scale(metric: AbstractMetric, queue: Queue, unit: float) -> float:
    """The log of the metric over the mean reading of its `observable_for`. Over time, it follows from Little's law."""
    each = queue.service.mean if counts_services(metric, queue) else unit if metric.reads_time else 1.0
    return math.log(each if metric.is_per_arrival else each / queue.mean_gap)


def reads_yes_or_no(metric: AbstractMetric, queue: Queue) -> bool:
    return (metric.is_probability and metric.is_per_arrival) or counts_services(metric, queue)
