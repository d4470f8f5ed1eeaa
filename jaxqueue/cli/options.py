"""The flags that the commands share."""

import dataclasses
import functools
import inspect
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


UNITS = "ms, s, min, h, days, m:ss or h:mm"
METRIC_NAMES = (
    "Loss, WaitAbove(t), MeanWait, Abandonment, MeanBusy, MeanQueueLength, InSystemAtLeast(k), WorkloadAbove(x), "
    "JointTail(workload=, in_system=) or OverflowBy(t, residuals=)"
)

Arrivals = Annotated[
    str | None,
    flag(
        "TEXT",
        "Poisson(rate=10), a law of gaps such as Gamma(mean=0.1, scv=2), MarkovModulated(rates=, generator=), "
        "Periodic(rates=, width=) or Slotted(rates=, transition=). "
        "With --log, a bare name or best is fitted to it.",
    ),
]
Service = Annotated[
    str | None, flag("LAW", "The service time, such as Uniform(0, 6min). With --log, a bare name is fitted.")
]
Servers = Annotated[str, flag("N", "The number of servers, or inf.")]
WaitingRoom = Annotated[str | None, flag("N", "Waiting places; 0 for a loss system. Default: unlimited.")]
Patience = Annotated[str | None, flag("LAW", "How long a customer will wait. Default: for ever.")]
Metrics = Annotated[list[str], flag("TEXT", f"{METRIC_NAMES}. May be repeated.")]
Method = Annotated[str, flag("NAME", "auto, exact, simulation, crude, tilted or cycles.")]
Rtol = Annotated[float, flag("X", "The interval's half-width over the value.")]
Confidence = Annotated[float, flag("X", "The interval's confidence level.")]
MaxSeconds = Annotated[float, flag("X", "Stop then, and print what is known.")]
Seed = Annotated[int, flag("N", "The random seed.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Bootstrap = Annotated[
    int | None, flag("N", "Redraw the log's days N times, such as 30, to show the error from its being finite.")
]
Decimal = Annotated[str | None, flag("MARK", "point or comma, if the numbers do not show it.")]
Sheet = Annotated[str | None, flag("NAME", "The workbook's sheet, if several hold such a table.")]
Encoding = Annotated[str | None, flag("NAME", "The code page, such as cp1251, if the file is not in Unicode.")]


@dataclasses.dataclass(frozen=True)
class LogFlags:
    """The flags that describe a log. Each but `log` is an argument of `read_log`."""

    log: Annotated[Path | None, flag("FILE", "A CSV, TSV or xlsx log, in place of --arrivals, --service or both.")] = (
        None
    )
    start: Annotated[str | None, flag("COL[+COL]", "The log's arrival times, or its date and time columns.")] = None
    duration: Annotated[str | None, flag("COL", "The log's service times, as numbers or h:mm:ss.")] = None
    end: Annotated[str | None, flag("COL[+COL]", "The log's end times, in place of --duration.")] = None
    where: Annotated[
        list[str] | None, flag("COL=VALUE", "Use only these rows; != leaves them out. May be repeated.")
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


def print_any_text(encoding: str | None = None) -> None:
    """Names and cells from a user's file may be in any script, whatever the locale can show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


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
