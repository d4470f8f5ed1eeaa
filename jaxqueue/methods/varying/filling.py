"""Planning how varying arrivals fill the servers: where time 0 falls, and the chain's tilts.

Both are proposals for importance sampling, made from Chernoff's bound on the number present with unlimited servers.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ...model.checks import Floats
from ...model.metrics import OverflowBy
from ...model.queue import Queue
from ...model.varying import MarkovModulated, Periodic
from ...process.given import departures, still_needed
from ...theory.decay import BuildUp
from ..method import NoTiltError
from ..proposal import Cells, fine_at_both_ends, guess_poisson_tail
from .chain import Favour, favour_for
from .cycle import MOST_INTERVALS_AHEAD, cycle_cells

_MOST_OWN_TILTS = 8
"""Each tilt takes a search and a set of tables. With more phases than this, they all share one."""
_SPREAD_MARKS = 10
"""Times ahead that get a tilt of the chain, evenly spread in the log. More would fit better, and plan more slowly."""
_DEPARTURE_MARKS = 5
"""More of them, at departures of those present at the start, where the number needed jumps."""
_CELLS_AHEAD = 128
"""Into which the time to a horizon is cut. A cell's guess is constant, so fewer would cost variance."""


class Filling(NamedTuple):
    cells: Cells
    favours: list[Favour]
    """The chain's tilts, which `cells.tilts` numbers. `Periodic` arrivals have none."""
    most: float
    """The greatest mean number present."""
    ceiling: float = math.inf
    """On the tilt. Where customers wait, a quiet time can find the servers full of a backlog from the peak, with far
    fewer present than they would need. So no time is tilted much harder than the likeliest one."""


def _ceiling(theta: float) -> float:
    """A quarter over the likeliest time's tilt. Higher suits quiet times with no backlog, and lower those with one."""
    return 1.25 * max(theta, 0) + 0.01


def steady_filling(
    queue: Queue, arrivals: MarkovModulated | Periodic, aimed: BuildUp, log_gains: Floats | float = 0.0
) -> Filling:
    """`log_gains` favours some phases further."""
    count = aimed.count
    waits = queue.waiting_room != 0
    if isinstance(arrivals, Periodic):
        cells, means = cycle_cells(arrivals, aimed.tail, count)
        ceiling = _ceiling(math.log(count / means.max())) if waits else math.inf
        # Below this mean the tilt would pass the ceiling, so the chance falls only as a tilt at the ceiling says.
        least = count * math.exp(-ceiling)
        if waits:
            shortfall = np.maximum(least - means, 0)
            chances = guess_poisson_tail(np.maximum(means, least), count) - math.expm1(ceiling) * shortfall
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
    most = arrivals.rates.max() * aimed.tail.beyond[0]
    return Filling(Cells(phases, masses, by_phase(), tilts=tilts), favours, most, ceiling)


def _log_chance(favour: Favour, part: Floats | float, count: Floats | float) -> Floats:
    """Chernoff's bound by phase, with a saddlepoint's factor, when only a `part` of the past can contribute."""
    factor = np.log1p(-math.expm1(-favour.theta) * np.sqrt(2 * np.pi * count))
    return np.minimum(favour.logs[0] * part - favour.theta * count - factor, 0)


def filling_ahead(
    queue: Queue, arrivals: MarkovModulated | Periodic, aimed: BuildUp, metric: OverflowBy, look_back: float
) -> Filling:
    """For the arrivals between a given state and a horizon. Those more than `look_back` ago no longer matter."""
    tail = aimed.tail
    needed = functools.partial(still_needed, queue, metric)
    if isinstance(arrivals, Periodic):
        if metric.t > MOST_INTERVALS_AHEAD * arrivals.width:
            raise NoTiltError(f"t spans over {MOST_INTERVALS_AHEAD:,} intervals")
        cells, means = cycle_cells(arrivals, tail, aimed.count, metric.t, needed)
        return Filling(cells, [], float(means.max()))

    # The chain gets a tilt for each of a few times. A cell uses that of the next such time.
    spread = np.geomspace(min(look_back, queue.service.mean) / 30, look_back, _SPREAD_MARKS)
    # Repeats keep the number of tilts fixed, so that plans share a compilation.
    jumps = np.resize(np.append(metric.t, departures(metric, _DEPARTURE_MARKS)), _DEPARTURE_MARKS + 1)
    marks = np.sort(np.concatenate([spread, jumps]))
    edges = np.union1d(fine_at_both_ends(metric.t, queue.service.mean / aimed.count / 4, _CELLS_AHEAD), marks)
    with np.errstate(divide="ignore"):
        rates = np.log(arrivals.phase_shares * arrivals.rates)
    favours = [favour_for(arrivals, tail, float(needed(mark * (1 - 1e-9))), rates, mark) for mark in marks]
    tilts: np.ndarray = np.searchsorted(marks, edges[1:])
    present = tail.beyond[0] - tail.excess(np.append(edges[1:], marks))
    parts = present[: tilts.size] / present[tilts.size + tilts]
    counts = needed(edges[:-1])
    chances = [_log_chance(favours[tilt], part, count) for tilt, part, count in zip(tilts, parts, counts, strict=True)]
    widths = np.repeat(np.diff(edges), rates.size)
    phases = np.arange(widths.size) % rates.size
    cells = Cells(
        phases=phases,
        log_masses=rates[phases] + np.log(widths),
        log_chances=np.ravel(chances),
        widths=widths,
        times=np.repeat(edges[:-1], rates.size),
        tilts=np.repeat(tilts, rates.size),
    )
    return Filling(cells, favours, arrivals.rates.max() * present.max())
