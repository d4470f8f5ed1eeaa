"""The sheets of a workbook, as rows of text."""

import datetime
import functools
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

from ...model.checks import InputError, shown, suggestion
from .cells import folded
from .layout import TOP, Layout, Row, blocks_of
from .typed import as_text

LARGEST_WORKBOOK = 2**29
MOST_CELLS = 30_000_000


def sheets(file: IO[bytes], name: str, wanted: str | None) -> list[Layout]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(file):
            _refuse_if_large(zipfile.ZipFile(file), name)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        titles = [title for title in book.sheet_names if wanted is None or folded(title) == folded(wanted)]
        if not titles:
            raise InputError(f"{name} has no sheet {shown(wanted)}; {suggestion(str(wanted), book.sheet_names)}")
        contents = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(
            f"{name} cannot be read as a spreadsheet or a zip ({shown(str(error))}); it may be cut short, so fetch it "
            "again, or save it as xlsx or CSV with no password"
        ) from None

    return [_layout(values, name, title) for title, values in contents.items()]


def _layout(values: list[list[Any]], name: str, title: str) -> Layout:
    def rows() -> Iterator[Row]:
        return (Row(line, [as_text(_undated(cell)) for cell in cells]) for line, cells in enumerate(values, 1))

    return Layout(list(itertools.islice(rows(), TOP)), lambda wanted: blocks_of(rows(), wanted, name), sheet=title)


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
