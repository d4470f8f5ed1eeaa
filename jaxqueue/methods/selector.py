"""The one selector: which method answers each question, and in what order they get the time allowed.

A question that the model's shape settles, or that a formula gives, is not simulated. Otherwise the first method that
covers it makes a plan. Plain simulation goes first where it may be cheaper, and the plan takes over if it is not.
Either gives way to splitting, if that proves the quicker.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence

from ..engine.driver import Goal, Run, drive
from ..engine.sampler import AbstractSampler
from ..model.checks import InputError
from ..model.metrics import AbstractMetric
from ..model.metrics.base import Exact
from ..model.network import Model, Network
from ..model.queue import Queue
from . import questions
from .cycles import Cycles, run_cycles
from .fallback import with_splitting
from .limits import simulated
from .method import AbstractPlan, Method, Unsupported
from .overflow import OVERFLOW_TILT
from .plain import PlainSampler, plain_sampler
from .single import SINGLE_SERVER
from .slotted import SLOTTED_TILT
from .tilted import RENEWAL_TILT
from .varying import VARYING_TILT

TILTS = (SLOTTED_TILT, VARYING_TILT, OVERFLOW_TILT, SINGLE_SERVER, RENEWAL_TILT)
"""The methods of importance sampling. Where two cover a question, the earlier is the better."""

_QUICK_CUSTOMERS = 1e8
"""Plain simulation that is done within this many customers beats compiling a tilted sampler."""
_SLOW_TO_COMPILE = 5
"""How many times longer a plan of last resort takes to compile."""
_PATIENCE = 4
"""How many times its budget plain simulation must prove to need before it is given up, since that proof is noisy."""

Plain = Callable[[list[int], list[float]], AbstractSampler]
"""The plain sampler for some of the metrics, given by number, and the budget of each."""


def answer(queue: Model, metrics: Sequence[AbstractMetric], method: str | Cycles, goal: Goal) -> list[Exact | Run]:
    """An answer to each checked question: exact, or a run with at most one verdict."""
    answers: dict[AbstractMetric, Exact | Run] = {}
    for metric in metrics:
        if known := questions.known(queue, metric, by_formula=method in ("auto", "exact")):
            answers[metric] = known
        elif method == "exact":
            raise InputError(f"no exact formula gives {metric!r} for these laws; use method='auto' to simulate")

    # All averages over the long run may share a run. Each question with a horizon has its own start.
    left = [metric for metric in dict.fromkeys(metrics) if metric not in answers]
    steady = [metric for metric in left if metric.is_steady_state]
    groups = [steady] * bool(steady) + [[metric] for metric in left if not metric.is_steady_state]
    stopped = Run(method if isinstance(method, str) else "cycles", 0, (), interrupted=True)
    try:
        for done, group in enumerate(groups):
            runs = _simulate(queue, group, method, goal.shared(len(groups) - done))
            answers.update(zip(group, runs, strict=True))
            if any(run.interrupted for run in runs):
                stopped = Run(runs[0].method, 0, (), interrupted=True)
                break
    except KeyboardInterrupt:
        pass
    return [answers.get(metric, stopped) for metric in metrics]


def _simulate(queue: Model, metrics: Sequence[AbstractMetric], method: str | Cycles, goal: Goal) -> list[Run]:
    if method == "splitting":
        return _split(queue, metrics, goal)
    first = functools.partial(_unsplit, queue, metrics, method)
    return with_splitting(queue, metrics, first, goal) if method in ("auto", "simulation") else first(goal)


def _unsplit(queue: Model, metrics: Sequence[AbstractMetric], method: str | Cycles, goal: Goal) -> list[Run]:
    def plain(numbers: list[int], budgets: list[float]) -> AbstractSampler:
        return plain_sampler(queue, [metrics[number] for number in numbers], goal.tolerance, budgets)

    if isinstance(queue, Network) or queue.schedule:
        if isinstance(method, Cycles) or method in ("cycles", "tilted"):
            name = "cycles" if isinstance(method, Cycles) else method
            raise InputError(f"method={name!r} does not apply to a Network or a Schedule; use method='auto'")
        return [_with_instability(run) for run in run_plans([None] * len(metrics), plain, goal)]

    if isinstance(method, Cycles) or method == "cycles":

        def second_opinion(goal: Goal) -> Run:
            return _simulate(queue, metrics, "simulation", goal)[0]

        constants = method if isinstance(method, Cycles) else Cycles()
        return [run_cycles(simulated(queue, metrics), metrics, constants, goal, second_opinion)]

    plans = [select(queue, metric, method, goal.tolerance, beside=metrics) for metric in metrics]
    return run_plans(plans, None if method == "tilted" else plain, goal)


def _split(queue: Model, metrics: Sequence[AbstractMetric], goal: Goal) -> list[Run]:
    """Each metric has its own score, and so its own ensembles."""
    from .splitting import run_splitting

    runs: list[Run] = []
    for done, metric in enumerate(metrics):
        is_stopped = runs and runs[-1].interrupted
        stopped = Run("splitting", 0, (), interrupted=True)
        runs.append(stopped if is_stopped else run_splitting(queue, metric, goal.shared(len(metrics) - done)))
    return runs


def _with_instability(run: Run) -> Run:
    """A run in which the number present kept growing says so, and bounds nothing from above."""
    if not isinstance(run.sampler, PlainSampler) or run.moments is None:
        return run
    setup = run.sampler.setup
    warning = setup.instability(run.moments)
    if warning is None:
        return run
    verdicts = (
        dataclasses.replace(each, doubt=warning, half_width=math.inf, bias=0.0, log_upper=math.inf)
        for each in run.verdicts
    )
    return dataclasses.replace(run, verdicts=tuple(verdicts), parts=(), is_overruled=setup.is_unstable(run.moments))


def select(
    queue: Queue,
    metric: AbstractMetric,
    method: str,
    tolerance: float,
    *,
    among: Sequence[Method] = TILTS,
    beside: Sequence[AbstractMetric] = (),
) -> AbstractPlan | None:
    """The plan of the first method that covers a question, or None to leave it to plain simulation.

    With method="tilted" there must be one. `beside` are the metrics asked with it, with which it may share a run.
    """
    if method == "crude":
        return None
    try:
        found = _first_plan(queue, metric, tolerance, among, beside)
    except InputError:
        # A limit of the method's own. If it binds plain simulation too, that will say so.
        if method == "tilted":
            raise
        return None
    if isinstance(found, Unsupported) and method == "tilted":
        raise found.error()
    return None if isinstance(found, Unsupported) else found


def _first_plan(
    queue: Queue, metric: AbstractMetric, tolerance: float, among: Sequence[Method], beside: Sequence[AbstractMetric]
) -> AbstractPlan | Unsupported:
    found: AbstractPlan | Unsupported = Unsupported(f"{metric!r} has no tilt, as it is not decided by rare events")
    candidates = [each for each in among if type(metric) in each.metrics]
    queue = simulated(queue, [metric, *beside]) if candidates else queue
    for each in candidates:
        found = each.plan(queue, metric, tolerance)
        if not isinstance(found, Unsupported) or found.is_final:
            break
    return found


def run_plans(plans: Sequence[AbstractPlan | None], plain: Plain | None, goal: Goal) -> list[Run]:
    """A run for each plan's metric, by `plain` simulation first where that may be cheaper."""
    budgets = [_budget(plan, goal.std_error) for plan in plans]
    tried = [i for i, plan in enumerate(plans) if not plan or plan.is_last_resort or plan.plain_cost < budgets[i]]
    runs: dict[int, Run] = {}
    if tried and plain:
        sampler = plain(tried, [_PATIENCE * budgets[number] for number in tried])
        together = drive(sampler, goal.shared(1 if len(tried) == len(plans) else 2))
        runs = {number: together.only(place) for place, number in enumerate(tried)}

    left = {number: plan for number, plan in enumerate(plans) if plan and not _is_done(runs.get(number), goal)}
    while left:
        first, plan = next(iter(left.items()))
        group = {number: left.pop(number) for number in list(left) if plan.shares_run_with(left[number])}
        interrupted = any(run.interrupted for run in runs.values())
        if interrupted or (time.monotonic() > goal.deadline and first in runs):
            runs = {number: Run("tilted", 0, (), interrupted) for number in group} | runs
            continue
        together = drive(plan.sampler(list(group.values())), goal.shared(1 + len(left)))
        for place, number in enumerate(group):
            runs[number] = together.only(place).or_better(runs.get(number), goal.rtol)
    return [runs[number] for number in range(len(plans))]


def _is_done(run: Run | None, goal: Goal) -> bool:
    if run is None or not run.verdicts:
        return False
    return run.is_converged(goal.rtol) or all(map(goal.is_settled, run.verdicts))


def _budget(plan: AbstractPlan | None, std_error: float) -> float:
    """The most plain customers worth spending for a relative variance of 1."""
    if plan is None:
        return math.inf
    return max(plan.cost, _QUICK_CUSTOMERS * (_SLOW_TO_COMPILE if plan.is_last_resort else 1) * std_error**2)
