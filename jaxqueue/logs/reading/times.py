"""Moments from text: dates, clock times, zones and counts of seconds. A cell that cannot be read is NaN."""

import dataclasses
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.checks import Floats, InputError, shown
from . import dates
from .cells import Column, distinct, writable
from .numbers import assumed, numbers
from .spellings import DAY as DAY
from .spellings import moment
from .table import Table
from .units import SECONDS, unit_in

SPREADSHEET = "spreadsheet"

_EPOCHS = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}


@dataclasses.dataclass(frozen=True)
class Moments:
    """Seconds since 1970 in UTC; as written if no zone is known, and since midnight or some origin if not `dated`.

    Adding `offsets` gives the time on the local clock. `is_clock` says that the cells are clock times alone, and
    `is_assumed` that they are plain numbers whose unit nothing gave.
    """

    seconds: Floats
    offsets: Floats | float = 0.0
    dated: bool = True
    is_clock: bool = False
    is_utc: bool = False
    warnings: tuple[str, ...] = ()
    is_assumed: bool = False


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
    fields = [_fields(column) for column in columns]
    packed = [each.days for each in fields if each]
    dates.to_days_since_1970(packed, columns[0].name, order, needs_weekdays or zone is not None)
    return [
        _written(column.name, each, zone) if each else _counted(table, column, unit, zone, decimal)
        for column, each in zip(columns, fields, strict=True)
    ]


class _Fields(NamedTuple):
    """The parts of written times, with NaN for a part that a cell lacks. `days` is changed in place."""

    days: Floats
    clock: Floats
    offsets: Floats


def _fields(column: Column) -> _Fields | None:
    """None for a column that is mostly plain numbers. The days are still packed."""
    packed, clock, offsets, is_number = column.by_shape(moment, 4)
    if np.count_nonzero(is_number == 0) <= np.count_nonzero(is_number == 1):
        return None
    return _Fields(writable(packed), clock, offsets)


def _written(name: str, fields: _Fields, zone: zoneinfo.ZoneInfo | None) -> Moments:
    local, clock, offsets = fields
    dated = not np.isnan(local).all()
    warnings = []
    if not dated:
        local[:] = 0
    local *= DAY
    if dated and np.isnan(clock).all():
        warnings.append(f"{name} has no clock times, so each day's rows all fall at midnight; give DATE+TIME columns")
    else:
        # In a column of clock times, a date with none is a missing time and not midnight.
        local += clock
    unzoned = np.isnan(offsets) & ~np.isnan(local)
    if zone is not None and dated:
        seconds = local - np.where(unzoned, _offsets(local, zone, is_local=True), offsets)
        return Moments(seconds, _offsets(seconds, zone, is_local=False), warnings=tuple(warnings))
    if np.isnan(offsets).all():
        return Moments(local, 0.0, dated, not dated, warnings=tuple(warnings))
    if unzoned.any():
        warnings.append(f"{unzoned.sum():,} times in {name} have no zone and are taken as UTC; give --time-zone if not")
    offsets = np.nan_to_num(offsets) if np.isnan(offsets).any() else offsets
    local -= offsets
    return Moments(local, offsets, dated, not dated, not offsets.any(), tuple(warnings))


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
    known = values[~np.isnan(values)]
    name = column.name
    if not known.size:
        return Moments(values)
    typical = float(np.median(np.abs(known)))
    is_sure = bool(unit or (column.known_unit.is_sure if column.known_unit else unit_in(name)))
    unit = unit or (column.known_unit.unit if column.known_unit else unit_in(name))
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
        fields = _Fields(days - dates.SERIAL_OF_1970, ((values - days) * DAY).round(3), np.full_like(days, np.nan))
        return dataclasses.replace(_written(name, fields, zone), warnings=tuple(warnings))
    scale = SECONDS[unit or "seconds"]
    seconds = values * scale if scale >= 1 else values / round(1 / scale)
    dated = 1e8 < typical * scale < 7e9
    if dated and not (known * scale % 1000).any():
        warnings.append(f"{name} has lost its last digits, as when a spreadsheet saves 1.71E+09; export it again")
    # The size of Unix times shows their unit, but a count from some origin can grow as large.
    is_unix = 6e8 < typical * scale < 5e9 and np.count_nonzero(abs(known - typical) > typical / 3) < known.size / 4
    is_assumed = not is_sure and not is_unix
    if is_assumed and not any("--start-unit" in warning for warning in warnings):
        guess = f"{name} is taken to be Unix time in {unit}; if it counts from another origin, give --start-unit"
        warnings.append(guess if unit and not column.known_unit else assumed(column, "--start-unit"))
    offsets = _offsets(np.where(abs(seconds) < 7e9, seconds, np.nan), zone, is_local=False) if zone and dated else 0.0
    return Moments(
        seconds, offsets, dated, is_utc=dated and zone is None, warnings=tuple(warnings), is_assumed=is_assumed
    )


def _look_like_dates(values: Floats) -> bool:
    months = values // 100 % 100
    days = values % 100
    sized = ((values >= 1e5) & (values < 1e6)) | ((values > 19e6) & (values < 21e6))
    return bool((sized & (values % 1 == 0) & (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all())
