"""Which tilt a metric needs, what it would cost, and how rare the metric is."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ...model.metrics import (
    Abandonment,
    AbstractMetric,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    WaitAbove,
    WorkloadAbove,
)
from ...model.queue import Queue
from ...theory.decay import BuildUp
from ...theory.moments import spare_servers
from ...theory.relaxation import survival
from ..method import AbstractPlan, no_tilt
from ..warm_up import WarmUpBias
from .base import MOST_STORED, TILTED_STEP, AbstractTiltedSampler, Depth
from .delay import DelaySampler
from .long_queue import MOST_FUTURE, LongQueueSampler
from .loss import LossSampler, window_for
from .queue_build_up import QueueBuildUp, queue_build_up_for

_SHORT_CLIMB = 1.5
"""A queue that is at most e^1.5 times rarer than a delay is left to chance."""


@dataclasses.dataclass(frozen=True)
class RenewalPlan(AbstractPlan):
    """`filling` is the build-up that fills the servers, and `aimed` the one that the past is tilted to."""

    queue: Queue
    metric: AbstractMetric
    filling: BuildUp
    aimed: BuildUp
    ascent: QueueBuildUp | None
    memory: WarmUpBias
    depth: Depth

    @property
    def is_loss(self) -> bool:
        return isinstance(self.metric, Loss) and self.queue.waiting_room == 0

    @property
    def is_last_resort(self) -> bool:
        # The rarity of a long queue is only roughly known, and its sampler is slow to compile.
        return self.ascent is not None

    def shares_run_with(self, other: AbstractPlan) -> bool:
        if not isinstance(other, RenewalPlan):
            return False
        both_delays = not (self.is_loss or other.is_loss or self.ascent or other.ascent)
        same_aim = (self.aimed.count, self.aimed.lasting) == (other.aimed.count, other.aimed.lasting)
        return self is other or (both_delays and same_aim)

    @property
    def cost(self) -> float:
        each = self.depth.lead + TILTED_STEP * (self.depth.past + self.depth.future)
        return each * (2 if self.is_loss else 20 if self.ascent else 8)

    @property
    def plain_cost(self) -> float:
        """In plain simulation events come in clusters. Any climb is left out."""
        slack = -math.expm1(-max(self.aimed.tilt, 1 / self.aimed.spread))
        log_chance = self.aimed.log_chance
        if isinstance(self.metric, WaitAbove):
            log_chance += math.log(max(float(survival(self.queue.effective_patience, self.metric.t)), 1e-300))
        clusters = 2 / slack**2 * (2 if isinstance(self.metric, Loss | Abandonment) else 1)
        return clusters * math.exp(min(-log_chance, 600))

    def sampler(self, sharing: Sequence["RenewalPlan"]) -> AbstractTiltedSampler:
        metrics = [route.metric for route in sharing]
        depth = max((route.depth for route in sharing), key=lambda depth: depth.lead + depth.past)
        memory = self.memory if len(sharing) == 1 else WarmUpBias(self.queue, metrics, self.filling)
        arguments = self.queue, metrics, self.aimed, memory, depth
        if self.ascent:
            return LongQueueSampler(*arguments, self.ascent)
        return (LossSampler if self.is_loss else DelaySampler)(*arguments)


def route_for(queue: Queue, metric: AbstractMetric, filling: BuildUp, tolerance: float) -> RenewalPlan:
    """The route for a relative bias under `tolerance`. Raises `InputError` if no tilt applies."""
    aimed, ascent = aim_for(queue, metric, filling)
    memory = WarmUpBias(queue, [metric], filling)
    depth = _depth(memory, filling, aimed, ascent, isinstance(metric, Loss) and queue.waiting_room == 0, tolerance)
    if aimed.load + aimed.extra_arrivals() > MOST_STORED or depth.future > MOST_FUTURE:
        raise no_tilt(
            f"it takes over {MOST_STORED:,} arrivals to fill the servers or {MOST_FUTURE:,} to build the queue"
        )
    return RenewalPlan(queue, metric, filling, aimed, ascent, memory, depth)


def aim_for(queue: Queue, metric: AbstractMetric, filling: BuildUp) -> tuple[BuildUp, QueueBuildUp | None]:
    """The build-up to tilt the past to, and any climb that follows it."""
    if metric in (MeanBusy(), InSystemAtLeast(1)):
        raise no_tilt(f"{metric!r} is not decided by rare events")
    if isinstance(metric, WorkloadAbove | JointTail):
        raise no_tilt(
            "a workload is tilted only with independent gaps, an unlimited room and a level within its limits"
        )
    aimed, ascent = filling, None
    if isinstance(metric, InSystemAtLeast) and metric.k <= queue.servers:
        # The arrival at time 0 is itself the last of the k.
        aimed = BuildUp(queue.gaps, queue.service, metric.k - 1)
    elif queue.waiting_room != 0:
        if queue.offered_load >= queue.servers:
            raise no_tilt(
                f"a load of {queue.offered_load:.6g} on {queue.servers:,} servers keeps them busy for too long"
            )
        ascent = queue_build_up_for(queue, metric, filling.growth)
        if ascent is None or ascent.exponent < _SHORT_CLIMB:
            ascent = None
        elif direct := _without_climb(queue, ascent):
            aimed, ascent = direct, None
        elif _is_decided_by_huge_jobs(queue, filling, ascent):
            raise no_tilt(
                "the service tail is so long that a few huge jobs decide this, which no exponential tilt finds"
            )
    return aimed, ascent


def _without_climb(queue: Queue, ascent: QueueBuildUp) -> BuildUp | None:
    """The build-up straight to the top, if the waits on the way keep too few customers longer to matter.

    It suits many servers and steady service, where the top depends on who is in service as the climb begins.
    """
    lasting, count = (ascent.wait, queue.servers) if ascent.waiting is None else (0.0, queue.servers + ascent.waiting)
    if queue.service.is_exponential or lasting + count * queue.gaps.support[0] >= 0.99 * queue.service.support[1]:
        return None
    span = ascent.wait + ascent.duration
    ending = 1 - survival(queue.service, span)
    giving_up = 1 - survival(queue.patience, ascent.wait / 2)
    changed = float(ascent.customers.sum() * (ending * ascent.wait / 2 / span + giving_up))
    if changed > 8 or span > 2 * queue.service.mean:
        return None
    direct = BuildUp(queue.gaps, queue.service, count, lasting)
    return direct if changed * direct.tilt < 2 else None


def _is_decided_by_huge_jobs(queue: Queue, filling: BuildUp, ascent: QueueBuildUp) -> bool:
    """Whether jobs past the tilt's cap, one on each spare server, both matter and overshoot the top by far.

    The queue then stays long for ages, while the tilt goes on and makes weights that no sample would reveal.
    """
    if ascent.is_light:
        return False
    tail, spare = filling.tail, spare_servers(queue)
    ages = np.array([1, 2]) * ascent.tilt.cap
    excess = np.maximum(tail.excess(ages), 1e-300)
    left, left_later = excess * np.exp(np.minimum(tail.hazard(ages), 600))
    log_chance = spare * math.log(excess[0] / queue.gaps.mean) - math.lgamma(spare + 1)
    matters = log_chance > filling.log_chance - ascent.exponent - 8
    # At a very low load an exponential tail is capped too, but what is left of a job does not grow with its age.
    return matters and left_later > 1.1 * left and queue.servers * ascent.tilt.omega * left / spare > 1.5


def _depth(
    memory: WarmUpBias, filling: BuildUp, aimed: BuildUp, ascent: QueueBuildUp | None, is_loss: bool, tolerance: float
) -> Depth:
    extra_time = aimed.extra_arrivals() * aimed.gaps.mean
    whole = memory.customers(memory.horizon(tolerance) + extra_time, 0.01)
    if is_loss:
        window = window_for(aimed)
        return Depth(0, max(whole + window * math.exp(aimed.log_chance), window + 1))
    # Only the customers who may still be present need a tilt. Those before them are a cheap warm-up.
    reach = memory.reach(1e-3 / aimed.count * math.exp(min(filling.tilt - aimed.tilt, 0)))
    least = 0.0
    if ascent and not ascent.is_light:
        # One untilted customer from the start can hold a server for the whole climb. Such must be too rare to matter.
        favour = aimed.tilt + ascent.tilt.omega * ascent.tilt.cap
        rarity = math.log(aimed.load) + favour + min(favour, -math.log(tolerance))
        oldest = float(aimed.tail.equilibrium_quantile(np.array([max(rarity, 0.0)]))[0]) - ascent.tilt.cap
        least = memory.customers(max(oldest, 0) + extra_time, 0.01)
        if least > MOST_STORED:
            raise no_tilt("the service tail is so long that very old customers decide this")
    past = max(memory.customers(reach + extra_time, 0.01), least)
    future = ascent.length(tolerance) if ascent else 0
    if whole > 2 * past:
        return Depth(whole - past, past, future)
    return Depth(0, max(whole, min(past, 2 * whole), least), future)
