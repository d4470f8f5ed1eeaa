"""The models along a direction, rough estimates of their metric, and the step at which to take a difference."""

import dataclasses
import math
import time
from typing import NamedTuple

from ..engine.driver import Goal, Run
from ..engine.verdict import Verdict
from ..estimate import check_estimable, report
from ..methods import selector
from ..methods.gradient.directions import Direction
from ..methods.gradient.stencils import BACKWARD, CENTRAL, FORWARD, Stencil
from ..methods.quantiles import Quantile, answer_quantiles
from ..model.checks import InputError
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
_MOST_FITS = 12
"""Bounds on two searches for a step, each far more than a smooth metric needs."""
_SHORTEST = 2.0**-12
"""As a share of the widest step. Over a shorter one, the rounding of a sampler's float32 would pass for a slope."""


def answer_to(model: Model, metric: AbstractMetric, method: str, goal: Goal) -> Exact | Run | Quantile:
    """What `estimate` reports for a checked question, with the sampler that gave it."""
    metric = metric if isinstance(model, Network) else metric.simplest(model)
    if isinstance(metric, AbstractQuantile):
        return answer_quantiles(model, [metric], method, goal)[0]
    return selector.answer(model, [metric], method, goal)[0]


def is_interrupted(result: Estimate) -> bool:
    return any(warning.startswith("interrupted") for warning in result.warnings)


class Point(NamedTuple):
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
    def of(result: Estimate, goal: Goal) -> "Point":
        reach = (result.interval[1] - result.interval[0]) / (2 * result.value) if result.value else 0.0
        error = max(result.relative_std_error, reach * goal.std_error / goal.rtol)
        return Point(result.log_value, error, 0.0, None if result.converged else next(iter(result.warnings), None))

    @staticmethod
    def judged(verdict: Verdict, noise: float, run: Run | None = None) -> "Point":
        other = math.sqrt(max(verdict.std_error**2 - noise**2, 0) + verdict.bias**2)
        # An interval that was widened for what may not have been seen stands for about two standard errors.
        unseen = max(verdict.half_width / 2 - 2 * verdict.std_error, 0)
        return Point(verdict.log_value, noise, math.hypot(other, unseen), verdict.doubt, run)


class OutOfTimeError(Exception):
    """The deadline came before an estimate did."""


class Neighbours:
    """Those of a model whose metric is `centre`, by their distance along one direction. Ctrl-C is passed on."""

    def __init__(self, direction: Direction, metric: AbstractMetric, centre: Estimate, method: str, goal: Goal) -> None:
        self._direction = direction
        self._metric = metric
        self._goal = goal
        self._centre = Point.of(centre, goal)
        is_quantile = isinstance(metric, AbstractQuantile)
        self._method = method if is_quantile or centre.method == "exact" else centre.method
        self.rough_rtol = _ROUGH_RTOL / (4 if is_quantile else 1)
        self._most_rise = max(_MOST_RISE, -_RISE_PER_RARITY * centre.log_value * metric.is_probability)
        self._models: dict[float, Model | None] = {}
        self._rough: dict[float, Point | None] = {}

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

    def probed_step(self) -> float:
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
            if step <= shortest:
                break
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

    def fitting(self, step: float) -> tuple[Stencil, float]:
        """The stencil of least noise, at this step or a shorter one, whose models all have answers."""
        stencils = CENTRAL, FORWARD, BACKWARD
        choices = [(each, each.longest * step / 2**halvings) for each in stencils for halvings in range(_MOST_FITS)]
        choices.sort(key=lambda choice: choice[0].noise / choice[1])
        fit = (each for each in choices if all(self._has_answer(offset * each[1]) for offset in each[0].offsets))
        return next(fit, choices[-1])

    def _roughly(self, distance: float) -> Point | None:
        if distance not in self._rough:
            # One that never converges must leave time for the others.
            goal = dataclasses.replace(self._goal.shared(2), rtol=self.rough_rtol)
            self._rough[distance] = self.estimated(distance, goal)
        return self._rough[distance]

    def estimated(self, distance: float, goal: Goal) -> Point | None:
        """None if the model has no answer with a finite log, or is far too rare to be of use."""
        model = self._model(distance)
        if model is None or not self._has_answer(distance):
            return None
        if time.monotonic() > self._goal.deadline:
            raise OutOfTimeError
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
            raise OutOfTimeError
        if not is_known or result.log_interval[1] < floor:
            return None
        if isinstance(answer, Run):
            return Point.judged(answer.verdicts[0], answer.verdicts[0].std_error, answer)
        return Point.of(result, goal)

    def points(self, stencil: Stencil, step: float, with_centre: bool) -> list[Point] | None:
        """The centre has no weight in a central slope, and gets a run of its own only `with_centre`."""
        if step < _SHORTEST * self._direction.widest:
            return None
        points = []
        for offset, weight in zip(stencil.offsets, stencil.slope, strict=True):
            point = (
                self._roughly(offset * step) if offset or weight or with_centre else self._centre._replace(doubt=None)
            )
            if point is None:
                return None
            points.append(point)
        return points


def _power_of_two(size: float) -> float:
    """The greatest that is no more than `size`."""
    return 2.0 ** math.floor(math.log2(size))
