"""The customers of the past, as a pure function of the draw and the position. Looking again sees the same ones."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.quantiles import QuantileTable
from ...engine.streams import Stream, exponentials
from ...process.blocks import BLOCK
from ...process.step import Customer

ATTEMPT_SHIFT = 24
"""A level's attempt is kept in the bits of the replication's number above these."""
TILTED = -1
"""The attempt of a level whose gaps fall short, and are drawn under the tilt."""


class PastPlan(NamedTuple):
    """`levels.Levels` in device units. Entry 0 of each array stands for the base, and entry j + 1 for level j."""

    gaps: QuantileTable
    services: QuantileTable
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
    """Which try at each level's gaps is the one in use, or `TILTED`."""


def positions_of(block: Array) -> Array:
    """Block b lies b blocks back, and within it customers are in order of arrival."""
    return (jnp.arange(BLOCK, dtype=jnp.int32) - (block + 1) * BLOCK)[:, None]


def customers_at(plan: PastPlan, keys: Array, lanes: Lanes, block: Array, kernel: str) -> Customer:
    return Customer(_services_at(plan, keys, lanes, block, kernel), gaps_at(plan, keys, lanes, block, kernel))


def _entry(plan: PastPlan, block: Array) -> Array:
    """The base or the level that a block lies in. Levels double, so it is the bit length of the bases passed."""
    return 32 - lax.clz(block // plan.base_blocks)


class _Rejection(NamedTuple):
    trial: Array
    gaps: Array
    is_pending: Array


def gaps_at(plan: PastPlan, keys: Array, lanes: Lanes, block: Array, kernel: str) -> Array:
    """The gap after each customer of a block. That of the newest ends at time 0."""
    first = -(block + 1) * BLOCK
    attempts = jnp.asarray(lanes.attempts)[_entry(plan, block)]
    numbers = lanes.numbers | jnp.maximum(attempts, 0).astype(jnp.uint32) << ATTEMPT_SHIFT
    plain = plan.gaps.draw(keys[Stream.GAPS], numbers, first, BLOCK, kernel)

    def try_again(now: _Rejection) -> _Rejection:
        """Tilt by rejection: keep a plain gap with probability exp(-eta gap), up to a constant."""
        proposed = plan.gaps.draw(keys[Stream.START] + now.trial, numbers, first, BLOCK, kernel)
        draws = exponentials(keys[Stream.PATIENCES] + now.trial, numbers, first, BLOCK)
        kept = draws > plan.eta * (proposed - plan.gaps.support[0])
        return _Rejection(now.trial + 1, jnp.where(now.is_pending, proposed, now.gaps), now.is_pending & ~kept)

    start = _Rejection(jnp.uint32(0), plain, jnp.broadcast_to(attempts == TILTED, plain.shape))
    gaps = lax.while_loop(lambda now: now.is_pending.any(), try_again, start).gaps
    return jnp.where(positions_of(block) == -1, lanes.ages, gaps)


def _services_at(plan: PastPlan, keys: Array, lanes: Lanes, block: Array, kernel: str) -> Array:
    """Plain services, but for a level's first record and those before it, which must be under the limit."""
    key = keys[Stream.SERVICES]
    numbers = jnp.asarray(lanes.numbers)
    first = -(block + 1) * BLOCK
    entry = _entry(plan, block)
    services = plan.services.draw(key, numbers, first, BLOCK, kernel)
    record = jnp.asarray(lanes.records)[entry]
    is_record = positions_of(block) == record
    too_long = (positions_of(block) < record) & (services > jnp.asarray(plan.record_times)[entry])

    def conditioned() -> Array:
        """An exponential's remainder after dividing by h is an exponential given that it is under h."""
        hazard = jnp.asarray(plan.record_hazards)[entry]
        draws = exponentials(key, numbers, first, BLOCK)
        redrawn = plan.services(jnp.where(is_record, hazard + draws, draws % hazard))
        return jnp.where(is_record | too_long, redrawn, services)

    return lax.cond((is_record | too_long).any(), conditioned, lambda: services)
