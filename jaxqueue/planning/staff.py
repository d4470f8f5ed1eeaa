"""`staff`: from a forecast to the agents for each of its intervals."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..logs.reading.cells import folded
from ..logs.reading.forecast import Forecast, read_forecast
from ..model import checks
from ..model.checks import InputError
from ..model.laws import as_law
from ..model.laws.gamma import Exponential
from .staffing import Promise, fewest_agents, with_shrinkage

if TYPE_CHECKING:
    import pandas as pd


def staff(
    forecast: Any,
    *,
    service_level: float,
    within: float,
    shrinkage: float = 0.0,
    max_occupancy: float = 1.0,
    patience: Any = None,
    service: Any = None,
    interval: float | None = None,
    seed: int = 0,
    **reading: Any,
) -> "pd.DataFrame":
    """The fewest agents for each interval of a forecast. Times are in seconds.

    Each interval is taken alone, in steady state, with Poisson arrivals.

    Args:
        forecast: a file or a DataFrame, with a start, a volume and a handle time in each row, or a grid of days by
            intervals.
        service_level: the share of calls offered to answer `within` that time. One that hangs up is not answered.
        shrinkage: the share of scheduled agents who are not taking calls.
        max_occupancy: the most of their time that agents may spend on calls.
        patience: how long a caller will wait: a law, or the mean of an exponential one. `None` is for ever.
        service: the law of handle times, stretched to each row's mean if there is one. `None` is exponential.
        interval: the length of an interval, if the starts do not show it.
        reading: the columns `start`, `volume` (one or a list) and `handle_time`, if their headers do not show them,
            and `duration_unit`, `decimal`, `sheet` and `encoding` as for `read_log`.

    Returns:
        The forecast's rows, with `agents` and the `service_level` and `occupancy` they achieve. `attrs["summary"]`
        says how the forecast was read.

    >>> import pandas as pd
    >>> forecast = pd.DataFrame({"Start": ["08:00", "08:30"], "Calls": [100, 170], "AHT (s)": [180, 180]})
    >>> staff(forecast, service_level=0.8, within=20, shrinkage=0.3)["agents"].tolist()
    [20, 30]
    """
    promise = checked_promise(service_level, within, max_occupancy, patience, seed)
    table = schedule(read_forecast(forecast, width=checked_interval(interval), **reading), promise, shrinkage, service)
    for warning in table.attrs["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return table


def checked_promise(service_level: float, within: float, max_occupancy: float, patience: Any, seed: int) -> Promise:
    if isinstance(patience, int | float):
        patience = Exponential(checks.number("patience", patience, above=0))
    if patience is not None and not as_law("patience", patience).mean:
        raise InputError("patience must have a mean above 0; for callers who never wait, size a queue with no room")
    return Promise(
        _share("service_level", checks.number("service_level", service_level, above=0)),
        checks.number("within", within, at_least=0),
        1.0 if max_occupancy == 1 else _share("max_occupancy", checks.number("max_occupancy", max_occupancy, above=0)),
        None if patience is None else as_law("patience", patience),
        checks.seed(seed),
    )


def checked_interval(interval: float | None) -> float | None:
    return None if interval is None else checks.number("interval", interval, above=0)


def _share(name: str, value: float) -> float:
    if checks.number(name, value, at_least=0) > 1 - 1e-6:
        raise InputError(f"{name} must be a share below 1, not {checks.shown(value)}; write 0.8 for 80%")
    return float(value)


def schedule(
    forecast: Forecast, promise: Promise, shrinkage: float, service: Any, progress: Callable[[Any], Any] = iter
) -> "pd.DataFrame":
    """The table that `staff` returns, with its warnings in `attrs`."""
    import pandas as pd

    shrinkage = _share("shrinkage", shrinkage)
    if service is None and forecast.handle_times is None:
        raise InputError("the forecast has no column that looks like a handle time; give --handle-time, or --service")
    shape = Exponential(1) if service is None else as_law("service", service)
    if not shape.mean:
        raise InputError("service must have a mean above 0")
    means = np.full(forecast.volumes.size, shape.mean) if forecast.handle_times is None else forecast.handle_times
    solve = functools.cache(
        lambda calls, mean: fewest_agents(
            calls / forecast.width, shape.scaled(float(mean / shape.mean)) if calls else shape, promise
        )
    )
    found, doubts = zip(
        *(solve(*row) for row in progress(list(zip(forecast.volumes, means, strict=True)))), strict=True
    )

    columns: dict[str, Any] = {"volume": forecast.volumes, "handle_time_s": means}
    columns["erlangs"] = np.nan_to_num(forecast.volumes * means / forecast.width)
    columns["agents"] = [with_shrinkage(each.agents, shrinkage) for each in found]
    if shrinkage:
        columns["before_shrinkage"] = [each.agents for each in found]
    for name in ("service_level", "occupancy", *(["abandonment"] if promise.patience else [])):
        columns[name] = [getattr(each, name) for each in found]
    labels: dict[str, list[str]] = {}
    for column in forecast.labels:
        name = column.name
        while folded(name) in columns or name in labels:
            name += " (given)"
        labels[name] = list(column)

    notes = list(forecast.warnings)
    summary = forecast.summary
    if service is not None and forecast.handle_times is not None:
        summary += f"; each is the mean of a {type(shape).__name__} law of the shape given"
    elif service is not None:
        summary += f"; no column of handle times, so each is the law's mean of {shape.mean:.6g} s"
    if (means[forecast.volumes > 0] > forecast.width).any():
        notes.append("a handle time is longer than an interval, so calls spill into later ones, which is not modelled")
    if any(doubts):
        rows = ", ".join(str(row + 1) for row in np.flatnonzero(doubts)[:12]) + (", ..." if sum(doubts) > 12 else "")
        notes.append(f"simulation error leaves the number of agents in doubt in intervals {rows}")
    table = pd.DataFrame(labels | columns)
    table.attrs = {"summary": summary, "warnings": notes}
    return table
