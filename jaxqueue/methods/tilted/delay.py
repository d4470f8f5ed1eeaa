"""Rare delay with many servers, and whatever else needs only a short queue: read the arrival at time 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.streams import Stream, exponentials, numbered
from ...process.blocks import admit_block
from ..gauges import Gauge
from .base import AbstractTiltedSampler, Result, compiled
from .past import Plan, block_at, draw_past, scored


@compiled
def run_delay(
    plan: Plan, gauges: tuple[Gauge, ...], keys: Array, first: Array, *, capacity: int, width: int, kernel: str
) -> Result:
    replications, span = numbered(first, width), plan.span
    past = draw_past(plan, keys, replications, capacity, kernel)

    def run_block(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, kept, _, _, age, scores = carry
        block = block_at(plan, keys, replications, past.stored, index * span, kernel, span)
        state, offered = admit_block(state, block, kernel)
        read = [gauge.read(held, block, offered, kernel) for gauge, held in zip(gauges, kept, strict=True)]
        age += jnp.where(index * span < -plan.blocks, block.gap.sum(axis=0), 0)
        firsts = jnp.stack([readings[0] for _, readings in read])
        scores = scored(plan, keys, replications, index, offered, scores, 0)
        return state, [held for held, _ in read], firsts, offered[:1], age, scores

    kept = [gauge.begin(past.servers, kernel) for gauge in gauges]
    unread = jnp.zeros((len(gauges), width), jnp.float32)
    carry = plan.tables.with_empty_room(past.servers), kept, unread, unread[:1], past.age, past.score
    earliest = -(plan.blocks + plan.lead_blocks) // span
    _, _, readings, offered, age, scores = lax.fori_loop(earliest, np.int32(1), run_block, carry)
    if plan.scorer is not None:
        own = exponentials(keys[Stream.PATIENCES], replications, 0, 1)
        scores += plan.scorer.of_patiences(own, offered, gauges[0].patience is None)
        scores += plan.scorer.of_reading(gauges[0], offered)
    return Result(past.log_ratios, readings, age).scored(scores)


class DelaySampler(AbstractTiltedSampler):
    _program = staticmethod(run_delay)

    def _extras(self) -> tuple[Gauge, ...]:
        return self._gauges
