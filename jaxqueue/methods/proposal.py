"""Importance sampling of the phase or the time at which to look for a rare event.

The answer is a sum over cells of mass times the event's chance there. A cell is drawn with a probability q that follows
a guess at that product, and its replication is weighted by mass / q. Every cell with any mass has q > 0, so the
estimate is unbiased however poor the guess is.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ..engine.hazards import NEVER
from ..engine.lookup import table, take
from ..engine.quantiles import LONGEST
from ..model.checks import Floats
from ..model.pieces import hazard_edges

_DEFENSIVE_SHARE = 0.05
"""The draws that ignore the guess. That costs a good guess 5% of its draws, but bounds the weights of a bad one."""


@dataclasses.dataclass(frozen=True)
class Cells:
    """Kinds of arrival. Each array has an entry for each."""

    phases: np.ndarray
    log_masses: Floats
    """Their share of all arrivals or, from a given state, their expected number."""
    log_chances: Floats
    """A guess at the chance of the event for one of them."""
    offsets: np.ndarray | float = 0.0
    """From the start of a periodic interval to that of the cell."""
    widths: np.ndarray | float = 0.0
    times: np.ndarray | float = math.inf
    """From the given state, if there is one, to the start of the cell."""
    tilts: np.ndarray | int = 0
    """Which tilt of the chain to use."""

    @property
    def log_total(self) -> float:
        """A guess at the log of the answer."""
        return float(logsumexp(self.log_masses + self.log_chances))


class InitialDraw(NamedTuple):
    """A point in one of the `Cells`, and its log likelihood ratio."""

    phase: Array
    offset: Array
    time: Array
    tilt: Array
    log_ratio: Array


class InitialProposal(eqx.Module):
    """A share `even` of the draws is spread evenly over the phases, so that each has an answer of its own."""

    edges: np.ndarray
    phases: np.ndarray
    tilts: np.ndarray
    offsets: np.ndarray
    widths: np.ndarray
    times: np.ndarray
    log_ratios: np.ndarray

    def __init__(self, cells: Cells, even: float, unit: float) -> None:
        kept = np.flatnonzero(cells.log_masses > -np.inf)
        phases = cells.phases[kept]
        masses = cells.log_masses[kept]
        wanted = masses + cells.log_chances[kept]
        tops = np.full(phases.max() + 1, -np.inf)
        np.maximum.at(tops, phases, wanted)
        within = np.exp(wanted - tops[phases])
        within /= np.bincount(phases, within)[phases] * np.unique(phases).size
        blind = (1 / kept.size + np.exp(masses - logsumexp(masses))) / 2
        guessed = np.exp(wanted - logsumexp(wanted))
        probs = (1 - _DEFENSIVE_SHARE - even) * guessed + even * within + _DEFENSIVE_SHARE * blind
        # With the rarest last, float32 resolves them all. The ratios are of the edges as rounded.
        order = np.argsort(-probs, kind="stable")
        edges = hazard_edges(probs[order]).astype(np.float32).astype(np.float64)
        log_probs = np.log(-np.expm1(-np.diff(edges, append=np.inf))) - edges

        def column(values: np.ndarray | float, scale: float = 1.0) -> np.ndarray:
            return np.broadcast_to(values, cells.phases.shape)[kept[order]] / scale

        def in_units(times: np.ndarray | float) -> np.ndarray:
            return table(np.minimum(column(times, unit), LONGEST))

        self.edges = table(np.append(edges[1:], NEVER))
        self.phases = table(column(cells.phases), np.int32)
        self.tilts = table(column(cells.tilts), np.int32)
        self.offsets = in_units(cells.offsets)
        self.widths = in_units(cells.widths)
        self.times = in_units(cells.times)
        self.log_ratios = table(masses[order] - log_probs)

    def __call__(self, picks: Array, spots: Array) -> InitialDraw:
        """Draw from two standard exponentials: one picks the cell, and the other a uniform spot in it."""
        cell = jnp.searchsorted(self.edges, picks, side="right")
        into = take(self.widths, cell) * jnp.exp(-spots)
        return InitialDraw(
            phase=take(self.phases, cell),
            offset=take(self.offsets, cell) + into,
            time=take(self.times, cell) + into,
            tilt=take(self.tilts, cell),
            log_ratio=take(self.log_ratios, cell),
        )


def fine_at_both_ends(length: float, finest: float, count: int) -> Floats:
    """About `count` edges from 0 to `length`. After a change of rate, chances move by a factor in each `finest`."""
    steps = np.geomspace(min(finest, length / count), length / 2, count // 4 + 1)[:-1]
    return np.unique(np.concatenate([steps, length - steps, np.linspace(0, length, count // 2 + 1)]))


def guess_poisson_tail(means: Floats, counts: np.ndarray | float) -> Floats:
    """A saddlepoint guess at log P(Poisson(mean) >= count)."""
    counts = np.maximum(counts, 1e-9)
    ratios = np.clip(means / counts, 1e-300, 1)
    return counts * (np.log(ratios) + 1 - ratios) - np.log1p((1 - ratios) * np.sqrt(2 * np.pi * counts))
