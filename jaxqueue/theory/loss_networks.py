"""The occupancy of a loss network, by the recursion of Kaufman and Roberts.

With Poisson arrivals and any service laws, the numbers in service on each route are independent Poisson variables,
conditioned to fit. So the weight q(n) of n servers being busy, n a count for each station, obeys for any station j

    n[j] q(n) = sum over routes of load * need[j] * q(n - need).

Kaufman, "Blocking in a shared resource environment" (1981), and Roberts, "A service system with heterogeneous user
requirements" (1981), have one station. Dziong and Roberts, "Congestion probabilities in a circuit-switched integrated
services network" (1987), have several.
"""

import math

import numpy as np
from scipy.special import logsumexp

from ..model.checks import Floats
from .scope import require

Need = tuple[int, ...]
"""The servers held at each station."""

_MOST_STATES = 4_000_000
_MOST_WORK = 100_000_000
_WORK_OF_A_PASS = 300
"""A pass of NumPy costs as much as this many states. With the limit above, the recursion takes a few seconds."""


def log_blocking(servers: tuple[int, ...], loads: dict[Need, float]) -> dict[Need, tuple[float, float]]:
    """For each route, the logs of the chances that an arrival does not fit and that it does. Loads are in erlangs."""
    states = math.prod(count + 1 for count in servers)
    work = len(loads) * (states + _WORK_OF_A_PASS * sum(servers))
    require(states <= _MOST_STATES and work <= _MOST_WORK, "Kaufman-Roberts", "fewer stations, servers or routes")
    logs = _log_weights(servers, {need: load for need, load in loads.items() if load and any(need)})
    logs -= logsumexp(logs)
    chances = {}
    for need in loads:
        fits = np.zeros(logs.shape, bool)
        fits[_leaving_room(servers, need)] = True
        chances[need] = (float(logsumexp(logs[~fits])) if any(need) else -math.inf, float(logsumexp(logs[fits])))
    return chances


def _leaving_room(servers: tuple[int, ...], need: Need) -> tuple[slice, ...]:
    return tuple(slice(count + 1 - held) for count, held in zip(servers, need, strict=True))


def _holding(need: Need) -> tuple[slice, ...]:
    return tuple(slice(held, None) for held in need)


def _log_weights(servers: tuple[int, ...], loads: dict[Need, float]) -> Floats:
    """log q, filled in along the first station. Where that is empty, the rest are a loss network by themselves."""
    if not servers:
        return np.zeros(())
    logs = np.full([count + 1 for count in servers], -np.inf)
    logs[0] = _log_weights(servers[1:], {need[1:]: load for need, load in loads.items() if not need[0]})
    routes = [
        (need[0], math.log(load * need[0]), _leaving_room(servers[1:], need[1:]), _holding(need[1:]))
        for need, load in loads.items()
        if need[0]
    ]
    for busy in range(1, servers[0] + 1):
        for held, log_work, before, after in routes:
            if held <= busy:
                added = logs[busy - held, ...][before] + (log_work - math.log(busy))
                row = logs[busy, ...]
                row[after] = np.logaddexp(row[after], added)
    return logs
