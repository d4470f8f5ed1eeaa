"""The likeliest way for many servers to fill, and how fast its probability falls.

Blanchet and Lam, "Rare-Event Simulation for Many-Server Queues" (2014), section 3.2.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..model.checks import Floats, InputError, shown
from ..model.laws import AbstractLaw
from ..model.queue import Queue, fixed_queue
from ..model.tail import tail_of
from .growth import growth_of
from .transform import log_one_minus_exp

GREATEST_TILT = 450.0
"""A tilt of theta draws hazards up to about theta, and a law's table ends at 512."""

_TOLERANCE = 1e-9
"""Of the search for the tilt: in the log of the number present or, where that jumps, in the tilt itself."""
_SLOWEST_SHRINKING = 0.7
"""From one secant step to the next. Any slower, and halving the bracket would be about as quick."""
_TINY = 1e-300
_GAUSS = 0.5 + np.array([[-0.5], [0.5]]) / math.sqrt(3)
"""The two nodes of Gauss's rule, as shares of a cell."""


class Decay(NamedTuple):
    """How fast the chance that all s servers are busy falls, when arrivals speed up in step with s. From `decay`.

    Attributes:
        rate: the chance falls as exp(-rate s). It is `I*` of Blanchet and Lam (2014), equation (19).
        tilt: their θ at infinity: each customer still in service at the loss is favoured by exp(tilt).

    Example:
        >>> import jaxqueue as jq
        >>> rate, tilt = jq.theory.decay(jq.Queue(jq.Poisson(50), jq.Exponential(1), servers=100, waiting_room=0))
        >>> round(rate, 3), round(tilt, 3)
        (0.193, 0.693)
    """

    rate: float
    tilt: float


def decay(queue: Queue) -> Decay:
    """Find the large-deviations rate of the loss as the servers and the arrival rate grow together.

    Rate and tilt are good to about four digits. Both are 0 if the load is at least the number of servers, and infinite
    if the servers cannot all be busy. For Poisson arrivals and a load ρ per server, tilt = -log ρ and rate = ρ - 1 -
    log ρ.

    Args:
        queue: with independent gaps and a fixed number of servers. Its room and patience play no part.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Gamma(mean=0.01, scv=2), jq.Uniform(0, 1), servers=100, waiting_room=0)
        >>> round(jq.theory.decay(queue).rate, 4)
        0.1138

    References:
        Blanchet and Lam (2014), "Rare-event simulation for many-server queues", equations (18) and (19).
    """
    if not isinstance(queue, Queue):
        raise InputError(f"decay takes a Queue, not {shown(queue)}")
    if fixed_queue(queue).servers == 0:
        return Decay(0.0, 0.0)
    if never_fills(queue.gaps, queue.service, queue.servers):
        return Decay(math.inf, math.inf)
    build_up = BuildUp(queue.gaps, queue.service, queue.servers)
    return Decay(build_up.exponent / queue.servers, build_up.tilt)


def never_fills(gaps: AbstractLaw, service: AbstractLaw, servers: float) -> bool:
    """Whether the longest service is over before `servers` more customers can arrive."""
    return servers == math.inf or service.support[1] <= servers * gaps.support[0] * (1 + 1e-12)


def log_factor(tilts: Floats | float, hazards: Floats) -> Floats:
    """log m, with m = 1 + (e^tilt - 1) P(service outlasts the age): the mean favour that one arrival earns."""
    log_excess = tilts + log_one_minus_exp(-np.asarray(tilts)) - hazards
    # This is `logaddexp(0, log_excess)`, which NumPy does not vectorise.
    return np.maximum(log_excess, 0) + np.log1p(np.exp(-abs(log_excess)))


class BuildUp:
    """The tilt under which `count` customers are in an infinite-server queue on average, and stay `lasting` more.

    Ages are those of `tail.ages`, in the laws' own unit. Each array has one entry for each.
    """

    def __init__(self, gaps: AbstractLaw, service: AbstractLaw, count: float, lasting: float = 0.0) -> None:
        self.gaps = gaps
        self.service = service
        self.count = count
        self.lasting = lasting
        self.tail = tail_of(service).after(lasting) if lasting else tail_of(service)
        self.load = (float(self.tail.beyond[0]) if lasting else service.mean) / gaps.mean
        self.growth = growth_of(gaps, 2.0 ** math.floor(math.log2(1e-5 * min(self.load / count, 1))))
        self._widths = np.diff(self.tail.ages) / gaps.mean
        self._hazards = self.tail.hazards + self.tail.slopes * np.diff(self.tail.ages) * _GAUSS
        self.tilt = self._solve() if self.load < count else 0.0

    def _from_age(self, densities: Floats, per_excess: float) -> Floats:
        """Integrate over age from each knot on. Past the last knot the integrand follows the survival function."""
        first, second = densities
        areas = np.append(self._widths * (first + second) / 2, per_excess * self.tail.beyond[-1] / self.gaps.mean)
        return np.cumsum(areas[::-1])[::-1]

    def present(self, tilt: float) -> Floats:
        """The mean number still in service, under `tilt`, of those who arrived longer ago than each age."""
        logs = log_factor(tilt, self._hazards)
        return self._from_age(self.growth.rate(logs) * np.exp(tilt - self._hazards - logs), math.exp(tilt))

    def extra_arrivals(self) -> float:
        """How many more customers arrive under the tilt than without it."""
        return self._extra_arrivals

    @functools.cached_property
    def _extra_arrivals(self) -> float:
        logs = log_factor(self.tilt, self._hazards)
        return float(np.sum(self._widths * (self.growth.rate(logs) - 1).mean(axis=0)))

    def beyond_poisson(self, tilt: float) -> Floats:
        """How far log E exp(tilt * number present), counted from each age on, is from that of Poisson arrivals."""
        logs = log_factor(tilt, self._hazards)
        with np.errstate(over="ignore"):
            return self._from_age(np.where(logs > 1e-8, abs(self.growth.eta(logs) - np.expm1(logs)), 0), 0)

    @functools.cached_property
    def exponent(self) -> float:
        """Minus the log of Chernoff's bound on the chance of `count` or more."""
        total = self._from_age(self.growth.eta(log_factor(self.tilt, self._hazards)), math.expm1(self.tilt))[0]
        return max(float(self.tilt * self.count - total), 0.0)

    @functools.cached_property
    def spread(self) -> float:
        """The standard deviation of the number present, under the tilt."""
        step = 0.1 / math.sqrt(self.count + self.load)
        return math.sqrt(max((self.present(self.tilt + step)[0] - self.present(self.tilt)[0]) / step, 1e-6))

    @property
    def log_chance(self) -> float:
        """A saddlepoint guess at the log chance of `count` or more, good enough to choose a method by."""
        return -self.exponent - math.log1p(-math.expm1(-self.tilt) * self.spread * math.sqrt(2 * math.pi))

    def _solve(self) -> float:
        """The log of the number present is nearly linear in the tilt, so the secant method takes a few steps.

        The root is kept in a bracket, which is halved whenever a step would leave it or is slow to shrink.
        """
        low = 0.0
        high = math.inf
        earlier = 0.0
        earlier_miss = math.log(max(self.load, _TINY) / self.count)
        # This is the root for Poisson arrivals.
        tilt = min(-earlier_miss, GREATEST_TILT)
        longest_step = math.inf
        while high - low > _TOLERANCE * max(low, 1):
            miss = math.log(max(self.present(tilt)[0], _TINY) / self.count)
            if miss < 0 and tilt >= GREATEST_TILT:
                raise InputError(
                    f"the event is too rare to simulate: each customer would need a tilt above e^{GREATEST_TILT:g}, "
                    "past the range of the laws' tables; use fewer servers"
                )
            if abs(miss) < _TOLERANCE:
                return tilt
            low, high = (tilt, high) if miss < 0 else (low, tilt)
            step = miss * (tilt - earlier) / (earlier_miss - miss) if miss != earlier_miss else math.inf
            if not (low < tilt + step < high and abs(step) < longest_step):
                step = ((low + high) / 2 if high < math.inf else 2 * tilt + 1) - tilt
            longest_step = abs(step) * _SLOWEST_SHRINKING
            earlier = tilt
            earlier_miss = miss
            tilt = min(tilt + step, GREATEST_TILT)
        return (low + high) / 2
