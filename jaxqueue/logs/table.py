"""Named columns of a delimited text file, as text."""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from ..model.checks import InputError, shown, suggestion

LARGEST_FILE = 2**29

_SEPARATORS = ",\t;|"
_HEADER_WITHIN = 50


def read_columns(path: Path, names: Sequence[str]) -> pd.DataFrame:
    """The columns `names`, trimmed and indexed by line number. Blank rows are left out.

    Column names ignore case. A row with more cells than the header raises, since its cells may have shifted.
    """
    text = _decoded(path)
    try:
        separator, header_line, header = _find_header(text, names, path)
        places = [header.index(_folded(name)) for name in names]
        lines, rows = [], []
        for line, cells in _rows(text, separator):
            if line <= header_line or not "".join(cells).strip():
                continue
            if "".join(cells[len(header) :]).strip():
                raise InputError(f"{path.name} line {line} has {len(cells)} cells, but the header has {len(header)}")
            lines.append(line)
            rows.append([cells[place].strip() if place < len(cells) else "" for place in places])
    except csv.Error as error:
        raise InputError(f"{path.name} is not valid CSV: {error}; look for a quote that is never closed") from None
    return pd.DataFrame(rows, index=lines, columns=list(names), dtype=str)


def _decoded(path: Path) -> str:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > LARGEST_FILE
            data = b"" if too_large else file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read {shown(str(path))}: {error.strerror}") from None
    if too_large or len(data) > LARGEST_FILE:
        raise InputError(f"{path.name} is larger than {LARGEST_FILE >> 20} MiB; keep only the rows and columns needed")
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"\0" in data[:4096]:
        raise InputError(f"{path.name} is not plain text (a spreadsheet, perhaps); save it as CSV or TSV in UTF-8")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)
    return ((reader.line_num, cells) for cells in reader)


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _find_header(text: str, names: Sequence[str], path: Path) -> tuple[str, int, list[str]]:
    """The separator, line and folded cells of the row that holds most of `names`, the first such if several do."""
    wanted = {_folded(name) for name in names}
    candidates = [
        (separator, line, cells)
        for separator in _SEPARATORS
        for line, cells in _rows(text[: 2**16], separator, strict=False)
        if line <= _HEADER_WITHIN and any(cells)
    ]
    if not candidates:
        raise InputError(f"{path.name} is empty")
    separator, line, cells = max(candidates, key=lambda row: (len(wanted & set(map(_folded, row[2]))), len(row[2])))
    header = [_folded(cell) for cell in cells]
    for name in names:
        if header.count(_folded(name)) > 1:
            raise InputError(f"{path.name} has more than one column named {shown(name)}; rename one")
        if _folded(name) not in header:
            columns = [" ".join(cell.split())[:40] for cell in cells[:40] if cell.isprintable()]
            advice = suggestion(name, columns)
            listed = f" (its columns are {', '.join(columns)})" if advice.endswith("?") else ""
            raise InputError(f"{path.name} has no column {shown(name)}; {advice}{listed}")
    return separator, line, header
