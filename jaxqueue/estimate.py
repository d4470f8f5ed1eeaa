"""`estimate`: check the question, pick a method, run it to precision and say how far to trust it."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any, overload

from .engine.driver import Goal, Run
from .methods import exact, intervals, questions
from .methods.cycles import Cycles
from .methods.selector import simulate_metrics
from .model import checks
from .model.checks import InputError
from .model.metrics import AbstractMetric, MeanBusy, MeanQueueLength, MeanWait
from .model.queue import Queue
from .result import Estimate, from_log
from .theory.moments import wait_tail_index

METHODS = ("auto", "exact", "simulation", "crude", "tilted", "cycles")


@overload
def estimate(
    queue: Queue,
    metric: AbstractMetric,
    *,
    rtol: float = ...,
    confidence: float = ...,
    seed: int = ...,
    method: str | Cycles = ...,
    max_seconds: float = ...,
) -> Estimate: ...


@overload
def estimate(queue: Queue, metric: Sequence[AbstractMetric], **options: Any) -> list[Estimate]: ...


def estimate(  # type: ignore[misc]
    queue: Queue,
    metric: AbstractMetric | Sequence[AbstractMetric],
    *,
    rtol: float = 0.01,
    confidence: float = 0.95,
    seed: int = 0,
    method: str | Cycles = "auto",
    max_seconds: float = 60,
) -> Estimate | list[Estimate]:
    """Estimate a metric of a queue, or each of a list of metrics.

    Args:
        rtol: the interval's half-width over the value, at which to stop.
        confidence: the probability that the interval holds the truth.
        seed: a converged result depends on the seed alone, not on timing or the number of cores.
        method: "auto" takes a formula where one applies and otherwise simulates. "exact" insists on a formula.
            "simulation" takes the best sampler; "crude", "tilted" and "cycles" name one.
            `Cycles(...)` is "cycles" with some of its constants set.
        max_seconds: after this, or on Ctrl-C, what is known so far is returned with `converged=False`.

    Raises:
        ValueError: for bad input, such as a queue with no steady state.

    >>> from jaxqueue import Exponential, Loss, Poisson
    >>> estimate(Queue(Poisson(rate=1), Exponential(mean=1), servers=2, waiting_room=0), Loss())
    0.2 (exact)
    """
    began = time.monotonic()
    is_list = isinstance(metric, list | tuple)
    metrics: list[Any] = list(metric) if isinstance(metric, list | tuple) else [metric]
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    if not metrics:
        raise InputError("the list of metrics is empty; give at least one, such as Loss()")
    for each in metrics:
        questions.check(queue, each)

    answers: dict[AbstractMetric, exact.Exact | Run] = {}
    for each in metrics:
        known = questions.known(queue, each, by_formula=method in ("auto", "exact"))
        if known:
            answers[each] = known
        elif method == "exact":
            raise InputError(f"no exact formula gives {each!r} for these laws; use method='auto' to simulate")
    left = [each for each in dict.fromkeys(metrics) if each not in answers]
    if left:
        try:
            runs = simulate_metrics(queue, left, method, goal)
        except KeyboardInterrupt:
            runs = [Run(method if isinstance(method, str) else "cycles", 0, (), interrupted=True)] * len(left)
        answers |= dict(zip(left, runs, strict=True))

    seconds = time.monotonic() - began
    results = [report(queue, each, answers[each], goal, seconds) for each in metrics]
    return results if is_list else results[0]


def checked_goal(rtol: float, confidence: float, seed: int, method: str | Cycles, max_seconds: float) -> Goal:
    """The options of `estimate`, checked. The clock starts now."""
    if not isinstance(method, Cycles) and method not in METHODS:
        raise InputError(f"method {checks.shown(method)} is unknown; {checks.suggestion(str(method), METHODS)}")
    for name, share, example in (("rtol", rtol, "0.01 for 1%"), ("confidence", confidence, "0.95 for 95%")):
        if checks.number(name, share, above=0) >= 1:
            raise InputError(f"{name} must be below 1, not {checks.shown(share)}; write {example}")
    seconds = math.inf if max_seconds == math.inf else checks.number("max_seconds", max_seconds, above=0)
    return Goal(float(rtol), float(confidence), checks.seed(seed), time.monotonic() + seconds)


def report(queue: Queue, metric: AbstractMetric, answer: exact.Exact | Run, goal: Goal, seconds: float) -> Estimate:
    """The `Estimate` of an answer, with that of each periodic interval."""
    whole = _report(queue, metric, answer, goal, seconds, queue.offered_load)
    if isinstance(answer, exact.Exact):
        parts = [whole if share else None for share in intervals.shares(queue, metric)]
    else:
        verdicts = [verdict for judged in answer.parts for verdict in judged()]
        runs = [Run(answer.method, answer.replications, (verdict,)) if verdict else None for verdict in verdicts]
        parts = [_report(queue, metric, run, goal, seconds, math.inf, is_part=True) if run else None for run in runs]
    nobody = dataclasses.replace(
        _report(queue, metric, exact.Exact(-math.inf), goal, seconds, 0), warnings=("nobody arrives in this interval",)
    )
    return dataclasses.replace(whole, by_interval=tuple(part or nobody for part in parts))


def _report(
    queue: Queue,
    metric: AbstractMetric,
    answer: exact.Exact | Run,
    goal: Goal,
    seconds: float,
    most_load: float,
    is_part: bool = False,
) -> Estimate:
    ceiling = 0.0 if metric.is_probability else math.inf
    if isinstance(metric, MeanBusy) and most_load and queue.servers:
        ceiling = math.log(min(most_load, queue.servers))
    if isinstance(answer, exact.Exact):
        logs, std_error, method, replications = (answer.log_value,) * 3, 0.0, "exact", 0
        warnings, converged = [answer.warning] if answer.warning else [], True
    else:
        logs, std_error, method, replications = (
            (math.nan, -math.inf, math.inf),
            math.inf,
            answer.method,
            answer.replications,
        )
        for verdict in answer.verdicts:
            logs, std_error = (verdict.log_value, verdict.log_lower, verdict.log_upper), verdict.std_error
        warnings, converged = _warnings(answer, goal, is_part), answer.is_converged(goal.rtol)
        # A run's mean gathers the area under each backlog, which grows as the square of its height.
        if isinstance(metric, MeanWait | MeanQueueLength) and wait_tail_index(queue) <= 3:
            converged = False
            warnings.append(
                "the service tail is so heavy that the estimate has infinite variance: it is probably too low, "
                "and the interval too narrow"
            )
    log_value, low, high = (min(log, ceiling) for log in logs)
    return Estimate(
        value=from_log(log_value),
        log_value=log_value,
        relative_std_error=std_error,
        interval=(from_log(low), from_log(high)),
        log_interval=(low, high),
        confidence=goal.confidence,
        method=method,
        converged=converged,
        warnings=tuple(warnings),
        replications=replications,
        seconds=seconds,
        seed=goal.seed,
    )


def _warnings(run: Run, goal: Goal, is_part: bool) -> list[str]:
    warnings = []
    if not run.is_precise(goal.rtol) and not run.is_overruled:
        stop = "interrupted" if run.interrupted else "stopped by max_seconds (--max-seconds)"
        stop = "the whole cycle was done" if is_part else stop
        warnings.append(f"{stop} before reaching " + (f"rtol={goal.rtol:g}" if run.verdicts else "any result"))
    for verdict in run.verdicts:
        if verdict.doubt:
            warnings.append(verdict.doubt)
        if verdict.bias:
            warnings.append(
                f"replications too short to forget their start or to finish may leave a bias of about "
                f"{100 * verdict.bias:.2g}%, which the interval includes"
            )
    return warnings
