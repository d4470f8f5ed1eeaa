"""Agents with which every interval is delivered its target when the day runs as one.

The aim is that of Feldman, Mandelbaum, Massey and Whitt, "Staffing of time-varying queues to achieve time-stable
performance", 2008. Here the chain chooses each interval's agents in turn, given the queue that the earlier ones leave.
Where the chain is not exact, its targets are shifted by how far simulation finds it out, and it chooses again.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...logs.reading.cells import Mask
from ...model.checks import Floats, InputError
from ...model.queue import MOST_SERVERS
from ...search import Look, fewest
from .alone import look_at
from .chain import Law
from .days import Counts, Day, Delivered
from .markov import SETTLED, Interval, MarkovDay
from .promise import OutOfTimeError, Watch
from .simulated import Effort, simulate_day

_ROUGHNESS = (4, 1.5)
"""Of the simulations that correct the chain, as multiples of the final error."""
_LARGEST_SHIFT = 3.0
"""In log odds. Beyond it one of the two levels is near 0 or 1, and says little of the target."""
_KNOCK_ON_INTERVALS = 3
_FORGOTTEN_AFTER = 8
"""Handle times, after which an empty start hardly shows."""


class Aims(NamedTuple):
    """For each interval, the least level and the most occupancy."""

    levels: Floats
    occupancies: Floats

    @staticmethod
    def of(day: Day) -> "Aims":
        limit = day.promise.max_occupancy
        return Aims(np.full(day.size, day.promise.service_level), np.full(day.size, limit if limit < 1 else math.inf))

    def look(self, row: int, agents: int, found: Interval) -> Look:
        if agents and found.busy > self.occupancies[row] * agents:
            return Look(False, math.nan)
        return look_at(found.level, self.levels[row])


def by_chain(day: Day, watch: Watch) -> tuple[Counts, Delivered]:
    """For a day that `is_markov`. With one agent fewer in any interval, some interval would miss."""
    chain = MarkovDay(day, watch)
    aims = Aims.of(day)
    agents, course = _in_turn(chain, aims, None, watch)
    while True:
        is_short = np.full(day.size, day.never_clears(agents))
        if not is_short.any():
            course = chain.course(agents, course[-1].end if day.repeats else None)
            is_short = np.array([not aims.look(row, agents[row], each).meets for row, each in enumerate(course)])
        if not is_short.any():
            break
        agents = agents + is_short
    try:
        # With one agent fewer more callers hang up, which can leave one to spare elsewhere. So go round until none is.
        row = 0
        unchanged = 0
        while unchanged < day.size:
            watch.show(unchanged / day.size)
            if agents[row] and (changed := _with_one_fewer(chain, aims, agents, course, row)):
                agents[row] -= 1
                course = [changed.get(index, each) for index, each in enumerate(course)]
                unchanged = 0
            else:
                row = (row + 1) % day.size
                unchanged += 1
        return agents, chain.delivered(agents, course, with_waits=True)
    except OutOfTimeError:
        return agents, chain.delivered(agents, course, with_waits=False)


def by_simulation(day: Day, effort: Effort, watch: Watch) -> tuple[Counts, Delivered]:
    """For any day. When time runs short it gives the last agents that were simulated, which may miss."""
    chain = MarkovDay(day, watch, is_guide=True)
    wanted = Aims.of(day)
    # Aiming a little high leaves fewer intervals to mend, and each round of mending is a whole simulation.
    margin = min(effort.error / 2, (1 - day.promise.service_level) / 50)
    aimed = wanted._replace(levels=wanted.levels + margin)
    limits_occupancy = day.promise.max_occupancy < 1
    agents, guided = _in_turn(chain, wanted, None, watch)
    best = agents, Delivered.unknown(day.size)
    try:
        for roughness in _ROUGHNESS:
            rough = effort.rougher(roughness)
            found = simulate_day(day, agents, rough, watch, has_details=limits_occupancy)
            best = agents, found
            agents, guided = _in_turn(chain, _corrected(aimed, agents, guided, found), agents, watch)
        while True:
            found = simulate_day(day, agents, effort, watch, has_details=limits_occupancy)
            best = agents, found
            is_short = (found.level < wanted.levels) | (found.occupancy > wanted.occupancies)
            if not is_short.any() or watch.step_is_over():
                break
            agents = agents + _additions(day, found, is_short)
        if not limits_occupancy:
            # The details cost as much again, and settle nothing.
            details = simulate_day(day, agents, rough, watch, has_details=True)
            best = agents, details._replace(level=found.level, error=found.error)
    except OutOfTimeError:
        pass
    return best


def _additions(day: Day, found: Delivered, is_short: Mask) -> Counts:
    """For the intervals that are short, and for those just after them that would become so."""
    slack = np.nan_to_num(found.level - day.promise.service_level, nan=1.0)
    if day.promise.patience is not None:
        # Callers who no longer hang up are still being served in the next intervals, and lower their level a little.
        for _ in range(_KNOCK_ON_INTERVALS):
            is_short = is_short | (np.roll(is_short, 1) & (slack < found.error / 2))
    # Near a usual target, sqrt(load) agents more would add under a half to the level.
    return np.where(is_short, np.maximum(-2 * slack * np.sqrt(day.loads), 1), 0).astype(np.int64)


def _in_turn(chain: MarkovDay, aims: Aims, guesses: Counts | None, watch: Watch) -> tuple[Counts, list[Interval]]:
    """The fewest agents for each interval in order, as if they stayed until its callers were answered."""
    day = chain.day
    agents = np.zeros(day.size, np.int64)
    course: dict[int, Interval] = {}
    law = chain.opening
    margin = 0.0
    lead_in = math.ceil(_FORGOTTEN_AFTER * day.means.max() / day.width) if day.repeats else 0
    for index in range(-lead_in, day.size):
        watch.show(max(index, 0) / day.size)
        row = index % day.size
        # The calls in progress move towards the load, and the agents keep about the same margin over them.
        lag = special.exprel(-day.width / day.means[row])
        expected = lag * law.mean_busy + (1 - lag) * day.loads[row]
        guess = round(expected + margin * math.sqrt(expected)) if guesses is None else int(guesses[row])
        agents[row], course[row] = _fewest_for(chain, aims, law, row, guess)
        margin = (agents[row] - expected) / math.sqrt(expected) if day.rates[row] else margin
        law = course[row].end
    return agents, [course[row] for row in range(day.size)]


def _fewest_for(chain: MarkovDay, aims: Aims, law: Law, row: int, guess: int) -> tuple[int, Interval]:
    if not chain.day.rates[row]:
        return 0, chain.run(law, row, 0)
    tried = {}

    def look(count: int) -> Look:
        tried[count] = chain.run(law, row, count)
        return aims.look(row, count, tried[count])

    guess = max(guess, 1)
    count = fewest(look, 1, MOST_SERVERS, guess, slope=-1.5 / math.sqrt(guess))
    if count is None:
        raise InputError(f"more than {MOST_SERVERS:,} agents would be needed; check the units")
    return count, tried[count]


def _with_one_fewer(
    chain: MarkovDay, aims: Aims, agents: Counts, course: list[Interval], row: int
) -> dict[int, Interval] | None:
    """The intervals that change if one agent goes from `row`, or None if any would miss."""
    day = chain.day
    fewer = agents - (np.arange(day.size) == row)
    if day.never_clears(fewer):
        return None
    changed: dict[int, Interval] = {}

    def meets(index: int) -> bool:
        here = index % day.size
        before = (index - 1) % day.size
        start = changed.get(before, course[before]).end if here or day.repeats else chain.opening
        changed[here] = chain.run(start, here, fewer)
        return aims.look(here, fewer[here], changed[here]).meets

    # Later intervals inherit a longer queue, until the difference dies away.
    index = row
    while day.repeats or index < day.size:
        old = changed.get(index % day.size, course[index % day.size])
        if not meets(index):
            return None
        if changed[index % day.size].end.distance(old.end) < SETTLED:
            break
        index += 1
    # Callers of earlier intervals may still be waiting in this one.
    reach = min(math.ceil(day.promise.within / day.width), day.size - 1 if day.repeats else row)
    return changed if all(meets(index) for index in range(row - 1, row - 1 - reach, -1)) else None


def _corrected(wanted: Aims, agents: Counts, guided: list[Interval], found: Delivered) -> Aims:
    """What the chain must aim at for the simulated day to meet the `wanted` aims."""
    levels, busy = np.array([(each.level, each.busy) for each in guided]).T
    # No level is taken to be nearer to 0 or 1 than its own error.
    edge = np.clip(np.nan_to_num(found.error) / 2, 1e-6, 0.5)
    shift = special.logit(np.clip(found.level, edge, 1 - edge)) - special.logit(np.clip(levels, edge, 1 - edge))
    shift = np.clip(np.nan_to_num(shift), -_LARGEST_SHIFT, _LARGEST_SHIFT)
    is_seen = (found.occupancy > 0) & (found.occupancy < 1)
    ratio = np.where(is_seen, busy / np.where(is_seen, found.occupancy * agents, 1), 1)
    return Aims(special.expit(special.logit(wanted.levels) - shift), wanted.occupancies * ratio)
