"""What each number in a queue's text form does to a metric, and what one more server would.

An elasticity is d log metric / d log number: the % change of the metric for +1% in the number.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ..estimate import checked_goal, estimate
from ..methods.gradient.directions import Direction, NoGradientError
from ..model.arrivals import grown
from ..model.arrivals_base import AbstractArrivals
from ..model.checks import InputError
from ..model.laws.closed_form import LogNormal
from ..model.laws.from_scipy import Scipy
from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from ..model.varying import Slotted
from ..result import Estimate
from .gradients import differentiate

_STEP = 1e-5
"""Near the cube root of float64's precision, where a central difference has its least error."""
_WIDE_STEPS = (0.05, 0.01)
"""Between two estimates, which must differ by more than their noise. The second is for when the first is refused."""


class Parameter(NamedTuple):
    """A number in the text form of a queue."""

    name: str
    value: float
    scaled: Callable[[float], Queue]
    """The queue with this number multiplied by a factor."""


class Elasticity(NamedTuple):
    parameter: str
    value: float
    elasticity: float
    std_error: float
    method: str
    """That of the gradient, or "difference" for two estimates `step` above and below."""
    step: float = 0.0


@dataclasses.dataclass(frozen=True)
class Drivers:
    """What drives a metric. An elasticity that could not be found is left out, with a warning."""

    elasticities: list[Elasticity]
    one_more_server: Estimate | None
    converged: bool
    warnings: list[str]


def parameters_of(queue: Queue) -> list[Parameter]:
    """A law given by a list has one parameter, which scales all of it. Service in slots has none."""

    def scaled(role: str, change: Callable[[float], Any], factor: float) -> Queue:
        return queue.replace(**{role: change(factor)})

    terms = {"arrivals": queue.arrivals, "service": queue.service, "patience": queue.effective_patience}
    if isinstance(queue.arrivals, Slotted):
        del terms["service"]
    return [
        Parameter(f"{role} {name}", value, functools.partial(scaled, role, change))
        for role, term in terms.items()
        if term is not None
        for name, value, change in _changes(term)
        if value
    ]


def _changes(term: Any) -> list[tuple[str, float, Callable[[float], Any]]]:
    if isinstance(term, AbstractArrivals):
        return [("rate", term.mean_rate, functools.partial(grown, term))]
    arguments = term.arguments()
    if isinstance(term, LogNormal):
        arguments = {"mean": term.mean, "sd": term.mean * math.sqrt(term.scv)}
    if isinstance(term, Scipy) or not all(isinstance(value, int | float) for value in arguments.values()):
        return [("mean", term.mean, term.scaled)]

    def changed(name: str, factor: float) -> Any:
        return type(term)(**arguments | {name: arguments[name] * factor})

    return [
        (name, value, functools.partial(changed, name)) for name, value in arguments.items() if isinstance(value, float)
    ]


def drivers(queue: Queue, metric: AbstractMetric, **options: Any) -> Drivers:
    """`options` are all of those of `estimate`. The time is for the whole."""
    began = time.monotonic()
    goal = checked_goal(**options)

    def estimated(moved: Queue, runs_left: int) -> Estimate:
        seconds = max((goal.deadline - time.monotonic()) / runs_left, 1e-3)
        settings: dict[str, Any] = options | {"max_seconds": seconds}
        return estimate(moved, metric, **settings)

    left = {parameter.name: parameter for parameter in parameters_of(queue)}
    found: dict[str, Elasticity | None] = dict.fromkeys(left)
    one_more = None
    converged = True
    warnings = []
    if queue.servers < math.inf:
        with contextlib.suppress(InputError):
            one_more = estimated(queue.replace(servers=queue.servers + 1), runs_left=4)
            converged = one_more.converged
            warnings = [f"one more server: {each}" for each in one_more.warnings]

    # One run gives every gradient. A parameter that has none is dropped from it, and left to a difference.
    smooth = dict(left)
    while smooth:
        try:
            directions = [_direction(parameter) for parameter in smooth.values()]
            share = (goal.deadline - time.monotonic()) * len(smooth) / len(left)
            looser = dataclasses.replace(goal, rtol=min(2 * goal.rtol, 0.5), deadline=time.monotonic() + share)
            slopes = differentiate(queue, metric, directions, options["method"], looser, began)
        except NoGradientError as error:
            smooth = {name: each for name, each in smooth.items() if error.name not in (name, None)}
            continue
        if not math.isfinite(slopes.estimate.log_value):
            break
        for each, slope, spread in zip(
            smooth.values(), slopes.log_gradient, slopes.log_gradient_std_error, strict=True
        ):
            found[each.name] = Elasticity(each.name, each.value, float(slope), float(spread), slopes.estimate.method)
            del left[each.name]
        converged &= slopes.converged
        warnings += [] if slopes.converged else [f"elasticities: {each}" for each in slopes.warnings]
        break

    for done, (name, parameter) in enumerate(left.items()):
        in_its_time = functools.partial(estimated, runs_left=2 * (len(left) - done))
        found[name], is_sound = _by_difference(parameter, in_its_time)
        if not is_sound:
            converged &= found[name] is None
            warnings.append(f"the elasticity to {name} {'did not converge' if found[name] else 'is unknown'}")
    return Drivers([each for each in found.values() if each], one_more, converged, warnings)


def _direction(parameter: Parameter) -> Direction:
    try:
        queues = parameter.scaled(1 - _STEP), parameter.scaled(1 + _STEP)
        return Direction(parameter.name, queues, (-0.5 / _STEP, 0.5 / _STEP))
    except InputError as error:
        raise NoGradientError(str(error), parameter.name) from None


def _by_difference(parameter: Parameter, estimated: Callable[[Queue], Estimate]) -> tuple[Elasticity | None, bool]:
    """The elasticity over a finite change, where there is no gradient, and whether its estimates converged."""
    for step in _WIDE_STEPS:
        with contextlib.suppress(InputError):
            high = estimated(parameter.scaled(1 + step))
            low = estimated(parameter.scaled(1 / (1 + step)))
            width = 2 * math.log1p(step)
            slope = (high.log_value - low.log_value) / width
            # The two share their random numbers, so this error is on the safe side.
            error = math.hypot(high.relative_std_error, low.relative_std_error) / width
            if math.isfinite(slope):
                elasticity = Elasticity(parameter.name, parameter.value, slope, error, "difference", step)
                return elasticity, high.converged and low.converged
    return None, False
