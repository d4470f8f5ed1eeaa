"""What each number in a queue's text form does to a metric, and what one more server would."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx

from ..estimate import checked_goal, estimate
from ..methods.gradient.directions import Direction, NoGradientError
from ..model.checks import InputError
from ..model.laws.closed_form import LogNormal
from ..model.laws.from_scipy import Scipy
from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from ..model.varying import AbstractVarying, Slotted
from ..result import Estimate
from .gradients import differentiate
from .sizing import with_servers

_STEP = 1e-5
_WIDE_STEPS = (0.05, 0.01)


class Knob(NamedTuple):
    name: str
    value: float
    turned: Callable[[float], Queue]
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
    elasticities: list[Elasticity]
    one_more_server: Estimate | None
    converged: bool
    warnings: list[str]


def knobs(queue: Queue) -> list[Knob]:
    """A law given by a list has one knob, which scales all of it. Service in slots has none."""

    def turned(role: str, change: Callable[[float], Any], factor: float) -> Queue:
        return Queue(**queue.arguments() | {role: change(factor)})

    terms = {"arrivals": queue.arrivals, "service": queue.service, "patience": queue.effective_patience}
    if isinstance(queue.arrivals, Slotted):
        del terms["service"]
    return [
        Knob(f"{role} {name}", value, functools.partial(turned, role, change))
        for role, term in terms.items()
        if term is not None
        for name, value, change in _changes(term)
        if value
    ]


def _changes(term: Any) -> list[tuple[str, float, Callable[[float], Any]]]:
    if isinstance(term, AbstractVarying):
        return [("rate", term.mean_rate, lambda by: eqx.tree_at(lambda each: each.rates, term, term.rates * by))]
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
    began, goal = time.monotonic(), checked_goal(**options)

    def estimated(moved: Queue, runs_left: int) -> Estimate:
        seconds = max((goal.deadline - time.monotonic()) / runs_left, 1e-3)
        settings: dict[str, Any] = options | {"max_seconds": seconds}
        return estimate(moved, metric, **settings)

    left = {knob.name: knob for knob in knobs(queue)}
    found: dict[str, Elasticity | None] = dict.fromkeys(left)
    one_more, converged, warnings = None, True, []
    if queue.servers < math.inf:
        with contextlib.suppress(InputError):
            one_more = estimated(with_servers(queue, queue.servers + 1), 4)
            converged, warnings = one_more.converged, [f"one more server: {each}" for each in one_more.warnings]

    smooth = dict(left)
    while smooth:
        try:
            directions = [_direction(knob) for knob in smooth.values()]
            share = (goal.deadline - time.monotonic()) * len(smooth) / len(left)
            looser = dataclasses.replace(goal, rtol=min(2 * goal.rtol, 0.5), deadline=time.monotonic() + share)
            slopes = differentiate(queue, metric, directions, options["method"], looser, began)
        except NoGradientError as error:
            smooth = {name: knob for name, knob in smooth.items() if error.name not in (name, None)}
            continue
        if not math.isfinite(slopes.estimate.log_value):
            break
        for knob, slope, spread in zip(
            smooth.values(), slopes.log_gradient, slopes.log_gradient_std_error, strict=True
        ):
            found[knob.name] = Elasticity(knob.name, knob.value, float(slope), float(spread), slopes.estimate.method)
            del left[knob.name]
        converged &= slopes.converged
        warnings += [] if slopes.converged else [f"elasticities: {each}" for each in slopes.warnings]
        break

    for done, knob in enumerate(left.values()):
        found[knob.name], is_sound = _by_difference(
            knob, functools.partial(estimated, runs_left=2 * (len(left) - done))
        )
        if not is_sound:
            converged &= found[knob.name] is None
            warnings.append(f"the elasticity to {knob.name} {'did not converge' if found[knob.name] else 'is unknown'}")
    return Drivers([each for each in found.values() if each], one_more, converged, warnings)


def _direction(knob: Knob) -> Direction:
    try:
        return Direction(knob.name, (knob.turned(1 - _STEP), knob.turned(1 + _STEP)), (-0.5 / _STEP, 0.5 / _STEP))
    except InputError as error:
        raise NoGradientError(str(error), knob.name) from None


def _by_difference(knob: Knob, estimated: Callable[[Queue], Estimate]) -> tuple[Elasticity | None, bool]:
    """The elasticity over a finite change, where there is no gradient, and whether its estimates converged."""
    for step in _WIDE_STEPS:
        with contextlib.suppress(InputError):
            high, low = estimated(knob.turned(1 + step)), estimated(knob.turned(1 / (1 + step)))
            width = 2 * math.log1p(step)
            slope = (high.log_value - low.log_value) / width
            # The two share their random numbers, so this error is on the safe side.
            error = math.hypot(high.relative_std_error, low.relative_std_error) / width
            if math.isfinite(slope):
                return Elasticity(
                    knob.name, knob.value, slope, error, "difference", step
                ), high.converged and low.converged
    return None, False
