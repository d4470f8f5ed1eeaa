"""The flags that say how to read a log or a forecast."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from ..logs.reading.choice import Choose
from ..logs.reading.log import Log
from ..logs.reading.read import read_log
from ..model.checks import InputError, shown
from .options import flag, print_any_text

UNITS = "ms, s, min, h, days, m:ss or h:mm"
Decimal = Annotated[str | None, flag("MARK", "point or comma, if the numbers do not show it.")]
Sheet = Annotated[str | None, flag("NAME", "The sheet of a workbook or the file in a zip, if there are several.")]
Encoding = Annotated[str | None, flag("NAME", "The code page, such as cp1251, if the file is not in Unicode.")]


@dataclasses.dataclass(frozen=True)
class LogFlags:
    """The flags that describe a log. Each but `log` is an argument of `read_log`."""

    log: Annotated[
        Path | None,
        flag("FILE", "A log (CSV, xlsx, JSON Lines, Parquet, access log), in place of --arrivals, --service or both."),
    ] = None
    start: Annotated[
        str | None, flag("COL[+COL]", "The log's arrival times, or its date and time columns. Default: the clear one.")
    ] = None
    duration: Annotated[
        str | None, flag("COL", "The log's service times, or a sum such as '30ms*tokens + 1s'. Default: likewise.")
    ] = None
    end: Annotated[str | None, flag("COL[+COL]", "The log's end times, in place of --duration.")] = None
    where: Annotated[
        list[str] | None, flag("COL=VALUE", "Use only these rows; != leaves them out. May be repeated.")
    ] = None
    wait: Annotated[str | None, flag("COL", "Each caller's wait. With --abandoned, patience is fitted to it.")] = None
    abandoned: Annotated[
        list[str] | None, flag("COL=VALUE", "The rows of callers who hung up. They count as demand. May be repeated.")
    ] = None
    hours: Annotated[str | None, flag("FROM-TO", "Use only these clock times: 10-11 is from 10:00 up to 11:00.")] = None
    weekdays: Annotated[str | None, flag("DAYS", "Use only these days, such as Mon-Fri or Sat,Sun.")] = None
    duration_unit: Annotated[str | None, flag("UNIT", f"{UNITS}. Default: the header's, or else s.")] = None
    start_unit: Annotated[
        str | None, flag("UNIT", "For times that are plain numbers: ms, s, min, h, days or spreadsheet.")
    ] = None
    date_order: Annotated[
        str | None, flag("ORDER", "day-first, month-first or year-first, if the dates do not show it.")
    ] = None
    time_zone: Annotated[str | None, flag("ZONE", "The local clock, such as Europe/Zurich. Default: as written.")] = (
        None
    )
    decimal: Decimal = None
    sheet: Sheet = None
    encoding: Encoding = None


def with_log_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show the command's parameter `log: LogFlags` to Typer as one flag for each field."""
    fields = inspect.signature(LogFlags).parameters

    @functools.wraps(command)
    def gathered(**flags: Any) -> None:
        log = LogFlags(**{name: flags.pop(name) for name in fields})
        print_any_text()
        command(log=log, **flags)

    parameters = [
        each.replace(kind=each.KEYWORD_ONLY)
        for parameter in inspect.signature(command).parameters.values()
        for each in (fields.values() if parameter.name == "log" else [parameter])
    ]
    gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathered


def log_from(flags: LogFlags, needs_arrivals: bool, needs_service: bool, *, wants_service: bool = False) -> Log | None:
    """The log, if there is one. It must supply whichever laws no flag gave, from columns that are named or clear.

    With `wants_service`, durations are read if some column clearly holds them.
    """
    if flags.log is None:
        for name, value in vars(flags).items():
            if value:
                raise InputError(f"--{name.replace('_', '-')} describes a log; give --log FILE")
        if needs_arrivals or needs_service:
            raise InputError(f"give {'--arrivals' if needs_arrivals else '--service'}, or a log with --log FILE")
        return None
    arguments = dict(vars(flags))
    has_service = bool(flags.duration or flags.end)
    if not flags.start and (needs_arrivals or not (needs_service or has_service)):
        arguments["start"] = Choose.NEEDED
    if not has_service and (needs_service or wants_service):
        arguments["duration"] = Choose.NEEDED if needs_service or flags.duration_unit else Choose.IF_ANY
    return read_log(arguments.pop("log"), **arguments)


def share(name: str, text: str) -> float:
    try:
        return float(text.strip()[:-1]) / 100 if text.strip().endswith("%") else float(text)
    except ValueError:
        raise InputError(f"{name} must be a share, such as 0.8 or 80%, not {shown(text)}") from None
