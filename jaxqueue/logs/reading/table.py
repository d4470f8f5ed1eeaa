"""The table in a file or a DataFrame, as columns of text."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.checks import InputError, shown, suggestion
from .archives import refuse_if_large
from .cells import Column, Mask, folded
from .header import Header, find_header, parts_of, units_below
from .layout import Wanted
from .programs import Program, recognised
from .sources import MOST_LINES, layouts

TOTAL = re.compile(r"(?:(?:grand|sub|day|daily|week|weekly)[ -]?)?(?:totals?|totale|totaal|sum|summe|gesamt)\W*")


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of text, and the line of the file on which each row begins.

    Attributes:
        named: the columns asked for, under the names they were asked for by.
        columns: every column, if they were all asked for.
        separator: None unless the source is a text file.
        doubt: what was guessed about the file, to be said if its text looks wrong.
    """

    name: str
    lines: NDArray[np.int32]
    named: dict[str, Column]
    columns: list[Column]
    separator: str | None = None
    doubt: str | None = None
    warnings: tuple[str, ...] = ()

    def only(self, kept: Mask) -> "Table":
        if kept.all():
            return self
        named = {name: column.only(kept) for name, column in self.named.items()}
        columns = [column.only(kept) for column in self.columns]
        return dataclasses.replace(self, lines=self.lines[kept], named=named, columns=columns)

    def first(self, rows: Mask, column: Column) -> str:
        """The first of some cells and its place, for a message."""
        row = int(rows.argmax())
        return f"line {self.lines[row]}: {shown(column[row])}"


@dataclasses.dataclass(frozen=True)
class OpenTable:
    """A table whose header has been found, and whose rows are yet to be read.

    Attributes:
        titles: the header's, with any unit from a row of units below it.
        program: the one that wrote the table, if that is known.
    """

    name: str
    header: Header
    titles: Sequence[str]
    program: Program | None

    def has(self, title: str) -> bool:
        return folded(title) in map(folded, self.header.titles)

    def places(self, name: str) -> list[int]:
        """The place of a column, given by its title or its number from 1, or the places of "A+B"."""
        return [self._place(part) for part in ([name] if self.has(name) else name.split("+"))]

    def _place(self, name: str) -> int:
        titles = [folded(title) for title in self.header.titles]
        key = folded(name)
        if titles.count(key) > 1:
            numbers = " or ".join(str(place + 1) for place, title in enumerate(titles) if title == key)
            raise InputError(f"{self.name} has more than one column named {shown(name)}; give its number, {numbers}")
        if key in titles:
            return titles.index(key)
        if re.fullmatch("[1-9][0-9]{0,5}", key) and int(key) <= len(titles):
            return int(key) - 1
        advice = suggestion(name, listed(self.header.titles))
        if self.header.is_numbered:
            first = ", ".join(f"{number}: {shown(cell)}" for number, cell in enumerate(self.header.sample[0].cells, 1))
            advice = f"it has no header, so give a column's number ({first[:600]})"
        elif advice.endswith("?"):
            advice += f" (its columns are {', '.join(listed(self.header.titles))})"
        doubt = self.header.layout.doubt
        raise InputError(f"{self.name} has no column {shown(name)}; {advice}" + (f". {doubt}" if doubt else ""))

    def read(self, names: Sequence[str], *, every_column: bool = False, has_totals: bool = True) -> Table:
        """The rows below the header. Blank ones are left out, and so is a last row of totals if it `has_totals`."""
        layout = self.header.layout
        groups = [self.places(name) for name in names]
        groups += [[place] for place in range(len(self.titles))] if every_column else []
        columns = [self._column(group) for group in groups]
        lines, last = self._fill(columns, groups)
        named = dict(zip(names, columns, strict=False))
        warnings = self.header.warnings
        table = Table(self.name, lines, named, columns[len(names) :], layout.separator, layout.doubt, warnings)
        # A row of totals has its label first, or else leaves some cell empty.
        if has_totals and any(TOTAL.fullmatch(folded(cell)) for cell in (last[:1] if all(last) else last)):
            warning = f"line {lines[-1]} of {self.name} is a row of totals, and is left out"
            return dataclasses.replace(table.only(lines < lines[-1]), warnings=(*warnings, warning))
        return table

    def _column(self, group: list[int]) -> Column:
        name = "+".join(self.titles[place] for place in group)
        return Column(name, self.program.units.get(folded(name)) if self.program else None)

    def _fill(self, columns: list[Column], groups: list[list[int]]) -> tuple[NDArray[np.int32], Sequence[str]]:
        """Put the cells at each group of places into its column, with spaces between. Gives the lines and last row."""
        import pyarrow.compute as pc

        used = sorted({place for group in groups for place in group})
        lines = [np.empty(0, np.int32)]
        last: Sequence[str] = ()
        size = 0
        for block in self.header.layout.blocks(Wanted(used, len(self.titles), self.header.after)) if used else ():
            size += sum(cells.nbytes for cells in block.cells)
            # Arrow's offsets, which may take more room than a short cell does in its file, do not count.
            size -= 4 * block.lines.size * len(used)
            refuse_if_large(size, self.name)
            for column, group in zip(columns, groups, strict=True):
                parts = [block.cells[used.index(place)] for place in group]
                column.extend(parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, " "))
            lines.append(block.lines)
            last = block.last
        return np.concatenate(lines), last


@contextlib.contextmanager
def open_table(
    source: Any,
    names: Sequence[str] = (),
    *,
    recognises: Callable[[str], bool] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    values: Sequence[str] = (),
    most_lines: int = MOST_LINES,
) -> Iterator[OpenTable]:
    """Find the header. Title rows above it are passed over.

    Args:
        source: a path or a DataFrame, whose rows count as lines from 1.
        names: columns that are expected, in any letter case.
        recognises: says whether a folded cell looks like a column's name.
        values: text expected in the cells, which helps to tell the code page.
        most_lines: a longer file is refused before it is read.
    """
    expected = [*(part for name in names for part in parts_of(name)), *values]
    with layouts(source, sheet, encoding, expected, most_lines) as (name, found):
        header, titles = units_below(find_header(found, names, recognises, name))
        program = recognised(header)
        if program and program.titles:
            titles = [program.titles.get(place, title) for place, title in enumerate(titles)]
            header = dataclasses.replace(header, titles=titles)
        yield OpenTable(name, header, titles, program)


def read_table(
    source: Any, names: Sequence[str] = (), *, recognises: Callable[[str], bool], has_totals: bool = True, **how: Any
) -> Table:
    """Every column of a table, and those `names` by name. `how` is as for `open_table`."""
    with open_table(source, names, recognises=recognises, **how) as table:
        return table.read(names, every_column=True, has_totals=has_totals)


def listed(cells: Sequence[str]) -> list[str]:
    """Cells fit to be shown in a message."""
    return [text for cell in cells[:60] if (text := " ".join(cell.split())[:40]) and text.isprintable()]
