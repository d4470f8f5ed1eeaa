"""A log's arrival rate by hour of the day or of the week."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...model.checks import Floats
from ...model.varying import Periodic
from ..reading.hours import MONDAY, WEEK, WEEKDAYS
from ..reading.log import Log
from ..reading.times import DAY

LEVEL = 0.001
"""A check fails at this p-value, if the effect is also large enough to matter."""

_ROTATIONS = 1999
_FEWEST_TO_ROTATE = 5
_MOST_ROTATED = 400
_ARRIVALS_FOR_A_RATE = 15


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Counts of arrivals in [days, slots]. Slots outside the log's span, or left out by a filter, are not `watched`.

    `instants` counts a batch once. Day 0 is `first_day` days after a Monday.
    """

    counts: Floats
    instants: Floats
    watched: NDArray[np.bool_]
    first_day: int
    width: int

    @property
    def weekdays(self) -> NDArray[np.intp]:
        return (self.first_day + np.arange(len(self.counts))) % 7

    def cycle(self, weekly: bool, weights: Floats | None = None) -> tuple[Periodic, list[str]]:
        """The rate and name of each watched slot, from midnight or from Monday. Day i counts `weights[i]` times."""
        rows = np.eye(7)[self.weekdays].T if weekly else np.ones((1, len(self.counts)))
        kept = (rows @ self.watched > 0).ravel()
        rows = rows if weights is None else rows * weights
        rates = (rows @ self.counts).ravel() / np.maximum((rows @ self.watched).ravel(), 1) / self.width
        names = [
            f"{WEEKDAYS[start // DAY][:3] + ' ' if weekly else ''}{start % DAY // 3600:02}:{start % 3600 // 60:02}"
            for start in (np.flatnonzero(kept) * self.width).tolist()
        ]
        return Periodic(rates[kept], self.width), names

    def daily_p_value(self) -> float:
        """The chance of so strong a daily pattern if the clock did not matter. NaN if the log cannot tell.

        Bursts make neighbouring hours alike, which fools an analysis of variance. So where there are days enough,
        each is turned by a random number of slots, which keeps its bursts and loses its place on the clock.
        """
        used = self.watched.any(axis=0)
        watched = self.watched[:, used]
        counts = self.instants[:, used]
        whole = counts[watched.all(axis=1)]
        if len(whole) < _FEWEST_TO_ROTATE or used.sum() < 6:
            means = counts.sum(axis=1, keepdims=True) / np.maximum(watched.sum(axis=1, keepdims=True), 1)
            return _analysis_of_variance((counts - (means if len(whole) > 2 else 0))[watched], np.nonzero(watched)[1])
        # Days pooled in runs are still independent under the hypothesis, and fewer to turn.
        whole = np.add.reduceat(whole, np.arange(0, len(whole), math.ceil(len(whole) / _MOST_ROTATED)))
        whole = np.sqrt(whole)
        days, slots = whole.shape
        turns = np.random.default_rng(0).integers(slots, size=(_ROTATIONS, days))
        spreads = [
            whole[np.arange(days)[:, None], (np.arange(slots) + turn[:, None]) % slots].sum(0).var() for turn in turns
        ]
        return (1 + np.count_nonzero(spreads >= whole.sum(0).var() * (1 - 1e-9))) / (1 + _ROTATIONS)

    def weekly_p_value(self) -> float:
        """The same for the days of the week, from the days that were watched throughout."""
        watched = self.watched.sum(axis=1)
        whole = watched == watched.max()
        return _analysis_of_variance(np.sqrt(self.instants.sum(axis=1))[whole], self.weekdays[whole])

    @property
    def is_weekly(self) -> bool:
        """Whether weekdays differ, and each hour of the week has arrivals enough to be given its own rate."""
        if not self.weekly_p_value() <= 10 * LEVEL:
            return False
        return bool(self.instants.sum() >= _ARRIVALS_FOR_A_RATE * np.count_nonzero(self.cycle(True)[0].rates))


def calendar_of(log: Log) -> Calendar | None:
    """None if the log has no clock, or spans less than a day's worth of the hours it keeps."""
    if log.times is None:
        return None
    clock = log._clock - MONDAY
    hours = log._hours
    edges = [0] if hours is None else (np.flatnonzero(np.diff(hours.minutes)) + 1).tolist()
    width = 60 * math.gcd(60, *edges)
    first_day = int(clock.min() // DAY)
    last_day = int(clock.max() // DAY)
    slots = (last_day - first_day + 1) * DAY // width
    if width < 300 or slots > 2**23 or not (log._dated or clock.min() >= -MONDAY):
        return None
    slot = ((clock - first_day * DAY) // width).astype(np.intp)
    counts = np.bincount(slot, minlength=slots).astype(float)
    instants = np.bincount(slot[np.diff(clock, prepend=-math.inf) != 0], minlength=slots).astype(float)
    watched = (np.arange(slots) >= slot.min()) & (np.arange(slots) <= slot.max())
    if hours is not None:
        starts = MONDAY + first_day * DAY + width * np.arange(slots, dtype=float)
        watched &= hours.holds(starts)
        if not log._timeline[1].all():
            # In a busy log, a window with no arrival at all was a day off.
            watched &= np.isin(hours.closed_before(starts), hours.closed_before(starts[counts > 0]))
    shape = (-1, DAY // width)
    calendar = Calendar(counts.reshape(shape), instants.reshape(shape), watched.reshape(shape), first_day % 7, width)
    in_a_day = DAY // width if hours is None else hours.minutes.reshape(WEEK // DAY, -1).any(axis=0).sum() * 60 // width
    return calendar if calendar.watched.any(axis=0).sum() >= in_a_day > 0 else None


def _analysis_of_variance(values: Floats, groups: NDArray[np.intp]) -> float:
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    between = sizes.size - 1
    within = values.size - sizes.size
    if between < 1 or within < max(3, between / 2):
        return math.nan
    left = np.sum((values - (np.bincount(groups, values) / sizes)[groups]) ** 2)
    total = np.sum((values - values.mean()) ** 2)
    return float(special.betainc(within / 2, between / 2, min(left / total, 1))) if total else 1.0
