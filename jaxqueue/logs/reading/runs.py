"""Which of a forecast's rows follow one another in time: a day, or many days round the clock."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.checks import Floats
from .cells import Column, Mask, distinct, folded
from .clocks import CLOCK, clock_times
from .grids import day_in
from .times import DAY

_MOST_LABELS = 12
"""The columns that are tried, alone and in pairs, as what tells the days apart."""

Rows = NDArray[np.intp]


class Run(NamedTuple):
    """Rows in order of time, with no gap. They are `is_round_the_clock` if they make whole days."""

    rows: Rows
    is_round_the_clock: bool


def runs_of(labels: Sequence[Column], start: Column | None, width: float, size: int, warnings: list[str]) -> list[Run]:
    """`start` has the clock times. Without them, rows follow one another until a label names another day."""
    clocks = None if start is None else clock_times(start)
    keys = [_Key.of(column) for column in labels[:_MOST_LABELS]]
    order = np.arange(size)
    if clocks is None or np.isnan(clocks).any() or width >= DAY:
        follows = np.ones(size - 1, bool)
    elif (follows := _follow(clocks, width)).sum() < (size - 1) / 2:
        order = _grouped(keys, clocks, width)
        follows = _follow(clocks[order], width)
        if not follows.any() and np.unique(clocks).size > 1:
            warnings.append("no row starts when another ends, so each opens empty and hands no queue to the next")
    return [Run(rows, _is_whole_days(rows.size, width)) for rows in _split(order, follows, keys, clocks, width)]


def _is_whole_days(size: int, width: float) -> bool:
    return math.isclose(size * width, max(round(size * width / DAY), 1) * DAY)


def _follow(clocks: Floats, width: float) -> Mask:
    return abs((np.diff(clocks) - width + DAY / 2) % DAY - DAY / 2) < 5


class _Key(NamedTuple):
    """A label without its clock times, as a number for each row. If it `counts_days`, one value may follow another."""

    codes: Rows
    names_days: bool
    counts_days: bool

    @staticmethod
    def of(column: Column) -> "_Key":
        cells, texts = distinct(np.array(list(column), object))
        bare = [CLOCK.sub("", re.sub(r"(?<=\d)t(?=\d)", " ", folded(text))).strip(" -") for text in texts]
        codes, names = distinct(np.array(bare, object))
        sample = [name for name in names[:50] if name]
        names_days = bool(sample) and all(day_in(name) for name in sample)
        # A day may be named on its first row alone, as merged cells are.
        named = np.array([bool(name) for name in bare])[cells]
        latest = np.maximum.accumulate(np.where(named, np.arange(cells.size), 0)) if names_days else slice(None)
        is_numeric = all(re.fullmatch(r"[\d\W]*", name) for name in sample)
        return _Key(codes[cells][latest], names_days, names_days or is_numeric)


def _grouped(keys: list[_Key], clocks: Floats, width: float) -> Rows:
    """The order for a table that is not sorted by day and time: by the fewest labels that tell its days apart."""
    choices = [(), *itertools.combinations(keys, 1), *itertools.combinations(keys, 2)]
    orders = [np.arange(clocks.size)]
    for chosen in choices:
        # Days vary fastest, so that a team's days stay together.
        columns = [clocks, *(key.codes for key in sorted(chosen, key=lambda key: not key.counts_days))]
        order = np.lexsort(columns)
        if np.any([np.diff(column[order]) for column in columns], axis=0).all():
            orders.append(order)
    return max(orders, key=lambda order: _follow(clocks[order], width).sum())


def _split(order: Rows, follows: Mask, keys: list[_Key], clocks: Floats | None, width: float) -> Iterator[Rows]:
    """Break at each gap, at a new day that does not come at midnight or after 24 hours, and at another team's rows."""
    per_day = max(round(DAY / width), 1)
    for rows in np.split(order, np.flatnonzero(~follows) + 1):
        breaks: set[int] = set()
        for key in keys:
            changes = np.flatnonzero(np.diff(key.codes[rows])) + 1
            is_full_day = np.diff(changes, prepend=0) % per_day == 0
            if key.names_days:
                is_midnight = False if clocks is None else clocks[rows[changes]] == 0
                breaks.update(changes[~(is_full_day | is_midnight)])
            elif not key.counts_days and is_full_day.all() and per_day > 1:
                breaks.update(changes)
        yield from np.split(rows, sorted(breaks))
