"""Jitted passes over the past. Each keeps one block of customers at a time, however far back it goes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.streams import Streams
from ...process.blocks import idle, overlap_block
from ...process.recursion import Recursion
from ...process.rollout import Fold, Step, begin, rollout
from ...process.sources import Block
from .stream import Lanes, PastPlan, customers_at, gaps_at, positions_of

NOT_FOUND = 1
"""Positions are 0 or less."""


@functools.partial(jax.jit, static_argnames="kernel")
def gap_total(plan: PastPlan, keys: Array, lanes: Lanes, first: Array, end: Array, *, kernel: str) -> Array:
    """The sum of the gaps in a range of blocks."""

    def add(block: Array, total: Array) -> Array:
        return total + gaps_at(plan, keys, lanes, block, kernel).sum(axis=0)

    return lax.fori_loop(first, end, add, jnp.zeros_like(lanes.ages))


class _Past(NamedTuple):
    """The source: step -1 is the newest block, step -2 the one before, and so on."""

    plan: PastPlan
    lanes: Lanes

    def init(self, streams: Streams) -> None:
        return None

    def draw(self, state: None, streams: Streams, index: Array) -> tuple[None, Block, None]:
        return None, Block(customers_at(self.plan, streams.keys, self.lanes, -1 - index, streams.kernel)), None


class _Arrival(NamedTuple):
    service: Array
    gap: Array
    next_is_crowded: Array
    """Whether the next arrival finds as many in the infinite-server queue as there are servers."""
    next_position: Array


class _Certificate(NamedTuple):
    """The search for a coalescence certificate. Its first three fields are times from now until all have left."""

    unknown: Array
    """Of the customers before those generated."""
    present: Array
    doubted: Array
    """Of those who were present at the last doubtful arrival."""
    in_doubt: Array
    """Whether the next arrival may be lost: it is crowded, or unknown customers may still be there."""
    found: Array

    def after(self, arrival: _Arrival) -> tuple["_Certificate", None]:
        present = jnp.maximum(self.present, arrival.service)
        unknown = self.unknown - arrival.gap
        doubted = jnp.where(self.in_doubt, present, self.doubted) - arrival.gap
        in_doubt = arrival.next_is_crowded | (unknown > 0) | (arrival.next_position == 0)
        found = jnp.where(in_doubt & (doubted <= 0), arrival.next_position, self.found)
        return _Certificate(unknown, present - arrival.gap, doubted, in_doubt, found), None


class _Dominating(NamedTuple):
    """What observes the loss system: the infinite-server queue with the same customers."""

    longest: Array
    """Its longest residual times, as many as there are servers."""
    certificate: _Certificate

    def after(self, step: Step) -> "_Dominating":
        service, gap, _ = step.inputs.customers
        longest, covered = overlap_block(self.longest, service, gap, step.streams.kernel)
        arrivals = _Arrival(service, gap, covered > gap, positions_of(-1 - step.number) + 1)
        certificate, _ = lax.scan(_Certificate.after, self.certificate, arrivals, unroll=4)
        return _Dominating(longest, certificate)


@functools.partial(jax.jit, static_argnames=("rows", "kernel"))
def run_forward(
    plan: PastPlan, keys: Array, lanes: Lanes, blocks: Array, bound: Array, servers: Array, *, rows: int, kernel: str
) -> tuple[Array, Array]:
    """Run the loss system from empty, `blocks` back, beside the infinite-server queue with the same customers.

    All earlier customers are known to leave within `bound`. The two systems have coalesced by an arrival, or by time 0,
    if all who were present at the last doubtful arrival have left. Returns the loss system's residual times, and the
    latest position at which that is seen to hold.
    """
    streams = Streams(keys, jnp.asarray(lanes.numbers), kernel)
    empty = idle(servers, rows, streams.width)
    bounds = jnp.zeros_like(lanes.ages) + bound
    certificate = _Certificate(bounds, bounds, bounds, bounds > 0, jnp.full(bounds.shape, NOT_FOUND, jnp.int32))
    observers = {"dominating": Fold(_Dominating(empty, certificate), _Dominating.after)}
    loss_system = Recursion(start=None, places=np.array(0, np.int32), place_rows=0, gaps_lead=False)
    past = _Past(plan, lanes)
    start = begin(loss_system, past, observers, streams, -blocks, loss_system.with_empty_room(empty))
    end = rollout(loss_system, past, observers, streams, start, stop=0)
    return end.state.servers, end.observed["dominating"].certificate.found


class Present(NamedTuple):
    residuals: Array
    """The residual times of those present, newest first, for as many as fit."""
    number: Array
    """How many are present, whether they fit or not."""
    oldest: Array
    """How long before time 0 the oldest of them arrived; if there are none, the age of the moment itself."""
    span: Array
    """The time from the earliest customer generated to that moment."""


@functools.partial(jax.jit, static_argnames=("rows", "kernel"))
def look_back(
    plan: PastPlan, keys: Array, lanes: Lanes, blocks: Array, moments: Array, *, rows: int, kernel: str
) -> Present:
    """Who is in the infinite-server queue just before the positions `moments`. `rows` may be 0."""
    columns = jnp.arange(lanes.ages.size, dtype=jnp.int32)

    def run_block(block: Array, carry: tuple[Present, Array]) -> tuple[Present, Array]:
        """`since` is the time from the moment to time 0."""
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
