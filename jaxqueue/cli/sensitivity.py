"""What `jaxqueue estimate --sensitivity` adds to an answer."""

import math
import time
from collections.abc import Sequence
from typing import Any

from ..model.metrics import AbstractMetric
from ..model.network import Model
from ..planning.elasticities import Drivers, Elasticity, drivers
from ..result import Estimate, json_value, written

_FIRST_SHARE = 1 / 3
_NO_TIME = 1e-9
"""Seconds: `max_seconds` must be above 0, and in this many only formulas are tried."""


def first_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The options of the estimates themselves, which leave most of the time to their elasticities."""
    return settings | {"max_seconds": settings["max_seconds"] * _FIRST_SHARE}


def drivers_of(
    model: Model, metrics: Sequence[AbstractMetric], results: Sequence[Estimate], settings: dict[str, Any], began: float
) -> list[Drivers]:
    """The metrics share what is left of `max_seconds`, counted from `began` on the clock of `time.monotonic`."""
    found = []
    for done, (metric, result) in enumerate(zip(metrics, results, strict=True)):
        left = max(began + settings["max_seconds"] - time.monotonic(), _NO_TIME) / (len(metrics) - done)
        found.append(drivers(model, metric, result, **settings | {"max_seconds": left}))
    return found


def driver_lines(drivers: Drivers, result: Estimate) -> list[str]:
    labels = [f"{each.parameter} ({each.value:.6g})" for each in drivers.elasticities]
    width = max(map(len, labels), default=0)
    lines = [f"    {label:<{width}}  {_figure(each)}" for label, each in zip(labels, drivers.elasticities, strict=True)]
    lines = ["  elasticities, the % change for +1% in:", *lines] if lines else []
    larger = {f" at {name}": more for name, more in drivers.one_more_server_at.items()} | {"": drivers.one_more_server}
    return lines + [f"  one more server{where}: {_larger(more, result)}" for where, more in larger.items() if more]


def _larger(more: Estimate, result: Estimate) -> str:
    change = _change(more, result)
    if not change:
        return written(more.log_value, 4)
    error = (1 + change) * math.hypot(more.relative_std_error, result.relative_std_error)
    noise = f", std error {100 * error:.2g}%" if 0 < error < math.inf else ""
    return f"{written(more.log_value, 4)} ({100 * change:+.3g}%{noise})"


def _figure(each: Elasticity) -> str:
    notes = [f"std error {each.std_error:.2g}"] if each.std_error else []
    notes += [f"by differences, in steps of {100 * each.step:.2g}%"] if each.step else []
    return f"{each.elasticity:+#.4g}" + (f" ({'; '.join(notes)})" if notes else "")


def _change(more: Estimate, result: Estimate) -> float | None:
    difference = more.log_value - result.log_value
    return math.expm1(min(difference, 700)) if math.isfinite(result.log_value) and not math.isnan(difference) else None


def driver_record(drivers: Drivers, result: Estimate) -> dict[str, Any]:
    def record(more: Estimate) -> dict[str, Any]:
        return more.to_dict() | {"change": _change(more, result)}

    by_station = {name: record(more) for name, more in drivers.one_more_server_at.items()}
    return {
        "elasticities": [
            {name: json_value(value) for name, value in each._asdict().items()} for each in drivers.elasticities
        ],
        "one_more_server": drivers.one_more_server and record(drivers.one_more_server),
        **({"one_more_server_at": by_station} if by_station else {}),
        "converged": drivers.converged,
        "warnings": drivers.warnings,
    }
