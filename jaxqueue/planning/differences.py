"""The slope of a log metric from estimates at nearby models: the way that works for any model, metric and method.

1. Rough estimates find a step over which the log metric changes by a good deal, but not by too much.
2. The method that answered the centre answers four models around it, or to one side at the edge of a range.
3. Their samplers run on, side by side, on common random numbers, until the slope is precise.
4. If the function bends so much that the steps leave a bias, they are halved.
"""

import contextlib
import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np

from ..engine.driver import Goal, Run, drive
from ..methods.gradient.directions import Direction
from ..methods.gradient.paired import Member, PairedSampler
from ..methods.gradient.slope import CLEAR, OUT_OF_TIME, Slope, allowed_error
from ..methods.gradient.stencils import Difference, Stencil
from ..model.checks import Floats
from ..model.metrics import AbstractMetric
from ..result import Estimate
from .neighbours import Neighbours, OutOfTimeError, Point

_MOST_STEPS = 5
"""Each is half the last. A metric that is smooth seldom needs a second."""
_MOST_WORK = 32
"""An entry near zero gets estimates as precise as `rtol`. One whose precision is in sight gets this times that work."""
_BIAS_SHARE = 0.5
"""Of the standard error: the most bias that is kept, and added to that error, without halving the step."""
_GREAT_BIAS = 0.2
"""As a share of the slope. A greater bias that no step removes puts it in doubt; a smaller only adds to its error."""

_NO_NEIGHBOURS = "the models near this one have no answer, or one of 0"
_NOT_SMOOTH = "the metric jumps or bends sharply near this value; see its error"


class _Finding(NamedTuple):
    difference: Difference
    precision: float
    """The typical standard error of the points, which says how much work they have had."""
    doubt: str | None
    shortest_runs: float = math.inf
    """The length of a paired run, in the shortest that may be judged. One of those may be far finer than `rtol`."""


class Differences:
    """The slope along one direction from a model whose metric is `centre`. Ctrl-C is passed on.

    Rough estimates may be precise enough already. But they share a seed, so their errors overstate that of the slope.
    If it `needs_error`, their samplers are paired all the same, unless they split, which keeps little in common.
    """

    def __init__(
        self, direction: Direction, metric: AbstractMetric, centre: Estimate, method: str, goal: Goal, needs_error: bool
    ) -> None:
        self._near = Neighbours(direction, metric, centre, method, goal)
        self._goal = goal
        self._needs_error = needs_error

    def prepare(self) -> None:
        """Make the rough estimates. They may use all the time, since no slope comes without them."""
        with contextlib.suppress(OutOfTimeError):
            self._near.points(*self._near.fitting(self._near.probed_step()), with_centre=False)

    def slope(self, directions_left: int) -> Slope:
        """Refining gets an equal share of the time left."""
        unknown = Slope.unknown("difference", _NO_NEIGHBOURS)
        tried: list[Slope] = []
        wider = None
        try:
            longest = self._near.probed_step()
            for _ in range(_MOST_STEPS):
                stencil, step = self._near.fitting(longest)
                longest = step / stencil.longest / 2
                found = self._measured(stencil, step, directions_left, pairs_centre=bool(wider and wider.kink))
                if found is None:
                    continue
                wider = found.difference.after(wider) if wider else found.difference
                tried.append(self._slope(found, wider, step))
                is_kinked = wider.kink > _GREAT_BIAS * abs(wider.slope) and self._is_biased(wider)
                if not (is_kinked or self._is_biased(found.difference)):
                    return tried[-1]
        except OutOfTimeError:
            return (_steadiest(tried) if tried else unknown)._replace(doubt=OUT_OF_TIME)
        return _steadiest(tried) if tried else unknown

    def _slope(self, found: _Finding, difference: Difference, step: float) -> Slope:
        """`difference` is that of `found`, with what wider steps showed."""
        return Slope(
            value=difference.slope,
            std_error=difference.std_error,
            method="difference",
            step=step,
            is_precise=difference.std_error <= allowed_error(difference.slope, self._goal),
            is_cut_short=self._wants_more(found),
            doubt=found.doubt,
        )

    def _measured(self, stencil: Stencil, step: float, directions_left: int, pairs_centre: bool) -> _Finding | None:
        """Unless it `pairs_centre` with the rest, the centre's noise hides a kink at short steps."""
        points = self._near.points(stencil, step, pairs_centre)
        if points is None:
            return None
        found = _finding(stencil, step, points, np.eye(len(points)))
        is_overstated = any(point.run and point.run.method != "splitting" for point in points)
        is_done = not (self._wants_more(found) or ((self._needs_error or pairs_centre) and is_overstated))
        if is_done or self._is_biased(found.difference) or time.monotonic() > self._goal.deadline:
            return found
        goal = self._goal.shared(directions_left)
        if any(point.run for point in points):
            better = self._paired(stencil, step, points, goal)
        else:
            better = self._repeated(stencil, step, points, found, goal)
        is_worse = better is None or (self._wants_more(better) and better.difference.noise > found.difference.noise)
        return found if is_worse else better

    def _paired(self, stencil: Stencil, step: float, points: list[Point], goal: Goal) -> _Finding | None:
        """The points' samplers, run afresh on common random numbers until the slope is precise."""
        runs = {place: point.run for place, point in enumerate(points) if point.run}

        def finding(run: Run) -> _Finding | None:
            if not isinstance(run.sampler, PairedSampler) or run.moments is None or not run.reach < math.inf:
                return None
            answers = run.moments["answers"]
            fresh = dict(zip(runs, map(Point.judged, run.verdicts, answers.std_error / answers.mean), strict=True))
            correlations = np.eye(len(points))
            correlations[np.ix_(list(runs), list(runs))] = run.sampler.correlations(run.moments)
            found = _finding(stencil, step, [fresh.get(*each) for each in enumerate(points)], correlations)
            return found._replace(shortest_runs=run.replications / run.sampler.least_replications)

        def is_enough(run: Run) -> bool:
            found = finding(run)
            return found is not None and not self._wants_more(found)

        finest = min(goal.rtol, *(each.reach for each in runs.values())) / math.sqrt(_MOST_WORK) / 2
        goal = dataclasses.replace(goal, rtol=finest, seed=(goal.seed + 1) % 2**64, gives_way=is_enough)
        run = drive(PairedSampler([Member.of(each) for each in runs.values()]), goal)
        if run.interrupted:
            raise KeyboardInterrupt
        is_judged = run.sampler is not None and run.replications >= run.sampler.least_replications
        return finding(run) if is_judged else None

    def _repeated(self, stencil: Stencil, step: float, points: list[Point], found: _Finding, goal: Goal) -> _Finding:
        """A quantile is a search and has no one sampler, so each point is estimated again more finely."""
        moved = [place for place, offset in enumerate(stencil.offsets) if offset or stencil.slope[place]]
        rtol = self._near.rough_rtol
        while self._wants_more(found) and time.monotonic() < goal.deadline:
            difference = found.difference
            needed = allowed_error(difference.slope, goal) * step / stencil.noise * goal.rtol / goal.std_error
            rtol = min(max(0.9 * needed, goal.rtol / 2), rtol / 1.5)
            for done, place in enumerate(moved):
                finer = dataclasses.replace(goal.shared(len(moved) - done), rtol=rtol)
                try:
                    point = self._near.estimated(stencil.offsets[place] * step, finer)
                except OutOfTimeError:
                    break
                points[place] = point if point and point.error < points[place].error else points[place]
            found = _finding(stencil, step, points, np.eye(len(points)))
        return found

    def _is_biased(self, difference: Difference) -> bool:
        return bool(difference.bias > _BIAS_SHARE * max(difference.noise, allowed_error(difference.slope, self._goal)))

    def _wants_more(self, found: _Finding) -> bool:
        difference = found.difference
        if self._is_biased(difference):
            return False
        shortfall = (difference.std_error / allowed_error(difference.slope, self._goal)) ** 2
        # The work done, as a share of the usual effort, which an entry near zero gets.
        spent = min((self._goal.std_error / max(found.precision, 1e-150)) ** 2, found.shortest_runs)
        is_in_sight = abs(difference.slope) > CLEAR * difference.noise and spent * shortfall < _MOST_WORK
        return bool((shortfall > 1 and (spent < 1 or is_in_sight)) or (found.doubt and spent < _MOST_WORK))


def _steadiest(tried: list[Slope]) -> Slope:
    """The best of some slopes at ever shorter steps, none of them free of bias. It follows a staircase's trend.

    As in Ridders' method ("Accurate computation of F'(x) and F'(x) F''(x)", 1982), each is taken to be out by at least
    as much as it differs from the next.
    """
    neighbours = [*tried[1:], *(tried[-2:-1] or tried)]
    errors = [max(each.std_error, abs(each.value - other.value)) for each, other in zip(tried, neighbours, strict=True)]
    error = min(errors)
    best = tried[errors.index(error)]
    doubt = _NOT_SMOOTH if error > _GREAT_BIAS * abs(best.value) else best.doubt
    return best._replace(std_error=error, is_precise=False, doubt=doubt)


def _finding(stencil: Stencil, step: float, points: list[Point], correlations: Floats) -> _Finding:
    """Estimates that share a seed are correlated. Taking them for independent errs on the safe side."""
    noises = np.array([point.noise for point in points])
    covariance = correlations * np.outer(noises, noises) + np.diag([point.other_error**2 for point in points])
    difference = stencil.difference(np.array([point.log_value for point in points]), covariance, step)
    doubt = next((f"at a nearby model, {point.doubt}" for point in points if point.doubt), None)
    return _Finding(difference, float(np.linalg.norm(stencil.slope * noises)) / stencil.noise, doubt)
