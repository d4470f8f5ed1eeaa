"""`read_log`: from a table to arrival times and durations, in seconds."""

import collections
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...model.checks import Floats, InputError, shown, suggestion
from . import numbers
from .cells import Column, Mask, folded
from .dates import checked_order
from .hours import kept_hours
from .log import Log
from .sources import as_text
from .table import Table, listed, read_table
from .times import DAY, SPREADSHEET, Moments, checked_zone, moments
from .units import checked_unit

_MOST_SKIPPED = 0.1


class _Condition(NamedTuple):
    column: str
    values: list[str]
    keeps: bool


def read_log(
    source: Any,
    start: str | None = None,
    duration: str | None = None,
    end: str | None = None,
    where: Any = None,
    date_order: str | None = None,
    *,
    hours: Any = None,
    weekdays: Any = None,
    duration_unit: str | None = None,
    start_unit: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Log:
    """Read arrival times and durations from a CSV or TSV file, a workbook or a DataFrame.

    Each argument is the flag of the same name, and messages name it as the flag.

    Args:
        start: the column of arrival times, or "DATE+TIME" for two.
        duration: the column of service times: numbers, or h:mm:ss.
        end: the column of end times, in place of `duration`.
        where: the rows to keep, as {"outcome": "AGENT"}, {"team": ["A", "B"]}, or text such as "outcome!=HANG".
        date_order: "day-first", "month-first" or "year-first", if the dates do not show it.
        hours: the clock times to keep: "10-11" is from 10:00 up to 11:00.
        weekdays: the days to keep, such as "Sun-Thu" or "Sat,Sun".
        duration_unit: "ms", "s", "min", "h", "days", "m:ss" or "h:mm". By default the header's, or else seconds.
        start_unit: the same for times that are plain numbers, or "spreadsheet" for its day numbers.
        time_zone: the local clock, such as "Europe/Zurich". Times with no zone of their own are taken to be on it.
        decimal: "point" or "comma", if the numbers do not show it.

    >>> import pandas as pd
    >>> stays = pd.DataFrame({"In": ["2024-03-14 09:00", "2024-03-14 09:05"], "Stay (min)": [3, 4]})
    >>> read_log(stays, start="in", duration="stay (min)")
    2 of 2 rows: mean gap 300 s, mean duration 210 s; durations read as minutes (from the header)
    """
    start, end, duration = _spec("start", start), _spec("end", end), _spec("duration", duration)
    if duration and end:
        raise InputError("give --duration or --end, not both")
    if not start and (end or not duration or hours is not None or weekdays is not None):
        raise InputError("a log needs --start COLUMN for the arrival times")
    if duration_unit is not None and not duration:
        raise InputError("--duration-unit describes --duration COLUMN, which is not given")
    checked_order(date_order)
    unit, decimal = checked_unit("--duration-unit", duration_unit), numbers.checked_decimal(decimal)
    start_unit = start_unit if start_unit == SPREADSHEET else checked_unit("--start-unit", start_unit)
    kept, zone, conditions = kept_hours(hours, weekdays), checked_zone(time_zone), _conditions(where)

    names = [name for name in (start, end, duration, *(each.column for each in conditions)) if name]
    expected = [value for each in conditions for value in each.values]
    table = read_table(source, list(dict.fromkeys(names)), sheet=sheet, encoding=encoding, values=expected)
    rows, warnings = table.lines.size, list(table.warnings)
    for condition in conditions:
        table = table.only(_matching(table, condition, warnings))
    _require_rows(table.lines.size, table)

    wanted, problems = np.ones(table.lines.size, bool), []
    arrivals = durations = read_as = None
    if start:
        columns = [table.named[name] for name in (start, end) if name]
        arrivals, *ends = moments(
            table, columns, order=date_order, unit=start_unit, zone=zone, decimal=decimal, needs_weekdays=bool(weekdays)
        )
        unknown = np.isnan(arrivals.seconds)
        problems.append((unknown, columns[0], f"{start} is not a date and time"))
        warnings += [warning for each in (arrivals, *ends) for warning in each.warnings]
        if arrivals.is_clock:
            warnings.append(f"{start} has no dates, so all rows are taken as one day; for more, give --start DATE+TIME")
        if weekdays is not None and not arrivals.dated:
            raise InputError(f"--weekdays needs dates, and {start} has none; give --start DATE+TIME")
        if kept is not None:
            wanted = unknown | kept.holds(arrivals.seconds + arrivals.offsets)
            if arrivals.is_utc and zone is None:
                warnings.append(
                    f"{start} is in UTC, and so are --hours and --weekdays; for local ones give --time-zone"
                )
        if end:
            shares_date = "+" in end and folded(end.split("+")[0]) == folded(start.split("+")[0])
            durations, read_as = _between(arrivals, ends[0], shares_date, start, end), f"{end} minus {start}"
            problems.append((~(durations >= 0), columns[1], f"{end} is not a time at or after {start}"))
    if duration:
        durations, read_as, notes = numbers.durations(table, table.named[duration], unit, decimal, "--duration-unit")
        problems.append((~(durations >= 0), table.named[duration], f"{duration} is not a duration of 0 or more"))
        warnings += notes

    usable, skipped = _usable(table, wanted, problems, warnings)
    _require_rows(int(usable.sum()), table, " within --hours and --weekdays" if kept else "")
    log = Log(
        None,
        None if durations is None else durations[usable],
        rows,
        int(usable.sum()),
        skipped,
        read_as,
        tuple(warnings),
    )
    if arrivals is None:
        return log
    offsets = arrivals.offsets[usable] if isinstance(arrivals.offsets, np.ndarray) else arrivals.offsets
    log = dataclasses.replace(log, times=arrivals.seconds[usable], _offsets=offsets, _dated=arrivals.dated, _hours=kept)
    return dataclasses.replace(log, warnings=(*warnings, *_strays(log, table.lines[usable], str(start)), *_thin(log)))


def _spec(name: str, columns: Any) -> str | None:
    if isinstance(columns, tuple | list):
        return "+".join(map(str, columns))
    if not isinstance(columns, str | int | None):
        raise InputError(f"{name} must be the name of a column, not {shown(columns)}")
    return None if columns is None else str(columns)


def _require_rows(count: int, table: Table, within: str = "") -> None:
    if count < 2:
        raise InputError(f"{table.name} has {count} row{'' if count == 1 else 's'} to use{within}; it needs at least 2")


def _conditions(where: Any) -> list[_Condition]:
    """Values given for one column are alternatives."""
    items = where.items() if isinstance(where, Mapping) else [where] if isinstance(where, str) else where or ()
    grouped: dict[tuple[str, bool], list[tuple[str, str]]] = collections.defaultdict(list)
    for item in items if hasattr(items, "__iter__") else [items]:
        keeps = True
        if isinstance(item, str) and "=" in item:
            column, _, value = item.partition("=")
            item, keeps = (column.removesuffix("!"), value), not column.endswith("!")
        if not isinstance(item, tuple | list) or len(item) != 2:
            raise InputError(f"--where takes COLUMN=VALUE or COLUMN!=VALUE, not {shown(item)}")
        values = item[1] if isinstance(item[1], tuple | list | set) else [item[1]]
        grouped[folded(str(item[0])), keeps] += [(str(item[0]), as_text(value)) for value in values]
    return [
        _Condition(pairs[0][0], [value for _, value in pairs], keeps) for (_, keeps), pairs in grouped.items() if pairs
    ]


def _are_equal(*texts: str) -> bool:
    # A spreadsheet turns 2 into 2.0 and gives a date a midnight, and a typist adds a full stop.
    return len({re.sub(r"(\.0?|[t ]00:00:00(\.0+)?)$", "", folded(text)) for text in texts}) == 1


def _matching(table: Table, condition: _Condition, warnings: list[str]) -> Mask:
    column, found = table.named[condition.column], np.zeros(table.lines.size, bool)
    for value in condition.values:
        matches = column.satisfies(functools.partial(_are_equal, value))
        if found.size and not matches.any():
            common = collections.Counter(itertools.islice(column, 100_000)).most_common(12)
            problem = f"no row of {table.name} has {condition.column}={shown(value)}; "
            problem += suggestion(value, listed([text for text, _ in common])) + (
                f". {table.doubt}" if table.doubt else ""
            )
            if condition.keeps:
                raise InputError(problem)
            warnings.append(problem)
        found |= matches
    return found == condition.keeps


def _between(starts: Moments, ends: Moments, shares_date: bool, start: str, end: str) -> Floats:
    """An end with no date of its own is the first such clock time from the start on."""
    if starts.is_clock and ends.dated:
        raise InputError(f"{end} has dates but {start} has none; give --start DATE+TIME")
    lengths = ends.seconds - starts.seconds
    if ends.is_clock and not isinstance(ends.offsets, np.ndarray):
        lengths = lengths - starts.offsets
    lengths = lengths.round(6)
    if not (ends.is_clock or shares_date):
        return lengths
    lengths = (lengths % DAY).round(6)
    overnight = (starts.seconds + starts.offsets) % DAY + lengths >= DAY
    # An end a little before its start is a fault in the log, and not a stay of nearly a day.
    longest = max(2 * np.nanmax(lengths[~overnight], initial=0), DAY / 2) if (lengths[~overnight] >= 0).any() else DAY
    return np.where(overnight & (lengths > longest), math.nan, lengths)


def _usable(
    table: Table, wanted: Mask, problems: list[tuple[Mask, Column, str]], warnings: list[str]
) -> tuple[Mask, dict[str, Any]]:
    usable, skipped, total = wanted.copy(), {}, int(wanted.sum())
    for bad, column, reason in problems:
        bad = bad & usable
        if bad.any():
            usable &= ~bad
            lines = skipped[reason] = table.lines[bad]
            more = "".join(f", {line}" for line in lines[2:6]) + (", ..." if lines.size > 6 else "")
            places = f"first at {table.first(bad, column)}" + (f"; then {lines[1]}{more}" if lines.size > 1 else "")
            problem = f"in {lines.size:,} of {total:,} rows of {table.name}, {reason} ({places})"
            if total - usable.sum() > _MOST_SKIPPED * total:
                raise InputError(f"{problem}; mend them, or leave them out with --where COLUMN!=VALUE")
            warnings.append(f"{problem}; they are skipped")
    return usable, skipped


def _strays(log: Log, lines: Any, name: str) -> list[str]:
    """A mistyped year, or a placeholder such as 1970-01-01, would stretch the mean gap unseen."""
    assert log.times is not None
    if log.usable < 20:
        return []
    low, high = np.quantile(log.times, [0.05, 0.95], method="nearest")
    far = (log.times < low - 3 * (high - low)) | (log.times > high + 3 * (high - low))
    if high == low or not far.any():
        return []
    return [
        f"in {far.sum():,} row{'s' if far.sum() > 1 else ''}, first at line {lines[far.argmax()]}, {name} is far from "
        "all the other times, which lengthens the mean gap; check for a wrong date"
    ]


def _thin(log: Log) -> list[str]:
    edges = 0 if log._hours is None else np.count_nonzero(~log._timeline[1])
    if edges <= 0.03 * log.usable:
        return []
    return [
        f"the windows hold about {log.usable / (edges + 1):.0f} arrivals each, and gaps are taken within them, so the "
        "mean gap is likely too short and the load too high; widen --hours"
    ]
