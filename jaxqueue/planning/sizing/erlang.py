"""The same search on the Erlang model, by formula: as advice to compare with, and as a place to start."""

import contextlib
import copy
import dataclasses
import math

from ...engine.driver import Goal
from ...model.checks import InputError
from ...model.queue import Queue
from ...theory.textbook import erlang_model, peakedness
from .question import Question
from .search import Guess, Search
from .site import Site
from .unknowns import AbstractUnknown, Servers


def by_formula(question: Question, goal: Goal) -> Search:
    """A search that raises `InputError` where no formula applies."""
    return Search(question, "exact", dataclasses.replace(goal, deadline=math.inf))


def erlang_servers(question: Question, goal: Goal) -> int | None:
    """The servers that the Erlang model needs, if a queue's servers are sought and it has an answer."""
    if isinstance(question.unknown, Servers):
        with contextlib.suppress(InputError):
            return _solved(question, goal)[1]
    return None


def first_guess(question: Question, goal: Goal) -> Guess:
    """Where the Erlang model crosses the ceiling, and how steeply.

    Servers are corrected by Hayward's approximation: a queue of peakedness z behaves like the Erlang model with 1 / z
    of its arrivals and of its servers.
    """
    model = question.unknown.site.model
    bunching = peakedness(model) if isinstance(question.unknown, Servers) and isinstance(model, Queue) else 1.0
    with contextlib.suppress(InputError):
        search, step = _solved(question, goal, bunching)
        at = search.seen[step].log_value
        slope = at - search.seen[step - 1].log_value if step - 1 in search.seen else math.nan
        if not -math.inf < slope < 0:
            return Guess(math.ceil(step * bunching))
        crossing = step + (math.log(question.ceiling) - at) / slope
        return Guess(math.ceil(crossing * bunching), slope / bunching)
    return Guess(question.unknown.rough_guess())


def _solved(question: Question, goal: Goal, thinning: float = 1.0) -> tuple[Search, int]:
    model = question.unknown.site.model
    if not isinstance(model, Queue):
        raise InputError("a network has no Erlang model")
    site = Site(erlang_model(model, thinning))
    unknown: AbstractUnknown = Servers(site) if isinstance(question.unknown, Servers) else copy.copy(question.unknown)
    unknown.site = site
    search = by_formula(question._replace(unknown=unknown), goal)
    if (best_case := unknown.best_case(question.metric)) and not search.verdict(search.refined(best_case.model)):
        raise InputError("the Erlang model never meets the target")
    return search, search.run(Guess(unknown.rough_guess()))
