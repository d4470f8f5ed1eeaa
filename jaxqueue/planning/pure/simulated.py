"""A planned simulation as a pure function: the log metric, and its gradient by the score.

Time is counted in a unit that follows the service's scale, so only the other laws are ever rescaled.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.driver import Goal
from ...engine.sampler import LEAST_REPLICATIONS, lanes_for
from ...engine.streams import Streams, keys_from
from ...methods.gradient.directions import ROLES, Direction
from ...methods.gradient.likelihood import Likelihood, likelihood_for
from ...methods.gradient.plans import leaves_poisson, require_derivatives
from ...methods.gradient.run import time_power
from ...methods.limits import simulated
from ...methods.scorer import Differentiated
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...process.observables import log_scale
from .axes import Axis, axes_moved, places
from .first_order import differentiated_once
from .load_grid import SCALE_REACH, LoadGrid
from .moved import GridPoint, Move, log_left_out, split_program
from .tables import SHAPE_REACH, Shaped, Stack, interpolated, shapes_of

_LEAST_EFFECTIVE_COUNT = 8
"""With fewer replications that count, a call's error is over a third of its value."""
_MOST_CUT_SHORT = 0.05
"""The share of the value that may come from the end of a buffer: half the default precision."""


class Arrays(NamedTuple):
    """All that a call reads on the device."""

    law_parts: Any
    """The first part of `split_program`, at the centre."""
    service: Shaped
    """As planned."""
    shapes: dict[str, Shaped]
    points: Stack
    edges: np.ndarray


class Simulation:
    """Called with a traced queue and a key."""

    def __init__(
        self, queue: Queue, metric: AbstractMetric, directions: Sequence[Direction], method: str, goal: Goal
    ) -> None:
        require_derivatives(queue, metric, method)
        self._queue = queue = simulated(queue, [metric])
        self._metric = metric
        self._axes = axes_moved(queue, directions)
        if not self._axes:
            raise InputError("no number in params moves a law along an axis")
        stretches = likelihood_for(queue, metric, [axis.direction(queue) for axis in self._axes]).stretches
        stretches *= [not axis.is_shape for axis in self._axes]
        self._offsets = (time_power(metric, queue) * stretches).astype(np.float32)

        def likelihood(moved: Axis, place: float) -> Likelihood:
            there = moved.moved(queue, place) if place else queue
            return likelihood_for(there, metric, [axis.direction(there) for axis in self._axes], list(stretches))

        centre = likelihood(self._axes[0], 0.0)
        grid = LoadGrid(queue, metric, self._axes, method, leaves_poisson(queue, directions), goal)
        needed = math.ceil(max(grid.replications, LEAST_REPLICATIONS))
        self._sizes = grid.sizes._replace(width=lanes_for(needed, grid.sizes.width))
        self._unit = grid.centre.unit
        self.method = grid.centre.name
        self.replications = math.ceil(needed / self._sizes.width) * self._sizes.width
        self.load_range = queue.offered_load * math.exp(grid.edges[0]), queue.offered_load * math.exp(grid.edges[-1])
        scorer = centre.scorer(self._unit, grid.centre.start_load)

        def program(sampler: Any) -> Any:
            return dataclasses.replace(sampler.carrying(scorer).program, sizes=self._sizes)

        law_parts, _ = split_program(program(grid.centre))
        shaped = [axis for axis in self._axes if axis.is_shape]
        arrays = Arrays(
            law_parts=law_parts,
            service=Shaped(
                log_times=None,
                scores=None,
                log_residuals=None,
                residual_lifts=centre.residual_lifts().astype(np.float32),
                load_slopes=centre.load_slopes.astype(np.float32),
            ),
            shapes={
                axis.role: shapes_of(axis.role, functools.partial(likelihood, axis), self._unit) for axis in shaped
            },
            points=Stack([GridPoint.of(program(each), at, each.start_load, load) for load, at, each in grid.points]),
            edges=grid.edges.astype(np.float32),
        )
        run = jax.custom_batching.sequential_vmap(jax.jit(self._run))
        self._log_reading = differentiated_once(functools.partial(run, jax.device_put(arrays)))

    def __call__(self, traced: Queue, key: Array) -> Array:
        planned = self._queue
        where, is_planned = places(planned, traced, self._axes)
        load = lax.stop_gradient(jnp.log(traced.offered_load / planned.offered_load))
        log_reading = self._log_reading(where.astype(jnp.float32), load.astype(jnp.float32), keys_from(key))
        total = log_reading.astype(where.dtype)
        # By Little's law, an average over time has a factor that is a product of powers of the means.
        here = log_scale(self._metric, planned, self._unit)
        for role in ("gaps", "service"):
            power = round(log_scale(self._metric, Axis(role, False).moved(planned, 1.0), self._unit) - here)
            total += power * jnp.log(getattr(traced, role).mean / getattr(planned, role).mean)
        return (total + here) * jnp.where(is_planned, 1, jnp.nan)

    def _run(self, arrays: Arrays, where: Array, load: Array, keys: Array) -> tuple[Array, Array]:
        """The log of the mean reading, in the planned unit, and its gradient along the axes."""
        # Without the barrier, a caller's jit would spend seconds folding the tables as constants.
        arrays = lax.optimization_barrier(arrays)
        scales = dict.fromkeys(ROLES, jnp.float32(0))
        shapes: dict[str, Array] = {}
        for axis, place in zip(self._axes, where, strict=True):
            (shapes if axis.is_shape else scales)[axis.role] = place
        within = [load >= arrays.edges[0], load <= arrays.edges[-1]]
        within += [abs(place) <= SHAPE_REACH for place in shapes.values()]
        if self._queue.effective_patience is not None:
            within.append(abs(scales["effective_patience"] - scales["service"]) <= SCALE_REACH)
        if self.method == "tilted" and self._metric.threshold:
            within.append(abs(scales["service"]) <= SCALE_REACH)
        simulate = functools.partial(self._simulate, arrays, scales, shapes, load, keys)
        unknown = jnp.float32(jnp.nan), jnp.full(where.size, jnp.nan, jnp.float32)
        return lax.cond(jnp.stack(within).all(), simulate, lambda: unknown)

    def _simulate(
        self, arrays: Arrays, scales: dict[str, Any], shapes: dict[str, Any], load: Array, keys: Array
    ) -> tuple[Array, Array]:
        shaped = {role: interpolated(arrays.shapes[role], place) for role, place in shapes.items()}
        move = Move(
            shaped=shaped,
            service=shaped.get("service", arrays.service),
            factors={role: jnp.exp(scale - scales["service"]) for role, scale in scales.items()},
            speed=jnp.exp(-scales["service"]),
            load=load,
            point=arrays.points[jnp.sum(load > arrays.edges[1:-1])],
        )
        program = move.program(arrays.law_parts)

        def chunk(first: Array) -> Differentiated:
            return program.differentiated(Streams.of(keys, first, self._sizes.width, self._sizes.kernel))

        chunks = lax.map(chunk, jnp.arange(0, self.replications, self._sizes.width, dtype=jnp.uint32))
        joined = jax.tree.map(lambda rows: jnp.moveaxis(rows, 0, -2).reshape(*rows.shape[1:-1], -1), chunks)
        # With a control the gradient is a covariance, whose sample value needs Bessel's correction.
        bessel = self.replications / (self.replications - 1) if self.method == "crude" else 1.0
        log_reading, slopes = _summary(joined)
        log_factor = time_power(self._metric, self._queue) * scales["service"] + log_left_out(program)
        return log_reading + log_factor, bessel * slopes + self._offsets


def _summary(chunk: Differentiated) -> tuple[Array, Array]:
    """The log of the mean reading, and its gradient; NaN if too few replications count, or too many were cut short."""
    log_weights = jnp.where(chunk.readings != 0, chunk.log_weights, -jnp.inf)
    weights = jnp.exp(log_weights - log_weights.max())
    total = (weights * chunk.readings).sum()
    weights /= total
    effective_count = 1 / ((weights * chunk.readings) ** 2).sum()
    is_sound = (effective_count >= _LEAST_EFFECTIVE_COUNT) & ((weights * chunk.late).sum() <= _MOST_CUT_SHORT)
    slopes = (weights * chunk.derivatives.derivative).sum(axis=1) - chunk.derivatives.control.mean(axis=1)
    log_reading = log_weights.max() + jnp.log(total / weights.size)
    return jnp.where(is_sound, log_reading, jnp.nan), jnp.where(is_sound, slopes, jnp.nan)
