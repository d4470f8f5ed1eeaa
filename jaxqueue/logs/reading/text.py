"""A text file: its encoding, and its lines a chunk at a time."""

import codecs
import contextlib
import dataclasses
import io
from collections.abc import Iterator, Sequence
from typing import IO

from ...model.checks import InputError, shown
from .cells import folded

HEAD = 2**20
"""The bytes from which a file's encoding and layout are told."""

_CHUNK = 2**21
_LONGEST_LINE = 2**24
_ERRORS = "jaxqueue.windows"
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp932", "gbk", "cp949", "big5", "cp850", "mac_roman")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A byte that is not UTF-8 is read as Windows-1252, which serves that code page and files that mix the two.
codecs.register_error(_ERRORS, _as_windows)


@dataclasses.dataclass(frozen=True)
class Text:
    """`head` is the file's first whole lines. `doubt` is set if the encoding is a guess."""

    file: IO[bytes]
    name: str
    encoding: str
    head: str
    doubt: str | None

    @contextlib.contextmanager
    def stream(self) -> Iterator[IO[str]]:
        self.file.seek(0)
        stream = io.TextIOWrapper(self.file, self.encoding, _ERRORS, newline="")
        try:
            yield stream
        except UnicodeError as error:
            raise InputError(f"{self.name} is not in {self.encoding} ({error}); give another --encoding") from None
        finally:
            if not self.file.closed:
                stream.detach()

    def chunks(self, stream: IO[str]) -> Iterator[str]:
        """The rest of a stream, in pieces that each end with a line."""
        while chunk := stream.read(_CHUNK):
            rest = stream.readline(_LONGEST_LINE)
            if len(rest) == _LONGEST_LINE:
                raise InputError(f"{self.name} has a line of over {_LONGEST_LINE:,} characters, so it is not a table")
            yield chunk + rest

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line with its number, and without its end."""
        with self.stream() as stream:
            yield from enumerate((line for chunk in self.chunks(stream) for line in split_lines(chunk)), 1)


def split_lines(chunk: str) -> list[str]:
    """Unlike `str.splitlines`, this does not break at a form feed or at Unicode's separators."""
    return chunk.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n")


def count_lines(chunk: str) -> int:
    ends = chunk.count("\n") + (chunk.count("\r") - chunk.count("\r\n") if "\r" in chunk else 0)
    return ends + (not chunk.endswith(("\n", "\r")))


def decoded(file: IO[bytes], name: str, head: bytes, given: str | None, words: Sequence[str]) -> Text:
    """`words` are expected in the file, and show its code page."""
    encoding, doubt = _encoding(head, name, given, words)
    text = head.decode(encoding, _ERRORS)
    if len(head) == HEAD:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text
    return Text(file, name, encoding, text, doubt)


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
        codecs.getincrementaldecoder("utf-8")().decode(head, len(head) < HEAD)
        return "utf-8", None
    foreign = [folded(word) for word in words if not word.isascii()]
    for encoding in ("utf-8", *_CODE_PAGES) if foreign else ():
        text = folded(head.decode(encoding, _ERRORS))
        if all(word in text for word in foreign):
            return encoding, None
    return "utf-8", f"{name} is not UTF-8 and was read as Windows-1252; if that is wrong, give --encoding"
