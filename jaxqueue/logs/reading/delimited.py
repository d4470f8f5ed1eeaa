"""Text whose cells are set apart by a separator, or stand in columns of fixed width."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...model.checks import InputError
from .cells import Texts
from .layout import BLANK, TOP, Block, Layout, Row, Wanted, blocks_of
from .text import Text, count_lines, split_lines
from .threads import in_threads

_SEPARATORS = ",\t;| "
_LONGEST_LAST_LINE = 2**16
_BEGINS_A_BLANK = np.isin(np.arange(256), [char.encode()[0] for char in BLANK])
_RULE = re.compile(r" *-{2,}(?: +-{2,})+ *")


def separated_layouts(text: Text) -> list[Layout]:
    """One for each separator. The header shows which is right."""
    return [
        Layout(_top(text, each), functools.partial(_blocks, text, each), separator=each, doubt=text.doubt)
        for each in _SEPARATORS
    ]


def _top(text: Text, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text.head[: 2**16], newline=""), delimiter=separator, skipinitialspace=True)
    rows = []
    line = 0
    for cells in itertools.islice(reader, TOP):
        rows.append(Row(line + 1, cells))
        line = reader.line_num
    return rows


class _Chunk(NamedTuple):
    """Whole lines of text and, if Arrow could read them, their block with its lines counted from 1."""

    text: str
    block: Block | None


def _blocks(text: Text, separator: str, wanted: Wanted) -> Iterator[Block]:
    """Arrow reads each chunk that is plain. Python's csv module reads the others, and knows each row's line."""
    with text.stream() as stream:
        for _ in range(wanted.after):
            stream.readline()
        before = wanted.after
        chunks = in_threads(lambda chunk: _Chunk(chunk, _by_arrow(chunk, separator, wanted)), text.chunks(stream))
        for chunk in chunks:
            if chunk.block:
                yield chunk.block._replace(lines=chunk.block.lines + before)
                before += chunk.block.lines.size
            else:
                rows = _ChunkRows(itertools.chain([chunk], chunks), before, separator, text.name)
                yield from blocks_of(rows, wanted, text.name)
                before = rows.line


class _ChunkRows:
    """The rows of the first chunk, and of the next for as long as a quoted cell runs on. `line` is the last read."""

    def __init__(self, chunks: Iterator[_Chunk], before: int, separator: str, name: str) -> None:
        self._reader = csv.reader(self._lines(chunks), delimiter=separator, skipinitialspace=True, strict=True)
        self._before = before
        self._end = before
        self._name = name
        self.line = before

    def _lines(self, chunks: Iterator[_Chunk]) -> Iterator[str]:
        for chunk in chunks:
            self._end += count_lines(chunk.text)
            yield from io.StringIO(chunk.text, newline="")

    def __iter__(self) -> Iterator[tuple[int, Sequence[str]]]:
        try:
            for cells in self._reader:
                yield self.line + 1, cells
                self.line = self._before + self._reader.line_num
                if self.line >= self._end:
                    return
        except csv.Error as error:
            raise InputError(
                f"{self._name} is not valid CSV from line {self.line + 1} on: {error}; "
                "look for a quote that is never closed"
            ) from None


def _by_arrow(chunk: str, separator: str, wanted: Wanted) -> Block | None:
    """None unless each line is one full row, which the csv module would read in the same way."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    if separator == " " or "\0" in chunk:
        return None
    if '"' in chunk and ' "' in chunk and re.search(f'(?:^|[{separator}\r\n]) +"', chunk):
        return None
    names = [str(place) for place in range(wanted.width)]
    used = [names[place] for place in wanted.places]
    data = chunk.encode("utf-8", "replace")
    tail = chunk[-_LONGEST_LAST_LINE:].rstrip("\r\n")
    last_line = tail[max(tail.rfind("\n"), tail.rfind("\r")) + 1 :]
    if len(last_line) == len(tail) and len(chunk) > _LONGEST_LAST_LINE:
        return None
    try:
        # A quote that is still open at the chunk's end makes this raise.
        (last,) = csv.reader([last_line], delimiter=separator, skipinitialspace=True, strict=True)
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(
                include_columns=used, column_types=dict.fromkeys(used, pa.string()), check_utf8=False
            ),
        )
    except (csv.Error, pa.ArrowInvalid):
        return None
    count = count_lines(chunk)
    if table.num_rows != count:
        return None
    cells = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
    is_blank = np.ones(count, bool)
    for place, column in enumerate(cells):
        if _each_begins_with_ink(column):
            is_blank[:] = False
        else:
            cells[place] = pc.ascii_ltrim(column, " ")
            is_blank &= pc.binary_length(pc.utf8_ltrim(column, BLANK)).to_numpy() == 0
    return None if is_blank.any() else Block(np.arange(1, count + 1, dtype=np.int32), cells, last)


def _each_begins_with_ink(column: Texts) -> bool:
    """A quick test that spares most columns from being trimmed."""
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int32)[column.offset : column.offset + len(column) + 1]
    return bool(np.diff(ends).all()) and not _BEGINS_A_BLANK[np.frombuffer(data, np.uint8).take(ends[:-1])].any()


def fixed_width_layout(text: Text) -> Layout | None:
    """A table with a rule of dashes under its header, as sacct and SQL clients print. The rule shows the columns."""
    lines = split_lines(text.head[: 2**16])[:TOP]
    rule = next((number for number, line in enumerate(lines) if number and _RULE.fullmatch(line)), None)
    if rule is None:
        return None
    starts = [0, *(gap.end() for gap in re.finditer("- +(?=-)", lines[rule]))]
    spans = [slice(start, end) for start, end in itertools.zip_longest(starts, starts[1:])]
    if any(line[start - 1 : start].strip() for line in lines[rule - 1 : rule + 3] for start in starts[1:]):
        return None

    def cells(line: str) -> list[str]:
        return [line[span].strip() for span in spans]

    return _by_line(text, cells, cells(lines[rule - 1]), rule + 1)


def w3c_layout(text: Text) -> Layout | None:
    """The access log of IIS or CloudFront. A line "#Fields: date time ..." names the columns."""
    fields = re.match(r"(?:#.*\n){0,9}?#Fields:(.*)", text.head)
    if fields is None:
        return None
    header = fields[1].split()

    def cells(line: str) -> list[str]:
        if line.startswith("#Fields:") and line.split()[1:] != header:
            raise InputError(f"the fields of {text.name} change part of the way through; split it at its #Fields lines")
        return [] if line.startswith("#") else line.split("\t" if "\t" in line else None)

    return _by_line(text, cells, header, 0)


def _by_line(text: Text, cells: Callable[[str], list[str]], header: list[str], after: int) -> Layout:
    def blocks(wanted: Wanted) -> Iterator[Block]:
        rows = ((number, cells(line)) for number, line in text.lines() if number > after)
        return blocks_of(rows, wanted, text.name)

    lines = split_lines(text.head)[after : after + TOP]
    top = [Row(number, cells(line)) for number, line in enumerate(lines, after + 1)]
    return Layout(top, blocks, header=header, doubt=text.doubt)
