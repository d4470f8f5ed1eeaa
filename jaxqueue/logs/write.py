"""A table as CSV, TSV or xlsx. Text stays text: a spreadsheet that opens it runs no formula."""

import csv
import io
import os
import re
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..model.checks import InputError, shown

if TYPE_CHECKING:
    import pandas as pd

SUFFIXES = (".csv", ".tsv", ".xlsx")

_CONTROL = re.compile("[\0-\b\v\f\x0e-\x1f\x7f\ufffe\uffff]")
# Some spreadsheets split at any of these separators, so what follows one may begin a cell.
_FORMULA = re.compile(r"(^|[;\t])(?=[\s\"]*[-=+@\uff1d\uff0b\uff0d\uff20])")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def check_output(path: Path, suffixes: tuple[str, ...], source: Path | None = None) -> None:
    """Refuse a bad place for a result, before the work of making it."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{shown(path.name)} must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {shown(str(path))}: it must be a file, in a folder that exists")
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise InputError(f"{shown(path.name)} is the file being read; write to another")


def write_table(table: "pd.DataFrame", path: Path) -> None:
    check_output(path, SUFFIXES)
    if path.suffix.lower() == ".xlsx":
        replace_file(path, lambda draft: _workbook(table).save(draft))
    else:
        text = delimited(table, "\t" if path.suffix.lower() == ".tsv" else ",")
        # Excel needs a byte-order mark to see UTF-8.
        replace_file(path, lambda draft: draft.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig")))


def replace_file(path: Path, write: Callable[[Path], Any]) -> None:
    """Write beside `path` and then rename, so that a failure leaves the old file whole."""
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        write(draft)
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    except OSError as error:
        raise InputError(f"cannot write {shown(str(path))}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def delimited(table: "pd.DataFrame", separator: str = ",") -> str:
    def written(cell: Any) -> Any:
        if isinstance(cell, str) and not _NUMBER.fullmatch(cell):
            return _FORMULA.sub(r"\1'", cell)
        return f"{cell:.10g}" if isinstance(cell, float) else cell

    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(map(written, row) for row in _rows(table))
    return text.getvalue()


def _rows(table: "pd.DataFrame") -> Iterator[list[Any]]:
    for row in (tuple(table.columns), *table.itertuples(index=False)):
        yield [
            _CONTROL.sub("", re.sub("\r\n?", "\n", cell)) if isinstance(cell, str) else cell if cell == cell else None
            for cell in row
        ]


def _workbook(table: "pd.DataFrame") -> Any:
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.worksheets[0]
    for number, row in enumerate(_rows(table), 1):
        for place, value in enumerate(row, 1):
            cell = sheet.cell(number, place, value)
            if isinstance(value, str):
                cell.data_type = "s"
                cell.quotePrefix = bool(_FORMULA.match(value))
    for heading in sheet[1]:
        sheet.column_dimensions[heading.column_letter].width = min(max(len(str(heading.value)) + 2, 12), 40)
    sheet.freeze_panes = "A2"
    return book
