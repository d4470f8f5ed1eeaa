"""Running moments of weighted outcomes, in float64 and in constant memory."""

import dataclasses
import math

import numpy as np

from ..model.checks import Floats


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

    @staticmethod
    def of(log_weights: Floats, outcomes: Floats) -> "Moments":
        """Moments `outcomes`, which is [columns, replications]."""
        log_weights = np.where(outcomes.any(axis=0), log_weights, -np.inf)
        if np.isnan(log_weights).any() or np.isposinf(log_weights).any() or not np.isfinite(outcomes).all():
            raise FloatingPointError("a replication gave a weight or an outcome that is not a number")
        log_scale = float(log_weights.max())
        values = outcomes * np.exp(log_weights - log_scale) if log_scale > -math.inf else np.zeros_like(outcomes)
        mean = values.mean(axis=1)
        squares = ((values - mean[:, None]) ** 2).sum(axis=1)
        return Moments(log_weights.size, log_scale, mean, squares, values.min(axis=1), values.max(axis=1))

    def _rescaled(self, log_scale: float) -> "Moments":
        by = math.exp(self.log_scale - log_scale) if log_scale > self.log_scale else 1.0
        return Moments(self.count, log_scale, self.mean * by, self.squares * by**2, self.least * by, self.greatest * by)

    def __add__(self, other: "Moments") -> "Moments":
        """Join by the update of Chan, Golub and LeVeque, which does not cancel as a sum of squares would."""
        log_scale = max(self.log_scale, other.log_scale)
        a, b = self._rescaled(log_scale), other._rescaled(log_scale)
        count, step = a.count + b.count, b.mean - a.mean
        return Moments(
            count,
            log_scale,
            a.mean + step * (b.count / count),
            a.squares + b.squares + step**2 * (a.count * b.count / count),
            np.minimum(a.least, b.least),
            np.maximum(a.greatest, b.greatest),
        )

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.squares / (self.count * (self.count - 1)))

    def clear_share(self, column: int, of: int) -> float:
        """The size of one column's mean over another's, or 0 if noise could explain it."""
        size = abs(self.mean[column])
        return float(size / self.mean[of]) if size > 4.5 * self.std_error[column] else 0.0

    @property
    def effective_count(self) -> Floats:
        """Kish's effective sample size: the squared sum over the sum of squares."""
        return self.count * self.mean**2 / np.maximum(self.mean**2 + self.squares / self.count, 1e-300)

    @property
    def largest_share(self) -> Floats:
        """The share of the variance that comes from the one most extreme replication; 1 if there is no variance."""
        furthest = np.maximum(self.greatest - self.mean, self.mean - self.least)
        varies = furthest > 1e-12 * abs(self.mean)
        return np.where(varies, furthest**2 / np.maximum(self.squares, 1e-300), 1.0)
