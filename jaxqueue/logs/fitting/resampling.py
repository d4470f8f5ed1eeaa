"""Cutting a log into pieces that outlast its bursts: the blocks of its `Trace`, and the stretches of a bootstrap."""

import math

import numpy as np
from numpy.typing import NDArray

from ...model import checks
from ...model.arrivals import grown
from ...model.checks import Floats, InputError
from ...model.trace import Trace
from ..reading.log import Log
from ..reading.times import DAY
from .diagnose import Diagnosis

_SPARE_SPEED = 1.25
"""A burst lasts until a server this much faster than the mean load has worked it off."""
_BURSTS_IN_A_BLOCK = 16
"""So the longest burst is cut in one draw of sixteen, and shorter ones more rarely still."""
_FEWEST_BLOCKS = 3
_FEWEST_STRETCHES = 10
_MOST_STRETCHES = 30
"""Fewer make a loose spread. More are shorter, and so less sure to be independent."""
_MOST_GROWTH = 1e6


def trace_of(log: Log, *, growth: float = 1.0) -> Trace:
    """Make a log into `Trace` arrivals, in blocks that outlast its bursts: whole days, if its rate follows the clock.

    A trace can make no burst worse than the log's worst.

    Args:
        log: from `read_log`. If it has durations they are kept in pairs with the gaps, as `trace.service`.
        growth: every gap is divided by this, so that 1.5 brings the same customers half as fast again.

    Example:
        >>> import jaxqueue as jq
        >>> import pandas as pd
        >>> calls = pd.DataFrame({"at": ["9:00:00", "9:00:05", "9:01:00"], "talk (s)": [40, 30, 20]})
        >>> trace = jq.trace_of(jq.read_log(calls, start="at", duration="talk (s)"))
        >>> jq.Queue(trace, trace.service, servers=2).offered_load
        1.0

    References:
        Künsch (1989), "The jackknife and the bootstrap for general stationary observations".
    """
    if not isinstance(log, Log) or log.times is None:
        raise InputError(f"a trace needs a log with arrival times, from read_log(..., start=), not {checks.shown(log)}")
    return grown(Cuts(Diagnosis(log)).trace(log.durations is not None), checked_growth(growth))


def checked_growth(growth: float) -> float:
    factor = checks.number("growth", growth, above=0)
    if not 1 / _MOST_GROWTH <= factor <= _MOST_GROWTH:
        raise InputError(f"growth must be from 1e-6 to 1e6, not {factor:g}; write 1.5 for half as much traffic again")
    return factor


class Cuts:
    """Where a log may be cut.

    Attributes:
        times: the arrivals in order, with the windows of a filter joined end to end.
        by_day: whether the rate follows the clock. Days then begin at multiples of `DAY`, in the quietest hour.
        burst: how long the longest burst lasts.
    """

    def __init__(self, found: Diagnosis) -> None:
        log = found.log
        times, is_counted = log._timeline
        gaps = np.where(is_counted, np.diff(times), log.mean_gap or 0)
        self.by_day = found.follows_clock and log._hours is None
        first = 0.0
        if self.by_day and found.calendar:
            quietest = found.calendar.counts.sum(axis=0).argmin() * found.calendar.width
            first = (log._clock[0] - quietest) % DAY
        # Unix times carry noise in the seventh decimal, which would split ties.
        self.times = (first + np.append(0, np.cumsum(gaps))).round(6)
        self._durations = None if log.durations is None else log.durations[log._order]
        self._span = float(self.times[-1] - self.times[0])
        work = self._durations if self._durations is not None and self._durations.any() else np.ones(log.usable)
        self.burst = _longest_busy_period(self.times, work, _SPARE_SPEED * work.sum() / self._span)

    def trace(self, with_durations: bool) -> Trace:
        durations = self._durations if with_durations else None
        # The customers of a burst are still in service after it.
        lingering = 0.0 if self._durations is None else float(self._durations.max())
        block = min(_BURSTS_IN_A_BLOCK * (self.burst + lingering), self._span / _FEWEST_BLOCKS)
        if self.by_day:
            return Trace(self.times, durations, DAY * max(round(block / DAY), 1), DAY)
        return Trace(self.times, durations, max(block, self._span / 2**16))

    def stretches(self) -> NDArray[np.intp]:
        """The first row of each of some stretches that are about independent, and alike in law."""
        count = int(np.clip(self._span / (2 * self.burst), _FEWEST_STRETCHES, _MOST_STRETCHES))
        days = math.floor(self.times[-1] / DAY) + 1
        if self.by_day and days >= _FEWEST_STRETCHES:
            count = min(days, _MOST_STRETCHES) if self.burst < DAY else min(days, count)
            edges = DAY * (np.arange(count) * days // count)
        else:
            edges = self.times[0] + self._span * np.arange(count) / count
        return np.unique(np.searchsorted(self.times, edges))


def _longest_busy_period(times: Floats, work: Floats, speed: float) -> float:
    """Of one server that works at `speed`. By Lindley's recursion it is idle where the net input is at a new low."""
    net_input = np.cumsum(work) - work - speed * (times - times[0])
    starts = np.flatnonzero(net_input <= np.minimum.accumulate(net_input))
    return float(np.add.reduceat(work, starts).max() / speed)
