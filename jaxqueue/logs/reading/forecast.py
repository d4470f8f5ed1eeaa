"""A table of intervals, each with a volume of calls and their handle time."""

import collections
import dataclasses
import re
from typing import Any

import numpy as np

from ...model.checks import Floats, InputError, shown
from . import numbers
from .cells import Column, folded
from .table import TOTAL, Table, listed, read_table
from .units import SECONDS, checked_unit, unit_in, unit_named

MOST_INTERVALS = 200_000

# For each role, patterns of headers in order of preference.
_ROLES = {
    "--volume": (
        r"offered",
        r"\b(calls?|volumes?|vol|contacts|arrivals|chats|tickets|emails|requests|interactions|anrufe|appels|llamadas)\b",
        r"\b(forecast|demand|count)\b",
    ),
    "--handle-time": (r"\baht\b|handl(e|ing) ?time", r"\b(duration|service time|handle|dauer|dmt|tmo)\b"),
    "--start": (r"\b(start|from|begin|beginn)\b", r"\b(interval|time|period|slot|hour|zeit|heure|hora)\b"),
}
_CLOCK = re.compile(r"(?<![\d:])(\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?|(?=\s*[ap]\.?m))\s*(?:([ap])\.?m)?")


@dataclasses.dataclass(frozen=True)
class Forecast:
    """`volumes` are calls in each interval of `width` seconds. `labels` are the other columns, as text."""

    labels: list[Column]
    volumes: Floats
    handle_times: Floats | None
    width: float
    summary: str
    warnings: list[str]


def read_forecast(
    source: Any,
    *,
    start: str | None = None,
    volume: str | None = None,
    handle_time: str | None = None,
    width: float | None = None,
    duration_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Forecast:
    """Columns that are not named are told by their headers. No row is skipped: each interval needs its agents."""
    unit, decimal = checked_unit("--duration-unit", duration_unit), numbers.checked_decimal(decimal)
    names = [name for name in (start, volume, handle_time) if name]
    table = read_table(source, names, recognises=_has_a_role, sheet=sheet, encoding=encoding, most_lines=MOST_INTERVALS)
    if table.lines.size > MOST_INTERVALS:
        raise InputError(f"{table.name} has {table.lines.size:,} rows; a forecast may have {MOST_INTERVALS:,}")
    warnings = list(table.warnings)
    totals = np.any([column.satisfies(_is_total) for column in table.columns], axis=0)
    if totals.any():
        warnings.append(f"{totals.sum():,} rows of totals are left out, the first at line {table.lines[totals][0]}")
        table = table.only(~totals)
    if not table.lines.size:
        raise InputError(f"{table.name} has no rows below its header")

    left = [column for column in table.columns if column.name or any(column)]
    handles = _take(table, left, "--handle-time", handle_time)
    calls = _take(table, left, "--volume", volume)
    if calls is None:
        columns = ", ".join(listed([column.name for column in table.columns]))
        raise InputError(f"{table.name} has no column that looks like a volume; give --volume, one of {columns}")
    if width is None:
        width = _width(table, [table.named[start]] if start else left, warnings)
    volumes, notes = numbers.numbers(table, calls, decimal, any_unit=True)
    _require(table, calls, ~(volumes >= 0), "a number of 0 or more")
    summary = f"{volumes.size:,} intervals of {width / 60:g} min; volume from {calls.name}"
    if (per := re.search(r"(?:/|\bper) ?([a-z]+)", _words(calls.name))) and (period := unit_named(per[1])):
        volumes, summary = volumes * width / SECONDS[period], f"{summary}, read as a rate per {period[:-1]}"
    handle_times = None
    if handles is not None:
        handle_times, read_as = _handle_times(table, handles, volumes > 0, unit, decimal, warnings)
        summary += f"; handle time from {handles.name}, read as {read_as}"
    if table.doubt and not all(text.isascii() for column in left for text in (column.name, *column)):
        warnings.append(table.doubt)
    return Forecast(left, volumes, handle_times, width, summary, warnings + notes)


def _words(header: str) -> str:
    return folded(re.sub("(?<=[a-z])(?=[A-Z])|_", " ", header))


def _has_a_role(header: str) -> bool:
    return len(header) < 40 and any(re.search(each, _words(header)) for role in _ROLES.values() for each in role)


def _is_total(cell: str) -> bool:
    return bool(TOTAL.fullmatch(folded(cell)))


def _take(table: Table, left: list[Column], flag: str, given: str | None) -> Column | None:
    """The column for a role, removed from those `left`."""
    found = [column for column in left if given and column.name == table.named[given].name]
    for pattern in () if given else _ROLES[flag]:
        found = found or [column for column in left if re.search(pattern, _words(column.name))]
    if len(found) > 1:
        choices = " and ".join(listed([column.name for column in found]))
        raise InputError(f"{table.name} has several columns that could do, {choices}; name one with {flag}")
    for column in found:
        left.remove(column)
    return table.named[given] if given else next(iter(found), None)


def _require(table: Table, column: Column, bad: Any, wanted: str) -> None:
    if bad.any():
        more = f", nor are {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
        raise InputError(f"{table.name} {table.first(bad, column)} in {column.name} is not {wanted}{more}; mend it")


def _handle_times(
    table: Table, column: Column, needed: Any, unit: str | None, decimal: str | None, warnings: list[str]
) -> tuple[Floats, str]:
    seconds, read_as, notes = numbers.durations(table, column, unit, decimal, "--duration-unit", "minutes")
    _require(table, column, needed & ~(seconds > 0), "a handle time above 0")
    warnings += notes
    used, unit = seconds[needed], unit or unit_in(column.name)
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
    return seconds, read_as


def _width(table: Table, columns: list[Column], warnings: list[str]) -> float:
    """The commonest step between the clock times at which intervals start, which must also be the least."""
    ranked = [column for each in _ROLES["--start"] for column in columns if re.search(each, _words(column.name))]
    for column in (*ranked, *columns):
        clocks = np.unique([_seconds(match) for cell in column if (match := _CLOCK.search(folded(cell)))])
        if clocks.size > 1:
            steps = np.diff(clocks)
            width = float(min(collections.Counter(steps.tolist()).items(), key=lambda pair: (-pair[1], pair[0]))[0])
            if (steps % width).any() or width >= 43_200:
                raise InputError(
                    f"the times in {shown(column.name)} are not evenly spaced; give --interval, such as 30min"
                )
            if (missing := (steps > width) & (steps <= 4 * width)).any():
                hour, minute = divmod(int(clocks[missing.argmax()]) // 60, 60)
                warnings.append(
                    f"{column.name} skips a time after {hour}:{minute:02}; every row is taken as {width / 60:g} min"
                )
            return width
    raise InputError(
        f"{table.name} has no column of clock times to show an interval's length; give --interval, such as 30min"
    )


def _seconds(match: re.Match[str]) -> int:
    hour = int(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else int(match[1])
    # A spreadsheet's 08:30 may be stored as 08:29:59.999.
    return round((3600 * hour + 60 * int(match[2] or 0) + int(match[3] or 0)) / 5) * 5
