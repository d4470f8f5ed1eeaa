"""The results file: JSON lines that are only ever added to."""

import codecs
import contextlib
import dataclasses
import errno
import functools
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..model.checks import InputError, shown
from ..result import Estimate
from .lock import sole_writer
from .scenario import FORMAT, OPTIONAL, VERSION, Record, Scenario

_LONGEST_LINE = 2**28
_OPENING = json.dumps({"format": FORMAT, "format_version": VERSION, "name": ""}).encode()[:-2]
_ASKED = {field.name for field in dataclasses.fields(Scenario)} - set(OPTIONAL)


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a results file must be a path, such as 'results.jsonl', not {shown(path)}")
    found = Path(path).expanduser()
    if os.path.exists(found) and not os.path.isfile(found):
        raise InputError(f"{shown(str(path))} is not a plain file; name one, such as results.jsonl")
    return found


def read_records(file: IO[bytes], name: str) -> tuple[dict[str, Record], int]:
    """The last record of each name, and the length of the file without any torn last line."""
    records: dict[str, Record] = {}
    whole = 0
    for number, raw in enumerate(iter(functools.partial(file.readline, _LONGEST_LINE), b""), 1):
        if line := raw.removeprefix(codecs.BOM_UTF8).strip():
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                record = None
                if version := re.match(rb'\{"format": "%b", "format_version": (\d{1,9})' % FORMAT.encode(), line):
                    _refuse_if_newer(int(version[1]), name)
                if _is_torn(raw, bool(records)) and not file.read(2**20).strip() and not file.read(1):
                    break
            if isinstance(record, dict) and record.get("format") == FORMAT:
                _refuse_if_newer(record.get("format_version"), name)
            if not _is_record(record):
                raise InputError(
                    f"{name} line {number} is not a jaxqueue result, so the file is left as it is; mend or delete that "
                    "line, or name another file"
                    if records
                    else f"{name} is not a jaxqueue results file, and is left as it is; name another file"
                )
            records[record["name"]] = record
        whole += len(raw)
    return records, whole


def _is_torn(line: bytes, follows_ours: bool) -> bool:
    """Whether a line is the start of one of ours. A power cut can leave zeros in place of the rest."""
    start = line.rstrip(b"\0\r\n")
    if start and (start.startswith(_OPENING) or _OPENING.startswith(start)):
        return True
    return follows_ours and not line.endswith(b"\n") and start[:1] in (b"{", b"")


def _refuse_if_newer(version: Any, name: str) -> None:
    if isinstance(version, int | float) and version > VERSION:
        raise InputError(
            f"{name} holds results in the newer format version {version}, and is left as it is; this jaxqueue reads "
            f"version {VERSION}, so upgrade it, or name another file"
        )


def _is_record(record: Any) -> bool:
    try:
        outcome = record["error"] if "error" in record else repr(estimate_in(record))
        texts = (record["name"], record["package_version"], outcome)
        asked = record["scenario"]
        return (
            (record["format"], record["format_version"]) == (FORMAT, VERSION)
            and all(isinstance(text, str) for text in texts)
            and asked.keys() >= _ASKED
            and all(isinstance(asked[key], int | float | None) for key in ("servers", "waiting_room", "max_seconds"))
        )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        return False


def estimate_in(record: Record) -> Estimate:
    """The `Estimate` that `to_dict` made these fields from. Which number a null stood for is told by its place."""

    def number(value: float | None, missing: float) -> float:
        return missing if value is None else float(value)

    (low, high) = record["interval"]
    (log_low, log_high) = record["log_interval"]
    log_value = number(record["log_value"], -math.inf if record["value"] == 0 else math.nan)
    if record["value"] is None and record["log_value"] is None and record["method"] == "exact":
        log_value = math.inf
    restored: dict[str, Any] = {
        "value": number(record["value"], math.inf if log_value > 0 else math.nan),
        "log_value": log_value,
        "relative_std_error": number(record["relative_std_error"], math.inf),
        "interval": (number(low, math.inf), number(high, math.inf)),
        "log_interval": (
            number(log_low, -math.inf if low == 0 else math.inf),
            number(log_high, -math.inf if high == 0 else math.inf),
        ),
        "warnings": tuple(record["warnings"]),
        "by_interval": tuple(map(estimate_in, record.get("by_interval", ()))),
    }
    names = (field.name for field in dataclasses.fields(Estimate))
    return Estimate(**{name: restored[name] if name in restored else record[name] for name in names})


class Results:
    """An open results file. `records` holds the last one of each name."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file = file
        self._name = name
        file.seek(0)
        with open(file.fileno(), "rb", closefd=False) as buffered:
            self.records, whole = read_records(buffered, name)
        if whole < file.seek(0, os.SEEK_END):
            file.truncate(whole)
        file.seek(max(whole - 1, 0))
        if file.read(1) not in (b"", b"\n"):
            self._write(b"\n")

    def add(self, record: Record) -> None:
        """Returns once the line is on the disk. A row that fails again in the same way is not written twice."""
        if self.records.get(record["name"]) != record:
            self._write(json.dumps(record, allow_nan=False).encode() + b"\n")
            self.records[record["name"]] = record

    def _write(self, line: bytes) -> None:
        before = self._file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[self._file.write(line) :]
            _sync(self._file)
        except OSError as error:
            # If this fails too, the next run finds a torn line.
            with contextlib.suppress(OSError):
                self._file.truncate(before)
            raise InputError(
                f"cannot write to {self._name}: {error.strerror}. Its {len(self.records):,} earlier results are kept; "
                "make room on the disk, and run the same batch again to resume"
            ) from None


def _sync(file: IO[bytes]) -> None:
    try:
        os.fsync(file.fileno())
    except OSError as error:
        # Some of the file systems that have no locks have no fsync either.
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Results]:
    """The file, made or repaired, for this writer alone."""
    real = Path(os.path.realpath(path))
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(real.open("a+b", buffering=0))
            stack.enter_context(sole_writer(real, path.name))
            results = Results(file, path.name)
        except OSError as error:
            raise InputError(f"cannot write to {shown(str(path))}: {error.strerror}") from None
        yield results
