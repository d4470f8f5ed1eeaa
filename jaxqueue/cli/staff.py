"""`jaxqueue staff`."""

import functools
import json
import sys
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import track

from ..logs.reading.forecast import read_forecast
from ..logs.write import SUFFIXES, check_output, delimited, write_table
from ..model.checks import InputError
from ..model.quantities import UnitCheck
from ..planning.staff import checked_interval, checked_promise, schedule
from ..result import json_value
from . import log_flags, options
from .cache import use_private_cache
from .flags import term, time
from .options import flag
from .report import FORMAT_VERSION, warn


def staff_command(
    forecast: Annotated[
        Path, typer.Argument(metavar="FORECAST", help="A table of intervals, or a grid of days by intervals.")
    ],
    *,
    service_level: Annotated[str, flag("SHARE", "The share of calls to answer in time, such as 0.8.")],
    within: Annotated[str, flag("TIME", "That time, such as 20s.")],
    shrinkage: Annotated[str, flag("SHARE", "The share of scheduled agents who are not taking calls.")] = "0",
    max_occupancy: Annotated[str, flag("SHARE", "The most of their time that agents may spend on calls.")] = "1",
    patience: Annotated[str | None, flag("TIME|LAW", "How long a caller will wait, on average or as a law.")] = None,
    service: Annotated[str | None, flag("LAW", "The law of handle times, stretched to each row's mean.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "--out", "-o", metavar="FILE", help="A .csv, .tsv or .xlsx to write.")
    ] = None,
    interval: Annotated[str | None, flag("TIME", "An interval's length, if the starts do not show it.")] = None,
    start: Annotated[str | None, flag("COL", "The intervals' starts, if the headers do not show them.")] = None,
    volume: Annotated[list[str] | None, flag("COL", "The calls in each interval, likewise. May be repeated.")] = None,
    handle_time: Annotated[str | None, flag("COL", "Their mean handle time, likewise.")] = None,
    duration_unit: Annotated[
        str | None, flag("UNIT", f"{log_flags.UNITS}. Default: the header's, or s and m:ss.")
    ] = None,
    decimal: log_flags.Decimal = None,
    sheet: log_flags.Sheet = None,
    encoding: log_flags.Encoding = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Find the agents for each interval of a forecast of volumes and handle times.

    Prints CSV, unless --output names a file. Times without units are seconds.
    """
    units = UnitCheck()
    is_law = patience is not None and patience.lstrip()[:1].isalpha()
    promise = checked_promise(
        log_flags.share("--service-level", service_level),
        time("--within", within, units),
        log_flags.share("--max-occupancy", max_occupancy),
        term("--patience", patience, units) if patience is None or is_law else time("--patience", patience, units),
        seed,
    )
    away = log_flags.share("--shrinkage", shrinkage)
    shape = term("--service", service, UnitCheck())
    width = checked_interval(None if interval is None else time("--interval", interval, units))
    if output is not None:
        check_output(output, SUFFIXES, forecast)
    intervals = read_forecast(
        forecast,
        start=start,
        volume=volume,
        handle_time=handle_time,
        width=width,
        duration_unit=duration_unit,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    if intervals.handle_times is None:
        # Only now does the law's own scale count.
        term("--service", service, units)
    if width is not None and width < 60 and not units.has_units:
        raise InputError(f"--interval {interval} would be seconds; write its unit, as in 30min")

    use_private_cache()
    shown_progress = functools.partial(track, console=Console(stderr=True), transient=True)
    table = schedule(intervals, promise, away, shape, shown_progress if sys.stderr.isatty() else iter)
    rounded = table.round({"erlangs": 3, "service_level": 4, "occupancy": 4, "abandonment": 4})
    if output is not None:
        write_table(rounded, output)
    options.print_any_text("utf-8")
    if as_json:
        rows = [{name: json_value(value) for name, value in row.items()} for row in table.to_dict("records")]
        record = {"format_version": FORMAT_VERSION, "interval": intervals.width, "intervals": rows}
        print(json.dumps(record | {"warnings": table.attrs["warnings"]}, allow_nan=False))
    elif output is None:
        print(delimited(rounded), end="")
    else:
        print(f"wrote {len(table):,} intervals to {output}; the peak is {table['agents'].max():,} agents")
    print(table.attrs["summary"], file=sys.stderr)
    warn(table.attrs["warnings"])
