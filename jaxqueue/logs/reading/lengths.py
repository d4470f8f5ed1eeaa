"""A log's service times, from a column, a sum of columns or an end, and the checks on a unit that was assumed."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.checks import Floats, InputError
from . import numbers
from .cells import Column, Mask, words
from .sums import Term
from .table import Table
from .times import DAY, Moments

# A shorter log spans too few gaps to be a measure of anything.
_FEWEST_TO_JUDGE = 5
# No stay is this short in seconds. A plain "stay" may be on a web page, so there the numbers must be small and whole.
_SHORT_OF_A_STAY = 1000
_SMALL = 100
_IN_DAYS = re.compile(r"\b(a?los|nights?|days|(length|duration) ?of ?stay|verweildauer|s[e\xe9]jour|estancia)\b")


class Problem(NamedTuple):
    """Rows that cannot be used, the column to show a cell of, and why. Too many that are `is_limited` are an error."""

    rows: Mask
    column: Column
    reason: str
    is_limited: bool = True


class Lengths(NamedTuple):
    """`assumed` holds the columns whose unit was assumed."""

    seconds: Floats
    read_as: str
    assumed: Sequence[Column]
    problems: list[Problem]
    warnings: list[str]


def summed(table: Table, terms: list[Term], unit: str | None, decimal: str | None) -> Lengths:
    """`unit` is for the terms that have none of their own."""
    if unit and all(term.has_unit for term in terms):
        raise InputError("each term of --duration has its own unit; leave out --duration-unit")
    total: Floats | None = None
    ways = []
    assumed: list[Column] = []
    problems = []
    warnings = []
    for term in terms:
        if term.column is None:
            continue
        column = table.named[term.column]
        if term.has_unit:
            values, notes = numbers.numbers(table, column, decimal)
            ways.append(f"{term.factor:.6g} s times {column.name}")
        else:
            values, read_as, is_assumed, notes = numbers.durations(table, column, unit, decimal, "--duration-unit")
            times = "" if term.factor == 1 else f"{term.factor:.6g} times "
            ways.append(read_as if terms == [Term(term.column)] else f"{times}{column.name} in {read_as}")
            assumed += [column] if is_assumed else []
        wanted = "a number" if term.has_unit else "a duration"
        problems.append(Problem(~(values >= 0), column, f"{term.column} is not {wanted} of 0 or more"))
        warnings += notes
        values *= term.factor
        total = values if total is None else np.add(total, values, out=total)
    assert total is not None
    if constant := sum(term.factor for term in terms if term.column is None):
        total += constant
        ways.append(f"{constant:.6g} s")
    if len(terms) > 1 or terms[0].factor != 1:
        numbers.round_off(total)
    return Lengths(total, " plus ".join(ways), assumed, problems, warnings)


def between(starts: Moments, ends: Moments, shares_date: bool, start: str, end: str) -> Floats:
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


def refuse_if_absurd(lengths: Lengths, arrivals: Moments | None, rows: Mask, start: str | None) -> None:
    """Refuse an assumed unit that the `rows` themselves contradict."""
    start_is_assumed = arrivals is not None and arrivals.is_assumed
    if not (lengths.assumed or start_is_assumed) or not rows.any():
        return
    if len(lengths.assumed) == 1 and lengths.assumed[0].known_unit is None:
        _refuse_if_days(lengths.assumed[0].name, lengths.seconds[rows], arrivals, rows)
    if arrivals is None or rows.sum() < _FEWEST_TO_JUDGE:
        return
    mean = lengths.seconds.mean(where=rows)
    span = arrivals.seconds.max(where=rows, initial=-np.inf) - arrivals.seconds.min(where=rows, initial=np.inf)
    if mean > span > 0:
        flags = [f"--duration-unit for {column.name}, such as ms" for column in lengths.assumed[:1]]
        flags += [f"--start-unit for {start}"] if start_is_assumed else []
        raise InputError(
            f"the mean duration would be {mean:.6g} s, longer than the whole log's {span:.6g} s, so a unit that was "
            f"assumed must be wrong; give {', or '.join(flags)}"
        )


def _refuse_if_days(name: str, values: Floats, arrivals: Moments | None, rows: Mask) -> None:
    typical = np.median(values)
    if typical >= _SHORT_OF_A_STAY:
        return
    is_small_and_whole = typical < _SMALL and not (values % 1).any()
    if _IN_DAYS.search(words(name)) or (is_small_and_whole and re.search(r"\bstays?\b", words(name))):
        cause = "under such a header"
    elif typical < _SMALL and arrivals is not None and arrivals.dated and _has_no_clock(arrivals, rows):
        cause = "beside dates with no clock time"
    else:
        return
    raise InputError(
        f"{name} has no unit, and numbers such as {typical:g} {cause} are hardly seconds; "
        "give --duration-unit days, or h, min or s"
    )


def _has_no_clock(arrivals: Moments, rows: Mask) -> bool:
    return not ((arrivals.seconds + arrivals.offsets)[rows] % DAY).any()
