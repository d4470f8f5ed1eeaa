"""Answers that need no simulation."""

import math
from typing import NamedTuple

import numpy as np

from ..model.checks import InputError
from ..model.metrics import (
    Abandonment,
    AbstractMetric,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    WorkloadAbove,
)
from ..model.queue import Queue
from ..theory import log_birth_death, log_erlang_b, log_gi_m_n, log_pollaczek_khinchine, log_takacs
from ..theory.decay import never_fills
from ..theory.levels import Level, level_of
from ..theory.moments import spare_servers, wait_tail_index
from ..theory.scope import NoFormulaError, require
from ..theory.survival import survival_of
from ..theory.transform import log_one_minus_exp


class Exact(NamedTuple):
    log_value: float
    warning: str | None = None


def refuse_if_unanswerable(queue: Queue, metric: AbstractMetric) -> None:
    """Raise if the question has no steady-state answer, or is surely not the one meant."""
    if isinstance(metric, Loss) and queue.waiting_room is None and queue.servers < math.inf:
        raise InputError(
            "Loss counts arrivals turned away, but an unlimited waiting room turns nobody away; for a loss system "
            "use waiting_room=0 (--waiting-room 0)" + (", or ask for Abandonment" if queue.patience else "")
        )
    if isinstance(metric, WorkloadAbove | JointTail) and (queue.servers != 1 or queue.effective_patience is not None):
        instead = "servers=1" if queue.servers != 1 else "no patience"
        raise InputError(
            f"{type(metric).__name__} is answered only for one server with no abandonment; use {instead}, or ask for "
            "WaitAbove(t) or InSystemAtLeast(k)"
        )
    queue.require_steady_state()
    stuck = isinstance(metric, Loss) and queue.patience is None
    if queue.servers == 0 and queue.waiting_room != 0 and not (stuck or isinstance(metric, MeanBusy)):
        raise InputError(f"with 0 servers nobody's wait ends in service; {metric!r} needs at least 1 server")


def certain(queue: Queue, metric: AbstractMetric) -> Exact | None:
    """An answer that follows from the model's shape alone, where a simulation would have nothing to find."""
    nothing, everything = Exact(-math.inf), Exact(0.0)
    servers, room, patience = queue.servers, queue.waiting_room, queue.effective_patience
    if isinstance(metric, InSystemAtLeast):
        if metric.k == 0:
            return everything
        too_many = room is not None and metric.k > servers + room
        return nothing if too_many or never_fills(queue.gaps, queue.service, min(metric.k - 1, servers)) else None
    if isinstance(metric, WorkloadAbove | JointTail):
        return _certain_workload(queue, metric)
    if servers == 0:
        return everything if isinstance(metric, Loss) else nothing
    if never_fills(queue.gaps, queue.service, servers):
        return Exact(math.log(queue.offered_load)) if isinstance(metric, MeanBusy) and queue.offered_load else nothing
    if isinstance(metric, Loss) and patience is not None and patience.mean == 0:
        return nothing
    if isinstance(metric, Loss | MeanBusy):
        if room != 0 or queue.gaps.scv or queue.service.scv:
            return None
        # Clockwork: each server takes one of every `period` arrivals.
        served = servers / math.ceil(queue.offered_load * (1 - 1e-12))
        return Exact(math.log(1 - served if isinstance(metric, Loss) else served * queue.offered_load))
    if room == 0:
        return nothing
    longest_wait = math.inf if room is None else math.ceil(room / servers) * queue.service.support[1]
    if isinstance(metric, Abandonment):
        return nothing if patience is None or patience.support[0] >= longest_wait else None
    if min(longest_wait, math.inf if patience is None else patience.support[1]) <= getattr(metric, "t", 0):
        return nothing
    if isinstance(metric, MeanWait | MeanQueueLength) and wait_tail_index(queue) <= 1:
        spare = spare_servers(queue)
        cause = "has infinite variance" if spare == 1 else f"has too heavy a tail for {spare} spare servers"
        return Exact(math.inf, f"the mean wait is infinite, because the service time {cause}; ask for WaitAbove(t)")
    return None


def _certain_workload(queue: Queue, metric: WorkloadAbove | JointTail) -> Exact | None:
    level = level_of(metric)
    assert level is not None
    places = math.inf if queue.waiting_room is None else queue.waiting_room
    alone = never_fills(queue.gaps, queue.service, 1)
    most = 1 if alone else places + 1
    if level.behind >= most or not queue.service.mean or level.time >= most * queue.service.support[1]:
        return Exact(-math.inf)
    if not alone:
        return None
    # Nobody waits, so the workload is what is left of one service.
    with np.errstate(divide="ignore"):
        return Exact(float(np.log(survival_of(queue.service).excess(np.array([level.time]))[0] / queue.gaps.mean)))


def by_formula(queue: Queue, metric: AbstractMetric) -> Exact | None:
    """The answer from the first formula whose assumptions hold."""
    for formula in (_flow_balance, log_gi_m_n, log_pollaczek_khinchine, _no_room, log_birth_death):
        try:
            return Exact(formula(queue, metric))
        except NoFormulaError:
            continue
    return None


def _flow_balance(queue: Queue, metric: AbstractMetric) -> float:
    busy = isinstance(metric, MeanBusy) or (queue.servers == 1 and level_of(metric) == Level(0, 0, True))
    require(busy and queue.serves_everyone, "Little's law", "the number busy, with every arrival served")
    return math.log(queue.offered_load)


def _no_room(queue: Queue, metric: AbstractMetric) -> float:
    require(queue.waiting_room == 0 and isinstance(metric, Loss | MeanBusy), "a loss formula", "no waiting room")
    if queue.gaps.is_exponential:
        log_loss = log_erlang_b(queue.offered_load, int(queue.servers))
    else:
        require(queue.service.is_exponential, "Takacs' formula", "exponential service")
        log_loss = log_takacs(queue.arrivals, queue.service.mean, int(queue.servers))
    return log_loss if isinstance(metric, Loss) else math.log(queue.offered_load) + float(log_one_minus_exp(log_loss))
