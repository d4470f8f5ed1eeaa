"""Rare delay with many servers, and whatever else needs only a short queue: read the arrival at time 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.blocks import admit_block
from ...engine.tables import numbered
from ..gauges import Gauge
from .base import AbstractTiltedSampler, Result, compiled
from .past import Plan, block_at, draw_past


@compiled
def run_delay(
    plan: Plan, gauges: tuple[Gauge, ...], keys: Array, first: Array, *, capacity: int, width: int, kernel: str
) -> Result:
    replications = numbered(first, width)
    past = draw_past(plan, keys, replications, capacity, kernel)

    def run_block(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, kept, _, age = carry
        block = block_at(plan, keys, replications, past.stored, index, kernel)
        state, offered = admit_block(state, block, kernel)
        read = [gauge.read(held, block, offered, kernel) for gauge, held in zip(gauges, kept, strict=True)]
        age += jnp.where(index < -plan.blocks, block.gap.sum(axis=0), 0)
        return state, [held for held, _ in read], jnp.stack([readings[0] for _, readings in read]), age

    kept = [gauge.begin(past.servers, kernel) for gauge in gauges]
    carry = plan.tables.with_empty_room(past.servers), kept, jnp.zeros((len(gauges), width), jnp.float32), past.age
    _, _, readings, age = lax.fori_loop(-plan.blocks - plan.lead_blocks, np.int32(1), run_block, carry)
    return Result(past.log_ratios, readings, age)


class DelaySampler(AbstractTiltedSampler):
    _program = staticmethod(run_delay)

    def _extras(self) -> tuple[Gauge, ...]:
        return self._gauges
