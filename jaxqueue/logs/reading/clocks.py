"""The clock times at which a forecast's intervals start, and so their length."""

import collections
import re
from collections.abc import Iterable

import numpy as np

from ...model.checks import Floats, InputError, shown
from .cells import Column, distinct, folded

CLOCK = re.compile(r"(?<![\d:])(\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?|(?=\s*[ap]\.?m))\s*(?:([ap])\.?m)?")


def width_of(name: str, cells: Iterable[str], warnings: list[str]) -> float | None:
    """The commonest step between clock times, which must also be the least. None if there are not two times."""
    clocks = np.unique([_seconds(match) for cell in cells if (match := CLOCK.search(folded(cell)))])
    if clocks.size < 2:
        return None
    steps = np.diff(clocks)
    counts = collections.Counter(sorted(steps.tolist()))
    width = float(max(counts, key=counts.__getitem__))
    if (steps % width).any() or width >= 43_200:
        raise InputError(f"the times in {shown(name)} are not evenly spaced; give --interval, such as 30min")
    if (missing := (steps > width) & (steps <= 4 * width)).any():
        hour, minute = divmod(int(clocks[missing.argmax()]) // 60, 60)
        warnings.append(f"{name} skips a time after {hour}:{minute:02}; every row is taken as {width / 60:g} min")
    return width


def clock_times(column: Column) -> Floats:
    """The first clock time in each cell, in seconds, or NaN."""
    cells, texts = distinct(np.array(list(column), object))
    matches = (CLOCK.search(folded(text)) for text in texts)
    return np.array([_seconds(match) if match else np.nan for match in matches], float)[cells]


def _seconds(match: re.Match[str]) -> int:
    hour = int(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else int(match[1])
    # A spreadsheet's 08:30 may be stored as 08:29:59.999.
    return round((3600 * hour + 60 * int(match[2] or 0) + int(match[3] or 0)) / 5) * 5
