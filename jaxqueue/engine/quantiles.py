"""Drawing from a law on the device: its quantile function, applied to a standard exponential."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.checks import Floats
from ..model.laws.gamma import Gamma
from ..model.pieces import CELL_BITS, GREATEST_HAZARD, LEAST_HAZARD, Pieces, float_grid, pieces_of
from .lookup import MANTISSA_BITS, Lookup, bits_of, lookup_buffers, table, take
from .streams import exponentials, make_keys
from .twins import EXAMPLE_WIDTH, Handler, Scratch, Twins

LONGEST = 1e30
"""Times are cut off here, so that sums of them stay finite in float32."""

_GRID = float_grid(LEAST_HAZARD, GREATEST_HAZARD, CELL_BITS)
_MANY_ATOMS = 2048
"""From this many on, the search for an atom is worth avoiding."""
_MOST_REPEATS = 16
"""Listing each atom as often as it occurs may make the table this many times longer."""
_MOST_RANKS = 2**24
"""Float32 holds whole numbers exactly up to here."""


def grid_cell(values: Array, least: float, bits: int) -> tuple[Array, Array]:
    """The cell of `float_grid(least, ..., bits)` that holds each value, and the share of it crossed."""
    offset = bits_of(values) - np.float32(least).view(np.int32)
    within = MANTISSA_BITS - bits
    return offset >> within, (offset & (2**within - 1)).astype(jnp.float32) * 2.0**-within


def _as_sample(pieces: Pieces) -> Floats | None:
    """A law of very many atoms as sorted, equally likely values, if it is that. Those are drawn with no search."""
    if not pieces.is_discrete or len(pieces.values) < _MANY_ATOMS:
        return None
    probs = np.exp(pieces.log_probs[:, 0])
    if probs.min() * min(_MOST_REPEATS * probs.size, _MOST_RANKS) < 1:
        return None
    repeats = np.rint(probs / probs.min()).astype(int)
    is_sample = np.allclose(probs * repeats.sum(), repeats, rtol=1e-6, atol=0)
    return np.repeat(pieces.values[:, 0], repeats) if is_sample else None


class QuantileTable(eqx.Module):
    """`Pieces` in float32, with times counted in `unit`. Laws of one kind share a compilation."""

    polynomials: np.ndarray
    """A row for each cell: a cubic in the share of it crossed, lowest power first, or an atom's one value."""
    support: np.ndarray
    lookup: Lookup | None
    """None when the cells are the plain grid, or are equally likely atoms listed from the largest down."""
    spans: np.ndarray | None
    """The start and inverse width of each cell, for cubics off the grid. For equally likely atoms, their number."""

    def __init__(self, pieces: Pieces, unit: float) -> None:
        self.support = np.minimum([end / unit for end in pieces.support], LONGEST).astype(np.float32)
        if (sample := _as_sample(pieces)) is not None:
            with np.errstate(over="ignore"):
                self.polynomials = table(np.minimum(sample[::-1] / unit, LONGEST))[:, None]
            self.lookup = None
            self.spans = np.array([sample.size], np.float32)
            return
        kept = pieces.is_discrete | (pieces.edges[:-1] >= LEAST_HAZARD)
        starts = pieces.edges[:-1][kept]
        widths = np.diff(pieces.edges)[kept]
        with np.errstate(over="ignore"):
            polynomials = pieces.polynomials[kept] / unit
            values = pieces.values[kept] / unit
        polynomials[values[:, -1] > LONGEST] = np.eye(1, values.shape[1]) * LONGEST
        self.polynomials = np.column_stack([table(column) for column in polynomials.T])
        on_grid = not pieces.is_discrete and starts.size == _GRID.size - 1
        self.lookup = None if on_grid else Lookup(np.append(0.0, starts[1:]))
        self.spans = None if on_grid or pieces.is_discrete else np.column_stack([table(starts), table(1 / widths)])

    def __call__(self, hazards: Array) -> Array:
        """The time at which the cumulative hazard reaches each of `hazards`."""
        hazards = jnp.clip(hazards, LEAST_HAZARD, np.nextafter(np.float32(GREATEST_HAZARD), np.float32(0)))
        if self.lookup is None and self.spans is not None:
            rank = jnp.minimum(self.spans[0] * jnp.exp(-hazards), self.spans[0] - 1)
            return take(self.polynomials.ravel(), rank.astype(jnp.int32))
        if self.lookup is None:
            cell, share = grid_cell(hazards, LEAST_HAZARD, CELL_BITS)
        else:
            cell = self.lookup(hazards)
            if self.spans is None:
                return take(self.polynomials.ravel(), cell)
            share = (hazards - take(self.spans.ravel(), 2 * cell)) * take(self.spans.ravel(), 2 * cell + 1)
        terms = [take(self.polynomials.ravel(), 4 * cell + power) for power in range(4)]
        times = ((terms[3] * share + terms[2]) * share + terms[1]) * share + terms[0]
        return jnp.clip(times, self.support[0], self.support[1])

    def draw(self, key: Array, replications: Array, first: Array | int, count: int, kernel: str) -> Array:
        """Times for `count` positions from `first` on, as [positions, replications]."""
        return DRAW(kernel, self, key, replications, jnp.asarray(first).astype(jnp.uint32), count)

    def buffers(self) -> tuple[np.ndarray, ...]:
        """The arrays in the order that the kernel reads them."""
        spans = np.zeros(0, np.float32) if self.spans is None else self.spans
        return self.polynomials, self.support, *lookup_buffers(self.lookup), spans


def _draw(table: QuantileTable, key: Array, replications: Array, first: Array, count: int) -> Array:
    return table(exponentials(key, replications, first, count))


def _draw_natively(
    call: Handler, table: QuantileTable, key: Array, replications: Array, first: Array, count: int
) -> Any:
    times = jax.ShapeDtypeStruct((count, replications.size), np.float32)
    return call(times, (*table.buffers(), key, replications, first), times.shape, Scratch())


def _example() -> tuple[Any, ...]:
    table = QuantileTable(pieces_of(Gamma(1, 2)), 1.0)
    return table, make_keys(0)[0], np.arange(EXAMPLE_WIDTH, dtype=np.uint32), np.uint32(3), 5


DRAW = Twins("JaxqueueDraw", _draw, _draw_natively, _example)
