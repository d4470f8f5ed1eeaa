"""Light tails: Siegmund's walk under the Cramer-Lundberg tilt, to a level drawn under the saddlepoint tilt.

Services tilted by exp(gamma V) and gaps by exp(-gamma U) make the walk climb, and its likelihood ratio on passing a
level is exp(-gamma (level + overshoot)). The level's own part is kept out of the device, so that neither rounding nor
a table's error adds up along the walk: they can move only the overshoot.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ...engine.kernel import active_kernel
from ...engine.moments import Moments, Outcomes
from ...engine.quantiles import QuantileTable
from ...engine.sampler import AbstractUnbiasedSampler, width_for
from ...engine.streams import Stream, exponentials, numbered
from ...model.checks import Floats
from ...model.queue import Queue
from ...process.blocks import BLOCK
from ...process.units import device_unit
from ...theory.cumulant import cumulant
from ...theory.levels import Level
from ...theory.light_tails import climb, log_chernoff
from .sums import summed, tilted_table

MOST_STEPS = 2**24
WALK = 2**26
"""The position in each stream at which the walk begins, past the draws for the level."""


class Plan(NamedTuple):
    gaps: QuantileTable
    services: QuantileTable
    waiting: QuantileTable
    """The services of those behind, under the saddlepoint tilt."""
    gamma: np.ndarray
    saddlepoint: np.ndarray
    time: np.ndarray
    behind: np.ndarray
    over_time: np.ndarray


@functools.partial(jax.jit, static_argnames=("width", "kernel"))
def run_light(plan: Plan, keys: Array, first: Array, *, width: int, kernel: str) -> Array:
    """Log weights, as shares of the Chernoff bound."""
    return walk(plan, keys, numbered(first, width), kernel)[0]


def walk(plan: Plan, keys: Array, replications: Array, kernel: str) -> tuple[Array, Array]:
    """The log weights, and how many steps each walk took."""
    gaps = summed(plan.gaps, keys[Stream.GAPS], replications, plan.behind, kernel).total
    short = plan.time - summed(plan.waiting, keys[Stream.SERVICES], replications, plan.behind, kernel).total
    # A workload is a wait plus a part of one service, and that part is tilted by exp(gamma part) too.
    draws = exponentials(keys[Stream.START], replications, 0, 2)
    service = plan.services(draws[0])
    share = -jnp.expm1(-plan.gamma * service)
    part = jnp.maximum(service + jnp.log1p(share * jnp.expm1(-draws[1])) / plan.gamma, 0)

    def block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        position, left, taken = carry
        services = plan.services.draw(keys[Stream.SERVICES], replications, position, BLOCK, kernel)
        steps = services - plan.gaps.draw(keys[Stream.GAPS], replications, position, BLOCK, kernel)
        rise, used = lax.scan(lambda at, step: (jnp.where(at > left, at, at + step), at <= left), 0 * left, steps)
        return position + BLOCK, left - rise, taken + used.sum(axis=0, dtype=jnp.int32)

    level = gaps + jnp.maximum(short, 0) - jnp.where(plan.over_time, part, 0)
    start = jnp.uint32(WALK), level, jnp.zeros(level.shape, jnp.int32)
    _, left, taken = lax.while_loop(lambda carry: jnp.any(carry[1] >= 0), block, start)
    missed = jnp.where(short > 0, plan.saddlepoint - plan.gamma, plan.saddlepoint) * short
    return missed + plan.gamma * left + jnp.where(plan.over_time, jnp.log(share), 0), taken


def walk_length(queue: Queue, level: Level, gamma: float) -> tuple[float, float]:
    """The steps that a long replication takes, and gamma times the spread of one, which the variance grows with."""
    height, drift, variance = climb(queue, level, gamma)
    return level.behind + height / drift + 4 * variance / drift**2, gamma * math.sqrt(variance)


class LightSampler(AbstractUnbiasedSampler):
    """Unbiased, and no weight is above the Chernoff bound."""

    name = "tilted"

    def __init__(self, queue: Queue, level: Level, gamma: float) -> None:
        gaps, service = queue.gaps, queue.service
        self._log_bound, tilt = log_chernoff(queue, level, gamma)
        # Gamma and the transforms are good to about nine digits, less those lost to a load near 1.
        self._error = 1e-6 + 1e-9 * abs(self._log_bound) / (1 - queue.offered_load)
        if level.over_time:
            # That bound has the mean of the device's `share`, where the greatest is needed.
            self._log_bound -= math.log(-math.expm1(-cumulant(service, gamma).log_mgf))
        unit = device_unit(gaps, service)
        tables = tilted_table(gaps, -gamma, unit), tilted_table(service, gamma, unit), tilted_table(service, tilt, unit)
        scalars = (np.array(value, np.float32) for value in (gamma * unit, tilt * unit, level.time / unit))
        plan = Plan(*tables, *scalars, np.array(level.behind, np.int32), np.array(level.over_time))  # type: ignore
        self.width = width_for(1024 if walk_length(queue, level, gamma)[0] < 2**12 else 64, 4 * BLOCK)
        self._plan, self._kernel = jax.device_put(plan), active_kernel()

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        logs = run_light(self._plan, keys, np.uint32(first), width=self.width, kernel=self._kernel)
        return np.asarray(logs, np.float64), np.ones((1, self.width))

    def log_scale(self, answer: int) -> float:
        return self._log_bound

    def unseen(self, moments: Moments, answer: int) -> float:
        return 1 / moments.count

    def plan_error(self, moments: Moments, answer: int) -> float:
        return self._error
