"""How moments, numbers and durations are written. Each reader takes a cell's shape, and the digits that fill it."""

import enum
import functools
import re
from typing import Any

import numpy as np

from . import dates
from .cells import LONGEST_VALUE, Digits, folded
from .units import SECONDS, unit_named

DAY = 86_400

# How a duration's cell gives its unit, if not by name: not at all, as 03:00, or as 0:03:00.
BARE = -1.0
TWO_PARTS = -2.0
CLOCKED = -3.0

_MISSING = re.compile(r"|-+|\?|#?n/?a|na[nt]|null|none|nil|unknown")

_MONTHS = (
    *("jan|ene|gen", "feb|f[e\xe9]v", "m[a\xe4]r|mrz", "apr|avr|abr", "ma[yig]|mei", "jun|juin|giu", "jul|juil|lug"),
    *("aug|ao[u\xfb]|ago", "se[pt]", "o[ck]t|ott|out", "nov", "d[e\xe9i][cz]"),
)
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11},
}
_NAME = r"(?P<name>[^\W\d_]{3,})\.?"
_NTH = "(?:st|nd|rd|th)?"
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
_LENGTH = re.compile(
    r"(?:(?P<days>0+)(?:\s*d(?:ays?)?,?\s*|[-.](?=00:00:)))?(?P<first>0+):(?P<second>00)(?::(?P<third>00))?"
    r"(?:[.,](?P<fraction>0+))?\s*(?P<unit>[a-z]+)?"
)
_PART = re.compile(r"(?P<whole>0+)(?:[.,](?P<fraction>0+))?\s*(?P<unit>[a-z]+)[\s,]*")


class Kind(enum.Enum):
    """What a cell looks like. A CLOCK, such as 9:05, may also be a duration."""

    MISSING = enum.auto()
    TEXT = enum.auto()
    NUMBER = enum.auto()
    DURATION = enum.auto()
    CLOCK = enum.auto()
    DATE = enum.auto()
    DATE_AND_CLOCK = enum.auto()

    @property
    def is_value(self) -> bool:
        return self not in (Kind.MISSING, Kind.TEXT)


def kind_of(cell: str) -> Kind:
    return Kind.TEXT if len(cell) > 4 * LONGEST_VALUE else _kind_of_shape(re.sub("[1-9]", "0", folded(cell)))


@functools.lru_cache(4096)
def _kind_of_shape(shape: str) -> Kind:
    if _MISSING.fullmatch(shape):
        return Kind.MISSING
    if "0" not in shape or len(shape) > LONGEST_VALUE:
        return Kind.TEXT
    digits = Digits(np.frombuffer(shape.replace("0", "1").encode(), np.uint8), np.zeros(1, np.intp))
    length = duration(shape, digits)
    if length and length[2] == BARE:
        return Kind.NUMBER
    for pattern, date in _MOMENTS:
        if match := pattern.fullmatch(shape):
            if (name := match.groupdict().get("name")) and not _month(name):
                return Kind.TEXT
            return Kind.CLOCK if date is None else Kind.DATE_AND_CLOCK if match["hour"] else Kind.DATE
    return Kind.DURATION if length else Kind.TEXT


def _month(name: str) -> int:
    """From 1, or 0 for a word that is no month."""
    return next((number for number, names in enumerate(_MONTHS, 1) if re.match(names, name)), 0)


def moment(shape: str, digits: Digits) -> list[Any] | None:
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
        month = _month(name) if name else digits.at(match, "b")
        date = dates.packed(kind, digits.at(match, "a"), month, digits.at(match, "c"))
    if match["hour"]:
        hour = digits.at(match, "hour")
        minute = digits.at(match, "minute")
        second = digits.decimal(match, "second", "fraction")
        if match["half"]:
            hour = np.where((hour >= 1) & (hour <= 12), hour % 12 + 12 * (match["half"] == "p"), np.nan)
        clock = hour * 3600 + minute * 60 + second
        exists = (clock <= DAY) & (minute < 60) & (second < 61)
        if match.groupdict().get("midnight"):
            exists &= digits.at(match, "midnight") == 0
        date = np.where(exists, date, np.nan)
        clock = np.where(exists, clock, np.nan)
        if match["zone"] or match["sign"]:
            shift = digits.at(match, "zone_hour") * 3600 + digits.at(match, "zone_minute") * 60
            offset = _ZONES.get(match["zone"], 0) * 3600 + (-shift if match["sign"] == "-" else shift)
    return [date, clock, offset, 0.0]


def number(shape: str, digits: Digits) -> tuple[list[Any], str | None] | None:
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
            leading_zero = digits.digit(shape, match.start("whole")) == 0
            value = np.where(leading_zero | bool(match["power"]), np.nan, value)
        readings.append(np.where(abs(value) < _LARGEST, value, np.nan))
        word = match["unit"]
    return None if all(reading is np.nan for reading in readings) else (readings, word)


def duration(shape: str, digits: Digits) -> list[Any] | None:
    """The value by each decimal mark, and the seconds in its unit, or else BARE, TWO_PARTS or CLOCKED."""
    if found := number(shape, digits):
        unit = found[1] and unit_named(found[1])
        return None if found[1] and not unit else [*found[0], SECONDS[unit] if unit else BARE]
    if match := _LENGTH.fullmatch(shape):
        unit = match["unit"] and unit_named(match["unit"])
        last = "third" if match["third"] else "second"
        middle = digits.at(match, "second")
        end = digits.decimal(match, last, "fraction")
        if match["third"]:
            value = digits.at(match, "days") * 86_400 + digits.at(match, "first") * 3600 + middle * 60 + end
            scale = CLOCKED
        else:
            value = digits.at(match, "first") * 60 + end
            scale = SECONDS[unit] / 60 if unit else TWO_PARTS
        if (match["unit"] and unit not in ("minutes", "hours")) or (match["days"] and not match["third"]):
            return None
        value = np.where((middle < 60) & (end < 60), value, np.nan)
        return [value, value, scale]
    # 1h 5m 3s, or ISO 8601's PT1H5M3S, in which an M before the T would be months.
    total = 0.0
    place = 2 if shape.startswith("pt") else 0
    while place < len(shape):
        part = _PART.match(shape, place)
        if not part or not (unit := unit_named(part["unit"])):
            return None
        total = total + digits.decimal(part, "whole", "fraction") * SECONDS[unit]
        place = part.end()
    return [total, total, 1.0]
