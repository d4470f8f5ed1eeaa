"""Choosing samplers for a list of metrics, and running them."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..engine.driver import Goal, Run, drive
from ..engine.streams import make_keys
from ..model.checks import Floats, InputError
from ..model.metrics import AbstractMetric, InSystemAtLeast
from ..model.queue import MOST_SIMULATED, Queue
from ..theory.decay import BuildUp, never_fills
from .crude import CrudeSampler
from .memory import Memory
from .route import AbstractRoute
from .tilted import route_for

_QUICK_CUSTOMERS = 1e8
"""Plain simulation that is done within this many customers beats compiling a tilted sampler."""
_PATIENCE = 4
"""How many times its budget plain simulation must prove to need before it is given up."""


def simulate_metrics(queue: Queue, metrics: Sequence[AbstractMetric], method: str, goal: Goal) -> list[Run]:
    """A run with at most one verdict for each metric. Metrics share a run wherever one sampler serves them all."""
    queue = _simulated(queue, metrics)
    build_up = BuildUp(queue._gaps, queue.service, queue.servers)
    std_error = goal.rtol / ndtri((1 + goal.confidence) / 2)
    # A twentieth of the standard error, which is often well under its target after just one chunk.
    tolerance = min(std_error, 0.005) / 20
    routes: dict[int, AbstractRoute] = {}
    for index, metric in enumerate(metrics if method != "crude" else ()):
        with contextlib.suppress(*(() if method == "tilted" else (InputError,))):
            routes[index] = route_for(queue, metric, build_up, tolerance)

    budgets = [_budget(routes.get(index), std_error) for index in range(len(metrics))]
    plain = [
        i
        for i, budget in enumerate(budgets)
        if i not in routes or routes[i].is_last_resort or routes[i].crude_cost < budget
    ]
    runs: dict[int, Run] = {}
    if plain and method != "tilted":
        group, limits = [metrics[index] for index in plain], [_PATIENCE * budgets[index] for index in plain]
        sampler = _crude(queue, group, build_up, tolerance, budgets=limits)
        runs |= _split(plain, drive(sampler, _share(goal, 1 if len(plain) == len(metrics) else 2)))

    left = [index for index in routes if index not in runs or not runs[index].is_converged(goal.rtol)]
    while left:
        group_indices = [index for index in left if routes[left[0]].shares_run_with(routes[index])]
        left = [index for index in left if index not in group_indices]
        interrupted = any(run.interrupted for run in runs.values())
        if interrupted or (time.monotonic() > goal.deadline and group_indices[0] in runs):
            runs = {index: Run("tilted", 0, (), interrupted) for index in group_indices} | runs
            continue
        tilted = routes[group_indices[0]].sampler([routes[index] for index in group_indices])
        for index, run in _split(group_indices, drive(tilted, _share(goal, 1 + len(left)))).items():
            runs[index] = run.or_better(runs.get(index), goal.rtol)
    return [runs[index] for index in range(len(metrics))]


def _budget(route: AbstractRoute | None, std_error: float) -> float:
    """The most plain customers worth spending for a relative variance of 1."""
    if route is None:
        return math.inf
    return max(route.cost, _QUICK_CUSTOMERS * (5 if route.is_last_resort else 1) * std_error**2)


def short_run_values(queue: Queue, metric: AbstractMetric, customers: int, count: int, seed: int) -> Floats:
    """The metric as measured over just `customers` arrivals in steady state, `count` times over."""
    queue = _simulated(queue, [metric])
    sampler = _crude(queue, [metric], BuildUp(queue._gaps, queue.service, queue.servers), 0.01, measured=customers)
    values = [sampler.run(make_keys(seed), first)[1][0] for first in range(0, count, sampler.width)]
    return np.concatenate(values)[:count] * math.exp(sampler.log_scale(0))


def _crude(
    queue: Queue, metrics: Sequence[AbstractMetric], build_up: BuildUp, tolerance: float, **options: Any
) -> CrudeSampler:
    memory = Memory(queue, metrics, build_up)
    warm_up = memory.customers(memory.horizon(tolerance / 4), tolerance / 4)
    return CrudeSampler(queue, metrics, memory, warm_up, **options)


def _split(indices: list[int], run: Run) -> dict[int, Run]:
    return {
        index: dataclasses.replace(run, verdicts=run.verdicts[i : i + 1], parts=run.parts[i : i + 1])
        for i, index in enumerate(indices)
    }


def _share(goal: Goal, runs_to_go: int) -> Goal:
    """An equal share of the time left, so that one hard metric cannot starve the others."""
    now = time.monotonic()
    return dataclasses.replace(goal, deadline=now + (goal.deadline - now) / runs_to_go)


def _simulated(queue: Queue, metrics: Sequence[AbstractMetric]) -> Queue:
    """The queue to simulate, refused if its arrays would be too long."""
    most_present = max((metric.k for metric in metrics if isinstance(metric, InSystemAtLeast)), default=0)
    if most_present and never_fills(queue._gaps, queue.service, queue.servers):
        queue = Queue(queue.arrivals, queue.service, _never_short(queue, most_present), 0)
    for name, size in (("servers", queue.servers), ("waiting_room", queue.waiting_room or 0), ("k", most_present)):
        if size > MOST_SIMULATED:
            raise InputError(f"{name} must be at most {MOST_SIMULATED:,} to simulate, not {size:,}")
    return queue


def _never_short(queue: Queue, count: int) -> int:
    """Servers enough to stand in for infinitely many: they all fill e^30 times less often than `count` do."""
    gaps, service = queue._gaps, queue.service
    least, spare = max(count, math.ceil(queue.offered_load)), 8
    enough = BuildUp(gaps, service, max(count - 1, 1)).exponent + 30
    while least + spare <= MOST_SIMULATED and not never_fills(gaps, service, least + spare):
        if BuildUp(gaps, service, least + spare).exponent > enough:
            break
        spare *= 2
    return least + spare
