"""Paths of the event process, visit by visit."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..engine.devices import on_host
from ..engine.kernel import active_kernel
from ..engine.lookup import bucket
from ..engine.streams import Streams, make_keys
from ..model.checks import Floats, InputError
from ..model.laws.discrete import Deterministic
from ..model.network import ONLY, CustomerClass, Network, Station
from ..model.schedule import Schedule
from ..process.events.start import Present
from ..process.events.state import Event, Happening, State, Status
from ..process.events.stretch import GROWTH, MOST_ROWS, EventProcess
from ..process.events.tables import network_tables, trace_rows
from ..process.events.times import END, LONGEST, TICKS, Time, host_duration
from ..process.events.units import event_unit, timer_rate
from ..process.units import ticks
from .table import OUTCOMES

if TYPE_CHECKING:
    import pandas as pd

MOST_VISITS = 20_000_000
_MOST_TIMER_EVENTS = 10**9
"""Changes of shift or phase in a path: about a minute's work."""
_UNFINISHED = OUTCOMES.index("unfinished")
_COLUMNS = ("service", "number", "arrived", "since", "now")
_FIRST_ROWS = 256
_EVENTS_AT_ONCE = 2**18


class Visits(NamedTuple):
    """An entry for each visit. Times are in the process's unit."""

    replication: Any
    customer: Any
    kind: Any
    outcome: Any
    """Which of `OUTCOMES`."""
    arrival: Any
    service: Any
    start: Any
    departure: Any


class _TableFullError(Exception):
    """The path must be run again with more rows."""


@on_host()
def visit_table(
    network: Network, horizon: float, replications: int, residuals: Floats, waiting: int, seed: int
) -> "pd.DataFrame":
    """`simulate` for the event process. `residuals` and `waiting` are for a network of one class."""
    import pandas as pd

    initial = residuals.size + waiting
    expected = horizon * network.arrival_rates.sum() + initial
    _require_room(replications * expected, horizon)
    _require_few_changes(replications * horizon * timer_rate(network))
    unit = event_unit(network, horizon)
    present = Present(host_duration(ticks(residuals, unit)), waiting)
    steps = bucket(int(min(3 * expected, _EVENTS_AT_ONCE / min(replications, 64))), 32)
    rows = bucket(initial + int(min(expected, _FIRST_ROWS)) + 8)
    process = EventProcess(network_tables(network, unit), rows, steps, _COLUMNS, present)
    alarm = host_duration(ticks(np.array(horizon), unit))

    parts: list[Visits] = []
    first = total = 0
    while first < replications:
        most = max(min(_EVENTS_AT_ONCE // steps, MOST_ROWS // process.rows), 1)
        width = min(bucket(replications, 1), most)
        kept = len(parts), total
        try:
            for part in _visits(process, make_keys(seed), first, width, alarm):
                parts.append(jax.tree.map(lambda column, part=part: column[part.replication < replications], part))
                total += parts[-1].kind.size
                _require_room(total, horizon)
            first += width
        except _TableFullError:
            del parts[kept[0] :]
            total = kept[1]
            process = _grown(process)

    visits = Visits(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort((visits.customer, visits.arrival, visits.replication))
    visits = Visits(*(column[order] for column in visits))
    places = ["+".join(kind.needs) for kind in network.classes.values()]
    stations, station_of = np.unique(places, return_inverse=True)
    left_line = np.where(np.isnan(visits.start), visits.departure, visits.start)
    times = {name: getattr(visits, name) for name in ("arrival", "service")}
    times |= {"wait": left_line - visits.arrival, "start": visits.start, "departure": visits.departure}
    columns = {
        "replication": visits.replication,
        "initial": visits.customer < initial,
        "customer": visits.customer,
        "class": pd.Categorical.from_codes(visits.kind, pd.Index(network.classes)),
        "station": pd.Categorical.from_codes(station_of[visits.kind], pd.Index(stations.tolist())),
        **{name: column / (1 / unit) for name, column in times.items()},
        "outcome": pd.Categorical.from_codes(visits.outcome, pd.Index(OUTCOMES)),
    }
    return pd.DataFrame(columns, copy=False)


@on_host()
def scheduled_waits(
    arrivals: Floats, services: Floats, patiences: Floats | None, schedule: Schedule, waiting_room: int | None
) -> Floats:
    """As `offered_waits`, for one path whose `arrivals` are in order and whose servers follow a schedule."""
    if not arrivals.size:
        return np.zeros(0)
    arrivals = arrivals - math.floor(arrivals[0] / schedule.period) * schedule.period
    on_duty = np.count_nonzero(schedule.servers) / len(schedule.servers)
    latest = arrivals[-1] + services.sum() / on_duty + 2 * schedule.period
    _require_few_changes((arrivals[-1] + services.max()) / schedule.width)
    # A power of 2, so that whole times stay exact.
    unit = 2.0 ** math.ceil(math.log2(2 * latest / LONGEST))
    process = _replaying(np.rint(arrivals / unit * TICKS) / TICKS, services, patiences, schedule, waiting_room, unit)
    while True:
        try:
            return _offered(process, arrivals.size, patiences, unit)
        except _TableFullError:
            process = _grown(process)


def _replaying(
    arrivals: Floats, services: Floats, patiences: Floats | None, schedule: Schedule, room: int | None, unit: float
) -> EventProcess:
    """A process whose one trace is read once through. `arrivals` are in the unit already."""
    placeholder = Deterministic(unit)
    customers = CustomerClass(
        ONLY, placeholder, arrivals=placeholder, patience=None if patiences is None else placeholder
    )
    tables = network_tables(Network({ONLY: Station(schedule, room)}, {ONLY: customers}), unit)
    spare = (0, bucket(arrivals.size + 1) - arrivals.size)
    # Nobody follows the last customer, and the gap after the last row is the one that leads to the first.
    gaps = np.pad(np.diff(arrivals, append=math.inf), spare, constant_values=arrivals[0])
    given = [np.pad(column / unit, spare) for column in (services, services if patiences is None else patiences)]
    tables = dataclasses.replace(
        tables,
        trace=trace_rows(gaps, *given),
        trace_rows=np.array([gaps.size], np.int32),
        trace_blocks=np.ones(1, np.int32),
        block_length=np.array([gaps.size], np.int32),
    )
    return EventProcess(tables, _FIRST_ROWS, min(bucket(4 * arrivals.size, 256), _EVENTS_AT_ONCE), _COLUMNS)


def _offered(process: EventProcess, count: int, patiences: Floats | None, unit: float) -> Floats:
    offered = np.empty(count)
    done = 0
    for visits in _visits(process, make_keys(0), 0, 1, END):
        waits = np.where(visits.outcome == Happening.LOST, math.inf, (visits.start - visits.arrival) * unit)
        if patiences is not None:
            limits = patiences[visits.customer]
            waits = np.where(visits.outcome == Happening.SERVED, np.minimum(waits, limits), waits)
            waits = np.where(visits.outcome == Happening.ABANDONED, np.nextafter(limits, math.inf), waits)
        offered[visits.customer] = waits
        done += waits.size
        if done == count:
            break
    return offered


def _visits(process: EventProcess, keys: np.ndarray, first: int, width: int, alarm: Time) -> Iterator[Visits]:
    """The visits that end in each stretch of events, and at the alarm those under way."""
    kernel = active_kernel()
    process = jax.device_put(process)
    state = _begin(process, keys, np.uint32(first), alarm, width=width)
    is_running = True
    while is_running:
        state, event, is_running = _advance(process, state, kernel=kernel)
        if np.any(state.is_full):
            raise _TableFullError
        yield _ended(jax.device_get(event), first)
    yield _under_way(jax.device_get(state), first)


@functools.partial(jax.jit, static_argnames="width")
def _begin(process: EventProcess, keys: Array, first: Array, alarm: Time, *, width: int) -> State:
    state = process.init(Streams.of(keys, first, width, "jax"))
    return state._replace(alarm=jax.tree.map(lambda part: jax.numpy.full(width, part), alarm))


@functools.partial(jax.jit, static_argnames="kernel")
def _advance(process: EventProcess, state: State, *, kernel: str) -> tuple[State, Event, Array]:
    state, event = process.step(state, None, Streams(state.keys, state.replication, kernel))
    return state, event, process.is_running(state)


def _ended(event: Event, first: int) -> Visits:
    steps, lanes = np.nonzero(event.happening < Happening.JOINED)
    event = jax.tree.map(lambda column: column[steps, lanes], event)
    is_served = event.happening == Happening.SERVED
    start = np.where(is_served, event.since.on_host(), np.nan)
    end = event.now.on_host()
    return Visits(
        replication=first + lanes,
        customer=event.number.astype(np.int64),
        kind=event.kind,
        outcome=event.happening,
        arrival=event.arrived.on_host(),
        service=np.where(is_served, end - start, event.service),
        start=start,
        departure=end,
    )


def _under_way(state: State, first: int) -> Visits:
    lanes, rows = np.nonzero(state.customers.status)
    customers = jax.tree.map(lambda column: column[lanes, rows], state.customers)
    return Visits(
        replication=first + lanes,
        customer=customers.number.astype(np.int64),
        kind=customers.kind,
        outcome=np.full(lanes.size, _UNFINISHED, np.int32),
        arrival=customers.arrived.on_host(),
        service=customers.service.on_host(),
        start=np.where(customers.status == Status.SERVING, customers.since.on_host(), np.nan),
        departure=np.full(lanes.size, np.nan),
    )


def _grown(process: EventProcess) -> EventProcess:
    if process.rows >= MOST_ROWS:
        raise InputError(f"over {MOST_ROWS:,} customers are present at once; use a shorter time, or more servers")
    return dataclasses.replace(process, rows=min(GROWTH * process.rows, MOST_ROWS))


def _require_room(visits: float, horizon: float) -> None:
    if visits > MOST_VISITS:
        raise InputError(
            f"horizon={horizon:g} makes {visits:.3g} visits or more, and a table holds at most {MOST_VISITS:,}; "
            "shorten it, use fewer replications, or use estimate() for long-run averages"
        )


def _require_few_changes(changes: float) -> None:
    if changes > _MOST_TIMER_EVENTS:
        raise InputError(
            f"the servers or the arrival rate would change {changes:.3g} times, and at most {_MOST_TIMER_EVENTS:.0e} "
            "changes can be simulated; give the width in the same unit as the other times"
        )
