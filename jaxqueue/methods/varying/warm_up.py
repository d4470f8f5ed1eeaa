"""How long a queue with varying arrivals remembers its start."""

import math
from collections.abc import Sequence

import numpy as np

from ...model.chains import moves
from ...model.laws.gamma import Gamma
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...model.varying import AbstractVarying, MarkovModulated, Periodic, Slotted
from ...theory.decay import BuildUp
from ...theory.relaxation import backlog_time
from ...theory.stand_ins import poisson_like, with_gaps
from ..warm_up import WarmUpBias


def swings(arrivals: AbstractVarying) -> tuple[float, float]:
    """How long a swing of the rate lasts, and the long-run variance of the number of arrivals over its mean."""
    if isinstance(arrivals, Periodic):
        return arrivals.width * arrivals.rates.size / 2, 1.0
    assert isinstance(arrivals, MarkovModulated | Slotted)
    jumps = moves(arrivals.generator if isinstance(arrivals, MarkovModulated) else arrivals.transition)
    if len(jumps) == 1:
        return 0.0, 1.0
    generator, excess = jumps - np.diag(jumps.sum(axis=1)), arrivals.rates - arrivals.mean_rate
    slowest = max(float(np.sort(abs(np.linalg.eigvals(generator).real))[1]), 1e-12 * jumps.max())
    summed = np.linalg.solve(slowest * arrivals.phase_shares - generator, excess)
    return 1 / slowest, 1 + 2 * max(float(arrivals.phase_shares @ (excess * summed)), 0.0) / arrivals.mean_rate


class VaryingWarmUpBias(WarmUpBias):
    """`WarmUpBias` of renewal arrivals about as bursty, with two more errors.

    Customers from before the start came at the mean rate and not at the true one, and a peak builds more backlog.
    If the start `is_thin`, it also lacks those of them who leave before the metric is read.
    """

    def __init__(self, queue: Queue, metrics: Sequence[AbstractMetric], *, is_thin: bool = False) -> None:
        arrivals, service = queue.arrivals, queue.service
        assert isinstance(arrivals, AbstractVarying)
        self._swing, dispersion = swings(arrivals)
        self._swing += isinstance(arrivals, Slotted)
        self._rate, self._peak = arrivals.mean_rate, float(arrivals.rates.max())
        felt = min(4 * self._swing / service.mean, 1.0)
        busiest = poisson_like(queue, self._rate + (self._peak - self._rate) * felt)
        self._at_peak = BuildUp(busiest.gaps, busiest.service, queue.servers)
        alike = with_gaps(queue, Gamma(queue.mean_gap, 1.25))
        super().__init__(alike, metrics, BuildUp(alike.gaps, alike.service, queue.servers))

        tail, favour = self._build_up.tail, math.expm1(min(self._leverage, 20))
        left, lasting = tail.beyond[:-1], np.exp(-tail.hazards)
        errors = favour * np.ptp(arrivals.rates) * np.minimum(left, lasting * self._swing)
        if is_thin:
            crowding = np.minimum(favour * self._peak * tail.excess(self._ages / 2), 1)
            # One who leaves before the event matters only while the servers are all but full.
            nearly_full = service.mean * min(2 / queue.servers / max(-math.expm1(-self._at_peak.tilt), 1e-9) ** 2, 1)
            errors += favour * self._peak * lasting * nearly_full + math.exp(self._log_fills) * crowding**2
        self._errors = np.minimum(self._errors + errors, 1)
        self._backlog_time = self._peak_backlog_time(queue, dispersion)

    @property
    def _log_fills(self) -> float:
        return min(self._at_peak.log_chance + math.log1p(2 * self._at_peak.exponent), 0.0)

    def _peak_backlog_time(self, queue: Queue, dispersion: float) -> float:
        if queue.waiting_room == 0:
            return 0.0
        at_peak, in_the_long_run = poisson_like(queue, self._peak), with_gaps(queue, Gamma(1 / self._rate, dispersion))
        times = [backlog_time(in_the_long_run) + self._swing]
        if at_peak.offered_load < queue.servers:
            times.append(backlog_time(at_peak))
        elif not queue.serves_everyone:
            # A bounded backlog is slowest to forget at the load of the servers, if the rates pass through that.
            critical = poisson_like(queue, queue.servers / queue.service.mean)
            times.append(max(backlog_time(at_peak), backlog_time(critical)))
        return min(times) + isinstance(queue.arrivals, Slotted)

    def customers(self, time: float, tolerance: float) -> float:
        rarity = -math.log(tolerance)
        expected = min(self._peak * time, self._rate * time + (self._peak - self._rate) * self._swing * rarity)
        return expected + math.sqrt(2 * rarity * expected) + rarity
