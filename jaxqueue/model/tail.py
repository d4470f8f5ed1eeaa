"""A law's survival function by age, and its equilibrium law: that of the time left of a service in progress."""

import dataclasses
import functools

import numpy as np
from scipy.special import exprel

from .checks import Floats
from .laws.base import AbstractLaw
from .pieces import pieces_of


@dataclasses.dataclass(frozen=True, eq=False)
class Tail:
    """Between ages[i] and ages[i + 1] the cumulative hazard rises from hazards[i] at slopes[i].

    That is exact for atoms and for exponentials. `beyond[i]` is the integral of P(X > t) from ages[i] on.
    """

    ages: Floats
    hazards: Floats
    slopes: Floats
    beyond: Floats

    def cell(self, ages: Floats) -> np.ndarray:
        return np.minimum(np.searchsorted(self.ages, ages, side="right") - 1, self.slopes.size - 1)

    def hazard(self, ages: Floats) -> Floats:
        """-log P(X > age)."""
        cell = self.cell(ages)
        inside = self.hazards[cell] + self.slopes[cell] * (np.minimum(ages, self.ages[-1]) - self.ages[cell])
        return np.where(ages < self.ages[-1], inside, np.inf)

    def excess(self, ages: Floats) -> Floats:
        """E max(X - age, 0). Over the mean, this is the survival function of the equilibrium law."""
        cell = self.cell(ages)
        left = np.maximum(self.ages[cell + 1] - ages, 0)
        return self.beyond[cell + 1] + np.exp(-self.hazard(ages)) * left * exprel(-self.slopes[cell] * left)

    def after(self, time: float) -> "Tail":
        """The tail of max(X - time, 0), for a time that X can pass."""
        at = np.array([time])
        first = int(self.cell(at)[0])
        return Tail(
            np.append(0.0, self.ages[first + 1 :] - time),
            np.append(self.hazard(at), self.hazards[first + 1 :]),
            self.slopes[first:],
            np.append(self.excess(at), self.beyond[first + 1 :]),
        )

    def equilibrium_quantile(self, hazards: Floats) -> Floats:
        """The age beyond which the equilibrium law has probability exp(-hazard)."""
        target = self.beyond[0] * np.exp(-hazards)
        cell = np.clip(np.searchsorted(-self.beyond, -target, side="right") - 1, 0, self.slopes.size - 1)
        flat = (self.beyond[cell] - target) * np.exp(self.hazards[cell])
        decayed = np.clip(self.slopes[cell] * flat, 1e-300, 1 - 1e-16)
        return np.minimum(self.ages[cell] + flat * (-np.log1p(-decayed) / decayed), self.ages[cell + 1])


@functools.lru_cache(maxsize=16)
def tail_of(law: AbstractLaw) -> Tail:
    """The tail of a law with a positive mean, computed once."""
    pieces = pieces_of(law).summary
    if pieces.is_discrete:
        ages = np.append(0.0, pieces.values)
        hazards = pieces.edges
        slopes = np.zeros(ages.size - 1)
    else:
        kept = (pieces.node_hazards > 2.0**-30) & (pieces.values > 1e-30 * law.mean)
        ages = np.append([0.0, pieces.support[0]], pieces.values[kept])
        hazards = np.append([0.0, 0.0], pieces.node_hazards[kept])
        with np.errstate(all="ignore"):
            slopes = np.diff(hazards) / np.diff(ages)
    wide = np.diff(ages) > 0
    ages = np.append(ages[:-1][wide], ages[-1])
    hazards = hazards[:-1][wide]
    slopes = slopes[wide]
    widths = np.diff(ages)
    areas = np.exp(-hazards) * widths * exprel(-slopes * widths)
    if not pieces.is_discrete:
        # A bent hazard lies off its chord. Uncorrected, a long tail's area would be out by parts in ten thousand.
        areas[1:-1] *= 1 + np.clip((slopes[2:] - slopes[:-2]) * widths[1:-1] * _bend_share(widths) / 12, -0.01, 0.01)
    # Only a tail barely lighter than 1 / x has any of its mean past the last cell.
    index = law.tail_index
    rest = ages[-1] * np.exp(-hazards[-1] - slopes[-1] * widths[-1]) / max(index - 1, 1e-9) if index < 2 else 0.0
    return Tail(ages, hazards, slopes, np.append(np.cumsum(areas[::-1])[::-1], 0.0) + rest)


def _bend_share(widths: Floats) -> Floats:
    """Each inner cell's width over the distance between its neighbours' middles."""
    return widths[1:-1] / (widths[1:-1] + (widths[:-2] + widths[2:]) / 2)
