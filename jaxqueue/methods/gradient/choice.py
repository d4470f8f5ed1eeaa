"""Choosing the sampler and the kind of derivative, and running them."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ...engine.driver import Goal, Run, drive
from ...model.checks import Floats, InputError
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.queue import Queue
from ...process.units import unit_of
from ...theory.cumulant import lundberg_root
from ...theory.decay import BuildUp
from ...theory.levels import is_gi_g_1, level_of
from ...theory.survival import is_subexponential
from ..crude import LONGEST_WARM_UP, CrudeSampler
from ..gauges import log_scale
from ..selector import require_rows, simulated
from ..single import single_route
from ..single.light import LightSampler
from ..tilted.plan import RenewalPlan, route_for
from ..warm_up import WarmUpBias
from .directions import Direction, NoGradientError
from .likelihood import likelihood_for
from .pathwise import pathwise_warm_up, tangents_for
from .sampler import Gradient, GradientSampler, Ridden
from .walk import ScoredWalk

_FEW_SERVERS = 32
"""Pathwise derivatives have less variance, but no kernel, so their cost grows with the servers."""
_PATIENCE = 8
_RAREST_UNTILTED = 1e-4


def require_gradients(queue: Queue, metric: AbstractMetric, method: str) -> None:
    remedy = "compare estimate() at two values instead"
    if not queue.is_renewal:
        kind = type(queue.arrivals).__name__
        raise NoGradientError(f"simulated gradients need independent gaps, which {kind} arrivals lack; {remedy}")
    if isinstance(metric, OverflowBy):
        raise NoGradientError(f"simulated gradients are for steady-state metrics, not OverflowBy; {remedy}")
    if method == "cycles":
        raise NoGradientError("method='cycles' gives no gradients; use 'simulation', 'crude' or 'tilted'")


def time_power(metric: AbstractMetric, queue: Queue) -> int:
    """1 if a metric's readings are times, and 0 if not."""
    return round(log_scale(metric, queue, math.e) - log_scale(metric, queue, 1.0))


@dataclasses.dataclass(frozen=True)
class Options:
    """The samplers of a queue that can carry a derivative."""

    queue: Queue
    metric: AbstractMetric
    memory: WarmUpBias
    route: RenewalPlan | None
    extra: float
    """Customers to add to the warm-up."""

    @staticmethod
    def of(queue: Queue, metric: AbstractMetric, method: str, leaves_poisson: bool, tolerance: float) -> "Options":
        """With `leaves_poisson`, a start that is exact for Poisson arrivals still has the wrong derivative."""
        require_rows([metric])
        build_up, route = BuildUp(queue.gaps, queue.service, queue.servers), None
        if method != "crude":
            with contextlib.suppress(*(() if method == "tilted" else (InputError,))):
                if level_of(metric) and is_gi_g_1(queue) and is_subexponential(queue.service):
                    raise _huge_jobs(metric)
                route = route_for(queue, metric, build_up, tolerance)
        memory = route.memory if route else WarmUpBias(queue, [metric], build_up)
        extra = max(memory.reach(0.002) - memory.horizon(tolerance), 0) / queue.mean_gap if leaves_poisson else 0.0
        if route and extra:
            name = "lead" if route.depth.lead else "past"
            route = dataclasses.replace(
                route, depth=dataclasses.replace(route.depth, **{name: getattr(route.depth, name) + extra})
            )
        return Options(queue, metric, memory, route, extra)

    @property
    def is_rare(self) -> bool:
        """Whether a tilt should beat plain simulation."""
        if self.route is None:
            return False
        climb = math.exp(min(self.route.ascent.exponent, 100)) if self.route.ascent else 1.0
        return self.route.plain_cost * climb > self.route.cost

    def warm_up(self, tolerance: float) -> float:
        return self.memory.customers(self.memory.horizon(tolerance / 4), tolerance / 4) + self.extra

    def crude(self, warm_up: float, budget: float = math.inf, unit: float | None = None) -> CrudeSampler:
        """A score's noise grows with the length of a replication, so little more than the warm-up is measured."""
        measured = int(max(1.5 * min(warm_up, LONGEST_WARM_UP), 256))
        return CrudeSampler(self.queue, [self.metric], self.memory, warm_up, [budget], measured=measured, unit=unit)


def leaves_poisson(queue: Queue, directions: Sequence[Direction]) -> bool:
    return queue.gaps.is_exponential and not all(law.is_exponential for each in directions for law in each.laws("gaps"))


def simulate_gradient(
    queue: Queue, metric: AbstractMetric, directions: Sequence[Direction], method: str, goal: Goal
) -> tuple[Run, Gradient]:
    """The metric, and the derivative of its log in each direction."""
    require_gradients(queue, metric, method)
    queue, tolerance = simulated(queue, [metric]), goal.tolerance
    known: Floats = np.array([each.slope(lambda moved: log_scale(metric, moved, 1.0)) for each in directions])
    is_pathwise = method != "tilted" and pathwise_warm_up(queue) <= LONGEST_WARM_UP
    tangents = tangents_for(queue, metric, directions, unit_of(queue)) if is_pathwise else None
    likelihood = None
    with contextlib.suppress(*((NoGradientError,) if tangents else ())):
        likelihood = likelihood_for(queue, metric, directions)

    def finished(sampler: GradientSampler) -> tuple[Run, Gradient]:
        run = drive(sampler, goal)
        return run, sampler.gradient(run.moments)

    def by_scores(inner: Ridden | ScoredWalk) -> GradientSampler:
        assert likelihood is not None
        offsets = known + time_power(metric, queue) * likelihood.stretches
        if isinstance(inner, ScoredWalk):
            laws = likelihood.table("gaps", inner.unit), likelihood.table("service", inner.unit)
            return GradientSampler(inner, lambda _: laws, offsets, goal)
        return GradientSampler(inner, lambda each: likelihood.scorer(each._unit, each._start_load), offsets, goal)

    if method != "crude" and likelihood and likelihood.lifts and (single := _walk_for(queue, metric, goal)):
        return finished(by_scores(single))
    options = Options.of(queue, metric, method if likelihood else "crude", leaves_poisson(queue, directions), tolerance)
    route = options.route
    if route and (method == "tilted" or options.is_rare):
        return finished(by_scores(route.sampler([route])))
    warm_up, budget = options.warm_up(tolerance), _PATIENCE * route.cost if route else math.inf
    if tangents and (likelihood is None or (queue.servers <= _FEW_SERVERS and pathwise_warm_up(queue) < 8 * warm_up)):
        inner = options.crude(max(warm_up, pathwise_warm_up(queue)), budget)
        plain = GradientSampler(inner, lambda _: tangents, known, goal)
    else:
        plain = by_scores(options.crude(warm_up, budget))
    run, gradient = finished(plain)
    # Plain simulation hands over if the event proves rarer than predicted.
    if route and run.moments and plain.is_hopeless(run.moments, 0) and not run.interrupted:
        return finished(by_scores(route.sampler([route])))
    return run, gradient


def _walk_for(queue: Queue, metric: AbstractMetric, goal: Goal) -> ScoredWalk | None:
    """The sampler for a light tail of one server. A heavy one has no scores, so it is refused if it is rare."""
    single, level = None, level_of(metric)
    with contextlib.suppress(InputError):
        single = single_route(queue, metric, goal.tolerance)
    if single is None or level is None:
        return None
    if isinstance(single.planned, LightSampler) and (gamma := lundberg_root(queue.gaps, queue.service)):
        walk = ScoredWalk(queue, level, gamma)
        return walk if walk.is_resolved() else None
    if is_subexponential(queue.service):
        rough = drive(single.planned, dataclasses.replace(goal, rtol=0.3))
        if rough.verdicts and rough.verdicts[0].log_value < math.log(_RAREST_UNTILTED):
            raise _huge_jobs(metric)
    return None


def _huge_jobs(metric: AbstractMetric) -> NoGradientError:
    return NoGradientError(
        f"a few huge jobs decide {metric!r}, and the sampler that finds them gives no gradients; compare estimate() "
        "at two values instead"
    )
