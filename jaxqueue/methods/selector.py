"""Which samplers serve a list of metrics."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.driver import Goal, Run
from ..engine.sampler import AbstractSampler
from ..engine.streams import make_keys
from ..model.checks import Floats, InputError
from ..model.metrics import AbstractMetric, InSystemAtLeast, JointTail, OverflowBy
from ..model.queue import MOST_SIMULATED, Queue
from ..model.varying import AbstractVarying
from ..process.slots import is_counted
from ..theory.decay import BuildUp, never_fills
from .crude import CrudeSampler
from .cycles import Cycles, run_cycles
from .method import AbstractPlan, no_tilt
from .overflow.crude import OverflowSampler
from .overflow.tilted import window_route
from .schedule import schedule, share
from .single import single_route
from .slotted.crude import SlotOverflowSampler, SlotSampler
from .slotted.tilted import slot_route
from .tilted import route_for
from .varying import VaryingWarmUpBias, poisson_like, varying_route
from .warm_up import WarmUpBias


def simulate_metrics(queue: Queue, metrics: Sequence[AbstractMetric], method: str | Cycles, goal: Goal) -> list[Run]:
    """A run with at most one verdict for each metric. Metrics share a run wherever one sampler serves them all."""
    steady = [metric for metric in metrics if not isinstance(metric, OverflowBy)]
    groups = [steady] * bool(steady) + [[metric] for metric in metrics if isinstance(metric, OverflowBy)]
    runs: dict[AbstractMetric, Run] = {}
    for done, group in enumerate(groups):
        if any(run.interrupted for run in runs.values()):
            runs |= dict.fromkeys(group, Run(runs[groups[0][0]].method, 0, (), interrupted=True))
        else:
            runs |= zip(group, _simulate_group(queue, group, method, share(goal, len(groups) - done)), strict=True)
    return [runs[metric] for metric in metrics]


def _simulate_group(queue: Queue, metrics: Sequence[AbstractMetric], method: str | Cycles, goal: Goal) -> list[Run]:
    queue = simulated(queue, metrics)
    if isinstance(method, Cycles) or method == "cycles":
        constants = method if isinstance(method, Cycles) else Cycles()
        return [
            run_cycles(
                queue, metrics, constants, goal, lambda goal: _simulate_group(queue, metrics, "simulation", goal)[0]
            )
        ]

    def route(metric: AbstractMetric) -> AbstractPlan | None:
        try:
            return None if method == "crude" else _route(queue, metric, goal.tolerance)
        except InputError:
            if method == "tilted":
                raise
            return None

    def plain(indices: list[int], budgets: list[float]) -> AbstractSampler:
        if isinstance(metrics[0], OverflowBy):
            return (SlotOverflowSampler if is_counted(queue) else OverflowSampler)(queue, metrics[0], budgets[0])
        group = [metrics[index] for index in indices]
        return (
            SlotSampler(queue, group, budgets)
            if is_counted(queue)
            else crude_for(queue, group, goal.tolerance, budgets=budgets)
        )

    return schedule([route(metric) for metric in metrics], None if method == "tilted" else plain, goal)


def _route(queue: Queue, metric: AbstractMetric, tolerance: float) -> AbstractPlan:
    if isinstance(metric, OverflowBy) and not (queue.waiting_room == 0 and queue.servers and queue.service.mean):
        raise no_tilt("OverflowBy has a tilt only with a server, some service and waiting_room=0")
    if is_counted(queue):
        return slot_route(queue, metric, tolerance)
    if not queue.is_renewal:
        return varying_route(queue, metric, tolerance)
    if isinstance(metric, OverflowBy):
        return window_route(queue, metric)
    if single := single_route(queue, metric, tolerance):
        return single
    require_rows([metric])
    return route_for(queue, metric, BuildUp(queue.gaps, queue.service, queue.servers), tolerance)


def crude_for(queue: Queue, metrics: Sequence[AbstractMetric], tolerance: float, **options: Any) -> CrudeSampler:
    """Plain simulation of a `simulated` queue, warmed up for a relative bias under `tolerance`."""
    require_rows(metrics)
    if queue.is_renewal:
        memory = WarmUpBias(queue, metrics, BuildUp(queue.gaps, queue.service, queue.servers))
    else:
        memory = VaryingWarmUpBias(queue, metrics)
    warm_up = memory.customers(memory.horizon(tolerance / 4), tolerance / 4)
    return CrudeSampler(queue, metrics, memory, warm_up, **options)


def short_run_values(queue: Queue, metric: AbstractMetric, customers: int, count: int, seed: int) -> Floats:
    """The metric as measured over just `customers` arrivals in steady state, `count` times over."""
    sampler = crude_for(simulated(queue, [metric]), [metric], 0.01, measured=customers)
    values = [sampler.run(make_keys(seed), first)[1][0] for first in range(0, count, sampler.width)]
    return np.concatenate(values)[:count] * math.exp(sampler.log_scale(0))


def simulated(queue: Queue, metrics: Sequence[AbstractMetric]) -> Queue:
    """The queue to simulate, refused if its arrays would be too long."""
    most_present = max((metric.k for metric in metrics if isinstance(metric, InSystemAtLeast)), default=0)
    busiest = queue
    if isinstance(queue.arrivals, AbstractVarying):
        busiest = poisson_like(queue, float(queue.arrivals.rates.max()))
    if queue.servers == math.inf or (most_present and never_fills(busiest.gaps, busiest.service, queue.servers)):
        require_rows(metrics)
        queue = Queue(queue.arrivals, queue.service, _never_short(busiest, most_present), 0)
    _require_size("servers", queue.servers)
    _require_size("waiting_room", queue.waiting_room or 0)
    return queue


def require_rows(metrics: Sequence[AbstractMetric]) -> None:
    for metric in metrics:
        if isinstance(metric, InSystemAtLeast):
            _require_size("k", metric.k)
        elif isinstance(metric, JointTail):
            _require_size("in_system", metric.in_system)


def _require_size(name: str, size: float) -> None:
    if size > MOST_SIMULATED:
        raise InputError(f"{name} must be at most {MOST_SIMULATED:,} to simulate, not {size:,}")


def _never_short(queue: Queue, count: int) -> int:
    """Servers enough to stand in for infinitely many: they all fill e^30 times less often than `count` do."""
    gaps, service = queue.gaps, queue.service
    least, spare = max(count, math.ceil(queue.offered_load)), 8
    enough = BuildUp(gaps, service, max(count - 1, 1)).exponent + 30
    while least + spare <= MOST_SIMULATED and not never_fills(gaps, service, least + spare):
        if BuildUp(gaps, service, least + spare).exponent > enough:
            break
        spare *= 2
    return least + spare
