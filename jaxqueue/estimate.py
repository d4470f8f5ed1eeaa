"""`estimate`: check the question, pick a method, run it to precision and say how far to trust it."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any, overload

from .engine.driver import Goal, Run
from .methods import intervals, questions, selector
from .methods.cycles import Cycles
from .methods.heavy_readings import has_infinite_variance
from .model import checks
from .model.checks import InputError
from .model.metrics import AbstractMetric
from .model.metrics.base import ZERO, Exact
from .model.queue import Queue
from .result import Estimate, from_log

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

    answers = selector.answer(queue, metrics, method, goal)
    seconds = time.monotonic() - began
    results = [report(queue, each, answer, goal, seconds) for each, answer in zip(metrics, answers, strict=True)]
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


def report(queue: Queue, metric: AbstractMetric, answer: Exact | Run, goal: Goal, seconds: float) -> Estimate:
    """The `Estimate` of an answer, with that of each periodic interval."""

    def reported(answer: Exact | Run, is_part: bool = False) -> Estimate:
        ceiling = metric.ceiling(queue, is_part)
        if isinstance(answer, Exact):
            return _of_formula(answer, ceiling, goal, seconds)
        return _of_run(answer, ceiling, has_infinite_variance(queue, metric), goal, seconds, is_part)

    whole = reported(answer)
    if isinstance(answer, Exact):
        parts = [whole if share else None for share in intervals.shares(queue, metric)]
    else:
        verdicts = [verdict for judged in answer.parts for verdict in judged()]
        parts = [
            reported(Run(answer.method, answer.replications, (each,)), True) if each else None for each in verdicts
        ]
    nobody = reported(ZERO._replace(warning="nobody arrives in this interval"))
    return dataclasses.replace(whole, by_interval=tuple(part or nobody for part in parts))


def _of_formula(answer: Exact, ceiling: float, goal: Goal, seconds: float) -> Estimate:
    log_value = min(answer.log_value, math.log(ceiling))
    return Estimate(
        value=from_log(log_value),
        log_value=log_value,
        relative_std_error=0.0,
        interval=(from_log(log_value), from_log(log_value)),
        log_interval=(log_value, log_value),
        confidence=goal.confidence,
        method="exact",
        converged=True,
        warnings=(answer.warning,) if answer.warning else (),
        replications=0,
        seconds=seconds,
        seed=goal.seed,
    )


def _of_run(run: Run, ceiling: float, is_heavy: bool, goal: Goal, seconds: float, is_part: bool) -> Estimate:
    verdict = run.verdicts[0] if run.verdicts else None
    logs = (verdict.log_value, verdict.log_lower, verdict.log_upper) if verdict else (math.nan, -math.inf, math.inf)
    log_value, log_low, log_high = (min(log, math.log(ceiling)) for log in logs)
    value, low, high = map(from_log, (log_value, log_low, log_high))
    if verdict and verdict.sign:
        reach = value * (verdict.half_width + verdict.bias)
        value *= verdict.sign
        low = value - reach
        high = value + reach
        log_value, log_low, log_high = (math.log(end) if end > 0 else math.nan for end in (value, low, high))
    warnings = _warnings(run, goal, is_part)
    if is_heavy:
        warnings.append(
            "the tail of the service or the gaps is so heavy that the estimate has infinite variance: it is probably "
            "too low, and the interval too narrow"
        )
    return Estimate(
        value=value,
        log_value=log_value,
        relative_std_error=verdict.std_error if verdict else math.inf,
        interval=(low, high),
        log_interval=(log_low, log_high),
        confidence=goal.confidence,
        method=run.method,
        converged=run.is_converged(goal.rtol) and not is_heavy,
        warnings=tuple(warnings),
        replications=run.replications,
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
