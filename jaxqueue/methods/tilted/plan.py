"""Which tilt a metric needs, what it would cost, and how rare the metric is."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from ...model.checks import InputError
from ...model.metrics import Abandonment, AbstractMetric, InSystemAtLeast, Loss, MeanQueueLength, MeanWait, WaitAbove
from ...model.queue import Queue
from ...process.units import unit_of
from ...theory.decay import BuildUp
from ...theory.moments import spare_servers
from ...theory.relaxation import survival
from ..limits import require_rows
from ..method import AbstractPlan, Method, NoTiltError
from ..occupancy import Grid, OccupancySampler
from ..warm_up import WarmUpBias
from .base import MOST_STORED, TILTED_STEP, AbstractTiltedSampler, Depth, Layout
from .delay import DelaySampler
from .long_queue import MOST_FUTURE, LongQueueSampler
from .loss import LossSampler, window_for
from .queue_build_up import QueueBuildUp, queue_build_up_for

TILTED_METRICS = (Loss, Abandonment, WaitAbove, MeanWait, MeanQueueLength, InSystemAtLeast)
"""Those that are rare only because the servers seldom fill, or the queue seldom grows."""
SHORT_PAST = 0.01
"""The share of replications whose past may fall short of the time planned. The probes of the start count them."""
MOST_RARITY = 600
"""A guess at a log chance is cut off here, so that a cost stays a float."""

_SHORT_BUILD_UP = 1.5
"""A queue that is at most e^1.5 times rarer than a delay is left to chance."""
_LOSS_VARIANCE = 2
_DELAY_VARIANCE = 8
_LONG_QUEUE_VARIANCE = 20
"""Guesses at each sampler's variance over its squared mean, on the high side."""
_MOST_CHANGED = 8
_MOST_LOG_CHANGE = 2
"""A build-up straight to the top is used while waits keep at most so many customers longer, and that changes the
weights by at most this much in logs."""
_NEGLIGIBLE = 8
"""A way to the event that is e^8 times rarer than the tilted one makes 0.03% of the answer, and is ignored."""
_LEAST_FAVOUR = 1e-3
"""Customers are tilted back to the age at which all that are older matter this share of what one new one does."""


@dataclasses.dataclass(frozen=True)
class RenewalPlan(AbstractPlan):
    """`filling` is the build-up that fills the servers, and `aimed` the one that the past is tilted to."""

    queue: Queue
    metric: AbstractMetric
    filling: BuildUp
    aimed: BuildUp
    queue_build_up: QueueBuildUp | None
    warm_up_bias: WarmUpBias
    depth: Depth
    unit: float

    @property
    def is_loss(self) -> bool:
        return _is_pure_loss(self.queue, self.metric)

    @property
    def is_last_resort(self) -> bool:
        # The rarity of a long queue is only roughly known, and its sampler is slow to compile.
        return self.queue_build_up is not None

    def shares_run_with(self, other: AbstractPlan) -> bool:
        if not isinstance(other, RenewalPlan):
            return False
        both_delays = not (self.is_loss or other.is_loss or self.queue_build_up or other.queue_build_up)
        same_aim = (self.aimed.count, self.aimed.lasting) == (other.aimed.count, other.aimed.lasting)
        return self is other or (both_delays and same_aim)

    @property
    def cost(self) -> float:
        each = self.depth.lead + TILTED_STEP * (self.depth.past + self.depth.future)
        if self.is_loss:
            return each * _LOSS_VARIANCE
        return each * (_LONG_QUEUE_VARIANCE if self.queue_build_up else _DELAY_VARIANCE)

    @property
    def plain_cost(self) -> float:
        """In plain simulation events come in clusters. Any build-up of the queue is left out."""
        slack = -math.expm1(-max(self.aimed.tilt, 1 / self.aimed.spread))
        log_chance = self.aimed.log_chance
        if self.metric.time_fields:
            # A customer must be patient enough to wait that long.
            log_chance += math.log(max(float(survival(self.queue.effective_patience, self.metric.threshold)), 1e-300))
        clusters = 2 / slack**2 * (2 if isinstance(self.metric, Loss | Abandonment) else 1)
        return clusters * math.exp(min(-log_chance, MOST_RARITY))

    def sampler(self, sharing: Sequence["RenewalPlan"] = ()) -> AbstractTiltedSampler:
        sharing = sharing or [self]
        metrics = [plan.metric for plan in sharing]
        depth = max((plan.depth for plan in sharing), key=lambda depth: depth.lead + depth.past)
        warm_up_bias = self.warm_up_bias if len(sharing) == 1 else WarmUpBias(self.queue, metrics, self.filling)
        layout = Layout(self.queue, metrics, self.aimed, warm_up_bias, depth, self.unit)
        if self.queue_build_up:
            return LongQueueSampler(layout, self.queue_build_up)
        return LossSampler(layout) if self.is_loss else DelaySampler(layout)

    def occupancy_sampler(self, step: float, points: int) -> OccupancySampler:
        grid = Grid(step, points)
        past = self.depth.past + self.warm_up_bias.customers(grid.span, SHORT_PAST)
        if past > MOST_STORED:
            raise InputError(f"span={grid.span:g} holds over {MOST_STORED:,} arrivals; shorten it")
        return OccupancySampler(self.with_depth(past=past).sampler(), grid)

    def with_depth(self, **changes: float) -> Self:
        return dataclasses.replace(self, depth=dataclasses.replace(self.depth, **changes))

    def like(self, other: "RenewalPlan") -> Self:
        """The plan made to run the same program as another, in the same unit, at some cost in variance."""
        if other.queue_build_up is None:
            return dataclasses.replace(self, queue_build_up=None, unit=other.unit)
        build_up = self.queue_build_up or other.queue_build_up
        return dataclasses.replace(self, aimed=self.filling, queue_build_up=build_up, unit=other.unit)


def renewal_plan(queue: Queue, metric: AbstractMetric, tolerance: float) -> RenewalPlan:
    require_rows([metric])
    filling = BuildUp(queue.gaps, queue.service, queue.servers)
    aimed, queue_build_up = aim_for(queue, metric, filling)
    warm_up_bias = WarmUpBias(queue, [metric], filling)
    if _is_pure_loss(queue, metric):
        depth = _loss_depth(warm_up_bias, aimed, tolerance)
    else:
        depth = _depth(warm_up_bias, filling, aimed, queue_build_up, tolerance)
    require_storable(aimed.load + aimed.extra_arrivals(), depth.future)
    return RenewalPlan(queue, metric, filling, aimed, queue_build_up, warm_up_bias, depth, unit_of(queue))


RENEWAL_TILT = Method(TILTED_METRICS, lambda queue: queue.is_renewal, renewal_plan)


def require_storable(past: float, future: float) -> None:
    if past > MOST_STORED or future > MOST_FUTURE:
        raise NoTiltError(
            f"it takes over {MOST_STORED:,} arrivals to fill the servers or {MOST_FUTURE:,} to build the queue"
        )


def _is_pure_loss(queue: Queue, metric: AbstractMetric) -> bool:
    return metric == Loss() and queue.waiting_room == 0


def aim_for(queue: Queue, metric: AbstractMetric, filling: BuildUp) -> tuple[BuildUp, QueueBuildUp | None]:
    """The build-up to tilt the past to, and any build-up of the queue that follows it."""
    if metric.count == 1:
        raise NoTiltError(f"{metric!r} is not decided by rare events")
    if 0 < metric.count <= queue.servers:
        # The arrival at time 0 is itself the last of those counted.
        return BuildUp(queue.gaps, queue.service, metric.count - 1), None
    if queue.waiting_room == 0:
        return filling, None
    if queue.offered_load >= queue.servers:
        raise NoTiltError(
            f"a load of {queue.offered_load:.6g} on {queue.servers:,} servers keeps them busy for too long"
        )
    build_up = queue_build_up_for(queue, metric, filling.growth)
    if build_up is None or build_up.exponent < _SHORT_BUILD_UP:
        return filling, None
    if direct := _straight_to_the_top(queue, build_up):
        return direct, None
    if _is_decided_by_huge_jobs(queue, filling, build_up):
        raise NoTiltError(
            "the service tail is so long that a few huge jobs decide this, which no exponential tilt finds"
        )
    return filling, build_up


def _straight_to_the_top(queue: Queue, build_up: QueueBuildUp) -> BuildUp | None:
    """One build-up of servers and queue together, if the waits on the way keep too few customers longer to matter.

    It suits many servers and steady service, where the top depends on who is in service as the queue begins to grow.
    """
    lasting = build_up.wait if build_up.waiting is None else 0.0
    count = queue.servers + (build_up.waiting or 0)
    # Near the end of a bounded service's support, no tilt of the past alone gets so many to last so long.
    is_out_of_reach = lasting + count * queue.gaps.support[0] >= 0.99 * queue.service.support[1]
    if queue.service.is_exponential or is_out_of_reach:
        return None
    span = build_up.wait + build_up.duration
    ending = 1 - survival(queue.service, span)
    giving_up = 1 - survival(queue.patience, build_up.wait / 2)
    changed = float(build_up.customers.sum() * (ending * build_up.wait / 2 / span + giving_up))
    if changed > _MOST_CHANGED or span > 2 * queue.service.mean:
        return None
    direct = BuildUp(queue.gaps, queue.service, count, lasting)
    return direct if changed * direct.tilt < _MOST_LOG_CHANGE else None


def _is_decided_by_huge_jobs(queue: Queue, filling: BuildUp, build_up: QueueBuildUp) -> bool:
    """Whether jobs past the tilt's cap, one on each spare server, both matter and overshoot the top by far.

    The queue then stays long for ages, while the tilt goes on and makes weights that no sample would reveal.
    """
    if build_up.is_light:
        return False
    spare = spare_servers(queue)
    ages = np.array([1, 2]) * build_up.tilt.cap
    excess = np.maximum(filling.tail.excess(ages), 1e-300)
    left, left_later = excess * np.exp(np.minimum(filling.tail.hazard(ages), MOST_RARITY))
    log_chance = spare * math.log(excess[0] / queue.gaps.mean) - math.lgamma(spare + 1)
    matters = log_chance > filling.log_chance - build_up.exponent - _NEGLIGIBLE
    # At a very low load an exponential tail is capped too, but what is left of a job does not grow with its age.
    grows_with_age = left_later > 1.1 * left
    overshoots = queue.servers * build_up.tilt.omega * left / spare > _SHORT_BUILD_UP
    return bool(matters and grows_with_age and overshoots)


def _customers_for(warm_up_bias: WarmUpBias, aimed: BuildUp, time: float) -> float:
    """Enough to reach back by `time`, though the tilt packs extra arrivals in."""
    return warm_up_bias.customers(time + aimed.extra_arrivals() * aimed.gaps.mean, SHORT_PAST)


def _loss_depth(warm_up_bias: WarmUpBias, aimed: BuildUp, tolerance: float) -> Depth:
    whole = _customers_for(warm_up_bias, aimed, warm_up_bias.horizon(tolerance))
    window = window_for(aimed)
    return Depth(0, max(whole + window * math.exp(aimed.log_chance), window + 1))


def _depth(
    warm_up_bias: WarmUpBias, filling: BuildUp, aimed: BuildUp, build_up: QueueBuildUp | None, tolerance: float
) -> Depth:
    whole = _customers_for(warm_up_bias, aimed, warm_up_bias.horizon(tolerance))
    # Only the customers who may still be present need a tilt. Those before them are a cheap warm-up.
    reach = warm_up_bias.reach(_LEAST_FAVOUR / aimed.count * math.exp(min(filling.tilt - aimed.tilt, 0)))
    least = 0.0
    if build_up and not build_up.is_light:
        # One untilted customer from the start can hold a server throughout. Such must be too rare to matter.
        favour = aimed.tilt + build_up.tilt.omega * build_up.tilt.cap
        rarity = math.log(aimed.load) + favour + min(favour, -math.log(tolerance))
        oldest = float(aimed.tail.equilibrium_quantile(np.array([max(rarity, 0.0)]))[0]) - build_up.tilt.cap
        least = _customers_for(warm_up_bias, aimed, max(oldest, 0))
        if least > MOST_STORED:
            raise NoTiltError("the service tail is so long that very old customers decide this")
    past = max(_customers_for(warm_up_bias, aimed, reach), least)
    future = build_up.length(tolerance) if build_up else 0
    if whole > 2 * past:
        return Depth(whole - past, past, future)
    return Depth(0, max(whole, min(past, 2 * whole), least), future)
