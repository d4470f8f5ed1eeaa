"""The past of an arrival at time 0: drawn backward under the tilt, and then the source of a rollout forward."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.streams import Stream, Streams
from ...process.blocks import BLOCK, span_for
from ...process.recursion import Recursion
from ...process.rollout import Fold, Observers, Step, begin, rollout
from ...process.sources import Block, CustomerSource
from ...process.start import EquilibriumStart
from ...process.step import Customer
from ..scorer import Scorer, block_hazards
from .aim import Aim
from .block import Drawn, Reach, draw_block


class PastTilt(NamedTuple):
    laws: CustomerSource
    process: Recursion
    aim: Aim
    start: EquilibriumStart
    wanted: np.ndarray
    """How many earlier customers should be present at time 0, had none been delayed or turned away."""
    lasting: np.ndarray
    """How much longer they should stay."""
    penalty: np.ndarray
    """How much rarer, in logs, the tilt makes each one short of that."""
    blocks: np.ndarray
    lead_blocks: np.ndarray
    """Untilted blocks before the tilted ones. They are never stored."""
    scorer: Scorer | None = None

    @property
    def span(self) -> int:
        """Blocks to run forward at a time. It divides `blocks` and `lead_blocks`, unless a long queue follows."""
        return 1 if self.scorer else span_for(self.start.thresholds.size)

    def is_tilted(self, block: Array) -> Array:
        return (block < 0) & (block >= -self.blocks)


class Scores(NamedTuple):
    """Of a tilted past. The services are kept apart, because a long queue tilts them again."""

    start_and_gaps: Array
    services: Array


class Past(NamedTuple):
    stored: Any
    """What was kept of each block, oldest first, in order of arrival."""
    servers: Array
    """What the earliest customer finds."""
    log_ratios: Array
    """Terms of the log likelihood ratio, a row for each block, for the host to add up in float64."""
    shortfall: Array
    age: Array
    scores: Scores | None

    @property
    def score(self) -> Array | None:
        return None if self.scores is None else self.scores.start_and_gaps + self.scores.services


class _SoFar(NamedTuple):
    reach: Reach
    stored: Any
    log_ratios: Array
    scores: Scores | None


def draw_past(
    tilt: PastTilt, streams: Streams, capacity: int, keep: Callable[[Drawn], Any] = lambda drawn: drawn.customers
) -> Past:
    """`capacity` is the size of the buffers in blocks, at least `tilt.blocks`."""
    scorer = tilt.scorer

    def draw(index: Array, reach: Reach) -> _SoFar:
        block = draw_block(tilt.aim, tilt.laws, tilt.lasting, streams, index, reach)
        scores = None
        if scorer is not None:
            scores = Scores(scorer.of_gaps(block.gap_hazards), scorer.of_services(block.drawn.hazards))
        return _SoFar(block.reach, keep(block.drawn), block.log_ratio, scores)

    def go_back(back: Array, so_far: _SoFar) -> _SoFar:
        one = draw(-1 - back, so_far.reach)
        stored = jax.tree.map(lambda all_, new: all_.at[tilt.blocks - 1 - back].set(new), so_far.stored, one.stored)
        scores = jax.tree.map(jnp.add, so_far.scores, one.scores)
        return _SoFar(one.reach, stored, so_far.log_ratios.at[back].set(one.log_ratios), scores)

    zeros = jnp.zeros(streams.width, jnp.float32)
    now = Reach(zeros, jnp.zeros_like(zeros, jnp.int32), zeros + tilt.wanted)
    shapes = jax.eval_shape(draw, tilt.blocks, now)
    stored, log_ratios = jax.tree.map(
        lambda block: jnp.zeros((capacity, *block.shape), block.dtype), (shapes.stored, shapes.log_ratios)
    )
    nothing = _SoFar(now, stored, log_ratios, jax.tree.map(jnp.zeros_like, shapes.scores))
    reach, stored, log_ratios, scores = lax.fori_loop(np.int32(0), tilt.blocks, go_back, nothing)

    hazard = tilt.aim.equilibrium_hazard(reach.cell, reach.age)
    needed = jnp.where(tilt.lead_blocks > 0, 0, reach.needed)
    start = tilt.start.tilted(streams, reach.age + tilt.lasting, hazard, needed, tilt.penalty)
    if scorer is not None:
        scores = scores._replace(start_and_gaps=scores.start_and_gaps + scorer.init(start.servers))
    return Past(stored, start.servers, jnp.vstack([log_ratios, start.log_ratio]), start.shortfall, reach.age, scores)


class StoredPast(NamedTuple):
    """The source whose step 0 begins with the arrival at time 0: stored blocks where they were tilted, and plain ones
    before and after. The likelihood ratio was counted as they were drawn."""

    tilt: PastTilt
    stored: Customer
    span: int

    def init(self, streams: Streams) -> None:
        return None

    def draw(self, state: None, streams: Streams, index: Array) -> tuple[None, Block, None]:
        first = index * self.span

        def read(blocks: Array) -> Array:
            return lax.dynamic_slice_in_dim(blocks, self.tilt.blocks + first, self.span).reshape(self.span * BLOCK, -1)

        customers = lax.cond(
            self.tilt.is_tilted(first),
            lambda: jax.tree.map(read, self.stored),
            lambda: self.tilt.laws.with_span(self.span).independent(streams, index),
        )
        return None, Block(customers), None


def run_forward(source: StoredPast, past: Past, observers: Observers, streams: Streams, stop: Array | int) -> Any:
    """The carry before step `stop` of the real queue, fed with the past from its start."""
    tilt = source.tilt
    earliest = -(tilt.blocks + tilt.lead_blocks) // source.span
    carry = begin(tilt.process, source, observers, streams, earliest, tilt.process.with_empty_room(past.servers))
    return rollout(tilt.process, source, observers, streams, carry, stop)


def start_age(source: StoredPast, past: Past) -> Fold:
    """The observer of how long before time 0 the start was, the untilted lead included."""

    def add(age: Array, step: Step) -> Array:
        is_lead = step.number * source.span < -source.tilt.blocks
        return age + jnp.where(is_lead, step.inputs.customers.gap.sum(axis=0), 0)

    return Fold(past.age, add)


def score_until(tilt: PastTilt, first: Array | None, last: Array | int) -> Fold:
    """The observer that adds to the score `first` what `Past.scores` leaves out, up to the customer at position `last`.

    The patience of that customer is not counted. Without a scorer it holds None.
    """

    def add(score: Any, step: Step) -> Any:
        if (scorer := tilt.scorer) is None:
            return None
        positions = (step.number * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32))[:, None]
        patiences = block_hazards(step.streams, step.number, Stream.PATIENCES)
        score += scorer.of_patiences(patiences, step.outcome.offered, positions < last)
        return lax.cond(
            tilt.is_tilted(step.number),
            lambda: score,
            lambda: score + scorer.of_plain(step.streams, step.number, positions <= last),
        )

    return Fold(first, add)
