"""Adding amounts into cells, with the same result on every run.

A GPU scatters with atomic adds in whatever order its threads arrive, and floats round differently in another order.
Counts are exact in any order, and need none of this.
"""

import jax.numpy as jnp
from jax import Array, lax

_MOST_COMPARED = 512
"""Cells. Comparing each amount with every cell takes one launch, which beats a launch for each row up to about here."""


def add_to_cells(totals: Array, cells: Array, amounts: Array) -> Array:
    """`totals[cells[i, lane], lane] += amounts[i, lane]` for every row i, where `totals` is [cells, replications]."""
    cells, amounts = (jnp.reshape(each, (-1, totals.shape[1])) for each in jnp.broadcast_arrays(cells, amounts))
    ordered = _by_comparing if len(totals) <= _MOST_COMPARED else _row_by_row
    return lax.platform_dependent(totals, cells, amounts, cpu=_scattered, default=ordered)


def _scattered(totals: Array, cells: Array, amounts: Array) -> Array:
    """A CPU adds in the order of the rows."""
    return totals.at[cells, jnp.arange(totals.shape[1], dtype=jnp.int32)].add(amounts)


def _by_comparing(totals: Array, cells: Array, amounts: Array) -> Array:
    is_own = cells == jnp.arange(len(totals), dtype=cells.dtype)[:, None, None]
    return totals + jnp.where(is_own, amounts, 0).sum(axis=1)


def _row_by_row(totals: Array, cells: Array, amounts: Array) -> Array:
    lanes = jnp.arange(totals.shape[1], dtype=jnp.int32)

    def add(totals: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        cells, amounts = row
        return totals.at[cells, lanes].add(amounts, unique_indices=True), None

    return lax.scan(add, totals, (cells, amounts))[0]
