"""What happens at time 0 and after, once the past of varying arrivals is drawn. That past is one step of the queue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.lookup import take
from ...engine.program import AbstractProgram
from ...engine.streams import Stream, Streams
from ...model.varying import MarkovModulated
from ...process.observables import AbstractObservable
from ...process.phases import Clock, Phases
from ...process.recursion import Recursion
from ...process.sources import Block
from .. import intervals
from ..occupancy import Grid, Occupancy
from ..tilted.queue_tilt import AtZero, FutureGaps, QueueTilt
from .past import JUST_OVER, Past, VaryingPast

_UNTILTED_GAPS = 2**30
"""Where the streams of gaps and of phases hold `FutureGaps.untilted`."""
_PHASE_POSITIONS = 2**11
"""For each of those gaps: room for five times the most changes of phase that a customer may have on average."""


class Readings(NamedTuple):
    """A chunk of replications."""

    log_ratios: Array
    answer: Array
    start_age: Array
    by_interval: Array | None = None
    late: Array | None = None
    """The part of the answer that came near the end of the buffer."""
    cut_short: Array | None = None
    """The part of the answer whose past did not reach back to the given state."""


class AbstractVaryingProgram(AbstractProgram):
    past: VaryingPast
    process: Recursion

    @property
    def phases(self) -> Phases:
        assert self.past.laws.phases is not None
        return self.past.laws.phases

    def by_interval(
        self, clock: Clock, observable: AbstractObservable, reading: Array, streams: Streams
    ) -> Array | None:
        """One customer's reading, in the row of its periodic interval."""
        if not intervals.count(self.phases):
            return None
        delays = 0 * reading if observable.metric.is_per_arrival else intervals.spots(streams, 0, 1) * reading
        return intervals.split(self.phases, clock, reading, delays)


def _started(phases: Phases, clock: Clock, draws: Array) -> Clock:
    """A chain has no memory, so the time left in its phase is drawn afresh."""
    return clock._replace(left=take(phases.stays, clock.phase) * draws) if phases.kind is MarkovModulated else clock


class ArrivalProgram(AbstractVaryingProgram):
    """Reads the arrival at time 0."""

    observable: AbstractObservable

    def run(self, streams: Streams) -> Readings:
        past = self.past.draw(streams)
        empty = self.process.init(streams)
        now = jax.tree.map(lambda rows: rows[:1], self.past.laws.independent(streams, jnp.int32(0)))
        clock = _started(self.phases, past.clock, streams.exponentials(Stream.PHASES, 0, 1)[0])
        if self.observable.rows:
            # Only a count is read over the gap that follows.
            _, gap, _ = self.phases.stretch(clock, now.gap, streams.keys[Stream.PHASES], streams.replications)
            now = now._replace(gap=gap)
        customers = jax.tree.map(lambda *rows: jnp.vstack(rows), past.drawn.customers, now)
        _, outcome = self.process.step(empty, Block(customers), streams)
        _, readings = self.observable.read(self.observable.init(empty, streams), outcome, streams)
        seen = Clock(clock.phase[None], clock.left[None], clock.position)
        by_interval = self.by_interval(seen, self.observable, readings[-1:], streams)
        return Readings(past.log_ratios, readings[-1], past.age, by_interval)


class TiltedArrivals(NamedTuple):
    """Arrivals while a queue builds up, and the terms of each gap's log likelihood ratio."""

    phases: Phases
    mean_gap: np.ndarray
    log_shares: np.ndarray
    per_arrival: np.ndarray
    per_draw: np.ndarray
    per_time: np.ndarray


class VaryingQueueProgram(AbstractVaryingProgram):
    """Goes on to build up a queue, as `tilted.queue_tilt` says."""

    tilt: QueueTilt
    arrivals: TiltedArrivals

    def run(self, streams: Streams) -> Readings:
        past = self.past.draw(streams)
        observable = self.tilt.observable
        drawn = self.tilt.lengthened(self.past.laws, past.drawn)
        before = past.drawn.customers.service
        staying = jnp.maximum(drawn.customers.service, drawn.ages * JUST_OVER)
        drawn = drawn.with_services(jnp.where(before > drawn.ages, staying, before))

        empty = self.process.init(streams)
        state, outcome = self.process.step(empty, Block(drawn.customers), streams)
        kept, _ = observable.read(observable.init(empty, streams), outcome, streams)
        weight = self.tilt.weight_after(jnp.zeros_like(past.age), outcome.offered)
        at_zero = AtZero(state, kept, weight, drawn, outcome.offered)

        gaps, seen = self._draw_gaps(past, streams)
        chosen = self.tilt.build_up(self.process, self.past.laws, self.past.stayers.hazard, streams, at_zero, gaps)
        phase, left = (jnp.take_along_axis(part, chosen.position[None], axis=0) for part in (seen.phase, seen.left))
        by_interval = self.by_interval(Clock(phase, left, seen.position), observable, chosen.reading[None], streams)
        if by_interval is not None:
            by_interval = jnp.where(by_interval > 0, chosen.share, 0)
        return Readings(
            jnp.vstack([past.log_ratios, *chosen.log_ratios]), chosen.share, past.age, by_interval, chosen.late
        )

    def _draw_gaps(self, past: Past, streams: Streams) -> tuple[FutureGaps, Clock]:
        """The tilted gaps from time 0 on, and the clock before each."""
        tilted = self.arrivals
        key = streams.keys[Stream.PHASES]
        rows = self.tilt.patience_hazards.size
        draws = streams.exponentials(Stream.GAPS, 0, rows)
        clock = _started(tilted.phases, past.clock, streams.exponentials(Stream.PHASES, 0, 1)[0])
        last, gaps, seen = tilted.phases.stretch(clock, draws * tilted.mean_gap, key, streams.replications)
        shares = take(tilted.log_shares, jnp.vstack([seen.phase, last.phase]))
        log_ratios = shares[:-1] - shares[1:] + tilted.per_arrival + tilted.per_draw * draws + tilted.per_time * gaps
        if not self.tilt.is_count:
            return FutureGaps(gaps, log_ratios, gaps), seen
        # Each customer gets an untilted future of its own, one gap long.
        steady, lengths = jnp.split(streams.exponentials(Stream.GAPS, _UNTILTED_GAPS, 2 * rows), 2)
        positions = _UNTILTED_GAPS + _PHASE_POSITIONS * jnp.arange(rows, dtype=jnp.uint32)[:, None]
        clocks = _started(self.phases, seen._replace(position=jnp.broadcast_to(positions, gaps.shape)), lengths)
        _, untilted, _ = self.phases.stretch(clocks, steady[None], key, streams.replications)
        return FutureGaps(gaps, log_ratios, untilted[0]), seen


class FirstLossProgram(AbstractVaryingProgram):
    """Whether the arrival at time 0 is the first lost since the given state."""

    def run(self, streams: Streams) -> Readings:
        assert self.past.given is not None
        past = self.past.draw(streams)
        servers = jnp.maximum(self.past.given.times[:, None] - (past.time - past.drawn.ages[0]), 0)
        state, outcome = self.process.step(self.process.with_empty_room(servers), Block(past.drawn.customers), streams)
        lost_before = (outcome.record.lost & (past.drawn.hazards > 0)).any(axis=0)
        is_first = (state.servers[0] > 0) & ~lost_before
        is_cut = past.age < past.time
        return Readings(past.log_ratios, is_first, jnp.where(is_cut, past.age, jnp.inf), cut_short=is_first & is_cut)


class VaryingOccupancyProgram(AbstractVaryingProgram):
    """Who is in service before a loss at time 0."""

    grid: Grid

    def run(self, streams: Streams) -> Occupancy:
        past = self.past.draw(streams)
        drawn = past.drawn
        state, outcome = self.process.step(self.process.init(streams), Block(drawn.customers), streams)
        counts = self.grid.counts(drawn.ages, drawn.customers.service - drawn.ages, outcome.offered == 0)
        return Occupancy(past.log_ratios, state.servers[0] > 0, past.age, counts)
