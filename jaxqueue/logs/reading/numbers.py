"""Numbers and durations from text. A cell that cannot be read is NaN; one that could be read in two ways raises."""

from typing import Any, NamedTuple

import numpy as np

from ...model.checks import Floats, InputError, shown, suggestion
from .cells import Column, Digits, slices, writable
from .spellings import BARE, CLOCKED, TWO_PARTS, duration, number
from .table import Table
from .units import SECONDS, unit_in

DECIMALS = ("point", "comma")


class Durations(NamedTuple):
    """`unit` says how they were read. `is_assumed` is set if some are bare numbers, and nothing gave their unit."""

    seconds: Floats
    unit: str
    is_assumed: bool
    warnings: list[str]


def checked_decimal(decimal: str | None) -> str | None:
    decimal = {".": "point", ",": "comma"}.get(str(decimal), decimal)
    if decimal not in (None, *DECIMALS):
        raise InputError(f"--decimal {shown(decimal)} is unknown; {suggestion(str(decimal), DECIMALS)}")
    return decimal


def numbers(table: Table, column: Column, decimal: str | None, *, any_unit: bool = False) -> tuple[Floats, list[str]]:
    """Plain numbers, and warnings. With `any_unit`, a word may follow each, as in "12 calls"."""

    def read(shape: str, digits: Digits) -> list[Any] | None:
        found = number(shape, digits)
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
    *readings, scales = column.by_shape(duration, 3)
    values, warnings = _settled(table, column, *readings, decimal=decimal)
    del readings
    known = column.known_unit
    own = known.unit if known else unit_in(column.name)
    if unit and own and unit != own and (known is None or known.is_sure):
        says = f"{known.program} writes" if known else "its header says"
        warnings.append(f"{column.name} is read in {unit}, as {flag} says, although {says} {own}")
    is_sure = bool(unit or (known.is_sure if known else own))
    source = f"from {flag}" if unit else f"as {known.program} writes them" if known else "from the header"
    source = source if is_sure else f"assumed; {flag} changes that"
    unit = unit or own
    ways = []
    if (bare := scales == BARE).any():
        if known and unit is None:
            raise InputError(
                f"{table.name} {table.first(bare, column)} in {column.name} could be seconds, milliseconds or "
                f"microseconds, as {known.program} writes any of them; give {flag} s, ms or us"
            )
        np.multiply(values, SECONDS[unit or "seconds"], out=values, where=bare)
        ways.append(f"{unit or 'seconds'} ({source})")
        if not is_sure:
            warnings.append(assumed(column, flag))
    if (halves := scales == TWO_PARTS).any():
        lead = unit if unit in ("minutes", "hours") else "minutes" if unit == "seconds" else two_parts
        if lead is None:
            raise InputError(
                f"{table.name} {table.first(halves, column)} in {column.name} could be h:mm or m:ss; "
                f"give {flag} h:mm or {flag} m:ss"
            )
        np.multiply(values, SECONDS[lead] / 60, out=values, where=halves)
        way = "m:ss" if lead == "minutes" else "h:mm"
        ways.append(f"{way} ({source})")
        if not is_sure:
            warnings.append(f"{column.name} is taken to be {way}; give {flag} m:ss or {flag} h:mm to settle it")
    ways += ["h:mm:ss"] if (scales == CLOCKED).any() else []
    if (named := scales > 0).any():
        np.multiply(values, scales, out=values, where=named)
        ways.append("the unit in each cell")
    if not (bare.all() and unit in (None, "seconds")):
        round_off(values)
    return Durations(values, " and ".join(ways), bool(bare.any()) and not is_sure, warnings)


def assumed(column: Column, flag: str) -> str:
    """The warning for bare numbers whose unit nothing settles."""
    known = column.known_unit
    reading = f"{known.unit}, as is usual for {known.program}" if known else "seconds, since nothing gives its unit"
    name = f"column {column.name}" if column.name.isdigit() else column.name
    return f"{name} is taken to be in {reading}; give {flag} with s, ms, us, min, h or days to settle it"


def round_off(seconds: Floats) -> None:
    """A change of unit leaves noise in the last bits, which would split equal durations into many values."""
    for part in slices(seconds):
        np.copyto(part, np.minimum(part, 1e6).round(9), where=(part > 1e-3) & (part < 1e6))


def _settled(
    table: Table, column: Column, by_point: Floats, by_comma: Floats, *, decimal: str | None
) -> tuple[Floats, list[str]]:
    """Each cell's one reading. 1,234 and 1.234 have two, and follow the cells that have one."""
    no_point = np.isnan(by_point)
    no_comma = np.isnan(by_comma)
    either = ~no_point & ~no_comma & (by_point != by_comma)
    warnings = []
    if decimal is None and either.any():
        shows_point = (no_comma & ~no_point).any()
        shows_comma = (no_point & ~no_comma).any()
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
    values = writable(first)
    np.copyto(values, second, where=np.isnan(first))
    return values, warnings
