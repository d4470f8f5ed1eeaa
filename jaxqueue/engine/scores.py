"""The derivative of a law's log likelihood, along some directions in which the law may change.

A change of law is described by its *lift*: the derivative of the cumulative hazard at a fixed time, as a function of
that hazard. The score of a draw is the derivative of the log probability of its cell, so its mean is exactly zero.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.checks import Floats
from ..model.pieces import GREATEST_HAZARD, LEAST_HAZARD, float_grid
from .hazards import HazardTable
from .lookup import Lookup, table, take
from .quantiles import grid_cell

_BITS = 6
"""64 cells to each doubling of the hazard."""
GRID = float_grid(LEAST_HAZARD, GREATEST_HAZARD, _BITS)
"""Where the cells of a continuous law start. Averaging a score over one costs a gradient about 1e-4 of itself."""
_COLLINEAR = 1e-4
"""A row is made of the others if they leave under this share of it, which is about the cells' own error."""
_LEAST_ENTRIES = 2**13
"""Tables are padded to this, which holds `GRID`, so that laws share a compilation."""
_JUST_BEFORE = 1 - 2e-7
"""A step or two of float32 down, so that an atom at an age is not yet passed."""


def cell_scores(starts: Floats, lifts: Floats) -> Floats:
    """d log P(cell), from the lift at the start of each. The last cell has no end."""
    rises = np.diff(lifts, append=lifts[..., -1:])
    return rises / np.expm1(np.minimum(np.diff(starts, append=np.inf), 700) + 1e-300) - lifts


def cell_probs(starts: Floats) -> Floats:
    """P(cell), from the hazard at the start of each."""
    return np.exp(-starts) * -np.expm1(-np.diff(starts, append=np.inf))


def independent_rows(rows: Floats) -> tuple[list[int], Floats]:
    """The first rows that span all of `rows`, and how each row is made of them."""
    kept: list[int] = []
    for index, row in enumerate(rows):
        left = row - np.linalg.lstsq(rows[kept].T, row)[0] @ rows[kept] if kept else row
        if np.linalg.norm(left) > _COLLINEAR * np.linalg.norm(row):
            kept.append(index)
    return kept, np.asarray(np.linalg.lstsq(rows[kept].T, rows.T)[0].T, np.float64)


def _tables(rows: Floats) -> np.ndarray:
    return np.stack([table(row, least=_LEAST_ENTRIES) for row in rows])


class Cells(eqx.Module):
    """Rows of values by cell of the hazard. Only independent rows are looked up, and `mix` makes the rest of them."""

    lookup: Lookup | None
    """None when the cells are `GRID`."""
    values: np.ndarray
    mix: np.ndarray

    def __init__(self, starts: Floats, values: Floats, mix: Floats) -> None:
        self.lookup = None if starts is GRID else Lookup(starts)
        self.values = _tables(values)
        self.mix = mix.astype(np.float32)

    def cell(self, hazards: Array) -> Array:
        hazards = jnp.clip(hazards, LEAST_HAZARD, GREATEST_HAZARD)
        return grid_cell(hazards, LEAST_HAZARD, _BITS)[0] if self.lookup is None else self.lookup(hazards)

    def __call__(self, hazards: Array) -> list[Array]:
        cell = self.cell(hazards)
        return [take(row, cell) for row in self.values]

    def total(self, rows: list[Array], counted: Array | bool = True) -> Array:
        """The sum over the customers `counted`, as [directions, replications]."""
        sums = jnp.stack([jnp.where(counted, row, 0).reshape(-1, row.shape[-1]).sum(axis=0) for row in rows])
        # Not a matrix product, which an accelerator may round to a few bits.
        return (self.mix[:, :, None] * sums).sum(axis=1)


class ScoreTable(eqx.Module):
    """Scores of draws from one law, whether seen whole or only known to have lasted so long."""

    whole: Cells
    starts: np.ndarray
    lifts: np.ndarray
    slopes: np.ndarray
    hazard_at: HazardTable | None

    def __init__(self, starts: Floats, lifts: Floats, hazard_at: HazardTable | None) -> None:
        """`lifts` has a row for each direction, and not all are zero."""
        scores = cell_scores(starts, lifts)
        kept, mix = independent_rows(scores * np.sqrt(cell_probs(starts)))
        slopes = np.diff(lifts, append=lifts[:, -1:]) / (np.diff(starts, append=np.inf) + 1e-300)
        self.whole = Cells(starts, scores[kept], mix)
        self.starts = table(starts, least=_LEAST_ENTRIES)
        self.lifts = _tables(lifts[kept])
        self.slopes = _tables(slopes[kept])
        self.hazard_at = hazard_at

    def hazard_before(self, ages: Array) -> Array:
        """-log P(X >= age)."""
        assert self.hazard_at is not None
        return jnp.minimum(self.hazard_at(ages * _JUST_BEFORE), GREATEST_HAZARD)

    def of_times(self, times: Array) -> list[Array]:
        """The score of draws known by their times. An atom spans hazards, and any from within its cell will do."""
        assert self.hazard_at is not None
        before = self.hazard_before(times)
        return self.whole((before + jnp.minimum(self.hazard_at(times), before + 1)) / 2)

    def lasted(self, hazards: Array) -> list[Array]:
        """The score of passing `hazards`."""
        cell = self.whole.cell(hazards)
        into = jnp.minimum(hazards, GREATEST_HAZARD) - take(self.starts, cell)
        pairs = zip(self.lifts, self.slopes, strict=True)
        return [-take(lifts, cell) - take(slopes, cell) * into for lifts, slopes in pairs]

    def watched(self, hazards: Array, seen: Array) -> list[Array]:
        """The score of draws watched only as far as the hazard `seen`."""
        return [jnp.where(hazards <= seen, *pair) for pair in zip(self.whole(hazards), self.lasted(seen), strict=True)]
