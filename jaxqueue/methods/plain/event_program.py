"""A plain replication of the event process on the device. Its parts are stretches of time, ended by the alarm."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.kernel import CUDA, CUDA_ON_CPU, LEVELS, has_threads
from ...engine.program import AbstractProgram, Sizes
from ...engine.scatter import add_to_cells
from ...engine.streams import Stream, Streams, exponentials_at, make_keys
from ...engine.twins import EXAMPLE_WIDTH, Handler, Twins
from ...model.metrics import AbstractMetric
from ...model.metrics.shares import AbstractTimeAbove
from ...model.record import Record
from ...process.events.observables import AbstractEventObservable, Readings
from ...process.events.state import State
from ...process.events.stretch import EventProcess, NoInputs
from ...process.events.times import Time, duration, host_duration
from ...process.rollout import Carry, Step, begin, rollout
from .. import intervals
from . import fused_events

_OFFSET_POSITION = np.uint32(2**32 - 1)
"""In the stream of the start, whose other draws count up from 0."""
FEWEST_RANKED = 8
"""Thresholds of one time. With fewer, a sum for each is as quick as ranking every customer among them."""


class EventSums(NamedTuple):
    """Over one part of a replication, as [observables, replications] or [observables, intervals, replications]."""

    amounts: Any
    counts: Any
    """Of the arrivals that the amounts are averaged over. 0 for an average over time."""
    interval_amounts: Array | None
    interval_counts: Array | None


class Part(NamedTuple):
    sums: EventSums
    present: Any
    """[classes, replications], at its end."""
    is_full: Any


class _Held(NamedTuple):
    kept: list[Any]
    """What each family must remember between stretches."""
    sums: EventSums


class _Family(NamedTuple):
    """Observables that differ only in their metrics' times. They are read as one, so that hundreds compile quickly."""

    first: AbstractEventObservable
    metrics: Any
    """Stacked."""
    members: np.ndarray

    @property
    def is_ranked(self) -> bool:
        return isinstance(self.first.metric, AbstractTimeAbove) and self.members.size >= FEWEST_RANKED


class _Rank(AbstractMetric):
    """How many of some thresholds a customer's time is above."""

    above: AbstractTimeAbove
    """Its `t` is an array."""

    def read(self, record: Record) -> Any:
        times = self.above.time_of(record)
        # Unrolled, the comparisons fuse into one vector loop.
        return sum((times > threshold).astype(jnp.int32) for threshold in jnp.asarray(self.above.t))


class EventTotals(eqx.Module):
    """The observer that adds up readings."""

    families: tuple[_Family, ...]
    width: np.ndarray
    """Of an interval of the cycle: a whole number of units."""
    intervals: int = eqx.field(static=True)

    def __init__(self, observables: Sequence[AbstractEventObservable], width: int = 1, intervals: int = 0) -> None:
        alike: dict[Any, list[int]] = {}
        for number, observable in enumerate(observables):
            others = jax.tree.leaves(eqx.tree_at(lambda each: each.metric, observable, None))
            alike.setdefault((jax.tree.structure(observable), *map(np.ndarray.tobytes, others)), []).append(number)
        self.families = tuple(
            _Family(
                observables[numbers[0]],
                jax.tree.map(lambda *times: np.stack(times), *(observables[number].metric for number in numbers)),
                np.array(numbers, np.int32),
            )
            for numbers in alike.values()
        )
        self.width = np.array(width, np.int32)
        self.intervals = intervals

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(sorted({name for family in self.families for name in family.first.columns(self.intervals > 0)}))

    def init(self, state: State, streams: Streams) -> _Held:
        count = sum(family.members.size for family in self.families)
        whole = jnp.zeros((count, streams.width), jnp.float32)
        split = jnp.zeros((count, self.intervals, streams.width), jnp.float32) if self.intervals else None
        kept = [family.first.init(streams.width) for family in self.families]
        return _Held(kept, EventSums(whole, whole, split, split))

    def observe(self, held: _Held, step: Step) -> _Held:
        totals = held.sums
        later = []
        for family, kept in zip(self.families, held.kept, strict=True):

            def read(metric: Any, family: _Family = family, kept: Any = kept) -> tuple[Any, EventSums]:
                kept, readings = eqx.tree_at(lambda each: each.metric, family.first, metric).read(kept, step.outcome)
                return kept, self._sums(readings, step)

            if family.is_ranked:
                sums = self._ranked_sums(family, step)
            else:
                kept, sums = jax.vmap(read, out_axes=(None, 0), axis_size=family.members.size)(family.metrics)
            later.append(kept)
            totals = jax.tree.map(lambda total, more, rows=family.members: total.at[rows].add(more), totals, sums)
        return _Held(later, totals)

    def _ranked_sums(self, family: _Family, step: Step) -> EventSums:
        """Each customer adds to one bin of a histogram, which is then cumulated. A quantile needs many thresholds."""
        ranking = eqx.tree_at(lambda each: each.metric, family.first, _Rank(family.metrics))
        _, readings = ranking.read(None, step.outcome)
        parts = max(self.intervals, 1)
        interval = readings.time.whole // self.width % parts if self.intervals else 0
        lanes = jnp.arange(step.streams.width, dtype=jnp.int32)
        bins = jnp.zeros((family.members.size + 1, parts, lanes.size), jnp.float32)
        bins = bins.at[readings.amounts.astype(jnp.int32), interval, lanes].add(readings.counts)
        at_least = jnp.cumsum(bins[::-1], axis=0)[::-1]
        # To be above a threshold is to be above all that are no higher.
        thresholds = family.metrics.t
        amounts = at_least[(thresholds <= thresholds[:, None]).sum(axis=1)]
        counts = jnp.broadcast_to(at_least[0], amounts.shape)
        split = (amounts, counts) if self.intervals else (None, None)
        return EventSums(amounts.sum(axis=1), counts.sum(axis=1), *split)

    def _sums(self, readings: Readings, step: Step) -> EventSums:
        is_over_time = readings.counts is None
        counts = jnp.zeros_like(readings.amounts) if readings.counts is None else readings.counts
        whole = EventSums(readings.amounts.sum(axis=0), counts.sum(axis=0), None, None)
        if not self.intervals:
            return whole
        interval = readings.time.whole // self.width
        if is_over_time:
            # A reading that stands for a stretch of time goes whole to the interval of a random spot in that stretch.
            rows = len(counts)
            delay = readings.delay + readings.length * intervals.spots(step.streams, step.number * rows, rows)
            into = (readings.time.whole % self.width).astype(jnp.float32) + readings.time.fraction + delay
            interval += jnp.floor(into / self.width).astype(jnp.int32)
        nothing = jnp.zeros((self.intervals, step.streams.width), jnp.float32)
        cells = interval % self.intervals
        return whole._replace(
            interval_amounts=add_to_cells(nothing, cells, readings.amounts),
            interval_counts=nothing if is_over_time else add_to_cells(nothing, cells, counts),
        )


class EventProgram(AbstractProgram):
    process: EventProcess
    totals: EventTotals
    ends: Time
    """Of each part."""
    longest_offset: np.ndarray
    """Each replication's parts all end later by its own uniform share of this. Otherwise a model that runs like
    clockwork would be cut at the same point of its round in every one."""

    def run(self, streams: Streams) -> Part:
        """Each array has a first axis for the parts."""
        may_be_threads = streams.kernel == CUDA_ON_CPU or (streams.kernel != "jax" and has_threads(CUDA))
        if may_be_threads and not self.totals.intervals and fused_events.covers(self.totals.families):
            return TOTALS(streams.kernel, self, streams.keys, streams.replications)
        return self.defined(streams)

    def defined(self, streams: Streams) -> Part:
        """A stretch of events at a time. For the commonest metrics, a GPU runs each part in one launch."""
        observers = {"totals": self.totals}
        start = begin(self.process, NoInputs(), observers, streams)
        nothing = start.observed["totals"].sums
        offsets = self.offsets(streams)

        def is_running(carry: Carry) -> Array:
            return self.process.is_running(carry.state)

        def run_part(carry: Carry, end: Time) -> tuple[Carry, Part]:
            held = carry.observed["totals"]._replace(sums=nothing)
            state = carry.state._replace(alarm=end.plus(offsets))
            carry = carry._replace(state=state, observed={"totals": held})
            carry = rollout(self.process, NoInputs(), observers, streams, carry, is_running=is_running)
            return carry, self.part(carry.observed["totals"].sums, carry.state)

        return lax.scan(run_part, start, self.ends)[1]

    def offsets(self, streams: Streams) -> Time:
        hazards = exponentials_at(streams.keys[Stream.START], streams.replications, _OFFSET_POSITION)
        return duration(self.longest_offset * jnp.exp(-hazards))

    def part(self, sums: EventSums, state: State) -> Part:
        return Part(sums, self.process.counts(state), state.is_full)


def _defined(program: EventProgram, keys: Array, replications: Array) -> Part:
    return program.defined(Streams(keys, replications, "jax"))


def _natively(call: Handler, program: EventProgram, keys: Array, replications: Array) -> Part:
    streams = Streams(keys, replications, call.kernel)
    if call.kernel in LEVELS:
        return program.defined(streams)
    offsets = program.offsets(streams)

    def run_part(state: State, end: Time) -> tuple[State, Part]:
        state = state._replace(alarm=end.plus(offsets))
        state, amounts, counts = fused_events.to_alarm(call, program.process.tables, program.totals.families, state)
        return state, program.part(EventSums(amounts, counts, None, None), state)

    return lax.scan(run_part, program.process.init(streams), program.ends)[1]


def _example() -> tuple[EventProgram, np.ndarray, np.ndarray]:
    tables, observables = fused_events.example()
    totals = EventTotals(observables)
    process = EventProcess(tables, rows=64, steps=16, columns=totals.columns)
    ends = host_duration(np.array([8.0, 24.0]))
    program = EventProgram(Sizes(EXAMPLE_WIDTH, "jax"), process, totals, ends, np.array(1, np.float32))
    return program, make_keys(0), np.arange(EXAMPLE_WIDTH, dtype=np.uint32)


TOTALS = Twins("JaxqueueTotals", _defined, _natively, _example)
