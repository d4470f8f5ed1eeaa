"""A log's own calls, replayed through the agents found for it. That tests what the model assumes of them."""

import math
from typing import NamedTuple

import numpy as np

from ...engine.streams import Stream
from ...logs.reading.forecast import LoggedCalls
from ...model.schedule import Schedule
from ...model.varying import MOST_INTERVALS
from ...paths.replay import draws, replay
from .days import Counts, Day

_MOST_CALLS = 500_000
"""The latest of a long log. They take about a second."""
_STRETCHES = 20
_WORTH_A_WARNING = 0.25
"""More calls missed than the model says, as a share of those that the target allows."""


class Replayed(NamedTuple):
    """The share answered in time, and its standard error from the spread among stretches of the log."""

    level: float
    error: float

    def contradicts(self, level: float, target: float) -> bool:
        return level - self.level > max(2 * self.error, _WORTH_A_WARNING * (1 - (target or level)))


def replayed(calls: LoggedCalls, demand: Day, agents: Counts) -> Replayed | None:
    """None if the week has too many intervals for a `Schedule`, or the log too few calls."""
    if calls.cycle > MOST_INTERVALS or calls.times.size < _STRETCHES or not agents.any():
        return None
    counts = np.zeros(calls.cycle, np.int64)
    counts[calls.places] = agents
    # Where there are no calls the last agents stay, so that the queue clears.
    is_open = np.isin(np.arange(calls.cycle), calls.places[(agents > 0) | (demand.rates > 0)])
    latest = np.maximum.accumulate(np.where(is_open, np.arange(calls.cycle), -1))
    schedule = Schedule(counts[np.where(latest < 0, latest[-1], latest)].tolist(), demand.width, demand.overtime)

    promise = demand.promise
    order = np.argsort(calls.times, kind="stable")[-_MOST_CALLS:]
    if calls.durations is None:
        durations = draws(demand.shape, order.size, promise.seed, Stream.SERVICES)
    else:
        durations = calls.durations[order]
    table = replay(calls.times[order], durations, schedule, patience=promise.patience, seed=promise.seed)
    in_time = ((table["outcome"] == "served") & (table["wait"] <= promise.within)).to_numpy()
    parts = [part.mean() for part in np.array_split(in_time, _STRETCHES)]
    return Replayed(float(in_time.mean()), float(np.std(parts, ddof=1)) / math.sqrt(_STRETCHES))
