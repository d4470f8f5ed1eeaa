"""Which sampler serves a tail of GI/G/1."""

import dataclasses
import functools
import math
from collections.abc import Sequence

from ...engine.sampler import AbstractSampler
from ...model.checks import InputError
from ...model.laws.base import AbstractContinuousLaw
from ...model.metrics import AbstractMetric, InSystemAtLeast, JointTail, WaitAbove, WorkloadAbove
from ...model.queue import Queue
from ...theory.cumulant import lundberg_root
from ...theory.levels import Level, is_gi_g_1, level_of
from ...theory.light_tails import log_chernoff
from ...theory.lundberg import farthest_service
from ...theory.survival import is_subexponential, log_excess
from ..method import AbstractPlan, Method, NoTiltError, Unsupported
from .heavy import HeavySampler
from .light import MOST_STEPS, LightSampler, walk_length

_WIDEST_STEP = 300.0
"""Gamma times the spread of a step, past which the overshoot leaves too few weights that count."""
_NEGLIGIBLE = 30
"""A huge job that is e^30 times rarer than the Chernoff bound is below any precision, however loose that bound."""


@dataclasses.dataclass(frozen=True)
class SingleServerPlan(AbstractPlan):
    """These samplers need no warm-up and vary little, so they beat plain simulation even for common events."""

    planned: AbstractSampler

    @property
    def cost(self) -> float:
        return 0.0

    @property
    def plain_cost(self) -> float:
        return math.inf

    def sampler(self, sharing: Sequence["SingleServerPlan"] = ()) -> AbstractSampler:
        return self.planned


def _single_server_plan(queue: Queue, metric: AbstractMetric, tolerance: float) -> SingleServerPlan | Unsupported:
    """A heavy tail that is out of reach is refused for good, since the other methods' tilts would put it too low."""
    level = level_of(metric)
    if level is None or level == Level(0, 0, True):
        return Unsupported(f"{metric!r} is not decided by rare events")
    is_heavy = is_subexponential(queue.service)
    gamma = lundberg_root(queue.gaps, queue.service)
    steps, spread = (math.inf, math.inf) if gamma is None else walk_length(queue, level, gamma)
    light = None
    if gamma and steps <= MOST_STEPS and not (is_heavy and _huge_job_matters(queue, level, gamma)):
        light = functools.partial(LightSampler, queue, level, gamma)
    # With Poisson arrivals the ladder would only repeat the formula for a delay, where a simulation was asked for.
    is_formula = queue.gaps.is_exponential and level == Level(0, 0, False)
    has_ladder = isinstance(queue.service, AbstractContinuousLaw) and not is_formula
    if has_ladder and (is_heavy or light is None or spread > _WIDEST_STEP):
        try:
            return SingleServerPlan(HeavySampler(queue, level, tolerance))
        except InputError as error:
            if is_heavy and light is None:
                raise NoTiltError(str(error)) from None
    return SingleServerPlan(light()) if light else Unsupported("the level is too far for the walk of one server")


SINGLE_SERVER = Method((WaitAbove, InSystemAtLeast, WorkloadAbove, JointTail), is_gi_g_1, _single_server_plan)


def _huge_job_matters(queue: Queue, level: Level, gamma: float) -> bool:
    """For a heavy tail that is light as far as its table goes, such as a narrow log-normal: whether the rest counts."""
    assert isinstance(queue.service, AbstractContinuousLaw)
    log_bound, _ = log_chernoff(queue, level, gamma)
    size = max(-log_bound / gamma, farthest_service(queue))
    return log_excess(queue.service, size)[0] - math.log(queue.gaps.mean - queue.service.mean) > log_bound - _NEGLIGIBLE
