"""The warm-up bias of a queue with varying arrivals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.arrivals import Batches, grown
from ...model.chains import moves
from ...model.laws.gamma import Gamma
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...model.trace import Trace
from ...model.varying import AbstractVarying, MarkovModulated, Periodic, Slotted
from ...theory.decay import BuildUp
from ...theory.relaxation import backlog_time
from ...theory.stand_ins import poisson_like, with_gaps
from ..warm_up import WarmUpBias, log_fills_in_a_service
from .bursts import BatchWarmUpBias, TraceWarmUpBias

_STAND_IN_SCV = 1.25
"""Any value but 1 would do: it keeps the start from being taken as exact, as it is for Poisson arrivals."""
_SWINGS_FELT = 4
"""A peak loads the servers in full if it lasts a quarter of a mean service, and in proportion if it is shorter."""
_MOST_LEVERAGE = 20
"""Beyond e^20 for each customer, every error is cut off at 1 anyway."""


def warm_up_bias_for(queue: Queue, metrics: Sequence[AbstractMetric]) -> WarmUpBias:
    arrivals = queue.arrivals
    if isinstance(arrivals, AbstractVarying):
        return VaryingWarmUpBias(queue, metrics)
    if isinstance(arrivals, Trace):
        return TraceWarmUpBias(queue, metrics)
    if isinstance(arrivals, Batches):
        one_by_one = queue.replace(arrivals=grown(arrivals.arrivals, arrivals.size.mean))
        return BatchWarmUpBias(
            queue, metrics, None if one_by_one.is_renewal else VaryingWarmUpBias(one_by_one, metrics)
        )
    return WarmUpBias(queue, metrics, BuildUp(queue.gaps, queue.service, queue.servers))


class Swings(NamedTuple):
    time: float
    """How long a swing of the rate lasts."""
    dispersion: float
    """The long-run variance of the number of arrivals over its mean."""


def swings(arrivals: AbstractVarying) -> Swings:
    if isinstance(arrivals, Periodic):
        return Swings(arrivals.width * arrivals.rates.size / 2, 1.0)
    assert isinstance(arrivals, MarkovModulated | Slotted)
    jumps = moves(arrivals.generator if isinstance(arrivals, MarkovModulated) else arrivals.transition)
    if len(jumps) == 1:
        return Swings(0.0, 1.0)
    generator = jumps - np.diag(jumps.sum(axis=1))
    excess = arrivals.rates - arrivals.mean_rate
    slowest = max(float(np.sort(abs(np.linalg.eigvals(generator).real))[1]), 1e-12 * jumps.max())
    summed = np.linalg.solve(slowest * arrivals.phase_shares - generator, excess)
    covariance = max(float(arrivals.phase_shares @ (excess * summed)), 0.0)
    return Swings(1 / slowest, 1 + 2 * covariance / arrivals.mean_rate)


class VaryingWarmUpBias(WarmUpBias):
    """`WarmUpBias` of renewal arrivals at the same rate, with two more errors.

    Customers from before the start came at the mean rate and not at the true one, and a peak builds more backlog.
    If the start `is_thin`, it also lacks those of them who leave before the metric is read.
    """

    def __init__(self, queue: Queue, metrics: Sequence[AbstractMetric], *, is_thin: bool = False) -> None:
        arrivals = queue.arrivals
        assert isinstance(arrivals, AbstractVarying)
        self._swing, dispersion = swings(arrivals)
        # A batch is itself a swing, one slot long.
        self._swing += isinstance(arrivals, Slotted)
        self._rate = arrivals.mean_rate
        self._peak = float(arrivals.rates.max())
        felt = min(_SWINGS_FELT * self._swing / queue.service.mean, 1.0)
        busiest = poisson_like(queue, self._rate + (self._peak - self._rate) * felt)
        self._at_peak = BuildUp(busiest.gaps, busiest.service, queue.servers)
        alike = with_gaps(queue, Gamma(queue.mean_gap, _STAND_IN_SCV))
        super().__init__(alike, metrics, BuildUp(alike.gaps, alike.service, queue.servers))

        tail = self._build_up.tail
        favour = math.expm1(min(self._leverage, _MOST_LEVERAGE))
        lasting = np.exp(-tail.hazards)
        errors = favour * np.ptp(arrivals.rates) * np.minimum(tail.beyond[:-1], lasting * self._swing)
        if is_thin:
            crowding = np.minimum(favour * self._peak * tail.excess(self._ages / 2), 1)
            # One who leaves before the event matters only while the servers are all but full.
            slack = max(-math.expm1(-self._at_peak.tilt), 1e-9)
            nearly_full = queue.service.mean * min(2 / queue.servers / slack**2, 1)
            errors += favour * self._peak * lasting * nearly_full + math.exp(self._log_fills) * crowding**2
        self._errors = np.minimum(self._errors + errors, 1)
        self._backlog_time = self._peak_backlog_time(queue, dispersion)

    @property
    def _log_fills(self) -> float:
        return log_fills_in_a_service(self._at_peak)

    def _peak_backlog_time(self, queue: Queue, dispersion: float) -> float:
        if queue.waiting_room == 0:
            return 0.0
        at_peak = poisson_like(queue, self._peak)
        in_the_long_run = with_gaps(queue, Gamma(1 / self._rate, dispersion))
        times = [backlog_time(in_the_long_run) + self._swing]
        if at_peak.offered_load < queue.servers:
            times.append(backlog_time(at_peak))
        elif not queue.serves_everyone:
            # A bounded backlog is slowest to forget at the load of the servers, if the rates pass through that.
            critical = poisson_like(queue, queue.servers / queue.service.mean)
            times.append(max(backlog_time(at_peak), backlog_time(critical)))
        return min(times) + isinstance(queue.arrivals, Slotted)

    def customers(self, time: float, tolerance: float) -> float:
        """Bernstein's bound on a Poisson count, whose mean allows for a peak that lasts unusually long."""
        rarity = -math.log(tolerance)
        expected = min(self._peak * time, self._rate * time + (self._peak - self._rate) * self._swing * rarity)
        return expected + math.sqrt(2 * rarity * expected) + rarity
