"""Planning how varying arrivals fill the servers: where time 0 falls, and the chain's tilts."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ...model.checks import Floats
from ...model.metrics import OverflowBy
from ...model.queue import Queue
from ...model.varying import MarkovModulated, Periodic
from ...theory.decay import BuildUp
from ..method import no_tilt
from ..overflow.given import departures, still_needed
from ..proposal import Cells, fine_at_both_ends, guess_poisson_tail
from .chain import Favour, favour_for
from .cycle import MOST_INTERVALS_AHEAD, cycle_cells

_MOST_OWN_TILTS = 8


class Filling(NamedTuple):
    cells: Cells
    favours: list[Favour]
    most: float
    """The greatest mean number present."""
    ceiling: float = math.inf
    """On the tilt. Where customers wait, a quiet time can find the servers full of a backlog from the peak, with far
    fewer present than they would need. So no time is tilted much harder than the likeliest one."""


def _ceiling(theta: float) -> float:
    return 1.25 * max(theta, 0) + 0.01


def steady_filling(
    queue: Queue, arrivals: MarkovModulated | Periodic, aimed: BuildUp, log_gains: Floats | float = 0.0
) -> Filling:
    """`log_gains` favours some phases further."""
    count, waits = aimed.count, queue.waiting_room != 0
    if isinstance(arrivals, Periodic):
        cells, means = cycle_cells(arrivals, aimed.tail, count)
        ceiling = _ceiling(math.log(count / means.max())) if waits else math.inf
        # Below this mean the tilt would pass the ceiling, so the chance falls only as a tilt at the ceiling says.
        least = count * math.exp(-ceiling)
        if waits:
            chances = guess_poisson_tail(np.maximum(means, least), count) - math.expm1(ceiling) * np.maximum(
                least - means, 0
            )
            cells = dataclasses.replace(cells, log_chances=chances)
        return Filling(cells, [], float(means.max()), ceiling)

    with np.errstate(divide="ignore"):
        masses = np.log(arrivals.arrival_shares)
    # A rare phase needs no tilt to stay in, once time 0 is known to fall in it. So each gets a tilt of its own.
    phases = np.arange(masses.size)
    tilts = phases * (phases.size <= _MOST_OWN_TILTS)
    weights = [np.where(tilts == tilt, np.maximum(masses + log_gains, -1e4), -np.inf) for tilt in np.unique(tilts)]
    favours = [favour_for(arrivals, aimed.tail, count, each) for each in weights]

    def by_phase() -> Floats:
        return np.array([_log_chance(favour, 1.0, count) for favour in favours])[tilts, phases] + log_gains

    ceiling = _ceiling(favours[tilts[np.argmax(masses + by_phase())]].theta) if waits else math.inf
    favours = [
        favour_for(arrivals, aimed.tail, count, each, ceiling=ceiling) if favour.theta > ceiling else favour
        for favour, each in zip(favours, weights, strict=True)
    ]
    return Filling(
        Cells(phases, masses, by_phase(), tilts=tilts), favours, arrivals.rates.max() * aimed.tail.beyond[0], ceiling
    )


def _log_chance(favour: Favour, part: Floats | float, count: Floats | float) -> Floats:
    """Chernoff's bound by phase, with a saddlepoint's factor, when only a `part` of the past can contribute."""
    factor = np.log1p(-math.expm1(-favour.theta) * np.sqrt(2 * np.pi * count))
    return np.minimum(favour.logs[0] * part - favour.theta * count - factor, 0)


def filling_ahead(
    queue: Queue, arrivals: MarkovModulated | Periodic, aimed: BuildUp, metric: OverflowBy, memory: float
) -> Filling:
    """For the arrivals between a given state and a horizon."""
    tail, needed = aimed.tail, functools.partial(still_needed, queue, metric)
    if isinstance(arrivals, Periodic):
        if metric.t > MOST_INTERVALS_AHEAD * arrivals.width:
            raise no_tilt(f"t spans over {MOST_INTERVALS_AHEAD:,} intervals")
        cells, means = cycle_cells(arrivals, tail, aimed.count, metric.t, needed)
        return Filling(cells, [], float(means.max()))

    # The chain gets a tilt for each of a few times. A cell uses that of the next such time.
    marks = np.geomspace(min(memory, queue.service.mean) / 30, memory, 10)
    marks = np.sort(np.concatenate([marks, np.resize(np.append(metric.t, departures(metric, 5)), 6)]))
    edges = np.union1d(fine_at_both_ends(metric.t, queue.service.mean / aimed.count / 4, 128), marks)
    with np.errstate(divide="ignore"):
        rates = np.log(arrivals.phase_shares * arrivals.rates)
    favours = [favour_for(arrivals, tail, float(needed(mark * (1 - 1e-9))), rates, mark) for mark in marks]
    tilts: np.ndarray = np.searchsorted(marks, edges[1:])
    present = tail.beyond[0] - tail.excess(np.append(edges[1:], marks))
    parts, counts = present[: tilts.size] / present[tilts.size + tilts], needed(edges[:-1])
    chances = [_log_chance(favours[tilt], *rest) for tilt, *rest in zip(tilts, parts, counts, strict=True)]
    widths, times, tilts = (np.repeat(values, rates.size) for values in (np.diff(edges), edges[:-1], tilts))
    phases = np.arange(tilts.size) % rates.size
    cells = Cells(phases, rates[phases] + np.log(widths), np.ravel(chances), 0.0, widths, times, tilts)
    return Filling(cells, favours, arrivals.rates.max() * present.max())
