"""`staff`: from a forecast or a log to the agents for each interval."""

import math
import warnings
from typing import TYPE_CHECKING, Any

from ...logs.reading.choice import Choose
from ...logs.reading.forecast import Forecast, read_forecast, with_roster
from ...logs.reading.log import Log
from ...logs.reading.read import read_log
from ...model import checks
from ...model.checks import InputError
from ...model.laws import as_law
from .promise import checked_promise, share
from .table import Request, schedule
from .volumes import forecast_from

if TYPE_CHECKING:
    import pandas as pd

MAX_SECONDS = 120.0
OF_LOGS = (
    "duration",
    "end",
    "wait",
    "abandoned",
    "where",
    "hours",
    "weekdays",
    "start_unit",
    "date_order",
    "time_zone",
)
"""The arguments of `read_log` that a forecast has no use for, so that any of them makes the file a log."""
_OF_FORECASTS = ("volume", "handle_time")


def staff(
    forecast: Any,
    *,
    service_level: float | None = None,
    within: float,
    shrinkage: float = 0.0,
    max_occupancy: float = 1.0,
    patience: Any = None,
    service: Any = None,
    interval: float | None = None,
    carry_over: bool = False,
    roster: Any = None,
    overtime: bool = False,
    fractional: bool = False,
    variation: float | None = None,
    seed: int = 0,
    max_seconds: float = MAX_SECONDS,
    **reading: Any,
) -> "pd.DataFrame":
    """Find the fewest agents for each interval of a forecast, and what they deliver. Times are in seconds.

    Calls are Poisson, and answered in order. Agents are found for each interval alone, in steady state, unless
    `carry_over` is set. `delivered` is the service level when each interval hands its queue to the next.

    Args:
        forecast: a file or a DataFrame, with a start, a volume and a handle time in each row, or a grid of days by
            intervals. Or a `Log`, from which a week's forecast is built.
        service_level: the share of calls offered to answer in time. One that hangs up is not answered.
        within: the longest wait that counts as in time.
        shrinkage: the share of scheduled agents who are not taking calls.
        max_occupancy: the most of their time that agents may spend on calls.
        patience: how long a caller will wait: a law, or the mean of an exponential one. `None` is the log's, if it has
            one, and otherwise for ever.
        service: the law of handle times, stretched to each row's mean if there is one. `None` is the log's own, or
            exponential.
        interval: the length of an interval, if the starts do not show it. For a log it is 30 minutes by default.
        carry_over: find the agents with which every interval is delivered `service_level`.
        roster: agents to check in place of finding any: a column's name, or a number for each interval.
        overtime: agents who leave finish their calls outside the count, as in `Schedule`.
        fractional: give the fractional number of agents that just meets the target, for each interval alone.
        variation: the coefficient of variation of the volume from day to day, beyond Poisson's. `None` is the log's,
            and 0 for a forecast.
        seed: of any simulation.
        max_seconds: after this, figures are rougher or empty, with a warning.
        reading: the columns `start`, `volume` (one or a list) and `handle_time`, if their headers do not show them, and
            `duration_unit`, `decimal`, `sheet` and `encoding` as for `read_log`. With any other argument of `read_log`,
            such as `duration`, the file is read as a log.

    Returns:
        The forecast's rows, with `agents`, the `service_level` and `occupancy` they achieve, and `delivered`.
        `attrs["summary"]` says how the forecast was read, and `attrs["converged"]` is False if time ran out.

    Example:
        >>> import jaxqueue as jq
        >>> import pandas as pd
        >>> forecast = pd.DataFrame({"Start": ["08:00", "08:30"], "Calls": [100, 170], "AHT (s)": [180, 180]})
        >>> jq.staff(forecast, service_level=0.8, within=20, shrinkage=0.3)["agents"].tolist()
        [20, 30]
        >>> jq.staff(forecast, within=20, roster=[12, 19])["delivered"].round(2).tolist()
        [0.78, 0.7]

    References:
        Feldman, Mandelbaum, Massey and Whitt (2008), "Staffing of time-varying queues to achieve time-stable
        performance", for the aim of `carry_over`.
    """
    request = checked_request(
        service_level=service_level,
        within=within,
        shrinkage=shrinkage,
        max_occupancy=max_occupancy,
        patience=patience,
        service=service,
        carry_over=carry_over,
        has_roster=roster is not None,
        overtime=overtime,
        fractional=fractional,
        variation=variation,
        seed=seed,
        max_seconds=max_seconds,
    )
    table = schedule(read_intervals(forecast, interval, roster, request, reading), request)
    for warning in table.attrs["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return table


def checked_request(
    *,
    service_level: float | None,
    within: float,
    shrinkage: float,
    max_occupancy: float,
    patience: Any,
    service: Any,
    carry_over: bool,
    has_roster: bool,
    overtime: bool,
    fractional: bool,
    variation: float | None,
    seed: int,
    max_seconds: float,
) -> Request:
    """Everything that can be checked before the file is read."""
    if service_level is None and not has_roster:
        raise InputError("give --service-level, such as 0.8, or --roster to check given agents")
    if carry_over and has_roster:
        raise InputError("--carry-over finds agents and --roster checks given ones; give one of them")
    if fractional and (carry_over or has_roster):
        other = "--carry-over" if carry_over else "--roster"
        raise InputError(f"--fractional is for intervals taken alone, and {other} needs whole agents; give one of them")
    if service is not None and not as_law("service", service).mean:
        raise InputError("service must have a mean above 0")
    return Request(
        promise=checked_promise(service_level, within, max_occupancy, patience, seed),
        shrinkage=share("shrinkage", shrinkage),
        service=None if service is None else as_law("service", service),
        carry_over=bool(carry_over),
        overtime=bool(overtime),
        fractional=bool(fractional),
        variation=None if variation is None else share("variation", variation),
        max_seconds=math.inf if max_seconds == math.inf else checks.number("max_seconds", max_seconds, above=0),
    )


def read_intervals(
    source: Any, interval: float | None, roster: Any, request: Request, reading: dict[str, Any], *, is_log: bool = False
) -> Forecast:
    width = None if interval is None else checks.number("interval", interval, above=0)
    reading = {name: value for name, value in reading.items() if value is not None}
    columns = [roster] if isinstance(roster, str) else roster
    is_named = isinstance(columns, list | tuple) and bool(columns) and all(isinstance(each, str) for each in columns)
    if not (is_log or isinstance(source, Log) or reading.keys() & OF_LOGS):
        forecast = read_forecast(source, width=width, roster=columns if is_named else (), **reading)
    elif is_named:
        raise InputError("--roster is a column of a forecast; staff the log with --output, and add it to that file")
    else:
        forecast = forecast_from(_log_in(source, request, reading), width)
    return forecast if roster is None or is_named else with_roster(forecast, roster)


def _log_in(source: Any, request: Request, reading: dict[str, Any]) -> Log:
    for name in reading if isinstance(source, Log) else reading.keys() & _OF_FORECASTS:
        subject = "a file, and this log is already read" if isinstance(source, Log) else "a forecast, and this is a log"
        raise InputError(f"--{name.replace('_', '-')} describes {subject}")
    if isinstance(source, Log):
        return source
    chosen: dict[str, Any] = {"start": Choose.NEEDED}
    if "end" not in reading and request.service is None:
        chosen["duration"] = Choose.NEEDED
    return read_log(source, **(chosen | reading))
