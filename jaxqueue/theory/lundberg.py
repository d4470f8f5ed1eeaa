"""The Cramer-Lundberg tilt, carried to n servers: the likeliest way for a long queue to build up."""

import dataclasses
import functools
import math

import numpy as np
from scipy.special import logsumexp

from ..model.checks import Floats
from ..model.pieces import pieces_of, weighted_sum
from ..model.queue import Queue
from .decay import log_factor
from .growth import Growth

FARTHEST_HAZARD = 400.0
"""A law's table ends at a hazard of 512. A tilted law is trusted only if it stays well inside that."""
_GREATEST_LOG_FACTOR = 70.0
"""Ends the search where there is no root. A factor of e^70 is still within float32, which ends near e^88."""
_BISECTIONS = 36
"""Of log omega, whose range is some tens. That leaves omega about nine digits."""


@dataclasses.dataclass(frozen=True)
class Lundberg:
    """Services V tilted by exp(omega min(V, cap)), and arrivals sped up to match.

    With z = E exp(omega min(V, cap)), omega solves psi(log z) = n omega, so that P(wait > t) falls as
    exp(-n omega t) and P(queue > k) as z^-k. For M/M/n, z = 1 / rho.
    """

    omega: float
    cap: float
    log_z: float
    mean: float
    """Of min(V, cap) under the tilt."""
    variance: float
    far_share: float
    """The share of that mean which comes from services of over half the cap."""


def farthest_service(queue: Queue) -> float:
    """The longest service that a tilt can reach within the law's table."""
    pieces = pieces_of(queue.service)
    return float(pieces.values[np.searchsorted(pieces.edges, FARTHEST_HAZARD) - 1, -1])


@functools.lru_cache(maxsize=8)
def lundberg(queue: Queue, growth: Growth, cap: float, patience_hazard: float = 0.0) -> Lundberg:
    """The tilt when each arrival stays with probability exp(-patience_hazard). The load must be under the servers."""
    pieces = pieces_of(queue.service).summary
    times = np.minimum(pieces.values, cap).ravel()
    log_probs = pieces.log_probs.ravel()

    def log_z(omega: float) -> float:
        if omega * cap < 1e-3:
            return math.log1p(weighted_sum(np.exp(log_probs), np.expm1(omega * times)))
        return float(logsumexp(log_probs + omega * times))

    def is_past_root(omega: float) -> bool:
        log = log_z(omega)
        speed_up = growth.eta(log_factor(log, np.array([patience_hazard])))[0] / queue.gaps.mean
        return log > _GREATEST_LOG_FACTOR or speed_up > queue.servers * omega

    low = math.log(1e-6 / cap)
    high = math.log(2000 / queue.service.mean)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_past_root(math.exp(middle)) else (middle, high)
    omega = math.exp(low)
    probs: Floats = np.exp(log_probs + omega * times - log_z(omega))
    mean = weighted_sum(probs, times)
    far = times > cap / 2
    with np.errstate(over="ignore", invalid="ignore"):
        variance = weighted_sum(probs, np.minimum(times - mean, 1e150) ** 2)
    return Lundberg(omega, cap, log_z(omega), mean, variance, weighted_sum(probs[far], times[far]) / mean)
