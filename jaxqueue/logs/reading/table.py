"""The table in a CSV or TSV file, a workbook or a DataFrame, as columns of text."""

import array
import dataclasses
import operator
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...model.checks import InputError, shown, suggestion
from .cells import Column, Mask, folded
from .sources import MOST_LINES, Layout, Rows, layouts, texts
from .units import unit_in, unit_named

if TYPE_CHECKING:
    import pandas as pd

TOTAL = re.compile(r"(?:(?:grand|sub|day|daily|week|weekly)[ -]?)?(?:totals?|totale|totaal|sum|summe|gesamt)\W*")

_BLOCK = 2**15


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
    lines: NDArray[np.int64]
    named: dict[str, Column]
    columns: list[Column]
    separator: str | None = None
    doubt: str | None = None
    warnings: tuple[str, ...] = ()

    def only(self, kept: Mask) -> "Table":
        named = {name: column.only(kept) for name, column in self.named.items()}
        columns = [column.only(kept) for column in self.columns]
        return dataclasses.replace(self, lines=self.lines[kept], named=named, columns=columns)

    def first(self, rows: Mask, column: Column) -> str:
        """The first of some cells and its place, for a message."""
        row = int(rows.argmax())
        return f"line {self.lines[row]}: {shown(column[row])}"


def read_table(
    source: Any,
    names: Sequence[str] = (),
    *,
    recognises: Callable[[str], bool] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    values: Sequence[str] = (),
    most_lines: int = MOST_LINES,
    has_totals: bool = True,
) -> Table:
    """Find the header, and read the rows below it. Title rows, blank rows and a last row of totals are left out.

    Args:
        source: a path or a DataFrame, whose rows count as lines from 1.
        names: the columns wanted, in any letter case. "A+B" joins two with a space.
        recognises: says whether a folded cell looks like a column's name. With it, every column is read.
        values: text expected in the cells, which helps to tell the code page.
        most_lines: a longer text file is refused before it is read.
        has_totals: whether a last row may be one of totals.
    """
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return _from_frame(source, names, recognises is not None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table must be a file's path or a DataFrame, not {shown(source)}")
    path = Path(source).expanduser()
    parts = [part for name in names for part in name.split("+")]
    with layouts(path, sheet, encoding, [*parts, *values], most_lines) as found:
        wanted = {folded(name) for name in (*names, *parts)}
        layout, line, header = _find_header(
            found, lambda cell: cell in wanted or bool(recognises and recognises(cell)), names, path.name
        )
        places = [_places(name, header, path.name, layout.doubt) for name in names]
        places += [[place] for place in range(len(header))] if recognises else []
        titles = [" ".join(cell.split()) for cell in header]
        below = next((row for row in layout.top if row[0] > line and "".join(row[1]).strip()), None)
        if below and all(unit_named(cell) for cell in below[1] if cell.strip() not in ("", "-")):
            line = below[0]
            for place, unit in enumerate(below[1][: len(titles)]):
                if unit_named(unit) not in (None, unit_in(titles[place])):
                    titles[place] += f" ({unit.strip(' ()[]')})"
        columns = [Column("+".join(titles[place] for place in group)) for group in places]
        lines, last = _fill(columns, places, layout.rows(), line, len(header), path.name)
    named = dict(zip(names, columns, strict=False))
    table = Table(path.name, lines, named, columns[len(names) :], layout.separator, layout.doubt)
    if has_totals and any(TOTAL.fullmatch(folded(cell)) for cell in last):
        warning = f"line {lines[-1]} of {path.name} is a row of totals, and is left out"
        return dataclasses.replace(table.only(lines < lines[-1]), warnings=(warning,))
    return table


def _from_frame(frame: "pd.DataFrame", names: Sequence[str], every_column: bool) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header, columns = [str(title) for title in frame.columns], []
    places = [_places(name, header, "the DataFrame", None) for name in names]
    for group in places + ([[place] for place in range(len(header))] if every_column else []):
        columns.append(Column("+".join(header[place] for place in group)))
        for first in range(0, len(frame), _BLOCK):
            columns[-1].extend(_joined([texts(frame.iloc[first : first + _BLOCK, place]) for place in group]))
    named = dict(zip(names, columns, strict=False))
    return Table("the DataFrame", np.arange(1, len(frame) + 1), named, columns[len(names) :])


def _joined(parts: list[list[str]]) -> list[str]:
    return parts[0] if len(parts) == 1 else list(map(" ".join, zip(*parts, strict=True)))


def _fill(
    columns: list[Column], places: list[list[int]], rows: Rows, header_line: int, width: int, name: str
) -> tuple[NDArray[np.int64], Sequence[str]]:
    """Put the rows below the header into `columns`. Returns their lines, and the last row."""
    # The extra first place makes `pick` return a tuple even for one column.
    used = [0, *sorted({place for group in places for place in group})]
    pick, lines, probe = operator.itemgetter(*used), array.array("q"), used[1]
    block: list[str] = []
    last: Sequence[str] = ()

    def flush() -> None:
        for column, group in zip(columns, places, strict=True):
            column.extend(_joined([block[used.index(place, 1) :: len(used)] for place in group]))
        block.clear()

    for line, _ in rows:
        if line >= header_line:
            break
    full = _BLOCK * len(used)
    for line, cells in rows:
        if len(cells) != width or not cells[probe].strip():
            if not "".join(cells).strip(" \t\r\n\xa0\0\x1a`"):
                continue
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"{name} line {line} has {len(cells)} cells, but the header has {width}; a cell that holds the "
                    "separator, as a decimal comma may, must be in quotes"
                )
            cells = [*cells, *[""] * (width - len(cells))]
        lines.append(line)
        block += pick(cells)
        last = cells
        if len(block) == full:
            flush()
    flush()
    # A row of totals has its label first, or else leaves some cell empty.
    return np.array(lines, np.int64), last if not all(last) else last[:1]


def _find_header(
    found: list[Layout], is_wanted: Callable[[str], bool], names: Sequence[str], name: str
) -> tuple[Layout, int, Sequence[str]]:
    """The row with most of the wanted names, or else with most words. The first such, if there are several."""

    def score(layout: Layout, cells: Sequence[str]) -> tuple[int, bool, int]:
        words = {folded(cell) for cell in cells} - {""}
        matches = sum(map(is_wanted, words))
        if layout.separator == " " and (matches < len(names) or not names or not matches):
            return -1, False, 0
        return matches, layout.separator != " ", sum(not word[0].isdigit() for word in words)

    rows = [
        (score(each, cells), each, line, cells) for each in found for line, cells in each.top if "".join(cells).strip()
    ]
    if not rows:
        raise InputError(f"{name} is empty")
    best, layout, line, cells = max(rows, key=operator.itemgetter(0))
    sheets = list(dict.fromkeys(each.sheet for rank, each, _, _ in rows if each.sheet and rank[0] == best[0]))
    if len(sheets) > 1 and best[0] >= max(len(names), 1):
        raise InputError(f"{name} has the table on several sheets ({', '.join(sheets[:12])}); name one with --sheet")
    return layout, line, cells


def _places(name: str, header: Sequence[str], source: str, doubt: str | None) -> list[int]:
    titles = [folded(cell) for cell in header]
    parts = [name] if folded(name) in titles else name.split("+")
    for part in parts:
        if titles.count(folded(part)) > 1:
            raise InputError(f"{source} has more than one column named {shown(part)}; rename one")
        if folded(part) not in titles:
            advice = suggestion(part, listed(header))
            real = f" (its columns are {', '.join(listed(header))})" if advice.endswith("?") else ""
            raise InputError(f"{source} has no column {shown(part)}; {advice}{real}" + (f". {doubt}" if doubt else ""))
    return [titles.index(folded(part)) for part in parts]


def listed(cells: Sequence[str]) -> list[str]:
    """Cells fit to be shown in a message."""
    return [text for cell in cells[:60] if (text := " ".join(cell.split())[:40]) and text.isprintable()]
