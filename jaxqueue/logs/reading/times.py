"""Moments from text: dates, clock times, zones and counts of seconds. A cell that cannot be read is NaN."""

import dataclasses
import re
import zoneinfo
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.checks import Floats, InputError, shown
from . import dates
from .cells import Column, Digits, distinct
from .numbers import numbers
from .table import Table
from .units import SECONDS, unit_in

DAY = 86_400
SPREADSHEET = "spreadsheet"

_MONTHS = (
    *("jan|ene|gen", "feb|f[e\xe9]v", "m[a\xe4]r|mrz", "apr|avr|abr", "ma[yig]|mei", "jun|juin|giu", "jul|juil|lug"),
    *("aug|ao[u\xfb]|ago", "se[pt]", "o[ck]t|ott|out", "nov", "d[e\xe9i][cz]"),
)
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11},
}
_NAME, _NTH = r"(?P<name>[^\W\d_]{3,})\.?", "(?:st|nd|rd|th)?"
_DATES = {
    r"(?P<a>0000)[-/.\u5e74] ?(?P<b>00?)[-/.\u6708] ?(?P<c>00?)[.\u65e5]?": dates.KNOWN,
    r"(?P<a>00?)[-/.] ?(?P<b>00?)[-/.] ?(?P<c>0000|00)": dates.SEPARATED,
    rf"(?P<c>00?){_NTH}\.?[-/ ]?{_NAME},?[-/ ]?(?P<a>0000|00)": dates.KNOWN,
    rf"{_NAME}[-/ ]+(?P<c>00?){_NTH},?[-/ ]+(?P<a>0000|00)": dates.KNOWN,
    rf"(?P<a>0000)[-/ ]{_NAME}[-/ ](?P<c>00?)": dates.KNOWN,
    r"(?P<a>0000)(?P<b>00)(?P<c>00)(?:\.0)?": dates.KNOWN,
    r"(?P<a>00)(?P<b>00)(?P<c>00)(?:\.0)?": dates.COMPACT,
    r"(?P<a>00000)(?P<b>)(?P<c>)(?:\.0)?": dates.SERIAL,
}
_ZONE = rf"\s*(?P<zone>{'|'.join(_ZONES)})?\s*(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
_CLOCK = (
    r"(?P<hour>00?)(?:(?::|h(?=0)|\.(?=00\.00))(?P<minute>00)(?:[:.](?P<second>00)(?:[.,:](?P<fraction>0+))?)?|(?=\s*[ap]))"
    rf"\s*(?:(?P<half>[ap])\.? ?m\.?)?{_ZONE}"
)
_PACKED_CLOCK = rf"(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:[.,](?P<fraction>0+))?)?(?P<half>){_ZONE}"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
# A typed date joined to a column of clock times brings a midnight of its own, which is passed over.
_BETWEEN = r"(?:[t ](?P<midnight>00?:00(?::00(?:\.0+)?)?)(?=\s+00?:))?(?:[t_:]|,?\s+(?:at |- )?)"
_MOMENTS = [
    (re.compile(_CLOCK), None),
    *((re.compile(f"{_WEEKDAY}{date}(?:{_BETWEEN}{_CLOCK})?"), kind) for date, kind in _DATES.items()),
    *((re.compile(f"{date}[t _]{_PACKED_CLOCK}"), kind) for date, kind in _DATES.items()),
    (re.compile(f"(?P<a>0000)(?P<b>00)(?P<c>00){_PACKED_CLOCK}"), dates.KNOWN),
]
_EPOCHS = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}


@dataclasses.dataclass(frozen=True)
class Moments:
    """Seconds since 1970 in UTC; as written if no zone is known, and since midnight or some origin if not `dated`.

    Adding `offsets` gives the time on the local clock. `is_clock` says that the cells are clock times alone.
    """

    seconds: Floats
    offsets: Floats | float = 0.0
    dated: bool = True
    is_clock: bool = False
    is_utc: bool = False
    warnings: tuple[str, ...] = ()


def checked_zone(name: str | None) -> zoneinfo.ZoneInfo | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(f"--time-zone {shown(name)} is unknown; write one such as Europe/Zurich or UTC") from None


def moments(
    table: Table,
    columns: Sequence[Column],
    *,
    order: str | None = None,
    unit: str | None = None,
    zone: zoneinfo.ZoneInfo | None = None,
    decimal: str | None = None,
    needs_weekdays: bool = False,
) -> list[Moments]:
    """Read columns that share an order of day and month. `unit` is that of plain numbers."""
    fields = [column.by_shape(_moment, 4) for column in columns]
    is_written = [_is_written(*each) for each in fields]
    packed = [each[0] for each, written in zip(fields, is_written, strict=True) if written]
    days = iter(dates.days_since_1970(packed, columns[0].name, order, needs_weekdays or zone is not None))
    return [
        _written(column.name, next(days), each, zone) if written else _counted(table, column, unit, zone, decimal)
        for column, each, written in zip(columns, fields, is_written, strict=True)
    ]


def _moment(shape: str, digits: Digits) -> list[Any] | None:
    """The packed date, the seconds since midnight, the zone's offset, and 1 for a plain number."""
    if shape != "0" * 14 and re.fullmatch(r"[-+]?0*[.,]?0*(?:e[-+]?0+)?|0{1,3}(?:[, ']000)+(?:\.0*)?", shape):
        return [np.nan, np.nan, np.nan, 1.0]
    match, kind = next(((match, kind) for pattern, kind in _MOMENTS if (match := pattern.fullmatch(shape))), (None, 0))
    if match is None:
        return None
    date: Any = np.nan
    clock = offset = date
    if kind is not None:
        name = match.groupdict().get("name")
        month = (
            next((n for n, names in enumerate(_MONTHS, 1) if re.match(names, name)), 0)
            if name
            else digits.at(match, "b")
        )
        date = dates.packed(kind, digits.at(match, "a"), month, digits.at(match, "c"))
    if match["hour"]:
        hour, minute, second = (
            digits.at(match, "hour"),
            digits.at(match, "minute"),
            digits.decimal(match, "second", "fraction"),
        )
        if match["half"]:
            hour = np.where((hour >= 1) & (hour <= 12), hour % 12 + 12 * (match["half"] == "p"), np.nan)
        clock = hour * 3600 + minute * 60 + second
        exists = (clock <= DAY) & (minute < 60) & (second < 61)
        if match.groupdict().get("midnight"):
            exists &= digits.at(match, "midnight") == 0
        date, clock = np.where(exists, date, np.nan), np.where(exists, clock, np.nan)
        if match["zone"] or match["sign"]:
            shift = digits.at(match, "zone_hour") * 3600 + digits.at(match, "zone_minute") * 60
            offset = _ZONES.get(match["zone"], 0) * 3600 + (-shift if match["sign"] == "-" else shift)
    return [date, clock, offset, 0.0]


def _is_written(packed: Floats, clock: Floats, offsets: Floats, is_number: Floats) -> bool:
    return bool(np.count_nonzero(is_number == 0) > np.count_nonzero(is_number == 1))


def _written(name: str, days: Floats, fields: list[Floats], zone: zoneinfo.ZoneInfo | None) -> Moments:
    packed, clock, offsets, _ = fields
    dated, warnings = not np.isnan(packed).all(), []
    if dated and np.isnan(clock).all():
        warnings.append(f"{name} has no clock times, so each day's rows all fall at midnight; give DATE+TIME columns")
        clock = np.zeros_like(clock)
    # In a column of clock times, a date with none is a missing time and not midnight.
    local = days * DAY + clock if dated else clock
    unzoned = np.isnan(offsets) & ~np.isnan(local)
    if zone is not None and dated:
        seconds = local - np.where(unzoned, _offsets(local, zone, is_local=True), offsets)
        return Moments(seconds, _offsets(seconds, zone, is_local=False), warnings=tuple(warnings))
    if np.isnan(offsets).all():
        return Moments(local, 0.0, dated, not dated, warnings=tuple(warnings))
    if unzoned.any():
        warnings.append(f"{unzoned.sum():,} times in {name} have no zone and are taken as UTC; give --time-zone if not")
    offsets = np.nan_to_num(offsets)
    return Moments(local - offsets, offsets, dated, not dated, not offsets.any(), tuple(warnings))


def _offsets(seconds: Floats, zone: zoneinfo.ZoneInfo, is_local: bool) -> Floats:
    """A zone's offset at each moment. A clock time that comes twice in autumn is taken as the first."""
    import pandas as pd

    index, quarters = distinct(seconds // 900)
    stamps = pd.DatetimeIndex((quarters * 900).astype("datetime64[s]"))
    if is_local:
        zoned = stamps.tz_localize(zone, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward")
    else:
        zoned = stamps.tz_localize("UTC").tz_convert(zone)
    return np.append((zoned.tz_localize(None) - zoned.tz_convert(None)).total_seconds(), np.nan)[index]


def _counted(
    table: Table, column: Column, unit: str | None, zone: zoneinfo.ZoneInfo | None, decimal: str | None
) -> Moments:
    """Plain numbers: Unix times, a spreadsheet's day numbers, or times since some origin."""
    values, warnings = numbers(table, column, decimal)
    known, name = values[~np.isnan(values)], column.name
    if not known.size:
        return Moments(values)
    unit, typical = unit or unit_in(name), float(np.median(np.abs(known)))
    if unit is None and typical > 1e11:
        unit = next((unit for scale, unit in _EPOCHS.items() if 6e8 < typical * scale < 5e9), None)
        if unit is None:
            raise InputError(
                f"{shown(name)} holds numbers too large for seconds, such as {known[0]:.0f}; give --start-unit"
            )
    elif unit is None and known.min() >= 30_000 and known.max() <= 60_000 and (known % 1).any():
        # Day numbers have many decimals, and yet fall on whole seconds.
        if (abs(known * DAY - np.rint(known * DAY)) < 0.01).all() and (abs(known - known.round(5)) > 1e-9).any():
            unit = SPREADSHEET
            warnings.append(f"{name} is read as a spreadsheet's day numbers; for seconds give --start-unit s")
        else:
            warnings.append(
                f"{name} is read as seconds, but could be a spreadsheet's day numbers; "
                f"if so, give --start-unit {SPREADSHEET}"
            )
    elif unit is None and _look_like_dates(known):
        warnings.append(f"{name} is read as seconds, but could be dates as YYMMDD; if so, give DATE+TIME columns")
    if unit == SPREADSHEET:
        days = np.floor(values)
        fields = [days, ((values - days) * DAY).round(3), np.full_like(days, np.nan), days]
        return dataclasses.replace(_written(name, days - dates.SERIAL_OF_1970, fields, zone), warnings=tuple(warnings))
    scale = SECONDS[unit or "seconds"]
    seconds, dated = values * scale if scale >= 1 else values / round(1 / scale), 1e8 < typical * scale < 7e9
    if dated and not (known * scale % 1000).any():
        warnings.append(f"{name} has lost its last digits, as when a spreadsheet saves 1.71E+09; export it again")
    offsets = _offsets(np.where(abs(seconds) < 7e9, seconds, np.nan), zone, is_local=False) if zone and dated else 0.0
    return Moments(seconds, offsets, dated, is_utc=dated and zone is None, warnings=tuple(warnings))


def _look_like_dates(values: Floats) -> bool:
    months, days = values // 100 % 100, values % 100
    sized = ((values >= 1e5) & (values < 1e6)) | ((values > 19e6) & (values < 21e6))
    return bool((sized & (values % 1 == 0) & (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all())
