"""The fewest agents that answer a share of calls in time, for intervals that are each taken to be in steady state."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.checks import InputError
from ...model.laws import AbstractLaw
from ...model.queue import MOST_SERVERS
from ...search import Look, fewest
from .correction import Correction, Point
from .erlang import erlang
from .promise import Promise, Watch
from .variation import as_callers_find

_FEW = 4
_FINE_RTOL = 0.01
"""Of the share of calls missed, for up to `_FEW` different intervals."""
_RTOL = 0.025
"""For more. At a level of 80% it is 0.005."""
_SHARE_OF_TIME = 0.4
"""The rest is for the day as one."""
_PASSES = 3
"""Of simulating near the counts found, and finding them again. They move most in the first."""


class Demand(NamedTuple):
    """Calls per second, their mean handle time, and the coefficient of variation of the rate from day to day."""

    rate: float
    mean: float
    variation: float = 0.0


@dataclasses.dataclass(frozen=True)
class Staffing:
    """What `agents` achieve. `error` is the half-width of a simulated service level's 95% interval.

    It `is_in_doubt` if that error could change the number of agents.
    """

    agents: float
    service_level: float
    occupancy: float
    abandonment: float = 0.0
    error: float = 0.0
    is_in_doubt: bool = False


def staff_alone(
    demands: Sequence[Demand], shape: AbstractLaw, promise: Promise, watch: Watch, *, fractional: bool = False
) -> list[Staffing]:
    """`shape` is the law of service, to be stretched to each mean."""
    intervals = {demand: _Interval(demand, promise) for demand in demands if demand.rate}
    correction = None
    if intervals and not shape.is_exponential:
        correction = Correction(shape, promise, _FINE_RTOL if len(intervals) <= _FEW else _RTOL)
        watch.begin_step(_SHARE_OF_TIME, "each interval alone")
        for _ in range(_PASSES):
            near = [point for each in intervals.values() for point in each.near_the_fewest(correction)]
            correction.learn(near, watch)
    found = {demand: interval.fewest(correction, fractional) for demand, interval in intervals.items()}
    return [found.get(demand, Staffing(0, 1.0, 0.0)) for demand in demands]


def fewest_agents(rate: float, service: AbstractLaw, promise: Promise) -> tuple[Staffing, bool]:
    """The staffing of one interval, and whether simulation error leaves it in doubt by an agent."""
    (found,) = staff_alone([Demand(rate, service.mean)], service, promise, Watch())
    return found, found.is_in_doubt


def refuse_if_huge(load: float, promise: Promise) -> None:
    if load > MOST_SERVERS * promise.max_occupancy:
        raise InputError(f"a load of {load:.3g} erlangs needs more than {MOST_SERVERS:,} agents; check the units")


class _Interval:
    """One interval, as a mixture of steady queues over how busy the day is."""

    def __init__(self, demand: Demand, promise: Promise) -> None:
        self._demand = demand
        self._promise = promise
        self._load = demand.rate * demand.mean
        refuse_if_huge(self._load, promise)
        self._factors, self._weights = as_callers_find(demand.variation, self._load)
        self._points: dict[float, list[Point]] = {}
        # Fewer than this cannot do the work of the calls that must be answered.
        must_answer = 1 if promise.patience is None and not demand.variation else promise.service_level
        self._least = math.floor(self._load * must_answer * (1 + 1e-12)) + 1
        self._guess = math.floor(self._load) + 1

    def _points_at(self, agents: float) -> list[Point]:
        if agents not in self._points:
            mean = self._demand.mean
            rates = (self._demand.rate * self._factors).tolist()
            self._points[agents] = [
                Point(rate, mean, agents, erlang(rate, mean, agents, self._promise)) for rate in rates
            ]
        return self._points[agents]

    def _staffing(self, agents: float, correction: Correction | None) -> Staffing:
        points = self._points_at(agents)
        if correction is None:
            shares = np.array([each.formula for each in points])
            errors = np.zeros(len(points))
        else:
            shares, errors = correction.applied(points)
        level, abandonment = (self._weights @ shares).tolist()
        occupancy = min(self._load * (1 - abandonment) / agents, 1.0)
        return Staffing(agents, level, occupancy, abandonment, 2 * float(self._weights @ errors))

    def _search(self, correction: Correction | None) -> int:
        promise = self._promise

        def look(agents: int) -> Look:
            found = self._staffing(agents, correction)
            if found.occupancy > promise.max_occupancy * (1 + 1e-12):
                return Look(False, math.nan)
            return look_at(found.service_level, promise.service_level)

        agents = fewest(look, self._least, MOST_SERVERS, self._guess, slope=-1 / math.sqrt(self._guess))
        if agents is None:
            raise InputError(f"more than {MOST_SERVERS:,} agents would be needed; check the units")
        self._guess = agents
        return agents

    def near_the_fewest(self, correction: Correction) -> list[Point]:
        """The queues whose levels settle the count: with it and with one fewer, on all but unusual days."""
        agents = self._search(correction)
        is_usual = self._weights > self._weights.max() / 5
        counts = range(max(agents - 1, self._least), agents + 1)
        return [point for count in counts for point, kept in zip(self._points_at(count), is_usual, strict=True) if kept]

    def fewest(self, correction: Correction | None, fractional: bool) -> Staffing:
        agents = self._search(correction)
        if fractional:
            return self._staffing(self._exactly_enough(agents, correction), correction)
        nearest = [self._staffing(count, correction) for count in (agents - 1, agents) if count >= self._least]
        is_in_doubt = any(abs(each.service_level - self._promise.service_level) < each.error for each in nearest)
        return dataclasses.replace(nearest[-1], is_in_doubt=is_in_doubt)

    def _exactly_enough(self, agents: int, correction: Correction | None) -> float:
        from scipy import optimize

        promise = self._promise

        @functools.cache
        def slack(count: float) -> float:
            found = self._staffing(count, correction)
            idle = promise.max_occupancy - found.occupancy if promise.max_occupancy < 1 else 1.0
            return min(found.service_level - promise.service_level, idle)

        low = max(agents - 1, 1e-9)
        if slack(low) >= 0 or slack(agents) <= 0:
            return low if slack(low) >= 0 else agents
        return float(optimize.brentq(slack, low, agents, xtol=1e-12))


def look_at(level: float, target: float) -> Look:
    return Look(level >= target, math.log(max(1 - level, 1e-12) / (1 - target)))
