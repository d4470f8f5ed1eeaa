"""The two networks in SimPy and in Ciw. Each function returns the mean total wait of a customer after a warm-up."""

import bisect
import collections
import math
import random
from collections.abc import Iterator
from typing import Any

import ciw
import numpy as np
import simpy

from .network_models import CLASS_SHARES, MEANS, MU, PATIENCES, RATE, ROUTES, SERVERS, SIGMA, STATION_SERVERS


def simpy_priorities(warm_up: float, end: float, seed: int) -> float:
    """A timeout for each service, which is leaner than a Resource and a process for each customer.

    An abandonment is noticed only at the head of the line, so it costs no event.
    """
    draws = random.Random(seed)
    environment = simpy.Environment()
    edges = np.cumsum(CLASS_SHARES)[:-1].tolist()
    rates = (1 / PATIENCES).tolist()
    lines: list[collections.deque[tuple[float, float]]] = [collections.deque() for _ in rates]
    busy = customers = 0
    waited = 0.0

    def start() -> None:
        environment.timeout(draws.lognormvariate(MU, SIGMA)).callbacks.append(finish)

    def finish(_: Any) -> None:
        nonlocal busy, waited
        now = environment.now
        for line in lines:
            while line:
                arrived, deadline = line.popleft()
                if now > warm_up:
                    waited += min(now, deadline) - arrived
                if deadline > now:
                    return start()
        busy -= 1

    def arrivals() -> Iterator[Any]:
        nonlocal busy, customers
        while True:
            yield environment.timeout(draws.expovariate(SERVERS))
            now = environment.now
            customers += now > warm_up
            if busy < SERVERS:
                busy += 1
                start()
            else:
                rank = bisect.bisect(edges, draws.random())
                lines[rank].append((now, now + draws.expovariate(rates[rank])))

    environment.process(arrivals())
    environment.run(end)
    return waited / customers


def simpy_feedback(warm_up: float, end: float, seed: int) -> float:
    draws = random.Random(seed)
    environment = simpy.Environment()
    edges = np.cumsum(ROUTES, axis=1).tolist()
    means = MEANS.tolist()
    idle = STATION_SERVERS.tolist()
    lines: list[collections.deque[float]] = [collections.deque() for _ in means]
    customers = 0
    waited = 0.0

    def start(at: int) -> None:
        environment.timeout(means[at] * draws.lognormvariate(MU, SIGMA), at).callbacks.append(finish)

    def join(at: int) -> None:
        if idle[at]:
            idle[at] -= 1
            start(at)
        else:
            lines[at].append(environment.now)

    def finish(service: Any) -> None:
        nonlocal waited
        at = service.value
        if lines[at]:
            waited += (environment.now - lines[at].popleft()) * (environment.now > warm_up)
            start(at)
        else:
            idle[at] += 1
        if (to := bisect.bisect(edges[at], draws.random())) < len(means):
            join(to)

    def arrivals() -> Iterator[Any]:
        nonlocal customers
        while True:
            yield environment.timeout(draws.expovariate(RATE))
            customers += environment.now > warm_up
            join(0)

    environment.process(arrivals())
    environment.run(end)
    return waited / customers


def ciw_priorities(warm_up: float, end: float, seed: int) -> float:
    ranks = {f"c{rank}": rank for rank in range(len(CLASS_SHARES))}
    network = ciw.create_network(
        arrival_distributions={name: [ciw.dists.Exponential(SERVERS * CLASS_SHARES[i])] for name, i in ranks.items()},
        service_distributions={name: [ciw.dists.Lognormal(MU, SIGMA)] for name in ranks},
        reneging_time_distributions={name: [ciw.dists.Exponential(1 / PATIENCES[i])] for name, i in ranks.items()},
        priority_classes=ranks,
        number_of_servers=[SERVERS],
    )
    return _ciw_mean_wait(network, SERVERS, warm_up, end, seed)


def ciw_feedback(warm_up: float, end: float, seed: int) -> float:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(RATE)] + [None] * (len(MEANS) - 1),
        service_distributions=[ciw.dists.Lognormal(MU + math.log(mean), SIGMA) for mean in MEANS],
        routing=ROUTES.tolist(),
        number_of_servers=STATION_SERVERS.tolist(),
    )
    return _ciw_mean_wait(network, RATE, warm_up, end, seed)


def _ciw_mean_wait(network: Any, rate: float, warm_up: float, end: float, seed: int) -> float:
    """Visits are counted as they end, since Ciw has no record of those still in progress."""
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(end)
    waited = sum(record.waiting_time for record in simulation.get_all_records() if record.exit_date > warm_up)
    return float(waited / (rate * (end - warm_up)))
