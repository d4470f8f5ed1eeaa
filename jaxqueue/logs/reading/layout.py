"""What every kind of source gives: its first rows, and a way to read some columns of the rest, a block at a time."""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.checks import InputError
from .cells import Texts, as_texts

TOP = 50
"""The header is looked for in this many rows."""
BLOCK = 2**15
BLANK = " \t\r\n\xa0\0\x1a`"


class Row(NamedTuple):
    line: int
    cells: Sequence[str]


class Wanted(NamedTuple):
    """The columns at `places`, of a table `width` wide whose rows come after line `after`."""

    places: Sequence[int]
    width: int
    after: int


class Block(NamedTuple):
    """Some rows: their lines, their cells at each place wanted, and all of the last one if it may hold totals."""

    lines: NDArray[np.int32]
    cells: Sequence[Texts]
    last: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Layout:
    """One way to see a source as a table: a separator, a sheet, or a set of fields.

    Attributes:
        top: the first rows.
        header: the columns' names, where the source's format gives them. Otherwise they may be in `top`.
        doubt: what was guessed about the file, to be said if its text looks wrong.
    """

    top: list[Row]
    blocks: Callable[[Wanted], Iterator[Block]]
    header: Sequence[str] | None = None
    separator: str | None = None
    sheet: str | None = None
    doubt: str | None = None


def blocks_of(rows: Iterable[tuple[int, Sequence[str]]], wanted: Wanted, name: str) -> Iterator[Block]:
    """Numbered rows as blocks. Blank rows are passed over, and short ones filled."""
    table = _table_rows(rows, wanted, name)
    while batch := list(itertools.islice(table, BLOCK)):
        lines, cells = zip(*batch, strict=True)
        columns = [as_texts(list(map(operator.itemgetter(place), cells))) for place in wanted.places]
        yield Block(np.array(lines, np.int32), columns, cells[-1])


def _table_rows(
    rows: Iterable[tuple[int, Sequence[str]]], wanted: Wanted, name: str
) -> Iterator[tuple[int, Sequence[str]]]:
    places, width, after = wanted
    for line, cells in rows:
        if line <= after:
            continue
        if len(cells) != width or not cells[places[0]].strip(BLANK):
            if not "".join(cells).strip(BLANK):
                continue
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"{name} line {line} has {len(cells)} cells, but the table has {width} columns; a cell that holds "
                    "the separator, as a decimal comma may, must be in quotes"
                )
            cells = [*cells, *[""] * (width - len(cells))]
        yield line, cells
