"""Exact results when the number present is a birth-death chain."""

import math

import numpy as np
from scipy.special import logsumexp

from ..model.checks import Floats
from ..model.metrics import (
    Abandonment,
    AbstractMetric,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    OverflowBy,
    WaitAbove,
    WorkloadAbove,
)
from ..model.queue import Queue
from .levels import level_of
from .scope import NoFormulaError, check_question, require
from .transform import log_poisson

_NAME = "the birth-death chain"
_MOST_STATES = 2**23


def log_birth_death(queue: Queue, metric: AbstractMetric) -> float:
    """Log of any metric of Erlang A (M/M/n+M), of M/M/n/K, or of both at once.

    Arrivals are Poisson, and service and any patience are exponential. Where nobody waits, with no waiting room or
    infinitely many servers, any service law will do. A workload needs one server and no patience.
    """
    check_question(queue, metric)
    require(not isinstance(metric, OverflowBy), _NAME, "a metric of the steady state")
    require(queue.gaps.is_exponential, _NAME, "Poisson arrivals")
    require(queue.servers > 0 and queue.service.mean > 0, _NAME, "a server and some service")
    if queue.waiting_room != 0 and queue.servers < math.inf:
        require(queue.service.is_exponential, _NAME, "exponential service")
        require(queue.patience is None or queue.patience.is_exponential, _NAME, "exponential patience")
    if isinstance(metric, WorkloadAbove | JointTail):
        simple = queue.servers == 1 and queue.effective_patience is None and queue.service.is_exponential
        require(simple, _NAME, "one exponential server and no patience, for a workload")
    queue.require_steady_state()
    capacity = queue.servers + (math.inf if queue.waiting_room is None else queue.waiting_room)
    # An endless chain is cut where its probabilities, and the terms of the answer, have died away.
    level = level_of(metric)
    last = 2 * max(queue.servers if queue.servers < math.inf else 0, level.behind + 1 if level else 0, 64)
    while last <= _MOST_STATES:
        chain = _Chain(queue, int(capacity if capacity < math.inf else last), capacity < math.inf)
        terms = chain.terms(metric)
        total = float(logsumexp(terms))
        if chain.bounded or (chain.log_probs[-1] < -60 and terms[-1] <= total - 60):
            return total
        last *= 2
    raise NoFormulaError(f"{_NAME} would need more than {_MOST_STATES:,} states")


class _Chain:
    def __init__(self, queue: Queue, last: int, bounded: bool) -> None:
        self.queue, self.bounded = queue, bounded
        self.present = np.arange(last + 1.0)
        self.busy = np.minimum(self.present, queue.servers)
        self.giving_up = 0.0 if queue.patience is None else 1 / queue.patience.mean
        self.leaving = self.busy / queue.service.mean + (self.present - self.busy) * self.giving_up
        logs = np.append(0.0, np.cumsum(-np.log(self.leaving[1:] * queue.gaps.mean)))
        self.log_probs = logs - logsumexp(logs)

    def terms(self, metric: AbstractMetric) -> Floats:
        """The log of each state's part of the metric. Poisson arrivals see the same states as time does."""
        waiting, gap = self.present - self.busy, self.queue.gaps.mean
        if isinstance(metric, WaitAbove):
            return self.log_probs + self._log_wait_above(metric.t)
        if isinstance(metric, WorkloadAbove | JointTail) and (level := level_of(metric)):
            # The work outlasts a time if fewer services end within it than there are customers.
            fewer = np.logaddexp.accumulate(log_poisson(self.present[:-1], level.time / self.queue.service.mean))
            return np.where(self.present > level.behind, self.log_probs + np.append(-np.inf, fewer), -np.inf)
        values = {
            Loss: lambda: self.bounded & (self.present == self.present[-1]),
            Abandonment: lambda: waiting * self.giving_up * gap,
            MeanWait: lambda: waiting * gap,
            MeanQueueLength: lambda: waiting,
            MeanBusy: lambda: self.busy,
            InSystemAtLeast: lambda: self.present >= getattr(metric, "k", 0),
        }[type(metric)]()
        with np.errstate(divide="ignore"):
            return self.log_probs + np.log(np.asarray(values, np.float64))

    def _log_wait_above(self, time: float) -> Floats:
        """An arrival with j ahead in the queue needs j + 1 to leave, at the rates of the states up to its own.

        Taken in rising order those are a pure birth process, whose count at a time is negative binomial.
        """
        logs = np.full(self.present.size, -np.inf)
        joining = slice(int(min(self.queue.servers, self.present.size)), self.present.size - self.bounded)
        rates = self.leaving[joining]
        if rates.size:
            span = -math.expm1(-self.giving_up * time) / self.giving_up if self.giving_up else time
            with np.errstate(divide="ignore"):
                counts = np.append(0.0, np.cumsum(np.log(rates[:-1] * span / np.arange(1, rates.size))))
            logs[joining] = np.logaddexp.accumulate(counts) - (rates[0] + self.giving_up) * time
        return logs
