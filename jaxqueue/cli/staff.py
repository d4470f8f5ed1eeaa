"""`jaxqueue staff`."""

import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..logs.write import SUFFIXES, check_output, delimited, write_table
from ..model.checks import InputError
from ..model.quantities import UnitCheck
from ..planning.staffing.staff import MAX_SECONDS, checked_request, read_intervals
from ..planning.staffing.table import schedule
from ..plot.days import SIZE
from ..plot.days import day as draw_day
from ..result import json_value
from . import log_flags, options, picture
from .cache import use_private_cache
from .estimate import NOT_CONVERGED
from .flags import term, time
from .options import flag
from .report import FORMAT_VERSION, warn

if TYPE_CHECKING:
    import pandas as pd

_DECIMALS = {"erlangs": 3, "mean_wait_s": 2} | dict.fromkeys(
    ("service_level", "occupancy", "abandonment", "delivered", "delivered_error"), 4
)


def _switch(name: str, text: str) -> object:
    return typer.Option(name, help=text)


@log_flags.with_log_flags
def staff_command(
    forecast: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="A table of intervals, a grid of days by intervals, or a log."),
    ] = None,
    *,
    service_level: Annotated[str | None, flag("SHARE", "The share of calls to answer in time, such as 0.8.")] = None,
    within: Annotated[str, flag("TIME", "That time, such as 20s.")],
    carry_over: Annotated[
        bool, _switch("--carry-over", "Meet the target with queues carried between intervals.")
    ] = False,
    roster: Annotated[list[str] | None, flag("COL", "Check these agents, in place of finding any.")] = None,
    overtime: Annotated[bool, _switch("--overtime", "Agents who leave finish their calls outside the count.")] = False,
    fractional: Annotated[bool, _switch("--fractional", "Give fractional agents that just meet the target.")] = False,
    shrinkage: Annotated[str, flag("SHARE", "The share of scheduled agents who are not taking calls.")] = "0",
    max_occupancy: Annotated[str, flag("SHARE", "The most of their time that agents may spend on calls.")] = "1",
    patience: Annotated[str | None, flag("TIME|LAW", "How long a caller will wait, on average or as a law.")] = None,
    service: Annotated[str | None, flag("LAW", "The law of handle times, stretched to each row's mean.")] = None,
    variation: Annotated[
        str | None, flag("SHARE", "The volume's deviation from day to day. Default: the log's, or 0.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "--out", "-o", metavar="FILE", help="A .csv, .tsv or .xlsx to write.")
    ] = None,
    plot: picture.File = None,
    interval: Annotated[
        str | None, flag("TIME", "An interval's length. Default: what the starts show, or 30min for a log.")
    ] = None,
    volume: Annotated[
        list[str] | None, flag("COL", "A forecast's calls, if the headers do not show them. May be repeated.")
    ] = None,
    handle_time: Annotated[str | None, flag("COL", "Their mean handle time, likewise.")] = None,
    log: log_flags.LogFlags,
    seed: options.Seed = 0,
    max_seconds: Annotated[
        float | None, flag("X", f"Stop then, and print what is known. Default: {MAX_SECONDS:g}.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Find the agents for each interval of a forecast or a log, and what they deliver.

    FILE is a log if a flag such as --duration says so. Prints CSV, unless --output names a file. Times without units
    are seconds.
    """
    source = forecast or log.log
    if source is None or (forecast and log.log):
        raise InputError("give one forecast or log, as in: jaxqueue staff FILE")
    units = UnitCheck()
    is_law = patience is not None and patience.lstrip()[:1].isalpha()
    request = checked_request(
        service_level=None if service_level is None else log_flags.share("--service-level", service_level),
        within=time("--within", within, units),
        shrinkage=log_flags.share("--shrinkage", shrinkage),
        max_occupancy=log_flags.share("--max-occupancy", max_occupancy),
        patience=term("--patience", patience, units)
        if patience is None or is_law
        else time("--patience", patience, units),
        service=term("--service", service, UnitCheck()),
        carry_over=carry_over,
        has_roster=bool(roster),
        overtime=overtime,
        fractional=fractional,
        variation=None if variation is None else log_flags.share("--variation", variation),
        seed=seed,
        max_seconds=MAX_SECONDS if max_seconds is None else max_seconds,
    )
    width = None if interval is None else time("--interval", interval, units)
    if output is not None:
        check_output(output, SUFFIXES, source)
    picture.check_plot(plot)
    reading = vars(log) | {"log": None, "volume": volume, "handle_time": handle_time}
    reading = {name: value or None for name, value in reading.items()}
    intervals = read_intervals(source, width, roster or None, request, reading, is_log=log.log is not None)
    if intervals.handle_times is None:
        # Only now does the law's own scale count.
        term("--service", service, units)
    if width is not None and width < 60 and not units.has_units:
        raise InputError(f"--interval {interval} would be seconds; write its unit, as in 30min")

    use_private_cache()
    table = schedule(intervals, request)
    _print(table, intervals.width, output, as_json)
    if plot:
        with picture.picture(plot, 3) as axes:
            axes[0].figure.set_size_inches(SIZE)
            draw_day(table, axes=axes)
    # Agents for each interval alone are a whole answer, so there the default limit only cuts `delivered` short.
    if not table.attrs["converged"] and (max_seconds is not None or carry_over or roster):
        raise typer.Exit(NOT_CONVERGED)


def _print(table: "pd.DataFrame", width: float, output: Path | None, as_json: bool) -> None:
    # A workbook cannot hold an infinite number.
    rounded = table.round(_DECIMALS).replace({"mean_wait_s": {math.inf: "inf"}})
    if output is not None:
        write_table(rounded, output)
    options.print_any_text("utf-8")
    if as_json:
        rows = [{name: json_value(value) for name, value in row.items()} for row in table.to_dict("records")]
        record = {"format_version": FORMAT_VERSION, "interval": width, "intervals": rows}
        record |= {name: table.attrs[name] for name in ("variation", "converged", "warnings")}
        print(json.dumps(record, allow_nan=False))
    elif output is None:
        print(delimited(rounded), end="")
    else:
        print(f"wrote {len(table):,} intervals to {output}; the peak is {table['agents'].max():,.10g} agents")
    print(table.attrs["summary"], file=sys.stderr)
    warn(table.attrs["warnings"])
