"""What `size` is asked, checked and put in the one form that the search takes: a mean reading under a ceiling."""

import math
from typing import Any, NamedTuple

from ...estimate import check_estimable
from ...model import checks
from ...model.checks import InputError
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.metrics.quantiles import AbstractQuantile
from ...model.network import Model
from .site import Site
from .unknowns import AbstractUnknown, ArrivalRate, Servers, WaitingRoom

FINDS = (Servers.name, WaitingRoom.name, ArrivalRate.name)


class Question(NamedTuple):
    """`metric` meets `target` exactly when `bounded` is at most `ceiling`."""

    unknown: AbstractUnknown
    metric: AbstractMetric
    target: float
    bounded: AbstractMetric
    ceiling: float


def checked_question(
    model: Model, metric: AbstractMetric, target: Any, find: str, station: str | None = None, spacing: float = 0.005
) -> Question:
    """All the checks that need no estimate. `spacing` is the relative step between arrival rates."""
    name = checked_find(find)
    if not (isinstance(model, Model) and isinstance(metric, AbstractMetric)):
        check_estimable(model, metric)
    target = checked_target(metric, target)
    unknown: AbstractUnknown
    if name == ArrivalRate.name:
        unknown = ArrivalRate(Site.busiest(model, station), math.log1p(spacing))
    elif name == WaitingRoom.name:
        unknown = WaitingRoom(Site.checked(model, station))
    else:
        unknown = Servers(Site.checked(model, station), metric.busy if isinstance(metric, OverflowBy) else 0)
    unknown.check(metric, target)
    return Question(unknown, metric, target, *metric.as_ceiling(target))


def check_sizing(model: Model, metric: AbstractMetric, target: Any, find: str) -> float:
    """Raise what `size` would before its search, and return the checked target."""
    return checked_question(model, metric, target, find).target


def checked_find(find: str) -> str:
    name = str(find).lower().replace("-", "_")
    if name not in FINDS:
        raise InputError(f"find={checks.shown(find)} is unknown; {checks.suggestion(name, FINDS)}")
    return name


def checked_target(metric: AbstractMetric, target: Any) -> float:
    """The most that a metric may be or, if its target is a floor, the least."""
    if isinstance(metric, AbstractQuantile):
        # A quantile of exactly 0 can be met, and is a way to say that few may wait at all.
        return checks.number("target", target, at_least=0)
    value = checks.number("target", target, above=0)
    if metric.is_probability and value >= 1:
        example = "0.8 for 80%" if metric.target_is_floor else "0.01 for 1%"
        raise InputError(f"target must be below 1 for {metric!r}, not {checks.shown(target)}; write {example}")
    return value
