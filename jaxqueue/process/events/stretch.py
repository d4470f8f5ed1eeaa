"""A stretch of events in many replications at once: the step under `scan` and `vmap`, or its kernel.

Replications are the first axis of a state, so that each one's table lies together, and the last axis of the events.
"""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.streams import Streams, make_keys
from ...engine.twins import EXAMPLE_WIDTH, Handler, Scratch, Twins
from ...model.laws.gamma import Gamma
from ...model.network import CustomerClass, Network, Station
from ...model.schedule import Schedule
from .start import NOBODY, Present, first_state
from .state import Event, State, Status, quiet_event
from .step import is_before_alarm, step
from .tables import NetworkTables, network_tables

MOST_ROWS = 2**22
"""In the tables of all the replications that run together: 270 MB, of which XLA may hold a few copies."""
GROWTH = 4
"""Of a table that fills. Each size is compiled afresh, and a spare row costs little."""
_ROW_FLOATS = 32
_CLASS_FLOATS = 64
_STATION_FLOATS = 160
"""What each takes of a thread's scratch, rounded up: see kernels/events/workspace.h."""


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
    return STRETCH(kernel, tables, state, steps, tuple(columns))


def _kept(event: Event, columns: Collection[str]) -> Event:
    return Event(event.code, **{name: getattr(event, name) for name in columns})


def _scan(tables: NetworkTables, state: State, steps: int, columns: Collection[str]) -> tuple[State, Event]:
    def step_all(state: State, _: None) -> tuple[State, Event]:
        state, event = jax.vmap(lambda one: step(tables, one))(state)
        return state, _kept(event, columns)

    return lax.scan(step_all, state, length=steps)


class More(NamedTuple):
    """What a handler takes and gives after the event process's own buffers, sizes and scratch."""

    buffers: tuple[Any, ...] = ()
    sizes: tuple[int, ...] = ()
    results: Any = None
    floats_each: int = 0


def call_events(
    call: Handler, tables: NetworkTables, state: State, steps: int, columns: Collection[str], more: More
) -> tuple[State, Event, Any]:
    """The next state, the events with the replications first, and the results of what `more` a handler takes."""

    def shaped(name: str, column: Any) -> Any:
        shape = (state.replication.size, steps) if name == "code" or name in columns else (0,)
        return jax.tree.map(lambda entry: jax.ShapeDtypeStruct(shape, entry.dtype), column)

    shapes = Event(**{name: shaped(name, column) for name, column in quiet_event()._asdict().items()})
    changed = jax.tree.leaves(state)
    fixed = jax.tree.leaves(dataclasses.replace(tables, laws=()))
    laws = [buffer for law in tables.laws for buffer in law.buffers()]
    buffers = *changed, *fixed, *laws, *more.buffers
    sizes = *kernel_sizes(tables, state, steps), *more.sizes
    lanes, rows = state.customers.status.shape
    floats = _ROW_FLOATS * rows + _CLASS_FLOATS * tables.home.size + _STATION_FLOATS * tables.room.size
    scratch = Scratch(lanes, floats + more.floats_each, len(tables.laws))
    return call((state, shapes, more.results), buffers, sizes, scratch, in_place=len(changed))


def _natively(
    call: Handler, tables: NetworkTables, state: State, steps: int, columns: Collection[str]
) -> tuple[State, Event]:
    state, event, _ = call_events(call, tables, state, steps, columns, More())
    return state, jax.tree.map(lambda column: column.T, _kept(event, columns))


def example_network() -> Network:
    """For checking a kernel: shifts, priorities, abandonment, loss and routing."""
    stations = {"desk": Station(Schedule([1, 3], width=4), waiting_room=3), "office": Station(2)}
    classes = {
        "new": CustomerClass("desk", Gamma(2, 2), arrivals=Gamma(1, 2), patience=Gamma(3, 1), then={"passed on": 0.5}),
        "passed on": CustomerClass("office", Gamma(2, 1), then={"back": 0.3}),
        "back": CustomerClass("desk", Gamma(1, 1), priority=-1),
    }
    return Network(stations, classes)


def _example() -> tuple[NetworkTables, State, int, tuple[str, ...]]:
    process = EventProcess(network_tables(example_network(), 1.0), 64, 64, Event._fields[1:])
    state = jax.jit(lambda keys: process.init(Streams.of(keys, np.uint32(0), EXAMPLE_WIDTH, "jax")))(make_keys(0))
    return process.tables, state, process.steps, process.columns


def _whatever_the_rows(results: tuple[State, Event]) -> Any:
    """The kernel may give a customer another row."""
    state, event = results
    table = state.customers
    present = jnp.sort(jnp.where(table.status == Status.FREE, 0, 1 + table.number), axis=1)
    return present, state.sources, state.stations, state.now, event


STRETCH = Twins("JaxqueueEvents", _scan, _natively, _example, _whatever_the_rows)


def kernel_sizes(tables: NetworkTables, state: State, steps: int) -> np.ndarray:
    """`Sizes` of kernels/events/views.h."""
    lanes, rows = state.customers.status.shape
    stations, shifts = tables.servers.shape
    classes, phases = tables.slowness.shape
    _, stays, phase_edges = tables.phase_edges.shape
    routes = tables.successors.shape[-1], tables.route_edges.shape[-1]
    sizes = lanes, rows, steps, stations, classes, shifts, *routes, phases, stays, phase_edges, len(tables.laws)
    return np.array(sizes, np.int32)
