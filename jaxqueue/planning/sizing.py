"""`size`: the fewest servers that bring a metric down to a target."""

import contextlib
import dataclasses
import math
import time
from typing import Any

from scipy.special import ndtri

from ..engine.driver import Goal
from ..estimate import checked_goal, estimate
from ..model import checks
from ..model.checks import InputError
from ..model.metrics import (
    Abandonment,
    AbstractMetric,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    OverflowBy,
    WorkloadAbove,
)
from ..model.queue import MOST_SERVERS, Queue
from ..result import Estimate
from ..search import Look, fewest
from ..theory.scope import check_question
from ..theory.textbook import erlang_model, erlang_name, peakedness

_FIRST_RTOL = 0.1
_LOOKS = 20
"""The chance of a wrong verdict is shared among about this many looks."""
_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True, repr=False)
class Sizing:
    """How many servers a target needs.

    Attributes:
        servers: the fewest shown to bring the metric to `target` or below.
        estimate: the metric with that many, only as precise as the verdict needed.
        one_fewer: the metric with one fewer; None if that queue has no steady state or cannot exist.
        decided: whether one fewer is shown to miss the target. If not, `servers` is the safe number.
        converged: whether the search finished, on estimates that can be trusted.
        erlang_formula: the name of the formula for the same means with exponential laws, if one applies.
        erlang_servers: what that formula advises.
    """

    servers: int
    target: float
    estimate: Estimate
    one_fewer: Estimate | None
    decided: bool
    converged: bool
    erlang_formula: str | None
    erlang_servers: int | None
    warnings: tuple[str, ...]
    seconds: float

    def __repr__(self) -> str:
        notes = [] if self.decided else ["the safe number"]
        notes += [] if self.converged else ["not converged"]
        notes += [f"{self.erlang_formula} advises {self.erlang_servers:,}"] if self.erlang_formula else []
        count = f"{self.servers:,} server{'s' * (self.servers != 1)} for a target of {self.target:g}"
        return f"{count} ({'; '.join(notes)})" if notes else count

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values."""
        estimates = {"estimate": self.estimate.to_dict(), "one_fewer": self.one_fewer and self.one_fewer.to_dict()}
        return vars(self) | estimates | {"warnings": list(self.warnings)}


def size(
    queue: Queue,
    metric: AbstractMetric,
    target: float,
    *,
    seed: int = 0,
    method: str = "auto",
    rtol: float = 0.005,
    confidence: float = 0.95,
    max_seconds: float = 60,
) -> Sizing:
    """The fewest servers that bring a metric to `target` or below. The queue's own `servers` is ignored.

    Args:
        rtol: the finest precision to go to. A count that even then cannot be told from the target is taken to miss it.
        confidence: the probability that all the verdicts are right.
        seed, method, max_seconds: as for `estimate`; the time is for the whole search.

    Raises:
        ValueError: for bad input, such as a metric that more servers do not lower.

    >>> from jaxqueue import Exponential, Gamma
    >>> size(Queue(Gamma(mean=0.02, scv=2), Exponential(mean=1), 0, waiting_room=0), Loss(), 1e-6)
    97 servers for a target of 1e-06 (Erlang B advises 87)
    """
    began = time.monotonic()
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    check_question(queue, metric)
    target = checked_target(metric, target)
    _refuse_if_pointless(queue, metric)
    search = _Search(queue, metric, target, method, goal)
    if isinstance(metric, InSystemAtLeast):
        search.require_reachable()
    advice = _by_erlang(queue, metric, target, goal)
    servers = search.run(*_first_guess(queue, metric, target, goal))

    at, fewer = search.seen[servers], search.seen.get(servers - 1)
    verdicts = {count: search.verdict(search.seen[count]) for count in (servers - 1, servers) if count in search.seen}
    decided = verdicts[servers] is True and (servers == search.least or verdicts.get(servers - 1) is False)
    doubted = [count for count in verdicts if not search.is_trusted(search.seen[count])]
    warnings = [f"with {count:,} servers: {warning}" for count in doubted for warning in search.seen[count].warnings]
    if not verdicts[servers]:
        warnings.append(f"{search.stopped} before any count was shown to meet the target; {servers:,} may be too few")
    elif not decided and search.stopped:
        warnings.append(f"{search.stopped} before the search ended; {servers:,} servers are enough, but fewer may be")
    elif not decided:
        warnings.append(
            f"the metric with {servers - 1:,} servers cannot be told from the target, so {servers:,} is the safe "
            "number; a smaller rtol (--rtol) or more time may settle it"
        )
    if queue.waiting_room and servers < queue.offered_load and not isinstance(metric, Loss | OverflowBy):
        warnings.append("these servers cannot carry the load, and those turned away count as not waiting; check Loss")
    return Sizing(
        servers=servers,
        target=target,
        estimate=at,
        one_fewer=fewer,
        decided=decided,
        converged=not doubted and not search.stopped,
        erlang_formula=None if advice is None else erlang_name(queue),
        erlang_servers=advice,
        warnings=tuple(warnings),
        seconds=time.monotonic() - began,
    )


def checked_target(metric: AbstractMetric, target: Any) -> float:
    value = checks.number("target", target, above=0)
    if metric.is_probability and value >= 1:
        raise InputError(f"target must be below 1 for {metric!r}, not {checks.shown(target)}; write 0.01 for 1%")
    return value


def with_servers(queue: Queue, servers: float) -> Queue:
    return Queue(queue.arrivals, queue.service, servers, queue.waiting_room, queue.patience)


def _refuse_if_pointless(queue: Queue, metric: AbstractMetric) -> None:
    if isinstance(metric, WorkloadAbove | JointTail):
        raise InputError(f"{metric!r} is answered only for one server; to find the speed that it needs, use optimize()")
    if isinstance(metric, MeanBusy) or (isinstance(metric, InSystemAtLeast) and not queue.serves_everyone):
        raise InputError(
            f"more servers do not lower {metric!r} here; size for Loss, WaitAbove, MeanWait or Abandonment"
        )
    if queue.waiting_room == 0 and not isinstance(metric, Loss | OverflowBy):
        raise InputError(f"with waiting_room=0 nobody waits, so {metric!r} is 0 whatever the servers; size for Loss")
    if isinstance(metric, Abandonment) and queue.patience is None:
        raise InputError("with no patience nobody abandons, whatever the servers; give a patience (--patience)")


class _StoppedError(Exception):
    """Time is up, or the user has interrupted."""


class _Search:
    """Estimates at counts of servers, each refined until it is clear of the target."""

    def __init__(self, queue: Queue, metric: AbstractMetric, target: float, method: str, goal: Goal) -> None:
        self._queue, self._metric, self._method, self._goal = queue, metric, method, goal
        self._log_target = math.log(target) + _ROUNDING
        self._widening = float(ndtri((1 - goal.confidence) / 2 / _LOOKS) / ndtri((1 - goal.confidence) / 2))
        self.seen: dict[int, Estimate] = {}
        self.stopped = ""
        self.least = max(int((metric.residuals > 0).sum()), 1) if isinstance(metric, OverflowBy) else 1
        if queue.serves_everyone:
            self.least = max(math.ceil(queue.offered_load * (1 - 1e-12)), 1)
            try:
                with_servers(queue, min(self.least, MOST_SERVERS)).require_steady_state()
            except InputError:
                self.least += 1

    def require_reachable(self) -> None:
        floor = self._refined(math.inf)
        if not self.verdict(floor):
            raise InputError(f"no number of servers is shown to meet the target: with no waiting at all it is {floor}")

    def run(self, guess: int, slope: float = math.nan) -> int:
        try:
            found = fewest(self._look, self.least, MOST_SERVERS, guess, slope) if self.least <= MOST_SERVERS else None
        except _StoppedError:
            return min((count for count, seen in self.seen.items() if self.verdict(seen)), default=max(self.seen))
        if found is None:
            raise InputError(f"even {MOST_SERVERS:,} servers miss the target; check that all times are in one unit")
        return found

    def verdict(self, result: Estimate) -> bool | None:
        """Whether the target is met, or None if that is too close to call."""
        low, high = result.log_interval
        if math.isfinite(result.log_value):
            low, high = (result.log_value + self._widening * (end - result.log_value) for end in (low, high))
        return True if high <= self._log_target else False if low > self._log_target else None

    def is_trusted(self, result: Estimate) -> bool:
        """An event that was never seen does not converge, but its upper bound holds."""
        return result.converged or (result.log_value == -math.inf and self.verdict(result) is True)

    def _look(self, servers: int) -> Look:
        if self.seen and self._is_over():
            raise _StoppedError
        result = self.seen[servers] = self._refined(servers)
        if self.verdict(result) is None and self._is_over():
            raise _StoppedError
        return Look(bool(self.verdict(result)), result.log_value - self._log_target)

    def _is_over(self) -> bool:
        if not self.stopped and time.monotonic() > self._goal.deadline:
            self.stopped = "stopped by max_seconds (--max-seconds)"
        return bool(self.stopped)

    def _refined(self, servers: float) -> Estimate:
        goal, queue = self._goal, with_servers(self._queue, servers)
        options: dict[str, Any] = {"confidence": goal.confidence, "seed": goal.seed, "method": self._method}
        rtol, share, best = max(_FIRST_RTOL, goal.rtol), 0.2, None
        while True:
            # A first look may be at an event too rare for its sampler, so it cannot have all of the time.
            seconds = max(share * (goal.deadline - time.monotonic()), 1e-3)
            result = estimate(queue, self._metric, rtol=rtol, max_seconds=seconds, **options)
            if any(warning.startswith("interrupted") for warning in result.warnings):
                self.stopped = "interrupted"
            best = result if best is None or result.converged or result.replications > best.replications else best
            is_last = share > 0.2 and not result.converged
            if self.verdict(best) is not None or is_last or (result.converged and rtol <= goal.rtol) or self._is_over():
                return best
            share = 0.7
            if result.converged:
                reach = min(rtol, math.expm1(result.log_interval[1] - result.log_value))
                enough = 0.7 * abs(result.log_value - self._log_target) / self._widening
                rtol = max(min(enough, reach / 1.5), reach / 4, goal.rtol)


def _by_erlang(queue: Queue, metric: AbstractMetric, target: float, goal: Goal) -> int | None:
    with contextlib.suppress(InputError):
        return _solved(erlang_model(queue), metric, target, goal).run(math.ceil(queue.offered_load) + 1)
    return None


def _solved(model: Queue, metric: AbstractMetric, target: float, goal: Goal) -> _Search:
    return _Search(model, metric, target, "exact", dataclasses.replace(goal, deadline=math.inf))


def _first_guess(queue: Queue, metric: AbstractMetric, target: float, goal: Goal) -> tuple[int, float]:
    """The servers, and the slope of the log metric, by Hayward's approximation.

    A queue of peakedness z behaves like the Erlang model with 1 / z of its arrivals and of its servers.
    """
    load, bunching = queue.offered_load, peakedness(queue)
    with contextlib.suppress(InputError):
        search = _solved(erlang_model(queue, bunching), metric, target, goal)
        count = search.run(math.ceil(load / bunching) + 1)
        if count - 1 not in search.seen:
            return math.ceil(count * bunching), math.nan
        at, fewer = search.seen[count].log_value, search.seen[count - 1].log_value
        return math.ceil((count - (math.log(target) - at) / (fewer - at)) * bunching), (at - fewer) / bunching
    return math.ceil(load + math.sqrt(load * bunching)), math.nan
