"""State-dependent importance sampling of an arrival's past: the tilt for each age and each number still needed.

The tilt is that of Blanchet and Lam, "Rare-Event Simulation for Many-Server Queues" (2014), section 3.2. At age t, let

    m = 1 + (e^theta - 1) P(service > t).

A service reaches time 0 with probability e^theta P(service > t) / m, and the next gap U is tilted by exp(-eta U), where
E exp(-eta U) = 1 / m. The paper fixes theta. Here it is *aimed* again at every arrival, so that as many more customers
are present, on average, as are needed. Each draw comes with its exact likelihood ratio, under a tilt that was chosen
before it was made, so the roughness of these tables costs variance and never causes bias.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import erfcx

from ...engine.hazards import NEVER, HazardTable
from ...engine.lookup import lookup_buffers, table, take
from ...model.checks import Floats
from ...model.pieces import pieces_of
from ...model.tail import Tail
from ...theory.decay import BuildUp, log_factor
from ...theory.transform import log_one_minus_exp
from ..horizons import usual_tilt_range
from .gap_tilt import GapTilt, choose_levels

ABOVE_MINUS_ONE = -0.99999994
"""The float32 next above -1, at which `log1p` is still finite."""

_MOST_COLUMNS = 1200
"""More columns follow the ideal tilt more closely, and take longer to plan."""
_LEAST_ENTRIES = 2**16
"""The tables by column and row are padded to this, so that most plans share one compilation."""
_LEVEL_BITS = 16
"""Two levels of eta share an int32, to be read at once. The kernel unpacks them in the same way."""
_ROWS_PER_ROOT = 4
"""The number needed has a row to itself up to the square of this. Then rows are half a Poisson deviation apart."""
_DEFENSIVE_DRAWS = 0.02
"""Draws per replication that ignore the tilt. More would bound the weights more tightly, and miss the event more."""
_STEEPEST_RISE = 5
"""Of the equilibrium hazard within a cell. At the end of a bounded law it jumps to `NEVER`, which no line follows."""
_DROP_SHARE = 0.6
"""The tilt of a gap may be relaxed from the age at which the usual eta has fallen to this share of its value..."""
_RELAXED_UNDER = 0.7
"""...if the aimed eta there is under this share of its own. Relaxing sooner trades hits for tamer weights."""
_FINE_TILTS = 160
"""Points of the grid of theta over its usual range. These trade the precision of the aim for planning time."""
_COARSE_TILTS = 96
_COARSE_RANGE = 24
"""How much further theta may go for a path that has fallen far behind: e^24 times more for each customer."""
_Z_SCORES = np.linspace(-3, 60, 2000)
_MILLS = np.sqrt(2 / np.pi) / erfcx(_Z_SCORES / np.sqrt(2))
"""The normal law's inverse Mills ratio at each of those."""


class Aim(eqx.Module):
    """Ages fall in fine cells, which follow the service law, and cells in columns, which share a tilt.

    A column has a row for each number of customers still needed.
    """

    service: HazardTable
    equilibrium_hazards: np.ndarray
    equilibrium_slopes: np.ndarray
    drop_ages: np.ndarray
    """By cell: the age past which a gap's tilt is relaxed."""
    column_starts: np.ndarray
    """By cell: where its column begins in `boosts` and `levels`."""
    boosts: np.ndarray
    """log(e^theta - 1)."""
    levels: np.ndarray
    """The level of eta before the drop age, and in the high bits that after it."""
    gap_tilt: GapTilt

    def __init__(self, build_up: BuildUp, unit: float, headroom: float) -> None:
        """Theta may rise at most `headroom` above the build-up's own tilt."""
        tail = build_up.tail
        ages = fine_ages(tail)
        self.service = HazardTable(tail, ages, unit)
        with np.errstate(divide="ignore"):
            equilibrium = np.clip(-np.log(tail.excess(ages) / build_up.service.mean), 0, NEVER)
        rises = np.clip(np.diff(equilibrium), 0, _STEEPEST_RISE)
        self.equilibrium_hazards = table(equilibrium)
        self.equilibrium_slopes = table(np.append(rises / np.diff(ages) * unit, 0))

        columns = _columns(build_up, ages, np.minimum(tail.hazard(ages), NEVER))
        _, first_cells = np.unique(columns, return_index=True)
        edges = ages[first_cells]
        needs = _row_needs(int(build_up.count))
        thetas, etas, column_hazards = solve_aim(build_up, edges, needs, headroom)
        self.column_starts = table(columns * needs.size, np.int32)

        # Defensive sampling: every draw keeps about this chance of going against the tilt, which bounds its ratio.
        # The floor keeps the ceiling finite at ages that every service outlasts.
        arrivals = build_up.load + build_up.extra_arrivals()
        defence = _DEFENSIVE_DRAWS / max(arrivals, build_up.count)
        boosts = thetas + log_one_minus_exp(-thetas)
        ceiling = column_hazards + np.log(np.maximum(-np.expm1(-column_hazards) / defence, 1e-3))
        self.boosts = table(np.clip(boosts, -NEVER, ceiling[:, None]), least=_LEAST_ENTRIES)

        # Where m falls off, as when a mass of short services ends, a gap must not stay tilted past that age:
        # the long gaps that do pass would carry weights of infinite variance.
        usual = np.minimum.accumulate(build_up.growth.eta(log_factor(build_up.tilt, column_hazards)))
        drops = np.minimum(np.searchsorted(-usual, -_DROP_SHARE * usual, side="right"), edges.size - 1)
        later_etas = np.where(etas[drops] < _RELAXED_UNDER * etas, etas[drops] / 2, etas)
        self.drop_ages = table(edges[drops][columns] / unit)

        grid = choose_levels(build_up.growth, float(usual[0]), float(etas.max()), arrivals)
        levels, later_levels = np.searchsorted((grid[1:] + grid[:-1]) / 2, [etas, later_etas])
        self.levels = table(levels | later_levels << _LEVEL_BITS, np.int32, least=_LEAST_ENTRIES)
        self.gap_tilt = GapTilt(pieces_of(build_up.gaps).summary, grid, defence, unit)

    def tilt_gap(self, draws: Array, cell: Array, age: Array, needed: Array) -> tuple[Array, Array]:
        """The hazard of the gap that leads further back from `age`, and its log likelihood ratio."""
        packed = take(self.levels, self._entry(cell, needed))
        levels = packed & (2**_LEVEL_BITS - 1)
        return self.gap_tilt(draws, levels, take(self.drop_ages, cell) - age, packed >> _LEVEL_BITS)

    def tilt_service(self, draws: Array, cell: Array, threshold: Array, needed: Array) -> tuple[Array, Array]:
        """The hazard of a service that must pass `threshold` to reach time 0, and its log likelihood ratio."""
        return favour_passing(draws, threshold, take(self.boosts, self._entry(cell, needed)))

    def equilibrium_hazard(self, cell: Array, age: Array) -> Array:
        """-log of the chance that a service in progress has more than `age` left."""
        into_cell = age - take(self.service.ages, cell)
        return take(self.equilibrium_hazards, cell) + take(self.equilibrium_slopes, cell) * into_cell

    def buffers(self) -> tuple[np.ndarray, ...]:
        """The arrays in the order that the kernel reads them."""
        service = *lookup_buffers(self.service.cell_of), self.service.ages, self.service.hazards, self.service.slopes
        return *service, self.drop_ages, self.column_starts, self.boosts, self.levels, *self.gap_tilt.buffers()

    def _entry(self, cell: Array, needed: Array) -> Array:
        """The index into `boosts` and `levels`."""
        start = take(self.column_starts, cell)
        return start + jnp.minimum(needed, jnp.ceil(_ROWS_PER_ROOT * jnp.sqrt(needed))).astype(jnp.int32)


def favour_passing(draws: Array, threshold: Array, boost: Array) -> tuple[Array, Array]:
    """Turn standard exponentials into hazards whose odds of passing `threshold` are e^theta times greater.

    `boost` is log(e^theta - 1). With m = 1 + (e^theta - 1) e^-threshold, the hazard passes with probability
    e^(theta - threshold) / m. Returns the hazards and their log likelihood ratios, which are exact for any threshold.
    """
    log_m = jax.nn.softplus(boost - threshold)
    theta = jax.nn.softplus(boost)
    passing = draws - log_m + theta
    passes = passing > threshold
    short = -jnp.log1p(jnp.maximum(jnp.exp(log_m) * jnp.expm1(-draws), ABOVE_MINUS_ONE))
    return jnp.where(passes, passing, jnp.minimum(short, threshold)), log_m - jnp.where(passes, theta, 0)


def _row_needs(count: int) -> Floats:
    """The number needed that each row stands for. Rows are even in its square root, as its noise is."""
    rows = np.arange(min(count, np.ceil(_ROWS_PER_ROOT * np.sqrt(count))) + 2)
    middles = ((rows - 0.5) / _ROWS_PER_ROOT) ** 2 + 0.5
    return np.maximum(rows, np.where(rows > _ROWS_PER_ROOT**2, middles, 0))


@functools.lru_cache(maxsize=16)
def fine_ages(tail: Tail) -> Floats:
    """The tail's own knots, and enough more to follow the mean number left where the hazard is flat."""
    # Even steps in the square root of the share left, as the rows are; then steps of 5% in it, down to e^-30.
    hazards = np.append(-2 * np.log(np.arange(1, 4096) / 4096), np.arange(8, 30, 0.05))
    ages = np.union1d(tail.ages, tail.equilibrium_quantile(hazards))
    return ages[ages < 1e30 * tail.beyond[0]]


def _columns(build_up: BuildUp, ages: Floats, hazards: Floats) -> np.ndarray:
    """The column of each age. A new one starts when the number present, or log m, has moved enough to matter.

    Enough is a sixth of a Poisson deviation, or a sixth in the log, of the mean number still to come; or 1/32 in
    log m, which for a tilt over 8 is 1/256 of that tilt.
    """
    tilt = build_up.tilt
    present = np.maximum(np.interp(ages, build_up.tail.ages, build_up.present(tilt)), 1e-6)
    progress = -12 * np.sqrt(present) - 6 * np.log(present) - 32 * log_factor(tilt, hazards) / max(1.0, tilt / 8)
    progress = np.maximum.accumulate(progress - progress[0])
    thinning = min(1.0, _MOST_COLUMNS / max(progress[-1], 1))
    _, columns = np.unique(np.floor(progress * thinning), return_inverse=True)
    return columns


class AimedTilts(NamedTuple):
    thetas: Floats
    """As [column, row], like `etas`."""
    etas: Floats
    hazards: Floats
    """The service's cumulative hazard that stands for each column."""


def solve_aim(build_up: BuildUp, edges: Floats, needs: Floats, headroom: float) -> AimedTilts:
    """The tilts that bring each of `needs` more customers, from those older than each of the ages `edges`."""
    tail = build_up.tail
    growth = build_up.growth
    excess = tail.excess(edges)
    widths = np.diff(edges)
    hazards = np.minimum(tail.hazard(np.append(edges[:-1] + widths / 2, edges[-1])), NEVER)
    with np.errstate(divide="ignore"):
        averaged = -np.log(np.maximum(-np.diff(excess), 0) / widths)
    hazards[:-1] = np.clip(averaged, tail.hazard(edges[:-1]), np.minimum(tail.hazard(edges[1:]), NEVER))

    grid = _theta_grid(build_up, headroom)[None, :]
    logs = log_factor(grid, hazards[:, None])
    densities = growth.rate(logs) * np.exp(grid - hazards[:, None] - logs)
    # The last column runs on for ever; give it the width that holds what is left.
    last_width = excess[-1] * np.exp(min(hazards[-1], 600))
    arrivals = np.append(widths, last_width) / build_up.gaps.mean
    present = np.cumsum((densities * arrivals[:, None])[::-1], axis=0)[::-1]
    reached = np.maximum.accumulate(_needed_for(present, grid), axis=1)
    # Eta is interpolated by itself. With an atom at zero it goes on rising while theta hardly moves.
    below, shares = _places_in_rows(needs, reached)
    ends = np.stack([below, below + 1])
    rows = np.arange(len(reached))[:, None]
    thetas, etas = (low + shares * (high - low) for low, high in (grid[0][ends], growth.eta(logs[rows, ends])))
    thetas[:, 0] = 0
    etas[:, 0] = 0
    return AimedTilts(thetas, etas, hazards)


def _places_in_rows(points: Floats, rows: Floats) -> tuple[np.ndarray, Floats]:
    """For each rising row and each of the rising `points`, the cell that `np.interp` would use, and how far in."""
    first_reached = np.searchsorted(points, rows) + (points.size + 1) * np.arange(len(rows))[:, None]
    counts = np.bincount(first_reached.ravel(), minlength=len(rows) * (points.size + 1)).reshape(len(rows), -1)
    at_or_below = np.cumsum(counts[:, :-1], axis=1)
    below = np.clip(at_or_below - 1, 0, rows.shape[1] - 2)
    low, high = (np.take_along_axis(rows, cells, axis=1) for cells in (below, below + 1))
    shares = np.divide(points - low, high - low, out=(at_or_below > 0).astype(float), where=high > low)
    return below, np.clip(shares, 0, 1)


def _theta_grid(build_up: BuildUp, headroom: float) -> Floats:
    near = usual_tilt_range(build_up)
    if build_up.tilt + headroom < near + _COARSE_RANGE:
        return np.linspace(0, build_up.tilt + headroom, _FINE_TILTS)
    fine = np.linspace(0, near, _FINE_TILTS, endpoint=False)
    return np.append(fine, np.linspace(near, near + _COARSE_RANGE, _COARSE_TILTS))


def _needed_for(present: Floats, thetas: Floats) -> Floats:
    """The number needed for which each mean number present is the right aim.

    The ideal aim is E[N | N >= needed], a little more than is needed. Take N as normal: that aim is the inverse Mills
    ratio of z, in deviations, above its plain mean, where `needed` is z above. The overshoot is then made that of a
    count. The deviation is held to three times a Poisson's.
    """
    variance = np.clip(np.gradient(present, thetas[0], axis=1), 1e-12, 9 * present + 1e-12)
    deviation = np.sqrt(variance)
    overshoot = deviation * np.interp(thetas * deviation, _MILLS, _MILLS - _Z_SCORES)
    return present - 1 / np.expm1(np.minimum(1 / overshoot, 500))
