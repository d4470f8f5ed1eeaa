"""`jaxqueue staff`."""

import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from ..logs.write import delimited, write_table
from ..model.checks import InputError
from ..model.quantities import UnitCheck
from ..planning.staffing.staff import MAX_SECONDS, checked_request, read_intervals
from ..planning.staffing.table import schedule
from ..plot.days import SIZE
from ..plot.days import day as draw_day
from ..result import json_value
from . import picture
from .cache import use_private_cache
from .commands import StaffFlags
from .early import share
from .output import FORMAT_VERSION, NOT_CONVERGED, print_any_text, warn
from .question import term, time

if TYPE_CHECKING:
    import pandas as pd

_DECIMALS = {"erlangs": 3, "mean_wait_s": 2} | dict.fromkeys(
    ("service_level", "occupancy", "abandonment", "delivered", "delivered_error"), 4
)


def run(flags: StaffFlags) -> None:
    units = UnitCheck()
    is_law = flags.patience is not None and flags.patience.lstrip()[:1].isalpha()
    request = checked_request(
        service_level=None if flags.service_level is None else share("--service-level", flags.service_level),
        within=time("--within", flags.within, units),
        shrinkage=share("--shrinkage", flags.shrinkage),
        max_occupancy=share("--max-occupancy", flags.max_occupancy),
        patience=term("--patience", flags.patience, units)
        if flags.patience is None or is_law
        else time("--patience", flags.patience, units),
        service=term("--service", flags.service, UnitCheck()),
        carry_over=flags.carry_over,
        has_roster=bool(flags.roster),
        overtime=flags.overtime,
        fractional=flags.fractional,
        variation=None if flags.variation is None else share("--variation", flags.variation),
        seed=flags.seed,
        max_seconds=MAX_SECONDS if flags.max_seconds is None else flags.max_seconds,
    )
    width = None if flags.interval is None else time("--interval", flags.interval, units)
    picture.check_plot(flags.plot)
    reading = vars(flags.log) | {"log": None, "volume": flags.volume, "handle_time": flags.handle_time}
    reading = {name: value or None for name, value in reading.items()}
    source = flags.forecast or flags.log.log
    intervals = read_intervals(source, width, flags.roster or None, request, reading, is_log=flags.log.log is not None)
    if intervals.handle_times is None:
        # Only now does the law's own scale count.
        term("--service", flags.service, units)
    if width is not None and width < 60 and not units.has_units:
        raise InputError(f"--interval {flags.interval} would be seconds; write its unit, as in 30min")

    use_private_cache()
    table = schedule(intervals, request)
    _print(table, intervals.width, flags.output, flags.as_json)
    if flags.plot:
        with picture.picture(flags.plot, 3) as axes:
            axes[0].figure.set_size_inches(SIZE)
            draw_day(table, axes=axes)
    # Agents for each interval alone are a whole answer, so there the default limit only cuts `delivered` short.
    if not table.attrs["converged"] and (flags.max_seconds is not None or flags.carry_over or flags.roster):
        raise typer.Exit(NOT_CONVERGED)


def _print(table: "pd.DataFrame", width: float, output: Path | None, as_json: bool) -> None:
    # A workbook cannot hold an infinite number.
    rounded = table.round(_DECIMALS).replace({"mean_wait_s": {math.inf: "inf"}})
    if output is not None:
        write_table(rounded, output)
    print_any_text("utf-8")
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
