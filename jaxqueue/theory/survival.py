"""A law's tail to about seven digits, however far out. `model.tail.Tail` keeps only three or four there."""

import functools
import math

import numpy as np

from ..model.checks import Floats
from ..model.laws import AbstractLaw, LogNormal, Weibull
from ..model.laws.base import LARGEST_TIME, AbstractContinuousLaw
from ..model.pieces import pieces_of
from ..model.tail import Tail, tail_of
from .scope import require

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_NODES = (_NODES + 1) / 2
_WEIGHTS = _WEIGHTS / 2


def subdivided(edges: Floats, parts: int) -> Floats:
    """Edges that cut each cell into equal parts."""
    return np.interp(np.arange((edges.size - 1) * parts + 1) / parts, np.arange(edges.size), edges)


class SmoothTail:
    """The cumulative hazard of a continuous law, interpolated on logarithmic axes, where it is nearly straight."""

    def __init__(self, law: AbstractContinuousLaw) -> None:
        from scipy.interpolate import PchipInterpolator

        self._least = law.support[0]
        hazards = subdivided(pieces_of(law).edges, 4)
        hazards = hazards[hazards >= 2.0**-40]
        with np.errstate(all="ignore"):
            spans = law.inverse_hazard(hazards) - self._least
        kept = (spans > 1e-200 * law.mean) & (spans < LARGEST_TIME / 2)
        logs, firsts = np.unique(np.round(np.log(spans[kept]), 13), return_index=True)
        self._curve = PchipInterpolator(logs, np.log(hazards[kept][firsts]))
        self._ends = logs[0], logs[-1]
        self.ages = np.append([0.0, self._least], self._least + np.exp(logs))
        areas = self._area(self.ages[:-1], self.ages[1:])
        index = law.tail_index
        rest = self.ages[-1] * math.exp(-hazards[kept][firsts[-1]]) / max(index - 1, 1e-9) if index < 2 else 0.0
        self._beyond = np.append(np.cumsum(areas[::-1])[::-1], 0.0) + rest

    def hazard(self, ages: Floats) -> Floats:
        """-log P(X > age)."""
        logs = np.log(np.maximum(ages - self._least, 1e-300))
        inside = np.exp(self._curve(np.clip(logs, *self._ends)) + np.minimum(logs - self._ends[0], 0))
        return np.where(ages <= self.ages[-1], inside, np.inf)

    def excess(self, ages: Floats) -> Floats:
        """E max(X - age, 0)."""
        ends = np.minimum(np.searchsorted(self.ages, ages, side="right"), self.ages.size - 1)
        return np.where(ages < self.ages[-1], self._beyond[ends] + self._area(ages, self.ages[ends]), 0.0)

    def _area(self, starts: Floats, ends: Floats) -> Floats:
        widths = ends - starts
        return widths * (np.exp(-self.hazard(starts[..., None] + widths[..., None] * _NODES)) @ _WEIGHTS)


@functools.lru_cache(maxsize=16)
def survival_of(law: AbstractLaw) -> SmoothTail | Tail:
    """The tail of a law with a positive mean, computed once. That of atoms is exact as it is."""
    return SmoothTail(law) if isinstance(law, AbstractContinuousLaw) else tail_of(law)


def log_excess(law: AbstractContinuousLaw, age: float) -> tuple[float, float]:
    """log E max(X - age, 0) for an unbounded law, and the mean excess E[X - age | X > age], even beyond its table."""
    tail = survival_of(law)
    at = np.array([age])
    hazard = float(tail.hazard(at)[0])
    if hazard < 400:
        mean = float(tail.excess(at)[0]) * math.exp(hazard)
    else:
        from scipy.optimize import brentq

        def short(log_hazard: float) -> float:
            return min(float(law.inverse_hazard(np.exp([log_hazard]))[0]) / age - 1, 1.0)

        nodes, weights = np.polynomial.laguerre.laggauss(24)
        with np.errstate(over="ignore"):
            require(short(25) > 0, "a heavy-tailed asymptote", "a level that the law's own quantiles reach")
            hazard = math.exp(brentq(short, 5, 25, xtol=1e-14))
            mean = float(weights @ (np.minimum(law.inverse_hazard(hazard + nodes), LARGEST_TIME) - age))
    require(mean > 0, "a heavy-tailed asymptote", "a level that the law's own quantiles reach")
    return math.log(mean) - hazard, mean


def is_subexponential(law: AbstractLaw) -> bool:
    """Whether a large sum is owed to one large term. A `scipy.stats` law is judged by how its hazard grows."""
    if isinstance(law, Weibull):
        return law.shape < 1
    if isinstance(law, LogNormal) or math.isfinite(law.tail_index):
        return True
    return hazard_power(law) < 0.95


def hazard_power(law: AbstractLaw) -> float:
    """The power of x as which the cumulative hazard grows, far out: the shape, for a Weibull law."""
    if not isinstance(law, AbstractContinuousLaw):
        return math.inf
    with np.errstate(all="ignore"):
        near, far = np.minimum(law.inverse_hazard(np.array([200.0, 400.0])), LARGEST_TIME)
    if far >= LARGEST_TIME:
        return 0.0
    return round(math.log(2) / math.log(far / near), 9) if far > near else math.inf
