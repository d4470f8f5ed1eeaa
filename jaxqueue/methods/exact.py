"""Answers by formula. Each formula is asked only about the metrics that it names."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..model.metrics import (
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
from ..model.metrics.base import Exact as Exact
from ..model.queue import Queue
from ..model.varying import Periodic
from ..theory import birth_death, log_birth_death, log_erlang_b, log_gi_m_n, log_pollaczek_khinchine, log_takacs
from ..theory.scope import NoFormulaError, require
from ..theory.shape import QueueShape
from ..theory.transform import log_one_minus_exp


class Formula(NamedTuple):
    log_value: Callable[[Queue, AbstractMetric], float]
    """Raises `NoFormulaError` where its assumptions about the laws fail."""
    metrics: tuple[type[AbstractMetric], ...]
    needs_independent_gaps: bool = True


def by_formula(queue: Queue, metric: AbstractMetric) -> Exact | None:
    """The answer from the first formula whose assumptions hold."""
    if type(queue) is not Queue:
        return None
    for formula in FORMULAS:
        if type(metric) in formula.metrics and (queue.is_renewal or not formula.needs_independent_gaps):
            try:
                return Exact(formula.log_value(queue, metric))
            except NoFormulaError:
                continue
    return None


def _mean_busy(queue: Queue, metric: AbstractMetric) -> float:
    # Little's law gives the mean over a cycle, but not that in each of its intervals.
    is_level = not isinstance(queue.arrivals, Periodic)
    require(queue.serves_everyone and is_level, "Little's law", "every arrival served, and no cycle")
    return math.log(queue.offered_load)


def _one_server_busy(queue: Queue, metric: AbstractMetric) -> float:
    is_busy = queue.servers == 1 and metric.count == 1 and not metric.threshold
    require(is_busy, "Little's law", "the share of time that a single server is busy")
    return _mean_busy(queue, metric)


def _log_loss(queue: Queue, metric: AbstractMetric) -> float:
    require(queue.waiting_room == 0, "a loss formula", "no waiting room")
    if queue.gaps.is_exponential:
        return log_erlang_b(queue.offered_load, int(queue.servers))
    require(queue.service.is_exponential, "Takacs' formula", "exponential service")
    return log_takacs(queue.arrivals, queue.service.mean, int(queue.servers))


def _log_carried(queue: Queue, metric: AbstractMetric) -> float:
    return math.log(queue.offered_load) + float(log_one_minus_exp(_log_loss(queue, metric)))


def _log_without_waiting(queue: Queue, metric: AbstractMetric) -> float:
    """Where nobody waits, the share that is served has its service time for a response, and the rest have 0."""
    require(queue.has_independent_service and queue.service.mean > 0, "a loss formula", "independent service times")
    log_served = 0.0
    if not QueueShape(queue).never_fills(queue.servers):
        require(queue.is_renewal, "a loss formula", "independent gaps")
        log_served = float(log_one_minus_exp(_log_loss(queue, metric)))
    if isinstance(metric, ResponseAbove):
        return log_served + float(queue.service.log_survival(metric.t))
    return log_served + (math.log(queue.service.mean) if isinstance(metric, MeanResponse) else 0.0)


_OF_WAITS = (WaitAbove, ServiceLevel, MeanWait, MeanResponse, MeanQueueLength)
_OF_BACKLOGS = (InSystemAtLeast, WorkloadAbove, JointTail)
FORMULAS = (
    Formula(_mean_busy, (MeanBusy,), needs_independent_gaps=False),
    Formula(_one_server_busy, _OF_BACKLOGS),
    Formula(log_gi_m_n, (*_OF_WAITS, ResponseAbove, *_OF_BACKLOGS)),
    Formula(log_pollaczek_khinchine, (*_OF_WAITS, InSystemAtLeast)),
    Formula(_log_loss, (Loss,)),
    Formula(_log_carried, (MeanBusy,)),
    Formula(_log_without_waiting, (ResponseAbove, MeanResponse, ServiceLevel), needs_independent_gaps=False),
    Formula(log_birth_death, birth_death.COVERED),
)
