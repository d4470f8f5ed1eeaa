"""How long a queue fed by batches or by a trace remembers its start."""

from collections.abc import Sequence

import numpy as np

from ...model.arrivals import Batches, Poisson
from ...model.checks import Floats
from ...model.laws.gamma import Gamma
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...model.trace import Trace
from ...model.varying import AbstractVarying
from ...theory.decay import BuildUp
from ...theory.stand_ins import with_gaps
from ..warm_up import WarmUpBias

_LEAST_SCV = 2.0
"""A stand-in with exponential gaps would take the start to be exact, which it is not for these arrivals."""
_MOST_SCV = 1000.0
"""The tables of a gamma law are not made for more. A longer memory shows as drift, which lengthens the warm-up."""


def _renewal_like(queue: Queue, scv: float) -> tuple[Queue, BuildUp]:
    alike = with_gaps(queue, Gamma(queue.mean_gap, float(np.clip(scv, _LEAST_SCV, _MOST_SCV))))
    return alike, BuildUp(alike.gaps, alike.service, queue.servers)


class BatchWarmUpBias(WarmUpBias):
    """That of independent gaps whose counts vary as much, and no shorter than `of_phases` asks for.

    Over a long time, the variance of the number of customers over its mean is E size (scv of gaps + scv of size).
    """

    def __init__(self, queue: Queue, metrics: Sequence[AbstractMetric], of_phases: WarmUpBias | None) -> None:
        batches = queue.arrivals
        assert isinstance(batches, Batches)
        groups = batches.arrivals
        gap_scv = 1.0 if isinstance(groups, Poisson | AbstractVarying) else max(groups.scv, 1.0)
        alike, build_up = _renewal_like(queue, batches.size.mean * (gap_scv + batches.size.scv))
        super().__init__(alike, metrics, build_up)
        self._of_phases = of_phases
        self._usual_batch = batches.size.mean * (1 + batches.size.scv)

    def warm_up(self, tolerance: float) -> float:
        own = super().warm_up(tolerance) + 2 * self._usual_batch
        return own + (self._of_phases.warm_up(tolerance) if self._of_phases else 0.0)


class TraceWarmUpBias(WarmUpBias):
    """That of mildly bursty gaps for the services in progress, and the trace's own longest backlog besides."""

    def __init__(self, queue: Queue, metrics: Sequence[AbstractMetric]) -> None:
        trace = queue.arrivals
        assert isinstance(trace, Trace)
        alike, build_up = _renewal_like(queue, _LEAST_SCV)
        super().__init__(alike, metrics, build_up)
        self._trace = trace
        self._longest_backlog = 0
        if queue.waiting_room != 0:
            work = np.full(trace.times.size, queue.service.mean)
            if trace.durations is not None:
                work *= trace.durations / trace.durations.mean()
            # Twice round, since a backlog may pass from the end of the log to its beginning.
            drained = np.tile(queue.servers * trace.following_gaps(), 2)
            self._longest_backlog = _longest_busy_period(np.tile(work, 2) - drained)

    def customers(self, time: float, tolerance: float) -> float:
        """The most that any stretch of the log so long holds, and the longest backlog twice over."""
        # Two bursts may meet where one block ends and the next begins.
        return 2 * (self._trace.most_within(min(time, 1e18 / self._trace.mean_rate)) + self._longest_backlog)


def _longest_busy_period(increments: Floats) -> int:
    """In customers, for the servers pooled into one. By Lindley's recursion it ends where the sum is at a new low."""
    walk = np.cumsum(increments)
    ends = np.flatnonzero(walk <= np.minimum(np.minimum.accumulate(walk), 0))
    return int(np.diff(ends, prepend=-1, append=walk.size).max())
