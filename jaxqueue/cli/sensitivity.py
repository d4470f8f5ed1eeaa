"""What `jaxqueue estimate --sensitivity` adds to an answer."""

import math
from typing import Annotated, Any

import typer

from ..planning.elasticities import Drivers, Elasticity
from ..result import Estimate, json_value, written

Flag = Annotated[
    bool,
    typer.Option("--sensitivity", help="Also print the % change for +1% in each parameter, and one more server's."),
]


def driver_lines(drivers: Drivers, result: Estimate) -> list[str]:
    labels = [f"{each.parameter} ({each.value:.6g})" for each in drivers.elasticities]
    width = max(map(len, labels), default=0)
    lines = [f"    {label:<{width}}  {_figure(each)}" for label, each in zip(labels, drivers.elasticities, strict=True)]
    lines = ["  elasticities, the % change for +1% in:", *lines] if lines else []
    if more := drivers.one_more_server:
        change = _change(more, result)
        lines.append(
            f"  one more server: {written(more.log_value, 4)}" + (f" ({100 * change:+.3g}%)" if change else "")
        )
    return lines


def _figure(each: Elasticity) -> str:
    notes = [f"std error {each.std_error:.2g}"] if each.std_error else []
    notes += [f"from estimates {each.step:.0%} above and below"] if each.step else []
    return f"{each.elasticity:+#.4g}" + (f" ({'; '.join(notes)})" if notes else "")


def _change(more: Estimate, result: Estimate) -> float | None:
    difference = more.log_value - result.log_value
    return math.expm1(min(difference, 700)) if math.isfinite(result.log_value) and not math.isnan(difference) else None


def driver_record(drivers: Drivers, result: Estimate) -> dict[str, Any]:
    more = drivers.one_more_server
    return {
        "elasticities": [
            {name: json_value(value) for name, value in each._asdict().items()} for each in drivers.elasticities
        ],
        "one_more_server": more and more.to_dict() | {"change": _change(more, result)},
        "converged": drivers.converged,
        "warnings": drivers.warnings,
    }
