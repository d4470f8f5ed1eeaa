"""`estimate`: check the question, pick a method, run it to precision and say how far to trust it."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any, overload

from .engine.driver import Goal, Run
from .engine.verdict import Verdict
from .methods import questions, selector
from .methods.cycles import Cycles
from .methods.options import checked_options
from .methods.quantiles import Quantile, answer_quantiles
from .model.checks import InputError
from .model.metrics import AbstractMetric
from .model.metrics.base import ZERO, Exact
from .model.metrics.quantiles import AbstractQuantile
from .model.network import Model, Network
from .model.queue import Queue
from .model.trace import Trace
from .result import NOBODY_ARRIVES, Estimate, from_log, with_interval

_MOST_MISS_RATIO = 2.0
"""A half-width over twice the misses comes from the bound on those unseen, which needs no widening."""


@overload
def estimate(
    queue: Model,
    metric: AbstractMetric,
    *,
    rtol: float = ...,
    confidence: float = ...,
    seed: int = ...,
    method: str | Cycles = ...,
    max_seconds: float = ...,
) -> Estimate: ...


@overload
def estimate(queue: Model, metric: Sequence[AbstractMetric], **options: Any) -> list[Estimate]: ...


def estimate(  # type: ignore[misc]
    queue: Model,
    metric: AbstractMetric | Sequence[AbstractMetric],
    *,
    rtol: float = 0.01,
    confidence: float = 0.95,
    seed: int = 0,
    method: str | Cycles = "auto",
    max_seconds: float = 60,
) -> Estimate | list[Estimate]:
    """Estimate a metric of a queue or a network, or each of a list of metrics, which then share their runs.

    It takes a formula where one applies. Otherwise it simulates independent replications, plainly or by a method for
    rare events, until the interval is narrow enough and passes its checks. Every metric but `OverflowBy` is of the
    steady state, which the model must have.

    Args:
        queue: a `Queue` or a `Network`.
        metric: such as `Loss()`, or a list of them.
        rtol: the interval's half-width over the value, at which to stop. A quantile's value is its time.
        confidence: the probability that the interval holds the truth.
        seed: a converged result depends on the seed and the kind of device alone, not on timing or the number of cores.
        method: "auto" takes a formula where one applies and otherwise simulates. "exact" insists on a formula.
            "simulation" takes the best sampler; "crude", "tilted", "splitting" and "cycles" name one. `Cycles(...)` is
            "cycles" with some of its constants set.
        max_seconds: after this, or on Ctrl-C, what is known so far is returned with `converged=False`.

    Returns:
        An `Estimate`, or a list of them. Look at its `converged` and `warnings`.

    Raises:
        ValueError: for bad input, such as a queue with no steady state.

    Example:
        >>> import jaxqueue as jq
        >>> jq.estimate(jq.Queue(jq.Poisson(rate=1), jq.Exponential(mean=1), servers=2, waiting_room=0), jq.Loss())
        0.2 (exact)
        >>> queue = jq.Queue(jq.Gamma(mean=0.01, scv=2), jq.Uniform(0, 1), servers=100, waiting_room=0)
        >>> result = jq.estimate(queue, jq.Loss())
        >>> f"{result.value:.0e}", result.method, result.converged
        ('6e-07', 'tilted', True)

    References:
        Asmussen and Glynn (2007), "Stochastic simulation: algorithms and analysis", chapters III to VI.

        Blanchet and Lam (2014), "Rare-event simulation for many-server queues".
    """
    is_list = isinstance(metric, list | tuple)
    metrics: list[Any] = list(metric) if isinstance(metric, list | tuple) else [metric]
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    if not metrics:
        raise InputError("the list of metrics is empty; give at least one, such as Loss()")
    results = estimates(queue, metrics, method, goal)
    return results if is_list else results[0]


def estimates(queue: Model, metrics: Sequence[AbstractMetric], method: str | Cycles, goal: Goal) -> list[Estimate]:
    """`estimate`, to a goal. Means and shares share their runs, and so do the quantiles of each time."""
    began = time.monotonic()
    for metric in metrics:
        check_estimable(queue, metric)
    if isinstance(queue, Queue):
        metrics = [metric.simplest(queue) for metric in metrics]
    means = [metric for metric in metrics if not isinstance(metric, AbstractQuantile)]
    by_tail: dict[AbstractMetric, list[AbstractQuantile]] = {}
    for metric in dict.fromkeys(metrics):
        if isinstance(metric, AbstractQuantile):
            by_tail.setdefault(metric.tail(0), []).append(metric)

    answers: dict[AbstractMetric, Exact | Run | Quantile] = {}
    if means:
        answers.update(zip(means, selector.answer(queue, means, method, goal.shared(1 + len(by_tail))), strict=True))
    for done, group in enumerate(by_tail.values()):
        if any(not isinstance(answer, Exact) and answer.interrupted for answer in answers.values()):
            answers.update(dict.fromkeys(group, Run("crude", 0, (), interrupted=True)))
        else:
            found = answer_quantiles(queue, group, method, goal.shared(len(by_tail) - done))
            answers.update(zip(group, found, strict=True))
    seconds = time.monotonic() - began
    return [report(queue, metric, answers[metric], goal, seconds) for metric in metrics]


def check_estimable(queue: Any, metric: Any) -> None:
    """Raise if the question is not one, or has no answer. A quantile has one wherever its tail does."""
    if not isinstance(metric, AbstractQuantile):
        return questions.check(queue, metric)
    try:
        return questions.check(queue, metric.tail(0))
    except InputError as error:
        raise InputError(str(error).replace(repr(metric.tail(0)), repr(metric))) from None


def checked_goal(rtol: float, confidence: float, seed: int, method: str | Cycles, max_seconds: float) -> Goal:
    """The options of `estimate`, checked. The clock starts now."""
    options = checked_options(rtol, confidence, seed, "cycles" if isinstance(method, Cycles) else method, max_seconds)
    return Goal(options.rtol, options.confidence, options.seed, time.monotonic() + options.max_seconds)


def report(
    queue: Model, metric: AbstractMetric, answer: Exact | Run | Quantile, goal: Goal, seconds: float
) -> Estimate:
    """The `Estimate` of an answer, with that of each periodic interval."""
    if isinstance(answer, Quantile):
        return _warned_of_traces(queue, metric, _of_quantile(answer, goal, seconds))

    def reported(answer: Exact | Run, is_part: bool = False) -> Estimate:
        ceiling = questions.ceiling(queue, metric, is_part)
        if isinstance(answer, Exact):
            return _of_formula(answer, ceiling, goal, seconds)
        if metric.target_is_floor:
            wary = dataclasses.replace(answer, verdicts=tuple(map(_wary_of_few_misses, answer.verdicts)))
            answer = wary if wary.reach <= goal.rtol or not answer.is_converged(goal.rtol) else answer
        return _of_run(answer, ceiling, questions.has_infinite_variance(queue, metric), goal, seconds, is_part)

    whole = reported(answer)
    if isinstance(answer, Exact):
        parts = [whole if share else None for share in questions.interval_shares(queue, metric)]
    else:
        verdicts = [verdict for judged in answer.parts for verdict in judged()]
        parts = [
            reported(Run(answer.method, answer.replications, (each,)), True) if each else None for each in verdicts
        ]
    nobody = reported(ZERO._replace(warning=NOBODY_ARRIVES))
    whole = dataclasses.replace(whole, by_interval=tuple(part or nobody for part in parts))
    return _warned_of_traces(queue, metric, whole)


def beyond_traces(model: Model, share: float) -> tuple[str, ...]:
    """A warning if the model resamples a log that has too few rows to show so small a share."""
    kinds = model.classes.values() if isinstance(model, Network) else [model]
    warnings = (kind.arrivals.too_fine(share) for kind in kinds if isinstance(kind.arrivals, Trace))
    return tuple(filter(None, warnings))[:1]


def _warned_of_traces(model: Model, metric: AbstractMetric, result: Estimate) -> Estimate:
    if result.method == "exact" or not metric.is_steady_state or math.isnan(result.value):
        return result
    bounded, share = metric.as_ceiling(result.value)
    if not bounded.is_probability:
        return result
    return dataclasses.replace(result, warnings=result.warnings + beyond_traces(model, share))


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


def _of_quantile(quantile: Quantile, goal: Goal, seconds: float) -> Estimate:
    low, high = quantile.interval
    # The interval is not made from a standard error, so this is the one that would give it.
    reach = (high - low) / 2 / quantile.value if quantile.value > 0 else math.inf if high else 0.0
    nobody = _of_formula(ZERO._replace(warning=NOBODY_ARRIVES), math.inf, goal, seconds)
    result = dataclasses.replace(
        nobody,
        relative_std_error=reach * goal.std_error / goal.rtol,
        method=quantile.method,
        converged=quantile.converged,
        warnings=quantile.warnings,
        replications=quantile.replications,
        by_interval=tuple(_of_quantile(part, goal, seconds) if part else nobody for part in quantile.parts),
    )
    return with_interval(result, quantile.value, low, high)


def _wary_of_few_misses(verdict: Verdict) -> Verdict:
    """Widen the interval of a share near 1 whose misses were too few for their spread to be known.

    Misses come in clusters, and a run that happens to lack the large ones has both too few and too small a spread. As
    in Wilson's interval, the spread is taken as it would be at the far end: m + h (r + sqrt(r^2 + 4)) / 2, for misses m
    with a half-width h = r m.
    """
    missed = -math.expm1(verdict.log_value)
    if not 0 < missed < 0.5 or verdict.half_width == math.inf:
        return verdict
    ratio = min(verdict.half_width * (1 - missed) / missed, _MOST_MISS_RATIO)
    return dataclasses.replace(verdict, half_width=verdict.half_width * (ratio + math.sqrt(ratio**2 + 4)) / 2)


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
