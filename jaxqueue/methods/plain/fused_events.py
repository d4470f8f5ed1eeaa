"""The kernel in which a GPU's thread runs the event process up to its alarm, and adds up readings as it goes."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.twins import Handler
from ...model.metrics import InSystemAtLeast, Loss, MeanBusy, MeanQueueLength, MeanResponse, WaitAbove
from ...process.events.observables import (
    AbstractEventObservable,
    CustomerObservable,
    LevelObservable,
    event_observable,
)
from ...process.events.state import State
from ...process.events.stretch import More, call_events, example_network
from ...process.events.tables import NetworkTables, network_tables
from ...process.events.views import CUSTOMER_COLUMNS, VISIT_COLUMNS
from .fused import READINGS, Reading

_MOST_OBSERVABLES = 16
"""A thread looks at each for every event. Many thresholds are better ranked, a stretch of events at a time."""
_TOTAL_FLOATS = 6
"""The size of `Total` in kernels/events/totals.cc."""


class View(enum.IntEnum):
    """What an observable is a mean over, as kernels/events/views.h numbers them."""

    CUSTOMERS = 0
    VISITS = enum.auto()
    VISITS_OVER_TIME = enum.auto()
    LEVEL = enum.auto()


def covers(families: Sequence[Any]) -> bool:
    """Whether the kernel knows every metric of the families of an `EventTotals`."""
    are_known = all(type(family.first.metric) in (*READINGS, InSystemAtLeast) for family in families)
    return are_known and 0 < sum(family.members.size for family in families) <= _MOST_OBSERVABLES


def _rows(family: Any) -> tuple[Array, ...]:
    """For each member: its view, its reading, its threshold or count, and its weights."""
    first = family.first
    if type(first) is LevelObservable:
        view, reading, threshold = View.LEVEL, Reading.GAP, first.count
    else:
        of_visits = View.VISITS if first.metric.is_per_arrival else View.VISITS_OVER_TIME
        view = View.CUSTOMERS if type(first) is CustomerObservable else of_visits
        reading, threshold = READINGS[type(first.metric)], family.metrics.threshold
    size = family.members.size
    numbers = (
        jnp.full(size, view, jnp.int32),
        jnp.full(size, reading, jnp.int32),
        jnp.full(size, threshold, jnp.float32),
    )
    return *numbers, jnp.tile(first.weights, (size, 1))


def to_alarm(call: Handler, tables: NetworkTables, families: Sequence[Any], state: State) -> tuple[State, Array, Array]:
    """The state at the alarm, and the amounts and counts on the way, as [observables, replications]."""
    members = jnp.concatenate([family.members for family in families])
    columns = (jnp.concatenate(column) for column in zip(*map(_rows, families), strict=True))
    buffers = tuple(jnp.zeros_like(column).at[members].set(column) for column in columns)
    sums = jax.ShapeDtypeStruct((members.size, state.replication.size), np.float32)
    more = More(buffers, (members.size,), (sums, sums), _TOTAL_FLOATS * members.size)
    state, _, (amounts, counts) = call_events(call, tables, state, 1, VISIT_COLUMNS + CUSTOMER_COLUMNS, more)
    return state, amounts, counts


def example() -> tuple[NetworkTables, list[AbstractEventObservable]]:
    """A network with an observable of each view."""
    network = example_network()
    metrics = [Loss(), MeanResponse(), WaitAbove(1, of="desk"), MeanBusy(), WaitAbove(0, of="desk")]
    metrics += [MeanQueueLength(of="office"), InSystemAtLeast(3, of="desk")]
    return network_tables(network, 1.0), [event_observable(metric, network, 1.0) for metric in metrics]
