"""A day with exponential laws, solved without simulating.

First come, first served, a wait depends on those ahead and on the agents of later intervals, but on no later caller.
So a caller's fate is that of the chain run on from its arrival with no more arrivals.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...model.checks import Floats
from ...model.tail import tail_of
from .chain import Law, Rates, advance
from .days import Counts, Day, Delivered, occupancy_of
from .promise import Watch
from .variation import factors_at

SETTLED = 1e-6
"""Two laws this close, in total variation, give the same figures from then on."""

_LARGEST_LOAD = 2000
"""The chain's cost for each call grows with the load, and a simulation's does not."""
_LARGEST_FALL = 100
"""Of the agents, from one interval to the next. The cost of a fall grows as its cube."""
_LARGEST_GUIDED_FALL = 30
_LEAST_PATIENCE = 0.02
"""In handle times. The chain takes a step for every hang-up that its longest queue could have."""
_KINDS_OF_DAY = 7
_MOST_NODES = 48


def is_markov(day: Day, agents: Counts | None) -> bool:
    """Whether the chain is exact for a day, and affordable. Agents yet to be found will be near the load."""
    counts = day.loads if agents is None else agents
    falls = -np.diff(counts, append=counts[0 if day.repeats else -1])
    patience = day.promise.patience
    mean = day.means[0]
    return bool(
        day.shape.is_exponential
        and (patience is None or (patience.is_exponential and patience.mean >= _LEAST_PATIENCE * mean))
        and np.allclose(day.means, mean, rtol=1e-9, atol=0)
        and not day.variations.any()
        and max(day.loads.max(), counts.max()) <= _LARGEST_LOAD
        and (day.overtime or falls.max() <= _LARGEST_FALL)
    )


class Interval(NamedTuple):
    """The share of its calls answered in time, the law at its end, and the mean numbers busy and waiting in it."""

    level: float
    end: Law
    busy: float
    waiting: float


class MarkovDay:
    """The chain of a day. One that `is_guide` only comes near it, whatever the laws, and cuts corners."""

    def __init__(self, day: Day, watch: Watch, *, is_guide: bool = False) -> None:
        self.day = day
        self._is_guide = is_guide
        self._watch = watch
        kinds = _KINDS_OF_DAY if day.variations.any() else 1
        factors = factors_at(day.variations[:, None], (np.arange(kinds) + 0.5) / kinds, by_call=True)
        self._arrivals = day.rates[:, None] * factors
        self._hang_up = _hang_up_rate(day)
        self.opening = Law.empty(np.full(kinds, 1 / kinds))
        # Anyone further back is late, and a guide need not know by how much.
        in_reach = 2 * day.rates.max() * day.promise.within + 8 * math.sqrt(day.loads.max()) + 24
        self._longest_queue = math.ceil(in_reach) if is_guide else math.inf

    def _rates(self, index: int, *, has_arrivals: bool = True, is_tagged: bool = False) -> Rates:
        row = self.day.row(index)
        return Rates(self._arrivals[row] * has_arrivals, 1 / self.day.means[row], self._hang_up, is_tagged)

    def run(self, start: Law, row: int, agents: Counts | int) -> Interval:
        """One interval. With a single number of `agents`, that many stay for as long as its callers wait."""
        day = self.day
        plan = np.broadcast_to(agents, day.size)
        rates = self._rates(row)
        if self._is_guide and not day.overtime and start.agents > plan[row] + _LARGEST_GUIDED_FALL:
            start = start.interrupted(int(plan[row]) + _LARGEST_GUIDED_FALL)
        law = start.with_agents(int(plan[row]), day.overtime)
        whole, rest = divmod(day.promise.within, day.width)
        later = {plan[day.row(row + step)] for step in range(1, min(int(whole) + 2, day.size + 1))}
        # Callers who come in this first part of the interval meet no change of agents before they are late.
        unchanged = day.width if later <= {plan[row]} or not day.rates[row] else max(day.width - day.promise.within, 0)

        law, integral = advance(law, rates, unchanged, self._watch, self._longest_queue)
        answered = self._answered(integral, row, plan, math.inf) if unchanged and day.rates[row] else 0.0
        now = unchanged
        if unchanged < day.width:
            pace = day.rates[row] + plan[row] * rates.service
            for time, weight in (
                *_nodes(unchanged, day.width - rest, pace),
                *_nodes(day.width - rest, day.width, pace),
            ):
                law, more = advance(law, rates, time - now, self._watch, self._longest_queue)
                integral = integral.plus(more)
                answered += weight * self._answered(law, row, plan, day.width - time)
                now = time
            law, more = advance(law, rates, day.width - now, self._watch, self._longest_queue)
            integral = integral.plus(more)
        level = min(answered / day.width, 1.0) if day.rates[row] else 1.0
        return Interval(level, law, integral.mean_busy / day.width, integral.mean_waiting / day.width)

    def _answered(self, found: Law, index: int, agents: Counts, until_change: float) -> float:
        """The mass of the states `found` by a caller in which it is answered in time."""
        answered = 0.0
        time_left = self.day.promise.within
        while True:
            rates = self._rates(index, has_arrivals=False, is_tagged=True)
            found = advance(found.trimmed(), rates, min(time_left, until_change), self._watch).end
            answered += float(found.free.sum())
            time_left -= until_change
            if time_left <= 0 or found.full.sum() < SETTLED:
                return answered
            index += 1
            until_change = self.day.width
            found = found._replace(free=0 * found.free)
            found = found.with_agents(int(agents[self.day.row(index)]), self.day.overtime)

    def course(self, agents: Counts, start: Law | None = None) -> list[Interval]:
        """Every interval. A day that repeats is run round from `start` until it ends each interval as it did before."""
        day = self.day
        found: list[Interval] = []
        law = start or self.opening
        for row in range(day.size):
            self._watch.show(row / day.size)
            found.append(self.run(law, row, agents))
            law = found[-1].end
        row = 0
        while day.repeats:
            before = found[row]
            found[row] = self.run(found[row - 1].end, row, agents)
            if found[row].end.distance(before.end) < SETTLED:
                break
            row = day.row(row + 1)
        return found

    def delivered(self, agents: Counts, course: list[Interval], *, with_waits: bool) -> Delivered:
        day = self.day
        levels, busy, waiting = np.array([(each.level, each.busy, each.waiting) for each in course]).T
        found = Delivered.unknown(day.size)._replace(
            level=levels, error=0 * levels, occupancy=occupancy_of(busy, agents)
        )
        if not with_waits:
            return found
        # An interval's callers wait all the waiting done in it, less that of earlier callers, plus their own later.
        left_over = np.array([self._wait_left(each.end, row + 1, agents) for row, each in enumerate(course)])
        inherited = np.roll(left_over, 1) if day.repeats else np.append(0, left_over[:-1])
        with np.errstate(invalid="ignore", divide="ignore"):
            waits = np.where(np.isinf(left_over), math.inf, waiting * day.width + left_over - inherited) / day.calls
        waits = np.where(day.rates > 0, np.maximum(waits, 0), 0)
        abandonment = np.minimum(waits * self._hang_up, 1) if self._hang_up else 0 * levels
        return found._replace(abandonment=abandonment, mean_wait=waits)

    def _wait_left(self, law: Law, index: int, agents: Counts) -> float:
        """The mean of all the waiting still to be done by those who are waiting as interval `index` begins."""
        day = self.day
        total = 0.0
        while law.mean_waiting > SETTLED / 100:
            count = int(agents[day.row(index)])
            if index >= day.size and not (day.repeats or count or self._hang_up):
                return math.inf
            rates = self._rates(index, has_arrivals=False)
            law, integral = advance(law.with_agents(count, day.overtime), rates, day.width, self._watch)
            total += integral.mean_waiting
            index += 1
        return total


def _nodes(low: float, high: float, pace: float) -> list[tuple[float, float]]:
    """Gauss's rule over times of arrival. In m events a queue changes by sqrt(m), so it needs that many nodes."""
    if high <= low:
        return []
    nodes, weights = _gauss(min(2 + math.ceil(math.sqrt(pace * (high - low))), _MOST_NODES))
    return list(zip(low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2, strict=True))


@functools.cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(count)


def _hang_up_rate(day: Day) -> float:
    """For a patience that is not exponential, its mean hazard over the waits that a staffed day has."""
    patience = day.promise.patience
    if patience is None:
        return 0.0
    mean = float(day.means.mean())
    if patience.is_exponential:
        return 1 / max(patience.mean, _LEAST_PATIENCE * mean)
    usual = np.array([day.promise.within + mean / math.sqrt(1 + day.loads.mean())])
    tail = tail_of(patience)
    rate = -math.expm1(-tail.hazard(usual)[0]) / max(patience.mean - tail.excess(usual)[0], 1e-9 * usual[0])
    return min(rate, 1 / (_LEAST_PATIENCE * mean))
