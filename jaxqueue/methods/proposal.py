"""Drawing the phase or the time at which to look for a rare event: the likelier it is there, the more often."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ..engine.lookup import table, take
from ..model.checks import Floats
from ..model.pieces import hazard_edges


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
        return float(logsumexp(self.log_masses + self.log_chances))


class InitialDraw(NamedTuple):
    phase: Array
    offset: Array
    time: Array
    tilt: Array
    log_ratio: Array


class InitialProposal(eqx.Module):
    """A share `even` of the draws is spread evenly over the phases, so that each has an answer of its own."""

    edges: np.ndarray
    columns: tuple[np.ndarray, ...]

    def __init__(self, cells: Cells, even: float, unit: float) -> None:
        kept = np.flatnonzero(cells.log_masses > -np.inf)
        phases, masses = cells.phases[kept], cells.log_masses[kept]
        wanted = masses + cells.log_chances[kept]
        tops = np.full(phases.max() + 1, -np.inf)
        np.maximum.at(tops, phases, wanted)
        within = np.exp(wanted - tops[phases])
        within /= np.bincount(phases, within)[phases] * np.unique(phases).size
        blind = (1 / kept.size + np.exp(masses - logsumexp(masses))) / 2
        probs = (0.95 - even) * np.exp(wanted - logsumexp(wanted)) + even * within + 0.05 * blind
        # With the rarest last, float32 resolves them all. The ratios are of the edges as rounded.
        order = np.argsort(-probs, kind="stable")
        edges = hazard_edges(probs[order]).astype(np.float32).astype(np.float64)
        log_probs = np.log(-np.expm1(-np.diff(edges, append=np.inf))) - edges

        def column(values: np.ndarray | float, scale: float = 1.0) -> np.ndarray:
            return np.broadcast_to(values, cells.phases.shape)[kept[order]] / scale

        self.edges = table(np.append(edges[1:], 1e4))
        self.columns = (
            *(table(column(values), np.int32) for values in (cells.phases, cells.tilts)),
            *(table(np.minimum(column(values, unit), 1e30)) for values in (cells.offsets, cells.widths, cells.times)),
            table(masses[order] - log_probs),
        )

    def __call__(self, picks: Array, spots: Array) -> InitialDraw:
        """Draw from two standard exponentials."""
        cell = jnp.searchsorted(self.edges, picks, side="right")
        phase, tilt, offset, width, time, log_ratio = (take(column, cell) for column in self.columns)
        into = width * jnp.exp(-spots)
        return InitialDraw(phase, offset + into, time + into, tilt, log_ratio)


def fine_at_both_ends(length: float, finest: float, count: int) -> Floats:
    """About `count` edges from 0 to `length`. After a change of rate, chances move by a factor in each `finest`."""
    steps = np.geomspace(min(finest, length / count), length / 2, count // 4 + 1)[:-1]
    return np.unique(np.concatenate([steps, length - steps, np.linspace(0, length, count // 2 + 1)]))


def guess_poisson_tail(means: Floats, counts: np.ndarray | float) -> Floats:
    """A saddlepoint guess at log P(Poisson(mean) >= count)."""
    counts = np.maximum(counts, 1e-9)
    ratios = np.clip(means / counts, 1e-300, 1)
    return counts * (np.log(ratios) + 1 - ratios) - np.log1p((1 - ratios) * np.sqrt(2 * np.pi * counts))
