"""Rare loss with no waiting room.

An arrival can be lost only if it is *crowded*: at least s earlier customers would still be present had none been turned
away. The past is tilted to make the arrival at time 0 crowded, and then run forward through the real queue.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.streams import Stream, exponentials, numbered
from ...process.blocks import BLOCK, admit_block, overlap_block
from ...process.start import FIRST_FREE_POSITION
from ...theory.decay import BuildUp
from .base import HARD, AbstractTiltedSampler, Result, compiled
from .past import Past, Plan, block_at, draw_past, scored


def window_for(build_up: BuildUp) -> int:
    """About as many arrivals as one crowded spell lasts."""
    return int(np.clip(6 / max(build_up.tilt, 1 / build_up.spread) ** 2, 16, 2**14))


@compiled
def run_loss(plan: Plan, window: Array, keys: Array, first: Array, *, capacity: int, width: int, kernel: str) -> Result:
    replications = numbered(first, width)
    past = draw_past(plan, keys, replications, capacity, kernel)
    share, scores = _lost_share(plan, window, keys, replications, past, kernel)
    return Result(past.log_ratios, jnp.where(past.shortfall > 0, 0, share)[None], past.age).scored(scores)


def _lost_share(
    plan: Plan, window: Array, keys: Array, replications: Array, past: Past, kernel: str
) -> tuple[Array, Any]:
    """Lost over crowded arrivals, among `window` arrivals placed at random around the one at time 0, and any score.

    Each loss is thus shared among the crowded arrivals of its window. In steady state that leaves the mean as it is,
    and it removes the noise of whether this very arrival is the one lost.
    """
    span, size = plan.span, plan.span * BLOCK
    uniform = jnp.exp(-exponentials(keys[Stream.START], replications, FIRST_FREE_POSITION, 1))
    opens = -jnp.minimum((uniform * window.astype(jnp.float32)).astype(jnp.int32), window - 1)

    def count(flags: Array, positions: Array) -> Array:
        return jnp.sum(flags & (positions >= opens) & (positions < opens + window), axis=0, dtype=jnp.int32)

    def run_block(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, longest, lost, crowded, scores = carry
        block = block_at(plan, keys, replications, past.stored, index * span, kernel, span)
        state, offered = admit_block(state, block, kernel)
        longest, covered = overlap_block(longest, block.service, block.gap, kernel)
        positions = (index * size + jnp.arange(size, dtype=jnp.int32))[:, None]
        next_crowded, next_is_now = covered > block.gap, positions == -1
        # Rounding can make the two passes disagree on whether time 0 is crowded. The backward one decides.
        lost += count(offered == jnp.inf, positions) + count(next_is_now & ~next_crowded, positions + 1)
        crowded += count(next_crowded | next_is_now, positions + 1)
        return state, longest, lost, crowded, scored(plan, keys, replications, index, offered, scores, opens + window)

    none = jnp.zeros(replications.size, jnp.int32)
    carry = plan.tables.with_empty_room(past.servers), past.servers, none, none, past.score
    _, _, lost, crowded, scores = lax.fori_loop(-plan.blocks // span, (window + size - 1) // size, run_block, carry)
    return lost.astype(jnp.float32) / crowded.astype(jnp.float32), scores


class LossSampler(AbstractTiltedSampler):
    _program = staticmethod(run_loss)

    def _penalty(self) -> float:
        return HARD

    def _extras(self) -> np.ndarray:
        return np.array(window_for(self._build_up), np.int32)
