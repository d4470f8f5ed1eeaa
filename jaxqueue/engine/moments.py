"""Running moments of weighted outcomes, in float64 and in constant memory."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from ..model.checks import Floats

Outcomes = Floats | Mapping[str, Floats]
"""What replications gave, as [columns, replications]: the answers alone, or named groups with the answers first."""

CLEAR_SCORE = 4.5
"""Standard errors that noise reaches once in 150,000 looks. A run looks after every chunk, so fewer would cry wolf."""
_TINY = 1e-300


@dataclasses.dataclass(frozen=True)
class Moments:
    """Moments of exp(log weight) * outcome, one entry for each column of outcomes.

    All are held as multiples of exp(log_scale), the largest weight so far, so 1e-600 does not underflow.
    """

    count: int
    log_scale: float
    mean: Floats
    squares: Floats
    """The sum of squared deviations from the mean."""
    least: Floats
    greatest: Floats
    groups: Mapping[str, slice]
    """Where each named group of columns lies."""

    @staticmethod
    def of(log_weights: Floats, outcomes: Outcomes) -> "Moments":
        """The moments of one chunk. A group of one column may be a flat array."""
        named = outcomes if isinstance(outcomes, Mapping) else {"answers": outcomes}
        rows = [np.reshape(group, (-1, log_weights.size)) for group in named.values()]
        ends = np.cumsum([len(group) for group in rows]).tolist()
        groups = {name: slice(end - len(group), end) for name, group, end in zip(named, rows, ends, strict=True)}
        columns = np.vstack(rows)

        log_weights = np.where(columns.any(axis=0), log_weights, -np.inf)
        if np.isnan(log_weights).any() or np.isposinf(log_weights).any() or not np.isfinite(columns).all():
            raise FloatingPointError("a replication gave a weight or an outcome that is not a number")
        log_scale = float(log_weights.max())
        values = columns * np.exp(log_weights - log_scale) if log_scale > -math.inf else np.zeros(columns.shape)
        mean = values.mean(axis=1)
        squares = ((values - mean[:, None]) ** 2).sum(axis=1)
        return Moments(log_weights.size, log_scale, mean, squares, values.min(axis=1), values.max(axis=1), groups)

    def __getitem__(self, group: str) -> "Moments":
        """The moments of one group of columns."""
        part = self.groups[group]
        arrays = self.mean[part], self.squares[part], self.least[part], self.greatest[part]
        return Moments(self.count, self.log_scale, *arrays, {})

    def mean_of(self, group: str) -> float:
        """The mean of a group of one column."""
        return float(self.mean[self.groups[group]].item())

    def share_of(self, group: str) -> float:
        """The mean of a group of one column, over that of the first answer."""
        return self.mean_of(group) / max(float(self.mean[0]), _TINY)

    def _rescaled(self, log_scale: float) -> "Moments":
        by = math.exp(self.log_scale - log_scale) if log_scale > self.log_scale else 1.0
        arrays = self.mean * by, self.squares * by**2, self.least * by, self.greatest * by
        return Moments(self.count, log_scale, *arrays, self.groups)

    def __add__(self, other: "Moments") -> "Moments":
        """Join by the update of Chan, Golub and LeVeque (1979), which does not cancel as a sum of squares would."""
        log_scale = max(self.log_scale, other.log_scale)
        a = self._rescaled(log_scale)
        b = other._rescaled(log_scale)
        count = a.count + b.count
        step = b.mean - a.mean
        return Moments(
            count,
            log_scale,
            a.mean + step * (b.count / count),
            a.squares + b.squares + step**2 * (a.count * b.count / count),
            np.minimum(a.least, b.least),
            np.maximum(a.greatest, b.greatest),
            self.groups,
        )

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.squares / (self.count * (self.count - 1)))

    @property
    def clear_mean(self) -> Floats:
        """The size of each mean, or 0 where noise could explain it."""
        return np.where(abs(self.mean) > CLEAR_SCORE * self.std_error, abs(self.mean), 0.0)

    @property
    def effective_count(self) -> Floats:
        """Kish's effective sample size: the squared sum over the sum of squares."""
        return self.count * self.mean**2 / np.maximum(self.mean**2 + self.squares / self.count, _TINY)

    @property
    def varies(self) -> np.ndarray:
        """Whether the replications differ by more than the rounding of their mean."""
        return self._furthest > 1e-12 * abs(self.mean)

    @property
    def largest_share(self) -> Floats:
        """The share of the variance that comes from the one most extreme replication; 1 if there is no variance."""
        return np.where(self.varies, self._furthest**2 / np.maximum(self.squares, _TINY), 1.0)

    @property
    def _furthest(self) -> Floats:
        return np.maximum(self.greatest - self.mean, self.mean - self.least)
