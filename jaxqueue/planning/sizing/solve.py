"""`size`: check the question, search, and say how far to trust the answer."""

import contextlib
import time
from typing import Any

from ...engine.driver import Goal
from ...estimate import beyond_traces, checked_goal
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.network import Model
from ...model.schedule import most_servers
from ...theory.textbook import erlang_name
from . import report
from .erlang import by_formula, erlang_servers, first_guess
from .question import Question, checked_question
from .result import Sizing
from .search import Guess, Search
from .unknowns import ArrivalRate

_FORMULA_SPACING = 1e-9
"""The relative precision of a rate found by formula."""


def size(
    queue: Model,
    metric: AbstractMetric,
    target: float,
    *,
    find: str = "servers",
    station: str | None = None,
    seed: int = 0,
    method: str = "auto",
    rtol: float = 0.005,
    confidence: float = 0.95,
    max_seconds: float = 60,
) -> Sizing:
    """Find the fewest servers, the fewest waiting places or the most traffic at which a metric meets a target.

    The search starts from Hayward's approximation, and refines only the estimates that are close to the target. It
    takes the metric to improve as servers or places are added, and as traffic falls.

    Args:
        queue: a `Queue` or a `Network`.
        metric: one that more servers improve.
        target: the most that the metric may be. For `ServiceLevel` it is the least, and for a quantile it is a time.
        find: "servers", "waiting_room" or "arrival_rate". The model's own value of it is ignored.
        station: in a network, the one whose servers or room are sought.
        rtol: the finest precision to go to. A step that even then cannot be told from the target is taken to miss it.
            It is also the spacing of the rates tried, where there is no formula.
        confidence: the probability that all the verdicts are right.
        seed, method, max_seconds: as for `estimate`; the time is for the whole search.

    Raises:
        ValueError: for bad input, such as a metric that more servers do not lower.

    Example:
        >>> import jaxqueue as jq
        >>> jq.size(jq.Queue(jq.Gamma(mean=0.02, scv=2), jq.Exponential(1), 0, waiting_room=0), jq.Loss(), 1e-6)
        97 servers for a target of 1e-06 (Erlang B advises 87)
        >>> jq.size(jq.Queue(jq.Poisson(0.9), jq.Exponential(1), 1), jq.Loss(), 1e-6, find="waiting_room")
        109 waiting places for a target of 1e-06

    References:
        Fredericks (1980), "Congestion in blocking systems: a simple approximation technique", for Hayward's
        approximation.
    """
    began = time.monotonic()
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    question = checked_question(queue, metric, target, find, station, goal.rtol)
    search, step = _searched(question, method, goal)

    site = search.question.unknown.at(step)
    abandonment = report.abandonment(site, metric, goal)
    doubts = report.doubts(search, step)
    if question.bounded.is_probability and question.bounded.is_steady_state:
        doubts += beyond_traces(queue, question.ceiling)
    advice = erlang_servers(question, goal)
    # A rate found by formula has no next one that differs in any digit shown.
    has_next = step - 1 in search.seen and search.question.unknown is question.unknown
    textbook: Any = queue
    return Sizing(
        servers=int(most_servers(site.servers)),
        target=question.target,
        estimate=report.as_asked(search, step, method, goal),
        one_fewer=report.as_asked(search, step - 1, method, goal) if has_next else None,
        decided=search.meets(step) is True and search.meets(step - 1) is False,
        converged=not doubts and not search.stopped,
        erlang_formula=None if advice is None else erlang_name(textbook),
        erlang_servers=advice,
        warnings=(*doubts, *report.if_undecided(search, step), *report.if_flattered(site, question, abandonment)),
        seconds=time.monotonic() - began,
        find=question.unknown.name,
        waiting_room=site.waiting_room,
        arrival_rate=site.arrival_rate,
        station=site.station,
        abandonment=abandonment,
        model=site.model,
        labels=(search.question.unknown.label(step), search.question.unknown.label(step - 1)),
    )


def _searched(question: Question, method: str, goal: Goal) -> tuple[Search, int]:
    """The finished search, and the step that it found."""
    unknown = question.unknown
    search = Search(question, method, goal)
    _require_reachable(search, method, goal)
    step = search.run(first_guess(question, goal))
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
            finer = unknown.just_above(step, _FORMULA_SPACING)
            by_finer = by_formula(question._replace(unknown=finer), goal)
            return by_finer, by_finer.run(Guess(finer.most))
    return search, step


def _require_reachable(search: Search, method: str, goal: Goal) -> None:
    """Refuse a target that is missed even when nobody waits for the servers in question."""
    question = search.question
    best_case = question.unknown.best_case(question.metric)
    if best_case is None:
        return
    best_case.model.require_steady_state()
    try:
        floor = search.refined(best_case.model, method="auto")
    except InputError:
        # With so many servers the question may lose its sense, as a loss does where nobody can be turned away.
        return
    if search.verdict(floor) is False or (search.verdict(floor) is None and floor.converged):
        where = "at all" if best_case.station is None else f"at {best_case.station!r}"
        sought = "arrival rate" if isinstance(question.unknown, ArrivalRate) else "number of servers"
        shown = report.from_bounded(best_case, question.metric, floor, "auto", goal)
        raise InputError(f"no {sought} is shown to meet the target: with no waiting {where}, the metric is {shown}")
