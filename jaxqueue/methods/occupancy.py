"""Who is in service before a loss. Each tilted sampler of Loss draws the past of one arrival; this counts over it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ..engine.moments import Moments
from ..engine.sampler import AbstractSampler
from ..engine.streams import numbered
from ..model.checks import Floats, InputError
from ..model.metrics import Loss
from ..model.queue import Queue
from ..process.blocks import admit_block, idle
from ..process.slots import from_row_on, is_counted
from ..process.step import Customer
from ..process.units import unit_of
from ..theory.decay import BuildUp
from .slotted import tilted as slotted
from .tilted import past as renewal
from .tilted import route_for
from .tilted.base import MOST_STORED
from .varying import past as varying
from .varying import varying_route
from .varying.runs import Reading, Sizes

Counted = tuple[Array, Array, Array, Array]
"""Terms of the log weight, the number lost, what the check on the start needs, and Q as [t, y, replication]."""


def _counts(ages: Array, ends: Array, served: Array, step: Array, points: int) -> Array:
    """Q for customers who came `ages` before time 0 and leave at `ends`, on a grid of times that ends at 0."""
    width = ages.shape[1]
    since = jnp.clip(jnp.ceil(points - 1 - ages / step), 0, points).astype(jnp.int32)
    until = jnp.clip(jnp.ceil(points - 1 + ends / step), 0, 2 * points - 1).astype(jnp.int32)
    cells = jnp.zeros((points + 1, 2 * points, width), jnp.float32)
    cells = cells.at[since, until, jnp.arange(width, dtype=jnp.int32)].add(served.astype(jnp.float32))
    outlasting = jnp.cumsum(jnp.cumsum(cells, axis=0)[:, ::-1], axis=1)[:, ::-1]
    rows = np.arange(points, dtype=np.int32)[:, None]
    return outlasting[rows, rows + rows.T + 1]


@functools.partial(jax.jit, static_argnames=("points", "capacity", "width", "kernel"))
def run_renewal(
    plan: renewal.Plan,
    _: Any,
    step: Array,
    keys: Array,
    first: Array,
    *,
    points: int,
    capacity: int,
    width: int,
    kernel: str,
) -> Counted:
    past = renewal.draw_past(plan, keys, numbered(first, width), capacity, kernel, lambda drawn: drawn)
    # Blocks past those drawn are zeros: customers at time 0 with no service, who change nothing.
    block, ages = jax.tree.map(lambda rows: rows.reshape(-1, width), (past.stored.customers, past.stored.ages))
    state, offered = admit_block(plan.tables.with_empty_room(past.servers), Customer(block.service, block.gap), kernel)
    counts = _counts(
        jnp.vstack([jnp.broadcast_to(past.age, past.servers.shape), ages]),
        jnp.vstack([past.servers - past.age, block.service - ages]),
        jnp.vstack([past.servers < jnp.inf, offered == 0]),
        step,
        points,
    )
    return past.log_ratios, (state.servers[0] > 0) & (past.shortfall == 0), past.age, counts


@functools.partial(jax.jit, static_argnames=("points", "sizes"))
def run_varying(
    plan: varying.Plan, reading: Reading, step: Array, keys: Array, first: Array, *, points: int, sizes: Sizes
) -> Counted:
    past = varying.draw_past(plan, keys, numbered(first, sizes.width), sizes.stays, sizes.customers)
    state, drawn = plan.tables.with_empty_room(idle(reading.servers, sizes.servers, sizes.width)), past.drawn
    state, offered = admit_block(state, drawn.customers, sizes.kernel)
    counts = _counts(drawn.ages, drawn.customers.service - drawn.ages, offered == 0, step, points)
    return past.log_ratios, state.servers[0] > 0, past.age, counts


@functools.partial(jax.jit, static_argnames=("step", "points", "length", "width"))
def run_slotted(
    plan: slotted.Plan, step: int, keys: Array, first: Array, *, points: int, length: int, width: int
) -> Counted:
    last = slotted.draw_slots(plan, keys, first, length, width, step * (points - 1) + 1)
    counts = jax.vmap(from_row_on)(last.held[::-step])[:, ::step][:, :points]
    return last.log_ratios, last.lost, last.is_settled, jnp.pad(counts, ((0, 0), (0, points - counts.shape[1]), (0, 0)))


class OccupancySampler(AbstractSampler):
    """A sampler of Loss, with more columns after its first: each count, and each count plus 1, for each loss."""

    name = "tilted"

    def __init__(
        self, loss: Any, program: Callable[..., Counted], probes: Callable[[Floats], Any], step: float, points: int
    ) -> None:
        self._probes = probes
        self._loss, self._program, self._step, self._points, self.width = loss, program, step, points, loss.width

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        arguments, static = self._loss._arguments, self._loss._static
        result = self._program(*arguments, self._step, keys, np.uint32(first), points=self._points, **static)
        log_ratios, lost, start, counts = (np.asarray(array, np.float64) for array in result)
        counts = counts.reshape(-1, self.width)
        return log_ratios.sum(axis=0), lost * np.vstack([np.ones(self.width), counts, counts + 1, *self._probes(start)])

    def log_scale(self, answer: int) -> float:
        return float(self._loss.log_scale(answer))

    def bias(self, moments: Moments, answer: int) -> float:
        return float(self._loss.bias(moments, answer))

    def refined(self, moments: Moments) -> "OccupancySampler | None":
        deeper = self._loss.refined(moments)
        return deeper and OccupancySampler(deeper, self._program, self._probes, self._step, self._points)


def occupancy_sampler(queue: Queue, step: float, points: int, tolerance: float) -> OccupancySampler:
    span = step * (points - 1)
    if is_counted(queue):
        if span * (queue.service.support[1] + 8) > 2**21 or span > slotted.LONGEST_PAST:
            raise InputError(f"span={span:g} holds too many slots to store; shorten it")
        loss = slotted.slot_route(queue, Loss(), tolerance, int(span)).sampler([])
        return OccupancySampler(loss, run_slotted, lambda is_settled: [1 - is_settled], int(step), points)
    unit = unit_of(queue)
    if not queue.is_renewal:
        way = varying_route(queue, Loss(), tolerance, span)
        return OccupancySampler(
            way.sampler([]),
            run_varying,
            lambda ages: way.memory.probes(np.maximum(ages * unit - span, 0))[:1],
            step / unit,
            points,
        )
    route = route_for(queue, Loss(), BuildUp(queue.gaps, queue.service, queue.servers), tolerance)
    depth = dataclasses.replace(route.depth, past=route.depth.past + route.memory.customers(span, 0.01))
    if depth.past > MOST_STORED:
        raise InputError(f"span={span:g} holds over {MOST_STORED:,} arrivals; shorten it")
    route = dataclasses.replace(route, depth=depth)
    return OccupancySampler(
        route.sampler([route]),
        run_renewal,
        lambda ages: route.memory.probes(np.maximum(ages * unit - span, 0)),
        step / unit,
        points,
    )


def mean_counts(moments: Moments, points: int) -> tuple[Floats, Floats]:
    """Q given a loss, and its standard errors by the delta method. The counts plus 1 give the covariances."""
    counts, sums = slice(1, 1 + points**2), slice(1 + points**2, 1 + 2 * points**2)
    means, variances = moments.mean[counts] / moments.mean[0], moments.std_error**2
    covariances = (variances[sums] - variances[counts] - variances[0]) / 2
    errors = np.sqrt(np.maximum(variances[counts] - 2 * means * covariances + means**2 * variances[0], 0))
    return means.reshape(points, points), errors.reshape(points, points) / moments.mean[0]
