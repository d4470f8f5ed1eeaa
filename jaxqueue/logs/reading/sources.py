"""Which kind of source a path or a DataFrame is, and so the ways to see it as a table."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...model.checks import InputError, shown
from .archives import LARGEST_FILE as LARGEST_FILE
from .archives import unpacked
from .delimited import fixed_width_layout, separated_layouts, w3c_layout
from .layout import Layout
from .records import access_layout, json_layout
from .text import HEAD, decoded
from .typed import frame_layout, parquet_layout
from .workbooks import sheets

MOST_LINES = 30_000_000


@contextlib.contextmanager
def layouts(
    source: Any, sheet: str | None, encoding: str | None, words: Sequence[str], most_lines: int
) -> Iterator[tuple[str, list[Layout]]]:
    """A source's name for messages, and its layouts. `words` are expected in it, and show its code page."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        yield "the DataFrame", [frame_layout(source)]
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table must be a file's path or a DataFrame, not {shown(source)}")
    path = Path(source).expanduser()
    try:
        with unpacked(path, sheet) as (file, sheet):
            yield path.name, _of_file(file, path.name, sheet, encoding, words, most_lines)
    except OSError as error:
        raise InputError(f"cannot read {shown(str(path))}: {error.strerror}") from None


def _of_file(
    file: IO[bytes], name: str, sheet: str | None, encoding: str | None, words: Sequence[str], most_lines: int
) -> list[Layout]:
    head = file.read(HEAD)
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return sheets(file, name, sheet)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {shown(sheet)}; leave out --sheet")
    if head.startswith((b"PAR1\x15", b"PAR1\x19")):
        return [parquet_layout(file, name, most_lines)]
    _refuse_if_long(file, name, head, most_lines)
    text = decoded(file, name, head, encoding, words)
    if text.head.startswith("<?xml"):
        raise InputError(f"{name} is XML; save it as CSV (in JMeter, set jmeter.save.saveservice.output_format=csv)")
    special = json_layout(text) or access_layout(text) or w3c_layout(text) or fixed_width_layout(text)
    return [special] if special else separated_layouts(text)


def _refuse_if_long(file: IO[bytes], name: str, head: bytes, most_lines: int) -> None:
    line_end = b"\n" if b"\n" in head else b"\r"
    lines = head.count(line_end)
    for block in iter(functools.partial(file.read, HEAD), b""):
        if lines > most_lines:
            break
        lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(line_end)))
    if lines > most_lines:
        raise InputError(f"{name} has more than {most_lines:,} lines; keep only the rows needed")
