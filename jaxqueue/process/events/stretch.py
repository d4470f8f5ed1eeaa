"""A stretch of events in many replications at once: the step under `scan` and `vmap`, or the CPU kernel.

Replications are the first axis of a state, so that each one's table lies together, and the last axis of the events.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.kernel import handler, on_cpu
from ...engine.streams import Streams
from .start import NOBODY, Present, first_state
from .state import Event, State, Status, quiet_event
from .step import is_before_alarm, step
from .tables import NetworkTables

MOST_ROWS = 2**22
"""In the tables of all the replications that run together: 270 MB, of which XLA may hold a few copies."""
GROWTH = 4
"""Of a table that fills. Each size is compiled afresh, and a spare row costs little."""


class EventProcess(eqx.Module):
    """A network as a process for `rollout`, whose step is a stretch of events."""

    tables: NetworkTables
    rows: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    """Those of `Event` that are wanted."""
    present: Present = NOBODY

    def init(self, streams: Streams) -> State:
        def first(replication: Array) -> State:
            return first_state(self.tables, streams.keys, replication, self.rows, self.present)

        return jax.vmap(first)(streams.replications)

    def step(self, state: State, inputs: None, streams: Streams) -> tuple[State, Event]:
        return step_stretch(self.tables, state, self.steps, self.columns, streams.kernel)

    def is_running(self, state: State) -> Array:
        """Whether any replication has an event left before its alarm, and none has filled its table."""

        def has_ties() -> Array:
            return jax.vmap(lambda one: is_before_alarm(self.tables, one))(state).any()

        # That passes over every row, so it is left until all clocks read the alarm's time.
        return lax.cond(state.now.equals(state.alarm).all(), has_ties, lambda: jnp.bool_(True)) & ~state.is_full.any()

    def counts(self, state: State) -> Array:
        """The number present, as [classes, replications]."""

        def count(status: Array, kind: Array) -> Array:
            return jnp.zeros(self.tables.home.size, jnp.int32).at[kind].add(status != Status.FREE, mode="drop")

        return jax.vmap(count, out_axes=1)(state.customers.status, state.customers.kind)


class NoInputs(eqx.Module):
    """The source of the event process. That draws for itself, since its next draw depends on its state."""

    def init(self, streams: Streams) -> None:
        return None

    def draw(self, state: None, streams: Streams, index: Array) -> tuple[None, None, None]:
        return None, None, None


def step_stretch(
    tables: NetworkTables, state: State, steps: int, columns: Collection[str], kernel: str
) -> tuple[State, Event]:
    """Take `steps` steps. Of the events, `code` and the `columns` named are kept, as [steps, replications].

    If those hold a wait but neither `elapsed` nor `now`, the kernel counts only the steps that end a visit.
    """

    def kept(event: Event) -> Event:
        return Event(event.code, **{name: getattr(event, name) for name in columns})

    def pure(tables: NetworkTables, state: State) -> tuple[State, Event]:
        def step_all(state: State, _: None) -> tuple[State, Event]:
            state, event = jax.vmap(lambda one: step(tables, one))(state)
            return state, kept(event)

        return lax.scan(step_all, state, length=steps)

    def native(tables: NetworkTables, state: State) -> tuple[State, Event]:
        def shaped(name: str, column: Any) -> Any:
            shape = (state.replication.size, steps) if name == "code" or name in columns else (0,)
            return jax.tree.map(lambda entry: jax.ShapeDtypeStruct(shape, entry.dtype), column)

        shapes = Event(**{name: shaped(name, column) for name, column in quiet_event()._asdict().items()})
        results, structure = jax.tree.flatten((state, shapes))
        changed = jax.tree.leaves(state)
        fixed = jax.tree.leaves(dataclasses.replace(tables, laws=()))
        laws = [buffer for law in tables.laws for buffer in law.buffers()]
        call = handler("JaxqueueEvents", kernel, *results, in_place=len(changed))
        state, event = jax.tree.unflatten(
            structure, call(*changed, *fixed, *laws, sizes=kernel_sizes(tables, state, steps))
        )
        return state, jax.tree.map(lambda column: column.T, kept(event))

    return on_cpu(kernel, native, pure, tables, state)


def kernel_sizes(tables: NetworkTables, state: State, steps: int) -> np.ndarray:
    """`Sizes` of kernels/events/views.h."""
    lanes, rows = state.customers.status.shape
    stations, shifts = tables.servers.shape
    classes, phases = tables.slowness.shape
    _, stays, phase_edges = tables.phase_edges.shape
    routes = tables.successors.shape[-1], tables.route_edges.shape[-1]
    sizes = lanes, rows, steps, stations, classes, shifts, *routes, phases, stays, phase_edges, len(tables.laws)
    return np.array(sizes, np.int32)
