"""The state at time 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.streams import Stream
from .state import Customers, Purpose, Sources, State, Stations, Status, either, filled
from .tables import NONE, NetworkTables
from .times import END, NEVER, ZERO, Time

_STREAMS = np.array(
    [Stream.GAPS, Stream.SERVICES, Stream.PATIENCES, Stream.START, Stream.PHASES, Stream.START], np.int32
)
"""For each `Purpose`. The start draws nothing, so its stream is free for routes and batches."""


class Present(NamedTuple):
    """Who is there at time 0, in a network of one class."""

    residuals: Time = Time(np.zeros(0, np.int32), np.zeros(0, np.float32))
    """The service left of each who is being served."""
    waiting: int = 0
    """These join the line at time 0."""


NOBODY = Present()


def first_state(tables: NetworkTables, keys: Array, replication: Array, rows: int, present: Present = NOBODY) -> State:
    """One replication, with room for `rows` customers. `keys` has a row for each `Stream`."""
    tables = jax.tree.map(jnp.asarray, tables)
    serving = present.residuals.whole.size
    count = jnp.asarray(serving + present.waiting, jnp.int32)
    none = jnp.zeros_like(tables.shifts)
    shift_due = either(tables.shifts > 1, tables.shift_width, NEVER)
    return State(
        customers=_customers(rows, present),
        sources=_sources(tables),
        stations=Stations(busy=none + serving, waiting=none, shift=none, shift_due=shift_due),
        now=jax.tree.map(jnp.asarray, ZERO),
        alarm=jax.tree.map(jnp.asarray, END),
        calling=jnp.int32(0),
        orders=count,
        numbers=count,
        is_full=jnp.int32(0),
        keys=jnp.asarray(keys)[_STREAMS].at[Purpose.BATCH, 0].add(np.uint32(1)),
        replication=jnp.asarray(replication, jnp.uint32),
    )


def with_rows(state: State, rows: int) -> State:
    """The same state of one replication, in a larger table."""
    spare = _customers(rows - state.customers.status.size, NOBODY)
    customers = jax.tree.map(lambda *parts: jnp.concatenate(parts), state.customers, spare)
    return state._replace(customers=customers, is_full=jnp.zeros_like(state.is_full))


def _customers(rows: int, present: Present) -> Customers:
    row = jnp.arange(rows, dtype=jnp.int32)
    serving = present.residuals.whole.size
    status = jnp.select([row < serving, row < serving + present.waiting], [Status.SERVING, Status.MOVING], Status.FREE)
    service = jax.tree.map(lambda part: jnp.pad(part, (0, rows - serving)), present.residuals)
    zero = filled(ZERO, rows)
    return Customers(
        status=status.astype(jnp.int32),
        kind=jnp.zeros_like(row),
        number=row,
        order=row,
        held=jnp.ones_like(row),
        waited=zero.fraction,
        entered=zero,
        arrived=zero,
        since=zero,
        service=service,
        due=either(status == Status.FREE, NEVER, service),
    )


def _sources(tables: NetworkTables) -> Sources:
    """Each is about to enter its first phase, which draws its first gap."""
    classes = tables.home.size
    has_arrivals = (tables.law_of[:, Purpose.GAP] != NONE) | (tables.trace_rows > 0)
    return Sources(
        phase=tables.phases - 1 + tables.is_chain,
        batch_left=jnp.zeros(classes, jnp.int32),
        # A trace begins with the gap after its last row.
        row=jnp.maximum(tables.trace_rows - 1, 0),
        block_left=jnp.zeros(classes, jnp.int32),
        drawn=jnp.zeros((classes, len(Purpose)), jnp.uint32),
        since=filled(ZERO, classes),
        due=filled(NEVER, classes),
        phase_since=filled(ZERO, classes),
        phase_due=either(has_arrivals, ZERO, NEVER),
    )
