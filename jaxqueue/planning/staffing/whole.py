"""Every day of a forecast run as one: what given agents deliver, or the agents that deliver the target."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...logs.reading.runs import Run
from .carry_over import by_chain, by_simulation
from .days import Counts, Day, Delivered, days_of
from .markov import MarkovDay, is_markov
from .promise import OutOfTimeError, TooLargeError, Watch
from .simulated import Effort, simulate_day

UNKNOWN = -1
"""In place of the agents of a day that there was no time for."""

_MOST_CALLS_A_SECOND = 1e6
"""Neither the chain nor the fewest replications get through more, so a longer day is not begun."""
_OVERHEAD_CALLS = 500
"""The shortest day takes about as long as this many calls."""


class Outcome(NamedTuple):
    """For every row of the forecast."""

    agents: Counts
    delivered: Delivered
    warnings: list[str]


def run_days(forecast: Day, runs: list[Run], agents: Counts | None, watch: Watch, *, has_details: bool) -> Outcome:
    """With no `agents`, they are found. Without `has_details`, only the level and its error may be known."""
    days = list(days_of(forecast, runs, np.zeros(forecast.size, bool) if agents is None else agents > 0))
    distinct: dict[Hashable, tuple[Day, Counts | None]] = {}
    keys = []
    for rows, day in days:
        given = None if agents is None else agents[rows]
        keys.append((day.repeats, *(np.asarray(each).tobytes() for each in (day.rates, day.means, day.variations))))
        keys[-1] += (None if given is None else given.tobytes(),)
        distinct[keys[-1]] = day, given

    effort = Effort.for_calls(sum(day.calls.sum() for day, _ in distinct.values()))
    work_left = sum(_work(day) for day, _ in distinct.values())
    solved = {}
    warnings = []
    for key, (day, given) in distinct.items():
        work = _work(day)
        watch.begin_step(work / work_left, "agents for the day" if given is None else "the day as one")
        work_left -= work
        if given is not None and day.never_clears(given):
            solved[key] = given, Delivered.of_endless_queue(day, given)
            warnings.append(
                "round the clock these agents have less time than the calls need, so the queue never clears"
            )
        elif work > _MOST_CALLS_A_SECOND * watch.seconds_left:
            watch.was_cut_short = True
        else:
            try:
                solved[key] = _solved(day, given, effort, watch, has_details)
            except OutOfTimeError:
                continue
            except TooLargeError:
                warnings.append("a day has too many calls present at once to be run as one, so its figures are empty")

    found = np.zeros(forecast.size, np.int64) if agents is None else agents.copy()
    # Nobody calls in a closed interval.
    delivered = Delivered(np.ones(forecast.size), *np.zeros((len(Delivered._fields) - 1, forecast.size)))
    for (rows, day), key in zip(days, keys, strict=True):
        unsolved = np.where(day.rates > 0, UNKNOWN, 0) if agents is None else agents[rows], Delivered.unknown(day.size)
        found[rows], figures = solved.get(key, unsolved)
        for column, part in zip(delivered, figures, strict=True):
            column[rows] = part
    return Outcome(found, delivered, list(dict.fromkeys(warnings)))


def _work(day: Day) -> float:
    return float(day.calls.sum()) + _OVERHEAD_CALLS


def _solved(
    day: Day, agents: Counts | None, effort: Effort, watch: Watch, has_details: bool
) -> tuple[Counts, Delivered]:
    if agents is None:
        return by_chain(day, watch) if is_markov(day, None) else by_simulation(day, effort, watch)
    if not is_markov(day, agents):
        return agents, simulate_day(day, agents, effort, watch, has_details=has_details)
    chain = MarkovDay(day, watch)
    return agents, chain.delivered(agents, chain.course(agents), with_waits=has_details)
