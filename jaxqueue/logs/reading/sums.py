"""A duration as a sum of columns times units, as in "0.2ms*ContextTokens + 30ms*GeneratedTokens".

The text is only ever matched against the patterns here. Nothing in it is run.
"""

import math
import re
from typing import NamedTuple

from ...model.checks import InputError, shown
from .spellings import Kind
from .table import OpenTable
from .units import SECONDS, unit_named

_FACTOR = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\s*(?P<unit>[^\W\d_]+)?", re.IGNORECASE | re.ASCII)
_PLUS = re.compile(r"(?<![\d.][eE])\+|\+(?!\d)")
_MOST_TERMS = 50


class Term(NamedTuple):
    """`factor` times a column, or `factor` seconds if there is no column.

    With `has_unit` the factor is in seconds and the column holds counts. Otherwise the column holds durations.
    """

    column: str | None
    factor: float = 1.0
    has_unit: bool = False


def terms_of(text: str, table: OpenTable) -> list[Term]:
    """A column's own title is one term, whatever it holds. So is "VALUE+UNIT", which joins two."""
    parts = [part.strip() for part in _PLUS.split(text)]
    if table.has(text) or not re.search("[+*]", text):
        return [Term(text)]
    if len(parts) == 2 and all(map(table.has, parts)) and table.header.kinds[table.places(parts[1])[0]] is Kind.TEXT:
        return [Term(text)]
    if len(parts) > _MOST_TERMS:
        raise InputError(f"--duration has {len(parts):,} terms; a sum may have {_MOST_TERMS}")
    terms = [_term(part, table) for part in parts]
    if not any(term.column for term in terms):
        raise InputError(f"--duration {shown(text)} names no column; for one fixed time give --service Deterministic")
    return terms


def _term(text: str, table: OpenTable) -> Term:
    pieces = [text] if table.has(text) else [piece.strip() for piece in text.split("*")]
    columns = []
    units = []
    factor = 1.0
    for piece in pieces:
        match = _FACTOR.fullmatch(piece.replace("\xb5", "u").replace("\u03bc", "u"))
        unit = match and match["unit"] and unit_named(match["unit"])
        if not match or (match["unit"] and not unit) or (table.has(piece) and not piece.isdigit()):
            columns.append(piece)
        elif piece:
            factor *= float(match["number"] or 1)
            units += [unit] if unit else []
    if not columns:
        # Where the columns have no names, whole numbers may be theirs, as in 10+11 or 30ms*3.
        numbers = [piece for piece in pieces if re.fullmatch("[1-9][0-9]{0,5}", piece)]
        if len(numbers) == 1 and (table.header.is_numbered or table.has(numbers[0])):
            columns = numbers
            factor /= float(numbers[0])
    if not all(pieces) or len(columns) > 1 or len(units) > 1 or not (columns or units) or not math.isfinite(factor):
        raise InputError(
            f"--duration cannot use {shown(text)}; write a sum of columns, each times a number with a unit, "
            "as in '0.2ms*ContextTokens + 30ms*GeneratedTokens + 1s'"
        )
    return Term(columns[0] if columns else None, factor * SECONDS[units[0]] if units else factor, bool(units))
