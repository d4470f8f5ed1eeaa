"""How long a network that starts empty takes to forget it, as far as theory can say. The run itself then checks."""

import math

import numpy as np

from ...model.arrivals import Batches
from ...model.chains import moves
from ...model.checks import Floats
from ...model.laws import AbstractLaw
from ...model.laws.gamma import Gamma
from ...model.network import Network
from ...model.queue import Queue
from ...model.routing import reaches, solve_flows
from ...model.schedule import mean_servers, most_servers
from ...model.tail import tail_of
from ...model.trace import Trace
from ...model.varying import MarkovModulated
from ...process.events.units import epochs_of, gap_law
from ...theory.relaxation import backlog_time, bulk_scv

_BACKLOG_TIMES = 2.5
"""In the warm-up. For M/M/1 that is over four relaxation times, which leaves a bias of about 1e-4 in the mean wait."""
_RELAXATIONS = 4
"""Mean times of a stay or of a burst in the warm-up. Each divides what is left of the start by e or more."""
_UNKNOWN_LOAD = 0.9
"""For each server of a station that is offered too much, but from which others may keep enough away."""


def influences(network: Network, names: list[str]) -> list[str]:
    """The classes whose customers can change what those named meet: by becoming one, or by taking its servers."""
    counted = [name for name, station in network.stations.items() if station.servers != math.inf]
    uses = np.array([[name in kind.needs for name in counted] for kind in network.classes.values()], bool)
    affects = reaches(network.moves | (uses @ uses.T))
    is_named = np.isin(list(network.classes), names)
    is_influence = is_named | affects[:, is_named].any(axis=1)
    visited = network.visited
    return [name for name, counts in zip(network.classes, is_influence, strict=True) if counts and name in visited]


class TimeScales:
    """The time scales of the classes named, and of their stations."""

    def __init__(self, network: Network, names: list[str]) -> None:
        self._network = network
        self._kinds = {name: network.classes[name] for name in names}
        self._flows = likely_flows(network)
        self._stations = [name for name in network.stations if set(network.visitors(name)) & set(names)]

    @property
    def relaxation(self) -> float:
        """A time in which the stations fill and their backlogs build up, if no service is far longer than most."""
        backlogs = [self._backlog_time(station) for station in self._stations]
        # Backlogs build up side by side, but one downstream is fed in full only once those upstream have.
        backlog = (max(backlogs) + sum(backlogs)) / 2
        burst = max(map(_burst_time, self._arrivals), default=0.0)
        return _BACKLOG_TIMES * backlog + _RELAXATIONS * (self._longest_stay + burst)

    @property
    def most_present(self) -> float:
        """A guess at the most customers that a long run has at once."""
        most = 16.0
        for station in self._stations:
            place = self._network.stations[station]
            names = self._network.visitors(station)
            load = self._load(station, names)
            most += min(load + 6 * math.sqrt(load) + 4, most_servers(place.servers))
            # A backlog is a random walk, which goes about as far as the root of the arrivals that it takes to relax.
            line = 8 * math.sqrt(sum(self._flows[name] for name in names) * self._backlog_time(station))
            most += line if place.waiting_room is None else min(line, place.waiting_room)
        return most

    @property
    def blockers(self) -> list[tuple[AbstractLaw, int, float]]:
        """Each service law at a station whose line has no limit, how many such jobs at once make that line grow, and
        the speed at which it drains afterwards."""
        found = []
        for station in self._stations:
            if not self._network.stations[station].has_line or self._network.stations[station].turns_away:
                continue
            visitors = self._network.visitors(station)
            staying = [name for name in visitors if not self._network.can_abandon(name)]
            servers = mean_servers(self._network.stations[station].servers)
            spare = max(servers - self._load(station, staying), (1 - _UNKNOWN_LOAD) / 10 * servers)
            for kind in (self._kinds[name] for name in visitors if staying and name in self._kinds):
                if kind.service.mean:
                    found.append((kind.service, math.ceil(spare / kind.needs[station] - 1e-9), spare / servers))
        return found

    def left_by_long_jobs(self, times: Floats, *, of_means: bool) -> Floats:
        """The share of a metric that is owed to jobs which began more than each of `times` ago."""
        tails = [tail_of(law) for law in {kind.service for kind in self._kinds.values()} if law.mean]
        shares = [tail.excess(times) / tail.beyond[0] for tail in tails]
        for law, jobs, drain in self.blockers if of_means else ():
            tail = tail_of(law)
            areas = np.diff(tail.ages) * (tail.beyond[:-1] / tail.beyond[0]) ** jobs
            shares.append(np.interp(drain * times, tail.ages[:-1], np.cumsum(areas[::-1])[::-1] / areas.sum(), right=0))
        return np.max([np.zeros_like(times), *shares], axis=0)

    @property
    def _arrivals(self) -> list[object]:
        return [kind.arrivals for kind in self._kinds.values() if kind.arrivals is not None]

    @property
    def _longest_stay(self) -> float:
        """The most time in service that a customer of any class can expect from then on."""
        chances = _likely_chances(self._network)
        means = np.array([kind.service.mean * (name in self._kinds) for name, kind in self._network.classes.items()])
        return float(np.linalg.solve(np.eye(len(means)) - chances, means).max())

    def _load(self, station: str, names: list[str]) -> float:
        kinds = {name: self._network.classes[name] for name in names}
        return sum(self._flows[name] * kind.service.mean * kind.needs[station] for name, kind in kinds.items())

    def _backlog_time(self, station: str) -> float:
        """That of one queue with the station's load, and with the variability of all its classes together."""
        place = self._network.stations[station]
        names = [name for name in self._network.visitors(station) if self._flows[name] and name in self._kinds]
        load = self._load(station, names)
        if not (place.has_line and load):
            return 0.0
        kinds = [self._kinds[name] for name in names]
        flows = np.array([self._flows[name] for name in names])
        works = np.array([kind.service.mean * kind.needs[station] for kind in kinds])
        scvs = np.array([bulk_scv(kind.service) for kind in kinds])
        mean = float(flows @ works / flows.sum())
        scv = float(flows @ ((works / mean) ** 2 * (1 + scvs)) / flows.sum()) - 1
        servers = mean_servers(place.servers)
        staying = self._load(station, [name for name in names if self._kinds[name].patience is None])

        def time(load: float, patience: AbstractLaw | None) -> float:
            if load >= servers * (1 - 1e-9) and patience is None and place.waiting_room is None:
                load = _UNKNOWN_LOAD * servers
            gaps = Gamma(mean / load, np.clip(max(map(_burstiness, self._arrivals)), 1e-3, 1e6))
            whole = math.ceil(servers)
            service = Gamma(mean * whole / servers, np.clip(scv, 1e-3, 1e6))
            return backlog_time(Queue(gaps, service, whole, place.waiting_room, patience))

        patiences = [kind.patience for kind in kinds if kind.patience is not None]
        among_all = time(load, max(patiences, key=lambda law: law.mean)) if patiences else 0.0
        return max(among_all, time(staying, None) if staying > 1e-12 * load else 0.0)


def likely_flows(network: Network) -> dict[str, float]:
    """A guess at each class's visits per unit time, for planning. It is finite, and exact if everyone is served."""
    flows = solve_flows(network.arrival_rates, _likely_chances(network))
    return dict(zip(network.classes, flows.tolist(), strict=True))


def _likely_chances(network: Network) -> Floats:
    """Routes, if each way of going unserved that can happen did so to one visit in twenty."""
    shares = network.possible_outcomes * 0.05
    shares[0] = 1 - shares[1:].sum(axis=0)
    return (network.possible_chances * shares[:, :, None]).sum(axis=0)


def _burstiness(arrivals: object) -> float:
    """The variance of the number that arrive in a long time, over its mean, leaving aside any change of rate."""
    scv = bulk_scv(gap_law(arrivals))
    return arrivals.size.mean * (scv + arrivals.size.scv) if isinstance(arrivals, Batches) else scv


def _burst_time(arrivals: object) -> float:
    epochs = epochs_of(arrivals)
    if isinstance(epochs, MarkovModulated) and epochs.rates.size > 1:
        return float(1 / moves(epochs.generator).sum(axis=1).min())
    if isinstance(epochs, Trace):
        return min(epochs.block, float(np.ptp(epochs.times))) / _RELAXATIONS
    law = gap_law(arrivals)
    return law.mean * bulk_scv(law) / 2
