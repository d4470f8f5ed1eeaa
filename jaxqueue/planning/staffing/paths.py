"""Replications of a day on the event process, added up by the interval in which each call came."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.kernel import active_kernel
from ...engine.scatter import add_to_cells
from ...engine.streams import Streams, make_keys
from ...model.arrivals import Poisson
from ...model.checks import Floats
from ...model.network import ONLY, CustomerClass, Network, Station
from ...model.schedule import Schedule
from ...process.events.state import Event, Happening, State, Status, either
from ...process.events.stretch import GROWTH, MOST_ROWS, EventProcess, NoInputs
from ...process.events.tables import network_tables
from ...process.events.times import END, NEVER, Time, host_duration
from ...process.rollout import Carry, Step, begin, rollout
from .days import Counts, Day
from .promise import TooLargeError, Watch
from .variation import factors_at

LANES = 64

_STEPS = 1024
"""In a stretch. Loading and storing the table of customers is then a small part of the work."""
_STRETCHES_AT_ONCE = 32
"""Between looks at the clock: a tenth of a second with the kernel."""
_SILENCE = 1e30
_AFTER_THE_END = END._replace(whole=END.whole + 1)
_GOLDEN = (math.sqrt(5) - 1) / 2


class Sums(NamedTuple):
    """As [intervals, replications]. `hung_up`, `waited` and `busy` are None unless they are asked for."""

    calls: Any
    answered: Any
    """In time."""
    hung_up: Any = None
    waited: Any = None
    busy: Any = None
    """The mean number of calls in progress."""
    stranded: Any = None
    """The calls that no agent ever comes for."""


class _Totals(eqx.Module):
    """The observer, which reads each call as it ends. An interval is 2^`bits` of the process's unit of time."""

    within: np.ndarray
    bits: np.ndarray
    slots: int = eqx.field(static=True)
    """More than there are intervals. The last takes whatever comes later."""
    has_details: bool = eqx.field(static=True)

    def init(self, state: State, streams: Streams) -> Sums:
        nothing = jnp.zeros((self.slots, streams.width), jnp.float32)
        detail = nothing if self.has_details else None
        return Sums(nothing, nothing, hung_up=detail, waited=detail, busy=detail)

    def observe(self, sums: Sums, step: Step) -> Sums:
        event: Event = step.outcome
        is_served = event.happening == Happening.SERVED
        hangs_up = event.happening == Happening.ABANDONED
        came = self._interval(event.arrived)
        sums = sums._replace(
            calls=self._add(sums.calls, came, is_served | hangs_up),
            answered=self._add(sums.answered, came, is_served & (event.wait <= self.within)),
        )
        if not self.has_details:
            return sums
        # Until the end, `busy` holds the change from one interval to the next.
        busy = sums.busy
        for time, sign in ((event.since, 1.0), (event.now, -1.0)):
            interval = self._interval(time)
            elapsed = ((time.whole & ((1 << self.bits) - 1)) + time.fraction) / (1 << self.bits)
            busy = self._add(busy, interval, is_served * sign * (1 - elapsed))
            busy = self._add(busy, interval + 1, is_served * sign * elapsed)
        return sums._replace(
            hung_up=self._add(sums.hung_up, came, hangs_up),
            waited=self._add(sums.waited, came, jnp.where(is_served | hangs_up, event.wait, 0)),
            busy=busy,
        )

    def with_stranded(self, sums: Sums, state: State) -> Sums:
        """On the host, once the run is over."""
        lanes, rows = np.nonzero(np.asarray(state.customers.status) != Status.FREE)
        stranded = np.zeros_like(sums.calls)
        np.add.at(stranded, (np.asarray(state.customers.arrived.whole)[lanes, rows] >> self.bits, lanes), 1)
        return sums._replace(calls=sums.calls + stranded, stranded=stranded)

    def _interval(self, time: Time) -> Array:
        return time.whole >> self.bits

    def _add(self, sums: Array, intervals: Array, amounts: Array) -> Array:
        return add_to_cells(sums, jnp.minimum(intervals, self.slots - 1), amounts.astype(jnp.float32))


class _UntilClear(eqx.Module):
    """The event process, with no arrivals after `closing`. Shifts then go on changing only if the day `repeats`."""

    events: EventProcess
    closing: np.ndarray
    repeats: np.ndarray

    def init(self, streams: Streams) -> State:
        """Each replication has its own run of phases, and so its own rates."""
        state = self.events.init(streams)
        lanes = jnp.arange(streams.width, dtype=jnp.int32)
        phases = self.events.tables.phases[0]
        before_first = (lanes * (phases // streams.width) - 1) % phases
        alarm = Time(jnp.full(streams.width, self.closing), jnp.zeros(streams.width, jnp.float32))
        return state._replace(alarm=alarm, sources=state.sources._replace(phase=before_first[:, None]))

    def step(self, state: State, inputs: None, streams: Streams) -> tuple[State, Event]:
        state, event = self.events.step(state, inputs, streams)
        is_closed = state.now.whole >= self.closing
        sources = state.sources._replace(
            due=either(is_closed[:, None], _AFTER_THE_END, state.sources.due),
            phase_due=either(is_closed[:, None], NEVER, state.sources.phase_due),
        )
        shift_due = either(is_closed[:, None] & ~self.repeats, NEVER, state.stations.shift_due)
        stations = state.stations._replace(shift_due=shift_due)
        # With no visit left to end, a stretch would change shifts until the alarm. So that is kept near.
        later = jnp.where(self.repeats, jnp.minimum(state.now.whole + self.closing, END.whole), END.whole)
        alarm = state.alarm._replace(whole=jnp.where(is_closed, later, state.alarm.whole))
        return state._replace(sources=sources, stations=stations, alarm=alarm), event

    def is_running(self, state: State) -> Array:
        is_occupied = (state.customers.status != Status.FREE).any(axis=1) & (state.now.whole < END.whole)
        return ((state.now.whole < self.closing) | is_occupied).any() & ~state.is_full.any()


@jax.jit
def _begin(process: _UntilClear, totals: _Totals, keys: Array, first: Array) -> Carry:
    return begin(process, NoInputs(), {"sums": totals}, Streams.of(keys, first, LANES, "jax"))


@functools.partial(jax.jit, static_argnames=("kernel", "stretches"), donate_argnames="carry")
def _advance(
    process: _UntilClear, totals: _Totals, carry: Carry, *, kernel: str, stretches: int
) -> tuple[Carry, Array]:
    def is_running(carry: Carry) -> Array:
        return process.is_running(carry.state)

    streams = Streams(carry.state.keys, carry.state.replication, kernel)
    carry = rollout(process, NoInputs(), {"sums": totals}, streams, carry, carry.number + stretches, is_running)
    return carry, is_running(carry)


def _rounded_up(size: float, least: int) -> int:
    """To `least` times a power of 4, so that few shapes are compiled."""
    return least * 4 ** max(math.ceil(math.log(size / least, 4)), 0)


class DayPaths:
    """A day with given agents. One that repeats is entered empty, `lead_in` intervals before its start.

    Whatever the agents, a replication has the same callers, with the same handle times and patiences.
    """

    def __init__(self, day: Day, agents: Counts, lead_in: int, *, has_details: bool) -> None:
        self._day = day
        self._lead_in = lead_in
        self._order = np.arange(-lead_in, day.size) % day.size
        self._slots = _rounded_up(self._order.size + 2, 64)
        # A unit near the shortest mean gap, which leaves the clock room for the queue to clear.
        bits = int(np.clip(math.log2(1 + day.calls.max()), 0, 24 - math.log2(self._slots)))
        self._unit = day.width / 2**bits
        self._totals = _Totals(
            np.array(day.promise.within / self._unit, np.float32), np.array(bits, np.int32), self._slots, has_details
        )

        # Gaps and services have a mean of one unit, and each phase stretches them.
        service = day.shape.scaled(self._unit / day.shape.mean)
        customers = CustomerClass(ONLY, service, arrivals=Poisson(1 / self._unit), patience=day.promise.patience)
        station = Station(Schedule([1, 2], day.width, day.overtime))
        servers = np.roll(agents, lead_in) if day.repeats else np.append(agents, agents[-1])
        network = Network({ONLY: station}, {ONLY: customers})
        self._tables = dataclasses.replace(
            network_tables(network, self._unit),
            servers=np.resize(servers, (1, self._slots)).astype(np.int32),
            shifts=np.array([servers.size], np.int32),
            phases=np.array([LANES * self._slots], np.int32),
            phase_width=host_duration(np.array([2.0**bits])),
            service_stretch=self._by_phase(day.means[self._order] / self._unit),
        )
        self._closing = np.array(self._order.size << bits, np.int32)
        self._kernel = active_kernel()
        most_present = 1.5 * day.loads.max() * (1 + 3 * day.variations.max()) + 8 * math.sqrt(day.loads.max())
        self._rows = _rounded_up(most_present + 32, 64 if self._kernel == "jax" else 256)

    def _by_phase(self, values: Floats) -> np.ndarray:
        """From [intervals] or [replications, intervals]."""
        table = np.full((LANES, self._slots), _SILENCE, np.float32)
        table[:, : self._order.size] = values
        return table.reshape(1, -1)

    def run(self, batch: int, watch: Watch) -> Sums:
        """`LANES` replications. They span the law of how busy a day is, each from its own stratum."""
        day = self._day
        shares = (np.arange(LANES) + (0.5 + batch * _GOLDEN) % 1) / LANES
        variations, kinds = np.unique(day.variations[self._order], return_inverse=True)
        rates = day.rates[self._order] * factors_at(variations, shares[:, None])[:, kinds]
        slowness = self._by_phase(1 / np.maximum(rates * self._unit, 1 / _SILENCE))
        tables = dataclasses.replace(self._tables, slowness=slowness)
        while (sums := self._attempt(tables, batch, watch)) is None:
            pass
        if sums.busy is not None:
            sums = sums._replace(busy=np.cumsum(sums.busy, axis=0, dtype=float), waited=sums.waited * self._unit)
        return jax.tree.map(lambda each: each[self._lead_in : self._order.size].astype(float), sums)

    def _attempt(self, tables: Any, batch: int, watch: Watch) -> Sums | None:
        """None if the table of customers filled. It is larger at the next attempt."""
        rows = self._rows
        if rows * LANES > MOST_ROWS:
            raise TooLargeError
        columns = ("wait", "arrived", *(("since", "now") if self._totals.has_details else ()))
        is_native = self._kernel != "jax"
        events = EventProcess(tables, rows, max(_STEPS, 2 * rows) if is_native else _STEPS // 8, columns)
        process = jax.device_put(_UntilClear(events, self._closing, np.array(self._day.repeats)))
        carry = _begin(process, self._totals, make_keys(self._day.promise.seed), np.uint32(batch * LANES))
        is_running = True
        while is_running:
            watch.check()
            stretches = _STRETCHES_AT_ONCE if is_native else 1
            carry, is_running = _advance(process, self._totals, carry, kernel=self._kernel, stretches=stretches)
        if not np.any(carry.state.is_full):
            return self._totals.with_stranded(jax.device_get(carry.observed["sums"]), carry.state)
        self._rows = max(self._rows, GROWTH * rows)
        return None
