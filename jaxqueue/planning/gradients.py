"""`sensitivity`: the gradient of the log of a metric by any parameters, with standard errors."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine.driver import Goal, Run
from ..estimate import checked_goal, report
from ..methods import exact, questions
from ..methods.gradient.directions import Direction, NoGradientError
from ..methods.gradient.run import simulate_gradient
from ..methods.gradient.sampler import LOOSER, Gradient
from ..model.checks import Floats, InputError
from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from ..result import Estimate
from .parameters import Parameters, flat, names_in

_KINK_SHARE = 0.2
"""A smooth function's second difference is a tiny share of its first. At a jump or a kink they are alike in size."""
_FLAT_SLOPE = 1e-3
"""Where the first difference is near 0, a change of slope about this small is taken for curvature or rounding."""


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity:
    """A metric and what drives it. The three gradients are pytrees shaped like `params`.

    Attributes:
        log_gradient: the derivative of the log of the metric by each parameter; NaN if the event was never seen.
        log_gradient_std_error: its standard error; 0 for a formula.
        elasticity: `log_gradient` times the parameter: the % change of the metric for +1% in it.
        converged: whether the estimate converged, and the gradient's errors can be trusted and were not cut short.
        warnings: the estimate's, and any about the gradient.
    """

    estimate: Estimate
    log_gradient: Any
    log_gradient_std_error: Any
    elasticity: Any
    converged: bool
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        rows = zip(names_in(self.log_gradient), flat(self.log_gradient), flat(self.log_gradient_std_error), strict=True)
        slopes = [
            f"by {name}: {slope:.5g}" + (f" (std error {error:.2g})" if error else "") for name, slope, error in rows
        ]
        return "\n  d log ".join([repr(self.estimate), *slopes])


def sensitivity(
    build: Callable[[Any], Queue],
    params: Any,
    metric: AbstractMetric,
    *,
    rtol: float = 0.02,
    seed: int = 0,
    method: str = "auto",
    confidence: float = 0.95,
    max_seconds: float = 60,
) -> Sensitivity:
    """The gradient of the log of a steady-state metric of `build(params)`.

    A formula is differentiated where one applies. Otherwise one run gives the metric and the whole gradient, by the
    likelihood-ratio score under the tilt, or by pathwise derivatives for a mean wait.

    Args:
        build: makes a `Queue` from `params`, by any arithmetic. It is called in float64, at nearby values too.
        params: a number, an array, or any pytree of them, all continuous.
        rtol: the metric's half-width over its value. Each gradient goes on to 2.5 times that share of itself, unless
            it is too near zero for that to be affordable.
        seed, method, confidence, max_seconds: as for `estimate`.

    Raises:
        ValueError: for bad input, and where there is no unbiased gradient.

    >>> from jaxqueue import Exponential, Gamma, Loss
    >>> def build(rate):
    ...     return Queue(Gamma(mean=1 / rate, scv=2), Exponential(mean=1), servers=100, waiting_room=0)
    >>> round(sensitivity(build, 50.0, Loss()).log_gradient, 5)
    0.63813
    """
    began = time.monotonic()
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    parameters = Parameters(build, params)
    directions, lengths = parameters.directions(parameters.values)
    found = differentiate(parameters.queue(parameters.values), metric, directions, method, goal, began)
    slopes = found.log_gradient / lengths
    return dataclasses.replace(
        found,
        log_gradient=parameters.shaped(slopes),
        log_gradient_std_error=parameters.shaped(found.log_gradient_std_error / lengths),
        elasticity=parameters.shaped(slopes * parameters.values + 0.0),
    )


def differentiate(
    queue: Queue, metric: AbstractMetric, directions: Sequence[Direction], method: str, goal: Goal, began: float
) -> Sensitivity:
    """The sensitivity with an array entry for each direction, whose length stands for 100%."""
    answer: exact.Exact | Run
    doubts: list[str] = []
    notes: list[str] = []
    if by_formula := exact_slopes(queue, metric, directions, method):
        answer, values = by_formula
        std_errors = np.zeros(len(directions))
    else:
        answer, gradient = simulate_gradient(queue, metric, directions, method, goal)
        values = gradient.values
        std_errors = gradient.std_errors
        doubts, notes = _remarks(gradient, directions, goal)
    notes += [
        f"{each.name} does not change the queue, so the gradient by it is 0"
        for each in directions
        if all(moved == queue for moved in each.queues)
    ]
    result = report(queue, metric, answer, goal, time.monotonic() - began)
    return Sensitivity(
        estimate=result,
        log_gradient=values,
        log_gradient_std_error=std_errors,
        elasticity=values,
        converged=result.converged and not doubts,
        warnings=(*result.warnings, *doubts, *notes),
    )


def exact_slopes(
    queue: Queue, metric: AbstractMetric, directions: Sequence[Direction], method: str
) -> tuple[exact.Exact, Floats] | None:
    """The answer and the slopes of its log, if formulas hold all around `queue`. Refuses a question that has none."""

    def solved(each: Queue) -> exact.Exact | None:
        questions.check(each, metric)
        return questions.known(each, metric, by_formula=method in ("auto", "exact"))

    answer = solved(queue)
    if answer and math.isinf(answer.log_value):
        size = "0" if answer.log_value < 0 else "infinite"
        raise NoGradientError(f"{metric!r} is {size} for this queue, so its log has no gradient")
    slopes = []
    for direction in directions if answer else ():
        around = [solved(each) for each in direction.queues]
        if answer is None or None in around:
            break
        logs = [each.log_value for each in around if each]
        # The middle of a central difference lies halfway between its ends, unless there is a jump or a kink.
        bend = abs(sum(logs) - 2 * answer.log_value) if len(logs) == 2 else 0.0
        if not bend <= _KINK_SHARE * abs(logs[1] - logs[0]) + _FLAT_SLOPE / abs(direction.weights[0]):
            raise NoGradientError(
                f"{metric!r} jumps or bends at this value of {direction.name}; try one beside it", direction.name
            )
        slopes.append(direction.combine(logs))
    if answer and len(slopes) == len(directions):
        return answer, np.array(slopes)
    if method == "exact":
        raise InputError(f"no exact formula gives {metric!r} for these laws and those near them; use method='auto'")
    return None


def _remarks(gradient: Gradient, directions: Sequence[Direction], goal: Goal) -> tuple[list[str], list[str]]:
    """Reasons not to trust the gradient, and notes on those of its entries that are known only roughly."""
    if np.isnan(gradient.values).any():
        return ["the gradient is unknown, because no sampler that carries gradients saw the event"], []
    doubts = [
        f"one replication makes much of the variance of the gradient by {each.name}, so its error may be too small"
        for each, is_doubted in zip(directions, gradient.is_doubted, strict=True)
        if is_doubted
    ]
    rough = ", ".join(each.name for each, good in zip(directions, gradient.is_precise, strict=True) if not good)
    aim = f"{100 * LOOSER * goal.rtol:.2g}% of itself"
    if rough and gradient.is_cut_short:
        return [*doubts, f"stopped before the gradient by {rough} was known to {aim}"], []
    return doubts, [f"the gradient by {rough} is too near zero to be known to {aim}; see its error"] if rough else []
