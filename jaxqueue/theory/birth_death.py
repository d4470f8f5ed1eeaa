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
    MeanResponse,
    MeanWait,
    ResponseAbove,
    ServiceLevel,
    WaitAbove,
    WorkloadAbove,
)
from ..model.metrics.service_level import LateOrUnserved
from ..model.queue import Queue
from .levels import level_of
from .scope import NoFormulaError, check_question, require
from .served_waits import ServedWaits
from .transform import log_one_minus_exp, log_poisson

_NAME = "the birth-death chain"
_MOST_STATES = 2**23
_NEGLIGIBLE = 60
"""An endless chain is cut where its probabilities, and the terms of the answer, are this far down in logarithms."""

_OF_STATES = (Loss, Abandonment, WaitAbove, MeanWait, MeanResponse, MeanQueueLength, MeanBusy, InSystemAtLeast)
_OF_WORKLOADS = (WorkloadAbove, JointTail)
_OF_THOSE_SERVED = (ResponseAbove, ServiceLevel, LateOrUnserved)
COVERED: tuple[type[AbstractMetric], ...] = (*_OF_STATES, *_OF_WORKLOADS, *_OF_THOSE_SERVED)


def log_birth_death(queue: Queue, metric: AbstractMetric) -> float:
    """Give the logarithm of a metric of Erlang A (M/M/n+M), of M/M/n/K, or of both at once.

    The number present is a birth-death chain, whose stationary law is summed in logarithms.

    Args:
        queue: with Poisson arrivals, and exponential service and patience. Where nobody waits, with no waiting room or
            infinitely many servers, any service law will do.
        metric: any steady-state mean or share but `Average`. A workload needs one server and no patience.

    Raises:
        ValueError: for any other model or metric.

    Example:
        >>> import jaxqueue as jq
        >>> import math
        >>> queue = jq.Queue(jq.Poisson(1), jq.Exponential(1), servers=2, waiting_room=2)
        >>> round(1 / math.exp(jq.theory.log_birth_death(queue, jq.Loss())), 9)
        23.0

    References:
        Garnett, Mandelbaum and Reiman (2002), "Designing a call center with impatient customers".
    """
    check_question(queue, metric)
    if type(metric) not in COVERED:
        raise NoFormulaError(f"{_NAME} does not give {metric!r}; use estimate()")
    require(queue.gaps.is_exponential, _NAME, "Poisson arrivals")
    require(queue.servers > 0 and queue.service.mean > 0, _NAME, "a server and some service")
    if _can_wait(queue):
        require(queue.service.is_exponential, _NAME, "exponential service")
        require(queue.patience is None or queue.patience.is_exponential, _NAME, "exponential patience")
    if isinstance(metric, _OF_WORKLOADS):
        simple = queue.servers == 1 and queue.effective_patience is None and queue.service.is_exponential
        require(simple, _NAME, "one exponential server and no patience, for a workload")
    queue.require_steady_state()
    if isinstance(metric, _OF_THOSE_SERVED):
        return _log_of_those_served(queue, metric)
    return float(logsumexp(_chain_for(queue, metric).terms(metric)))


def _can_wait(queue: Queue) -> bool:
    return queue.waiting_room != 0 and queue.servers < math.inf


def _chain_for(queue: Queue, metric: AbstractMetric) -> "_Chain":
    """The chain, with states enough for a metric."""
    capacity = queue.servers + (math.inf if queue.waiting_room is None else queue.waiting_room)
    if capacity < math.inf:
        return _Chain(queue, int(capacity), bounded=True)
    last = 2 * max(int(queue.servers) if queue.servers < math.inf else 0, metric.count, 64)
    while last <= _MOST_STATES:
        chain = _Chain(queue, last, bounded=False)
        terms = chain.terms(metric)
        if chain.log_probs[-1] < -_NEGLIGIBLE and terms[-1] <= logsumexp(terms) - _NEGLIGIBLE:
            return chain
        last *= 2
    raise NoFormulaError(f"{_NAME} would need more than {_MOST_STATES:,} states")


def _log_of_those_served(queue: Queue, metric: ResponseAbove | ServiceLevel | LateOrUnserved) -> float:
    """Each is a sum of shares that do not overlap, so that nothing cancels."""
    time = metric.t
    chain = _chain_for(queue, Abandonment())
    log_at_once = float(logsumexp(chain.log_probs[chain.present < queue.servers]))
    waits = chain.served_waits() if _can_wait(queue) else None
    if isinstance(metric, ResponseAbove):
        logs = [log_at_once + float(queue.service.log_survival(time))]
        if waits:
            logs += [log_birth_death(queue, WaitAbove(time)), waits.log_in_service_at(time)]
        return float(logsumexp(logs))
    log_in_time = float(np.logaddexp(log_at_once, waits.log_between(0, time) if waits else -math.inf))
    log_late = waits.log_between(time, math.inf) if waits else -math.inf
    log_missed = float(logsumexp([*chain.terms(Loss()), *chain.terms(Abandonment()), log_late]))
    if isinstance(metric, LateOrUnserved):
        return log_missed
    # The log of a level near 1 is known better from the share that misses it.
    return log_in_time if log_in_time < log_missed else float(log_one_minus_exp(log_missed))


class _Chain:
    def __init__(self, queue: Queue, last: int, bounded: bool) -> None:
        self.queue = queue
        self.bounded = bounded
        self.present = np.arange(last + 1.0)
        self.busy = np.minimum(self.present, queue.servers)
        patience = queue.patience if _can_wait(queue) else None
        self.giving_up = 0.0 if patience is None else 1 / patience.mean
        self.leaving = self.busy / queue.service.mean + (self.present - self.busy) * self.giving_up
        logs = np.append(0.0, np.cumsum(-np.log(self.leaving[1:] * queue.gaps.mean)))
        self.log_probs = logs - logsumexp(logs)

    def served_waits(self) -> ServedWaits:
        queue = self.queue
        return ServedWaits(
            log_just_full=float(self.log_probs[int(queue.servers)]),
            arrival_rate=1 / queue.gaps.mean,
            service_rate=1 / queue.service.mean,
            giving_up=self.giving_up,
            servers=int(queue.servers),
            places=math.inf if queue.waiting_room is None else queue.waiting_room,
        )

    def terms(self, metric: AbstractMetric) -> Floats:
        """The log of each state's part of the metric. Poisson arrivals see the same states as time does."""
        waiting = self.present - self.busy
        gap = self.queue.gaps.mean
        if isinstance(metric, WaitAbove):
            return self.log_probs + self._log_wait_above(metric.t)
        if isinstance(metric, _OF_WORKLOADS) and (level := level_of(metric)):
            # The work outlasts a time if fewer services end within it than there are customers.
            fewer = np.logaddexp.accumulate(log_poisson(self.present[:-1], level.time / self.queue.service.mean))
            return np.where(self.present > level.behind, self.log_probs + np.append(-np.inf, fewer), -np.inf)
        values = {
            Loss: lambda: self.bounded & (self.present == self.present[-1]),
            Abandonment: lambda: waiting * self.giving_up * gap,
            MeanWait: lambda: waiting * gap,
            MeanResponse: lambda: self.present * gap,
            MeanQueueLength: lambda: waiting,
            MeanBusy: lambda: self.busy,
            InSystemAtLeast: lambda: self.present >= metric.count,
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
