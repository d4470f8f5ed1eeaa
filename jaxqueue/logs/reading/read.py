"""`read_log`: from a table to arrival times and durations, in seconds."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.checks import Floats, InputError, shown
from ..fitting.patience import fit_patience
from . import hang_ups, numbers
from .cells import Column, Mask, folded, memory_returned
from .choice import Choose, chosen
from .dates import checked_order
from .hours import Hours, kept_hours
from .lengths import Lengths, Problem, between, refuse_if_absurd, summed
from .log import Log
from .programs import Program
from .strays import YEAR_OR_SO, placeholders, strays, stretched
from .sums import terms_of
from .table import Table, open_table
from .times import SPREADSHEET, Moments, checked_zone, moments
from .units import checked_unit
from .where import conditions_of, matching

_MOST_SKIPPED = 0.1


@memory_returned()
def read_log(
    source: Any,
    start: str | Choose | None = None,
    duration: str | Choose | None = None,
    end: str | None = None,
    where: Any = None,
    date_order: str | None = None,
    *,
    wait: str | None = None,
    abandoned: Any = None,
    hours: Any = None,
    weekdays: Any = None,
    duration_unit: str | None = None,
    start_unit: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Log:
    """Read arrival times and durations from a file or a DataFrame.

    Each argument is the flag of the same name, and messages name it as the flag. A column is given by its name or by
    its number from 1. With no columns given, they are chosen if the choice is clear, and `warnings` says which. Rows
    that cannot be read are skipped and listed.

    Args:
        source: a DataFrame, or the path of delimited text, xlsx, JSON Lines, Parquet or an access log, compressed or
            not.
        start: the column of arrival times, or "DATE+TIME" for two.
        duration: the column of service times: numbers, or h:mm:ss. Or a sum, such as "30ms*Tokens + 1s".
        end: the column of end times, in place of `duration`.
        where: the rows to keep, as {"outcome": "AGENT"}, {"team": ["A", "B"]}, or text such as "outcome!=HANG".
        date_order: "day-first", "month-first" or "year-first", if the dates do not show it.
        wait: the column of waits, until answered or until hanging up. With `abandoned` it gives `Log.patience`.
        abandoned: the rows of those who hung up, in the form of `where`. They count as arrivals, with no duration.
        hours: the clock times to keep: "10-11" is from 10:00 up to 11:00.
        weekdays: the days to keep, such as "Sun-Thu" or "Sat,Sun".
        duration_unit: "ms", "s", "min", "h", "days", "m:ss" or "h:mm". By default the header's, or else seconds.
        start_unit: the same for times that are plain numbers, or "spreadsheet" for its day numbers.
        time_zone: the local clock, such as "Europe/Zurich". Times with no zone of their own are taken to be on it.
        decimal: "point" or "comma", if the numbers do not show it.
        sheet: the sheet of a workbook, or the file in a zip.
        encoding: the code page, such as "cp1251", if the text is not Unicode or Windows-1252.

    Raises:
        ValueError: if a column, a unit or a date can be read in two ways, or over a tenth of the rows in none. The
            message names the argument that settles it.

    Example:
        >>> import jaxqueue as jq
        >>> import pandas as pd
        >>> stays = pd.DataFrame({"In": ["2024-03-14 09:00", "2024-03-14 09:05"], "Stay (min)": [3, 4]})
        >>> jq.read_log(stays, start="in", duration="stay (min)")
        2 of 2 rows: mean gap 300 s, mean duration 210 s; durations read as minutes (from the header)
    """
    start = start if isinstance(start, Choose) else _spec("start", start)
    duration = duration if isinstance(duration, Choose) else _spec("duration", duration)
    end = _spec("end", end)
    wait = _spec("wait", wait)
    gave_up = hang_ups.hang_up_condition(abandoned, wait)
    if duration and end:
        raise InputError("give --duration or --end, not both")
    if not (start or duration or end):
        duration = Choose.NEEDED if duration_unit else Choose.IF_ANY
        start = Choose.NEEDED
    elif not start and (end or any(each is not None for each in (hours, weekdays))):
        start = Choose.NEEDED
    if duration_unit is not None and not (duration or wait):
        raise InputError("--duration-unit describes --duration COLUMN, which is not given")
    checked_order(date_order)
    unit = checked_unit("--duration-unit", duration_unit)
    start_unit = start_unit if start_unit == SPREADSHEET else checked_unit("--start-unit", start_unit)
    decimal = numbers.checked_decimal(decimal)
    kept = kept_hours(hours, weekdays)
    zone = checked_zone(time_zone)
    conditions = conditions_of(where)

    tests = [*conditions, gave_up] if gave_up else conditions
    others = [each.column for each in tests] + ([wait] if wait else [])
    given = list(dict.fromkeys(name for name in (start, end, duration, *others) if isinstance(name, str)))
    expected = [value for each in tests for value in each.values]
    with open_table(source, given, sheet=sheet, encoding=encoding, values=expected) as opened:
        start, duration, end, warnings = chosen(opened, start, duration, end)
        if unit and not (duration or wait):
            raise InputError("--duration-unit describes --duration COLUMN, which is not given")
        terms = terms_of(duration, opened) if duration else []
        starts = [start] if start else []
        services = [end] if end else [term.column for term in terms if term.column]
        evidence = [title for title in opened.program.evidence if opened.has(title)] if opened.program else []
        table = opened.read(list(dict.fromkeys([*starts, *services, *others, *evidence])))
    rows = table.lines.size
    warnings += table.warnings
    for condition in conditions:
        kept_rows = matching(table, condition, warnings)
        warnings += [] if gave_up else hang_ups.filtered_hang_ups(table, condition, kept_rows)
        table = table.only(kept_rows)
    table = _arrivals_only(table, opened.program, starts, services, warnings)
    _require_rows(table.lines.size, table)

    lengths = summed(table, terms, unit, decimal) if terms else None
    waits = hang_ups.waits_in(table, wait, unit, decimal) if wait else None
    hung_up = hang_ups.who_hung_up(table, gave_up, warnings) if gave_up else None
    arrivals = None
    problems = []
    on_units = []
    wanted = np.ones(table.lines.size, bool)
    if start:
        columns = [table.named[name] for name in (start, end) if name]
        arrivals, *ends = moments(
            table, columns, order=date_order, unit=start_unit, zone=zone, decimal=decimal, needs_weekdays=bool(weekdays)
        )
        on_units += [warning for each in (arrivals, *ends) for warning in each.warnings]
        wanted = _within(kept, arrivals, start, weekdays is not None, warnings)
        problems = _start_problems(arrivals, columns[0], start)
        if end:
            lengths = _until(arrivals, ends[0], columns[1], start, end)
            lengths = hang_ups.less_waits(lengths, waits, str(wait)) if waits else lengths
    if lengths and hung_up is not None:
        lengths = hang_ups.of_answered(lengths, hung_up)
    for each in filter(None, (lengths, waits)):
        problems += each.problems
        on_units += each.warnings

    usable, skipped = _usable(table, wanted, problems, warnings)
    _require_rows(int(usable.sum()), table, " within --hours and --weekdays" if kept else "")
    if lengths:
        unreadable = np.any([np.isnan(lengths.seconds), *(each.rows for each in problems)], axis=0)
        refuse_if_absurd(lengths, arrivals, ~unreadable, start)
    lines = _kept(table.lines, usable)
    log = Log(None, None, rows, lines.size, skipped, None, ())
    if lengths:
        log = dataclasses.replace(log, durations=_kept(lengths.seconds, usable), duration_unit=lengths.read_as)
    if arrivals is not None:
        times = _kept(arrivals.seconds, usable)
        offsets = _kept(arrivals.offsets, usable) if isinstance(arrivals.offsets, np.ndarray) else arrivals.offsets
        log = dataclasses.replace(log, times=times, _offsets=offsets, _dated=arrivals.dated, _hours=kept)
        warnings += [*stretched(times, lines, str(start), arrivals.dated, kept is not None), *_thin(log)]
    if hung_up is not None:
        log = _with_hang_ups(log, _kept(hung_up, usable), waits and _kept(waits.seconds, usable), warnings)
    elif log.durations is not None:
        warnings += hang_ups.zero_durations(log.durations)
    return dataclasses.replace(log, warnings=(*warnings, *on_units))


def _with_hang_ups(log: Log, hung_up: Mask, waits: Floats | None, warnings: list[str]) -> Log:
    durations = None if log.durations is None else hang_ups.filled_in(log.durations, hung_up)
    log = dataclasses.replace(log, durations=durations, abandoned=hung_up, waits=waits)
    if waits is None:
        warnings.append("those who hung up count as demand, but their patience is unknown without --wait COL")
        return log
    fitted = fit_patience(waits, hung_up)
    warnings += fitted.warnings
    return dataclasses.replace(log, patience=fitted.law)


def _spec(name: str, columns: Any) -> str | None:
    if isinstance(columns, tuple | list):
        return "+".join(map(str, columns))
    if not isinstance(columns, str | int | None):
        raise InputError(f"{name} must be the name of a column, not {shown(columns)}")
    return None if columns is None else str(columns) or None


def _kept(values: NDArray[Any], rows: Mask) -> NDArray[Any]:
    return values if rows.all() else values[rows]


def _require_rows(count: int, table: Table, within: str = "") -> None:
    if count < 2:
        raise InputError(f"{table.name} has {count} row{'' if count == 1 else 's'} to use{within}; it needs at least 2")


def _arrivals_only(
    table: Table, program: Program | None, starts: Sequence[str], services: Sequence[str], warnings: list[str]
) -> Table:
    """Leave out the rows that a program writes for other things than arrivals."""
    if program is None or program.remarks is None:
        return table
    evidence = {title: table.named[title] for title in program.evidence if title in table.named}
    kept = np.ones(table.lines.size, bool)
    for remark in program.remarks(evidence, *([table.named[name] for name in names] for names in (starts, services))):
        if (rows := remark.rows & kept).any():
            fate = "left out" if remark.leaves_out else "kept"
            warnings.append(
                f"{rows.sum():,} rows, first at line {table.lines[rows.argmax()]}, are {fate}: {remark.reason}"
            )
            kept &= ~(rows & remark.leaves_out)
    return table.only(kept)


def _within(hours: Hours | None, arrivals: Moments, start: str, needs_dates: bool, warnings: list[str]) -> Mask:
    """The rows within the hours. Those with no time count too, so that they are reported."""
    if arrivals.is_clock:
        warnings.append(f"{start} has no dates, so all rows are taken as one day; for more, give --start DATE+TIME")
    if needs_dates and not arrivals.dated:
        raise InputError(f"--weekdays needs dates, and {start} has none; give --start DATE+TIME")
    if hours is None:
        return np.ones(arrivals.seconds.size, bool)
    if arrivals.is_utc:
        warnings.append(f"{start} is in UTC, and so are --hours and --weekdays; for local ones give --time-zone")
    return np.isnan(arrivals.seconds) | hours.holds(arrivals.seconds + arrivals.offsets)


def _start_problems(arrivals: Moments, column: Column, start: str) -> list[Problem]:
    times = arrivals.seconds
    far = strays(times, arrivals.dated)
    problems = [
        Problem(np.isnan(times), column, f"{start} is not a date and time"),
        Problem(far, column, f"{start} is far from all the other times", is_limited=False),
    ]
    if arrivals.dated:
        problems.append(Problem(placeholders(times), column, f"{start} is a placeholder for a missing date"))
    return problems


def _until(arrivals: Moments, ends: Moments, column: Column, start: str, end: str) -> Lengths:
    shares_date = "+" in end and folded(end.split("+")[0]) == folded(start.split("+")[0])
    seconds = between(arrivals, ends, shares_date, start, end)
    problems = [Problem(~(seconds >= 0), column, f"{end} is not a time at or after {start}")]
    if ends.dated and (long := seconds >= YEAR_OR_SO).any():
        far = long & strays(ends.seconds, dated=True)
        problems.append(Problem(far, column, f"{end} is far from all the other times", is_limited=False))
    return Lengths(seconds, f"{end} minus {start}", (), problems, [])


def _usable(table: Table, wanted: Mask, problems: list[Problem], warnings: list[str]) -> tuple[Mask, dict[str, Any]]:
    usable = wanted.copy()
    total = int(wanted.sum())
    skipped = {}
    unreadable = 0
    for problem in problems:
        bad = problem.rows & usable
        if bad.any():
            usable &= ~bad
            lines = skipped[problem.reason] = table.lines[bad].astype(np.int64)
            more = "".join(f", {line}" for line in lines[2:6]) + (", ..." if lines.size > 6 else "")
            then = f"; then {lines[1]}{more}" if lines.size > 1 else ""
            places = f"first at {table.first(bad, problem.column)}{then}"
            finding = f"in {lines.size:,} of {total:,} rows of {table.name}, {problem.reason} ({places})"
            unreadable += lines.size * problem.is_limited
            if unreadable > _MOST_SKIPPED * total:
                raise InputError(f"{finding}; mend them, or leave them out with --where COLUMN!=VALUE")
            warnings.append(f"{finding}; they are skipped")
    return usable, skipped


def _thin(log: Log) -> list[str]:
    edges = 0 if log._hours is None else np.count_nonzero(~log._timeline[1])
    if edges <= 0.03 * log.usable:
        return []
    return [
        f"the windows hold about {log.usable / (edges + 1):.0f} arrivals each, and gaps are taken within them, so the "
        "mean gap is likely too short and the load too high; widen --hours"
    ]
