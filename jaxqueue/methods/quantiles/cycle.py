"""The quantiles in each interval of a cycle. Their thresholds ride along with the plain runs made for the whole."""

import math
from collections.abc import Mapping, Sequence

from ...engine.driver import Run
from ...model.metrics.base import Exact
from .curve import Point, TailCurve, grid

_MOST_INTERVALS = 336
"""A week of half hours. With more, judging every threshold in each interval would outlast the runs."""
_TIMES = 32
"""In one run, if the windows are few enough to have a grid each. Otherwise twice as many span them all."""
_LEAST_GRID = 4
_BEYOND = 4.0
"""A window that has no upper end yet most likely closes within this factor of its lower one."""


class CycleCurves:
    """For each of some `shares`, the tail in each interval. Empty if the model has no cycle."""

    def __init__(self, shares: Sequence[float]) -> None:
        self._shares = shares
        self._curves: list[list[TailCurve | None]] = [[] for _ in shares]

    def of(self, number: int) -> list[TailCurve | None]:
        """Those of one share, with None where nobody arrives."""
        return self._curves[number]

    def add(self, answers: Mapping[float, Exact | Run]) -> None:
        """The answers of one run at some times."""
        runs = {time: run for time, run in answers.items() if isinstance(run, Run)}
        if not runs or not all(run.parts for run in runs.values()):
            return
        if not 0 < len(next(iter(runs.values())).parts[0]()) <= _MOST_INTERVALS:
            return
        certain = [Point.of_answer(time, answer) for time, answer in answers.items() if time not in runs]
        by_interval = list(zip(*(run.parts[0]() for run in runs.values()), strict=True))
        for share, curves in zip(self._shares, self._curves, strict=True):
            curves[:] = curves or [TailCurve(share) if verdicts[0] else None for verdicts in by_interval]
            for curve, verdicts in zip(curves, by_interval, strict=True):
                if curve and all(verdicts):
                    curve.add(certain + list(map(Point.of, runs, verdicts)))

    def times(self, rtol: float) -> list[float]:
        """The thresholds for the next run, across the windows of the quantiles not yet known to `rtol`."""
        left = [curve for curves in self._curves for curve in curves if curve and curve.interval.reach > rtol]
        windows = [(low, high if high < math.inf else _BEYOND * low) for low, high in (each.window for each in left)]
        windows = [(low, high) for low, high in windows if high]
        if not windows:
            return []
        size = _TIMES // len(windows)
        if size >= _LEAST_GRID:
            return sorted({time for low, high in windows for time in grid(low, high, size)})
        ends = [end for window in windows for end in window if end]
        return [0.0, *grid(min(ends), max(ends), 2 * _TIMES - 1)]
