"""Running plain simulation and rare-event samplers in turn, within the time allowed."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence

from ..engine.driver import Goal, Run, drive
from ..engine.sampler import AbstractSampler
from .method import AbstractPlan

_QUICK_CUSTOMERS = 1e8
"""Plain simulation that is done within this many customers beats compiling a tilted sampler."""
_PATIENCE = 4
"""How many times its budget plain simulation must prove to need before it is given up."""

Plain = Callable[[list[int], list[float]], AbstractSampler]
"""The plain sampler for some of the metrics, given by number, and the budget of each."""


def schedule(routes: Sequence[AbstractPlan | None], plain: Plain | None, goal: Goal) -> list[Run]:
    """A run for each metric. Plain simulation goes first where it may be cheaper, and a route takes over if not."""
    budgets = [_budget(route, goal.std_error) for route in routes]
    tried = [i for i, route in enumerate(routes) if not route or route.is_last_resort or route.plain_cost < budgets[i]]
    runs: dict[int, Run] = {}
    if tried and plain:
        sampler = plain(tried, [_PATIENCE * budgets[index] for index in tried])
        runs |= _split(tried, drive(sampler, share(goal, 1 if len(tried) == len(routes) else 2)))

    left = {i: route for i, route in enumerate(routes) if route and not (i in runs and runs[i].is_converged(goal.rtol))}
    while left:
        first, route = next(iter(left.items()))
        group = {index: left.pop(index) for index in list(left) if route.shares_run_with(left[index])}
        interrupted = any(run.interrupted for run in runs.values())
        if interrupted or (time.monotonic() > goal.deadline and first in runs):
            runs = {index: Run("tilted", 0, (), interrupted) for index in group} | runs
            continue
        together = drive(route.sampler(list(group.values())), share(goal, 1 + len(left)))
        for index, run in _split(list(group), together).items():
            runs[index] = run.or_better(runs.get(index), goal.rtol)
    return [runs[index] for index in range(len(routes))]


def share(goal: Goal, runs_to_go: int) -> Goal:
    """An equal share of the time left, so that one hard metric cannot starve the others."""
    now = time.monotonic()
    return dataclasses.replace(goal, deadline=now + (goal.deadline - now) / runs_to_go)


def _budget(route: AbstractPlan | None, std_error: float) -> float:
    """The most plain customers worth spending for a relative variance of 1."""
    if route is None:
        return math.inf
    return max(route.cost, _QUICK_CUSTOMERS * (5 if route.is_last_resort else 1) * std_error**2)


def _split(indices: list[int], run: Run) -> dict[int, Run]:
    return {
        index: dataclasses.replace(run, verdicts=run.verdicts[i : i + 1], parts=run.parts[i : i + 1])
        for i, index in enumerate(indices)
    }
