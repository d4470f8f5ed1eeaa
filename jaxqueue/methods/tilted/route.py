"""Which tilt a metric needs, what it would cost, and how rare the metric is."""

import dataclasses
import math
from collections.abc import Sequence

from ...model.checks import InputError
from ...model.metrics import Abandonment, AbstractMetric, InSystemAtLeast, Loss, MeanBusy, WaitAbove
from ...model.queue import Queue
from ...theory.decay import BuildUp
from ...theory.relaxation import survival
from ..memory import Memory
from .ascent import Ascent, ascent_for
from .base import MOST_STORED, AbstractTiltedSampler, Depth
from .climb import MOST_FUTURE, ClimbSampler
from .delay import DelaySampler
from .loss import LossSampler, window_for

_SHORT_CLIMB = 1.5
"""A queue that is at most e^1.5 times rarer than a delay is left to chance."""
_TILTED_STEP = 8
"""The cost of a tilted customer, in plain ones."""


@dataclasses.dataclass(frozen=True)
class Route:
    queue: Queue
    metric: AbstractMetric
    build_up: BuildUp
    ascent: Ascent | None
    depth: Depth

    @property
    def is_loss(self) -> bool:
        return isinstance(self.metric, Loss) and self.queue.waiting_room == 0

    def shares_run_with(self, other: "Route") -> bool:
        both_delays = not (self.is_loss or other.is_loss or self.ascent or other.ascent)
        return self is other or (both_delays and self.build_up.count == other.build_up.count)

    @property
    def cost(self) -> float:
        """Plain customers' worth of work for a relative variance of 1. A guess, to choose a method by."""
        each = self.depth.lead + _TILTED_STEP * (self.depth.past + self.depth.future)
        return each * (2 if self.is_loss else 20 if self.ascent else 8)

    @property
    def crude_cost(self) -> float:
        """The same for plain simulation, in which events come in clusters."""
        slack = -math.expm1(-max(self.build_up.tilt, 1 / self.build_up.spread))
        log_chance = self.build_up.log_chance - (self.ascent.exponent if self.ascent else 0)
        if isinstance(self.metric, WaitAbove):
            log_chance += math.log(max(survival(self.queue._patience, self.metric.t), 1e-300))
        clusters = 2 / slack**2 * (2 if isinstance(self.metric, Loss | Abandonment) else 1)
        return clusters * math.exp(min(-log_chance, 600))

    def sampler(self, sharing: Sequence["Route"]) -> AbstractTiltedSampler:
        """The sampler for the routes `sharing` this one's run, itself among them."""
        metrics = [route.metric for route in sharing]
        depth = max((route.depth for route in sharing), key=lambda depth: depth.lead + depth.past)
        if self.ascent:
            return ClimbSampler(self.queue, metrics, self.build_up, depth, self.ascent)
        return (LossSampler if self.is_loss else DelaySampler)(self.queue, metrics, self.build_up, depth)


def route_for(queue: Queue, metric: AbstractMetric, build_up: BuildUp, tolerance: float) -> Route:
    """The route for a relative bias under `tolerance`, given the build-up that fills the servers.

    Raises `InputError` if no tilt applies.
    """
    if isinstance(metric, MeanBusy):
        raise InputError("MeanBusy is not decided by rare events, so it has no tilt; use method='crude'")
    if isinstance(metric, InSystemAtLeast) and metric.k <= queue.servers:
        # The arrival at time 0 is itself the last of the k.
        build_up = BuildUp(queue._gaps, queue.service, max(metric.k - 1, 1))
    ascent = None
    if queue.waiting_room != 0 and queue.offered_load < queue.servers:
        ascent = ascent_for(queue, metric, build_up.growth)
        ascent = ascent if ascent and ascent.exponent > _SHORT_CLIMB else None
    elif queue.waiting_room != 0 and build_up.tilt == 0:
        raise InputError(
            f"a load of {queue.offered_load:.6g} on {queue.servers:,} servers builds a queue with no tilt, "
            "and the tilted samplers need less load than servers; use method='crude'"
        )
    route = Route(queue, metric, build_up, ascent, Depth(0, 0))
    depth = _depth(route, Memory(queue, [metric], build_up), tolerance)
    if build_up.load + build_up.extra_arrivals() > MOST_STORED or depth.future > MOST_FUTURE:
        raise InputError(
            f"{metric!r} takes more customers to build up than the tilted samplers store "
            f"({MOST_STORED:,} to fill the servers and {MOST_FUTURE:,} to build the queue); use method='crude'"
        )
    return dataclasses.replace(route, depth=depth)


def _depth(route: Route, memory: Memory, tolerance: float) -> Depth:
    build_up = route.build_up
    extra_time = build_up.extra_arrivals() * build_up.gaps.mean
    whole = memory.customers(memory.horizon(tolerance) + extra_time, 0.01)
    if route.is_loss:
        window = window_for(build_up)
        return Depth(0, max(whole + window * math.exp(build_up.log_chance), window + 1))
    # Only the customers who may still be present need a tilt. Those before them are a cheap warm-up.
    past = memory.customers(memory.reach(1e-3 / build_up.count) + extra_time, 0.01)
    future = route.ascent.length(tolerance) if route.ascent else 0
    if whole > 2 * past:
        return Depth(whole - past, past, future)
    return Depth(0, max(whole, min(past, 2 * whole)), future)
