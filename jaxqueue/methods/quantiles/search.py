"""Where to estimate a tail, run after run, until each of its quantiles is known well enough.

1. A pilot, the shortest plain run, reads the tail at times a factor of 1.4 apart.
2. If plain simulation can afford the share, each further run reads a grid of times across what is left of the window.
   Every quantile of the tail shares those runs, and each run is longer than the last only if its noise is in the way.
3. Otherwise a secant aims single looks at the crossing, which the selector gives to a rare-event sampler, and then a
   pair of looks closes on it from both sides.
"""

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from ...engine.driver import Goal, Run
from ...engine.verdict import Verdict
from ...model.metrics.base import Exact
from .curve import Point, TailCurve, grid
from .cycle import CycleCurves
from .reading import Quantile, may_be_atom, read_quantile, without_steady_state

Tails = Callable[[Sequence[float], str, Goal], Sequence[Exact | Run]]
"""The tail at each of some times, by a method."""

_GRID = 32
"""Times in a grid. Two grids take the pilot's steps down to about 0.1%."""
_LEAST_GRID = 8
_MOST_TIMES = 256
"""In one run. With many quantiles, each gets a smaller grid and they take more runs."""
_PILOT_TIMES = np.append(0.0, np.geomspace(2**-10, 2**5, _GRID - 1))
"""As multiples of a typical service time. Longer ones would call for a far longer warm-up, where tails are heavy."""
_STRIDE = 8.0
"""While no upper end is known, a grid goes to this multiple of the longest time yet seen."""
_ROUGHEST = 0.2
"""The relative precision of a tail that is enough to steer by."""
_NOISE_SHARE = 0.7
"""The share of `rtol` that a grid's noise may take. The rest is for the grid's steps."""
_MOST_GAIN = 3.0
"""A run is at most this many times as precise as the last, so that its grid is still fine beside its noise."""
_AFFORDABLE_PILOTS = 64
"""A plain run of this many pilots takes about as long as compiling a rare-event sampler."""
_COMMON = 0.02
"""A share this large is no rare event, and is left to plain simulation however finely it must be known."""
_NEAR = 0.5
"""From a tail within this of the share, in logarithms, a secant aims well enough to close in."""
_PAIR_SPAN = 0.8
"""A pair of looks lies this share of `rtol` to each side of the aim."""
_WIDEST_SPAN = 0.5
"""A pair on the way there lies at most this far to each side."""
_MOST_RUNS = 40
_CYCLE_RUNS = 2
"""The plain runs that the intervals of a cycle get after the pilot, even if the whole needs none."""


@dataclasses.dataclass
class _Level:
    """One quantile being sought. `tail_rtol` is the precision that its next run needs of the tail near the share."""

    curve: TailCurve
    tail_rtol: float = _ROUGHEST
    runs: int = 0
    is_pair_final: bool = False
    """Whether the last pair of looks was close enough together to end the search."""
    last_run: Run = Run("crude", 0, ())  # noqa: RUF009 (it is frozen)


class QuantileSearch:
    """The quantiles at which one tail falls to each of `shares`. `scale` is a typical service time."""

    def __init__(self, tails: Tails, shares: Sequence[float], scale: float, method: str, goal: Goal) -> None:
        self._tails = tails
        self._scale = scale
        self._method = method
        self._goal = goal
        self._levels = [_Level(TailCurve(share)) for share in shares]
        self._is_interrupted = False
        self._unstable: Run | None = None
        self._cycle = CycleCurves(shares)

    def run(self) -> list[Quantile]:
        may_be_plain = self._method in ("auto", "simulation", "crude")
        if may_be_plain:
            self._pilot()
        rare = [level for level in self._levels if not (may_be_plain and self._is_affordable(level))]
        plain = [level for level in self._levels if not any(level is each for each in rare)]
        for done, level in enumerate(rare):
            deadline = self._goal.shared(len(rare) - done + bool(plain)).deadline
            if not self._close_in(level, deadline):
                plain.append(level)
        self._sweep(plain)
        return [self._quantile(number) for number in range(len(self._levels))]

    def _pilot(self) -> None:
        times = (self._scale * _PILOT_TIMES).tolist()
        answers = self._ask(times, "crude", self._goal_for([], self._goal.deadline))
        for level in self._levels:
            _take(level, times, answers)
        self._cycle.add(answers)

    def _is_affordable(self, level: _Level) -> bool:
        """Whether plain simulation would soon do, with the relative error growing as 1 / sqrt(tail)."""
        curve = level.curve
        if self._method == "crude" or curve.window.high == 0 or curve.share >= _COMMON:
            return True
        aim = curve.aim()
        if aim is None:
            return curve.window.high < math.inf
        reach = aim.nearest.reach * math.sqrt(max(aim.nearest.value / curve.share, 1))
        return reach <= math.sqrt(_AFFORDABLE_PILOTS) * self._needed_rtol(aim.elasticity, _NOISE_SHARE)

    def _needed_rtol(self, elasticity: float, share_of_rtol: float) -> float:
        return min(share_of_rtol * self._goal.rtol * elasticity, _ROUGHEST)

    def _sweep(self, levels: list[_Level]) -> None:
        """Plain runs, each with a grid across the window of every quantile that is not yet done."""
        for runs in range(_MOST_RUNS):
            levels = [level for level in levels if not self._is_done(level.curve) or may_be_atom(level.curve)]
            cycle_times = self._cycle.times(self._goal.rtol)
            if not (levels or (cycle_times and runs < _CYCLE_RUNS)) or self._is_over(self._goal.deadline):
                return
            size = int(np.clip(_MOST_TIMES // max(len(levels), 1), _LEAST_GRID, _GRID))
            grids = [self._grid(level.curve, size) for level in levels]
            for level in levels:
                level.tail_rtol = self._grid_rtol(level.curve)
            times = [each for own in grids for each in own] + cycle_times
            answers = self._ask(times, "crude", self._goal_for(levels, self._goal.deadline))
            for level, own in zip(levels, grids, strict=True):
                _take(level, own, answers, self._goal.deadline)
            if not self._is_over(self._goal.deadline):
                self._cycle.add({each: answers[each] for each in cycle_times})

    def _grid(self, curve: TailCurve, size: int) -> list[float]:
        low, high = curve.window
        if high == math.inf:
            seen = [point.time for point in curve.points if point.value]
            high = _STRIDE * max(seen, default=0.0) or self._scale
        return grid(low, high, size)

    def _grid_rtol(self, curve: TailCurve) -> float:
        low, high = curve.window
        inside = [point for point in curve.points if low <= point.time <= high and point.doubt is None and point.value]
        if high == math.inf or not inside:
            return _ROUGHEST
        reached = min(inside, key=lambda point: abs(math.log(point.value / curve.share))).reach
        first = inside[0]
        last = inside[-1]
        elasticity = 0.0
        if last.time > first.time:
            elasticity = math.log(first.value / last.value) * (last.time + first.time) / 2 / (last.time - first.time)
        needed = self._needed_rtol(elasticity, _NOISE_SHARE)
        if len(inside) > len(curve.latest) / 3:
            # The last grid was fine already, so it is the noise that has to fall.
            needed = min(needed, _NOISE_SHARE * reached)
        return min(max(needed, reached / _MOST_GAIN), _ROUGHEST) or _ROUGHEST

    def _close_in(self, level: _Level, deadline: float) -> bool:
        """Look at one or two times a run. False if plain simulation proves the best at the share, so a grid is due."""
        pairs = 0
        for look in range(_MOST_RUNS):
            if self._is_done(level.curve) or (level.curve.latest and self._is_over(deadline)):
                break
            times = self._looks(level, pairs, is_bisecting=look % 3 == 2)
            pairs += len(times) == 2 and level.is_pair_final
            answers = self._ask(times, self._method, self._goal_for([level], deadline))
            _take(level, times, answers, deadline)
            is_rare_enough = any(point.value < math.exp(_NEAR) * level.curve.share for point in level.curve.latest)
            is_plain = any(isinstance(each, Run) and each.method == "crude" for each in answers.values())
            if is_plain and is_rare_enough:
                return False
        return True

    def _looks(self, level: _Level, pairs: int, is_bisecting: bool) -> list[float]:
        """The next times, for which it sets the level's precision. `pairs` have been tried before."""
        curve = level.curve
        low, high = curve.window
        aim = curve.aim()
        level.tail_rtol = _ROUGHEST
        if not any(point.is_above(curve.share) for point in curve.points):
            # The quantile may be 0. Each return here tries harder to tell.
            at_zero = [point for point in curve.points if point.time == 0 and point.doubt is None]
            level.tail_rtol = min([_ROUGHEST, *(point.reach / _MOST_GAIN for point in at_zero)]) or _ROUGHEST
            return [0.0]
        is_near = aim is not None and abs(math.log(aim.nearest.value / curve.share)) < _NEAR
        if aim is None or not low < aim.time < high or (is_bisecting and not is_near and high < math.inf):
            return [(low + high) / 2 if high < math.inf else 2 * low or self._scale / 16]
        if not is_near:
            return [aim.time]
        needed = self._needed_rtol(aim.elasticity, _PAIR_SPAN / 2) * _NOISE_SHARE ** max(pairs - 1, 0)
        # A wider pair goes first if the last one is far off, so that a search cut short has something to show.
        level.tail_rtol = min(max(needed, aim.nearest.reach / _MOST_GAIN**2), _ROUGHEST)
        level.is_pair_final = level.tail_rtol == needed
        span = min(_PAIR_SPAN * self._goal.rtol * level.tail_rtol / needed, _WIDEST_SPAN)
        return [aim.time * (1 - span), aim.time * (1 + span)]

    def _goal_for(self, levels: list[_Level], deadline: float) -> Goal:
        """A run ends when, for every quantile, each tail is clear of its share or as precise as it needs."""
        needs = [(level.curve.share, level.tail_rtol) for level in levels]

        def is_settled(verdict: Verdict) -> bool:
            point = Point.of(0.0, verdict)
            return all(point.is_clear_of(share) or (not point.doubt and point.reach <= rtol) for share, rtol in needs)

        rtol = min((level.tail_rtol for level in levels), default=self._goal.rtol)
        return dataclasses.replace(self._goal, rtol=rtol, deadline=deadline, is_settled=is_settled)

    def _ask(self, times: list[float], method: str, goal: Goal) -> dict[float, Exact | Run]:
        answers = dict(zip(times, self._tails(times, method, goal), strict=True))
        for run in answers.values():
            if isinstance(run, Run):
                self._is_interrupted |= run.interrupted
                # A run that shows the line to grow without end bounds nothing from above.
                if run.is_overruled and run.verdicts[0].log_upper == math.inf:
                    self._unstable = run
        return answers

    def _is_done(self, curve: TailCurve) -> bool:
        return curve.interval.reach <= self._goal.rtol

    def _is_over(self, deadline: float) -> bool:
        return self._is_interrupted or self._unstable is not None or time.monotonic() > deadline

    def _quantile(self, number: int) -> Quantile:
        if self._unstable:
            return without_steady_state(self._unstable)
        level = self._levels[number]
        rtol = self._goal.rtol
        run = dataclasses.replace(level.last_run, interrupted=self._is_interrupted)
        stop = "stopped by max_seconds (--max-seconds)"
        if self._is_interrupted:
            stop = "interrupted"
        elif level.runs >= _MOST_RUNS:
            stop = f"gave up after {level.runs} runs"
        parts = tuple(
            read_quantile(curve, rtol, run, "the whole cycle was done") if curve else None
            for curve in self._cycle.of(number)
        )
        return read_quantile(level.curve, rtol, run, stop)._replace(parts=parts)


def _has_result(answer: Exact | Run) -> bool:
    return isinstance(answer, Exact) or bool(answer.verdicts)


def _take(level: _Level, times: list[float], answers: dict[float, Exact | Run], deadline: float = math.inf) -> None:
    """Add a run to a level's curve, unless it was cut short and leaves the quantile less well known."""
    points = [Point.of_answer(each, answers[each]) for each in dict.fromkeys(times) if _has_result(answers[each])]
    level.runs += 1
    if not points:
        return
    runs = [run for each in times if isinstance(run := answers[each], Run)]
    curve = copy.copy(level.curve)
    curve.add(points)
    is_cut_short = time.monotonic() > deadline or any(run.interrupted for run in runs)
    if not is_cut_short or curve.interval.reach <= level.curve.interval.reach:
        level.curve = curve
        level.last_run = max(runs, key=lambda run: run.replications, default=level.last_run)
