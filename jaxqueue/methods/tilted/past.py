"""The past of an arrival at time 0, drawn backward under a tilt that keeps enough customers present."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.streams import Stream
from ...process.blocks import BLOCK, span_for
from ...process.sources import Tables
from ...process.start import Start
from ...process.step import Customer
from ..scorer import Scorer, block_hazards
from .aim import Aim
from .block import Drawn, Reach, draw_block


class Plan(NamedTuple):
    tables: Tables
    aim: Aim
    start: Start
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
        """Blocks to run forward at a time. It divides `blocks` and `lead_blocks`, unless a climb follows."""
        return 1 if self.scorer else span_for(self.start.thresholds.size)


class Past(NamedTuple):
    stored: Any
    """What was kept of each block, oldest first, in order of arrival."""
    servers: Array
    """What the earliest customer finds."""
    log_ratios: Array
    """Terms of the log likelihood ratio, a row for each block, for the host to add up in float64."""
    shortfall: Array
    age: Array
    scores: Array | None = None
    """With a scorer: of the start and the tilted gaps, and of the tilted services."""

    @property
    def score(self) -> Array | None:
        return None if self.scores is None else self.scores.sum(axis=0)


def draw_past(
    plan: Plan,
    keys: Array,
    replications: Array,
    capacity: int,
    kernel: str,
    keep: Callable[[Drawn], Any] = lambda drawn: drawn.customers,
) -> Past:
    """`capacity` is the size of the buffers in blocks, at least `plan.blocks`."""
    zeros, scorer = jnp.zeros(replications.size, jnp.float32), plan.scorer

    def draw(index: Array, reach: Reach) -> tuple[Reach, Any, Array, Any]:
        tilted = draw_block(plan.aim, plan.tables, plan.lasting, keys, replications, index, reach, kernel)
        reach, drawn, log_ratio, gap_hazards = tilted
        scores = scorer and jnp.stack([scorer.of_gaps(gap_hazards), scorer.of_services(drawn.hazards)])
        return reach, keep(drawn), log_ratio, scores

    def go_back(back: Array, carry: tuple[Reach, Any, Array, Any]) -> tuple[Reach, Any, Array, Any]:
        reach, stored, log_ratios, scores = carry
        reach, kept, log_ratio, more = draw(-1 - back, reach)
        stored = jax.tree.map(lambda blocks, block: blocks.at[plan.blocks - 1 - back].set(block), stored, kept)
        return reach, stored, log_ratios.at[back].set(log_ratio), scorer and scores + more

    now = Reach(zeros, jnp.zeros_like(zeros, jnp.int32), zeros + plan.wanted)
    shapes = jax.eval_shape(draw, plan.blocks, now)[1:3]
    buffers = jax.tree.map(lambda block: jnp.zeros((capacity, *block.shape), block.dtype), shapes)
    scores: Any = scorer and jnp.zeros((2, scorer.directions, replications.size), jnp.float32)
    reach, stored, log_ratios, scores = lax.fori_loop(np.int32(0), plan.blocks, go_back, (now, *buffers, scores))

    hazard = plan.aim.equilibrium_hazard(reach.cell, reach.age)
    needed = jnp.where(plan.lead_blocks > 0, 0, reach.needed)
    key, time = keys[Stream.START], reach.age + plan.lasting
    servers, log_ratio, shortfall = plan.start.draw_given(key, replications, time, hazard, needed, plan.penalty, kernel)
    scores = scorer and scores.at[0].add(scorer.begin(servers))
    return Past(stored, servers, jnp.vstack([log_ratios, log_ratio]), shortfall, reach.age, scores)


def block_at(
    plan: Plan, keys: Array, replications: Array, stored: Customer, index: Array, kernel: str, span: int = 1
) -> Customer:
    """`span` blocks from `index` on, counted from time 0: the stored ones if they were tilted, or else plain ones."""

    def read(blocks: Array) -> Array:
        return lax.dynamic_slice_in_dim(blocks, plan.blocks + index, span).reshape(span * BLOCK, -1)

    return lax.cond(
        (index < 0) & (index >= -plan.blocks),
        lambda: jax.tree.map(read, stored),
        lambda: plan.tables.block(keys, replications, index, kernel, span),
    )


def scored(
    plan: Plan, keys: Array, replications: Array, index: Array, offered: Array, scores: Any, last: Array | int
) -> Any:
    """`scores` plus what `Past.scores` leaves out of block `index`, up to the customer at position `last`.

    The patience of that customer is not counted. Without a scorer there are no scores.
    """
    if (scorer := plan.scorer) is None:
        return None
    positions = (index * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32))[:, None]
    scores += scorer.of_patiences(block_hazards(keys, replications, index, Stream.PATIENCES), offered, positions < last)
    return lax.cond(
        (index < 0) & (index >= -plan.blocks),
        lambda: scores,
        lambda: scores + scorer.of_plain(keys, replications, index, positions <= last),
    )
