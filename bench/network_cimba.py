"""The two networks in Cimba: one process for the arrivals and one event for each service, the least it can be asked."""

import cimba as cb
import numpy as np
from cimba import random

from .network_models import CLASS_SHARES, MEANS, MU, PATIENCES, RATE, ROUTES, SERVERS, SIGMA, STATION_SERVERS

_PLACES = 1024
"""In each ring of waiting customers. No run comes near it."""
_CLASS_EDGES = np.cumsum(CLASS_SHARES)
_ROUTE_EDGES = np.cumsum(ROUTES, axis=1)


class Waits(cb.Model):
    warm_up: cb.Param[float]
    customers: int = 0
    waited: float = 0.0
    mean_wait: cb.Output[float]

    @cb.on_end
    def measure(self) -> None:
        self.mean_wait = self.waited / max(self.customers, 1)


class Priorities(Waits):
    """An abandonment is noticed only at the head of the line, so it costs no event."""

    busy: int = 0
    arrived: cb.Array[float] = cb.Array(3 * _PLACES)
    deadlines: cb.Array[float] = cb.Array(3 * _PLACES)
    firsts: cb.Array[int] = cb.Array(3)
    lasts: cb.Array[int] = cb.Array(3)

    @cb.process
    def arrivals(self) -> None:
        while True:
            cb.hold(random.exponential(1 / SERVERS))
            self.customers += cb.now() > self.warm_up
            if self.busy < SERVERS:
                self.busy += 1
                cb.schedule(self.finish, random.lognormal(MU, SIGMA))
                continue
            pick = random.uniform()
            rank = (pick > _CLASS_EDGES[0]) + (pick > _CLASS_EDGES[1])
            place = rank * _PLACES + self.lasts[rank] % _PLACES
            self.arrived[place] = cb.now()
            self.deadlines[place] = cb.now() + random.exponential(PATIENCES[rank])
            self.lasts[rank] += 1

    @cb.event
    def finish(self) -> None:
        now = cb.now()
        for rank in range(3):
            while self.firsts[rank] < self.lasts[rank]:
                place = rank * _PLACES + self.firsts[rank] % _PLACES
                self.firsts[rank] += 1
                if now > self.warm_up:
                    self.waited += min(now, self.deadlines[place]) - self.arrived[place]
                if self.deadlines[place] > now:
                    cb.schedule(self.finish, random.lognormal(MU, SIGMA))
                    return
        self.busy -= 1


class Stage(cb.Model):
    """One station of `Feedback`."""

    network: cb.Ref["Feedback"]
    index: cb.Param[int]
    busy: int = 0
    arrived: cb.Array[float] = cb.Array(_PLACES)
    first: int = 0
    last: int = 0

    @cb.function
    def join(self) -> None:
        if self.busy < STATION_SERVERS[self.index]:
            self.busy += 1
            cb.schedule(self.finish, MEANS[self.index] * random.lognormal(MU, SIGMA))
        else:
            self.arrived[self.last % _PLACES] = cb.now()
            self.last += 1

    @cb.event
    def finish(self) -> None:
        if self.first < self.last:
            if cb.now() > self.network.warm_up:
                self.network.waited += cb.now() - self.arrived[self.first % _PLACES]
            self.first += 1
            cb.schedule(self.finish, MEANS[self.index] * random.lognormal(MU, SIGMA))
        else:
            self.busy -= 1
        pick = random.uniform()
        for to in range(5):
            if pick < _ROUTE_EDGES[self.index, to]:
                self.network.stages[to].join()
                return


class Feedback(Waits):
    stages: list[Stage]

    def __init__(self) -> None:
        self.stages = [Stage() for _ in MEANS]
        for index, stage in enumerate(self.stages):
            stage.network = self
            stage.index = index

    @cb.process
    def arrivals(self) -> None:
        while True:
            cb.hold(random.exponential(1 / RATE))
            self.customers += cb.now() > self.warm_up
            self.stages[0].join()


def run_all(system: Waits, warm_up: float, end: float, replications: int, workers: int) -> list[float]:
    """The mean wait in each replication. Cimba spreads them over its own threads."""
    system.warm_up = warm_up
    experiment = cb.Experiment(system, replications=replications, window=cb.Window(duration=end), seed=1)
    return list(np.ravel(experiment.run(workers=workers)[system].mean_wait.values))
