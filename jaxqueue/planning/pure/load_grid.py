"""Samplers planned at a grid of loads, so that a pure function has a good tilt and warm-up wherever it is called."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...engine.driver import Goal
from ...engine.moments import Moments
from ...engine.program import Sizes
from ...engine.streams import make_keys
from ...methods.gradient.directions import NoDerivativeError, NoGradientError
from ...methods.gradient.plans import Candidates
from ...methods.gradient.slope import NEGATIVE
from ...methods.tilted.base import Depth
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...process.units import unit_of
from .axes import Axis
from .moved import split_program
from .tables import SHAPE_REACH

SCALE_REACH = math.log(2)
"""How far the patience, or a metric's time, may move against the service."""
_TOLERANCE = 2.5e-4
"""The bias planned for at each point, as `estimate` does by default."""
_MOST_BIAS = 0.003
"""That allowed at the edge of the range. It is well under the error of one call."""
_POINTS_EACH_WAY = 6
_LONGEST_STEP = 0.15
"""In the log of the load. Six such steps reach about 2.6 times the load, and its inverse."""
_STEP_IN_SPREADS = 1.2
"""A tilt goes stale as the load moves by its own spread."""
_STEP_IN_SPARE = 0.3
"""A warm-up goes stale as the spare capacity moves by a share of itself."""
_FIXED_LOAD = 1e-4
"""The range of a load that no parameter moves, which allows for rounding."""
_MARGINS = (1.0, 2.0, 4.0, 8.0, 16.0)
"""How many times deeper than planned the pilot tries a replication."""
_PILOT_COUNT = 64
_LEAST_PILOT_COUNT = 16
"""The effective count that the pilot aims for, which gives a variance to a quarter, and the least that it accepts."""
_MOST_PILOT_WORK = 1e9
_MOST_CALL_WORK = 1e11
"""In plain customers: some seconds for the pilot, and some minutes for one call."""
_LONGEST_UNTILTED_QUEUE = 4
"""The exponent of a queue that a program with no tilt after time 0 may still leave to chance."""
_DEEPER_PAST = 6
_LONGER_FUTURE = 3
_SHORT_PAST = 256
"""Every point runs with the largest buffers, so none may need over so many times the centre's, or a short past's."""
_GAPS = Axis("gaps", False)


class Point(NamedTuple):
    load: float
    """The log of its offered load over that of the centre."""
    candidates: Candidates


class Planned(NamedTuple):
    load: float
    queue: Queue
    sampler: Any


class LoadGrid:
    """`points[i]` serves log loads from `edges[i]` to `edges[i + 1]`, counted from that of the `centre`."""

    def __init__(
        self, queue: Queue, metric: AbstractMetric, axes: Sequence[Axis], method: str, leaves_poisson: bool, goal: Goal
    ) -> None:
        self._queue = queue
        self._metric = metric
        self._method = method
        self._leaves_poisson = leaves_poisson
        self._goal = goal
        self._centre = centre = self._candidates(queue)
        # A loss system's tilt serves common events too, and so covers the widest range.
        if method != "tilted" and not (centre.is_rare or (centre.plan and queue.waiting_room == 0)):
            self._method = "crude"
            self._centre = dataclasses.replace(centre, plan=None)
        self._margin, variance = self._pilot()
        self.replications = variance / goal.std_error**2
        self._margin *= math.prod(self._slowdown(axis) for axis in self._other_axes(axes))

        moves_load = any(axis.role == "service" or axis == _GAPS for axis in axes)
        below, low = self._one_side(-1) if moves_load else ([], -_FIXED_LOAD)
        above, high = self._one_side(1) if moves_load else ([], _FIXED_LOAD)
        points = [*reversed(below), Point(0.0, self._centre), *above]
        future = max(self._depth(point.candidates).future for point in points)
        planned = [Planned(load, each.queue, self._sampler(each, future, self._margin)) for load, each in points]
        self.centre = planned[len(below)].sampler
        # The points must share one compiled program with the centre.
        unlike = [i for i, each in enumerate(planned) if _structure(each.sampler) != _structure(self.centre)]
        first = max((i + 1 for i in unlike if i < len(below)), default=0)
        end = min((i for i in unlike if i > len(below)), default=len(planned))
        loads = np.array([each.load for each in planned])
        self.edges = np.concatenate([[low], (loads[1:] + loads[:-1]) / 2, [high]])[first : end + 1]
        self.points = planned[first:end]

    @property
    def sizes(self) -> Sizes:
        """Those that suit every point."""
        sizes = [point.sampler.program.sizes for point in self.points]
        return Sizes(min(each.width for each in sizes), sizes[0].kernel, max(each.capacity for each in sizes))

    def _candidates(self, queue: Queue) -> Candidates:
        queue.require_steady_state()
        return Candidates.of(queue, self._metric, self._method, self._leaves_poisson, _TOLERANCE)

    def _depth(self, candidates: Candidates) -> Depth:
        return candidates.plan.depth if candidates.plan else Depth(candidates.warm_up(_TOLERANCE), 0)

    def _sampler(self, candidates: Candidates, future: float, margin: float) -> Any:
        """With the centre's kind of program and unit of time, and `margin` times the depth planned."""
        depth = self._depth(candidates)
        if candidates.plan is None:
            return candidates.plain(margin * depth.lead, unit=unit_of(self._queue))
        plan = candidates.plan.like(self._centre.plan).with_depth(future=margin * future)
        if depth.lead:
            return plan.with_depth(lead=margin * (depth.lead + depth.past) - depth.past).sampler()
        return plan.with_depth(past=margin * depth.past).sampler()

    def _pilot(self) -> tuple[float, float]:
        """How many times deeper than planned a replication must be, and its relative variance."""
        for stage, margin in enumerate(_MARGINS):
            sampler = self._sampler(self._centre, self._depth(self._centre).future, margin)
            keys = make_keys(self._goal.seed, stage)
            moments = Moments.of(*sampler.run(keys, 0))
            while moments.effective_count[0] < _PILOT_COUNT and moments.count * sampler.work < _MOST_PILOT_WORK:
                firsts = range(moments.count, 2 * moments.count, sampler.width)
                chunks = (Moments.of(*sampler.run(keys, first)) for first in firsts)
                moments = functools.reduce(operator.add, chunks, moments)
            if moments.mean[0] < 0:
                raise NoGradientError(NEGATIVE)
            effective = float(moments.effective_count[0])
            variance = moments.count / max(effective, 1e-9) - 1
            if effective < _LEAST_PILOT_COUNT or variance * sampler.work > _MOST_CALL_WORK * self._goal.std_error**2:
                raise NoDerivativeError("the event is too rare for one call of a sampler with scores")
            if sampler.bias(moments, 0) < max(_MOST_BIAS, self._goal.std_error / 10):
                return margin, variance
        raise NoDerivativeError("this queue forgets its start too slowly for a fixed plan")

    def _other_axes(self, axes: Sequence[Axis]) -> list[Axis]:
        """Those along which the queue may change other than in its load."""
        patience = Axis("effective_patience", False)
        has_patience = bool(getattr(self._queue.effective_patience, "mean", 0))
        is_slowed = has_patience and (patience in axes or Axis("service", False) in axes)
        return [axis for axis in axes if axis.is_shape] + [patience] * is_slowed

    def _slowdown(self, axis: Axis) -> float:
        """How much deeper a replication must be anywhere along an axis to keep its bias small."""

        def warm_up(queue: Queue, tolerance: float) -> float:
            return Candidates.of(queue, self._metric, "crude", self._leaves_poisson, tolerance).warm_up(tolerance)

        lengths = [warm_up(self._queue, _TOLERANCE)]
        for way in (-1, 1):
            moved = axis.moved(self._queue, way * (SHAPE_REACH if axis.is_shape else SCALE_REACH))
            moved = _GAPS.moved(moved, math.log(moved.offered_load / self._queue.offered_load))
            lengths.append(warm_up(moved, _MOST_BIAS))
        return min(max(lengths) / lengths[0], _MARGINS[-1])

    def _one_side(self, way: int) -> tuple[list[Point], float]:
        """The points on one side of the centre, and where the last one's reach ends."""
        queue = self._queue
        is_tilted = self._centre.plan is not None
        has_room = queue.waiting_room != 0
        points: list[Point] = []
        load = 0.0
        while True:
            step = _LONGEST_STEP
            if is_tilted or has_room:
                step = min(step, _STEP_IN_SPREADS / math.sqrt(queue.servers))
            spare = math.log(queue.servers / queue.offered_load) - load
            if queue.serves_everyone or (is_tilted and has_room and spare > 0):
                step = min(step, _STEP_IN_SPARE * spare)
            candidates = self._if_affordable(load + way * step) if len(points) < _POINTS_EACH_WAY else None
            if candidates is None:
                return points, load + way * step / 2
            load += way * step
            points.append(Point(load, candidates))

    def _if_affordable(self, load: float) -> Candidates | None:
        try:
            candidates = self._candidates(_GAPS.moved(self._queue, -load))
        except InputError:
            return None
        plan = candidates.plan
        centre = self._centre.plan
        if centre is None:
            return candidates
        if plan is None or plan.depth.past > _DEEPER_PAST * max(centre.depth.past, _SHORT_PAST):
            return None
        if centre.queue_build_up:
            return candidates if plan.depth.future <= _LONGER_FUTURE * centre.depth.future else None
        return None if plan.queue_build_up and plan.queue_build_up.exponent > _LONGEST_UNTILTED_QUEUE else candidates


def _structure(sampler: Any) -> object:
    _, tuning = split_program(dataclasses.replace(sampler.program, sizes=Sizes(0, "")))
    leaves, structure = jax.tree.flatten(tuning)
    return structure, [leaf.shape for leaf in leaves]
