"""What is known of a tail P(T > t) at some times, and so of where it crosses a share."""

import collections
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...engine.driver import Run
from ...engine.verdict import Verdict
from ...model.metrics.base import Exact

_CLEAR = 2.0
"""An interval this many times as wide as usual fails too seldom to matter, however often it is looked at."""
_CLEAR_IF_DOUBTED = 3.0
"""The same for an estimate from few sightings, which is trusted only as an upper bound."""
_FURTHEST = 8.0
"""The most that an extrapolation may multiply a time by. A look far past the share can be costly."""


class Point(NamedTuple):
    """The tail at one time, with its interval. `doubt` says why that interval cannot be trusted."""

    time: float
    value: float
    low: float
    high: float
    doubt: str | None = None

    @staticmethod
    def of(time: float, verdict: Verdict) -> "Point":
        logs = (verdict.log_value, verdict.log_lower, verdict.log_upper)
        value, low, high = (math.exp(min(log, 700)) for log in logs)
        return Point(time, value, low, high, verdict.doubt)

    @staticmethod
    def of_answer(time: float, answer: Exact | Run) -> "Point":
        if isinstance(answer, Run):
            return Point.of(time, answer.verdicts[0])
        value = math.exp(answer.log_value)
        return Point(time, value, value, value)

    @property
    def reach(self) -> float:
        """The relative half-width."""
        return self.high / self.value - 1 if self.value else math.inf

    def is_above(self, share: float, widening: float = _CLEAR) -> bool:
        return self.doubt is None and self.value - widening * (self.value - self.low) > share

    def is_below(self, share: float, widening: float = _CLEAR) -> bool:
        if self.doubt is not None:
            # The bound on an event never seen is cautious enough as it is.
            widening = _CLEAR_IF_DOUBTED if self.value else 1.0
        return self.value + widening * (self.high - self.value) <= share

    def is_clear_of(self, share: float) -> bool:
        return self.is_above(share) or self.is_below(share)


class Bracket(NamedTuple):
    """Two times between which the quantile lies. `high` is infinite if no tail is yet shown to be small enough."""

    low: float
    high: float

    @property
    def reach(self) -> float:
        """The half-width over the middle."""
        if self.high == math.inf:
            return math.inf
        return (self.high - self.low) / (self.high + self.low) if self.high else 0.0


class Aim(NamedTuple):
    """Where the points so far put the quantile."""

    time: float
    elasticity: float
    """Minus the slope of the log tail against the log time there. A time is known this many times better than it."""
    nearest: Point


class TailCurve:
    """The points of a tail, from several runs, as they bear on one share."""

    def __init__(self, share: float) -> None:
        self.share = share
        self.latest: list[Point] = []
        self._points: dict[float, Point] = {}

    def add(self, points: Iterable[Point]) -> None:
        """A later run overrules the earlier ones, between its times and wherever it clearly contradicts them."""
        self.latest = sorted(points)
        first = self.latest[0].time
        last = self.latest[-1].time
        shown = _bracket(self.latest, self.share, _CLEAR)

        def stands(old: Point) -> bool:
            is_contradicted = old.time >= shown.high if old.value > self.share else old.time < shown.low
            return not first <= old.time <= last and not is_contradicted

        kept = [point for point in self._points.values() if stands(point)]
        self._points = {point.time: point for point in sorted(kept + self.latest)}

    @property
    def points(self) -> list[Point]:
        """In order of time."""
        return list(self._points.values())

    @property
    def window(self) -> Bracket:
        """Where the quantile is all but sure to be."""
        return _bracket(self.points, self.share, _CLEAR)

    @property
    def interval(self) -> Bracket:
        """The confidence interval. Only the latest run is taken at face value, since earlier ones were chosen from."""
        window = self.window
        plateau = self.plateau
        latest = _bracket([point for point in self.latest if point not in plateau], self.share, 1.0)
        interval = Bracket(max(window.low, latest.low), min(window.high, latest.high))
        return interval if interval.low < interval.high else window

    @property
    def plateau(self) -> list[Point]:
        """The latest points that nobody's time falls between, and whose common tail is not clear of the share.

        One chance error there would move the quantile from one end to the other, so they are not taken at face value.
        """
        near = [point for point in self.latest if point.doubt is None and not point.is_clear_of(self.share)]
        counts = collections.Counter(point.value for point in near)
        return [point for point in near if counts[point.value] > 1]

    @property
    def is_at_jump(self) -> bool:
        """Whether the tail falls clear across the share between two neighbouring points, as it does at an atom."""
        low, high = self.window
        return 0 < high < math.inf and not any(low < point.time < high for point in self.points)

    def crossing(self) -> float:
        """The best estimate of the quantile, with the log tail taken as straight between points. NaN if unbounded."""
        low, high = self.interval
        if high == math.inf:
            return math.nan
        inside = [point for point in self.points if low <= point.time <= high]
        before = inside[0]
        for after in inside:
            if after.value <= self.share:
                break
            before = after
        if before is after:
            return after.time
        if not after.value:
            return (before.time + after.time) / 2
        way = math.log(before.value / self.share) / math.log(before.value / after.value)
        return before.time + way * (after.time - before.time)

    def aim(self) -> Aim | None:
        """A secant through the trusted point nearest the share, and the next that differs from it beyond noise."""
        usable = [point for point in self.points if point.doubt is None and 0 < point.value < 1]
        usable.sort(key=lambda point: abs(math.log(point.value / self.share)))
        for other in usable[1:]:
            nearest = usable[0]
            fall = math.log(other.value / nearest.value) * math.copysign(1, nearest.time - other.time)
            if fall > _CLEAR * (nearest.reach + other.reach):
                return self._secant(nearest, other)
        return None

    def _secant(self, nearest: Point, other: Point) -> Aim:
        """On a Weibull plot, log(-log tail) against log time, most tails are nearly straight. It has no time 0."""
        hazard = -math.log(self.share)
        near_hazard = -math.log(nearest.value)
        other_hazard = -math.log(other.value)
        latest = max(nearest.time, other.time)
        if min(nearest.time, other.time) == 0:
            rate = (other_hazard - near_hazard) / (other.time - nearest.time)
            time = min(max(nearest.time + (hazard - near_hazard) / rate, 0), _FURTHEST * latest)
            return Aim(time, rate * time, nearest)
        shape = math.log(other_hazard / near_hazard) / math.log(other.time / nearest.time)
        log_time = math.log(nearest.time) + math.log(hazard / near_hazard) / shape
        return Aim(math.exp(min(log_time, math.log(_FURTHEST * latest))), shape * hazard, nearest)


def grid(low: float, high: float, size: int) -> list[float]:
    """Times from `low` to `high`, in equal ratios if they can be."""
    return list(map(float, (np.geomspace if low else np.linspace)(low, high, size)))


def _bracket(points: list[Point], share: float, widening: float) -> Bracket:
    high = min((point.time for point in points if point.is_below(share, widening)), default=math.inf)
    low = max((point.time for point in points if point.time < high and point.is_above(share, widening)), default=0.0)
    return Bracket(low, high)
