"""Rare loss with no waiting room.

An arrival can be lost only if it is *crowded*: at least s earlier customers would still be present had none been turned
away. The past is tilted to make the arrival at time 0 crowded, and then run forward through the real queue. The
estimator is L * 1{crowded at 0} * (lost / crowded), counted over a window of arrivals placed at random around time 0.
Each loss is thus shared among the crowded arrivals of its window. In steady state that leaves the mean as it is, and it
removes the noise of whether this very arrival is the one lost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.program import AbstractProgram, Sizes
from ...engine.streams import Stream, Streams
from ...engine.twins import Handler, Scratch, Twins
from ...model.checks import Floats
from ...process.blocks import BLOCK, overlap_block, sorting_floats, start_buffers
from ...process.observables import AbstractObservable
from ...process.rollout import Observer, Step
from ...process.sources import Block
from ...process.start import FIRST_FREE_POSITION
from ...process.step import Customer, State
from ...theory.decay import BuildUp
from ..occupancy import Grid, Occupancy
from .base import HARD, AbstractTiltedProgram, AbstractTiltedSampler, Weighted
from .block import TiltedLaws, loss_example
from .past import PastTilt, StoredPast, draw_past, run_forward, score_until

_WINDOW_SCALE = 6
"""The number present is a walk that takes about 1 / tilt^2 arrivals to leave the top. A window spans several of
those."""
_SHORTEST_WINDOW = 16
_LONGEST_WINDOW = 2**14
"""Any window is unbiased. These are judgements: a short one costs next to nothing, and a long one must be run."""


def window_for(build_up: BuildUp) -> int:
    """About as many arrivals as the servers stay crowded for."""
    tilt = max(build_up.tilt, 1 / build_up.spread)
    return int(np.clip(_WINDOW_SCALE / tilt**2, _SHORTEST_WINDOW, _LONGEST_WINDOW))


class _Counts(NamedTuple):
    longest: Array
    """The s longest residual services of all customers so far, served or not."""
    lost: Array
    crowded: Array


class _Window(NamedTuple):
    """The observer of the lost and the crowded among the arrivals at positions from `opens` up to `closes`."""

    opens: Array
    closes: Array

    def init(self, state: State, streams: Streams) -> _Counts:
        none = jnp.zeros(streams.width, jnp.int32)
        return _Counts(state.servers, none, none)

    def observe(self, held: _Counts, step: Step) -> _Counts:
        block = step.inputs.customers
        longest, covered = overlap_block(held.longest, block.service, block.gap, step.streams.kernel)
        positions = (step.number * len(covered) + jnp.arange(len(covered), dtype=jnp.int32))[:, None]
        next_is_crowded = covered > block.gap
        next_is_now = positions == -1
        # Rounding can make the two passes disagree on whether time 0 is crowded. The backward one decides.
        lost = self._count(step.outcome.record.lost, positions)
        lost += self._count(next_is_now & ~next_is_crowded, positions + 1)
        crowded = self._count(next_is_crowded | next_is_now, positions + 1)
        return _Counts(longest, held.lost + lost, held.crowded + crowded)

    def _count(self, flags: Array, positions: Array) -> Array:
        return jnp.sum(flags & (positions >= self.opens) & (positions < self.closes), axis=0, dtype=jnp.int32)


class LossProgram(AbstractTiltedProgram):
    window: np.ndarray

    def run(self, streams: Streams) -> Weighted:
        if self.past.scorer is not None:
            return self.defined(streams)
        return LOSS(streams.kernel, self, streams.keys, streams.replications)

    def defined(self, streams: Streams) -> Weighted:
        """A block at a time. With no scores to gather, one kernel does all of this."""
        past = draw_past(self.past, streams, self.sizes.capacity)
        uniform = jnp.exp(-streams.exponentials(Stream.START, FIRST_FREE_POSITION, 1))
        opens = -jnp.minimum((uniform * self.window.astype(jnp.float32)).astype(jnp.int32), self.window - 1)
        closes = opens + self.window
        observers: dict[str, Observer] = {
            "window": _Window(opens, closes),
            "score": score_until(self.past, past.score, closes),
        }
        source = StoredPast(self.past, past.stored, self.past.span)
        size = source.span * BLOCK
        observed = run_forward(source, past, observers, streams, (self.window + size - 1) // size).observed
        share = observed["window"].lost.astype(jnp.float32) / observed["window"].crowded.astype(jnp.float32)
        readings = jnp.where(past.shortfall > 0, 0, share)[None]
        return Weighted(past.log_ratios, readings, past.age, scores=observed["score"])


def _defined(program: LossProgram, keys: Array, replications: Array) -> Weighted:
    return program.defined(Streams(keys, replications, "jax"))


def _natively(call: Handler, program: LossProgram, keys: Array, replications: Array) -> Weighted:
    def rows(*shape: int) -> Any:
        return jax.ShapeDtypeStruct((*shape, replications.size), np.float32)

    past = program.past
    capacity = program.sizes.capacity
    laws = TiltedLaws(keys, replications, past.aim, past.laws.gaps, past.laws.services, past.lasting)
    tables = *laws.buffers(), past.aim.equilibrium_hazards, past.aim.equilibrium_slopes, *start_buffers(past.start)
    numbers = past.wanted, past.penalty, past.blocks, past.lead_blocks, program.window
    results = Weighted(rows(capacity + 1), rows(1), rows())
    scratch = Scratch(replications.size, 2 * (sorting_floats(past.start.thresholds.size) + capacity * BLOCK))
    return call(results, (*tables, *numbers), (replications.size, capacity), scratch, is_batched=True)


LOSS = Twins("JaxqueueLoss", _defined, _natively, loss_example)


class OccupancyProgram(AbstractProgram):
    """Who is in service before a loss at time 0."""

    past: PastTilt
    grid: Grid

    def run(self, streams: Streams) -> Occupancy:
        past = draw_past(self.past, streams, self.sizes.capacity, lambda drawn: drawn)
        # Blocks past those drawn are zeros: customers at time 0 with no service, who change nothing.
        drawn = jax.tree.map(lambda rows: rows.reshape(-1, streams.width), past.stored)
        customers = Customer(drawn.customers.service, drawn.customers.gap)
        process = self.past.process
        state, outcome = process.step(process.with_empty_room(past.servers), Block(customers), streams)
        counts = self.grid.counts(
            ages=jnp.vstack([jnp.broadcast_to(past.age, past.servers.shape), drawn.ages]),
            ends=jnp.vstack([past.servers - past.age, customers.service - drawn.ages]),
            served=jnp.vstack([past.servers < jnp.inf, outcome.offered == 0]),
        )
        return Occupancy(past.log_ratios, (state.servers[0] > 0) & (past.shortfall == 0), past.age, counts)


class LossSampler(AbstractTiltedSampler):
    def _penalty(self) -> float:
        return HARD

    def _program(self, sizes: Sizes, past: PastTilt, observables: tuple[AbstractObservable, ...]) -> LossProgram:
        return LossProgram(sizes, past, np.array(window_for(self.layout.aimed), np.int32))

    def occupancy_program(self, grid: Grid) -> OccupancyProgram:
        return OccupancyProgram(self.program.sizes, self.program.past, grid.in_units(self.unit))

    def occupancy_checks(self, chunk: Occupancy, grid: Grid) -> dict[str, Floats]:
        return self.start_outcomes(chunk.lost, np.maximum(chunk.start * self.unit - grid.span, 0))
