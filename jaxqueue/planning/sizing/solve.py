"""`size`: check the question, search, and say how far to trust the answer."""

import contextlib
import math
import time
from typing import Any

from ...engine.driver import Goal
from ...estimate import checked_goal, estimate
from ...model import checks
from ...model.checks import InputError
from ...model.metrics import Abandonment, AbstractMetric, Loss, MeanQueueLength, MeanWait, OverflowBy, WaitAbove
from ...model.queue import Queue
from ...result import Estimate
from ...theory.scope import check_question
from ...theory.textbook import erlang_name
from .erlang import by_formula, erlang_servers, first_guess
from .result import Sizing
from .search import Guess, Search
from .unknowns import AbstractUnknown, ArrivalRate, Servers, WaitingRoom

FINDS = (Servers.name, WaitingRoom.name, ArrivalRate.name)

_FORMULA_SPACING = 1e-9
"""The relative precision of a rate found by formula."""
_ASIDE_RTOL = 0.05
_ASIDE_SECONDS = 5.0
"""The precision of, and the most time for, a figure that is shown beside the answer."""
_NOTABLE_ABANDONMENT = 0.01
"""From this share on, or a tenth of a target that is itself a share, abandonment earns a warning."""


def size(
    queue: Queue,
    metric: AbstractMetric,
    target: float,
    *,
    find: str = "servers",
    seed: int = 0,
    method: str = "auto",
    rtol: float = 0.005,
    confidence: float = 0.95,
    max_seconds: float = 60,
) -> Sizing:
    """The fewest servers, the fewest waiting places or the most traffic that brings a metric to `target` or below.

    Args:
        find: "servers", "waiting_room" or "arrival_rate". The queue's own value of it is ignored.
        rtol: the finest precision to go to. A step that even then cannot be told from the target is taken to miss it.
            It is also the spacing of the rates tried, where there is no formula.
        confidence: the probability that all the verdicts are right.
        seed, method, max_seconds: as for `estimate`; the time is for the whole search.

    Raises:
        ValueError: for bad input, such as a metric that more servers do not lower.

    >>> from jaxqueue import Exponential, Gamma, Poisson
    >>> size(Queue(Gamma(mean=0.02, scv=2), Exponential(mean=1), 0, waiting_room=0), Loss(), 1e-6)
    97 servers for a target of 1e-06 (Erlang B advises 87)
    >>> size(Queue(Poisson(0.9), Exponential(mean=1), 1), Loss(), 1e-6, find="waiting_room")
    109 waiting places for a target of 1e-06
    """
    began = time.monotonic()
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    check_question(queue, metric)
    target = checked_target(metric, target)
    unknown = _unknown(find, queue, metric, goal)
    unknown.check(target)
    search, step = _searched(unknown, target, method, goal)

    model = search.unknown.model_at(step)
    abandonment = _abandonment(model, metric, goal)
    doubts = _doubts(search, step)
    advice = erlang_servers(unknown, target, goal)
    return Sizing(
        servers=int(model.servers),
        target=target,
        estimate=search.seen[step],
        one_fewer=search.seen.get(step - 1),
        decided=search.meets(step) is True and search.meets(step - 1) is False,
        converged=not doubts and not search.stopped,
        erlang_formula=None if advice is None else erlang_name(queue),
        erlang_servers=advice,
        warnings=(*doubts, *_if_undecided(search, step), *_if_flattered(model, metric, target, abandonment)),
        seconds=time.monotonic() - began,
        find=unknown.name,
        waiting_room=model.waiting_room,
        arrival_rate=1 / model.mean_gap,
        abandonment=abandonment,
        model=model,
        labels=(search.unknown.label(step), search.unknown.label(step - 1)),
    )


def checked_target(metric: AbstractMetric, target: Any) -> float:
    value = checks.number("target", target, above=0)
    if metric.is_probability and value >= 1:
        raise InputError(f"target must be below 1 for {metric!r}, not {checks.shown(target)}; write 0.01 for 1%")
    return value


def _unknown(find: str, queue: Queue, metric: AbstractMetric, goal: Goal) -> AbstractUnknown:
    name = str(find).lower().replace("-", "_")
    if name not in FINDS:
        raise InputError(f"find={checks.shown(find)} is unknown; {checks.suggestion(name, FINDS)}")
    if name == ArrivalRate.name:
        return ArrivalRate(queue, metric, math.log1p(goal.rtol))
    return Servers(queue, metric) if name == Servers.name else WaitingRoom(queue, metric)


def _searched(unknown: AbstractUnknown, target: float, method: str, goal: Goal) -> tuple[Search, int]:
    """The finished search, and the step that it found."""
    search = Search(unknown, target, method, goal)
    if best_case := unknown.best_case():
        floor = search.refined(best_case)
        if not search.verdict(floor):
            raise InputError(f"no number of servers is shown to meet the target: with no waiting at all it is {floor}")
    step = search.run(first_guess(unknown, target, goal))
    if not isinstance(unknown, ArrivalRate):
        return search, step
    if step == unknown.least:
        raise InputError(
            f"the target is met even with {unknown.label(step)}, far more than the servers can carry, so it sets no "
            "limit to the traffic; size for Loss or ServiceLevel"
        )
    if method in ("auto", "exact") and search.seen[step].method == "exact":
        # The shape of a model can settle one rate and leave the next with no formula.
        with contextlib.suppress(InputError):
            finer = by_formula(unknown.just_above(step, _FORMULA_SPACING), target, goal)
            return finer, finer.run(Guess(finer.unknown.most))
    return search, step


def _abandonment(model: Queue, metric: AbstractMetric, goal: Goal) -> Estimate | None:
    """The share who abandon, where their leaving shortens the waits that the metric measures."""
    if model.effective_patience is None or not isinstance(metric, WaitAbove | MeanWait | MeanQueueLength):
        return None
    seconds = min(max(goal.deadline - time.monotonic(), 1e-3), _ASIDE_SECONDS)
    return estimate(
        model, Abandonment(), rtol=_ASIDE_RTOL, confidence=goal.confidence, seed=goal.seed, max_seconds=seconds
    )


def _doubts(search: Search, step: int) -> list[str]:
    """The warnings of those estimates that the answer rests on, and that cannot be trusted."""
    return [
        f"with {search.unknown.label(each)}: {warning}"
        for each in (step - 1, step)
        if each in search.seen and not search.is_trusted(search.seen[each])
        for warning in search.seen[each].warnings or ["the estimate did not converge"]
    ]


def _if_undecided(search: Search, step: int) -> list[str]:
    answer = search.unknown.label(step)
    if not search.meets(step):
        return [f"{search.stopped} before anything was shown to meet the target; it may be missed with {answer}"]
    if search.meets(step - 1) is False:
        return []
    if search.stopped:
        return [f"{search.stopped} before the search ended; the target is met with {answer}, perhaps easily"]
    return [
        f"the metric with {search.unknown.label(step - 1)} cannot be told from the target, so the safe answer is "
        f"{answer}; a smaller rtol (--rtol) or more time may settle it"
    ]


def _if_flattered(model: Queue, metric: AbstractMetric, target: float, abandonment: Estimate | None) -> list[str]:
    """Warnings where the metric looks good only because some customers are not served."""
    warnings = []
    if model.waiting_room and model.servers < model.offered_load and not isinstance(metric, Loss | OverflowBy):
        warnings.append("these servers cannot carry the load, and those turned away count as not waiting; check Loss")
    notable = min(_NOTABLE_ABANDONMENT, target / 10 if metric.is_probability else 1)
    if abandonment and abandonment.value >= notable:
        within = f"{metric.t:g}" if isinstance(metric, WaitAbove) else "t"
        warnings.append(
            f"{100 * abandonment.value:.3g}% of arrivals abandon at this answer, which flatters {metric!r}; to count "
            f"them as not served in time, size for ServiceLevel({within})"
        )
    return warnings
