"""Drawing from a law on the device: its quantile function, applied to a standard exponential."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.pieces import CELL_BITS, GREATEST_HAZARD, LEAST_HAZARD, Pieces, float_grid
from .lookup import Lookup, bits_of, table, take

LONGEST = 1e30
"""Times are cut off here, so that sums of them stay finite in float32."""

_GRID = float_grid(LEAST_HAZARD, GREATEST_HAZARD, CELL_BITS)


def grid_cell(values: Array, least: float, bits: int) -> tuple[Array, Array]:
    """The cell of `float_grid(least, ..., bits)` that holds each value, and the share of it crossed."""
    offset = bits_of(values) - np.float32(least).view(np.int32)
    within = 23 - bits
    return offset >> within, (offset & (2**within - 1)).astype(jnp.float32) * 2.0**-within


class QuantileTable(eqx.Module):
    """`Pieces` in float32, with times counted in `unit`. Laws of one kind share a compilation."""

    coefficients: tuple[np.ndarray, ...]
    support: np.ndarray
    lookup: Lookup | None
    cells: tuple[np.ndarray, np.ndarray] | None

    def __init__(self, pieces: Pieces, unit: float) -> None:
        kept = pieces.is_discrete | (pieces.edges[:-1] >= LEAST_HAZARD)
        starts, widths = pieces.edges[:-1][kept], np.diff(pieces.edges)[kept]
        with np.errstate(over="ignore"):
            polynomials, values = pieces.polynomials[kept] / unit, pieces.values[kept] / unit
        polynomials[values[:, -1] > LONGEST] = np.eye(1, values.shape[1]) * LONGEST
        self.coefficients = tuple(table(column) for column in polynomials.T)
        self.support = np.minimum([end / unit for end in pieces.support], LONGEST).astype(np.float32)
        on_grid = not pieces.is_discrete and starts.size == _GRID.size - 1
        self.lookup = None if on_grid else Lookup(np.append(0.0, starts[1:]))
        self.cells = None if on_grid or pieces.is_discrete else (table(starts), table(1 / widths))

    def __call__(self, hazards: Array) -> Array:
        """The time at which the cumulative hazard reaches each of `hazards`."""
        hazards = jnp.clip(hazards, LEAST_HAZARD, np.nextafter(np.float32(GREATEST_HAZARD), np.float32(0)))
        if self.lookup is None:
            cell, share = grid_cell(hazards, LEAST_HAZARD, CELL_BITS)
        else:
            cell = self.lookup(hazards)
            if self.cells is None:
                return take(self.coefficients[0], cell)
            share = (hazards - take(self.cells[0], cell)) * take(self.cells[1], cell)
        times = take(self.coefficients[-1], cell)
        for coefficient in reversed(self.coefficients[:-1]):
            times = times * share + take(coefficient, cell)
        return jnp.clip(times, self.support[0], self.support[1])
