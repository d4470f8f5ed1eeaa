"""What stands beside an estimate: the replay of its log, and the Erlang formula."""

import copy
import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from ...engine.streams import Stream
from ...estimate import estimate
from ...model.checks import Floats, InputError
from ...model.laws import AbstractLaw
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...paths.measure import Measured, measure
from ...paths.replay import draws, replay
from ...result import Estimate
from ...theory.textbook import erlang_model, erlang_name
from ..reading.hours import MONDAY
from ..reading.log import Log

if TYPE_CHECKING:
    import pandas as pd

ENOUGH_EVENTS = 20
"""Fewer than this say little of a share, even if they come one at a time."""

_STRETCHES = 20


@dataclasses.dataclass(frozen=True)
class Replayed:
    """A metric as it was in the replay.

    A share of arrivals has the `count` of them, and a `std_error` from the spread among stretches of the log.
    A replay `by_window` starts each window of a filter empty, so it runs low and cannot show a model to be too high.
    """

    value: float
    count: int | None
    customers: int
    std_error: float = math.nan
    by_window: bool = False


class Replay:
    """A log with arrival times, ready to be run through the servers, room and patience of any queue.

    Args:
        service: the law to draw durations from, if the log has none.
        growth: every gap is divided by this.
    """

    def __init__(self, log: Log, service: AbstractLaw, growth: float = 1.0, seed: int = 0) -> None:
        assert log.times is not None
        self.log = log
        self.growth = growth
        self.seed = seed
        recorded = log.times[log._order]
        self._first = recorded[0]
        self.times = recorded if growth == 1 else (recorded - self._first) / growth
        durations = draws(service, log.usable, seed, Stream.SERVICES) if log.durations is None else log.durations
        self.durations = durations[log._order]

    def grown(self, factor: float) -> "Replay":
        """The same customers, `factor` times as fast."""
        faster = copy.copy(self)
        faster.growth = self.growth * factor
        faster.times = (self.times - self.times[0]) / factor
        return faster

    def read(self, queue: Queue, metric: AbstractMetric) -> Measured | None:
        """The metric with each customer's reading. None for a question that a replay cannot answer."""
        if not metric.is_steady_state or (queue.servers == 0 and queue.waiting_room != 0):
            return None
        if queue.schedule is None:
            return measure(self._table(self.times, queue), metric, self._watched)
        if self.growth != 1:
            # A faster log would slip against the schedule.
            return None
        return measure(self._table(self._on_the_cycle(), queue), metric)

    def measure(self, queue: Queue, metric: AbstractMetric) -> Replayed | None:
        """The metric's value, with its count and error if it is a share of arrivals."""
        measured = self.read(queue, metric)
        return None if measured is None else _summary(measured, self.log)

    def _table(self, times: Floats, queue: Queue) -> "pd.DataFrame":
        room = queue.waiting_room
        return replay(times, self.durations, queue.servers, waiting_room=room, patience=queue.patience, seed=self.seed)

    def _on_the_cycle(self) -> Floats:
        """The arrivals on the clock of a fitted `Periodic`: from a Monday's midnight, in the hours kept."""
        log = self.log
        if log._hours is not None:
            return log._hours.open_before(log._clock) - log._hours.open_before(np.array([float(MONDAY)]))
        return log._clock - MONDAY if log._dated else log._clock

    def _watched(self, times: Floats) -> Floats:
        return _open_time(self.log, self._first + (times - self.times[0]) * self.growth)


def _open_time(log: Log, times: Floats) -> Floats:
    """A clock that stops between the windows of a filter."""
    if log._hours is None or log.times is None:
        return times
    # The offset is that of the latest arrival, so that windows follow summer time.
    latest = np.maximum(np.searchsorted(log.times[log._order], times, side="right") - 1, 0)
    return log._hours.open_before(times + np.broadcast_to(log._offsets, log.times.shape)[log._order[latest]])


def _summary(measured: Measured, log: Log) -> Replayed:
    readings = measured.readings
    by_window = log._hours is not None
    if readings.dtype != bool:
        return Replayed(measured.value, None, readings.size, by_window=by_window)
    parts = [part.mean() for part in np.array_split(readings, min(_STRETCHES, readings.size))]
    error = float(np.std(parts, ddof=1)) / math.sqrt(len(parts))
    return Replayed(measured.value, int(readings.sum()), readings.size, error, by_window)


def erlang(queue: Queue, metric: AbstractMetric) -> tuple[str, Estimate] | None:
    """The name and answer of the textbook formula: the same means, with every law taken as exponential."""
    try:
        return erlang_name(queue), estimate(erlang_model(queue), metric, method="exact")
    except InputError:
        return None
