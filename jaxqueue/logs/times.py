"""Text as seconds. A cell that cannot be read is NaN; a column that could be read in two ways raises."""

import re

import numpy as np
import pandas as pd

from ..model.checks import InputError, shown

DATE_ORDERS = ("day-first", "month-first")

_DAY = 86_400
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:z|utc|(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
)
_DATE = r"(?P<a>\d{1,4})[-/.](?P<b>\d{1,2})[-/.](?P<c>\d{1,4})|(?P<year>\d{4}|\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_MOMENT = re.compile(rf"^(?:(?:{_DATE})(?:t|,?\s+|$))?(?:{_CLOCK})?$", re.IGNORECASE | re.ASCII)
_LENGTH = re.compile(r"^(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)$", re.ASCII)
_UNITS = {
    1e-3: "ms|msec|millis|milliseconds?",
    60.0: "mins?|minutes?",
    3600.0: "h|hrs?|hours?",
    float(_DAY): "days?",
}


def moments(cells: pd.Series, name: str, date_order: str | None) -> tuple[pd.Series, bool]:
    """Seconds since 1970 for dates, with or without clock times, and whether dates were missing.

    Plain numbers are taken as they are. Clock times alone count from midnight.
    """
    numbers = _numbers(cells)
    if numbers.notna().sum() >= max((cells != "").sum() / 2, 1):
        if numbers.abs().median() > 1e11:
            raise InputError(f"column {shown(name)} holds numbers too large for seconds, such as {cells.iloc[0]:.20}")
        return numbers * _unit(name), False
    parts = cells.str.extract(_MOMENT)
    hours = _numbers(parts["hour"])
    half = parts["half"].str.lower()
    hours = hours.where(half.isna(), hours.where(hours.between(1, 12)) % 12 + 12 * (half == "p"))
    zone = (_numbers(parts["zone_hour"]) * 3600 + _numbers(parts["zone_minute"]).fillna(0) * 60).fillna(0)
    clock = hours.where(hours < 24) * 3600 + _numbers(parts["minute"]) * 60
    clock += _numbers(parts["second"].str.replace(",", ".")).fillna(0) - zone.where(parts["sign"] == "+", -zone)
    if parts["a"].isna().all() and parts["year"].isna().all():
        return clock, True
    # In a column of clock times, a date with none is a missing time and not midnight.
    return _days(parts, name, date_order) * _DAY + (clock if parts["hour"].notna().any() else 0), False


def lengths(cells: pd.Series, name: str) -> pd.Series:
    """Seconds for h:mm:ss, or for numbers in the unit that the column's name gives (seconds if it gives none)."""
    two_parts = cells.str.fullmatch(r"\d+:\d\d")
    if two_parts.any():
        line = two_parts.idxmax()
        raise InputError(
            f"line {line}: {shown(name)} is {cells[two_parts].iloc[0]}, which could be h:mm or m:ss; write h:mm:ss"
        )
    parts = cells.str.extract(_LENGTH)
    clock = _numbers(parts[0]) * 3600 + _numbers(parts[1]) * 60 + _numbers(parts[2].str.replace(",", "."))
    return clock.fillna(_numbers(cells) * _unit(name))


def _numbers(cells: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(cells, errors="coerce").astype(np.float64)
    return numbers.where(np.isfinite(numbers))


def _unit(name: str) -> float:
    """Seconds in the unit that ends a name such as "Stay (min)" or "latency_ms"."""
    for seconds, words in _UNITS.items():
        if re.search(rf"(?:^|[^a-z])(?:{words})[)\]\s]*$", name.lower()):
            return seconds
    return 1.0


def _days(parts: pd.DataFrame, name: str, date_order: str | None) -> pd.Series:
    a, b, c = (_numbers(parts[key]) for key in "abc")
    year_first = parts["a"].str.len() == 4
    year_last = a.notna() & ~year_first
    day_first = bool(year_last.any()) and _is_day_first(a[year_last], b[year_last], c[year_last], name, date_order)
    year = a.where(year_first, c).fillna(_numbers(parts["year"]))
    fields = {
        "year": year.where(year >= 100, year + np.where(year < 69, 2000, 1900)),
        "month": b.where(year_first | day_first, a).fillna(_numbers(parts["month"])),
        "day": c.where(year_first, a if day_first else b).fillna(_numbers(parts["day"])),
    }
    dates = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
    return (dates - pd.Timestamp(0)).dt.days.astype(np.float64)


def _is_day_first(a: pd.Series, b: pd.Series, c: pd.Series, name: str, date_order: str | None) -> bool:
    if date_order is not None:
        return date_order == "day-first"
    if (a > 12).any() != (b > 12).any():
        return bool((a > 12).any())
    if len(set(zip(a, b, c, strict=True))) == 1:
        return True
    raise InputError(
        f"column {shown(name)} does not show whether the day or the month comes first; "
        "give --date-order day-first or --date-order month-first"
    )
