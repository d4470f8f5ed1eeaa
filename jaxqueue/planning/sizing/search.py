"""The first step of an unknown at which a question's target is shown to be met."""

import dataclasses
import math
import time
from typing import NamedTuple

from scipy.special import ndtri

from ...engine.driver import Goal
from ...engine.verdict import Verdict
from ...estimate import estimates
from ...model.checks import InputError
from ...model.network import Model
from ...result import Estimate
from ...search import Look, fewest
from .question import Question

_FIRST_RTOL = 0.1
_LOOKS = 20
"""The chance of a wrong verdict is shared among about this many looks."""
_ROUNDING = 1e-12
"""A formula that gives the target to this relative precision meets it."""
_FIRST_TIME_SHARE = 0.2
"""A first look may be at an event too rare for its sampler, so it has only this share of the time left."""
_LATER_TIME_SHARE = 0.7
_DOUBTED_MARGIN = math.log(4)
"""How far under the ceiling an interval from few sightings must end, to be believed."""
_AIM = 0.7
"""A finer look aims for an interval that reaches this share of the way from the last value to the target."""


class Guess(NamedTuple):
    step: int
    slope: float = math.nan
    """Of the log metric, for each step."""


class _StoppedError(Exception):
    """Time is up, or the user has interrupted."""


class Search:
    """Estimates at steps of an unknown, each refined until it is clear of the target.

    Attributes:
        seen: the bounded metric at each step looked at. One with no steady state is not there, and misses the target.
        stopped: why the search ended early, if it did.
    """

    def __init__(self, question: Question, method: str, goal: Goal) -> None:
        self.question = question
        self.seen: dict[int, Estimate] = {}
        self.stopped = ""
        self._unstable: set[int] = set()
        self._method = method
        self._goal = goal
        self._log_ceiling = math.log(question.ceiling) + _ROUNDING
        # Bonferroni's correction, as a factor on each interval.
        miss = (1 - goal.confidence) / 2
        self._widening = float(ndtri(miss / _LOOKS) / ndtri(miss))

    def run(self, guess: Guess) -> int:
        """The first step shown to meet the target or, if stopped before any was, the furthest looked at."""
        unknown = self.question.unknown
        found = None
        try:
            if unknown.least <= unknown.most:
                found = fewest(self._look, unknown.least, unknown.most, *guess, stride=unknown.stride(guess.step))
        except _StoppedError:
            return min((step for step in self.seen if self.meets(step)), default=max(self.seen))
        if found is None:
            raise InputError(
                f"the target is missed even with {unknown.label(unknown.most)}; check that all times are in one unit"
            )
        return found

    def meets(self, step: int) -> bool | None:
        """Whether a step meets the target. None if it is too close to call, or was not looked at."""
        if step < self.question.unknown.least or step in self._unstable:
            return False
        return self.verdict(self.seen[step]) if step in self.seen else None

    def verdict(self, result: Estimate) -> bool | None:
        """Whether the target is met, or None if that is too close to call."""
        low, high = result.log_interval
        if self._is_far_under(result.log_value, high):
            return True
        if math.isfinite(result.log_value):
            low = result.log_value + self._widening * (low - result.log_value)
            high = result.log_value + self._widening * (high - result.log_value)
        if high <= self._log_ceiling:
            return True
        return False if low > self._log_ceiling else None

    def is_trusted(self, result: Estimate) -> bool:
        """An event that was seldom or never seen does not converge, but may still be far under the ceiling."""
        return result.converged or self._is_far_under(result.log_value, result.log_interval[1])

    def _is_far_under(self, log_value: float, log_upper: float) -> bool:
        # The bound on an event never seen is cautious enough as it is.
        margin = 0.0 if log_value == -math.inf else _DOUBTED_MARGIN
        return self.question.bounded.is_probability and log_upper + margin <= self._log_ceiling

    def _is_settled(self, verdict: Verdict) -> bool:
        """An event too rare to estimate well, or that cannot happen, need not be waited for."""
        return verdict.doubt is not None and self._is_far_under(verdict.log_value, verdict.log_upper)

    def refined(self, model: Model, method: str | None = None) -> Estimate:
        """The metric, estimated ever more finely until it has a verdict, or precision or time runs out."""
        goal = self._goal
        rtol = max(_FIRST_RTOL, goal.rtol)
        best = None
        while True:
            is_first = best is None
            time_share = _FIRST_TIME_SHARE if is_first else _LATER_TIME_SHARE
            result = self._estimate(model, method or self._method, rtol, time_share)
            if best is None or result.converged or result.replications > best.replications:
                best = result
            is_last = rtol <= goal.rtol if result.converged else not is_first
            if self.verdict(best) is not None or is_last or _is_unstable(result) or self._is_over():
                return best
            if result.converged:
                rtol = self._finer(rtol, result)

    def _estimate(self, model: Model, method: str, rtol: float, time_share: float) -> Estimate:
        now = time.monotonic()
        deadline = now + time_share * max(self._goal.deadline - now, 0)
        goal = dataclasses.replace(self._goal, rtol=rtol, deadline=deadline, is_settled=self._is_settled)
        (result,) = estimates(model, [self.question.bounded], method, goal)
        if any(warning.startswith("interrupted") for warning in result.warnings):
            self.stopped = "interrupted"
        return result

    def _finer(self, rtol: float, result: Estimate) -> float:
        """The next precision: what the verdict seems to need, but at between 2 and 16 times the last cost."""
        reached = min(rtol, math.expm1(result.log_interval[1] - result.log_value))
        needed = _AIM * abs(result.log_value - self._log_ceiling) / self._widening
        return max(min(needed, reached / 1.5), reached / 4, self._goal.rtol)

    def _look(self, step: int) -> Look:
        if self.seen and self._is_over():
            raise _StoppedError
        model = self.question.unknown.at(step).model
        try:
            model.require_steady_state()
        except InputError:
            self._unstable.add(step)
            return Look(False, math.nan)
        result = self.refined(model)
        if _is_unstable(result):
            self._unstable.add(step)
            return Look(False, math.nan)
        self.seen[step] = result
        if self.verdict(result) is None and self._is_over():
            raise _StoppedError
        return Look(bool(self.verdict(result)), result.log_value - self._log_ceiling)

    def _is_over(self) -> bool:
        if not self.stopped and time.monotonic() > self._goal.deadline:
            self.stopped = "stopped by max_seconds (--max-seconds)"
        return bool(self.stopped)


def _is_unstable(result: Estimate) -> bool:
    """Whether a run found that its network has no steady state, which the loads alone did not show."""
    return any(warning.startswith("no steady state") for warning in result.warnings)
