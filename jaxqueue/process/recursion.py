"""The recursion as a process: a sorted array of residual times, stepped a block of customers at a time."""

from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.lookup import bucket
from ..engine.streams import Streams
from ..model.queue import Queue
from ..model.record import Record
from .blocks import admit_block, idle
from .sources import Block
from .step import Customer, State, age, record_of


class Outcome(NamedTuple):
    """What became of a block of customers."""

    customers: Customer
    offered: Array
    """How long each would wait for a server, or infinity if turned away."""

    @property
    def record(self) -> Record:
        return record_of(self.offered, self.customers)

    @property
    def weights(self) -> None:
        """Each row of the record is one customer."""
        return None


class Start(Protocol):
    def residuals(self, streams: Streams) -> Array:
        """The servers' sorted residual times, as [rows, replications]. Nobody is waiting."""


class Recursion(eqx.Module):
    """A first-come, first-served station: see `step.admit`."""

    start: Start | None
    """None where the sampler draws the start itself."""
    places: np.ndarray
    place_rows: int | None = eqx.field(static=True)
    """None for an unlimited waiting room."""
    gaps_lead: bool = eqx.field(static=True)
    """Whether each gap comes before its customer. The state is then the one just after the last arrival."""

    @classmethod
    def of(cls, queue: Queue, start: Start | None = None, *, gaps_lead: bool = False) -> Self:
        room = queue.waiting_room
        return cls(start, np.array(room or 0, np.int32), room and bucket(room), gaps_lead)

    def init(self, streams: Streams) -> State:
        assert self.start is not None
        return self.with_empty_room(self.start.residuals(streams))

    def with_empty_room(self, servers: Array) -> State:
        places = None if self.place_rows is None else idle(self.places, self.place_rows, servers.shape[1])
        return State(servers, places)

    def step(self, state: State, inputs: Block, streams: Streams) -> tuple[State, Outcome]:
        customers = followed = inputs.customers
        if self.gaps_lead:
            state = jax.tree.map(lambda rows: age(rows, customers.gap[0]), state)
            followed = customers._replace(gap=jnp.vstack([customers.gap[1:], jnp.zeros_like(customers.gap[:1])]))
        state, offered = admit_block(state, followed, streams.kernel)
        return state, Outcome(customers, offered)


class NoWaiting(eqx.Module):
    """A station whose state cannot matter: everyone finds a free server, or there is none and everyone is lost."""

    has_servers: bool = eqx.field(static=True)

    def init(self, streams: Streams) -> tuple[()]:
        return ()

    def step(self, state: Any, inputs: Block, streams: Streams) -> tuple[Any, Outcome]:
        offered = jnp.full_like(inputs.customers.gap, 0 if self.has_servers else jnp.inf)
        return state, Outcome(inputs.customers, offered)
