"""How a renewal process speeds up under a tilt.

This is psi_N of Blanchet and Lam, "Rare-Event Simulation for Many-Server Queues" (2014), equation (1).
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from ..model.laws import AbstractLaw
from ..model.pieces import LEAST_HAZARD, of_mean_one, pieces_of, weighted_sum

_RATIO = 1.25
"""Between the values of eta at which the transform is summed, which is the costly part."""
_ETAS = 1e-9 * _RATIO ** np.arange(400)
"""They reach past 1e29, and are used only as far as needed."""
_SHARES = np.arange(32) / 32
"""Where a cubic fills in each step, so that points lie 0.7% apart and a line will do between them."""


class _GridPoint(NamedTuple):
    eta: float
    log_factor: float
    mean: float


@dataclasses.dataclass(frozen=True, eq=False)
class Growth:
    """Gaps U tilted by exp(-eta U), for a rising grid of eta. Time is counted in mean gaps.

    A factor m for each arrival is balanced by the eta at which E exp(-eta U) = 1 / m.
    """

    etas: Floats
    log_factors: Floats
    means: Floats

    def eta(self, log_factors: Floats) -> Floats:
        """The tilt that balances each factor.

        With an atom at zero there is none past 1 / P(U = 0). The curve then goes on as a steep line, as if those
        gaps were merely very short.
        """
        beyond = np.maximum(log_factors - self.log_factors[-1], 0)
        return np.interp(log_factors, self.log_factors, self.etas) + beyond / self.means[-1]

    def rate(self, log_factors: Floats) -> Floats:
        """The arrival rate under that tilt."""
        return np.interp(log_factors, self.log_factors, self._rates)

    @functools.cached_property
    def _rates(self) -> Floats:
        return 1 / self.means

    def log_factor(self, etas: Floats) -> Floats:
        beyond = np.maximum(etas - self.etas[-1], 0)
        return np.interp(etas, self.etas, self.log_factors) + beyond * self.means[-1]


def growth_of(gaps: AbstractLaw, shortest_mean: float) -> Growth:
    """The grid, up to where the tilted mean gap is `shortest_mean` times the plain one."""
    return _growth_of(of_mean_one(gaps), shortest_mean)


@functools.lru_cache(maxsize=16)
def _growth_of(gaps: AbstractLaw, shortest_mean: float) -> Growth:
    pieces = pieces_of(gaps).summary
    kept = pieces.is_discrete | ((pieces.edges[:-1] >= LEAST_HAZARD) & (pieces.edges[:-1] < 64))
    values = np.minimum(pieces.values[kept].ravel() / gaps.mean, 1e200)
    probs = np.exp(pieces.log_probs[kept].ravel())
    least = values[0]
    above = values - values[0]
    points = []
    for eta in _ETAS:
        weights = probs * np.exp(-np.minimum(eta * above, 600))
        total = weights.sum()
        log_total = np.log(total) if total < 0.999 else np.log1p(weighted_sum(probs, np.expm1(-eta * above)))
        point = _GridPoint(eta, eta * least - log_total, least + weighted_sum(weights, above) / total)
        points.append(point)
        if point.mean < shortest_mean or point.log_factor > 1000 or total < 1e6 * LEAST_HAZARD:
            break
    etas, log_factors, means = np.array(points).T
    # Per step of the grid, the log factor's slope is known: eta times the mean, times the log of the ratio.
    filled = _filled_in(log_factors, etas * means * np.log(_RATIO))
    log_means = np.log(np.maximum(means, 1e-300))
    fine_means = np.exp(_filled_in(log_means, np.gradient(log_means)))
    usable = np.append(True, fine_means >= shortest_mean)
    return Growth(
        etas=np.append(0.0, etas[:-1, None] * _RATIO**_SHARES)[usable],
        log_factors=np.maximum.accumulate(np.append(0.0, filled))[usable],
        means=np.append(1.0, fine_means)[usable],
    )


def _filled_in(points: Floats, slopes: Floats) -> Floats:
    """Cubic Hermite interpolation between the points of a monotone curve."""
    start = points[:-1, None]
    end = points[1:, None]
    rise = np.diff(points)[:, None]
    bend = (slopes[:-1, None] - rise) * (1 - _SHARES) - (slopes[1:, None] - rise) * _SHARES
    curve = start + _SHARES * (rise + (1 - _SHARES) * bend)
    return np.clip(curve, np.minimum(start, end), np.maximum(start, end)).ravel()
