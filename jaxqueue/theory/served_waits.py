"""The waits of those who are served, with Poisson arrivals and exponential service and patience.

An arrival that finds all n servers busy and j waiting needs j + 1 to leave, at the rates n mu + i theta for i up to j,
where mu and theta are the rates of service and of giving up. It must also not give up itself. Summing over the states
of the birth-death chain, the share of arrivals served after a wait of w > 0 has the density

    g(w) = pi_n n mu exp(-(n mu + theta) w) sum_{j < places} (lambda s)^j / j!,   s = (1 - exp(-theta w)) / theta,

with pi_n the chance of exactly n present. Its logarithm is concave, which makes it easy to integrate.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.special import exprel, gammaincc, logsumexp

from ..model.checks import Floats
from .transform import log_poisson

_NEGLIGIBLE = 45.0
"""An integrand this far below its peak, in logarithms, adds less than a float's rounding."""
_CELLS = 64
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_LAST_TERMS = 2000
"""Where a Poisson distribution function underflows, its terms fall by 3.6% each or more, up to a million places."""


@dataclasses.dataclass(frozen=True)
class ServedWaits:
    """The density g. `log_just_full` is log pi_n, and `giving_up` is theta, which is 0 with no patience."""

    log_just_full: float
    arrival_rate: float
    service_rate: float
    giving_up: float
    servers: int
    places: float

    def log_between(self, low: float, high: float) -> float:
        """Log of the share of arrivals served after a wait above `low` and at most `high`, which may be infinite."""
        if high == math.inf:
            high = low + 1 / self._fastest_fall
            while self._log_density(np.array([high]))[0] > self._log_density(np.array([low]))[0] - _NEGLIGIBLE:
                high += high - low
        return _log_integral(self._log_density, low, high)

    def log_in_service_at(self, time: float) -> float:
        """Log of the share of arrivals that wait, and are being served a `time` after arriving."""
        return _log_integral(lambda waits: self._log_density(waits) - self.service_rate * (time - waits), 0, time)

    @property
    def _fastest_fall(self) -> float:
        return self.servers * self.service_rate + self.giving_up

    def _log_density(self, waits: Floats) -> Floats:
        means = self.arrival_rate * waits * exprel(-self.giving_up * waits)
        log_sums = means if self.places == math.inf else means + _log_poisson_below(int(self.places), means)
        return self.log_just_full + math.log(self.servers * self.service_rate) - self._fastest_fall * waits + log_sums


def _log_poisson_below(count: int, means: Floats) -> Floats:
    """log P(Poisson(mean) < count), also where that underflows."""
    chances = gammaincc(count, means)
    logs = np.log(np.maximum(chances, 1e-300))
    underflows = chances < 1e-290
    if underflows.any():
        last = np.arange(max(count - _LAST_TERMS, 0), count, dtype=float)
        logs[underflows] = [logsumexp(log_poisson(last, mean)) for mean in means[underflows]]
    return logs


def _log_integral(log_integrand: Callable[[Floats], Floats], low: float, high: float) -> float:
    """Log of the integral of a log-concave function, however narrow its peak.

    The range is cut down to the cells that matter until those are most of it, and they get a Gauss-Legendre rule each.
    """
    if high <= low:
        return -math.inf
    while True:
        edges = np.linspace(low, high, _CELLS + 1)
        logs = log_integrand(edges)
        matter = np.flatnonzero(logs >= logs.max() - _NEGLIGIBLE)
        first = max(matter[0] - 1, 0)
        last = min(matter[-1] + 1, _CELLS)
        if last - first > _CELLS // 2:
            break
        low = edges[first]
        high = edges[last]
    half_width = (high - low) / _CELLS / 2
    nodes = edges[:-1, None] + half_width * (_NODES + 1)
    terms = log_integrand(nodes.ravel()).reshape(nodes.shape) + np.log(half_width * _WEIGHTS)
    return float(logsumexp(terms))
