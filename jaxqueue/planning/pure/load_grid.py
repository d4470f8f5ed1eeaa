"""Samplers planned at a ladder of loads, so that a pure function has a good tilt and warm-up wherever it is called."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence

import jax
import numpy as np

from ...engine.driver import Goal
from ...engine.moments import Moments
from ...engine.streams import make_keys
from ...methods.gradient.choice import Options
from ...methods.gradient.sampler import Ridden
from ...methods.tilted.base import Depth
from ...methods.tilted.delay import DelaySampler
from ...methods.tilted.long_queue import LongQueueSampler
from ...methods.tilted.loss import LossSampler
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...process.units import unit_of
from .axes import Axis
from .tables import SHAPE_REACH

SCALE_REACH = math.log(2)
"""How far the patience, or a metric's time, may move against the service."""
_TOLERANCE = 2.5e-4
_MOST_BIAS = 0.003
_RUNGS = 6
_MOST_PILOT_WORK = 1e9
_MOST_CALL_WORK = 1e11
_GAPS = Axis("gaps", False)


class Ladder:
    """`samplers[i]` serves log loads from `edges[i]` to `edges[i + 1]`, counted from that of the plan."""

    def __init__(
        self, queue: Queue, metric: AbstractMetric, axes: Sequence[Axis], method: str, leaves_poisson: bool, goal: Goal
    ) -> None:
        self._queue, self._metric, self._method, self._leaves_poisson = queue, metric, method, leaves_poisson
        self._unit, self._goal = unit_of(queue), goal
        self._centre = centre = self._options(queue)
        # A loss system's tilt serves common events too, and so covers the widest range.
        if method != "tilted" and not (centre.is_rare or (centre.route and queue.waiting_room == 0)):
            self._method, self._centre = "crude", dataclasses.replace(centre, route=None)
        self._margin, variance = self._pilot()
        self.replications = variance / goal.std_error**2
        self._margin *= math.prod(self._slowdown(axis) for axis in self._other_axes(axes))

        moves_load = any(axis.role == "service" or axis == _GAPS for axis in axes)
        (below, low), (above, high) = (self._climb(way) if moves_load else ([], 1e-4 * way) for way in (-1, 1))
        rungs = [*reversed(below), (0.0, self._centre), *above]
        future = max(self._depth(options).future for _, options in rungs)
        built = [(place, self._sampler(options, future)) for place, options in rungs]
        # Rungs must share one compiled program with the centre.
        unlike = [i for i, (_, each) in enumerate(built) if _layout(each) != _layout(built[len(below)][1])]
        first = max((i + 1 for i in unlike if i < len(below)), default=0)
        end = min((i for i in unlike if i > len(below)), default=len(built))
        loads = np.array([place for place, _ in built])
        self.edges = np.concatenate([[low], (loads[1:] + loads[:-1]) / 2, [high]])[first : end + 1]
        self.loads, self.samplers = loads[first:end], [sampler for _, sampler in built[first:end]]
        self.centre = built[len(below)][1]

    def _options(self, queue: Queue) -> Options:
        queue.require_steady_state()
        return Options.of(queue, self._metric, self._method, self._leaves_poisson, _TOLERANCE)

    def _depth(self, options: Options) -> Depth:
        return options.route.depth if options.route and self._centre.route else Depth(options.warm_up(_TOLERANCE), 0)

    def _sampler(self, options: Options, future: float, margin: float | None = None) -> Ridden:
        depth, margin, route = self._depth(options), margin or self._margin, options.route
        if route is None or self._centre.route is None:
            return options.crude(margin * depth.lead, unit=self._unit)
        longer = margin * (depth.lead + depth.past) - depth.past
        depth = (
            Depth(longer, depth.past, margin * future) if depth.lead else Depth(0, margin * depth.past, margin * future)
        )
        if ascent := self._centre.route.ascent:
            arguments = options.queue, [self._metric], route.filling, route.memory, depth
            return LongQueueSampler(*arguments, route.ascent or ascent, unit=self._unit)
        kind = LossSampler if route.is_loss else DelaySampler
        return kind(options.queue, [self._metric], route.aimed, route.memory, depth, unit=self._unit)

    def _pilot(self) -> tuple[float, float]:
        """How many times deeper than planned a replication must be, and its relative variance."""
        for stage, margin in enumerate((1.0, 2.0, 4.0, 8.0, 16.0)):
            sampler = self._sampler(self._centre, self._depth(self._centre).future, margin)
            keys = make_keys(self._goal.seed, stage)
            moments = Moments.of(*sampler.run(keys, 0))
            while moments.effective_count[0] < 64 and moments.count * sampler.work < _MOST_PILOT_WORK:
                firsts = range(moments.count, 2 * moments.count, sampler.width)
                moments = functools.reduce(
                    operator.add, (Moments.of(*sampler.run(keys, first)) for first in firsts), moments
                )
            variance = moments.count / max(float(moments.effective_count[0]), 1e-9) - 1
            if moments.effective_count[0] < 16 or variance * sampler.work > _MOST_CALL_WORK * self._goal.std_error**2:
                raise InputError(
                    f"no sampler that carries gradients reaches rtol={self._goal.rtol:g} for {self._metric!r} in one "
                    "call; use a larger rtol, or a less rare event"
                )
            if sampler.bias(moments, 0) < max(_MOST_BIAS, self._goal.std_error / 10):
                return margin, variance
        raise InputError("this queue forgets its start too slowly for a fixed plan; use sensitivity() or optimize()")

    def _other_axes(self, axes: Sequence[Axis]) -> list[Axis]:
        """Those along which the queue may change other than in its load."""
        patience = Axis("effective_patience", False)
        is_slowed = getattr(self._queue.effective_patience, "mean", 0) and (
            patience in axes or Axis("service", False) in axes
        )
        return [axis for axis in axes if axis.is_shape] + [patience] * bool(is_slowed)

    def _slowdown(self, axis: Axis) -> float:
        """How much deeper a replication must be anywhere along an axis to keep its bias small."""

        def warm_up(queue: Queue, tolerance: float) -> float:
            return Options.of(queue, self._metric, "crude", self._leaves_poisson, tolerance).warm_up(tolerance)

        lengths = [warm_up(self._queue, _TOLERANCE)]
        for way in (-1, 1):
            moved = axis.moved(self._queue, way * (SHAPE_REACH if axis.is_shape else SCALE_REACH))
            moved = _GAPS.moved(moved, math.log(moved.offered_load / self._queue.offered_load))
            lengths.append(warm_up(moved, _MOST_BIAS))
        return min(max(lengths) / lengths[0], 16.0)

    def _climb(self, way: int) -> tuple[list[tuple[float, Options]], float]:
        """The rungs on one side, and where the last one's reach ends."""
        rungs: list[tuple[float, Options]] = []
        place, centre = 0.0, self._centre
        while True:
            # A tilt goes stale as the load moves by its own spread, and a warm-up as the spare capacity does.
            spare = math.log(self._queue.servers / self._queue.offered_load) - place
            step = (
                min(0.15, 1.2 / math.sqrt(self._queue.servers))
                if centre.route or self._queue.waiting_room != 0
                else 0.15
            )
            if self._queue.serves_everyone or (centre.route and self._queue.waiting_room != 0 and spare > 0):
                step = min(step, 0.3 * spare)
            options = self._next(place + way * step) if len(rungs) < _RUNGS else None
            if options is None:
                return rungs, place + way * step / 2
            place += way * step
            rungs.append((place, options))

    def _next(self, place: float) -> Options | None:
        try:
            options = self._options(_GAPS.moved(self._queue, -place))
        except InputError:
            return None
        route, planned = options.route, self._centre.route
        if planned is None:
            return options
        if route is None or (route.ascent and not planned.ascent and route.ascent.exponent > 4):
            return None
        is_affordable = route.depth.past <= 6 * max(planned.depth.past, 256)
        return (
            options
            if is_affordable and (not planned.ascent or route.depth.future <= 3 * planned.depth.future)
            else None
        )


def _layout(sampler: Ridden) -> object:
    leaves, structure = jax.tree.flatten(by_load(sampler))
    return structure, [leaf.shape for leaf in leaves]


def by_load(sampler: Ridden) -> object:
    """The parts of a sampler's plan that suit it to its load. None of them decides what is estimated."""
    if isinstance(sampler, LossSampler | DelaySampler | LongQueueSampler):
        plan, extras = sampler._arguments
        return plan._replace(tables=None, start=None), extras
    return sampler._plan.ends  # type: ignore[union-attr]
