"""A sampler with derivatives riding along, and the gradient that its moments gives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ...engine.driver import Goal
from ...engine.moments import Moments
from ...engine.sampler import AbstractSampler
from ...engine.verdict import LARGEST_SHARE
from ...model.checks import Floats
from ..crude import CrudeSampler
from ..tilted.base import AbstractTiltedSampler
from .walk import ScoredWalk

LOOSER = 2.5
"""A gradient's interval may be this many times `rtol` of it."""
_WORK = 4e5
"""Plain customers' worth of work, over `rtol` squared, that any gradient is given. Zero is never known to a share."""
_MORE_WORK = 8
"""How many times that to spend on one whose precision is then in sight."""

Ridden = CrudeSampler | AbstractTiltedSampler


class Gradient(NamedTuple):
    """Of the log metric, by direction."""

    values: Floats
    std_errors: Floats
    is_precise: NDArray[np.bool_]
    is_doubted: NDArray[np.bool_]
    is_cut_short: bool


class GradientSampler(AbstractSampler):
    """Columns: the reading Y, the rider's A and B, their sums in pairs, and then all of `inner`'s.

    The derivative of log E[Y] is (E[A] - E[Y] E[B]) / E[Y], where E[B] = 0 takes out the noise that a constant reading
    would have. The sums give the covariances, which a moments does not keep. `offsets` is the part known exactly.
    """

    def __init__(
        self, inner: Ridden | ScoredWalk, rider_for: Callable[[Any], Any], offsets: Floats, goal: Goal
    ) -> None:
        self._inner, self._rider_for, self._offsets, self._goal = (
            inner.carrying(rider_for(inner)),
            rider_for,
            offsets,
            goal,
        )
        self.name, self.width, self._own = inner.name, inner.width, 1 + 5 * offsets.size
        self._reach = float(ndtri((1 + goal.confidence) / 2))

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        log_weights, columns, ridden = self._inner.run_ridden(keys, first)
        y, (a, b) = columns[0], np.split(ridden, 2)
        return log_weights, np.vstack([y, a, b, a + b, a + y, b + y, columns])

    def _inner_moments(self, moments: Moments) -> Moments:
        arrays = {name: value[self._own :] for name, value in vars(moments).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(moments, **arrays)  # type: ignore[arg-type]

    def bias(self, moments: Moments, answer: int) -> float:
        return self._inner.bias(self._inner_moments(moments), answer)

    def plan_error(self, moments: Moments, answer: int) -> float:
        return self._inner.plan_error(self._inner_moments(moments), answer)

    def refined(self, moments: Moments) -> "GradientSampler | None":
        deeper = self._inner.refined(self._inner_moments(moments))
        return GradientSampler(deeper, self._rider_for, self._offsets, self._goal) if deeper else None

    def is_hopeless(self, moments: Moments, answer: int) -> bool:
        return self._inner.is_hopeless(self._inner_moments(moments), answer)

    def log_scale(self, answer: int) -> float:
        return self._inner.log_scale(answer)

    def unseen(self, moments: Moments, answer: int) -> float:
        return self._inner.unseen(self._inner_moments(moments), answer)

    def wants_more(self, moments: Moments) -> bool:
        return not self.is_hopeless(moments, 0) and self.gradient(moments).is_cut_short

    def gradient(self, moments: Moments | None) -> Gradient:
        """NaN if the event was never seen."""
        if moments is None or moments.mean[0] <= 0:
            unknown, nowhere = np.full(self._offsets.size, np.nan), np.zeros(self._offsets.size, bool)
            return Gradient(unknown, unknown, nowhere, nowhere, True)
        y, (a, b) = moments.mean[0], moments.mean[1 : self._own].reshape(5, -1)[:2]
        yy, (aa, bb, *sums) = moments.std_error[0] ** 2, moments.std_error[1 : self._own].reshape(5, -1) ** 2
        ab, ay, by = (sums[0] - aa - bb) / 2, (sums[1] - aa - yy) / 2, (sums[2] - bb - yy) / 2
        # To first order the error is that of the mean of (A - y B - ratio Y) / y.
        ratio = a / y
        variances = aa + y**2 * bb + ratio**2 * yy - 2 * y * ab - 2 * ratio * ay + 2 * y * ratio * by
        values, std_errors = ratio - b + self._offsets, np.sqrt(np.maximum(variances, 0)) / y

        rtol = self._goal.rtol
        shortfalls = (self._reach * std_errors / np.maximum(LOOSER * rtol * abs(values), rtol / 20)) ** 2
        is_doubted = (moments.largest_share[1 : 1 + a.size] > LARGEST_SHARE) & (aa > 0)
        spent = moments.count * self._inner.work
        allowed = max(_WORK, 4 * spent * yy * (self._reach / y) ** 2) / rtol**2
        worth_it = (spent < allowed) | ((abs(values) > 4 * std_errors) & (spent * shortfalls < _MORE_WORK * allowed))
        is_cut_short = (((shortfalls > 1) & worth_it) | (is_doubted & (spent < _MORE_WORK * allowed))).any()
        return Gradient(values, std_errors, shortfalls <= 1, is_doubted, bool(is_cut_short))
