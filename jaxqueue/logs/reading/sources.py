"""Text files, workbooks and DataFrames as rows of text."""

import codecs
import contextlib
import csv
import dataclasses
import datetime
import functools
import io
import itertools
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ...model.checks import InputError, shown, suggestion
from .cells import folded

if TYPE_CHECKING:
    import pandas as pd

LARGEST_FILE = 2**31
MOST_LINES = 30_000_000
LARGEST_WORKBOOK = 2**29
MOST_CELLS = 30_000_000

_HEAD = 2**20
_SEPARATORS = ",\t;| "
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp932", "gbk", "cp949", "big5", "cp850", "mac_roman")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")

Rows = Iterator[tuple[int, Sequence[str]]]


@dataclasses.dataclass(frozen=True)
class Layout:
    """One way to see a source as numbered rows: a separator, or a sheet. `top` holds the rows a header may be in."""

    top: list[tuple[int, Sequence[str]]]
    rows: Callable[[], Rows]
    separator: str | None = None
    sheet: str | None = None
    doubt: str | None = None


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A byte that is not UTF-8 is read as Windows-1252, which serves that code page and files that mix the two.
codecs.register_error("jaxqueue.windows", _as_windows)


@contextlib.contextmanager
def layouts(
    path: Path, sheet: str | None, encoding: str | None, words: Sequence[str], most_lines: int
) -> Iterator[list[Layout]]:
    """The layouts of a file, whose kind is told by its content. `words` are expected in it, and show its code page."""
    try:
        with path.open("rb") as given, _rewindable(given) as file:
            if file.seek(0, os.SEEK_END) > LARGEST_FILE:
                raise InputError(
                    f"{path.name} is larger than {LARGEST_FILE >> 30} GiB; keep only the rows and columns needed"
                )
            file.seek(0)
            head = file.read(_HEAD)
            if head.startswith(_PACKED):
                raise InputError(f"{path.name} is compressed; unpack it first")
            if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
                yield _sheets(file, path.name, sheet)
            elif sheet is not None:
                raise InputError(f"{path.name} is not a workbook, so it has no sheet {shown(sheet)}; leave out --sheet")
            else:
                _refuse_if_long(file, path.name, head, most_lines)
                yield _delimited(file, path.name, head, encoding, words)
    except OSError as error:
        raise InputError(f"cannot read {shown(str(path))}: {error.strerror}") from None


@contextlib.contextmanager
def _rewindable(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """The file itself, or a copy of what a pipe holds."""
    if os.path.isfile(file.name):
        yield file
        return
    with tempfile.TemporaryFile() as copy:
        while copy.tell() <= LARGEST_FILE and (block := file.read(_HEAD)):
            copy.write(block)
        yield copy


def _encoding(head: bytes, name: str, given: str | None, words: Sequence[str]) -> tuple[str, str | None]:
    """The encoding, and a doubt if it is a guess."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, None
    if given is not None:
        try:
            b"a".decode(given, "replace")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {shown(given)} is unknown; write one such as utf-8, cp1251 or gbk") from None
        return given, None
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[first:4096:2].count(0) > len(head[:4096]) / 4 > 4 * head[1 - first : 4096 : 2].count(0):
            return encoding, None
    if sum(0 < byte < 9 for byte in head[:4096]) > len(head[:4096]) / 100 or head.startswith(b"\0\0"):
        raise InputError(f"{name} is neither plain text nor a spreadsheet; save it as CSV, TSV or xlsx")
    with contextlib.suppress(UnicodeDecodeError):
        codecs.getincrementaldecoder("utf-8")().decode(head, len(head) < _HEAD)
        return "utf-8", None
    foreign = [folded(word) for word in words if not word.isascii()]
    for encoding in ("utf-8", *_CODE_PAGES) if foreign else ():
        text = folded(head.decode(encoding, "jaxqueue.windows"))
        if all(word in text for word in foreign):
            return encoding, None
    return "utf-8", f"{name} is not UTF-8 and was read as Windows-1252; if that is wrong, give --encoding"


def _refuse_if_long(file: IO[bytes], name: str, head: bytes, most_lines: int) -> None:
    line_end = b"\n" if b"\n" in head else b"\r"
    blocks = itertools.chain([head], iter(functools.partial(file.read, _HEAD), b""))
    if any(lines > most_lines for lines in itertools.accumulate(block.count(line_end) for block in blocks)):
        raise InputError(f"{name} has more than {most_lines:,} lines; keep only the rows needed")


def _delimited(file: IO[bytes], name: str, head: bytes, given: str | None, words: Sequence[str]) -> list[Layout]:
    encoding, doubt = _encoding(head, name, given, words)

    def rows(separator: str) -> Rows:
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, "jaxqueue.windows", newline="")
        reader, line = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True), 0
        try:
            for cells in reader:
                yield line + 1, cells
                line = reader.line_num
        except (csv.Error, UnicodeError) as error:
            raise InputError(
                f"{name} is not valid CSV from line {line + 1} on: {error}; look for a quote that is never closed"
            ) from None
        finally:
            if not file.closed:
                text.detach()

    def top(separator: str) -> list[tuple[int, Sequence[str]]]:
        text = head[: 2**16].decode(encoding, "jaxqueue.windows")
        reader, line, found = (
            csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True),
            0,
            [],
        )
        for cells in itertools.islice(reader, 50):
            found.append((line + 1, cells))
            line = reader.line_num
        return list(found)

    return [Layout(top(each), functools.partial(rows, each), each, doubt=doubt) for each in _SEPARATORS]


def _sheets(file: IO[bytes], name: str, wanted: str | None) -> list[Layout]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(file):
            _refuse_if_large(zipfile.ZipFile(file), name)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        titles = [title for title in book.sheet_names if wanted is None or folded(title) == folded(wanted)]
        if not titles:
            raise InputError(f"{name} has no sheet {shown(wanted)}; {suggestion(str(wanted), book.sheet_names)}")
        sheets = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(
            f"{name} cannot be read as a spreadsheet ({shown(str(error))}); if it is an archive unpack it, and "
            "otherwise save it again as xlsx or CSV, with no password"
        ) from None

    def rows(values: list[list[Any]]) -> Rows:
        return ((line, [as_text(_undated(cell)) for cell in cells]) for line, cells in enumerate(values, 1))

    return [
        Layout(list(itertools.islice(rows(values), 50)), functools.partial(rows, values), sheet=title)
        for title, values in sheets.items()
    ]


def _undated(cell: Any) -> Any:
    """A length of a day or more, or a database's bare clock time, comes as a date in a workbook's first days."""
    if isinstance(cell, datetime.datetime) and cell < datetime.datetime(1900, 3, 1):
        return cell.time() if cell.year < 1900 else cell - datetime.datetime(1899, 12, 31)
    return cell


def _refuse_if_large(archive: zipfile.ZipFile, name: str) -> None:
    if sum(part.file_size for part in archive.infolist()) > LARGEST_WORKBOOK:
        raise InputError(f"{name} unpacks to more than {LARGEST_WORKBOOK >> 20} MiB; save the sheet needed as CSV")
    for part in archive.namelist():
        with archive.open(part) as xml:
            corner = re.search(rb'dimension ref="(?:\w+:)?([A-Z]+)(\d+)"', xml.read(4096))
        # A sheet is loaded as a full rectangle, so one stray cell far away would take all the memory there is.
        if (
            corner
            and functools.reduce(lambda n, letter: 26 * n + letter - 64, corner[1], 0) * int(corner[2]) > MOST_CELLS
        ):
            raise InputError(
                f"a sheet of {name} reaches cell {(corner[1] + corner[2]).decode()}, which makes more than "
                f"{MOST_CELLS:,} cells; delete the rows and columns beyond the table, or save it as CSV"
            )


def as_text(cell: Any) -> str:
    """A typed cell as text that can be read back in one way only."""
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


def texts(values: "pd.Series") -> list[str]:
    """`as_text` for a column of a DataFrame."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return np.datetime_as_string(values.to_numpy(), "us").tolist()
    return [as_text(cell) for cell in (values.to_numpy() if values.dtype == np.float32 else values.tolist())]
