"""DataFrames and Parquet files. Their typed cells become text that can be read back in one way only."""

import datetime
from collections.abc import Iterator, Sequence
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ...model.checks import InputError, shown
from . import archives
from .cells import Texts, as_texts
from .layout import BLOCK, TOP, Block, Layout, Row, Wanted

if TYPE_CHECKING:
    import pandas as pd

# Parquet stores a repeated text once, so a small file could otherwise fill the memory with one block.
_LONGEST_CELL = 2000


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if cell is None or type(cell).__name__ == "NAType" or (cell != cell) is True:
        return ""
    if isinstance(cell, float | np.floating):
        text = str(cell).removesuffix(".0").replace("nan", "")
        # A fourth decimal shows that the point of 1.234 does not mark thousands.
        return text + "0" if text[-4:-3] == "." else text
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(abs(cell.total_seconds()), 6), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
        return clock if cell.total_seconds() >= 0 else f"-{clock}"
    return f"{cell} 00:00:00" if type(cell) is datetime.date else str(cell)


def arrow_texts(values: Any) -> Texts:
    """`as_text` for an Arrow array. Lists and other values that no log needs become empty."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = values.type
    if pa.types.is_dictionary(kind):
        return (
            pc.utf8_slice_codeunits(arrow_texts(values.dictionary), 0, _LONGEST_CELL).take(values.indices).fill_null("")
        )
    try:
        texts = values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        texts = pa.nulls(len(values), pa.string())
    if pa.types.is_duration(kind):
        texts = pc.binary_join_element_wise(texts, kind.unit, " ")
    elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        has_three_decimals = pc.equal(pc.utf8_slice_codeunits(texts, -4, -3), ".")
        texts = pc.if_else(has_three_decimals, pc.binary_join_element_wise(texts, "0", ""), texts)
    return texts.fill_null("")


def frame_layout(frame: "pd.DataFrame") -> Layout:
    """A named index counts as a column, and rows count as lines from 1."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)

    def blocks(wanted: Wanted) -> Iterator[Block]:
        for first in range(0, len(frame), BLOCK):
            part = frame.iloc[first : first + BLOCK]
            cells = [as_texts(_series_texts(part.iloc[:, place])) for place in wanted.places]
            yield Block(_lines(first, len(part)), cells)

    top = _rows([_series_texts(frame.iloc[:TOP, place]) for place in range(frame.shape[1])])
    return Layout(top, blocks, header=[str(title) for title in frame.columns])


def _series_texts(values: "pd.Series") -> list[str]:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return np.datetime_as_string(values.to_numpy(), "us").tolist()
    return [as_text(cell) for cell in (values.to_numpy() if values.dtype == np.float32 else values.tolist())]


def parquet_layout(file: IO[bytes], name: str, most_rows: int) -> Layout:
    """The fields of a struct are columns, named as in request.start."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    def refusal(error: Exception) -> InputError:
        return InputError(f"{name} cannot be read as Parquet ({shown(str(error))}); it may be cut short")

    try:
        metadata = pq.read_metadata(file)
        paths = [metadata.schema.column(place).path for place in range(metadata.num_columns)]
        parquet = pq.ParquetFile(file, metadata=metadata, read_dictionary=paths)
    except (pa.ArrowException, OSError) as error:
        raise refusal(error) from None
    if metadata.num_rows > most_rows:
        raise InputError(f"{name} has more than {most_rows:,} rows; keep only those needed")
    sizes = dict.fromkeys(paths, 0)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for place, path in enumerate(paths):
            sizes[path] += group.column(place).total_uncompressed_size
    header = [path for place, path in enumerate(paths) if not metadata.schema.column(place).max_repetition_level]

    def columns(titles: Sequence[str], rows: int) -> Iterator[list[Texts]]:
        archives.refuse_if_large(sum(sizes[title] for title in titles), name)
        try:
            for batch in parquet.iter_batches(rows, columns=titles, use_threads=False):
                flat = flattened(pa.Table.from_batches([batch]))
                yield [arrow_texts(flat[title].chunk(0)) for title in titles]
        except (pa.ArrowException, OSError, KeyError) as error:
            raise refusal(error) from None

    def blocks(wanted: Wanted) -> Iterator[Block]:
        first = 0
        for cells in columns([header[place] for place in wanted.places], 2 * BLOCK):
            yield Block(_lines(first, len(cells[0])), cells)
            first += len(cells[0])

    # One column that is too large to read must not stop the others from being read.
    samples = [next(columns([title], TOP), None) if sizes[title] <= archives.LARGEST_FILE else None for title in header]
    blank = [""] * min(TOP, metadata.num_rows)
    return Layout(_rows([sample[0].to_pylist() if sample else blank for sample in samples]), blocks, header=header)


def flattened(table: Any) -> Any:
    """An Arrow table with a column for each field of its structs, however deep."""
    import pyarrow as pa

    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _lines(before: int, count: int) -> Any:
    return np.arange(before + 1, before + count + 1, dtype=np.int32)


def _rows(columns: Sequence[Sequence[str]]) -> list[Row]:
    return [Row(line, cells) for line, cells in enumerate(zip(*columns, strict=False), 1)]
