"""`size_log`: what a log's traffic needs, beside what its replay needs and the range that its shortness leaves."""

import dataclasses
import math
import time
from typing import Any

from ...engine.driver import Goal
from ...estimate import checked_goal
from ...logs.fitting.answers import modelled, with_defaults
from ...logs.fitting.compare import Replay
from ...logs.fitting.contradiction import Case, is_stable
from ...logs.fitting.diagnose import FEWEST
from ...logs.fitting.models import LogModel
from ...logs.fitting.traffic import Traffic, advice, checked_traffic, choose, replay_for
from ...logs.reading.log import Log
from ...model.arrivals import grown
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...model.trace import FEWEST_EVENTS, NO_WORSE_BURST
from ...series import step_estimate
from ..sizing import Sizing, check_sizing, checked_find, size
from .replay_range import DIALS, ReplayNeeds
from .result import LogSizing, label

_TRACE_RTOL = 0.02
"""Any finer precision is lost in the error that the log's shortness leaves."""
_ROUGH_RTOL = 0.05
"""For the figures that only stand beside the answer."""
_FLOOR_RTOL = 0.5
_FLOOR_SECONDS = 2.0
"""For the trace's figure at a floor, which deserves little work."""
_TOO_FINE = "finer than the log can show: this is set by how its blocks happen to meet, and is probably too low"
_TOO_SHORT = f"the log has under {FEWEST} rows, too few to hold the model against its replay; use a longer log"
_SHAPE_ALLOWANCE = 1.25
"""The shapes of the laws are uncertain too, and are allowed for by taking the load's error as this much larger."""
_LEAST_SECONDS = 5.0
"""For each search, however much of the time the earlier ones took."""


def size_log(
    log: Log,
    metric: AbstractMetric,
    target: float,
    *,
    servers: int | None = None,
    waiting_room: int | None = None,
    patience: Any = None,
    service: Any = None,
    traffic: str = "auto",
    growth: float = 1.0,
    **options: Any,
) -> LogSizing:
    """Size for the traffic of a log, by a model that its replay bears out. Times are in seconds.

    Beside the answer it gives what the replay itself needs, and the range that the log's shortness leaves. If the
    target is finer than a bursty log can show, the answer is only a floor. Traffic is taken to go on as in the log.

    Args:
        log: from `read_log`.
        metric, target: as for `size`.
        servers: needed only to find a waiting room or an arrival rate.
        waiting_room, patience, service, traffic, growth: as for `estimate_log`.
        options: as for `size`, `find` among them.

    Returns:
        A `Sizing` that also has `traffic`, `replay_needs`, `log_range`, `is_floor` and `is_contradicted`.

    Example:
        >>> import jaxqueue as jq
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> starts = np.repeat(rng.uniform(0, 30_000, 300), 20) + rng.exponential(10, 6000)
        >>> storms = jq.read_log(pd.DataFrame({"at (s)": starts, "length (s)": 20.0}), "at (s)", "length (s)")
        >>> sizing = jq.size_log(storms, jq.Loss(), 0.01, waiting_room=0)
        >>> sizing.traffic, abs(sizing.servers - sizing.replay_needs) <= 1
        ('trace', True)

    References:
        Rubin (1981), "The Bayesian bootstrap", for the range.
    """
    if servers is None and options.get("find", "servers") != "servers":
        raise InputError(f"find={options['find']!r} keeps the number of servers as it is; give servers=")
    model, queue = modelled(log, service, growth, 1 if servers is None else servers, waiting_room, patience)
    return sizing_for(model, queue, metric, target, traffic, options)[1]


def sizing_for(
    model: LogModel, queue: Queue, metric: AbstractMetric, target: float, traffic: str, options: dict[str, Any]
) -> tuple[Traffic, LogSizing]:
    """The traffic chosen for a queue that holds the model's parts, and the sizing with it."""
    began = time.monotonic()
    job = _Job(model, queue, metric, target, with_defaults(size, options))
    chosen = choose(job.compared_model, job.cases, job.compared_replay, checked_traffic(traffic), job.options["method"])
    is_floor = chosen.kind == "trace" and job.is_beyond_log
    if is_floor:
        result = job.floor(chosen)
    elif chosen.kind == "trace":
        result = job.size(queue.replace(arrivals=chosen.arrivals), _TRACE_RTOL)
    else:
        result = job.size(queue)

    log_range = job.range_for(chosen, result, is_floor)
    warnings = [
        *model.log.warnings,
        *chosen.warnings,
        *([_TOO_SHORT] if job.compared_replay is not None and model.log.usable < FEWEST else []),
        *([job.floor_warning(chosen)] if is_floor else []),
        *advice(job.compared_model, chosen, job.cases, job.compared_replay, job.is_beyond_log),
        # A count too close to call is nothing beside the range, and "safe" would promise too much.
        *(warning for warning in result.warnings if "cannot be told from the target" not in warning),
    ]
    changes: dict[str, Any] = {
        "converged": result.converged and not (is_floor or chosen.clash),
        "warnings": tuple(warnings),
        "seconds": time.monotonic() - began,
    }
    return chosen, LogSizing(
        **vars(result) | changes,
        traffic=chosen.kind,
        replay_needs=job.replay_needs,
        log_range=log_range,
        is_floor=is_floor,
        is_contradicted=chosen.clash is not None,
    )


class _Job:
    """One question about one log, and what its replay says of it.

    Attributes:
        cases: the queues at which to hold a model against the replay, on each side of what the replay needs.
        compared_model, compared_replay: the log at the rate of those queues.
        is_beyond_log: whether the target allows fewer events than a log can measure.
    """

    def __init__(
        self, model: LogModel, queue: Queue, metric: AbstractMetric, target: float, options: dict[str, Any]
    ) -> None:
        self.options = options
        self._goal: Goal = checked_goal(
            *(options[name] for name in ("rtol", "confidence", "seed", "method", "max_seconds"))
        )
        self._find = checked_find(options["find"])
        self._target = check_sizing(queue, metric, target, self._find)
        self._model = model
        self._queue = queue
        self._metric = metric

        self.compared_model = model
        self.compared_replay = replay_for(model, queue, self._goal.seed)
        self.cases: list[Case] = [(queue, metric)]
        self.is_beyond_log = True
        self.replay_needs: float | None = None
        self._step: int | None = None
        if self.compared_replay is not None and metric.is_steady_state:
            self._ask_the_replay(self.compared_replay)
        elif self.compared_replay is not None:
            self._events = self._target * self._horizons
            self.is_beyond_log = self._events < FEWEST_EVENTS

    @property
    def _horizons(self) -> float:
        """For a question about a horizon, how many of them the log lasts."""
        horizon = self._metric.threshold
        return self._model.log.usable * self._queue.mean_gap / horizon if horizon else math.inf

    def _ask_the_replay(self, replay: Replay) -> None:
        mean, ceiling = self._metric.as_ceiling(self._target)
        dial = self._dial = DIALS[self._find](self._queue, replay)
        self._needs = ReplayNeeds(dial, mean, ceiling, self._model.cuts.stretches())
        step = self._step = self._needs.first_step()
        if step is None:
            return
        self.replay_needs = dial.answer(step)
        self._events = self._needs.allowed_events(step)
        self.is_beyond_log = self._events < FEWEST_EVENTS
        # A replay is finite, and may meet a target with too few servers for a steady state.
        while not is_stable(dial.at(step)[0]):
            step += 1
        self._stable_step = step
        queue, self.compared_replay = dial.at(step)
        self.cases = [(queue, mean)]
        if self.compared_replay is not replay:
            self.compared_model = dataclasses.replace(self._model, growth=self.compared_replay.growth)
        elif step > dial.least and is_stable(fewer := dial.at(step - 1)[0]):
            self.cases.insert(0, (fewer, mean))

    def size(self, queue: Queue, rtol: float = 0.0, *, target: float | None = None) -> Sizing:
        seconds = max(self._goal.deadline - time.monotonic(), min(_LEAST_SECONDS, self.options["max_seconds"]))
        # The rates tried are spaced by rtol, so that stays as it was asked for.
        rtol = self._goal.rtol if self._find == "arrival_rate" and rtol == _TRACE_RTOL else max(self._goal.rtol, rtol)
        options: dict[str, Any] = self.options | {"rtol": rtol, "max_seconds": seconds}
        return size(queue, self._metric, self._target if target is None else target, **options)

    def floor(self, chosen: Traffic) -> Sizing:
        """What the replay needs or, if more, what independent draws need though they understate the congestion."""
        queue = self._queue.replace(arrivals=chosen.arrivals)
        values: list[Any] = [] if self._step is None else [self._dial.answer(self._stable_step)]
        doubts: tuple[str, ...] = ()
        if not self._metric.is_steady_state:
            # No replay answers for a horizon, so the trace does, for an event that comes once in the log.
            by_trace = self.size(queue, _ROUGH_RTOL, target=max(self._target, min(1 / self._horizons, 0.5)))
            values.append(getattr(by_trace, self._find))
            doubts = by_trace.warnings
        independent = self.size(self._queue, _ROUGH_RTOL)
        # A search that was cut short may have stopped far above its answer, which is then no floor.
        is_low = chosen.rejected is not None and chosen.rejected.side == "low"
        if not values or (is_low and independent.converged):
            values.append(getattr(independent, self._find))
        value: Any = min(values) if self._find == "arrival_rate" else max(values)
        if self._find == "arrival_rate":
            queue = queue.replace(arrivals=grown(queue.arrivals, value * queue.mean_gap))
        else:
            queue = queue.replace(**{self._find: value})
        at_floor = step_estimate(
            queue,
            self._metric,
            rtol=_FLOOR_RTOL,
            confidence=self._goal.confidence,
            seed=self._goal.seed,
            max_seconds=min(_FLOOR_SECONDS, self.options["max_seconds"]),
        )
        if at_floor.method != "exact":
            at_floor = dataclasses.replace(at_floor, converged=False, warnings=(_TOO_FINE,))
        return dataclasses.replace(
            independent,
            **{self._find: value},
            estimate=at_floor,
            one_fewer=None,
            abandonment=None,
            decided=False,
            warnings=tuple(warning for warning in doubts if NO_WORSE_BURST not in warning),
            model=queue,
            labels=(label(self._find, value), ""),
        )

    def floor_warning(self, chosen: Traffic) -> str:
        rows = self._model.log.usable
        events = "" if self._step is None else f", which allows about {self._events:.2g} events in its {rows:,} rows"
        why = f"independent draws cannot stand in, since {chosen.rejected.finding}" if chosen.rejected else ""
        bound = "ceiling" if self._find == "arrival_rate" else "floor"
        return (
            f"the answer is only a {bound}: the log is too short to show the target{events}; "
            f"{why or 'a trace has no burst worse than the worst in the log'}. A longer log may hold a worse burst, "
            "so get one, or add a margin"
        )

    def range_for(self, chosen: Traffic, result: Sizing, is_floor: bool) -> tuple[float, float] | None:
        """From the replay where it reaches the target or is all there is to go by, and else from the model."""
        answer = getattr(result, self._find)
        is_borne_out = chosen.clash is None
        has_model = is_borne_out and not is_floor
        ends: list[float] = []
        if self._step is not None and not (has_model and self.is_beyond_log):
            low, high = self._needs.step_range(self._step, self._goal.confidence, self._goal.seed)
            far = self._endless if high is None or self.is_beyond_log else self._dial.answer(high)
            ends = [self._dial.answer(low), far]
        # A replay that starts each window empty runs low, and so does its range.
        if has_model and (not ends or self._model.log._hours is not None):
            ends += self._range_by_load(self._queue.replace(arrivals=chosen.arrivals))
        if not ends:
            return None
        ends += [answer] * is_borne_out
        return min(ends), max(ends)

    @property
    def _endless(self) -> float:
        return 0.0 if self._find == "arrival_rate" else math.inf

    def _range_by_load(self, queue: Queue) -> list[float]:
        """The answers with the load at each end of its own interval."""
        reach = _SHAPE_ALLOWANCE * self._model.load_reach(self._goal.confidence, self._find != "arrival_rate")
        if not reach:
            return []
        ends = []
        for sign in (-1, 1):
            try:
                service = queue.service.scaled(math.exp(sign * reach))
                ends.append(getattr(self.size(queue.replace(service=service), _ROUGH_RTOL), self._find))
            except InputError:
                ends.append(self._endless)
        return ends
