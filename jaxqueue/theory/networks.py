"""Exact results for networks: Jackson's product form, Cobham's means, and the loss networks of Kaufman and Roberts.

Each formula says what a visit of each class meets. The metrics are then sums over visits, and Little's law.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..model.arrivals import Poisson
from ..model.checks import Floats
from ..model.laws import AbstractLaw
from ..model.laws.gamma import Exponential
from ..model.metrics import AbstractMetric, InSystemAtLeast, Loss, MeanBusy, MeanQueueLength, MeanWait, WaitAbove
from ..model.metrics.means import MeanResponse
from ..model.metrics.service_level import LateOrUnserved, ServiceLevel
from ..model.network import Network
from ..model.queue import Queue
from ..model.schedule import Schedule
from .birth_death import log_birth_death
from .delay import log_erlang_c
from .loss_networks import log_blocking
from .scope import NoFormulaError, require
from .transform import log_one_minus_exp, log_poisson

_ANY = "a formula for networks"
_MOST_PRODUCTS = 50_000_000
"""In convolving the stations' counts: about a second."""


class Visit(NamedTuple):
    """What a visit of one class meets. All but the last are logarithms."""

    lost: float = -math.inf
    served: float = 0.0
    delayed: float = -math.inf
    mean_wait: float = -math.inf
    decay: float | None = 0.0
    """The rate of a wait that is not 0, or None if that wait is not exponential."""


def log_network_formula(network: Network, metric: AbstractMetric) -> float:
    """Log of a metric of a network with Poisson arrivals, fixed servers, no reserves and no abandonment.

    - Jackson: nobody is turned away, and each station with a line is first come, first served with one exponential
      service law. Covers the means, `InSystemAtLeast`, and `WaitAbove` per visit.
    - Cobham: one station with priorities and no routing, with one server or one exponential service law. Covers the
      means, `WaitAbove(0)`, and with that law `WaitAbove` of the first priority.
    - Kaufman-Roberts: no lines and no routing, with any service laws and needs. Covers `Loss` and the means.

    `ServiceLevel` is covered wherever `WaitAbove` or `Loss` is.

    Raises:
        NoFormulaError: for any other network or metric.
    """
    network.require_steady_state()
    chosen = [name for name in network.classes_of(metric.of) if name in network.visited]
    require(bool(chosen), _ANY, "a class or a station that somebody visits")
    _require_plain(network)
    if type(metric) is InSystemAtLeast:
        return _log_at_least(network, metric, chosen)
    visits = _visits(network)
    log_flows = {name: math.log(flow) for name, flow in network.flows.items() if name in chosen and flow}
    require(len(log_flows) == len(chosen), _ANY, "flows that a float can hold")
    # With no `of`, a customer's visits are added up, and there is one customer for each arrival from outside.
    log_rate = math.log(network.arrival_rates.sum()) if metric.of is None else logsumexp(list(log_flows.values()))
    reading = _reading(network, metric, visits)
    log_total = logsumexp([log_flow + reading(name) for name, log_flow in log_flows.items()])
    return float(log_total - log_rate if metric.is_per_arrival else log_total)


def _reading(network: Network, metric: Any, visits: dict[str, Visit]) -> Callable[[str], float]:
    """The log of the mean of what the metric reads from one visit, by class."""

    def log_service(name: str) -> float:
        mean = network.classes[name].service.mean
        return visits[name].served + math.log(mean) if mean else -math.inf

    def log_busy(name: str) -> float:
        needs = network.classes[name].needs
        return log_service(name) + math.log(needs[metric.of] if metric.of in needs else sum(needs.values()))

    def log_wait_above(name: str) -> float:
        require(metric.of is not None or not _has_routing(network), _ANY, "of=, for the tail of a wait")
        decay = visits[name].decay
        require(decay is not None or metric.t == 0, _ANY, "a wait that is exponential, for its tail")
        return visits[name].delayed - (decay or 0.0) * metric.t

    readings: dict[type, Callable[[str], float]] = {
        MeanWait: lambda name: visits[name].mean_wait,
        MeanQueueLength: lambda name: visits[name].mean_wait,
        MeanResponse: lambda name: np.logaddexp(visits[name].mean_wait, log_service(name)),
        MeanBusy: log_busy,
        WaitAbove: log_wait_above,
        # No formula here has both losses and waits, so one of the two terms in each is trivial.
        LateOrUnserved: lambda name: np.logaddexp(visits[name].lost, log_wait_above(name)),
        ServiceLevel: lambda name: visits[name].served + float(log_one_minus_exp(log_wait_above(name))),
    }
    if not network.serves_everyone:
        readings[Loss] = lambda name: visits[name].lost
    require(type(metric) in readings, _ANY, f"another metric than {type(metric).__name__}")
    return readings[type(metric)]


def _require_plain(network: Network) -> None:
    for name in network.visited:
        kind = network.classes[name]
        is_poisson = isinstance(kind.arrivals, Poisson | None)
        is_poisson |= isinstance(kind.arrivals, AbstractLaw) and kind.arrivals.is_exponential
        require(is_poisson, _ANY, "Poisson arrivals")
        require(not kind.reserve and not network.can_abandon(name), _ANY, "no reserves and no abandonment")
        has_schedule = any(isinstance(network.stations[station].servers, Schedule) for station in kind.needs)
        require(not has_schedule, _ANY, "fixed numbers of servers")


def _has_routing(network: Network) -> bool:
    return bool(network.possible_chances[:, np.isin(list(network.classes), network.visited)].any())


def _visitors(network: Network) -> dict[str, list[str]]:
    """The classes that really come to each station, for the stations that have any."""
    visited = set(network.visited)
    visitors = {
        station: [name for name in network.visitors(station) if name in visited] for station in network.stations
    }
    return {station: names for station, names in visitors.items() if names}


def _common_exponential(network: Network, names: list[str]) -> float | None:
    """The mean service of some classes, if they all have the same exponential law."""
    laws = [network.classes[name].service for name in names]
    return laws[0].mean if all(law.is_exponential and law.mean == laws[0].mean for law in laws) else None


def _visits(network: Network) -> dict[str, Visit]:
    if not network.serves_everyone:
        return _kaufman_roberts(network)
    _require_one_server_each(network)
    if _has_routing(network):
        _require_jackson(network)
    # With no routing the stations are independent. In a Jackson network each is as if they were.
    visits: dict[str, Visit] = {}
    for station, names in _visitors(network).items():
        visits |= _cobham(network, station, names)
    return visits


def _require_one_server_each(network: Network) -> None:
    for name in network.visited:
        is_single = sum(network.classes[name].needs.values()) == 1
        require(is_single or not network.can_wait(name), _ANY, "one server for each customer who can wait")


def _require_jackson(network: Network) -> None:
    """Jackson, "Networks of waiting lines" (1957), with classes and infinite-server stations as in Baskett, Chandy,
    Muntz and Palacios, "Open, closed, and mixed networks of queues with different classes of customers" (1975).
    """
    for station, names in _visitors(network).items():
        if network.stations[station].has_line:
            is_fair = len({network.classes[name].priority for name in names}) == 1
            require(is_fair, "Jackson's product form", "no priorities")
            is_memoryless = _common_exponential(network, names) is not None
            require(is_memoryless, "Jackson's product form", "one exponential service law at each station with a line")


def _cobham(network: Network, station: str, names: list[str]) -> dict[str, Visit]:
    """Cobham, "Priority assignment in waiting line problems" (1954). One priority gives Erlang C, or M/G/1.

    A class waits W0 / ((1 - before) (1 - through)) on average. W0 is the mean time until a server is free, and `before`
    and `through` are the shares of the servers taken by earlier priorities, without and with its own.
    """
    servers = network.stations[station].servers
    flows = network.flows
    kinds = {name: network.classes[name] for name in names}
    loads = {name: flows[name] * kind.service.mean for name, kind in kinds.items()}
    load = sum(loads.values())
    if servers == math.inf or not load:
        return dict.fromkeys(names, Visit())
    mean = _common_exponential(network, names)
    if mean is not None:
        log_delay = log_erlang_c(load, servers)
        log_until_free = log_delay + math.log(mean / servers)
    else:
        require(servers == 1, "Cobham's formula", "one server, or one exponential service law")
        log_delay = math.log(load)
        remaining = [loads[name] * kind.service.mean * (1 + kind.service.scv) / 2 for name, kind in kinds.items()]
        log_until_free = math.log(sum(remaining))
    visits = {}
    for name, kind in kinds.items():
        before = sum(loads[other] for other in names if kinds[other].priority < kind.priority) / servers
        through = sum(loads[other] for other in names if kinds[other].priority <= kind.priority) / servers
        visits[name] = Visit(
            delayed=log_delay,
            mean_wait=log_until_free - math.log1p(-before) - math.log1p(-through),
            decay=None if before or mean is None else (1 - through) * servers / mean,
        )
    return visits


def _kaufman_roberts(network: Network) -> dict[str, Visit]:
    visited = network.visited
    require(not any(map(network.can_wait, visited)), "Kaufman-Roberts", "no waiting rooms")
    require(not _has_routing(network), "Kaufman-Roberts", "customers who make one visit")
    finite = [station for station in _visitors(network) if network.stations[station].turns_away]
    kinds = {name: network.classes[name] for name in visited}
    needs = {name: tuple(kind.needs.get(station, 0) for station in finite) for name, kind in kinds.items()}
    loads = dict.fromkeys(needs.values(), 0.0)
    for name, kind in kinds.items():
        loads[needs[name]] += kind.arrival_rate * kind.service.mean
    chances = log_blocking(tuple(network.stations[station].servers for station in finite), loads)
    return {name: Visit(*chances[need]) for name, need in needs.items()}


def _log_at_least(network: Network, metric: InSystemAtLeast, chosen: list[str]) -> float:
    """In a Jackson network the stations' counts are independent, and each is that of an M/M/n queue."""
    is_single = all(sum(network.classes[name].needs.values()) == 1 for name in network.visited)
    require(network.serves_everyone and is_single, "Jackson's product form", "nobody lost, and one server for each")
    _require_jackson(network)
    flows = network.flows
    queues = []
    for station, names in _visitors(network).items():
        counted = [name for name in names if name in chosen]
        servers = network.stations[station].servers
        require(counted in ([], names) or servers == math.inf, "Jackson's product form", "the count at whole stations")
        if load := sum(flows[name] * network.classes[name].service.mean for name in counted):
            queues.append(Queue(Poisson(load), Exponential(1), servers))
    if metric.k == 0 or not queues:
        return 0.0 if metric.k == 0 else -math.inf
    if len(queues) == 1:
        return log_birth_death(queues[0], InSystemAtLeast(metric.k))
    if len(queues) * metric.k**2 / 2 > _MOST_PRODUCTS:
        raise NoFormulaError(f"adding up the counts of {len(queues)} stations to {metric.k:,} would take too long")
    # P(A + B >= m) = P(A >= m) + the sum over j < m of P(A = j) P(B >= m - j). No term is negative, so none cancels.
    tails = np.append(0.0, np.full(metric.k, -np.inf))
    for queue in queues:
        probs = _log_counts(queue, metric.k)
        own = np.append(probs, log_birth_death(queue, InSystemAtLeast(metric.k)))
        added = np.logaddexp.accumulate(own[::-1])[::-1]
        for count, log_prob in enumerate(probs):
            added[count + 1 :] = np.logaddexp(added[count + 1 :], log_prob + tails[1 : metric.k + 1 - count])
        tails = added
    return min(float(tails[-1]), 0.0)


def _log_counts(queue: Queue, end: int) -> Floats:
    """log P(N = j) in an M/M/n queue, for j below `end`."""
    load = queue.offered_load
    counts = np.arange(float(end))
    if queue.servers == math.inf:
        return log_poisson(counts, load)
    share = load / queue.servers
    just_full = log_erlang_c(load, int(queue.servers)) + math.log1p(-share)
    up_to_full = log_poisson(np.minimum(counts, queue.servers), load) - log_poisson(np.array([queue.servers]), load)
    return just_full + up_to_full + np.maximum(counts - queue.servers, 0) * math.log(share)
