"""Tables of exponentially tilted laws, and sums of draws from them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...engine.quantiles import LONGEST, QuantileTable
from ...model.laws import AbstractLaw, Gamma, HyperExponential
from ...model.laws.gamma import AbstractGamma
from ...model.pieces import Pieces, hazard_edges, pieces_of, pieces_on_grid
from ...process.blocks import BLOCK
from ...theory.survival import subdivided

_PARTS = 16
"""Each cell of a law is cut into this many, within which the tilt is taken as constant."""


def tilted_table(law: AbstractLaw, tilt: float, unit: float, cap: float = math.inf) -> QuantileTable:
    """The law tilted by exp(tilt min(X, cap)), for a tilt at which `cumulant` is finite."""
    # These two stay in their family, which reaches tilts that the plain law's table does not.
    if cap == math.inf and isinstance(law, AbstractGamma):
        return QuantileTable(pieces_of(Gamma(law.mean / (1 - tilt * law.mean * law.scv), law.scv)), unit)
    if cap == math.inf and isinstance(law, HyperExponential):
        probs = law.probs[law.probs > 0]
        means = law.means[law.probs > 0]
        stretches = 1 / (1 - tilt * means)
        tilted = HyperExponential(probs * stretches / (probs @ stretches), means * stretches)
        return QuantileTable(pieces_of(tilted), unit)
    pieces = pieces_of(law)
    return QuantileTable(_tilted(pieces, tilt, cap) if tilt else pieces, unit)


def _tilted(pieces: Pieces, tilt: float, cap: float) -> Pieces:
    def edges_of(log_probs: np.ndarray, times: np.ndarray) -> np.ndarray:
        logs = log_probs + tilt * np.minimum(times, min(cap, 1e150))
        probs = np.exp(np.maximum(logs - logs.max(), -700))
        return hazard_edges(probs / probs.sum())

    if pieces.is_discrete:
        edges = edges_of(pieces.log_probs[:, 0], pieces.values[:, 0])
        return Pieces(np.append(edges, np.inf), pieces.values, math.nan, pieces.support)
    hazards = subdivided(pieces.edges, _PARTS)

    def times_at(parts: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate((pieces.polynomials @ np.vander(parts / _PARTS, 4, increasing=True).T).ravel())

    starts = times_at(np.arange(_PARTS))
    middles = times_at(np.arange(_PARTS) + 0.5)
    edges = edges_of(np.log(-np.expm1(-np.diff(hazards))) - hazards[:-1], middles)
    return pieces_on_grid(lambda drawn: np.interp(drawn, edges, starts), math.nan, pieces.support)


class Sums(NamedTuple):
    total: Array
    capped: Array
    """The total with each draw cut off at a cap."""
    greatest: Array


class _Partial(NamedTuple):
    totals: Array
    """The plain total and the capped one."""
    rounding: Array
    """What adding has dropped from them."""
    greatest: Array


def summed(
    table: QuantileTable,
    key: Array,
    replications: Array,
    count: Array | np.ndarray,
    kernel: str,
    cap: ArrayLike = LONGEST,
) -> Sums:
    """Of the first `count` draws. Kahan's compensation keeps a million of them as precise as one."""

    def add(index: Array, so_far: _Partial) -> _Partial:
        draws = table.draw(key, replications, index * BLOCK, BLOCK, kernel)
        draws = jnp.where(index * BLOCK + jnp.arange(BLOCK)[:, None] < count, draws, 0)
        terms = jnp.stack([draws.sum(axis=0), jnp.minimum(draws, cap).sum(axis=0)]) + so_far.rounding
        # Without the barrier the compiler would simplify the compensation to zero.
        totals = lax.optimization_barrier(so_far.totals + terms)
        return _Partial(totals, terms - (totals - so_far.totals), jnp.maximum(so_far.greatest, draws.max(axis=0)))

    zeros = jnp.zeros((2, replications.size), jnp.float32)
    whole = lax.fori_loop(0, (count + BLOCK - 1) // BLOCK, add, _Partial(zeros, zeros, zeros[0]))
    total, capped = whole.totals
    return Sums(total, capped, whole.greatest)
