"""`estimate_log`: an estimate for a log's traffic, by a model that its replay bears out."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from ...estimate import check_estimable, checked_goal, estimate
from ...model import checks
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...model.trace import FEWEST_EVENTS, NO_WORSE_BURST
from ...result import Estimate, json_value
from ..reading.log import Log
from .compare import Replay, Replayed
from .contradiction import events_behind
from .models import LogModel
from .resampling import checked_growth
from .traffic import Traffic, advice, checked_traffic, choose, replay_for

_ROUGH_RTOL = 0.2
"""Under ten events leave the log's own figure less sure than this."""
_ROUGH_SECONDS = 5.0


@dataclasses.dataclass(frozen=True, repr=False)
class LogEstimate(Estimate):
    """An `Estimate` for a log. It is not `converged` if the replay contradicts it, or is too short to support it.

    Attributes:
        traffic: "independent" or "trace". From the command also "fitted" or "given".
        replay: the metric in the replay, as `value`, `count`, `customers` and `std_error`. None if there is none.
    """

    traffic: str = "independent"
    replay: Replayed | None = None

    def _facts(self) -> dict[str, object]:
        seen = self.replay and f"{self.replay.value:.4g}, over {self.replay.customers:,} customers"
        return super()._facts() | {"traffic": self.traffic, "the replay of the log": seen}

    def to_dict(self) -> dict[str, Any]:
        seen = self.replay and {name: json_value(value) for name, value in vars(self.replay).items()}
        return super().to_dict() | {"replay": seen}


def estimate_log(
    log: Log,
    metric: AbstractMetric | Sequence[AbstractMetric],
    servers: Any,
    *,
    waiting_room: int | None = None,
    patience: Any = None,
    service: Any = None,
    traffic: str = "auto",
    growth: float = 1.0,
    **options: Any,
) -> Any:
    """Estimate a metric, or each of a list, for the traffic of a log. Times are in seconds.

    The model is held against the replay of the log, and the result is not converged if the replay contradicts it or is
    too short to support it. The interval covers simulation error only, and traffic is taken to go on as in the log.

    Args:
        log: from `read_log`.
        metric: as for `estimate`.
        servers, waiting_room, patience: as for `Queue`. If the log has hang-ups, patience defaults to the log's.
        service: a law to use in place of the log's durations.
        traffic: "independent" draws gaps and durations one by one, which reaches events far rarer than any in the log.
            "trace" resamples the log in blocks. "auto" takes the first if the replay bears it out, and else the second.
        growth: every gap is divided by this.
        options: as for `estimate`.

    Returns:
        An `Estimate` that also has `traffic` and `replay`, or a list of them.

    Example:
        >>> import jaxqueue as jq
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> starts = np.repeat(rng.uniform(0, 30_000, 300), 20) + rng.exponential(10, 6000)
        >>> storms = jq.read_log(pd.DataFrame({"at (s)": starts, "length (s)": 20.0}), "at (s)", "length (s)")
        >>> jq.estimate_log(storms, jq.Loss(), servers=15, waiting_room=0).traffic
        'trace'
    """
    model, queue = modelled(log, service, growth, servers, waiting_room, patience)
    metrics = list(metric) if isinstance(metric, list | tuple) else [metric]
    _, results = estimates_for(model, queue, metrics, traffic, options)
    return results if isinstance(metric, list | tuple) else results[0]


def modelled(
    log: Log, service: Any, growth: float, servers: Any, waiting_room: int | None, patience: Any
) -> tuple[LogModel, Queue]:
    """A log's own values as a model, and the queue that draws them independently."""
    if not isinstance(log, Log) or log.times is None:
        raise InputError(f"log must have arrival times, from read_log(..., start=), not {checks.shown(log)}")
    if service is None and log.durations is None:
        raise InputError("the log has no durations; read them with duration= or end=, or give service=")
    model = LogModel(log, "Empirical", "Empirical" if service is None else None, checked_growth(growth))
    patience = log.patience if patience is None else patience
    return model, Queue(model.arrivals, model.service or service, servers, waiting_room, patience)


def with_defaults(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Every keyword option of a function. One that it does not have is refused now, before any work."""
    defaults = function.__kwdefaults__ or {}
    for name in options:
        if name not in defaults:
            raise InputError(f"{name}= is not an option; {checks.suggestion(name, tuple(defaults))}")
    return defaults | options


def estimates_for(
    model: LogModel, queue: Queue, metrics: Sequence[Any], traffic: str, options: dict[str, Any]
) -> tuple[Traffic, list[LogEstimate]]:
    """The traffic chosen for a queue that holds the model's parts, and each metric's estimate with it."""
    options = with_defaults(estimate, options)
    goal = checked_goal(**options)
    if not metrics:
        raise InputError("the list of metrics is empty; give at least one, such as Loss()")
    for metric in metrics:
        check_estimable(queue, metric)
    replay = replay_for(model, queue, goal.seed)
    cases = [(queue, metric) for metric in metrics]
    chosen = choose(model, cases, replay, checked_traffic(traffic), options["method"])
    events = [_events(replay, queue, metric) for metric in metrics]
    is_beyond_log = min(events) < FEWEST_EVENTS
    are_unsupported = [chosen.kind == "trace" and count < FEWEST_EVENTS for count in events]
    results = _estimates(queue.replace(arrivals=chosen.arrivals), metrics, are_unsupported, options)

    shared = (*model.log.warnings, *chosen.warnings, *advice(model, chosen, cases, replay, is_beyond_log))
    shown = shown_replay(model, queue, goal.seed)
    completed = []
    for metric, result, count, is_rough in zip(metrics, results, events, are_unsupported, strict=True):
        is_unsupported = is_rough and result.method != "exact"
        own = list(result.warnings)
        if is_unsupported:
            own = [warning for warning in own if NO_WORSE_BURST not in warning]
            own.append(f"the log holds {count:.0f} of these events, too few to show their rate. {NO_WORSE_BURST}")
        changes: dict[str, Any] = {
            "converged": result.converged and not (chosen.clash or is_unsupported),
            "warnings": (*shared, *own),
        }
        seen = None if shown is None else shown.measure(queue, metric)
        completed.append(LogEstimate(**vars(result) | changes, traffic=chosen.kind, replay=seen))
    return chosen, completed


def _estimates(queue: Queue, metrics: Sequence[Any], are_rough: list[bool], options: dict[str, Any]) -> list[Estimate]:
    """Each metric's estimate. Those that the log cannot support get little work, or they would take all the time."""
    rough = {"rtol": max(options["rtol"], _ROUGH_RTOL), "max_seconds": min(options["max_seconds"], _ROUGH_SECONDS)}
    found: dict[AbstractMetric, Estimate] = {}
    for is_rough in set(are_rough):
        group = [metric for metric, each in zip(metrics, are_rough, strict=True) if each == is_rough]
        found |= dict(zip(group, estimate(queue, group, **(options | rough if is_rough else options)), strict=True))
    return [found[metric] for metric in metrics]


def shown_replay(model: LogModel, queue: Queue, seed: int) -> Replay | None:
    """The replay to set beside an answer: with the log's own durations if it has any, whatever the queue's service."""
    log = model.log
    if log.times is None or (log.durations is None and model.arrivals_kind is None):
        return None
    return Replay(log, queue.service, model.growth, seed)


def _events(replay: Replay | None, queue: Queue, metric: AbstractMetric) -> float:
    events = replay and events_behind(queue, metric, replay)
    return events.number if events else float("inf")
