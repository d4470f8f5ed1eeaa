"""Dates whose order of day, month and year is settled by looking at all of them."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.checks import Floats, InputError, shown, suggestion
from .cells import distinct, slices

DATE_ORDERS = ("day-first", "month-first", "year-first")

KNOWN, SEPARATED, COMPACT, SERIAL = range(4)
"""How a date is written: in an order that shows, as 01/02/24, as 240102, or as a spreadsheet's day number."""

SERIAL_OF_1970 = 25_569

_POSITIONS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}


def checked_order(order: str | None) -> None:
    if order not in (None, *DATE_ORDERS):
        raise InputError(f"--date-order {shown(order)} is unknown; {suggestion(str(order), DATE_ORDERS)}")


def packed(kind: int, first: Any, second: Any, third: Any) -> Any:
    """A date as one number, with its fields as written; year first if the kind is KNOWN."""
    return ((kind * 1e5 + first) * 1e4 + second) * 1e4 + third


def to_days_since_1970(columns: Sequence[Floats], name: str, order: str | None, must_be_right: bool) -> None:
    """Unpack, in place, columns of dates that share an order.

    Unless it `must_be_right`, a log of one day needs no order.
    """
    parts = [part for column in columns for part in slices(column)]
    dates = {code: _fields(code) for part in parts for code in distinct(part)[1].tolist()}
    orders = {KNOWN: "year-first"}
    for kind, settle in ((SEPARATED, _separated_order), (COMPACT, _compact_order)):
        if written := [fields for its_kind, fields in dates.values() if its_kind == kind]:
            is_one_day = len(dates) == 1 and not must_be_right
            orders[kind] = settle(written, order, is_one_day) or _ask(name, written)
    days = {
        code: fields[0] - SERIAL_OF_1970 if kind == SERIAL else _day(fields, orders[kind])
        for code, (kind, fields) in dates.items()
    }
    for part in parts:
        index, codes = distinct(part)
        part[:] = np.array([*(days[code] for code in codes.tolist()), math.nan])[index]


def _fields(code: float) -> tuple[int, tuple[int, int, int]]:
    whole = int(code)
    return whole // 10**13, (whole // 10**8 % 10**5, whole // 10**4 % 10**4, whole % 10**4)


def _day(fields: tuple[int, int, int], order: str) -> float:
    year, month, day = (fields[position] for position in _POSITIONS[order])
    year += 0 if year >= 100 else 2000 if year < 69 else 1900
    try:
        return (datetime.date(year, month, day) - datetime.date(1970, 1, 1)).days if 1700 < year < 2200 else math.nan
    except ValueError:
        return math.nan


def _span(written: list[tuple[int, int, int]], order: str) -> float:
    """The days from first to last, or NaN if some date does not exist in that order."""
    return float(np.ptp([_day(fields, order) for fields in written]))


def _separated_order(written: list[tuple[int, int, int]], order: str | None, is_one_day: bool) -> str | None:
    if order is not None:
        return order
    possible = {each: {fields for fields in written if not math.isnan(_day(fields, each))} for each in DATE_ORDERS}
    by_day = possible["day-first"]
    by_month = possible["month-first"]
    if not by_day and not by_month:
        return "year-first"
    if by_day > by_month or by_month > by_day:
        order = "day-first" if by_day > by_month else "month-first"
        # 24/03/14 and 24/03/15 are a year apart, or a day.
        return None if 10 * _span(written, "year-first") < _span(written, order) else order
    return "day-first" if is_one_day or all(fields[0] == fields[1] for fields in by_day | by_month) else None


def _compact_order(written: list[tuple[int, int, int]], order: str | None, is_one_day: bool) -> str | None:
    spans = {each: _span(written, each) for each in DATE_ORDERS}
    if order is not None and not math.isnan(spans[order]):
        return order
    rivals = [span for each, span in spans.items() if each != "year-first" and not math.isnan(span)]
    return None if rivals and not is_one_day and not spans["year-first"] <= 10 * min(rivals) else "year-first"


def _ask(name: str, written: list[tuple[int, int, int]]) -> str:
    short = all(fields[2] < 100 for fields in written)
    raise InputError(
        f"the dates in {shown(name)} do not show whether the day or the month comes first; give --date-order day-first "
        f"or --date-order month-first{' (or year-first)' if short else ''}"
    )
