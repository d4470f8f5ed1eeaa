"""The same search on the Erlang model, by formula: as advice to compare with, and as a place to start."""

import contextlib
import copy
import dataclasses
import math

from ...engine.driver import Goal
from ...model.checks import InputError
from ...theory.textbook import erlang_model, peakedness
from .search import Guess, Search
from .unknowns import AbstractUnknown, Servers


def by_formula(unknown: AbstractUnknown, target: float, goal: Goal) -> Search:
    """A search that raises `InputError` where no formula applies."""
    return Search(unknown, target, "exact", dataclasses.replace(goal, deadline=math.inf))


def erlang_servers(unknown: AbstractUnknown, target: float, goal: Goal) -> int | None:
    """The servers that the Erlang model needs, if servers are sought and it has an answer."""
    if isinstance(unknown, Servers):
        with contextlib.suppress(InputError):
            textbook = Servers(erlang_model(unknown.queue), unknown.metric)
            return by_formula(textbook, target, goal).run(Guess(textbook.rough_guess()))
    return None


def first_guess(unknown: AbstractUnknown, target: float, goal: Goal) -> Guess:
    """Where the Erlang model crosses the target, and how steeply.

    Servers are corrected by Hayward's approximation: a queue of peakedness z behaves like the Erlang model with 1 / z
    of its arrivals and of its servers.
    """
    bunching = 1.0
    with contextlib.suppress(InputError):
        textbook = copy.copy(unknown)
        textbook.queue = erlang_model(unknown.queue)
        if isinstance(unknown, Servers):
            bunching = peakedness(unknown.queue)
            textbook = Servers(erlang_model(unknown.queue, bunching), unknown.metric)
        search = by_formula(textbook, target, goal)
        step = search.run(Guess(textbook.rough_guess()))
        at = search.seen[step].log_value
        slope = at - search.seen[step - 1].log_value if step - 1 in search.seen else math.nan
        if not -math.inf < slope < 0:
            return Guess(math.ceil(step * bunching))
        crossing = step + (math.log(target) - at) / slope
        return Guess(math.ceil(crossing * bunching), slope / bunching)
    return Guess(unknown.rough_guess())
