"""Text in which each line names its own fields: JSON Lines, and the access logs of nginx and Apache."""

import contextlib
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...model.checks import InputError
from .cells import Texts, as_texts
from .layout import BLANK, TOP, Block, Layout, Row, Wanted
from .text import Text, count_lines, split_lines
from .typed import arrow_texts, as_text, flattened

Record = dict[str, Any]
"""A line's fields. One that cannot be read has none, so it is later skipped with a warning like any bad row."""

_SAMPLE = 2000
_MOST_FIELDS = 1000
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_ACCESS = re.compile(
    r'(?P<client>[^\s"\[]+) [^"\[\t]{0,300}\[(?P<time>\d\d/\w{3}/\d{4}:[^\]]*|\d{4}-\d\d-\d\dT[^\]]*)\] '
    rf'(?:[^\s"]+ )?(?P<request>{_QUOTED}) (?P<status>\d{{3}}|-) (?P<bytes>\d+|-)(?P<rest>.*)'
)
_FIELD = re.compile(rf"(?:([A-Za-z_][\w-]*)=)?({_QUOTED}|\[[^\]]*\]|\S+)")


def json_layout(text: Text) -> Layout | None:
    """Nested fields are named as in request.start."""
    if re.match(r'\s*(?:\[\s*\{\s*"|\{\s*\n\s*")', text.head):
        raise InputError(
            f"{text.name} is JSON, but not with one object on each line; for a list, jq -c '.[]' writes that"
        )
    if not re.search(r'^\s*\{\s*"', text.head[: 2**16], re.MULTILINE):
        return None
    return _layout(text, _json_record, _json_by_arrow)


def access_layout(text: Text) -> Layout | None:
    """The common or combined format. What follows the size is named by its key, as in rt=0.25, or by its place."""
    return _layout(text, _access_record) if _ACCESS.search(text.head[:4096]) else None


def _layout(
    text: Text, record: Callable[[str], Record], by_arrow: Callable[[str, Record], list[Texts] | None] | None = None
) -> Layout | None:
    """The columns are the fields of the first lines. None unless most of those lines are records."""
    sample = list(_records(split_lines(text.head)[:_SAMPLE], 0, record))
    if 2 * sum(bool(fields) for _, fields in sample) <= len(sample):
        return None
    examples: Record = {}
    for _, fields in sample:
        examples.update((key, value) for key, value in fields.items() if examples.get(key) is None)
    header = list(examples)[:_MOST_FIELDS]

    def blocks(wanted: Wanted) -> Iterator[Block]:
        keys = [header[place] for place in wanted.places]
        before = 0
        with text.stream() as stream:
            for chunk in text.chunks(stream):
                count = count_lines(chunk)
                cells = by_arrow and by_arrow(chunk, {key: examples[key] for key in keys})
                if cells and len(cells[0]) == count:
                    yield Block(np.arange(before + 1, before + count + 1, dtype=np.int32), cells)
                else:
                    found = list(_records(split_lines(chunk), before, record))
                    cells = [as_texts([as_text(fields.get(key)) for _, fields in found]) for key in keys]
                    yield Block(np.array([line for line, _ in found], np.int32), cells)
                before += count

    top = [Row(line, [as_text(fields.get(key)) for key in header]) for line, fields in sample[:TOP]]
    return Layout(top, blocks, header=header, separator=",", doubt=text.doubt)


def _records(lines: Sequence[str], before: int, record: Callable[[str], Record]) -> Iterator[tuple[int, Record]]:
    return ((number, record(line)) for number, line in enumerate(lines, before + 1) if line.strip(BLANK))


def _json_record(line: str) -> Record:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(line), dict):
            return dict(_leaves(value, ""))
    return {}


def _leaves(value: Record, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, each in value.items():
        if isinstance(each, dict):
            yield from _leaves(each, f"{prefix}{key}.")
        elif not isinstance(each, list):
            yield prefix + key, each


def _json_by_arrow(chunk: str, examples: Record) -> list[Texts] | None:
    """The fields that `examples` names, if each is of its example's type throughout the chunk."""
    import pyarrow as pa
    import pyarrow.json

    # Arrow would look for a key with a dot of its own, such as "log.level", in a nested object, and find nothing.
    if any(f"{parent}." in chunk for key in examples for parent in key.split(".")[:-1]):
        return None
    data = chunk.encode("utf-8", "replace")
    try:
        table = pyarrow.json.read_json(
            pa.py_buffer(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(
                explicit_schema=pa.schema(_arrow_fields(examples)), unexpected_field_behavior="ignore"
            ),
        )
        return [arrow_texts(flattened(table)[key].combine_chunks()) for key in examples]
    except (pa.ArrowException, UnicodeError):
        return None


def _arrow_fields(examples: Record) -> list[tuple[str, Any]]:
    import pyarrow as pa

    fields = []
    nested: dict[str, Record] = {}
    for key, example in examples.items():
        parent, dot, rest = key.partition(".")
        if dot:
            nested.setdefault(parent, {})[rest] = example
        elif isinstance(example, bool):
            fields.append((key, pa.bool_()))
        elif isinstance(example, int | float):
            # A field that begins with whole numbers may go on with fractions, unless they are long, as Unix times are.
            fields.append((key, pa.int64() if abs(example) >= 1e10 and isinstance(example, int) else pa.float64()))
        else:
            fields.append((key, pa.string()))
    return fields + [(parent, pa.struct(_arrow_fields(inner))) for parent, inner in nested.items()]


def _access_record(line: str) -> Record:
    match = _ACCESS.match(line)
    if match is None:
        return {}
    record = match.groupdict()
    rest = record.pop("rest")
    record["request"] = record["request"][1:-1]
    method, _, target = record["request"].partition(" ")
    record["method"] = method
    record["path"] = target.partition(" ")[0].partition("?")[0]
    for key, value in _FIELD.findall(rest):
        record.setdefault(key or f"field {len(record) + 1}", value.strip('"'))
    return record
