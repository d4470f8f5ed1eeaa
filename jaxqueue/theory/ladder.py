"""The Wiener-Hopf factors of GI/G/1: the laws of an idle period and of a ladder height.

The steady-state wait is the maximum of the walk with steps service - gap, and so the sum of the heights by which that
walk beats its own record. Their law is defective. With V a service, P(height > x) is the sum of P(V > x + y) over the
points y of a renewal process: one gap, and then idle periods. With Poisson arrivals those points are Poisson too.
Otherwise the two factors are found from each other in turn, on a lattice.
"""

import dataclasses
import functools
import math

import numpy as np
import scipy

from ..model.checks import Floats
from ..model.laws import AbstractLaw
from ..model.pieces import float_grid, pieces_of
from .relaxation import bulk_scv
from .survival import survival_of

USUAL_FINENESS = 2
GREATEST_FINENESS = 4
"""Each step of fineness halves the lattice's spacing and doubles its reach."""

_MOST_ROUNDS = 60
"""A limit only: the two factors are found from each other until the idle period's law stops moving."""


@dataclasses.dataclass(frozen=True, eq=False)
class Ladder:
    """The renewal measure: `masses` at `depths`, and a constant `density` from `flat_from` on."""

    service: AbstractLaw
    depths: Floats
    masses: Floats
    flat_from: float
    density: float

    def tail(self, heights: Floats) -> Floats:
        """The chance of a new record, by more than each of `heights`."""
        tail = survival_of(self.service)
        parts = np.array_split(heights, 1 + heights.size // 256)
        near = [np.exp(-tail.hazard(part[:, None] + self.depths)) @ self.masses for part in parts]
        return np.concatenate(near) + self.density * tail.excess(heights + self.flat_from)


@functools.lru_cache(maxsize=8)
def ladder(gaps: AbstractLaw, service: AbstractLaw, fineness: int) -> Ladder:
    """The ladder of a queue with a load under 1."""
    if gaps.is_exponential:
        return Ladder(service, np.zeros(0), np.zeros(0), 0.0, 1 / gaps.mean)
    depths, masses, flat_from, density = _lattice(gaps, service, fineness).renewals()
    # By Wald's identity there is no record with probability drift / mean idle period, which fixes the scale.
    record = Ladder(service, depths, masses, flat_from, density).tail(np.zeros(1))[0]
    scale = 1 / (record + (gaps.mean - service.mean) * density)
    return Ladder(service, depths, masses * scale, flat_from, density * scale)


def idle_transform(gaps: AbstractLaw, service: AbstractLaw, rate: float, fineness: int) -> float:
    """(1 - E exp(-rate I)) / (rate E I), for an idle period I."""
    lattice = _lattice(gaps, service, fineness)
    falls = np.exp(-rate * lattice.step * np.arange(lattice.idle.size))
    return float(falls @ lattice.idle) * -math.expm1(-rate * lattice.step) / (rate * lattice.mean_idle)


class _Lattice:
    """Both laws rounded up or down to multiples of `step`, at random so that their means are kept.

    `idle[j]` is proportional to P(idle period > j steps), and `mean_idle` to the mean in the same proportion. What lies
    past the lattice's reach, which matters when both tails are long, is given its asymptotic shape on a coarse grid.
    """

    def __init__(self, gaps: AbstractLaw, service: AbstractLaw, fineness: int) -> None:
        self._gaps = gaps
        size = 2 ** (11 + 2 * fineness)
        self.step = step = _coarsest_step(gaps, service) / 2**fineness
        points = step * np.arange(2 * size + 1)
        drift = gaps.mean - service.mean
        gap_law = survival_of(gaps)
        service_law = survival_of(service)
        gap_excess = gap_law.excess(points)
        service_excess = service_law.excess(points)
        gap_tail = -np.diff(gap_excess) / step
        service_tail = -np.diff(service_excess) / step
        self._gap_probs, service_probs = (-np.diff(tail[:size], prepend=1) for tail in (gap_tail, service_tail))

        self._points = points[:size]
        self._reach = step * (size - 0.5)
        edges = self._reach * float_grid(1.0, 2.0**60, 2)
        self._far = np.sqrt(edges[:-1] * edges[1:])
        self._widths = np.diff(edges)
        shares = np.maximum(-np.diff(service_law.excess(edges)), 0) + 1e-300 * (edges[:-1] == edges[0])
        shares /= shares.sum()
        knots = np.linspace(0, self._reach, 33)
        far_idle = np.interp(self._points, knots, np.exp(-gap_law.hazard(knots[:, None] + self._far)) @ shares)
        far_excess = gap_law.excess(self._far) @ shares
        far_tails = np.exp(-service_law.hazard(knots[:, None] + self._far))

        sojourns = service_probs
        beyond = 0.0
        before = np.zeros(size)
        for _ in range(_MOST_ROUNDS):
            self.idle = _correlate(gap_tail, sojourns) + beyond * far_idle
            self.mean_idle = float(sojourns @ gap_excess[:size] + beyond * far_excess)
            self._lows = np.cumsum(_reciprocal(self.idle))
            self._sojourns = _merged(np.append(self._points, self._far), np.append(sojourns, beyond * shares), step, 1)
            if abs(self.idle / self.mean_idle - before).sum() * step < 1e-7:
                break
            before = self.idle / self.mean_idle
            tail = _correlate(service_tail, _convolve(self._lows, self._gap_probs))
            tail += service_excess[size:-1] / self.mean_idle + np.interp(self._points, knots, far_tails @ self._extra())
            tail /= tail[0] + drift / self.mean_idle
            sojourns = _convolve(_reciprocal(np.append(1.0, np.diff(tail))), service_probs)
            beyond = max(1 / (1 - tail[0]) - sojourns.sum(), 0)

    def _density(self, depths: Floats) -> Floats:
        """That of the renewal theorem, with the idle period cut off at each depth."""
        sojourns, masses = self._sojourns
        return 1 / (self.mean_idle - survival_of(self._gaps).excess(depths[:, None] + sojourns) @ masses)

    def _extra(self) -> Floats:
        """The renewals in each far cell, beyond those of the limiting density."""
        return (self._density(self._far) - 1 / self.mean_idle) * self._widths

    def renewals(self) -> tuple[Floats, Floats, float, float]:
        """The fields of a `Ladder`, up to a common factor.

        The first gap is not rounded. Over its second half, the lattice fades into the renewal theorem's density.
        """

        def kept(depths: Floats) -> Floats:
            return np.sin(np.pi * np.clip(1 - depths / self._reach, 0, 0.5)) ** 2

        pieces = pieces_of(self._gaps).summary
        knots = np.linspace(0.5, 1, 17) * self._reach
        later = _convolve(np.append(0.0, self._lows[1:]), self._gap_probs)
        # Rounding noise at a depth that no gap reaches would swamp a very rare record.
        later[later < 1e-10 * later.max()] = 0
        faded = self.step * np.interp(self._points, knots, self._density(knots)) * (1 - kept(self._points))
        first = self._lows[0] * np.exp(pieces.log_probs.ravel()) * kept(pieces.values.ravel())
        depths = np.concatenate([pieces.values.ravel(), self._points, self._far])
        masses = np.concatenate([first, later * kept(self._points) + faded, self._extra()])
        return *_merged(depths, masses, self.step * 2.0**-16, 8), self._reach, 1 / self.mean_idle


@functools.lru_cache(maxsize=4)
def _lattice(gaps: AbstractLaw, service: AbstractLaw, fineness: int) -> _Lattice:
    return _Lattice(gaps, service, fineness)


def _coarsest_step(gaps: AbstractLaw, service: AbstractLaw) -> float:
    """Small beside a service and beside the spread of a step, so long as 2^11 steps still span the longer gaps."""
    spread = math.hypot(gaps.mean * bulk_scv(gaps) ** 0.5, service.mean * bulk_scv(service) ** 0.5)
    pieces = pieces_of(gaps)
    long_gap = float(pieces.values[np.searchsorted(pieces.edges, 7.0) - 1, -1])
    return max(min(spread, 2 * service.mean, gaps.mean) / 16, max(8 * gaps.mean, long_gap) / 2**11)


def _merged(depths: Floats, masses: Floats, least: float, parts: int) -> tuple[Floats, Floats]:
    """Two points for each of so many parts of a doubling in depth, which keep its mass, mean and variance."""
    depths = depths[masses > 1e-250]
    masses = masses[masses > 1e-250]
    _, cells = np.unique(np.floor(parts * np.log2(np.maximum(depths, least))), return_inverse=True)
    totals = np.bincount(cells, masses)
    means = np.bincount(cells, masses * depths) / totals
    spreads = np.minimum(np.sqrt(np.bincount(cells, masses * (depths - means[cells]) ** 2) / totals), means)
    return np.append(means - spreads, means + spreads), np.tile(totals / 2, 2)


def _convolve(first: Floats, second: Floats) -> Floats:
    size = 2 * first.size
    return scipy.fft.irfft(scipy.fft.rfft(first, size) * scipy.fft.rfft(second, size))[: first.size]


def _correlate(long: Floats, short: Floats) -> Floats:
    """The sum over i of short[i] long[i + j], for `long` of twice the length."""
    return scipy.fft.irfft(scipy.fft.rfft(long) * scipy.fft.rfft(short, long.size).conj())[: short.size]


def _reciprocal(series: Floats) -> Floats:
    """The power series 1 / series, read on a circle just inside the unit one so that far terms do not wrap round."""
    damping = np.exp(-7.0 * np.arange(series.size) / series.size)
    return scipy.fft.irfft(1 / scipy.fft.rfft(series * damping, 4 * series.size))[: series.size] / damping
