"""Which sampler serves a tail of GI/G/1."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

from ...engine.sampler import AbstractSampler
from ...model.checks import InputError
from ...model.laws.base import AbstractContinuousLaw
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...theory.cumulant import lundberg_root
from ...theory.levels import Level, is_gi_g_1, level_of
from ...theory.survival import is_subexponential
from ..route import AbstractRoute
from .heavy import HeavySampler
from .light import MOST_STEPS, LightSampler, walk_length

_WIDEST_STEP = 300.0
"""Gamma times the spread of a step, past which the overshoot leaves too few weights that count."""


@dataclasses.dataclass(frozen=True)
class SingleRoute(AbstractRoute):
    """These samplers need no warm-up and vary little, so they beat plain simulation even for common events."""

    planned: AbstractSampler

    @property
    def cost(self) -> float:
        return 0.0

    @property
    def crude_cost(self) -> float:
        return math.inf

    def sampler(self, sharing: Sequence["SingleRoute"]) -> AbstractSampler:
        return self.planned


def single_route(queue: Queue, metric: AbstractMetric, tolerance: float) -> SingleRoute | None:
    """The route for a tail of a stable GI/G/1 queue in which some wait. None for any other, or one out of reach."""
    level = level_of(metric)
    if level is None or not is_gi_g_1(queue) or level == Level(0, 0, True):
        return None
    gamma = None if is_subexponential(queue.service) else lundberg_root(queue._gaps, queue.service)
    steps, spread = (math.inf, math.inf) if gamma is None else walk_length(queue, level, gamma)
    # With Poisson arrivals the ladder would only repeat the formula for a delay, where a simulation was asked for.
    is_formula = queue._gaps._is_exponential and level == Level(0, 0, False)
    has_ladder = isinstance(queue.service, AbstractContinuousLaw) and not is_formula
    if has_ladder and (steps > MOST_STEPS or spread > _WIDEST_STEP):
        with contextlib.suppress(InputError):
            return SingleRoute(HeavySampler(queue, level, tolerance))
    return SingleRoute(LightSampler(queue, level, gamma)) if gamma and steps <= MOST_STEPS else None
