"""The methods that can carry a score, for the selector, and plain simulation as a gradient needs it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from ...engine.driver import Goal, drive
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.metrics.quantiles import AbstractQuantile
from ...model.network import Model
from ...model.queue import Queue
from ...theory.cumulant import lundberg_root
from ...theory.decay import BuildUp
from ...theory.levels import is_gi_g_1, level_of
from ...theory.survival import is_subexponential
from ..limits import require_rows
from ..method import AbstractPlan, Method, Unsupported
from ..plain.recursion import LONGEST_WARM_UP, AccumulatingSampler, steady_setup
from ..selector import select
from ..single import SINGLE_SERVER
from ..single.light import LightSampler
from ..single.plan import SingleServerPlan
from ..tilted.plan import RENEWAL_TILT, RenewalPlan, renewal_plan
from ..warm_up import WarmUpBias
from .directions import Direction, NoDerivativeError
from .walk import ScoredWalk

_RAREST_UNTILTED = 1e-4
"""Below this, plain simulation of a heavy tail sees too few huge jobs for a gradient."""
_ROUGH = 0.3
"""The precision that is enough to tell that."""
_START_FAVOUR = 0.002
"""A start that is exact for Poisson arrivals has the wrong derivative away from them. It is then put so far back that
its customers matter this share of what a new one does."""
_MEASURED_WARM_UPS = 1.5
_LEAST_MEASURED = 256
"""A score's noise grows with the length of a replication, so little more than the warm-up is measured."""


def require_derivatives(model: Model, metric: AbstractMetric, method: str) -> Queue:
    """The model, if a sampler that carries derivatives could answer the question."""
    if not isinstance(model, Queue) or model.schedule or not model.is_renewal:
        raise NoDerivativeError("only one station with fixed servers and independent gaps carries derivatives")
    if not metric.is_steady_state or isinstance(metric, AbstractQuantile):
        raise NoDerivativeError("only a steady-state mean carries derivatives")
    if not (model.servers and model.service.mean):
        raise NoDerivativeError("derivatives need a server and some service")
    if method not in ("auto", "simulation", "crude", "tilted"):
        raise NoDerivativeError(f"method={method!r} carries no derivatives")
    return model


def leaves_poisson(queue: Queue, directions: Sequence[Direction]) -> bool:
    return queue.gaps.is_exponential and not all(law.is_exponential for each in directions for law in each.laws("gaps"))


def _scored_renewal_plan(queue: Queue, metric: AbstractMetric, tolerance: float) -> RenewalPlan:
    if level_of(metric) and is_gi_g_1(queue) and is_subexponential(queue.service):
        raise _huge_jobs(metric)
    return renewal_plan(queue, metric, tolerance)


SCORED_RENEWAL_TILT = dataclasses.replace(RENEWAL_TILT, planner=_scored_renewal_plan)


def _scored_walk_plan(queue: Queue, metric: AbstractMetric, tolerance: float) -> SingleServerPlan | Unsupported:
    plan = SINGLE_SERVER.plan(queue, metric, tolerance)
    level = level_of(metric)
    if isinstance(plan, SingleServerPlan) and isinstance(plan.planned, LightSampler) and level:
        gamma = lundberg_root(queue.gaps, queue.service)
        if gamma and (walk := ScoredWalk(queue, level, gamma)).is_resolved():
            return SingleServerPlan(walk)
    return Unsupported("only the light-tailed walk of one server has scores")


SCORED_WALK = dataclasses.replace(SINGLE_SERVER, planner=_scored_walk_plan)


def refuse_rare_heavy_tail(queue: Queue, metric: AbstractMetric, goal: Goal) -> None:
    """The sampler for one server's heavy tail has no scores, and plain simulation would miss the huge jobs."""
    if not is_subexponential(queue.service):
        return
    plan = select(queue, metric, "simulation", goal.tolerance, among=[SINGLE_SERVER])
    if isinstance(plan, SingleServerPlan) and not isinstance(plan.planned, LightSampler):
        rough = drive(plan.sampler(), dataclasses.replace(goal, rtol=_ROUGH))
        if rough.verdicts and rough.verdicts[0].log_value < math.log(_RAREST_UNTILTED):
            raise _huge_jobs(metric)


def _huge_jobs(metric: AbstractMetric) -> InputError:
    return NoDerivativeError(f"a few huge jobs decide {metric!r}, and the sampler that finds them has no scores")


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The selector's plan for a question whose answer is to be differentiated, and the plain sampler beside it."""

    queue: Queue
    metric: AbstractMetric
    plan: Any
    """None if only plain simulation applies."""
    warm_up_bias: WarmUpBias
    extra: float
    """Customers to add to the warm-up."""

    @staticmethod
    def of(
        queue: Queue,
        metric: AbstractMetric,
        method: str,
        leaves_poisson: bool,
        tolerance: float,
        among: Sequence[Method] = (SCORED_RENEWAL_TILT,),
    ) -> "Candidates":
        require_rows([metric])
        plan = select(queue, metric, "simulation" if method == "tilted" else method, tolerance, among=among)
        if plan is None and method == "tilted":
            raise NoDerivativeError("no tilt that has scores covers the question")
        if isinstance(plan, RenewalPlan):
            warm_up_bias = plan.warm_up_bias
        else:
            warm_up_bias = WarmUpBias(queue, [metric], BuildUp(queue.gaps, queue.service, queue.servers))
        extra = 0.0
        if leaves_poisson:
            extra = max(warm_up_bias.reach(_START_FAVOUR) - warm_up_bias.horizon(tolerance), 0) / queue.mean_gap
        if isinstance(plan, RenewalPlan):
            lead = plan.depth.lead
            plan = plan.with_depth(lead=lead + extra) if lead else plan.with_depth(past=plan.depth.past + extra)
        return Candidates(queue, metric, plan, warm_up_bias, extra)

    @property
    def is_rare(self) -> bool:
        """Whether the plan should beat plain simulation."""
        return self.plan is not None and plain_cost(self.plan) > self.plan.cost

    def warm_up(self, tolerance: float) -> float:
        return self.warm_up_bias.warm_up(tolerance) + self.extra

    def plain(self, warm_up: float, budget: float = math.inf, unit: float | None = None) -> AccumulatingSampler:
        measured = int(max(_MEASURED_WARM_UPS * min(warm_up, LONGEST_WARM_UP), _LEAST_MEASURED))
        setup = steady_setup(self.queue, [self.metric], self.warm_up_bias, warm_up, measured=measured, unit=unit)
        return AccumulatingSampler(setup, [self.metric], [budget])


def plain_cost(plan: AbstractPlan) -> float:
    """With the rarity of any long queue, which an estimate alone leaves to a trial of plain simulation."""
    build_up = plan.queue_build_up if isinstance(plan, RenewalPlan) else None
    return plan.plain_cost * (math.exp(min(build_up.exponent, 100)) if build_up else 1.0)
