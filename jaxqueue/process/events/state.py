"""The state of one replication, and the record of one event.

Every clock keeps both when it is `due` and `since` when it has run, so that what is left of it can be drawn again given
its age. Fields are in the order in which kernels/events/reading.h reads them.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .times import ZERO, Time


class Status(enum.IntEnum):
    """Of a row in the table of customers. Each but the first has a clock, and at equal times the lower goes first."""

    FREE = 0
    SERVING = 1
    WAITING = 2
    MOVING = 3
    """Between two visits, for no time. So all who leave a station at some time do so before any arrives there."""


class Purpose(enum.IntEnum):
    """Each class has a stream of random numbers for each of these. The first three are those of a `Queue`."""

    GAP = 0
    SERVICE = 1
    PATIENCE = 2
    ROUTE = 3
    PHASE = 4
    BATCH = 5


class Happening(enum.IntEnum):
    """What an event did to a visit. The first three end it, and index the routes."""

    SERVED = 0
    LOST = 1
    ABANDONED = 2
    JOINED = 3
    NOTHING = 4


class Customers(NamedTuple):
    """A table with a row for each customer present. Which row a customer has makes no difference."""

    status: Array
    kind: Array
    """The number of its class."""
    number: Array
    """Customers are numbered as they come from outside."""
    order: Array
    """Clocks are numbered as they are set, which orders each line and settles ties."""
    held: Array
    """The servers that it holds within its station's count: its need, less those that are working overtime."""
    waited: Array
    """In its earlier visits."""
    entered: Time
    """When it came from outside."""
    arrived: Time
    """When this visit began."""
    since: Time
    """When its present wait or service began."""
    service: Time
    due: Time
    """When its service ends or its patience runs out."""


class Sources(NamedTuple):
    """The arrivals from outside, with an entry for each class."""

    phase: Array
    batch_left: Array
    """Those of a batch who have yet to enter."""
    row: Array
    """Of a trace: the row of the next arrival."""
    block_left: Array
    """Of a trace: the rows that follow that one before a jump."""
    drawn: Array
    """[class, purpose]: the position in each stream."""
    since: Time
    due: Time
    phase_since: Time
    phase_due: Time


class Stations(NamedTuple):
    busy: Array
    """Servers in use, but for those working overtime."""
    waiting: Array
    shift: Array
    shift_due: Time


class State(NamedTuple):
    customers: Customers
    sources: Sources
    stations: Stations
    now: Time
    alarm: Time
    """The process stops here, after all events of that time. Further steps do nothing until the alarm is moved."""
    calling: Array
    """The station of the last event: the only one where the head of the line may be able to start."""
    orders: Array
    numbers: Array
    is_full: Array
    """1 once an arrival has found no free row. The process then stands still, and must be run again with more."""
    keys: Array
    """[purpose, 2]."""
    replication: Array


class Event(NamedTuple):
    """What one step did. Times are in the process's unit. A column that was not asked for is None."""

    code: Any
    """The class, the `Happening` and whether the customer left the network, packed by `pack`."""
    elapsed: Any = None
    """Since the event before."""
    service: Any = None
    """As drawn. This and what follows describe the visit that began or ended, and are 0 if there is none."""
    wait: Any = None
    total_wait: Any = None
    """In all of the customer's visits so far."""
    total_response: Any = None
    number: Any = None
    entered: Any = None
    arrived: Any = None
    since: Any = None
    """When service began, for a visit that was served."""
    now: Any = None

    @property
    def kind(self) -> Any:
        return self.code >> 4

    @property
    def happening(self) -> Any:
        return self.code & 7

    @property
    def leaves(self) -> Any:
        return (self.code & 8) > 0


def pack(kind: Any, happening: Any, leaves: Any = False) -> Array:
    """One word in place of three saves the kernel a third of its writing."""
    return jnp.asarray(16 * kind + 8 * leaves + happening, jnp.int32)


def quiet_event() -> Event:
    zero = jnp.float32(0)
    return Event(pack(0, Happening.NOTHING), zero, zero, zero, zero, zero, jnp.int32(0), ZERO, ZERO, ZERO, ZERO)


def either(condition: Any, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def row_of(table: Any, index: Array) -> Any:
    return jax.tree.map(lambda column: column[index], table)


def with_row(table: Any, index: Array, row: Any) -> Any:
    """By a mask, which under `vmap` fuses into one pass where a scatter would not."""

    def with_entry(column: Array, entry: Array) -> Array:
        is_row = jnp.arange(len(column)) == index
        return jnp.where(is_row.reshape(-1, *[1] * entry.ndim), entry.astype(column.dtype), column)

    return jax.tree.map(with_entry, table, row)


def filled(time: Time, count: int) -> Time:
    return jax.tree.map(lambda part: jnp.full(count, part), time)
