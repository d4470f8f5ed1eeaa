"""The proposal for a heavy tail: a rough solution for P(wait > distance), and the step on the device that it guides.

If v(d) were the chance of passing a distance d, then drawing a step x in proportion to its density times v(d - x) would
be the importance sampler of zero variance (Doob's h-transform). Using an approximation in its place is the method of
Blanchet and Glynn, "Efficient Rare-Event Simulation for the Maximum of Heavy-Tailed Random Walks" (2008). Here v is a
numerical solution of the renewal equation, and is held constant within cells of steps.

A guide only proposes. Each step is weighted by the chance that it really had, so a poor guide costs variance alone.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.lookup import take
from ...engine.quantiles import grid_cell
from ...model.checks import Floats
from ...model.pieces import float_grid

FARTHEST = 2.0**100
"""The longest time in the tables, in mean services."""
RAREST = 450.0
"""The exponent past which the laws' own tables end too soon."""

_SHIFT = 2.0**-30
"""Added to a time before finding its cell, so that the cells reach down to 0."""
_BITS = 8
"""256 cells to each doubling. A power law's hazard is then linear within a cell to a few parts in a million."""
_TIMES = float_grid(_SHIFT, FARTHEST, _BITS) - _SHIFT
_KNOTS = np.concatenate(
    [
        [0.0],
        float_grid(_SHIFT, 2.0**-8, 2)[:-1],
        float_grid(2.0**-8, 2.0**10, 6)[:-1],
        float_grid(2.0**10, FARTHEST, 2),
    ]
)
"""Where a costly tail is evaluated: closely around the mean service, where it bends, and sparsely far from it."""
_NEVER = 700.0
"""The greatest hazard. Float64 holds chances down to about e^-708."""
_MARGIN = 20.0
"""The guide ends where passing is e^20 times rarer than at the level asked for, so what is beyond cannot matter."""
_GRID_POINTS = 4096
"""Of the guide's distances. At the rarest level they are about 0.1 apart in the exponent."""
_NEAR_CELLS = 24
"""For steps that lower the exponent by under 1. More cells make the weights more even, and each step dearer."""
_FAR_CELLS = 40
"""For the longer steps, if the exponent spans under `_WIDE_SPAN`. With the near ones they make 64."""
_WIDE_SPAN = 96
_WIDE_FAR_CELLS = 168
"""For a wider span, so that the guide still changes by only a few e-folds within a cell."""
_NEWTON_STEPS = 40
"""A limit only: from above, Newton's method on a convex function cannot overshoot."""


def hazards_of(tail: Callable[[Floats], Floats], unit: float) -> Floats:
    """-log of a tail that is costly to evaluate, at each of the tables' times."""
    from scipy.interpolate import PchipInterpolator

    knots = -np.log(np.maximum(tail(_KNOTS * unit), math.exp(-_NEVER)))
    curve = PchipInterpolator(np.log(_KNOTS + _SHIFT), np.log(np.maximum.accumulate(np.maximum(knots, 0)) + 1))
    return np.expm1(curve(np.log(_TIMES + _SHIFT)))


class Hazards(eqx.Module):
    """A cumulative hazard, linear between 256 times to each doubling. It starts above 0 for a defective law."""

    values: np.ndarray

    def __init__(self, values: Floats) -> None:
        self.values = np.minimum(values, _NEVER).astype(np.float32)

    @staticmethod
    def of(hazard: Callable[[Floats], Floats], unit: float) -> "Hazards":
        return Hazards(hazard(_TIMES * unit))

    def __call__(self, times: Array | np.ndarray) -> Array:
        cell, share = grid_cell(jnp.clip(times, 0, FARTHEST * (1 - 1e-6)) + _SHIFT, _SHIFT, _BITS)
        low = take(self.values, cell)
        return low + share * (take(self.values, cell + 1) - low)

    def inverse(self, hazards: Array) -> Array:
        """The time at which each of `hazards` is reached."""
        return _between(hazards, self.values, _TIMES.astype(np.float32))


def _between(at: Array, known: Array | np.ndarray, values: Array | np.ndarray) -> Array:
    """Linear interpolation, which unlike `jnp.interp` keeps the smallest cells and cannot overflow in the largest."""
    looped, unrolled = (
        functools.partial(jnp.searchsorted, side="right", method=way) for way in ("scan", "scan_unrolled")
    )
    cell = jnp.clip(lax.platform_dependent(known, at, cpu=looped, default=unrolled) - 1, 0, known.size - 2)
    share = jnp.clip((at - take(known, cell)) / jnp.maximum(take(known, cell + 1) - take(known, cell), 1e-30), 0, 1)
    return take(values, cell) + share * (take(values, cell + 1) - take(values, cell))


def exponents_of(heights: Floats, usual: float) -> tuple[Floats, Floats]:
    """Distances, and -log P(wait > distance) at each, until that is e^20 times rarer than at `usual`.

    `heights` is the ladder's hazard. The renewal equation is solved from 0 upward, with the exponent taken as linear
    between distances, which is exact in heavy traffic however many steps fall between two of them.
    """
    distances = np.append(0.0, float_grid(2.0**-12, FARTHEST, 3))
    shares = float_grid(2.0**-40, 1.0, 3)
    exponents = [float(heights[0])]
    top = RAREST + _MARGIN
    for index, distance in enumerate(distances[1:], 1):
        before = distances[index - 1]
        edges = np.union1d(distance - distances[: index + 1], np.append(shares, np.arange(64) / 64) * distance)
        edges = np.append(0.0, edges[edges > 2.0**-20])
        hazards = np.interp(edges, _TIMES, heights)
        middles = (edges[:-1] + edges[1:]) / 2
        log_masses = np.log(-np.expm1(-np.diff(hazards)) + 1e-300) - hazards[:-1] + exponents[-1]
        log_masses -= np.interp(distance - middles, distances[:index], exponents)
        logs = np.append(log_masses, exponents[-1] - hazards[-1])
        slopes = np.append(np.minimum(middles / (distance - before), 1), 1)
        exponents.append(exponents[-1] + _rise(logs, slopes))
        if distance >= usual:
            top = min(top, exponents[-1] + _MARGIN)
        if exponents[-1] >= top:
            break
    return distances[: len(exponents)], np.array(exponents)


def _rise(logs: Floats, slopes: Floats) -> float:
    """The r at which exp(logs + r slopes) sums to 1, by Newton's method from above."""
    rise = min(float(np.min(-logs / slopes)), _NEVER)
    for _ in range(_NEWTON_STEPS):
        terms = np.exp(logs + rise * slopes)
        step = math.log(terms.sum()) * terms.sum() / (terms @ slopes)
        if step < 1e-7:
            break
        rise -= step
    return max(rise, 1e-12)


class Guide(eqx.Module):
    """The distances at evenly spaced exponents, from `least` on."""

    distances: np.ndarray
    least: np.ndarray
    spacing: np.ndarray
    drops: np.ndarray
    """The falls in the exponent at which a step's cells begin: fine near 0, where most steps end."""

    def __init__(self, distances: Floats, exponents: Floats) -> None:
        span = exponents[-1] - exponents[0]
        grid = np.linspace(0, span, _GRID_POINTS) + exponents[0]
        self.distances = np.asarray(np.interp(grid, exponents, distances), np.float32)
        self.least = np.array(exponents[0], np.float32)
        self.spacing = np.array(span / (_GRID_POINTS - 1), np.float32)
        near = np.geomspace(min(exponents[0], 1) / 32, 1, _NEAR_CELLS)
        # The far cells start a quarter wide, and widen evenly to cover the span.
        shares = np.linspace(0, 1, _FAR_CELLS if span < _WIDE_SPAN else _WIDE_FAR_CELLS)
        far = 1 + shares * shares.size / 4 + shares**2 * max(span - shares.size / 4, 0)
        self.drops = np.concatenate([[0.0], near[:-1], far]).astype(np.float32)

    def step(self, law: Hazards, distances: Array, draws: Array) -> tuple[Array, Array]:
        """The distances left after a step of `law`, negative where it passes, and the log likelihood ratios.

        A cell of steps is drawn in proportion to its chance times the guide's value there, and a step within it as is.
        """
        # Where each cell of steps begins: as a point of the guide, and then as the distance left.
        here = _between(distances, self.distances, np.arange(_GRID_POINTS, dtype=np.float32))
        drops = jnp.minimum(self.drops[:, None], here * self.spacing)
        points = jnp.maximum(here - self.drops[:, None] / self.spacing, 0)
        below = jnp.minimum(points.astype(jnp.int32), _GRID_POINTS - 2)
        low = take(self.distances, below)
        ends = low + (points - below.astype(jnp.float32)) * (take(self.distances, below + 1) - low)
        ends = jnp.where(self.drops[:, None] > 0, jnp.minimum(ends, distances), distances)
        # A cell's chance is its mass times exp(-hazard). The last cell holds the steps that pass the level.
        hazards = law(distances - ends)
        masses = jnp.concatenate([-jnp.expm1(-jnp.maximum(jnp.diff(hazards, axis=0), 0)), jnp.ones_like(ends[:1])])
        gains = jnp.concatenate([(drops[:-1] + drops[1:]) / 2, drops[-1:] + self.least])
        largest = (gains - hazards).max(axis=0)
        totals = jnp.cumsum(masses * jnp.exp(gains - hazards - largest), axis=0)
        # Rounding may make a total dip, so take the first cell to pass, which cannot be an empty one.
        passes = (totals >= jnp.exp(-draws[0]) * totals[-1] * (1 - 1e-6)) & (masses > 0)
        cells = jnp.arange(self.drops.size, dtype=jnp.int32)[:, None]
        cell = jnp.where(passes, cells, cells[-1]).min(axis=0)

        def chosen(values: Array) -> Array:
            return jnp.take_along_axis(values, cell[None], axis=0)[0]

        height = law.inverse(chosen(hazards) - jnp.log1p(chosen(masses) * jnp.expm1(-draws[1])))
        left = jnp.clip(distances - height, chosen(jnp.roll(ends, -1, axis=0)), chosen(ends))
        return jnp.where(cell == cells[-1], -1, left), jnp.log(totals[-1]) + largest - chosen(gains)
