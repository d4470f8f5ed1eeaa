"""Planning for `Periodic` arrivals: at which times of the cycle the servers fill, and how a queue then builds.

With unlimited servers, the number present at time t is Poisson with mean m(t), the integral over age of the rate then
times P(service > age). Its tail is the guess by which `proposal` picks t, so an error here costs variance alone.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from ...model.checks import Floats
from ...model.tail import Tail
from ...model.varying import Periodic
from ..proposal import Cells, fine_at_both_ends, guess_poisson_tail

MOST_INTERVALS_AHEAD = 8192
"""Each interval up to a horizon needs cells of its own, so this bounds the time and the space that planning takes."""
_LAGS = 2048
"""Intervals back over which m(t) follows the rates. Older customers are taken to have come at the mean rate."""
_CELLS = 2**14
"""Shared among the intervals, from 8 to 256 each. It is the least size of a table, so fewer would save nothing."""
_NEGLIGIBLE = 8
"""Cells that together hold under e^-8 of the guessed answer have no say in how long a build-up may be."""


def cycle_cells(
    arrivals: Periodic,
    tail: Tail,
    count: float,
    horizon: float | None = None,
    needed: Callable[[Floats], Floats] | None = None,
) -> tuple[Cells, Floats]:
    """Cells with the chance that an arrival finds `count` present, and the greatest mean number present in each.

    They cover one cycle in steady state or else the time to `horizon`, in which the number `needed` grows.
    """
    rates = arrivals.rates
    width = arrivals.width
    intervals = np.arange(rates.size if horizon is None else math.ceil(horizon / width))
    # A quarter of the time between departures when `count` are in service.
    finest = tail.beyond[0] / count / 4
    edges = fine_at_both_ends(min(width, horizon or width), finest, int(np.clip(_CELLS // intervals.size, 8, 256)))

    lags = np.arange(_LAGS if horizon is None else min(_LAGS, intervals.size))
    left = tail.excess(np.column_stack([np.zeros_like(edges), edges[:, None] + width * lags]))
    earlier = intervals - lags[:, None]
    felt = rates[earlier % rates.size] * (horizon is None or earlier >= 0)
    older = left[:, -1:] * arrivals.mean_rate * (horizon is None or intervals >= lags.size)
    means = (np.maximum(-np.diff(left), 0) @ felt + older).T

    times = width * intervals[:, None] + edges
    means = np.maximum(means[:, :-1], means[:, 1:])
    chances = guess_poisson_tail(means, needed(times[:, :-1]) if needed else count)
    widths = np.diff(np.minimum(times, horizon or math.inf))
    phases = np.broadcast_to(intervals[:, None] % rates.size, widths.shape)
    with np.errstate(divide="ignore"):
        masses = np.log(rates[phases] * widths / (1 if horizon else rates.sum() * width))
    cells = Cells(
        phases=phases.ravel(),
        log_masses=masses.ravel(),
        log_chances=chances.ravel(),
        offsets=np.tile(edges[:-1], intervals.size),
        widths=widths.ravel(),
        times=math.inf if horizon is None else times[:, :-1].ravel(),
    )
    return cells, means.ravel()


@dataclasses.dataclass(frozen=True)
class CycleBuildUp:
    """The build-up of a queue under one tilt, from the start of each cell."""

    log_gains: Floats
    """The greatest log E[z^arrivals] e^(-drain * time), over the time that it takes."""
    arrivals: Floats
    """The mean number of plain arrivals in that time."""


def cycle_build_up(arrivals: Periodic, cells: Cells, factor: float, drain: float) -> CycleBuildUp:
    """Chernoff's bound is followed through two cycles, since a peak may build the queue in a finite time."""
    widths = np.tile(cells.widths, 2)
    expected = np.append(0.0, np.cumsum(np.tile(arrivals.rates[cells.phases], 2) * widths))
    logs = (factor - 1) * expected - drain * np.append(0.0, np.cumsum(widths))
    best = np.maximum.accumulate(logs[::-1])[::-1]
    tops = np.flatnonzero(logs == best)
    starts = np.arange(cells.phases.size)
    gains = best - logs
    return CycleBuildUp(
        log_gains=np.maximum(gains[starts], gains[starts + 1]),
        arrivals=expected[tops[np.searchsorted(tops, starts)]] - expected[starts],
    )


def with_build_up(cells: Cells, build_up: CycleBuildUp) -> tuple[Cells, float]:
    """The cells with the build-up in their chances, and the arrivals that all but the unlikeliest need for it."""
    cells = dataclasses.replace(cells, log_chances=cells.log_chances + build_up.log_gains)
    logs = cells.log_masses + cells.log_chances
    return cells, float(build_up.arrivals[logs > logsumexp(logs) - math.log(logs.size) - _NEGLIGIBLE].max())
