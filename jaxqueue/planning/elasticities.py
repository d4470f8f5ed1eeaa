"""What each number in a model's text form does to a metric, and what one more server would.

An elasticity is d log metric / d log number: the % change of the metric for +1% in the number.
"""

import contextlib
import dataclasses
import math
import time
from typing import Any, NamedTuple

from ..engine.driver import Goal
from ..estimate import checked_goal, estimates
from ..methods.gradient.directions import Direction, NoGradientError
from ..methods.gradient.slope import OUT_OF_TIME
from ..model.checks import InputError
from ..model.metrics import AbstractMetric
from ..model.network import Model, Network
from ..model.schedule import Schedule
from ..result import Estimate
from .neighbours import is_interrupted
from .numbers import Number, numbers_of
from .slopes import INTERRUPTED, Slopes, differentiate

_SERVER_SHARES = 4
"""The estimates with one more server get one of this many shares of the time."""
_LOOSEST_RTOL = 0.5


class Elasticity(NamedTuple):
    parameter: str
    value: float
    elasticity: float
    std_error: float
    method: str
    """That of the estimate, or "difference" for estimates about a share `step` of the value apart."""
    step: float = 0.0


@dataclasses.dataclass(frozen=True)
class Drivers:
    """What drives a metric. Whatever could not be found is left out, with a warning."""

    elasticities: list[Elasticity]
    one_more_server: Estimate | None
    """For a `Queue`. A `Schedule` gets one more in every shift."""
    converged: bool
    warnings: list[str]
    one_more_server_at: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    """For a `Network`, by station."""


def drivers(model: Model, metric: AbstractMetric, centre: Estimate | None = None, **options: Any) -> Drivers:
    """`options` are all of those of `estimate`, and `centre` its result. The time is for the whole, and is kept to."""
    method = options["method"]
    goal = dataclasses.replace(checked_goal(**options), grace=0.0)
    stopped = Drivers([], None, False, [INTERRUPTED])
    if centre and is_interrupted(centre):
        return stopped
    is_exact = centre is not None and centre.method == "exact"
    try:
        more, warnings = _with_one_more_server(model, metric, method, goal.shared(_SERVER_SHARES), is_exact)
    except KeyboardInterrupt:
        return stopped
    converged = not warnings

    numbers = {number.name: number for number in numbers_of(model)}
    looser = dataclasses.replace(goal, rtol=min(2 * goal.rtol, _LOOSEST_RTOL))
    slopes = None
    while numbers and slopes is None:
        try:
            slopes = differentiate(model, metric, list(map(_direction, numbers.values())), method, looser, centre)
        except NoGradientError as error:
            numbers = {name: each for name, each in numbers.items() if error.name not in (name, None)}
            warnings.append(f"no elasticity{f' to {error.name}' if error.name else ''}: {str(error).split(';')[0]}")
    if slopes:
        converged &= not slopes.doubts
        warnings += slopes.doubts
    elasticities = _elasticities(list(numbers.values()), slopes) if slopes else []
    if isinstance(model, Network):
        return Drivers(elasticities, None, converged, warnings, more)
    return Drivers(elasticities, more.get(""), converged, warnings)


def _direction(number: Number) -> Direction:
    return Direction.of(number.name, lambda distance: number.scaled(math.exp(distance)))


def _elasticities(numbers: list[Number], slopes: Slopes) -> list[Elasticity]:
    methods = {"formula": "exact", "difference": "difference"}
    simulated = "simulation" if slopes.estimate.method == "exact" else slopes.estimate.method
    return [
        Elasticity(
            number.name, number.value, each.value, each.std_error, methods.get(each.method, simulated), each.step
        )
        for number, each in zip(numbers, slopes.entries, strict=True)
        if math.isfinite(each.value)
    ]


def _with_one_more_server(
    model: Model, metric: AbstractMetric, method: str, goal: Goal, is_exact: bool
) -> tuple[dict[str, Estimate], list[str]]:
    """The estimates that have a value, by station, and what kept any from converging. A queue's station is ""."""
    stations = model.stations if isinstance(model, Network) else {"": model}
    counts = {name: station.servers for name, station in stations.items() if station.servers != math.inf}
    found = {}
    warnings = []
    for done, (name, servers) in enumerate(counts.items()):
        label = f"one more server at {name}" if name else "one more server"
        if time.monotonic() > goal.deadline and not is_exact:
            warnings.append(f"{label}: {OUT_OF_TIME}")
            continue
        with contextlib.suppress(InputError):
            more = _one_more(servers)
            larger = model.with_servers(name, more) if isinstance(model, Network) else model.replace(servers=more)
            (result,) = estimates(larger, [metric], method, goal.shared(len(counts) - done))
            if is_interrupted(result):
                raise KeyboardInterrupt
            warnings += [] if result.converged else [f"{label}: {warning}" for warning in result.warnings]
            if result.converged or math.isfinite(result.log_value):
                found[name] = result
    return found, warnings


def _one_more(servers: float | Schedule) -> float | Schedule:
    if isinstance(servers, Schedule):
        return Schedule([count + 1 for count in servers.servers], servers.width, servers.overtime)
    return servers + 1
