"""A column of text, held in Arrow arrays and parsed a shape at a time.

A cell's shape is its text with every digit written as 0. Millions of cells have a handful of shapes, so a pattern is
matched once for each shape, and the digits at the places it finds are read for all those cells together.

pyarrow is imported where it is used, so that a command that reads no table does not wait for it.
"""

import contextlib
import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.checks import Floats
from .threads import in_threads

Mask = NDArray[np.bool_]
Texts = Any
"""A `pyarrow.StringArray` with no nulls."""

LONGEST_VALUE = 80
"""No date, number or duration has more characters."""

_INVISIBLE = re.compile("[\0\u200b-\u200f\u202a-\u202e\ufeff]")
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_SAMPLE = 2048
_SLICE = 2**18


def folded(text: str) -> str:
    """Text without the differences that a reader would not see or mind."""
    return " ".join(unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).split()).casefold()


def words(header: str) -> str:
    """A header folded, with the words of TalkTime, talk_time and call.talk set apart."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", header))


def distinct(values: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Each value's place among the distinct ones, or -1 for NaN, and those. Hashing is faster than `np.unique`."""
    import pandas as pd

    return pd.factorize(values)


def slices(values: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Views of a long array, to be worked on one at a time so that no temporary is as large as it is."""
    return (values[first : first + _SLICE] for first in range(0, values.size, _SLICE))


@contextlib.contextmanager
def memory_returned() -> Iterator[None]:
    """Arrow keeps the memory of freed columns for its own later use, which NumPy and JAX need more."""
    import pyarrow as pa

    yield
    pa.default_memory_pool().release_unused()


def as_texts(cells: Sequence[str]) -> Texts:
    import pyarrow as pa

    whole = "".join(cells)
    if "\0" in whole or not whole.isascii():
        # Arrow refuses half of a surrogate pair, which JSON can hold.
        cells = [cell.replace("\0", "").encode("utf-8", "replace").decode() for cell in cells]
    return pa.array(cells, pa.string())


@dataclasses.dataclass(frozen=True)
class Digits:
    """The digits of all cells of one shape, which begin at `starts` in the UTF-8 bytes `codes`."""

    codes: NDArray[np.uint8]
    starts: NDArray[np.intp]

    def digit(self, shape: str, place: int) -> NDArray[np.uint8]:
        return self.codes[len(shape[:place].encode()) :].take(self.starts) - np.uint8(ord("0"))

    def at(self, match: re.Match[str], *groups: str) -> Any:
        """The whole number that the digits of `groups` make when written together; 0 if there are none."""
        total: Any = np.float64(0)
        for group in groups:
            for place in range(*match.span(group)):
                if match.string[place] == "0":
                    total = total * 10 + self.digit(match.string, place)
        return total

    def decimal(self, match: re.Match[str], whole: str, fraction: str) -> Any:
        return self.at(match, whole, fraction) / 10.0 ** len(match[fraction] or "")


ShapeReader = Callable[[str, Digits], Sequence[Any] | None]


class KnownUnit(NamedTuple):
    """A column's unit in the files of some program. It is None if the program has several, and does not say which."""

    unit: str | None
    program: str
    is_sure: bool = True


class _Block(NamedTuple):
    """Cells `texts[picks]`, or all of `texts`. `picks` holds indices, or is a mask."""

    texts: Texts
    picks: NDArray[Any] | None
    size: int

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """From a value for each text to one for each cell."""
        return values if self.picks is None else values[self.picks]

    def only(self, kept: Mask) -> "_Block":
        if kept.all():
            return self
        picks = kept if self.picks is None else self.spread(np.arange(len(self.texts), dtype=np.int32))[kept]
        return _Block(self.texts, picks, int(kept.sum()))


class Column:
    """Cells in blocks. `name` is the header, with any unit from a row of units below it."""

    def __init__(self, name: str, known_unit: KnownUnit | None = None) -> None:
        self.name = name
        self.known_unit = known_unit
        self._blocks: list[_Block] = []

    def extend(self, cells: Sequence[str] | Texts) -> None:
        texts = as_texts(cells) if isinstance(cells, Sequence) else cells
        size = len(texts)
        sample = texts[:_SAMPLE]
        if len(sample.unique()) < 0.75 * len(sample):
            # Text that repeats is stored once, and parsed once.
            coded = texts.dictionary_encode()
            narrowest = np.min_scalar_type(len(coded.dictionary))
            self._blocks.append(_Block(coded.dictionary, coded.indices.to_numpy().astype(narrowest), size))
        elif size:
            self._blocks.append(_Block(texts, None, size))

    def __len__(self) -> int:
        return sum(block.size for block in self._blocks)

    def __iter__(self) -> Iterator[str]:
        for block in self._blocks:
            yield from map(str.strip, block.spread(block.texts.to_numpy(zero_copy_only=False)))

    def __getitem__(self, row: int) -> str:
        for rows, block in self._parts():
            if row < rows.stop:
                place = block.spread(np.arange(len(block.texts)))[row - rows.start]
                return str(block.texts[place].as_py()).strip()
        raise IndexError(row)

    def _parts(self) -> Iterator[tuple[slice, _Block]]:
        first = 0
        for block in self._blocks:
            yield slice(first, first + block.size), block
            first += block.size

    def only(self, kept: Mask) -> "Column":
        column = Column(self.name, self.known_unit)
        column._blocks = [block.only(kept[rows]) for rows, block in self._parts()]
        return column

    def satisfies(self, test: Callable[[str], bool]) -> Mask:
        """`test` is called once for each distinct text of a block."""
        result = np.empty(len(self), bool)
        for rows, block in self._parts():
            coded = block.texts.dictionary_encode()
            passes = np.array([test(text) for text in coded.dictionary.to_pylist()], bool)
            result[rows] = block.spread(passes[coded.indices.to_numpy()])
        return result

    def matches(self, pattern: str) -> Mask:
        """Whether each cell holds a regular expression, in any letter case. Arrow searches, with RE2."""
        import pyarrow.compute as pc

        result = np.empty(len(self), bool)
        for rows, block in self._parts():
            found = pc.match_substring_regex(block.texts, pattern, ignore_case=True)
            result[rows] = block.spread(found.to_numpy(zero_copy_only=False))
        return result

    def by_shape(self, read: ShapeReader, fields: int) -> list[Floats]:
        """`fields` numbers for each cell, from `read(shape, digits)`. They are NaN where that returns None.

        A field that has one value throughout takes no memory, and cannot be written to.
        """
        size = len(self)
        results: list[Any] = [np.broadcast_to(np.nan, size)] * fields
        parts = [(rows, block) for rows, block in self._parts() if block.size]
        parsed = in_threads(lambda part: [part[1].spread(each) for each in _parsed(part[1].texts, read, fields)], parts)
        for (rows, _), block_fields in zip(parts, parsed, strict=True):
            for field, values in enumerate(block_fields):
                if not rows.start:
                    results[field] = np.broadcast_to(values[0], size)
                if not results[field].flags.writeable:
                    so_far = results[field][0]
                    if (np.isnan(values) if np.isnan(so_far) else values == so_far).all():
                        continue
                    results[field] = np.empty(size)
                    results[field][: rows.start] = so_far
                results[field][rows] = values
        return results


def writable(values: Floats) -> Floats:
    """A field from `by_shape` that may be changed in place."""
    return values if values.flags.writeable else values.copy()


def _parsed(texts: Texts, read: ShapeReader, fields: int) -> Floats:
    import pyarrow as pa

    ends, data = _buffers(texts)
    if not data.isascii():
        ends, data = _buffers(as_texts([folded(text).replace("\u2212", "-") for text in texts.to_pylist()]))
    masked = pa.StringArray.from_buffers(len(texts), pa.py_buffer(ends), pa.py_buffer(data.translate(_DIGITS_AS_ZERO)))
    coded = masked.dictionary_encode()
    # NumPy sorts 8- and 16-bit numbers by radix.
    kinds = coded.indices.to_numpy().astype(np.min_scalar_type(len(coded.dictionary)))
    groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
    codes = np.frombuffer(data, np.uint8)
    results = np.full((fields, len(texts)), np.nan)
    for shape, members in zip(coded.dictionary.to_pylist(), groups, strict=True):
        text = shape.strip()
        if "0" in text and len(text) <= LONGEST_VALUE:
            starts = ends[members].astype(np.intp) + shape.index(text)
            for result, value in zip(results, read(text.lower(), Digits(codes, starts)) or (), strict=False):
                result[members] = value
    return results


def _buffers(texts: Texts) -> tuple[NDArray[np.int32], bytes]:
    """Where each text begins and the last ends, and the bytes of them all."""
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    return ends - ends[0], data[int(ends[0]) : int(ends[-1])].to_pybytes() if data else b""
