"""The rows that `--where` keeps."""

import collections
import functools
import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...model.checks import InputError, shown, suggestion
from .cells import Mask, folded
from .table import Table, listed
from .typed import as_text


class Condition(NamedTuple):
    column: str
    values: list[str]
    keeps: bool


def conditions_of(where: Any, flag: str = "--where") -> list[Condition]:
    """Values given for one column are alternatives."""
    items = where.items() if isinstance(where, Mapping) else [where] if isinstance(where, str) else where or ()
    grouped: dict[tuple[str, bool], list[tuple[str, str]]] = collections.defaultdict(list)
    for item in items if hasattr(items, "__iter__") else [items]:
        keeps = True
        if isinstance(item, str) and "=" in item:
            column, _, value = item.partition("=")
            item = (column.removesuffix("!"), value)
            keeps = not column.endswith("!")
        if not isinstance(item, tuple | list) or len(item) != 2:
            raise InputError(f"{flag} takes COLUMN=VALUE or COLUMN!=VALUE, not {shown(item)}")
        values = item[1] if isinstance(item[1], tuple | list | set) else [item[1]]
        grouped[folded(str(item[0])), keeps] += [(str(item[0]), as_text(value)) for value in values]
    return [
        Condition(pairs[0][0], [value for _, value in pairs], keeps) for (_, keeps), pairs in grouped.items() if pairs
    ]


def _are_equal(*texts: str) -> bool:
    # A spreadsheet turns 2 into 2.0 and gives a date a midnight, and a typist adds a full stop.
    return len({re.sub(r"(\.0?|[t ]00:00:00(\.0+)?)$", "", folded(text)) for text in texts}) == 1


def matching(table: Table, condition: Condition, warnings: list[str]) -> Mask:
    column = table.named[condition.column]
    found = np.zeros(table.lines.size, bool)
    for value in condition.values:
        matches = column.satisfies(functools.partial(_are_equal, value))
        if found.size and not matches.any():
            common = collections.Counter(itertools.islice(column, 100_000)).most_common(12)
            problem = f"no row of {table.name} has {condition.column}={shown(value)}; "
            problem += suggestion(value, listed([text for text, _ in common])) + (
                f". {table.doubt}" if table.doubt else ""
            )
            if condition.keeps:
                raise InputError(problem)
            warnings.append(problem)
        found |= matches
    return found == condition.keeps
