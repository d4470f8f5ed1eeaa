"""A planned simulation as a pure function: the log metric, and its gradient by the score.

Time is counted in a unit that follows the service's scale, so only the other laws are ever rescaled.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.driver import Goal
from ...engine.kernel import active_kernel
from ...engine.streams import Stream
from ...methods.crude import CrudeSampler, run_crude
from ...methods.gauges import log_scale
from ...methods.gradient.choice import leaves_poisson, require_gradients, time_power
from ...methods.gradient.directions import ROLES, Direction
from ...methods.gradient.likelihood import Likelihood, likelihood_for
from ...methods.scorer import Scorer
from ...methods.selector import simulated
from ...methods.tilted.long_queue import LongQueueSampler
from ...model.checks import InputError
from ...model.metrics import AbstractMetric, WaitAbove
from ...model.queue import Queue
from ...process.blocks import BLOCK
from .axes import Axis, axes_moved, places
from .load_grid import SCALE_REACH, Ladder
from .moved import is_gauge, regauged, rung_of, with_aim, with_laws, with_start
from .tables import SHAPE_REACH, Shaped, Stack, interpolated, shapes_of

_LEAST_EFFECTIVE_COUNT = 8
_MOST_CUT_SHORT = 0.05


class Arrays(NamedTuple):
    plan: Any
    scorer: Scorer
    centre: Shaped
    shapes: dict[str, Shaped]
    rungs: Stack
    edges: np.ndarray


class Chunk(NamedTuple):
    """Replications are the last axis. `late` is the part of a reading that came near the end of a climb's buffer."""

    log_weights: Array
    readings: Array
    late: Array
    derivatives: Array
    controls: Array


class Simulation:
    """Called with a traced queue and a key."""

    def __init__(
        self, queue: Queue, metric: AbstractMetric, directions: Sequence[Direction], method: str, goal: Goal
    ) -> None:
        require_gradients(queue, metric, method)
        self._queue = queue = simulated(queue, [metric])
        self._metric, self._axes = metric, axes_moved(queue, directions)
        if not self._axes:
            raise InputError("no number in params changes the queue; build must use them")
        stretches = likelihood_for(queue, metric, [axis.direction(queue) for axis in self._axes]).stretches
        stretches *= [not axis.is_shape for axis in self._axes]

        def likelihood(moved: Axis, place: float) -> Likelihood:
            there = moved.moved(queue, place) if place else queue
            return likelihood_for(there, metric, [axis.direction(there) for axis in self._axes], list(stretches))

        centre = likelihood(self._axes[0], 0.0)
        ladder = Ladder(queue, metric, self._axes, method, leaves_poisson(queue, directions), goal)
        self._sampler = sampler = ladder.centre
        self.method, self._width = sampler.name, min(each.width for each in ladder.samplers)
        self.replications = self._width * math.ceil(max(ladder.replications, 128) / self._width)
        self.load_range = tuple(queue.offered_load * math.exp(edge) for edge in ladder.edges[[0, -1]])
        self._capacity = max(getattr(each, "_static", {}).get("capacity", 0) for each in ladder.samplers)
        self._offsets = (time_power(metric, queue) * stretches).astype(np.float32)
        shaped, unit = [axis for axis in self._axes if axis.is_shape], sampler._unit
        arrays = Arrays(
            sampler._plan if isinstance(sampler, CrudeSampler) else sampler._arguments[0]._replace(aim=None),
            centre.scorer(unit, sampler._start_load),
            Shaped(None, None, None, centre.residual_lifts().astype("f4"), centre.load_slopes.astype("f4")),
            {axis.role: shapes_of(axis.role, functools.partial(likelihood, axis), unit) for axis in shaped},
            Stack([rung_of(*pair) for pair in zip(ladder.samplers, ladder.loads, strict=True)]),
            ladder.edges.astype(np.float32),
        )
        run = jax.custom_batching.sequential_vmap(jax.jit(self._run))
        self._log_reading = _differentiated_once(functools.partial(run, jax.device_put(arrays)))

    def __call__(self, traced: Queue, key: Array) -> Array:
        planned = self._queue
        where, is_planned = places(planned, traced, self._axes)
        load = lax.stop_gradient(jnp.log(traced.offered_load / planned.offered_load))
        keys = jax.random.bits(key, (len(Stream), 2), jnp.uint32)
        total = self._log_reading(where.astype(jnp.float32), load.astype(jnp.float32), keys).astype(where.dtype)
        # By Little's law, an average over time has a factor that is a product of powers of the means.
        here = log_scale(self._metric, planned, self._sampler._unit)
        for role in ("gaps", "service"):
            power = round(log_scale(self._metric, Axis(role, False).moved(planned, 1.0), self._sampler._unit) - here)
            total += power * jnp.log(getattr(traced, role).mean / getattr(planned, role).mean)
        return (total + here) * jnp.where(is_planned, 1, jnp.nan)

    def _run(self, arrays: Arrays, where: Array, load: Array, keys: Array) -> tuple[Array, Array]:
        """The log of the mean reading, in the planned unit, and its gradient along the axes."""
        # Without the barrier, a caller's jit would spend seconds folding the tables as constants.
        arrays = lax.optimization_barrier(arrays)
        scales, shapes = dict.fromkeys(ROLES, jnp.float32(0)), dict[str, Array]()
        for axis, place in zip(self._axes, where, strict=True):
            (shapes if axis.is_shape else scales)[axis.role] = place
        within = [load >= arrays.edges[0], load <= arrays.edges[-1]]
        within += [abs(place) <= SHAPE_REACH for place in shapes.values()]
        if self._queue.effective_patience is not None:
            within.append(abs(scales["effective_patience"] - scales["service"]) <= SCALE_REACH)
        if self.method == "tilted" and isinstance(self._metric, WaitAbove) and self._metric.t:
            within.append(abs(scales["service"]) <= SCALE_REACH)
        simulate = functools.partial(self._simulate, arrays, scales, shapes, load, keys)
        answer = lax.cond(jnp.stack(within).all(), simulate, lambda: jnp.full(1 + where.size, jnp.nan, jnp.float32))
        return answer[0], answer[1:]

    def _simulate(
        self, arrays: Arrays, scales: dict[str, Any], shapes: dict[str, Any], load: Array, keys: Array
    ) -> Array:
        shaped = {role: interpolated(arrays.shapes[role], place) for role, place in shapes.items()}
        factors = {role: jnp.exp(scale - scales["service"]) for role, scale in scales.items()}
        rung = arrays.rungs[jnp.sum(load > arrays.edges[1:-1])]
        plan, scorer = with_laws(arrays.plan, arrays.scorer, shaped, factors)
        plan, scorer = with_start(plan, scorer, rung, load, shaped.get("service", arrays.centre))
        changes = shaped.get("effective_patience"), factors["effective_patience"], jnp.exp(-scales["service"])
        log_factor = time_power(self._metric, self._queue) * scales["service"]
        if self.method == "crude":
            plan = plan._replace(gauges=(regauged(plan.gauges[0], *changes),), ends=rung.parts, rider=scorer)
            chunk = functools.partial(self._plain_chunk, plan, keys)
        else:
            parts, extras = rung.parts
            plan = parts._replace(tables=plan.tables, start=plan.start, scorer=scorer)
            plan = with_aim(plan, shaped["service"]) if "service" in shaped else plan
            extras = jax.tree.map(lambda x: regauged(x, *changes) if is_gauge(x) else x, extras, is_leaf=is_gauge)
            for gauge in filter(is_gauge, jax.tree.leaves(extras, is_leaf=is_gauge)):
                if gauge.kind is WaitAbove and gauge.patience is not None:
                    log_factor -= gauge.patience(gauge.level)
            chunk = functools.partial(self._tilted_chunk, plan, extras, keys)
        chunks = lax.map(chunk, jnp.arange(0, self.replications, self._width, dtype=jnp.uint32))
        answer = _summary(Chunk(*(jnp.moveaxis(rows, 0, -2).reshape(*rows.shape[1:-1], -1) for rows in chunks)))
        return answer + jnp.append(log_factor, self._offsets)

    def _plain_chunk(self, plan: Any, keys: Array, first: Array) -> Chunk:
        sums = run_crude(plan, keys, first, span=1, width=self._width, kernel=active_kernel())[1:].sum(axis=0)
        means = sums / (BLOCK * (plan.ends[2] - plan.ends[0])).astype(jnp.float32)
        derivatives, controls, (readings, *_) = jnp.split(means, [len(self._axes), 2 * len(self._axes)])
        # The gradient is a covariance, whose sample value needs Bessel's correction.
        bessel, zeros = self.replications / (self.replications - 1), jnp.zeros_like(readings)
        return Chunk(zeros, readings, zeros, bessel * derivatives, bessel * controls)

    def _tilted_chunk(self, plan: Any, extras: Any, keys: Array, first: Array) -> Chunk:
        sampler: Any = self._sampler
        static = sampler._static | {"capacity": self._capacity, "width": self._width}
        log_ratios, rows, _ = sampler._program(plan, extras, keys, first, **static)
        rows = jnp.where(rows[0] > 0, rows, 0)
        late, derivatives = rows[1] * isinstance(sampler, LongQueueSampler), rows[0] * rows[-len(self._axes) :]
        return Chunk(log_ratios.sum(axis=0), rows[0], late, derivatives, jnp.zeros_like(derivatives))


def _summary(chunk: Chunk) -> Array:
    """The log of the mean reading, then its gradient; NaN if too few replications count, or climbs were cut short."""
    log_weights = jnp.where(chunk.readings > 0, chunk.log_weights, -jnp.inf)
    weights = jnp.exp(log_weights - log_weights.max())
    total = (weights * chunk.readings).sum()
    weights /= total
    effective_count, late = 1 / ((weights * chunk.readings) ** 2).sum(), (weights * chunk.late).sum()
    slopes = (weights * chunk.derivatives).sum(axis=1) - chunk.controls.mean(axis=1)
    answer = jnp.append(log_weights.max() + jnp.log(total / weights.size), slopes)
    return jnp.where((effective_count >= _LEAST_EFFECTIVE_COUNT) & (late <= _MOST_CUT_SHORT), answer, jnp.nan)


def _differentiated_once(run: Callable[..., tuple[Array, Array]]) -> Callable[..., Array]:
    """The first result of `run`, whose second is its gradient by the first argument."""
    both = jax.custom_jvp(lambda *arguments: run(*arguments))

    @both.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError("a simulated metric has only first derivatives; a formula (method='exact') has all")

    value = jax.custom_jvp(lambda *arguments: both(*arguments)[0])

    @value.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        log_value, gradient = both(*primals)
        return log_value, (gradient * tangents[0]).sum()

    return value
