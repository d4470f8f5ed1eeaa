"""Resampling within bins. Each bin keeps its weight, and each copy its weight on average, so no mean is changed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

SHARE_UNITS = 1024
"""What the bins' needs add up to, as whole numbers. Twice this times the copies fits in an int32."""
_MOST_NEED = 1e35
"""Of one bin, so that the sum over all fits in a float32."""


class Allotment(NamedTuple):
    """Each bin's claim on the copies while it is occupied. Fields are in the order in which the kernel reads them."""

    shares: Any
    """Whatever its weight: a whole number, to be compared with `SHARE_UNITS`."""
    needs: Any
    """For each unit of the weight that it holds just now. Only their ratios matter."""

    def of(self, totals: Array, copies: int) -> Array:
        """The copies for each bin, given its weight. An occupied bin gets at least one."""
        is_occupied = totals > 0
        needs = jnp.minimum(self.needs * totals, _MOST_NEED)
        by_need = (needs / jnp.maximum(needs.sum(), 1 / _MOST_NEED) * SHARE_UNITS).astype(jnp.int32)
        claims = jnp.cumsum((self.shares + by_need) * is_occupied)
        granted = claims * (copies - is_occupied.sum()) // jnp.maximum(claims[-1], 1)
        return is_occupied + jnp.diff(granted, prepend=0)


def resample(bins: Array, weights: Array, allotment: Allotment, uniforms: Array) -> tuple[Array, Array]:
    """The parent and the weight of each new copy. A copy of weight 0 has finished, and gives up its place.

    Within a bin the choice is systematic, with one of `uniforms`. A copy that is chosen at all keeps its place, so only
    the others need be written.
    """
    places = jnp.arange(weights.size, dtype=jnp.int32)
    is_member = (bins[:, None] == jnp.arange(uniforms.size)) & (weights[:, None] > 0)
    running = jnp.cumsum(jnp.where(is_member, weights[:, None], 0), axis=0)
    totals = running[-1]
    is_occupied = totals > 0
    allotted = allotment.of(totals, weights.size)

    # The number chosen from a bin up to each of its copies. A parallel sum may round a later one lower.
    is_last = is_member & (jnp.cumsum(is_member, axis=0) == is_member.sum(axis=0))
    passed = running / jnp.where(is_occupied, totals, 1)
    reached = jnp.minimum((passed * allotted + uniforms).astype(jnp.int32), allotted)
    chosen = jnp.maximum.accumulate(jnp.where(is_last, allotted, jnp.where(is_member, reached, 0)), axis=0)
    offspring = jnp.diff(chosen, axis=0, prepend=0).sum(axis=1)

    is_vacant = offspring == 0
    clones = jnp.cumsum(jnp.maximum(offspring - 1, 0))
    cloned = jnp.searchsorted(clones, jnp.cumsum(is_vacant), method="sort").astype(jnp.int32)
    parents = jnp.where(is_vacant & is_occupied.any(), cloned, places)
    return parents, (totals / jnp.maximum(allotted, 1))[bins[parents]]
