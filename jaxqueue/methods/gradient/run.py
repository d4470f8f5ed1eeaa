"""Choosing the kind of derivative, and running the selector's samplers with it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...engine.driver import Goal, Run
from ...engine.sampler import AbstractSampler
from ...model.checks import Floats
from ...model.metrics import AbstractMetric
from ...model.network import Model
from ...model.queue import Queue
from ...process.observables import log_scale
from ...process.units import unit_of
from ..limits import simulated
from ..method import AbstractPlan
from ..plain.recursion import LONGEST_WARM_UP
from ..selector import run_plans
from .directions import Direction, NoDerivativeError
from .likelihood import likelihood_for
from .pathwise import pathwise_warm_up, tangents_for
from .plans import (
    SCORED_RENEWAL_TILT,
    SCORED_WALK,
    Candidates,
    leaves_poisson,
    plain_cost,
    refuse_rare_heavy_tail,
    require_derivatives,
)
from .sampler import GradientSampler
from .slope import OUT_OF_TIME, Slope
from .walk import ScoredWalk

_FEW_SERVERS = 32
"""Pathwise derivatives have less variance, but no kernel, so their cost grows with the servers."""
_LONGER_WARM_UP = 8
"""They also need all of the start to have left. Scores are used instead if that takes this many times as long."""
_SCORE_COST = 2
"""A guess at how many times longer a replication takes if it carries a score."""
_TRIAL_WORK = 1e8
_TRIAL_REACH = 0.3
"""A run that is no more precise than this after so many customers, a few seconds' worth, would take an hour to reach
the default `rtol`. It gives way to differences, for which the selector has more methods."""


def time_power(metric: AbstractMetric, queue: Queue) -> int:
    """1 if a metric's readings are times, and 0 if not."""
    return round(log_scale(metric, queue, math.e) - log_scale(metric, queue, 1.0))


@dataclasses.dataclass(frozen=True)
class _ScoredPlan(AbstractPlan):
    plan: AbstractPlan
    with_scores: Callable[[Any], GradientSampler]

    @property
    def cost(self) -> float:
        return _SCORE_COST * self.plan.cost

    @property
    def plain_cost(self) -> float:
        return _SCORE_COST * plain_cost(self.plan)

    def sampler(self, sharing: Sequence[Any] = ()) -> GradientSampler:
        return self.with_scores(self.plan.sampler())


def simulate_gradient(
    model: Model, metric: AbstractMetric, directions: Sequence[Direction], method: str, goal: Goal
) -> tuple[Run, list[Slope]]:
    """The metric and the derivative of its log in each direction, from one run. Else raises `NoDerivativeError`."""
    queue = simulated(require_derivatives(model, metric, method), [metric])
    known: Floats = np.array([each.slope(lambda moved: log_scale(metric, moved, 1.0)) for each in directions])
    is_pathwise = method != "tilted" and pathwise_warm_up(queue) <= LONGEST_WARM_UP
    tangents = tangents_for(queue, metric, directions, unit_of(queue)) if is_pathwise else None
    try:
        likelihood = likelihood_for(queue, metric, directions)
    except NoDerivativeError:
        if tangents is None:
            raise
        likelihood = None

    def with_scores(inner: Any) -> GradientSampler:
        assert likelihood is not None
        offsets = known + time_power(metric, queue) * likelihood.stretches
        if isinstance(inner, ScoredWalk):
            laws = likelihood.table("gaps", inner.unit), likelihood.table("service", inner.unit)
            return GradientSampler(inner, lambda _: laws, offsets, goal)
        return GradientSampler(inner, lambda each: likelihood.scorer(each.unit, each.start_load), offsets, goal)

    among = [SCORED_RENEWAL_TILT]
    if method != "crude" and likelihood and likelihood.lifts:
        refuse_rare_heavy_tail(queue, metric, goal)
        among.insert(0, SCORED_WALK)
    allowed = method if likelihood else "crude"
    candidates = Candidates.of(queue, metric, allowed, leaves_poisson(queue, directions), goal.tolerance, among)

    def plain(numbers: list[int], budgets: list[float]) -> AbstractSampler:
        warm_up = candidates.warm_up(goal.tolerance)
        is_cheap = queue.servers <= _FEW_SERVERS and pathwise_warm_up(queue) < _LONGER_WARM_UP * warm_up
        if tangents and (likelihood is None or is_cheap):
            inner = candidates.plain(max(warm_up, pathwise_warm_up(queue)), budgets[0])
            return GradientSampler(inner, lambda _: tangents, known, goal, "pathwise")
        return with_scores(candidates.plain(warm_up, budgets[0]))

    plan = None if candidates.plan is None else _ScoredPlan(candidates.plan, with_scores)
    if method in ("auto", "simulation"):
        goal = dataclasses.replace(goal, gives_way=_is_too_rare)
    (run,) = run_plans([plan], None if method == "tilted" else plain, goal)
    if goal.gives_way(run) and not run.interrupted:
        raise NoDerivativeError("the event is too rare for the samplers that carry derivatives")
    if isinstance(run.sampler, GradientSampler) and run.moments is not None:
        return run, run.sampler.gradient(run.moments)
    return run, [Slope.unknown("score", OUT_OF_TIME)] * len(directions)


def _is_too_rare(run: Run) -> bool:
    sampler = run.sampler
    is_tried = isinstance(sampler, GradientSampler) and run.replications * sampler.work > _TRIAL_WORK
    return is_tried and run.reach > _TRIAL_REACH
