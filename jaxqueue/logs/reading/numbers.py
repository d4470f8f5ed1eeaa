"""Numbers and durations from text. A cell that cannot be read is NaN; one that could be read in two ways raises."""

import re
from typing import Any, NamedTuple

import numpy as np

from ...model.checks import Floats, InputError, shown, suggestion
from .cells import Column, Digits
from .table import Table
from .units import SECONDS, unit_in, unit_named

DECIMALS = ("point", "comma")

_LARGEST = 1e20
"""Beyond Unix time in nanoseconds. A larger number stands for a missing one."""

_TAIL = r"(?:e(?P<power_sign>[-+]?)(?P<power>0{1,3}))?\s*(?P<unit>[^\W\d_]+\.?)?"
_NUMBERS = [
    re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?0)"
        rf"(?P<whole>0{{1,3}}(?:[{group} '\u2019]000)+|0{{1,2}}(?:{group}00)+{group}000|0*)"
        rf"(?:[{mark}](?P<fraction>0*))?{_TAIL}"
    )
    for mark, group in ((".", ","), (",", r"\."))
]
_CLOCK = re.compile(
    r"(?:(?P<days>0+)(?:\s*d(?:ays?)?,?\s*|\.(?=00:00:)))?(?P<first>0+):(?P<second>00)(?::(?P<third>00))?"
    r"(?:[.,](?P<fraction>0+))?\s*(?P<unit>[a-z]+)?"
)
_PART = re.compile(r"(?P<whole>0+)(?:[.,](?P<fraction>0+))?\s*(?P<unit>[a-z]+)[\s,]*")

# How a cell gives its unit, where it is not one of SECONDS' values.
_BARE, _TWO_PARTS, _CLOCKED = -1.0, -2.0, -3.0


class Durations(NamedTuple):
    seconds: Floats
    unit: str
    warnings: list[str]


def checked_decimal(decimal: str | None) -> str | None:
    decimal = {".": "point", ",": "comma"}.get(str(decimal), decimal)
    if decimal not in (None, *DECIMALS):
        raise InputError(f"--decimal {shown(decimal)} is unknown; {suggestion(str(decimal), DECIMALS)}")
    return decimal


def numbers(table: Table, column: Column, decimal: str | None, *, any_unit: bool = False) -> tuple[Floats, list[str]]:
    """Plain numbers, and warnings. With `any_unit`, a word may follow each, as in "12 calls"."""

    def read(shape: str, digits: Digits) -> list[Any] | None:
        found = _number(shape, digits)
        if found is None or (found[1] and not (any_unit and len(found[1]) > 2)):
            return None
        return found[0]

    return _settled(table, column, *column.by_shape(read, 2), decimal=decimal)


def durations(
    table: Table, column: Column, unit: str | None, decimal: str | None, flag: str, two_parts: str | None = None
) -> Durations:
    """Seconds, and how they were read.

    Args:
        unit: that of bare numbers, and of the first part of 03:00. It overrides the header's.
        flag: the option that gives `unit`.
        two_parts: the unit of the first part of 03:00 if nothing else says. With None that is an error.
    """
    by_point, by_comma, scales = column.by_shape(_duration, 3)
    values, warnings = _settled(table, column, by_point, by_comma, decimal=decimal)
    in_header = unit_in(column.name)
    if unit and in_header and unit != in_header:
        warnings.append(f"{column.name} is read in {unit}, as {flag} says, although its header says {in_header}")
    source = flag if unit else "the header"
    unit, ways = unit or in_header, []
    if (bare := scales == _BARE).any():
        values[bare] *= SECONDS[unit or "seconds"]
        ways.append(f"{unit} (from {source})" if unit else f"seconds (assumed; {flag} changes that)")
    if (halves := scales == _TWO_PARTS).any():
        lead = unit if unit in ("minutes", "hours") else "minutes" if unit == "seconds" else two_parts
        if lead is None:
            raise InputError(
                f"{table.name} {table.first(halves, column)} in {column.name} could be h:mm or m:ss; "
                f"give {flag} h:mm or {flag} m:ss"
            )
        values[halves] *= SECONDS[lead] / 60
        way = "m:ss" if lead == "minutes" else "h:mm"
        ways.append(f"{way} (from {source})" if unit else f"{way} (assumed; {flag} changes that)")
    ways += ["h:mm:ss"] if (scales == _CLOCKED).any() else []
    if (own := scales > 0).any():
        values[own] *= scales[own]
        ways.append("the unit in each cell")
    if not (bare.all() and unit in (None, "seconds")):
        # A change of unit leaves noise in the last bits, which would split equal durations into many values.
        values = np.where((values > 1e-3) & (values < 1e6), np.minimum(values, 1e6).round(9), values)
    return Durations(values, " and ".join(ways), warnings)


def _number(shape: str, digits: Digits) -> tuple[list[Any], str | None] | None:
    """The value if a point is the decimal mark and if a comma is, and any word that follows."""
    readings: list[Any] = []
    word = None
    for pattern in _NUMBERS:
        match = pattern.fullmatch(shape)
        if match is None:
            readings.append(np.nan)
            continue
        power = digits.at(match, "power") * (-1 if match["power_sign"] == "-" else 1) - len(match["fraction"] or "")
        with np.errstate(over="ignore", invalid="ignore"):
            scale = np.power(10.0, np.abs(power))
            whole = digits.at(match, "whole", "fraction")
            value = np.where(power < 0, whole / scale, whole * scale) * (-1 if match["sign"] == "-" else 1)
        if match["whole"].strip("0"):
            # No one writes 0,125 for 125, or marks thousands before an exponent.
            leading_zero = digits.codes[digits.starts + match.start("whole")] == ord("0")
            value = np.where(leading_zero | bool(match["power"]), np.nan, value)
        readings.append(np.where(abs(value) < _LARGEST, value, np.nan))
        word = match["unit"]
    return None if all(reading is np.nan for reading in readings) else (readings, word)


def _duration(shape: str, digits: Digits) -> list[Any] | None:
    if found := _number(shape, digits):
        unit = found[1] and unit_named(found[1])
        return None if found[1] and not unit else [*found[0], SECONDS[unit] if unit else _BARE]
    if match := _CLOCK.fullmatch(shape):
        unit, last = match["unit"] and unit_named(match["unit"]), "third" if match["third"] else "second"
        middle, end = digits.at(match, "second"), digits.decimal(match, last, "fraction")
        if match["third"]:
            value = digits.at(match, "days") * 86_400 + digits.at(match, "first") * 3600 + middle * 60 + end
            scale = _CLOCKED
        else:
            value, scale = digits.at(match, "first") * 60 + end, SECONDS[unit] / 60 if unit else _TWO_PARTS
        if (match["unit"] and unit not in ("minutes", "hours")) or (match["days"] and not match["third"]):
            return None
        value = np.where((middle < 60) & (end < 60), value, np.nan)
        return [value, value, scale]
    # 1h 5m 3s, or ISO 8601's PT1H5M3S, in which an M before the T would be months.
    total, place = 0.0, 2 if shape.startswith("pt") else 0
    while place < len(shape):
        part = _PART.match(shape, place)
        if not part or not (unit := unit_named(part["unit"])):
            return None
        total, place = total + digits.decimal(part, "whole", "fraction") * SECONDS[unit], part.end()
    return [total, total, 1.0]


def _settled(
    table: Table, column: Column, by_point: Floats, by_comma: Floats, *, decimal: str | None
) -> tuple[Floats, list[str]]:
    """Each cell's one reading. 1,234 and 1.234 have two, and follow the cells that have one."""
    no_point, no_comma = np.isnan(by_point), np.isnan(by_comma)
    either, warnings = ~no_point & ~no_comma & (by_point != by_comma), []
    if decimal is None and either.any():
        shows_point, shows_comma = (no_comma & ~no_point).any(), (no_point & ~no_comma).any()
        question = (
            f"{table.name} {table.first(either, column)} in {column.name} could have decimals or thousands; "
            "give --decimal point or --decimal comma"
        )
        only_points = not shows_comma and (by_point[either] < by_comma[either]).all()
        if shows_point != shows_comma:
            decimal = "point" if shows_point else "comma"
        elif not only_points or (table.separator != "," and (by_point == by_comma).any()):
            raise InputError(question)
        elif table.separator == ";":
            warnings.append(f"{question}. The point is taken as the decimal mark")
    first, second = (by_comma, by_point) if decimal == "comma" else (by_point, by_comma)
    return np.where(np.isnan(first), second, first), warnings
