"""One event in one replication. These functions define a network; the C++ kernel is tested against them.

A step rings the earliest clock, then starts the head of that station's line if it fits. If the next in line fits too,
the next step rings no clock and starts it. So no step has a loop, and none begins or ends more than one visit.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...engine.choices import choose
from . import sources
from .draws import next_draws, used
from .state import Customers, Event, Happening, Purpose, State, Status, either, pack, quiet_event, row_of, with_row
from .tables import NONE, NetworkTables
from .times import NEVER, Time, duration


class Ring(enum.IntEnum):
    """The kinds of clock. At equal times the lower goes first."""

    SHIFT = 0
    PHASE = 1
    FINISH = 2
    ABANDON = 3
    MOVE = 4
    ARRIVE = 5
    ALARM = 6


class _Clock(NamedTuple):
    due: Time
    ring: Array
    order: Array
    owner: Array
    """The station, class or row that it belongs to."""


def step(tables: NetworkTables, state: State, admit: Any = True) -> tuple[State, Event]:
    """The next state, and what happened. If `admit` is false, anybody who arrives at a station is turned away."""
    tables, state = jax.tree.map(jnp.asarray, (tables, state))
    clock = _earliest(state)
    _, is_calling = _head(tables, state)
    is_timeless = is_calling | (state.is_full > 0)
    now = either(is_timeless, state.now, clock.due)
    is_full = ~is_timeless & (clock.ring == Ring.ARRIVE) & (state.customers.status != Status.FREE).all()
    ring = jnp.where(is_timeless | is_full, Ring.ALARM, clock.ring)

    after = state._replace(now=now, is_full=state.is_full | is_full)
    after, event = _ring(tables, after, ring, clock.owner, admit)
    after = _change_shift(tables, after, clock.owner, ring == Ring.SHIFT)
    stepped = _call_next(tables, after), event._replace(elapsed=now.since(state.now), now=now)
    # With x64 on, sums and indices come out wider than the state that they go back into.
    return jax.tree.map(lambda new, like: new.astype(like.dtype), stepped, (state, quiet_event()))


def upcoming(tables: NetworkTables, state: State) -> tuple[Time, Array]:
    """When the next step will be, and the class that it will bring to a station, or `NONE`."""
    clock = _earliest(state)
    _, is_calling = _head(jax.tree.map(jnp.asarray, tables), state)
    moving = jnp.where(clock.ring == Ring.MOVE, state.customers.kind[clock.owner], NONE)
    arriving = jnp.where(clock.ring == Ring.ARRIVE, clock.owner, moving)
    return either(is_calling, state.now, clock.due), jnp.where(is_calling, NONE, arriving)


def is_before_alarm(tables: NetworkTables, state: State) -> Array:
    """Whether the alarm has yet to ring."""
    _, is_calling = _head(jax.tree.map(jnp.asarray, tables), state)
    return is_calling | ~state.now.equals(state.alarm) | (_earliest(state).ring != Ring.ALARM)


def _first(among: Array, *keys: Array) -> Array:
    """The index of the least of `among`, by each key in turn."""
    for key in keys:
        among &= key == jnp.where(among, key, jnp.iinfo(jnp.int32).max).min()
    return jnp.argmax(among).astype(jnp.int32)


def _earliest(state: State) -> _Clock:
    def clocks(due: Time, ring: Any, order: Array | None = None) -> _Clock:
        owner = jnp.arange(due.whole.size, dtype=jnp.int32)
        return _Clock(due, jnp.zeros_like(owner) + ring, owner if order is None else order, owner)

    customers = state.customers
    every = jax.tree.map(
        lambda *parts: jnp.hstack(parts),
        clocks(state.stations.shift_due, Ring.SHIFT),
        clocks(state.sources.phase_due, Ring.PHASE),
        clocks(customers.due, Ring.FINISH + customers.status - Status.SERVING, customers.order),
        clocks(state.sources.due, Ring.ARRIVE),
        clocks(state.alarm, Ring.ALARM),
    )
    fraction_and_ring = every.due.fraction_ticks * len(Ring) + every.ring
    return row_of(every, _first(jnp.ones(every.ring.size, bool), every.due.whole, fraction_and_ring, every.order))


def _fits(tables: NetworkTables, state: State, kind: Array) -> Array:
    """Whether enough servers are free, at every station that the class needs."""
    needs = tables.needs[kind]
    return jnp.all((needs == 0) | (state.stations.busy + needs + tables.reserve[kind] <= _servers(tables, state)))


def _servers(tables: NetworkTables, state: State) -> Array:
    return tables.servers[jnp.arange(tables.shifts.size), state.stations.shift]


def _at(tables: NetworkTables, customers: Customers, status: Status, station: Array) -> Array:
    return (customers.status == status) & (tables.home[customers.kind] == station)


def _head(tables: NetworkTables, state: State) -> tuple[Array, Array]:
    """The row of the first in line at the calling station, and whether there is one who can start."""
    customers = state.customers
    line = _at(tables, customers, Status.WAITING, state.calling)
    row = _first(line, tables.priority[customers.kind], customers.order)
    return row, line.any() & _fits(tables, state, customers.kind[row])


def _call_next(tables: NetworkTables, state: State) -> State:
    row, starts = _head(tables, state)
    customer = row_of(state.customers, row)
    needs = tables.needs[customer.kind]
    serving = _clocked(state, customer, Status.SERVING, state.now.plus(customer.service))
    stations = state.stations._replace(
        busy=state.stations.busy + starts * needs,
        waiting=state.stations.waiting - (starts & _is(tables, state.calling)),
    )
    customers = with_row(state.customers, row, either(starts, serving._replace(held=needs[state.calling]), customer))
    return state._replace(customers=customers, stations=stations, orders=state.orders + starts)


def _is(tables: NetworkTables, station: Array) -> Array:
    return jnp.arange(tables.shifts.size) == station


def _clocked(state: State, customer: Customers, status: Any, due: Time) -> Customers:
    """A customer whose clock is set now."""
    return customer._replace(status=jnp.asarray(status, jnp.int32), order=state.orders, since=state.now, due=due)


def _ring(tables: NetworkTables, state: State, ring: Array, owner: Array, admit: Any) -> tuple[State, Event]:
    """The clock of a class or of a customer. Each outcome is worked out for the one row, and the true one is kept."""
    is_new = ring == Ring.ARRIVE
    is_of_class = is_new | (ring == Ring.PHASE)
    arrives = is_new | (ring == Ring.MOVE)
    is_visit = arrives | (ring == Ring.FINISH) | (ring == Ring.ABANDON)
    row = jnp.where(is_new, jnp.argmax(state.customers.status == Status.FREE), owner * is_visit)
    found = row_of(state.customers, row)
    kind = jnp.where(is_of_class, owner, found.kind)
    station = tables.home[kind]
    source = row_of(state.sources, kind)
    draws = next_draws(tables, state, kind)

    # One who arrives at a station, from outside or from another visit, joins its line or is turned away.
    service = duration(draws.values[Purpose.SERVICE] * tables.service_stretch[kind, source.phase])
    patience = duration(draws.values[Purpose.PATIENCE])
    service = either(is_new, sources.recorded(tables, kind, source, tables.trace.service, service), service)
    patience = either(is_new, sources.recorded(tables, kind, source, tables.trace.patience, patience), patience)
    newcomer = found._replace(kind=kind, number=state.numbers, entered=state.now, waited=jnp.float32(0))
    customer = either(is_new, newcomer, found)
    customer = either(arrives, customer._replace(arrived=state.now, since=state.now, service=service), customer)
    joins = arrives & admit & _has_place(tables, state, kind)
    gives_up = either(tables.law_of[kind, Purpose.PATIENCE] == NONE, NEVER, state.now.plus(patience))

    # One whose visit ends takes another class, or leaves the network.
    ends = is_visit & ~joins
    outcome = jnp.select([arrives, ring == Ring.ABANDON], [Happening.LOST, Happening.ABANDONED], Happening.SERVED)
    following = tables.successors[kind, outcome, choose(tables.route_edges[kind, outcome], draws.values[Purpose.ROUTE])]
    leaves = ends & (following == NONE)
    event = _event(customer, state.now, jnp.where(joins, Happening.JOINED, outcome), leaves)
    moving = _clocked(state, customer._replace(kind=following, waited=event.total_wait), Status.MOVING, state.now)
    gone = customer._replace(status=jnp.int32(Status.FREE), due=NEVER)
    customer = either(joins, _clocked(state, customer, Status.WAITING, gives_up), either(leaves, gone, moving))

    source = either(is_new, sources.count_arrival(tables, kind, source, draws, state.now), source)
    source = either(ring == Ring.PHASE, sources.change_phase(tables, kind, source, draws, state.now), source)
    source = used(used(used(source, Purpose.SERVICE, arrives), Purpose.PATIENCE, arrives), Purpose.ROUTE, ends)
    is_home = _is(tables, station)
    stations = state.stations._replace(
        busy=state.stations.busy - (ring == Ring.FINISH) * jnp.where(is_home, found.held, tables.needs[kind]),
        waiting=state.stations.waiting + (is_home & joins) - (is_home & (ring == Ring.ABANDON)),
    )
    after = state._replace(
        customers=with_row(state.customers, row, either(is_visit, customer, found)),
        sources=with_row(state.sources, kind, source),
        stations=stations,
        calling=jnp.where(is_visit, station, state.calling),
        orders=state.orders + (is_visit & ~leaves),
        numbers=state.numbers + is_new,
    )
    return after, either(is_visit, event, quiet_event())


def _has_place(tables: NetworkTables, state: State, kind: Array) -> Array:
    """Whether one of this class could start at once, or else wait."""
    station = tables.home[kind]
    line = _at(tables, state.customers, Status.WAITING, station)
    is_first = ~(line & (tables.priority[state.customers.kind] <= tables.priority[kind])).any()
    return (is_first & _fits(tables, state, kind)) | (state.stations.waiting[station] < tables.room[station])


def _event(customer: Customers, now: Time, happening: Array, leaves: Array) -> Event:
    wait = either(happening == Happening.SERVED, customer.since, now).since(customer.arrived)
    return quiet_event()._replace(
        code=pack(customer.kind, happening, leaves),
        service=customer.service.units,
        wait=wait,
        total_wait=customer.waited + wait,
        total_response=now.since(customer.entered),
        number=customer.number,
        entered=customer.entered,
        arrived=customer.arrived,
        since=customer.since,
    )


def _change_shift(tables: NetworkTables, state: State, station: Array, is_due: Array) -> State:
    changes = is_due & _is(tables, station)
    stations = state.stations._replace(
        shift=(state.stations.shift + changes) % tables.shifts,
        shift_due=either(changes, state.now.plus(tables.shift_width), state.stations.shift_due),
    )
    state = state._replace(stations=stations, calling=jnp.where(is_due, station, state.calling))
    if not tables.has_overtime:
        return state
    excess = tables.overtime * jnp.maximum(stations.busy - _servers(tables, state), 0)
    customers = _sent_into_overtime(tables, state, excess.sum())
    return state._replace(customers=customers, stations=stations._replace(busy=stations.busy - excess))


def _sent_into_overtime(tables: NetworkTables, state: State, excess: Array) -> Customers:
    """Take `excess` busy servers out of the count: any that finish at this very time, then those longest at it."""
    customers = state.customers
    in_turn = jnp.lexsort((customers.order, ~customers.due.equals(state.now)))
    held = jnp.where(_at(tables, customers, Status.SERVING, state.calling), customers.held, 0)[in_turn]
    released = jnp.clip(excess - (jnp.cumsum(held) - held), 0, held).astype(jnp.int32)
    return customers._replace(held=customers.held.at[in_turn].add(-released))
