"""A day: intervals that run as one, so that each hands its calls and its queue to the next."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...logs.reading.cells import Mask
from ...logs.reading.runs import Run
from ...model.checks import Floats
from ...model.laws import AbstractLaw
from .promise import Promise

Counts = NDArray[np.int64]

_CLOSED_AFTER = 5
"""A break with no calls and no agents is a closure if it lasts this many handle times, so that the last calls end."""


@dataclasses.dataclass(frozen=True, eq=False)
class Day:
    """It opens empty and its last agents stay until the queue is clear, unless it `repeats`. It may be a whole week.

    Attributes:
        rates, means, variations: for each interval, as in `Demand`. A call's mean is that of the interval it came in.
        shape: the law of service, to be stretched to each mean.
        overtime: as for `Schedule`.
    """

    rates: Floats
    means: Floats
    variations: Floats
    width: float
    shape: AbstractLaw
    promise: Promise
    overtime: bool = False
    repeats: bool = False

    @property
    def size(self) -> int:
        return self.rates.size

    @property
    def calls(self) -> Floats:
        return self.rates * self.width

    @property
    def loads(self) -> Floats:
        return self.rates * self.means

    def row(self, index: int) -> int:
        """The interval whose agents are there at `index`, which may be past the end."""
        return index % self.size if self.repeats else min(index, self.size - 1)

    def never_clears(self, agents: Counts) -> bool:
        """Whether the queue grows from one day to the next."""
        if not self.repeats or self.promise.patience is not None:
            return False
        # With overtime, each who leaves takes the rest of a call along.
        leavers = np.maximum(agents - np.roll(agents, -1), 0) if self.overtime else 0 * agents
        return bool(self.loads.sum() >= agents.sum() + leavers @ self.means / self.width)

    def only(self, rows: NDArray[np.intp], repeats: bool) -> "Day":
        """The day that some of these intervals make. One with no calls takes the handle time before it."""
        has_calls = self.rates[rows] > 0
        latest = np.maximum.accumulate(np.where(has_calls, np.arange(rows.size), has_calls.argmax()))
        return dataclasses.replace(
            self,
            rates=self.rates[rows],
            means=self.means[rows[latest]],
            variations=self.variations[rows],
            repeats=repeats,
        )


class Delivered(NamedTuple):
    """For each interval, what the calls that come in it get. NaN is unknown.

    `error` is the half-width of a simulated level's 95% interval. `occupancy` is the time on calls in the interval
    over the agents' time.
    """

    level: Floats
    error: Floats
    occupancy: Floats
    abandonment: Floats
    mean_wait: Floats

    @staticmethod
    def unknown(size: int) -> "Delivered":
        return Delivered(*np.full((len(Delivered._fields), size), math.nan))

    @staticmethod
    def of_endless_queue(day: Day, agents: Counts) -> "Delivered":
        nothing = np.zeros(day.size)
        has_calls = day.rates > 0
        waits = np.where(has_calls, math.inf, 0)
        return Delivered(np.where(has_calls, 0.0, 1.0), nothing, np.where(agents > 0, 1.0, 0.0), nothing, waits)


def occupancy_of(busy: Floats, agents: Counts) -> Floats:
    """Those who finish a call after their shift are busy but not counted, so the ratio is cut off at 1."""
    return np.minimum(busy / np.maximum(agents, 1), 1) * (agents > 0)


def days_of(forecast: Day, runs: list[Run], is_staffed: Mask) -> Iterator[tuple[NDArray[np.intp], Day]]:
    """The rows and the day of each stretch between closures. `forecast` holds every row, in the order of the table."""
    for rows, repeats in runs:
        has_calls = forecast.rates[rows] > 0
        if not has_calls.any():
            continue
        mean = np.average(forecast.means[rows[has_calls]], weights=forecast.rates[rows[has_calls]])
        places = np.flatnonzero(has_calls | is_staffed[rows])
        breaks = np.diff(places, append=places[0] + rows.size) - 1
        closes = breaks * forecast.width >= _CLOSED_AFTER * mean
        if repeats and not closes.any():
            yield rows, forecast.only(rows, repeats=True)
            continue
        closes[-1] |= not repeats
        lasts = np.flatnonzero(closes)
        for before, last in zip(np.roll(lasts, 1), lasts, strict=True):
            first = places[(before + 1) % places.size]
            # A shift may run over the end of a cycle and into its start.
            opened = rows[(first + np.arange((places[last] - first) % rows.size + 1)) % rows.size]
            if forecast.rates[opened].any():
                yield opened, forecast.only(opened, repeats=False)
