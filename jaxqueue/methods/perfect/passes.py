"""Jitted passes over the past. Each keeps one block of customers at a time, however far back it goes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...process.blocks import admit_block, idle, overlap_block
from ...process.step import State
from .stream import Lanes, Plan, customers_at, gaps_at, positions_of

NOT_FOUND = 1
"""Positions are 0 or less."""


@functools.partial(jax.jit, static_argnames="kernel")
def gap_total(plan: Plan, keys: Array, lanes: Lanes, begin: Array, end: Array, *, kernel: str) -> Array:
    """The sum of the gaps in a range of blocks."""

    def add(block: Array, total: Array) -> Array:
        return total + gaps_at(plan, keys, lanes, block, kernel).sum(axis=0)

    return lax.fori_loop(begin, end, add, jnp.zeros_like(lanes.ages))


class _Watch(NamedTuple):
    """Times from now until all have left: of the unknown, of those present, and of those present at the last doubt."""

    unknown: Array
    present: Array
    doubted: Array
    in_doubt: Array
    """Whether the next arrival may be lost: it is crowded, or unknown customers may still be there."""
    found: Array


@functools.partial(jax.jit, static_argnames=("rows", "kernel"))
def run_forward(
    plan: Plan, keys: Array, lanes: Lanes, blocks: Array, bound: Array, servers: Array, *, rows: int, kernel: str
) -> tuple[Array, Array]:
    """Run the loss system from empty, `blocks` back, beside the infinite-server queue with the same customers.

    All earlier customers are known to leave within `bound`. The two systems have coalesced by an arrival, or by time 0,
    if all who were present at the last doubtful arrival have left. Returns the loss system's residual times, and the
    latest position at which that is seen to hold.
    """

    def watch(now: _Watch, row: tuple[Array, ...]) -> tuple[_Watch, None]:
        service, gap, next_crowded, next_position = row
        present = jnp.maximum(now.present, service)
        unknown, doubted = now.unknown - gap, jnp.where(now.in_doubt, present, now.doubted) - gap
        in_doubt = next_crowded | (unknown > 0) | (next_position == 0)
        found = jnp.where(in_doubt & (doubted <= 0), next_position, now.found)
        return _Watch(unknown, present - gap, doubted, in_doubt, found), None

    def run_block(done: Array, carry: tuple[State, Array, _Watch]) -> tuple[State, Array, _Watch]:
        state, longest, now = carry
        block = blocks - 1 - done
        customers = customers_at(plan, keys, lanes, block, kernel)
        state, _ = admit_block(state, customers, kernel)
        longest, covered = overlap_block(longest, customers.service, customers.gap, kernel)
        rows = customers.service, customers.gap, covered > customers.gap, positions_of(block) + 1
        return state, longest, lax.scan(watch, now, rows, unroll=4)[0]

    empty, waits = idle(servers, rows, lanes.ages.size), jnp.zeros_like(lanes.ages) + bound
    now = _Watch(waits, waits, waits, waits > 0, jnp.full(waits.shape, NOT_FOUND, jnp.int32))
    state, _, now = lax.fori_loop(np.int32(0), blocks, run_block, (State(empty, empty[:0]), empty, now))
    return state.servers, now.found


class Present(NamedTuple):
    residuals: Array
    """The residual times of those present, newest first, for as many as fit."""
    number: Array
    oldest: Array
    """How long before time 0 the oldest of them arrived; if there are none, the age of the moment itself."""
    span: Array
    """The time from the earliest customer generated to that moment."""


@functools.partial(jax.jit, static_argnames=("rows", "kernel"))
def look_back(
    plan: Plan, keys: Array, lanes: Lanes, blocks: Array, moments: Array, *, rows: int, kernel: str
) -> Present:
    """Who is in the infinite-server queue just before the positions `moments`. `rows` may be 0."""
    columns = jnp.arange(lanes.ages.size, dtype=jnp.int32)

    def run_block(block: Array, carry: tuple[Present, Array]) -> tuple[Present, Array]:
        present, since = carry
        customers = customers_at(plan, keys, lanes, block, kernel)
        earlier = positions_of(block) < moments
        gaps = jnp.where(earlier, customers.gap, 0)

        def add_those_left(_: Array, present: Present) -> Present:
            ages = present.span + lax.cumsum(gaps, reverse=True)
            stays = earlier & (customers.service > ages)
            ranks = present.number + lax.cumsum(stays.astype(jnp.int32), reverse=True)
            residuals = present.residuals
            if rows:
                slots = jnp.where(stays, ranks - 1, rows)
                residuals = residuals.at[columns, slots].set(customers.service - ages, mode="drop")
            oldest = jnp.maximum(present.oldest, jnp.where(stays, ages, 0).max(axis=0))
            return Present(residuals, ranks[0], oldest, present.span)

        # Most blocks have nobody left. A loop of 0 or 1 turns skips them, and unlike `cond` never copies the array.
        any_left = (customers.service > present.span).any().astype(jnp.int32)
        present = lax.fori_loop(np.int32(0), any_left, add_those_left, present)
        since += jnp.where(earlier, 0, customers.gap).sum(axis=0)
        return present._replace(span=present.span + gaps.sum(axis=0)), since

    zeros = jnp.zeros_like(lanes.ages)
    start = Present(jnp.zeros((zeros.size, rows), jnp.float32), jnp.zeros_like(columns), zeros, zeros)
    present, since = lax.fori_loop(np.int32(0), blocks, run_block, (start, zeros))
    return present._replace(oldest=present.oldest + since)
