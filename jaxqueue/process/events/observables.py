"""Metrics in the event process: what each reads from a stretch of events, through the metric's own `read`."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.metrics import AbstractMetric
from ...model.metrics.occupancy import AbstractTimeShare
from ...model.network import Network
from ...model.record import Backlog
from ..observables import on_device
from .state import Event, Happening
from .views import CUSTOMER_COLUMNS, VISIT_COLUMNS, customer_view, visit_view

_FEW_CLASSES = 8
"""With more, a comparison for each class costs more than one lookup."""


class Readings(NamedTuple):
    """An entry for each event, as [steps, replications]."""

    amounts: Array
    counts: Array | None
    """1 for each arrival that the amounts are averaged over. None for an average over time."""
    time: Any
    """When each amount falls, if that was asked for: the arrival, or the start of the stretch of time it stands for."""
    delay: Any = 0.0
    """Add this to `time`."""
    length: Any = 0.0
    """Of that stretch."""


class AbstractEventObservable(eqx.Module):
    """`metric` has its times in the process's unit."""

    metric: Any
    weights: np.ndarray
    """For each class: 0 if the metric is not `of` it."""

    @abc.abstractmethod
    def columns(self, is_timed: bool) -> tuple[str, ...]:
        """Those of `Event` that it reads."""

    def init(self, width: int) -> Any:
        """What it must remember between stretches, in an empty network."""
        return None

    @abc.abstractmethod
    def read(self, kept: Any, event: Event) -> tuple[Any, Readings]: ...

    def _weight(self, event: Event) -> Array:
        """Comparing with a few classes vectorises, and looking them up does not."""
        if self.weights.size > _FEW_CLASSES:
            return jnp.asarray(self.weights)[event.kind]
        terms = (jnp.where(event.kind == kind, self.weights[kind], 0) for kind in range(self.weights.size))
        return sum(terms, jnp.float32(0))


class CustomerObservable(AbstractEventObservable):
    """A mean over the customers from outside, each read as it leaves the network."""

    def columns(self, is_timed: bool) -> tuple[str, ...]:
        return CUSTOMER_COLUMNS + ("entered",) * is_timed

    def read(self, kept: None, event: Event) -> tuple[None, Readings]:
        record, ends = customer_view(event)
        amounts = jnp.where(ends, self.metric.read(record).astype(jnp.float32), 0)
        return None, Readings(amounts, ends.astype(jnp.float32), event.entered)


class VisitObservable(AbstractEventObservable):
    """A mean over visits, each read as it ends, or by Little's law a mean over time."""

    def columns(self, is_timed: bool) -> tuple[str, ...]:
        return VISIT_COLUMNS + ("arrived",) * is_timed

    def read(self, kept: None, event: Event) -> tuple[None, Readings]:
        record, ends = visit_view(event)
        weights = jnp.where(ends, self._weight(event), 0)
        readings = jnp.where(weights > 0, self.metric.read(record).astype(jnp.float32), 0)
        if self.metric.is_per_arrival:
            return None, Readings(readings, weights, event.arrived)
        return None, Readings(readings * weights, None, event.arrived, self.metric.counts_from(record), readings)


class Level(NamedTuple):
    present: Array
    workload: Array


class LevelObservable(AbstractEventObservable):
    """A share of time, read between each event and the next."""

    count: np.ndarray

    def columns(self, is_timed: bool) -> tuple[str, ...]:
        return ("elapsed",) + ("service",) * self.metric.needs_workload + ("now",) * is_timed

    def init(self, width: int) -> Level:
        return Level(jnp.zeros(width, jnp.int32), jnp.zeros(width, jnp.float32))

    def read(self, kept: Level, event: Event) -> tuple[Level, Readings]:
        is_watched = self._weight(event) > 0
        joins = is_watched & (event.happening == Happening.JOINED)
        leaves = is_watched & ((event.happening == Happening.SERVED) | (event.happening == Happening.ABANDONED))
        changes = joins.astype(jnp.int32) - leaves
        services = jnp.where(joins, event.service, 0) if self.metric.needs_workload else None

        def advance(level: Level, row: tuple[Array, Array, Array | None]) -> tuple[Level, Level]:
            elapsed, change, service = row
            present = level.present + change
            if service is None:
                return level._replace(present=present), level
            # One server works it off at unit speed. Setting it to 0 when nobody is there keeps rounding from adding up.
            workload = jnp.where(present > 0, jnp.maximum(level.workload - elapsed, 0) + service, 0)
            return Level(present, workload), level

        kept, before = lax.scan(advance, kept, (event.elapsed, changes, services))
        lasting = jnp.where(before.present >= self.count, event.elapsed, 0)
        readings = self.metric.read_backlog(Backlog(event.elapsed, lasting, before.workload))
        return kept, Readings(readings, None, event.now, -event.elapsed, readings)


def event_observable(metric: AbstractMetric, network: Network, unit: float) -> AbstractEventObservable:
    chosen = network.classes_of(metric.of)
    weights = np.array([name in chosen for name in network.classes], np.float32)
    scaled = on_device(metric, unit)
    if isinstance(scaled, AbstractTimeShare):
        return LevelObservable(scaled.without_count(), weights, np.array(metric.count, np.int32))
    if metric.is_per_arrival:
        return (CustomerObservable if metric.of is None else VisitObservable)(scaled, weights)
    if metric.is_proportional_to_service:
        # Servers are counted, and not the customers who hold them.
        needs = [kind.needs for kind in network.classes.values()]
        weights *= [need.get(metric.of, 0) if metric.of in network.stations else sum(need.values()) for need in needs]
    return VisitObservable(scaled, weights)
