"""A column of text, held compactly and parsed a shape at a time.

A cell's shape is its text with every digit written as 0. Millions of cells have a handful of shapes, so a pattern is
matched once for each shape, and the digits at the places it finds are read for all those cells together.
"""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.checks import Floats

Mask = NDArray[np.bool_]

_BETWEEN = "\0"
_LONGEST_VALUE = 80
_INVISIBLE = re.compile("[\0\u200b-\u200f\u202a-\u202e\ufeff]")


def folded(text: str) -> str:
    """Text without the differences that a reader would not see or mind."""
    return " ".join(unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).split()).casefold()


def distinct(values: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Each value's place among the distinct ones, or -1 for NaN, and those. Hashing is faster than `np.unique`."""
    import pandas as pd

    return pd.factorize(values)


@dataclasses.dataclass(frozen=True)
class Digits:
    """The digits of all cells of one shape."""

    codes: NDArray[np.uint32]
    starts: NDArray[np.intp]

    def at(self, match: re.Match[str], *groups: str) -> Any:
        """The whole number that the digits of `groups` make when written together; 0 if there are none."""
        total: Any = 0.0
        for group in groups:
            for place in range(*match.span(group)):
                if match.string[place] == "0":
                    total = total * 10 + (self.codes[self.starts + place] - 48.0)
        return total

    def decimal(self, match: re.Match[str], whole: str, fraction: str) -> Any:
        return self.at(match, whole, fraction) / 10.0 ** len(match[fraction] or "")


class Column:
    """Cells in blocks, each one string. `name` is the header, with any unit from a row of units below it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._blocks: list[str] = []
        self._sizes: list[int] = []

    def extend(self, cells: Sequence[str]) -> None:
        if cells:
            block = _BETWEEN.join(cells)
            if block.count(_BETWEEN) >= len(cells):
                block = _BETWEEN.join(cell.replace(_BETWEEN, "") for cell in cells)
            self._blocks.append(block)
            self._sizes.append(len(cells))

    def __len__(self) -> int:
        return sum(self._sizes)

    def __iter__(self) -> Iterator[str]:
        return (cell.strip() for block in self._blocks for cell in block.split(_BETWEEN))

    def __getitem__(self, row: int) -> str:
        for block, size in zip(self._blocks, self._sizes, strict=True):
            if row < size:
                return block.split(_BETWEEN)[row].strip()
            row -= size
        raise IndexError(row)

    def _parts(self) -> Iterator[tuple[slice, str]]:
        first = 0
        for block, size in zip(self._blocks, self._sizes, strict=True):
            yield slice(first, first + size), block
            first += size

    def only(self, kept: Mask) -> "Column":
        if kept.all():
            return self
        column = Column(self.name)
        for rows, block in self._parts():
            column.extend(np.array(block.split(_BETWEEN), object)[kept[rows]].tolist())
        return column

    def satisfies(self, test: Callable[[str], bool]) -> Mask:
        result = np.empty(len(self), bool)
        for rows, block in self._parts():
            kinds, texts = distinct(np.array(block.split(_BETWEEN), object))
            result[rows] = np.array([test(text) for text in texts])[kinds]
        return result

    def by_shape(self, read: Callable[[str, Digits], Sequence[Any] | None], fields: int) -> list[Floats]:
        """`fields` numbers for each cell, from `read(shape, digits)`. They are NaN where that returns None."""
        results = [np.full(len(self), np.nan) for _ in range(fields)]
        for rows, block in self._parts():
            if not block.isascii():
                block = _BETWEEN.join(map(folded, block.split(_BETWEEN))).replace("\u2212", "-")
            codes = np.frombuffer((block.lower() + _BETWEEN).encode("utf-32-le", "replace"), np.uint32)
            starts = np.append(0, np.flatnonzero(codes == 0)[:-1] + 1)
            masked = np.where(codes - 48 < 10, np.uint32(48), codes)[:-1].tobytes().decode("utf-32-le")
            kinds, shapes = distinct(np.array(masked.split(_BETWEEN), object))
            order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds)
            for shape, end, count in zip(shapes, np.cumsum(counts).tolist(), counts.tolist(), strict=True):
                text, members = shape.strip(), order[end - count : end]
                if "0" in text and len(text) <= _LONGEST_VALUE:
                    values = read(text, Digits(codes, starts[members] + shape.index(text)))
                    for result, value in zip(results, values or (), strict=False):
                        result[rows.start + members] = value
        return results
