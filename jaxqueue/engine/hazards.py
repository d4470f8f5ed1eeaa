"""A law's cumulative hazard on the device: the inverse of `quantiles.QuantileTable`."""

import equinox as eqx
import numpy as np
from jax import Array

from ..model.checks import Floats
from ..model.tail import Tail
from .lookup import Lookup, table, take

NEVER = 1e4
"""A cumulative hazard that no draw reaches."""
_SHADE = 1 - 1e-6
"""A few float32 roundings. As a tilt's threshold, a hazard a little low wastes a few draws, whereas one too high would
give a few huge weights."""


class HazardTable(eqx.Module):
    """-log P(X > age), linear within cells that start at `ages`, with times counted in `unit`."""

    cell_of: Lookup
    ages: np.ndarray
    hazards: np.ndarray
    slopes: np.ndarray

    def __init__(self, tail: Tail, ages: Floats, unit: float) -> None:
        self.cell_of = Lookup(ages / unit)
        self.ages = table(ages / unit)
        self.hazards = table(np.minimum(tail.hazard(ages) * _SHADE, NEVER))
        self.slopes = table(np.append(tail.slopes[tail.cell(ages[:-1])] * unit, 0))

    def within(self, cell: Array, age: Array) -> Array:
        """The hazard at an age whose cell is known."""
        return take(self.hazards, cell) + take(self.slopes, cell) * (age - take(self.ages, cell))

    def __call__(self, age: Array) -> Array:
        return self.within(self.cell_of(age), age)
