"""From a path to the bytes of a table: pipes are copied, and gzip, bz2, xz and zip are unpacked, within a limit."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ...model.checks import InputError, shown, suggestion
from .cells import folded

LARGEST_FILE = 2**31

_BLOCK = 2**20
# A .csv.gz in a zip has two layers. An archive can be made to hold itself, and so have no end of them.
_MOST_LAYERS = 3
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHER_ARCHIVES = re.compile(rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar(?:\0|  \0)", re.DOTALL)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_A_TABLE = re.compile(r"(^|/)(__macosx/|\.[^./]|(readme|licen[cs]e)[^/]*$|thumbs\.db$)|\.(md|pdf|html?|docx?|png)$")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, UnicodeError)


class Unpacked(NamedTuple):
    """`sheet` is the one asked for, unless that name has served to pick a file from a zip."""

    file: IO[bytes]
    sheet: str | None


@contextlib.contextmanager
def unpacked(path: Path, sheet: str | None) -> Iterator[Unpacked]:
    """A file that can be rewound. Its kind is told by its content, and never by its name."""
    with contextlib.ExitStack() as stack:

        def copied(stream: IO[bytes]) -> IO[bytes]:
            copy = stack.enter_context(tempfile.TemporaryFile())
            while block := stream.read(_BLOCK):
                refuse_if_large(copy.tell() + len(block), path.name)
                copy.write(block)
            return copy

        file: IO[bytes] = stack.enter_context(path.open("rb"))
        file = file if path.is_file() else copied(file)
        refuse_if_large(file.seek(0, os.SEEK_END), path.name)
        for _ in range(_MOST_LAYERS + 1):
            try:
                inner = _inside(file, path.name, sheet)
                if inner is None:
                    break
                file = copied(stack.enter_context(inner.file))
            except _DAMAGE as error:
                raise InputError(
                    f"{path.name} cannot be unpacked ({shown(str(error))}); it may be cut short or have a password, "
                    "so fetch it again or unpack it first"
                ) from None
            sheet = inner.sheet
        else:
            raise InputError(f"{path.name} is packed more than {_MOST_LAYERS} times over; unpack it first")
        file.seek(0)
        yield Unpacked(file, sheet)


def refuse_if_large(size: int, name: str) -> None:
    if size > LARGEST_FILE:
        raise InputError(f"{name} holds more than {LARGEST_FILE >> 30} GiB; keep only the rows and columns needed")


def _inside(file: IO[bytes], name: str, sheet: str | None) -> Unpacked | None:
    """A stream of what is packed in `file`, or None if nothing is. A workbook is a zip too, and is left whole."""
    file.seek(0)
    head = file.read(512)
    file.seek(0)
    if _OTHER_ARCHIVES.match(head):
        raise InputError(f"{name} is an archive other than gzip, bz2, xz or zip; unpack it first")
    for signature, opened in _STREAMS.items():
        if re.match(signature, head):
            return Unpacked(opened(file), sheet)
    if not (head.startswith((b"PK\3\4", b"PK\5\6")) and zipfile.is_zipfile(file)):
        return None
    archive = zipfile.ZipFile(file)
    return None if _WORKBOOK_PARTS & set(archive.namelist()) else _member(archive, name, sheet)


def _member(archive: zipfile.ZipFile, name: str, sheet: str | None) -> Unpacked:
    """The one table in a zip, or the one that `sheet` names."""
    files = [each for each in archive.infolist() if not each.is_dir()]
    tables = [each for each in files if not _NOT_A_TABLE.search(each.filename.lower())]
    named = [each for each in files if sheet is not None and folded(sheet) in _names(each)]
    found = named or tables
    if len(found) != 1:
        choices = [shown(each.filename) for each in found]
        if not found:
            raise InputError(f"{name} holds no table")
        if sheet is not None and not named:
            raise InputError(f"{name} holds no file {shown(sheet)}; {suggestion(sheet, choices)}")
        raise InputError(f"{name} holds {len(found)} files ({', '.join(choices[:12])}); name one with --sheet")
    refuse_if_large(found[0].file_size, name)
    if found[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile unpacks all that it reads of these at once, and a few kilobytes can hold gigabytes.
        raise InputError(f"{name} is a zip with a method other than deflate; unpack it first")
    return Unpacked(archive.open(found[0]), None if named else sheet)


def _names(member: zipfile.ZipInfo) -> set[str]:
    path = PurePosixPath(member.filename)
    return {folded(member.filename), folded(path.name), folded(path.stem)}
