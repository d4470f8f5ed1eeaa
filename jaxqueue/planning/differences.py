"""The slope of a log metric from estimates at nearby models: the way that works for any model, metric and method.

1. Rough estimates find a step over which the log metric changes by a good deal, but not by too much.
2. The method that answered the centre answers four models around it, or to one side at the edge of a range.
3. Their samplers run on, side by side, on common random numbers, until the slope is precise.
4. If the function bends so much that the steps leave a bias, they are halved.
"""

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np

from ..engine.driver import Goal, Run, drive
from ..engine.verdict import Verdict
from ..estimate import check_estimable, report
from ..methods import selector
from ..methods.gradient.directions import Direction
from ..methods.gradient.paired import Member, PairedSampler
from ..methods.gradient.slope import CLEAR, MORE_WORK, OUT_OF_TIME, Slope, allowed_error
from ..methods.gradient.stencils import BACKWARD, CENTRAL, FORWARD, Difference, Stencil
from ..methods.quantiles import Quantile, answer_quantiles
from ..model.checks import Floats, InputError
from ..model.metrics import AbstractMetric
from ..model.metrics.base import Exact
from ..model.metrics.quantiles import AbstractQuantile
from ..model.network import Model, Network
from ..result import Estimate

_ROUGH_RTOL = 0.2
"""About the least that a sampler can be asked for. A quantile moves less than its tail does, and gets a quarter."""
_MOST_RISE = 0.5
_RISE_PER_RARITY = 0.1
"""The log metric may change over a step by `_MOST_RISE`, or by this share of a rare probability's own log. That is
nearly straight over a long way, so a rare event needs no common random numbers, which splitting could not keep."""
_FIRST_STEP = 0.125
_FIRST_SPREADS = 0.5
"""The first step changes no number by more than `_FIRST_STEP` in its log, nor the load by over this many of its
standard deviations."""
_STEPS_TO_SATURATION = 4
"""A metric may have a pole where the steady state ends. The outer points go at most halfway there."""
_MOST_PROBES = 6
_MOST_HALVINGS = 5
_MOST_FITS = 12
"""Bounds on three searches for a step, each far more than a smooth metric needs."""
_SHORTEST = 2.0**-20
"""As a share of the widest step. Nothing shorter could be told from noise."""
_FINER = 2
"""An entry near zero gets estimates this many times as precise as `rtol`, and no more."""
_BIAS_SHARE = 0.5
"""Of the standard error: the most bias that is kept, and added to that error, without halving the step."""

_NO_NEIGHBOURS = "the models near this one have no answer, or one of 0"
_NOT_SMOOTH = "the metric jumps or bends sharply near this value, so its error may be too small"


def answer_to(model: Model, metric: AbstractMetric, method: str, goal: Goal) -> Exact | Run | Quantile:
    """What `estimate` reports for a checked question, with the sampler that gave it."""
    metric = metric if isinstance(model, Network) else metric.simplest(model)
    if isinstance(metric, AbstractQuantile):
        return answer_quantiles(model, [metric], method, goal)[0]
    return selector.answer(model, [metric], method, goal)[0]


def is_interrupted(result: Estimate) -> bool:
    return any(warning.startswith("interrupted") for warning in result.warnings)


class _Point(NamedTuple):
    """The log metric at one model."""

    log_value: float
    noise: float
    """The standard error from sampling, which common random numbers may cancel."""
    other_error: float
    """Its bias, and whatever else widens its interval, as a standard error."""
    doubt: str | None = None
    run: Run | None = None

    @property
    def error(self) -> float:
        return math.hypot(self.noise, self.other_error)

    @staticmethod
    def of(result: Estimate, goal: Goal) -> "_Point":
        reach = (result.interval[1] - result.interval[0]) / (2 * result.value) if result.value else 0.0
        error = max(result.relative_std_error, reach * goal.std_error / goal.rtol)
        return _Point(result.log_value, error, 0.0, None if result.converged else next(iter(result.warnings), None))

    @staticmethod
    def judged(verdict: Verdict, noise: float, run: Run | None = None) -> "_Point":
        other = math.sqrt(max(verdict.std_error**2 - noise**2, 0) + verdict.bias**2)
        # An interval that was widened for what may not have been seen stands for about two standard errors.
        unseen = max(verdict.half_width / 2 - 2 * verdict.std_error, 0)
        return _Point(verdict.log_value, noise, math.hypot(other, unseen), verdict.doubt, run)


class _Finding(NamedTuple):
    difference: Difference
    precision: float
    """The typical standard error of the points, which says how much work they have had."""
    doubt: str | None


class _OutOfTimeError(Exception):
    pass


class Differences:
    """The slope along one direction from a model whose metric is `centre`. Ctrl-C is passed on.

    Rough estimates may be precise enough already. But they share a seed, so their errors overstate that of the slope.
    If it `needs_error`, their samplers are paired all the same, unless they split, which keeps little in common.
    """

    def __init__(
        self, direction: Direction, metric: AbstractMetric, centre: Estimate, method: str, goal: Goal, needs_error: bool
    ) -> None:
        self._needs_error = needs_error
        self._direction = direction
        self._metric = metric
        self._goal = goal
        self._centre = _Point.of(centre, goal)
        is_quantile = isinstance(metric, AbstractQuantile)
        self._method = method if is_quantile or centre.method == "exact" else centre.method
        self._rough_rtol = _ROUGH_RTOL / (4 if is_quantile else 1)
        self._most_rise = max(_MOST_RISE, -_RISE_PER_RARITY * centre.log_value * metric.is_probability)
        self._models: dict[float, Model | None] = {}
        self._rough: dict[float, _Point | None] = {}

    def slope(self, directions_left: int) -> Slope:
        """Rough estimates may use all the time, since no slope comes without them. Refining gets an equal share."""
        best = Slope.unknown("difference", _NO_NEIGHBOURS)
        try:
            longest = self._probed_step()
            for _ in range(_MOST_HALVINGS):
                stencil, step = self._fitting(longest)
                found = self._measured(stencil, step, directions_left)
                if found:
                    best = self._slope(found, step)
                    if not self._is_biased(found.difference):
                        break
                longest = step / stencil.longest / 2
        except _OutOfTimeError:
            return best._replace(doubt=OUT_OF_TIME)
        return best

    def _slope(self, found: _Finding, step: float) -> Slope:
        difference = found.difference
        return Slope(
            value=difference.slope,
            std_error=difference.std_error,
            method="difference",
            step=step,
            is_precise=difference.std_error <= allowed_error(difference.slope, self._goal),
            is_cut_short=self._wants_more(found),
            doubt=_NOT_SMOOTH if self._is_biased(difference) else found.doubt,
        )

    def _model(self, distance: float) -> Model | None:
        if distance not in self._models:
            try:
                self._models[distance] = self._direction.along(distance)
            except (ValueError, ArithmeticError):
                self._models[distance] = None
        return self._models[distance]

    def _has_answer(self, distance: float) -> bool:
        try:
            check_estimable(self._model(distance), self._metric)
        except InputError:
            return False
        return True

    def _probed_step(self) -> float:
        """Steps are the widest over a power of 2, so that a probe often serves again as a point of the stencil."""
        widest = self._direction.widest
        shortest = _SHORTEST * widest
        while widest > shortest and any(
            self._model(far) is not None and not self._has_answer(far)
            for far in (-_STEPS_TO_SATURATION * widest, _STEPS_TO_SATURATION * widest)
        ):
            widest /= 2
        centre = self._direction.along(0.0)
        load = max(centre.loads.values()) if isinstance(centre, Network) else centre.offered_load
        first = min(_FIRST_STEP, _FIRST_SPREADS / math.sqrt(min(max(load, 1), 1e6)))
        step = widest * min(_power_of_two(1.01 * first / (self._direction.rates.max() or 1) / widest), 1)
        for _ in range(_MOST_PROBES):
            point = self._roughly(step if self._has_answer(step) else -step)
            rise = abs(point.log_value - self._centre.log_value) if point else 4 * self._most_rise
            error = point.error if point else 0.0
            if rise - error > self._most_rise:
                widest = step = step * _power_of_two(self._most_rise / rise)
                continue
            longer = min(step * _power_of_two(self._most_rise / max(rise + error, 1e-3)), widest)
            if longer <= step:
                break
            step = longer
        return step

    def _fitting(self, step: float) -> tuple[Stencil, float]:
        """The stencil of least noise, at this step or a shorter one, whose models all have answers."""
        stencils = CENTRAL, FORWARD, BACKWARD
        choices = [(each, each.longest * step / 2**halvings) for each in stencils for halvings in range(_MOST_FITS)]
        choices.sort(key=lambda choice: choice[0].noise / choice[1])
        fit = (each for each in choices if all(self._has_answer(offset * each[1]) for offset in each[0].offsets))
        return next(fit, choices[-1])

    def _roughly(self, distance: float) -> _Point | None:
        if distance not in self._rough:
            # One that never converges must leave time for the others.
            goal = dataclasses.replace(self._goal.shared(2), rtol=self._rough_rtol)
            self._rough[distance] = self._estimated(distance, goal)
        return self._rough[distance]

    def _estimated(self, distance: float, goal: Goal) -> _Point | None:
        """None if the model has no answer with a finite log, or is far too rare to be of use."""
        model = self._model(distance)
        if model is None or not self._has_answer(distance):
            return None
        if time.monotonic() > self._goal.deadline:
            raise _OutOfTimeError
        floor = self._centre.log_value - 4 * self._most_rise
        if not isinstance(self._metric, AbstractQuantile):
            goal = dataclasses.replace(goal, is_settled=lambda verdict: verdict.log_upper < floor)
        try:
            answer = answer_to(model, self._metric, self._method, goal)
        except InputError:
            return None
        result = report(model, self._metric, answer, goal, 0.0)
        if is_interrupted(result):
            raise KeyboardInterrupt
        is_known = math.isfinite(result.log_value) and result.log_interval[1] < math.inf
        if not is_known and time.monotonic() > goal.deadline:
            raise _OutOfTimeError
        if not is_known or result.log_interval[1] < floor:
            return None
        if isinstance(answer, Run):
            return _Point.judged(answer.verdicts[0], answer.verdicts[0].std_error, answer)
        return _Point.of(result, goal)

    def _measured(self, stencil: Stencil, step: float, directions_left: int) -> _Finding | None:
        points = []
        for offset, weight in zip(stencil.offsets, stencil.slope, strict=True):
            point = self._roughly(offset * step) if offset or weight else self._centre._replace(doubt=None)
            if point is None:
                return None
            points.append(point)
        found = _finding(stencil, step, points, np.eye(len(points)))
        is_overstated = any(point.run and point.run.method != "splitting" for point in points)
        is_done = not (self._wants_more(found) or (self._needs_error and is_overstated))
        if is_done or self._is_biased(found.difference) or time.monotonic() > self._goal.deadline:
            return found
        goal = self._goal.shared(directions_left)
        if any(point.run for point in points):
            better = self._paired(stencil, step, points, goal)
        else:
            better = self._repeated(stencil, step, points, found, goal)
        is_worse = better is None or (self._wants_more(better) and better.difference.noise > found.difference.noise)
        return found if is_worse else better

    def _paired(self, stencil: Stencil, step: float, points: list[_Point], goal: Goal) -> _Finding | None:
        """The points' samplers, run afresh on common random numbers until the slope is precise."""
        runs = {place: point.run for place, point in enumerate(points) if point.run}

        def finding(run: Run) -> _Finding | None:
            if not isinstance(run.sampler, PairedSampler) or run.moments is None or not run.reach < math.inf:
                return None
            answers = run.moments["answers"]
            fresh = dict(zip(runs, map(_Point.judged, run.verdicts, answers.std_error / answers.mean), strict=True))
            correlations = np.eye(len(points))
            correlations[np.ix_(list(runs), list(runs))] = run.sampler.correlations(run.moments)
            return _finding(stencil, step, [fresh.get(*each) for each in enumerate(points)], correlations)

        def is_enough(run: Run) -> bool:
            found = finding(run)
            return found is not None and not self._wants_more(found)

        finest = goal.rtol / _FINER / math.sqrt(MORE_WORK) / 2
        goal = dataclasses.replace(goal, rtol=finest, seed=(goal.seed + 1) % 2**64, gives_way=is_enough)
        run = drive(PairedSampler([Member.of(each) for each in runs.values()]), goal)
        if run.interrupted:
            raise KeyboardInterrupt
        is_judged = run.sampler is not None and run.replications >= run.sampler.least_replications
        return finding(run) if is_judged else None

    def _repeated(self, stencil: Stencil, step: float, points: list[_Point], found: _Finding, goal: Goal) -> _Finding:
        """A quantile is a search and has no one sampler, so each point is estimated again more finely."""
        moved = [place for place, offset in enumerate(stencil.offsets) if offset or stencil.slope[place]]
        rtol = self._rough_rtol
        while self._wants_more(found) and time.monotonic() < goal.deadline:
            difference = found.difference
            needed = allowed_error(difference.slope, goal) * step / stencil.noise * goal.rtol / goal.std_error
            rtol = min(max(0.9 * needed, goal.rtol / _FINER), rtol / 1.5)
            for done, place in enumerate(moved):
                finer = dataclasses.replace(goal.shared(len(moved) - done), rtol=rtol)
                try:
                    point = self._estimated(stencil.offsets[place] * step, finer)
                except _OutOfTimeError:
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
        spent = (self._goal.std_error / _FINER / max(found.precision, 1e-150)) ** 2
        is_in_sight = abs(difference.slope) > CLEAR * difference.noise and spent * shortfall < MORE_WORK
        return bool((shortfall > 1 and (spent < 1 or is_in_sight)) or (found.doubt and spent < MORE_WORK))


def _finding(stencil: Stencil, step: float, points: list[_Point], correlations: Floats) -> _Finding:
    """Estimates that share a seed are correlated. Taking them for independent errs on the safe side."""
    noises = np.array([point.noise for point in points])
    covariance = correlations * np.outer(noises, noises) + np.diag([point.other_error**2 for point in points])
    difference = stencil.difference(np.array([point.log_value for point in points]), covariance, step)
    doubt = next((f"at a nearby model, {point.doubt}" for point in points if point.doubt), None)
    return _Finding(difference, float(np.linalg.norm(stencil.slope * noises)) / stencil.noise, doubt)


def _power_of_two(size: float) -> float:
    """The greatest that is no more than `size`."""
    return 2.0 ** math.floor(math.log2(size))
