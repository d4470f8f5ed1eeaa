"""The customers of the past, as a pure function of the draw and the position. Looking again sees the same ones."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.streams import Stream, exponentials
from ...process.blocks import BLOCK
from ...process.sources import CustomerSource
from ...process.step import Customer

ATTEMPT_SHIFT = 24
"""A level's attempt is kept in the bits of the replication's number above these."""
TILTED = -1
"""The attempt of a level whose gaps fall short, and are drawn under the tilt."""


class Plan(NamedTuple):
    """`levels.Levels` in device units. Entry 0 of each array stands for the base, and entry j + 1 for level j."""

    tables: CustomerSource
    base_blocks: np.ndarray
    record_times: np.ndarray
    record_hazards: np.ndarray
    eta: np.ndarray


class Lanes(NamedTuple):
    """Some draws. Arrays of two axes are [base and levels, draws]."""

    numbers: np.ndarray
    ages: np.ndarray
    """The time from the newest arrival to time 0."""
    records: np.ndarray
    """The position of each level's first record, or 0 if it has none. Positions are negative."""
    attempts: np.ndarray


def positions_of(block: Array) -> Array:
    """Block b lies b blocks back, and within it customers are in order of arrival."""
    return (jnp.arange(BLOCK, dtype=jnp.int32) - (block + 1) * BLOCK)[:, None]


def customers_at(plan: Plan, keys: Array, lanes: Lanes, block: Array, kernel: str) -> Customer:
    return Customer(_services_at(plan, keys, lanes, block, kernel), gaps_at(plan, keys, lanes, block, kernel))


def _entry(plan: Plan, block: Array) -> Array:
    return 32 - lax.clz(block // plan.base_blocks)


def gaps_at(plan: Plan, keys: Array, lanes: Lanes, block: Array, kernel: str) -> Array:
    table, first = plan.tables.gaps, -(block + 1) * BLOCK
    attempts = jnp.asarray(lanes.attempts)[_entry(plan, block)]
    numbers = lanes.numbers | jnp.maximum(attempts, 0).astype(jnp.uint32) << ATTEMPT_SHIFT
    gaps = table.draw(keys[Stream.GAPS], numbers, first, BLOCK, kernel)

    def try_again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Tilt by rejection: keep a plain gap with probability exp(-eta gap), up to a constant."""
        trial, gaps, waiting = carry
        proposed = table.draw(keys[Stream.START] + trial, numbers, first, BLOCK, kernel)
        kept = exponentials(keys[Stream.PATIENCES] + trial, numbers, first, BLOCK) > plan.eta * (
            proposed - table.support[0]
        )
        return trial + 1, jnp.where(waiting, proposed, gaps), waiting & ~kept

    waiting = jnp.broadcast_to(attempts == TILTED, gaps.shape)
    _, gaps, _ = lax.while_loop(lambda carry: carry[2].any(), try_again, (jnp.uint32(0), gaps, waiting))
    return jnp.where(positions_of(block) == -1, lanes.ages, gaps)


def _services_at(plan: Plan, keys: Array, lanes: Lanes, block: Array, kernel: str) -> Array:
    table, key, first, entry = plan.tables.services, keys[Stream.SERVICES], -(block + 1) * BLOCK, _entry(plan, block)
    services = table.draw(key, jnp.asarray(lanes.numbers), first, BLOCK, kernel)
    record, limit = jnp.asarray(lanes.records)[entry], jnp.asarray(plan.record_times)[entry]
    is_record, too_long = positions_of(block) == record, (positions_of(block) < record) & (services > limit)

    def conditioned() -> Array:
        """An exponential's remainder after dividing by h is an exponential given that it is under h."""
        hazard, draws = (
            jnp.asarray(plan.record_hazards)[entry],
            exponentials(key, jnp.asarray(lanes.numbers), first, BLOCK),
        )
        redrawn = table(jnp.where(is_record, hazard + draws, draws % hazard))
        return jnp.where(is_record | too_long, redrawn, services)

    return lax.cond((is_record | too_long).any(), conditioned, lambda: services)
