"""Which row of which layout is the header, or that there is none."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...model.checks import InputError, shown
from .cells import folded
from .layout import BLANK, Layout, Row
from .spellings import Kind, kind_of
from .units import unit_in, unit_named

_DATED = {Kind.DATE, Kind.DATE_AND_CLOCK}


@dataclasses.dataclass(frozen=True)
class Header:
    """The columns of a table, whose rows come after line `after`. `sample` holds the first of those.

    With no header in the file, `is_numbered` is set and the titles are 1, 2, 3 and so on.
    """

    layout: Layout
    titles: Sequence[str]
    after: int
    sample: list[Row]
    is_numbered: bool = False
    warnings: tuple[str, ...] = ()

    @functools.cached_property
    def kinds(self) -> list[Kind]:
        return _column_kinds(self.sample, len(self.titles))

    def cells(self, place: int) -> list[str]:
        """The first values of a column, less those that are missing."""
        found = (row.cells[place].strip() for row in self.sample if place < len(row.cells))
        return [cell for cell in found if kind_of(cell) is not Kind.MISSING]


class _Top:
    """The first rows of a layout that are not blank, and what their columns hold."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.rows = [row for row in layout.top if "".join(row.cells).strip(BLANK)]
        widths = collections.Counter(len(row.cells) for row in reversed(self.rows))
        self.width = max(widths, key=widths.__getitem__, default=0)
        self.rows = list(itertools.dropwhile(self._is_comment, self.rows))
        kinds = _column_kinds(self.rows[1:] or self.rows, self.width)
        self.values = {place: kind for place, kind in enumerate(kinds) if kind.is_value}

    def _is_comment(self, row: Row) -> bool:
        """A header may be written as a comment too, but then it has a name for each column."""
        return row.cells[0].startswith(("#", ";")) and len(row.cells) < sum(map(bool, self.rows[-1].cells))

    def is_data(self, row: Row) -> bool:
        """Whether a row has numbers and times where the others have them."""
        pairs = [(kind_of(row.cells[place]), kind) for place, kind in self.values.items() if place < len(row.cells)]
        alike = sum(_are_alike(*pair) for pair in pairs)
        unlike = sum(own is not Kind.MISSING for own, _ in pairs) - alike
        names_a_time = any(own is Kind.TEXT and kind in (*_DATED, Kind.CLOCK) for own, kind in pairs)
        return alike > unlike and 2 * alike >= len(self.values) and not names_a_time and not self._counts_off(row)

    def _counts_off(self, row: Row) -> bool:
        """pandas heads the columns that have no names 0, 1, 2 and so on."""
        cells = list(row.cells[1:] if row.cells[0] == "" else row.cells)
        return row is self.rows[0] and len(cells) > 1 and cells == [str(place) for place in range(len(cells))]

    @functools.cached_property
    def _data_lines(self) -> list[int]:
        return [row.line for row in self.rows if self.is_data(row)]

    def is_below_data(self, row: Row) -> bool:
        """One line of values, such as a report's date, may be part of a title."""
        return len(self._data_lines) > 1 and row.line > self._data_lines[1]

    def likely_header(self) -> Row | None:
        """The fullest row that comes before the data."""
        data = self._data_lines
        above = [row for row in self.rows if row.line not in data and not self.is_below_data(row)]
        full = [row for row in above if not data or 2 * self._names_over_values(row) >= len(self.values)]
        best = max(full, key=_filled, default=None)
        # A lone cell above several columns is a title, unless only an index column goes without a name.
        is_title = best is not None and _filled(best) == 1 and best.cells[0].strip() and _filled(self.rows[-1]) > 1
        return None if data and is_title else best

    def _names_over_values(self, row: Row) -> int:
        return sum(place < len(row.cells) and bool(row.cells[place].strip()) for place in self.values)


class _Match(NamedTuple):
    """A row that holds some of the names looked for."""

    count_of_names: int
    top: _Top
    row: Row


def _filled(row: Row) -> int:
    return len({folded(cell) for cell in row.cells} - {""})


def _are_alike(first: Kind, second: Kind) -> bool:
    both = {first, second}
    return len(both) == 1 or both in (_DATED, {Kind.DURATION, Kind.NUMBER}, {Kind.DURATION, Kind.CLOCK})


def _column_kinds(rows: Sequence[Row], width: int) -> list[Kind]:
    """The commonest kind of value in each column, unless most of it is text. Later rows settle a tie."""
    kinds = []
    for place in range(width):
        counts = collections.Counter(kind_of(row.cells[place]) for row in reversed(rows) if place < len(row.cells))
        values = [kind for kind in counts if kind.is_value]
        if values and sum(counts[kind] for kind in values) >= counts[Kind.TEXT]:
            kinds.append(max(values, key=counts.__getitem__))
        else:
            kinds.append(Kind.TEXT if counts[Kind.TEXT] else Kind.MISSING)
    return kinds


def parts_of(name: str) -> list[str]:
    """What may be columns in "DATE+TIME" or "2ms*Tokens"."""
    return [part.strip() for part in re.split("[+*]", name)]


def find_header(
    layouts: list[Layout], names: Sequence[str], recognises: Callable[[str], bool] | None, source: str
) -> Header:
    """The row with most of the `names`. With none, the fullest row above the data, if there is any."""
    if layouts and (titles := layouts[0].header) is not None:
        return Header(layouts[0], titles, 0, [row for row in layouts[0].top if any(row.cells)])
    tops = [top for top in map(_Top, layouts) if top.rows]
    if not tops:
        raise InputError(f"{source} is empty")
    match = _by_names(tops, names, recognises, source)
    if match and (names or match.count_of_names > 1):
        return _header(match.top, match.row, source)
    top = max(tops, key=_regularity)
    row = top.likely_header()
    # A title such as "Call forecast" is recognised too, but is narrower than the table.
    if match and (row is None or _filled(match.row) >= _filled(row)) and len(match.row.cells) >= top.width:
        return _header(match.top, match.row, source)
    header = _numbered(top) if row is None else _header(top, row, source)
    sheets = [each for each in tops if each.layout.sheet and each.values]
    if len(sheets) > 1:
        _refuse_several([each for each in sheets if each.values == top.values], source)
        choice = f"sheet {shown(top.layout.sheet)} of {source} is read; for another give --sheet"
        return dataclasses.replace(header, warnings=(*header.warnings, choice))
    return header


def _by_names(
    tops: list[_Top], names: Sequence[str], recognises: Callable[[str], bool] | None, source: str
) -> _Match | None:
    wanted = {folded(part) for name in names for part in (name, *parts_of(name))} - {""}
    matches = []
    for top in tops:
        for row in top.rows:
            cells = {folded(cell) for cell in row.cells} - {""}
            found = {cell for cell in cells if cell in wanted or (recognises and recognises(cell))}
            if found and (top.is_data(row) or top.is_below_data(row)):
                # Among the data, a number or a word such as "calls" is a cell like any other.
                is_loose = top.is_data(row) or len(found) == 1
                found = {cell for cell in (found & wanted if is_loose else found) if not kind_of(cell).is_value}
            # Any sentence splits at spaces, so that separator needs every name.
            if found and (top.layout.separator != " " or 0 < len(names) <= len(found)):
                matches.append(_Match(len(found), top, row))
    if not matches:
        return None
    best = max(matches, key=lambda each: (each.count_of_names, each.top.layout.separator != " ", _filled(each.row)))
    if best.count_of_names >= max(len(names), 1):
        _refuse_several([each.top for each in matches if each.count_of_names == best.count_of_names], source)
    return best


def _refuse_several(tops: list[_Top], source: str) -> None:
    sheets = list(dict.fromkeys(top.layout.sheet for top in tops if top.layout.sheet))
    if len(sheets) > 1:
        raise InputError(f"{source} has the table on several sheets ({', '.join(sheets[:12])}); name one with --sheet")


def _regularity(top: _Top) -> tuple[bool, bool, int, bool, int]:
    """The right separator sets most values apart. Spaces and commas also come within values, and so yield."""
    separator = top.layout.separator
    is_rare_in_values = separator != "," and top.width > 1
    return bool(top.values), separator != " ", len(top.values), is_rare_in_values, top.width


def _header(top: _Top, row: Row, source: str) -> Header:
    titles = [" ".join(cell.split()) for cell in row.cells]
    below = [each for each in top.rows if each.line > row.line]
    after = _last_line(top.layout, row)
    warnings = []
    if above := [
        each.line
        for each in top.rows
        if each.line < row.line and top.is_data(each) and _filled(each) >= min(top.width, 2)
    ]:
        warnings.append(
            f"{len(above)} row{'s' * (len(above) > 1)} above the header on line {row.line} of {source}, first at line "
            f"{above[0]}, may be data but {'are' if len(above) > 1 else 'is'} left out; if so, put the header first"
        )
    return Header(top.layout, titles, after, below, warnings=tuple(warnings))


def _last_line(layout: Layout, row: Row) -> int:
    """A quoted title may hold line breaks."""
    breaks = sum(len(re.findall("\r\n?|\n", cell)) for cell in row.cells) if layout.separator else 0
    return row.line + breaks


def units_below(header: Header) -> tuple[Header, list[str]]:
    """The header without any row of units below it, and its titles with those units added."""
    titles = list(header.titles)
    if header.layout.header is not None or header.is_numbered or not header.sample:
        return header, titles
    below, *sample = header.sample
    if not all(unit_named(cell) for cell in below.cells if cell.strip() not in ("", "-")):
        return header, titles
    for place, unit in enumerate(below.cells[: len(titles)]):
        if unit_named(unit) not in (None, unit_in(titles[place])):
            titles[place] += f" ({unit.strip(' ()[]')})"
    return dataclasses.replace(header, after=_last_line(header.layout, below), sample=sample), titles


def _numbered(top: _Top) -> Header:
    """Only a row with one cell, and no value in it, is taken for a title."""
    first = next(row for row in top.rows if _filled(row) > 1 or any(kind_of(cell).is_value for cell in row.cells))
    rows = [row for row in top.rows if row.line >= first.line]
    titles = [str(number) for number in range(1, max(len(row.cells) for row in rows) + 1)]
    return Header(top.layout, titles, first.line - 1, rows, is_numbered=True)
