"""Resampling within bins. Each bin keeps its weight, and each copy its weight on average, so no mean is changed."""

import jax.numpy as jnp
from jax import Array


def resample(bins: Array, weights: Array, shares: Array, uniforms: Array) -> tuple[Array, Array]:
    """The parent and the weight of each new copy. A copy of weight 0 has finished, and gives up its place.

    Each occupied bin gets one copy, and the rest go by `shares`. Within a bin the choice is systematic, with one of
    `uniforms`. A copy that is chosen at all keeps its place, so only the others need be written.
    """
    copies = weights.size
    places = jnp.arange(copies, dtype=jnp.int32)
    running = jnp.cumsum(jnp.where(bins[:, None] == jnp.arange(shares.size), weights[:, None], 0), axis=0)
    totals = running[-1]
    is_occupied = totals > 0
    claims = jnp.cumsum(shares * is_occupied)
    granted = claims * (copies - is_occupied.sum()) // jnp.maximum(claims[-1], 1)
    allotted = is_occupied + jnp.diff(granted, prepend=0)

    # The number chosen from a bin up to each of its copies. A parallel sum may round a later one lower.
    is_member = (bins[:, None] == jnp.arange(shares.size)) & (weights[:, None] > 0)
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
