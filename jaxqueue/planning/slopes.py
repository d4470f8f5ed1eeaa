"""The derivatives of a log metric along some directions, each by the best way that is open to it.

A formula comes first. Then one run that carries scores or pathwise derivatives takes all the directions for which those
are unbiased. The rest go by differences of estimates.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from ..engine.driver import Goal
from ..engine.verdict import Verdict
from ..estimate import check_estimable, estimates, report
from ..methods import questions
from ..methods.gradient.directions import Direction, NoDerivativeError, NoGradientError
from ..methods.gradient.run import simulate_gradient
from ..methods.gradient.slope import LOOSER, NEGATIVE, NEVER_SEEN, OUT_OF_TIME, Slope, allowed_error
from ..model.checks import InputError
from ..model.metrics import AbstractMetric
from ..model.metrics.base import Exact
from ..model.metrics.quantiles import AbstractQuantile
from ..model.network import Model
from ..result import Estimate
from .differences import Differences
from .neighbours import answer_to, is_interrupted

INTERRUPTED = "interrupted before the gradient was known"
_KINK_SHARE = 0.2
"""A smooth function's second difference is a tiny share of its first. At a jump or a kink they are alike in size."""
_FLAT_SLOPE = 1e-3
"""Where the first difference is near 0, a change of slope about this small is taken for curvature or rounding."""
_FEW_MISSES = 1e-5
"""A `ServiceLevel` that misses fewer is all but flat, and not worth a method for rare events."""
_CENTRE_SHARES = 3
"""The metric itself gets one of this many shares of the time, when differences are to follow."""
_ROUGH_CENTRE = 0.2
"""It gets more until it is this precise, since no difference can be planned without it."""


class Slopes(NamedTuple):
    """A metric, and an entry for each direction, whose length stands for 100%."""

    estimate: Estimate
    entries: list[Slope]
    doubts: list[str]
    """Reasons not to trust some entries."""
    notes: list[str]

    @property
    def converged(self) -> bool:
        return self.estimate.converged and not self.doubts

    @property
    def warnings(self) -> tuple[str, ...]:
        return *self.estimate.warnings, *self.doubts, *self.notes


def differentiate(
    model: Model,
    metric: AbstractMetric,
    directions: Sequence[Direction],
    method: str,
    goal: Goal,
    centre: Estimate | None = None,
    *,
    needs_errors: bool = True,
) -> Slopes:
    """Raises `NoGradientError` if there is no gradient.

    `centre` is the metric at `model`, if it is known already. A caller that shows no standard errors saves a run.
    """
    began = time.monotonic()
    exact, found = exact_slopes(model, metric, directions, method, goal)
    centre = report(model, metric, exact, goal, 0.0) if exact else centre
    left = {number: each for number, each in enumerate(directions) if number not in found}
    is_late = centre is not None and time.monotonic() > goal.deadline
    if left and not is_late and (carried := _in_one_run(model, metric, left, method, goal)):
        result, slopes = carried
        found |= slopes
        centre = centre or result
        left = {number: left[number] for number in left if number not in found}
        if is_interrupted(result):
            left = {}
            found |= {number: slope._replace(doubt=INTERRUPTED) for number, slope in slopes.items()}
    if centre is None:
        centre = value_for(model, metric, method, goal, bool(left))
    _require_log(metric, centre)

    reason = INTERRUPTED
    with contextlib.suppress(KeyboardInterrupt):
        if math.isfinite(centre.log_value) and not is_interrupted(centre):
            if left and metric.target_is_floor and _FEW_MISSES < 1 - centre.value < 0.5:
                found |= _by_misses(model, metric, left, method, goal, needs_errors)
            else:
                pending = {
                    number: Differences(direction, metric, centre, method, goal, needs_errors)
                    for number, direction in left.items()
                }
                for each in pending.values():
                    each.prepare()
                for number in left:
                    found[number] = pending[number].slope(len(pending))
                    del pending[number]
        elif not is_interrupted(centre):
            reason = NEVER_SEEN if centre.log_value == -math.inf and centre.replications else OUT_OF_TIME
    entries = [found.get(number, Slope.unknown("difference", reason)) for number in range(len(directions))]
    doubts, notes = _remarks(entries, directions, goal)
    return Slopes(dataclasses.replace(centre, seconds=time.monotonic() - began), entries, doubts, notes)


def value_for(model: Model, metric: AbstractMetric, method: str, goal: Goal, is_first: bool) -> Estimate:
    """The metric alone. If it `is_first` of several runs, it leaves them most of the time once it is roughly known."""
    share = goal.shared(_CENTRE_SHARES)

    def says_enough(verdict: Verdict) -> bool:
        return time.monotonic() > share.deadline and verdict.is_precise(_ROUGH_CENTRE)

    if is_first:
        # A quantile's search settles its own runs.
        goal = share if isinstance(metric, AbstractQuantile) else dataclasses.replace(goal, is_settled=says_enough)
    (result,) = estimates(model, [metric], method, goal)
    return result


def require_known(found: Slopes) -> None:
    """For a caller that cannot go on without every number. Ctrl-C is passed on."""
    if is_interrupted(found.estimate) or INTERRUPTED in found.doubts:
        raise KeyboardInterrupt
    if not math.isfinite(found.estimate.log_value):
        raise InputError(
            f"the metric is unknown ({found.estimate.warnings[-1]}); give more max_seconds, or go where the event is "
            "less rare"
        )
    if any(math.isnan(each.value) for each in found.entries):
        raise InputError(next(doubt for doubt in found.doubts if " is unknown" in doubt))


def exact_slopes(
    model: Model, metric: AbstractMetric, directions: Sequence[Direction], method: str, goal: Goal
) -> tuple[Exact | None, dict[int, Slope]]:
    """The answer, if a formula gives it, and the slopes that need no simulation, by the number of their direction."""

    def solved(each: Model) -> Exact | None:
        check_estimable(each, metric)
        if method not in ("auto", "exact"):
            return None if isinstance(metric, AbstractQuantile) else questions.known(each, metric, by_formula=False)
        with contextlib.suppress(InputError):
            answer = answer_to(each, metric, "exact", goal)
            return answer if isinstance(answer, Exact) else None
        return None

    answer = solved(model)
    if answer:
        _require_log(metric, report(model, metric, answer, goal, 0.0))
    slopes = {number: Slope(0.0, 0.0, "formula") for number, each in enumerate(directions) if each.is_still}
    for number, direction in enumerate(directions if answer else ()):
        logs = [each.log_value for each in map(solved, direction.queues) if each]
        if answer is None or len(logs) < len(direction.queues):
            continue
        # The middle of a central difference lies halfway between its ends, unless there is a jump or a kink.
        bend = abs(sum(logs) - 2 * answer.log_value) if len(logs) == 2 else 0.0
        if not bend <= _KINK_SHARE * abs(logs[1] - logs[0]) + _FLAT_SLOPE / abs(direction.weights[0]):
            raise NoGradientError(
                f"{metric!r} jumps or bends at this value of {direction.name}; try one beside it", direction.name
            )
        slopes[number] = Slope(float(direction.combine(logs)), 0.0, "formula")
    if method == "exact" and not (answer and len(slopes) == len(directions)):
        raise InputError(f"no exact formula gives {metric!r} for these laws and those near them; use method='auto'")
    return answer, slopes


def _require_log(metric: AbstractMetric, result: Estimate) -> None:
    if result.value < 0:
        raise NoGradientError(NEGATIVE)
    if result.converged and math.isinf(result.log_value):
        size = "0" if result.log_value < 0 else "infinite"
        raise NoGradientError(f"{metric!r} is {size} for this model, so its log has no gradient")


def _in_one_run(
    model: Model, metric: AbstractMetric, directions: dict[int, Direction], method: str, goal: Goal
) -> tuple[Estimate, dict[int, Slope]] | None:
    """The metric and the slopes that a run can carry, if any. The run leaves a share of the time for the others."""
    carried = directions
    while carried:
        own = goal if len(carried) == len(directions) else goal.shared(2)
        try:
            run, slopes = simulate_gradient(model, metric, list(carried.values()), method, own)
        except NoDerivativeError as error:
            carried = {number: each for number, each in carried.items() if error.name not in (each.name, None)}
            continue
        return report(model, metric, run, goal, 0.0), dict(zip(carried, slopes, strict=True))
    return None


def _by_misses(
    model: Model, metric: AbstractMetric, directions: dict[int, Direction], method: str, goal: Goal, needs_errors: bool
) -> dict[int, Slope]:
    """The slopes of a share near 1 from those of the share that misses, whose log bends far less."""
    missed, _ = metric.as_ceiling(0.5)
    found = differentiate(model, missed, list(directions.values()), method, goal, needs_errors=needs_errors)
    odds = found.estimate.value / (1 - found.estimate.value)
    return {
        number: each._replace(
            value=-odds * each.value,
            std_error=odds * math.hypot(each.std_error, each.value * (1 + odds) * found.estimate.relative_std_error),
        )
        for number, each in zip(directions, found.entries, strict=True)
    }


def _remarks(entries: list[Slope], directions: Sequence[Direction], goal: Goal) -> tuple[list[str], list[str]]:
    """Reasons not to trust the gradient, and notes on its entries. Those with the same remark share a line."""
    aim = f"{100 * LOOSER * goal.rtol:.2g}% of itself"
    # An entry known as closely as the largest is, though not to a share of itself, leaves the whole in no doubt.
    enough = allowed_error(max((abs(each.value) for each in entries if math.isfinite(each.value)), default=0.0), goal)
    doubts: dict[str, list[str]] = {}
    notes: dict[str, list[str]] = {}
    for slope, direction in zip(entries, directions, strict=True):
        if slope.doubt:
            state = "is unknown" if math.isnan(slope.value) else "is in doubt"
            doubts.setdefault(f"{state}: {slope.doubt}", []).append(direction.name)
        elif slope.is_cut_short:
            remarks = notes if slope.std_error <= enough else doubts
            remarks.setdefault(f"was stopped before it was known to {aim}", []).append(direction.name)
        elif not slope.is_precise:
            notes.setdefault(
                f"is too near zero, or the metric too uneven, for it to be known to {aim}; see its error", []
            ).append(direction.name)

    def lines(remarks: dict[str, list[str]]) -> list[str]:
        return [f"the gradient by {', '.join(names)} {remark}" for remark, names in remarks.items()]

    still = [
        f"{each.name} does not change the queue, so the gradient by it is 0" for each in directions if each.is_still
    ]
    stopped = [INTERRUPTED] * any(slope.doubt == INTERRUPTED for slope in entries)
    return stopped or lines(doubts), lines(notes) + still
