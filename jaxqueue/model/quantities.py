"""Times and rates written with units, such as 3min and 128/h. They become seconds."""

import contextlib
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from .checks import InputError, hint, shown

TIMES = frozenset(
    {"mean", "means", "sd", "value", "values", "samples", "low", "high", "loc", "scale"}
    | {"width", "times", "durations", "block", "step"}
)
"""The arguments of laws, arrivals and schedules that are times. A metric names its own, in `time_fields`."""
RATES = frozenset({"rate", "rates", "generator"})

_PERCENTILE = re.compile(r"p(\d{1,2}(?:[._]\d{1,12})?|99\d{1,12})", re.IGNORECASE | re.ASCII)
_UNITS = {
    "us": (Fraction(1, 10**6), "microseconds?|[\xb5\u03bc]s"),
    "ms": (Fraction(1, 1000), "msecs?|milliseconds?"),
    "s": (Fraction(1), "secs?|seconds?"),
    "min": (Fraction(60), "m|mins|minutes?"),
    "h": (Fraction(3600), "hrs?|hours?"),
    "d": (Fraction(86_400), "days?"),
    "week": (Fraction(604_800), "weeks"),
}


class Time(float):
    """Seconds, from a number that had a unit."""


class Rate(float):
    """So many a second, from a number that had a unit."""


class Share(float):
    """From a number that had a percent sign."""


def level_of(name: str) -> float | None:
    """The probability that a name such as median, p95, p99.9, p99_9 or p999 stands for, or None."""
    if name.lower() == "median":
        return 0.5
    match = _PERCENTILE.fullmatch(name)
    if not match:
        return None
    digits = match[1].replace("_", ".")
    percent = Fraction(f"99.{digits[2:]}" if digits.isdigit() and len(digits) > 2 else digits)
    return float(percent / 100) or None


def is_time(name: str) -> bool:
    """Whether `name` is a figure that has the unit of time."""
    return name in ("mean", "sd") or level_of(name) is not None


def quantity(number: str, unit: str, per: str | None) -> float:
    """3 and min as a `Time`. With `per`, which is "" for 128/h and "30" for 100/30min, a `Rate`."""
    seconds = next(
        (size for name, (size, more) in _UNITS.items() if re.fullmatch(f"{name}|{more}", unit.lower())), None
    )
    if seconds is None:
        raise InputError(f"unknown unit {shown(unit)}; {hint(unit, _UNITS)}")
    value = float(number)
    count = float(per or 1)
    if not (abs(value) < 1e200 and 1e-100 < count < 1e100):
        raise InputError(f"{shown(number + (unit if per is None else f'/{per}{unit}'))} is not a finite number")
    # Fractions keep 0.1h at exactly 360 seconds.
    exact = Fraction(repr(value))
    return Time(exact * seconds) if per is None else Rate(exact / (seconds * Fraction(repr(count))))


class UnitCheck:
    """Refuses a model in which some times have units and others, which could be in any unit, do not."""

    def __init__(self) -> None:
        self._first: dict[bool, str] = {}
        self._source = ""

    @contextlib.contextmanager
    def within(self, source: str) -> Iterator[None]:
        """Say where the texts read meanwhile come from, should a later one disagree with them."""
        self._source = f" in {source}"
        try:
            yield
        finally:
            self._source = ""

    @property
    def has_units(self) -> bool:
        return True in self._first

    def note(self, place: str, has_unit: bool) -> None:
        self._first.setdefault(has_unit, place + self._source)
        if len(self._first) == 2:
            raise InputError(
                f"{self._first[True]} has a unit but {self._first[False]} has none; give every time and rate a unit "
                "(as in 180s, 3min, 128/h), or none of them"
            )

    def argument(self, term: str, name: str, value: Any, time_fields: tuple[str, ...] = ()) -> None:
        """Note the numbers in one argument of a term. Zero needs no unit."""
        takes_time = name in TIMES or name in time_fields or is_time(name)
        kind = None if term == "Slotted" else Time if takes_time else Rate if name in RATES else None
        if name == "mu" or (term == "Slotted" and name == "rates"):
            self.note("LogNormal(mu=, sigma=), unlike LogNormal(mean=, sd=)," if name == "mu" else term, False)
        self._numbers(f"{term} {name}", value, kind)

    def _numbers(self, place: str, value: Any, kind: type[Time] | type[Rate] | None) -> None:
        if isinstance(value, list):
            for each in value:
                self._numbers(place, each, kind)
        elif (isinstance(value, Time | Rate) and type(value) is not kind) or (kind and isinstance(value, Share)):
            wanted = {None: "takes no unit", Time: "is a time, such as 3min", Rate: "is a rate, such as 128/h"}[kind]
            raise InputError(f"{place} {wanted}")
        elif kind and value and isinstance(value, int | float):
            self.note(place, type(value) is kind)


def with_units(term: Any) -> str:
    """The text form of a term whose times are seconds, to five digits and with units that suit its size."""
    # Reading a text needs nothing else of the model, and so no JAX.
    from .laws.closed_form import LogNormal
    from .term import AbstractTerm

    arguments = (
        {"mean": term.mean, "sd": term.mean * term.scv**0.5} if isinstance(term, LogNormal) else term.arguments()
    )
    written = []
    for name, value in arguments.items():
        if isinstance(value, AbstractTerm):
            # A batch's size is a count.
            written.append(f"{name}={value!r}" if name == "size" else f"{name}={with_units(value)}")
        elif isinstance(value, str | bool | None):
            written.append(f"{name}={value!r}")
        else:
            written.append(f"{name}={_written('mean' if name in getattr(term, 'time_fields', ()) else name, value)}")
    return f"{type(term).__name__}({', '.join(written)})"


def _written(name: str, value: Any, per_hour: bool | None = None) -> str:
    if per_hour is None:
        per_hour = bool(np.max(np.abs(value)) < 1)
    if np.ndim(value):
        return f"[{', '.join(_written(name, each, per_hour) for each in value)}]"
    if value and name in TIMES:
        unit = "s" if value < 600 else "min" if value < 36_000 and value % 3600 else "h"
        return f"{value / float(_UNITS[unit][0]):.5g}{unit}"
    if value and name in RATES:
        return f"{value * 3600:.5g}/h" if per_hour else f"{value:.5g}/s"
    # Probabilities need the digits to sum to 1.
    return f"{value:.{7 if name == 'probs' else 5}g}"
