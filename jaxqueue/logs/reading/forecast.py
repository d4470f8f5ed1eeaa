"""A table of intervals, each with a volume of calls and their handle time."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import checks
from ...model.checks import Floats, InputError
from ...model.laws import AbstractLaw
from ...model.queue import MOST_SERVERS
from . import numbers
from .cells import Column, folded, words
from .clocks import CLOCK, clock_times, width_of
from .grids import is_interval, summary_rows
from .roles import OUTCOMES, ROLES, Roles, Series, has_a_role, has_role, titles_of
from .runs import Run, runs_of
from .table import Table, read_table
from .units import SECONDS, checked_unit, unit_in, unit_named

MOST_INTERVALS = 200_000

_NO_CALLS = ("", "-", "\u2013", "\u2014", "closed")


class LoggedCalls(NamedTuple):
    """Those that a forecast was built from. Time 0 begins a `cycle` of intervals, in which its rows have `places`."""

    times: Floats
    durations: Floats | None
    places: NDArray[np.intp]
    cycle: int


@dataclasses.dataclass(frozen=True)
class Forecast:
    """`volumes` are calls in each interval of `width` seconds. `labels` are the other columns, as text.

    `roster` holds given agents. The later fields are what a log shows besides: the volume's coefficient of
    variation from day to day, the shape of handle times, the patience and the calls themselves.
    """

    labels: list[Column]
    volumes: Floats
    handle_times: Floats | None
    width: float
    summary: str
    warnings: list[str]
    runs: list[Run]
    roster: Floats | None = None
    variation: float = 0.0
    service: AbstractLaw | None = None
    patience: AbstractLaw | None = None
    calls: LoggedCalls | None = None


def read_forecast(
    source: Any,
    *,
    start: str | None = None,
    volume: str | Sequence[str] | None = None,
    handle_time: str | None = None,
    roster: Sequence[str] = (),
    width: float | None = None,
    duration_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Forecast:
    """Columns that are not named are told by their headers. No row is skipped: each interval needs its agents.

    Several columns of volumes give a row for each of their cells, a day at a time.
    """
    unit = checked_unit("--duration-unit", duration_unit)
    decimal = numbers.checked_decimal(decimal)
    volumes_named = [str(each) for each in (volume if isinstance(volume, list | tuple) else [volume]) if each]
    names = [str(name) for name in (start, *volumes_named, handle_time, *roster) if name]
    table = read_table(source, names, recognises=has_a_role, sheet=sheet, encoding=encoding, most_lines=MOST_INTERVALS)
    warnings = list(table.warnings)
    roles = Roles(table, volumes_named, handle_time, roster)
    _refuse_if_long(table, len(roles.series.columns))
    counts = np.transpose(
        [numbers.numbers(table, each, decimal or "point", any_unit=True)[0] for each in roles.series.columns]
    )
    totals = summary_rows(table, roles.labels, counts)
    if totals.any():
        warnings.append(f"{totals.sum():,} rows of totals are left out, the first at line {table.lines[totals][0]}")
        table = table.only(~totals)
        roles = Roles(table, volumes_named, handle_time, roster)
    if not table.lines.size:
        raise InputError(f"{table.name} has no rows below its header")
    series = roles.series
    warnings += roles.warnings
    _refuse_rows_of_other_things(table, roles)

    if width is None:
        width = _width(table, series, [table.named[str(start)]] if start else roles.labels, warnings)
    volumes, read_as = _volumes(table, series, width, decimal, warnings)
    summary = f"{volumes.size:,} intervals of {width / 60:g} min; volume from {read_as}"
    handle_times = None
    if roles.handles:
        needed = volumes > 0 if len(roles.handles) > 1 else [(volumes > 0).any(axis=0)]
        found = [
            _handle_times(table, column, rows, unit, decimal, warnings)
            for column, rows in zip(roles.handles, needed, strict=True)
        ]
        handle_times = _in_order(np.broadcast_to([seconds for seconds, _ in found], volumes.shape), series)
        summary += f"; handle time from {titles_of(roles.handles)}, read as {found[0][1]}"
    if table.doubt and not all(text.isascii() for column in roles.labels for text in (column.name, *column)):
        warnings.append(table.doubt)
    labels = _labels(roles.labels, series, table.lines.size)
    runs = runs_of(
        labels, _start_of(labels, table.named[str(start)] if start else None, series), width, volumes.size, warnings
    )
    agents = None
    if roster:
        columns = [_agents(table, column, decimal, warnings) for column in roles.rosters]
        agents = _in_order(np.broadcast_to(columns, volumes.shape), series)
    notes = list(dict.fromkeys(warnings))
    return Forecast(labels, _in_order(volumes, series), handle_times, width, summary, notes, runs, agents)


def with_roster(forecast: Forecast, agents: Any) -> Forecast:
    """With agents that are given as numbers."""
    roster = checks.numbers("roster", agents)
    if roster.size != forecast.volumes.size or roster.max() > MOST_SERVERS:
        raise InputError(
            f"roster must be a column's name, or a number up to {MOST_SERVERS:,} for each of the "
            f"{forecast.volumes.size:,} intervals, not {checks.shown(agents)}"
        )
    return dataclasses.replace(forecast, roster=roster)


def _agents(table: Table, column: Column, decimal: str | None, warnings: list[str]) -> Floats:
    agents, notes = numbers.numbers(table, column, decimal, any_unit=True)
    warnings += notes
    if (closed := column.satisfies(lambda cell: folded(cell) in _NO_CALLS)).any():
        agents[closed] = 0
        warnings.append("cells of the roster that are empty or say closed are taken as no agents")
    _require(table, column, ~((agents >= 0) & (agents <= MOST_SERVERS)), f"a number of agents up to {MOST_SERVERS:,}")
    return agents


def _by_start_first(columns: list[Column]) -> list[Column]:
    ranked = [column for each in ROLES["--start"] for column in columns if re.search(each, words(column.name))]
    return list(dict.fromkeys([*ranked, *columns]))


def _start_of(labels: list[Column], given: Column | None, series: Series) -> Column | None:
    """The column with each row's clock time, if there is one."""
    if given is not None and series.across is None:
        return given
    named = [column for column in labels if given is not None and column.name == given.name]
    for column in (*named, *_by_start_first(labels)):
        clocks = clock_times(column) if len(column) and CLOCK.search(folded(column[0])) else np.zeros(0)
        # A date from a workbook comes with a midnight.
        if np.unique(clocks).size > 1:
            return column
    return None


def _refuse_if_long(table: Table, series: int) -> None:
    if table.lines.size * series > MOST_INTERVALS:
        raise InputError(
            f"{table.name} has {table.lines.size * series:,} intervals; a forecast may have {MOST_INTERVALS:,}"
        )


def _refuse_rows_of_other_things(table: Table, roles: Roles) -> None:
    """In a grid, a row of handle times or of agents would be staffed as if it held calls."""
    for column in roles.labels if roles.series.across in ("day", "interval") else ():
        others = column.satisfies(
            lambda cell: has_role(cell, "--handle-time") or bool(re.search(OUTCOMES, words(cell)))
        )
        if others.any():
            raise InputError(
                f"{table.name} {table.first(others, column)} is not a row of volumes; delete it, and give handle times "
                "as a column or with --service"
            )


def _width(table: Table, series: Series, columns: list[Column], warnings: list[str]) -> float:
    candidates = [(column.name, column) for column in _by_start_first(columns)]
    titles = [column.name for column in table.columns if is_interval(column.name)]
    for name, cells in [("the header", titles)] if series.across == "interval" else candidates:
        if width := width_of(name, cells, warnings):
            return width
    raise InputError(
        f"{table.name} has no column of clock times to show an interval's length; give --interval, such as 30min"
    )


def _volumes(
    table: Table, series: Series, width: float, decimal: str | None, warnings: list[str]
) -> tuple[Floats, str]:
    """The calls in each interval, as [column, row], and how they were read."""
    found = []
    read_as = ""
    for column in series.columns:
        volumes, notes = numbers.numbers(table, column, decimal, any_unit=True)
        warnings += notes
        if series.across and (closed := column.satisfies(lambda cell: folded(cell) in _NO_CALLS)).any():
            volumes[closed] = 0
            warnings.append("cells of the grid that are empty or say closed are taken as no calls")
        _require(table, column, ~(volumes >= 0), "a number of 0 or more")
        if (per := re.search(r"(?:/|\bper) ?([a-z]+)", words(column.name))) and (period := unit_named(per[1])):
            volumes *= width / SECONDS[period]
            read_as = f", read as a rate per {period[:-1]}"
        found.append(volumes)
    return np.array(found), titles_of(series.columns) + read_as


def _in_order(cells: Any, series: Series) -> Any:
    """From [column, row] to one day after another."""
    return np.ravel(cells, "F" if series.across == "interval" else "C")


def _labels(columns: list[Column], series: Series, rows: int) -> list[Column]:
    if series.across is None:
        return columns
    shape = (len(series.columns), rows)
    titles = [[re.sub("[T ]00:00:00(?:\\.0+)?$", "", column.name)] for column in series.columns]
    cells = [(column.name, [list(column)]) for column in columns]
    cells.insert(len(cells) if series.across == "interval" else 0, (series.across, titles))
    labels = []
    for name, texts in cells:
        labels.append(Column(name))
        labels[-1].extend(_in_order(np.broadcast_to(np.array(texts, object), shape), series).tolist())
    return labels


def _require(table: Table, column: Column, bad: Any, wanted: str) -> None:
    if bad.any():
        more = f", nor are {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
        raise InputError(f"{table.name} {table.first(bad, column)} in {column.name} is not {wanted}{more}; mend it")


def _handle_times(
    table: Table, column: Column, needed: Any, unit: str | None, decimal: str | None, warnings: list[str]
) -> tuple[Floats, str]:
    seconds, read_as, _, notes = numbers.durations(table, column, unit, decimal, "--duration-unit", "minutes")
    _require(table, column, needed & ~(seconds > 0), "a handle time above 0")
    used = seconds[needed]
    unit = unit or unit_in(column.name)
    if used.size and read_as == "h:mm:ss" and unit != "hours" and not (used % 60).any() and np.median(used) >= 1800:
        # A spreadsheet takes a typed 03:00 for three hours.
        if unit != "minutes":
            raise InputError(
                f"{table.name} {table.first(needed, column)} in {column.name} could be m:ss that a spreadsheet took "
                "for hours; give --duration-unit m:ss if so, or --duration-unit h:mm if not"
            )
        return seconds / 60, "m:ss, stored as hours"
    if used.size and unit is None and read_as.startswith("seconds") and used.max() < 20:
        warnings.append(f"{column.name} is read as seconds, but is never above {used.max():g}; see --duration-unit")
    else:
        warnings += notes
    return seconds, read_as
