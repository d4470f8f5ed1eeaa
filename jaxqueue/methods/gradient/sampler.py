"""A sampler that carries a derivative accumulator, and the gradient that its moments give.

With Y the reading, A the accumulator's derivative and B its control, the derivative of log E[Y] is
(E[A] - E[Y] E[B]) / E[Y]. That is a ratio of unbiased means, and its error follows by the delta method.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ...engine.driver import Goal
from ...engine.moments import Moments, Outcomes
from ...engine.sampler import AbstractSampler
from ...engine.verdict import LARGEST_SHARE
from ...model.checks import Floats
from .directions import NoGradientError
from .slope import CLEAR, NEGATIVE, NEVER_SEEN, Slope, allowed_error

_WORK = 4e5
"""Plain customers' worth of work, over `rtol` squared, that any gradient is given: about a second at the default."""
_WORK_OF_THE_VALUE = 4
"""It is also given this many times the work that the value itself needs."""
_MORE_WORK = 8
"""How many times that to spend on one whose precision is then in sight."""
_ONE_REPLICATION = "one replication makes much of its variance, so its error may be too small"


class GradientSampler(AbstractSampler):
    """`inner` is any sampler with `carrying(accumulator)` and `work`. `offsets` is the part that is known exactly."""

    def __init__(
        self, inner: Any, accumulator_for: Callable[[Any], Any], offsets: Floats, goal: Goal, method: str = "score"
    ) -> None:
        self._method = method
        self._inner = inner.carrying(accumulator_for(inner))
        self._accumulator_for = accumulator_for
        self._offsets = offsets
        self._goal = goal
        self._reach = float(ndtri((1 + goal.confidence) / 2))
        self.name = inner.name
        self.width = inner.width
        self.work: float = inner.work

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        log_weights, outcomes = self._inner.run(keys, first)
        y, a, b = (outcomes[name] for name in ("answers", "derivative", "control"))
        # The variance of a sum gives a covariance, which running moments do not keep.
        return log_weights, outcomes | {"a+b": a + b, "a+y": a + y, "b+y": b + y}

    def bias(self, moments: Moments, answer: int) -> float:
        return float(self._inner.bias(moments, answer))

    def plan_error(self, moments: Moments, answer: int) -> float:
        return float(self._inner.plan_error(moments, answer))

    def refined(self, moments: Moments) -> "GradientSampler | None":
        deeper = self._inner.refined(moments)
        if deeper is None:
            return None
        return GradientSampler(deeper, self._accumulator_for, self._offsets, self._goal, self._method)

    def is_hopeless(self, moments: Moments, answer: int) -> bool:
        return bool(self._inner.is_hopeless(moments, answer))

    def log_scale(self, answer: int) -> float:
        return float(self._inner.log_scale(answer))

    def unseen(self, moments: Moments, answer: int) -> float:
        return float(self._inner.unseen(moments, answer))

    def wants_more(self, moments: Moments) -> bool:
        return not self.is_hopeless(moments, 0) and (
            not moments.mean_of("answers") or any(slope.is_cut_short for slope in self.gradient(moments))
        )

    def gradient(self, moments: Moments) -> list[Slope]:
        y = moments.mean_of("answers")
        if y < 0:
            raise NoGradientError(NEGATIVE)
        if y == 0:
            return [Slope.unknown(self._method, NEVER_SEEN)] * self._offsets.size
        yy, aa, bb = (moments[name].std_error ** 2 for name in ("answers", "derivative", "control"))
        ab = (moments["a+b"].std_error ** 2 - aa - bb) / 2
        ay = (moments["a+y"].std_error ** 2 - aa - yy) / 2
        by = (moments["b+y"].std_error ** 2 - bb - yy) / 2
        # To first order the error is that of the mean of (A - y B - ratio Y) / y.
        ratio = moments["derivative"].mean / y
        variances = aa + y**2 * bb + ratio**2 * yy - 2 * y * ab - 2 * ratio * ay + 2 * y * ratio * by
        values = ratio - moments["control"].mean + self._offsets
        std_errors = np.sqrt(np.maximum(variances, 0)) / y

        rtol = self._goal.rtol
        shortfalls = (std_errors / allowed_error(values, self._goal)) ** 2
        is_doubted = (moments["derivative"].largest_share > LARGEST_SHARE) & (aa > 0)
        spent = moments.count * self.work
        allowed = max(_WORK, _WORK_OF_THE_VALUE * spent * yy.item() * (self._reach / y) ** 2) / rtol**2
        is_in_sight = (abs(values) > CLEAR * std_errors) & (spent * shortfalls < _MORE_WORK * allowed)
        needs_more = (shortfalls > 1) & ((spent < allowed) | is_in_sight)
        is_cut_short = needs_more | (is_doubted & (spent < _MORE_WORK * allowed))
        return [
            Slope(
                value=float(values[i]),
                std_error=float(std_errors[i]),
                method=self._method,
                is_precise=bool(shortfalls[i] <= 1),
                is_cut_short=bool(is_cut_short[i]),
                doubt=_ONE_REPLICATION if is_doubted[i] else None,
            )
            for i in range(values.size)
        ]
