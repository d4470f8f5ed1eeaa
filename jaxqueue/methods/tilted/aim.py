"""Re-aiming: the tilt for each age and each number of customers still needed.

The tilt is the one under which as many more customers are present, on average, as are needed. Any tilt chosen before
a draw is valid, so the roughness of these tables costs variance and never causes bias.
"""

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
from .gap_tilt import GapTilt, choose_levels

_MOST_COLUMNS = 1200


class Aim(eqx.Module):
    """Ages fall in fine cells, which follow the service law, and cells in columns, which share a tilt."""

    service: HazardTable
    equilibrium_hazards: np.ndarray
    equilibrium_slopes: np.ndarray
    drop_ages: np.ndarray
    column_starts: np.ndarray
    boosts: np.ndarray
    levels: np.ndarray
    gap_tilt: GapTilt

    def __init__(self, build_up: BuildUp, unit: float, headroom: float) -> None:
        """Theta may rise at most `headroom` above the build-up's own tilt."""
        tail = build_up.tail
        ages = fine_ages(tail)
        hazards = np.minimum(tail.hazard(ages), NEVER)
        self.service = HazardTable(tail, ages, unit)
        with np.errstate(divide="ignore"):
            equilibrium = np.clip(-np.log(tail.excess(ages) / build_up.service.mean), 0, NEVER)
        self.equilibrium_hazards = table(equilibrium)
        self.equilibrium_slopes = table(np.append(np.clip(np.diff(equilibrium), 0, 5) / np.diff(ages) * unit, 0))

        columns = _columns(build_up, ages, hazards)
        edges = ages[np.unique(columns, return_index=True)[1]]
        needs = _row_needs(int(build_up.count))
        thetas, etas, column_hazards = solve_aim(build_up, edges, needs, headroom)
        self.column_starts = table(columns * needs.size, np.int32)

        # Every draw keeps at least this chance of going the unfavoured way, which bounds its ratio.
        arrivals = build_up.load + build_up.extra_arrivals()
        defence = 0.02 / max(arrivals, build_up.count)
        boosts = thetas + log_one_minus_exp(-thetas)
        ceiling = column_hazards + np.log(np.maximum(-np.expm1(-column_hazards) / defence, 1e-3))
        self.boosts = table(np.clip(boosts, -NEVER, ceiling[:, None]), least=2**16)

        # Where the favour falls off, as when a mass of short services ends, a gap must not stay tilted past that age:
        # the long gaps that do pass would carry weights of infinite variance.
        usual = np.minimum.accumulate(build_up.growth.eta(log_factor(build_up.tilt, column_hazards)))
        drops = np.minimum(np.searchsorted(-usual, -0.6 * usual, side="right"), edges.size - 1)
        later_etas = np.where(etas[drops] < 0.7 * etas, etas[drops] / 2, etas)
        self.drop_ages = table(edges[drops][columns] / unit)

        ladder = choose_levels(build_up.growth, float(usual[0]), float(etas.max()), arrivals)
        levels, later_levels = np.searchsorted((ladder[1:] + ladder[:-1]) / 2, [etas, later_etas])
        self.levels = table(levels | later_levels << 16, np.int32, least=2**16)
        self.gap_tilt = GapTilt(pieces_of(build_up.gaps).summary, ladder, defence, unit)

    def tilt_gap(self, draws: Array, cell: Array, age: Array, needed: Array) -> tuple[Array, Array]:
        """The hazard of the gap that leads further back from `age`, and its log likelihood ratio."""
        levels = take(self.levels, self._entry(cell, needed))
        return self.gap_tilt(draws, levels & 0xFFFF, take(self.drop_ages, cell) - age, levels >> 16)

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
        return take(self.column_starts, cell) + jnp.minimum(needed, jnp.ceil(4 * jnp.sqrt(needed))).astype(jnp.int32)


def favour_passing(draws: Array, threshold: Array, boost: Array) -> tuple[Array, Array]:
    """Turn standard exponentials into hazards that are e^theta times likelier to pass `threshold`.

    `boost` is log(e^theta - 1). With m = 1 + (e^theta - 1) e^-threshold, the hazard passes with probability
    e^(theta - threshold) / m. Returns the hazards and their log likelihood ratios, which are exact for any threshold.
    """
    log_factor, theta = jax.nn.softplus(boost - threshold), jax.nn.softplus(boost)
    passing = draws - log_factor + theta
    passes = passing > threshold
    short = -jnp.log1p(jnp.maximum(jnp.exp(log_factor) * jnp.expm1(-draws), -0.99999994))
    return jnp.where(passes, passing, jnp.minimum(short, threshold)), log_factor - jnp.where(passes, theta, 0)


def _row_needs(count: int) -> Floats:
    """The number needed that each row stands for. Rows are even in its square root, as its noise is."""
    rows = np.arange(min(count, np.ceil(4 * np.sqrt(count))) + 2)
    return np.maximum(rows, np.where(rows > 16, ((rows - 0.5) / 4) ** 2 + 0.5, 0))


def fine_ages(tail: Tail) -> Floats:
    """The tail's own knots, and enough more to follow the mean number left where the hazard is flat."""
    hazards = np.append(-2 * np.log(np.arange(1, 4096) / 4096), np.arange(8, 30, 0.05))
    ages = np.union1d(tail.ages, tail.equilibrium_quantile(hazards))
    return ages[ages < 1e30 * tail.beyond[0]]


def _columns(build_up: BuildUp, ages: Floats, hazards: Floats) -> np.ndarray:
    """The column of each age. A new one starts when the number present, or the favour, has moved enough to matter."""
    tail, tilt = build_up.tail, build_up.tilt
    present = np.maximum(np.interp(ages, tail.ages, build_up.present(tilt)), 1e-6)
    progress = -12 * np.sqrt(present) - 6 * np.log(present) - 32 * log_factor(tilt, hazards) / max(1.0, tilt / 8)
    progress = np.maximum.accumulate(progress - progress[0])
    return np.unique(np.floor(progress * min(1.0, _MOST_COLUMNS / max(progress[-1], 1))), return_inverse=True)[1]


def solve_aim(build_up: BuildUp, edges: Floats, needs: Floats, headroom: float) -> tuple[Floats, Floats, Floats]:
    """Theta and eta as [column, row], and each column's hazard."""
    tail, growth, gap = build_up.tail, build_up.growth, build_up.gaps.mean
    excess = tail.excess(edges)
    widths = np.diff(edges)
    hazards = np.minimum(tail.hazard(np.append(edges[:-1] + widths / 2, edges[-1])), NEVER)
    with np.errstate(divide="ignore"):
        averaged = -np.log(np.maximum(-np.diff(excess), 0) / widths)
    hazards[:-1] = np.clip(averaged, tail.hazard(edges[:-1]), np.minimum(tail.hazard(edges[1:]), NEVER))

    near = 2 * build_up.tilt + 8 / np.sqrt(build_up.count)
    grid = np.append(np.linspace(0, near, 160, endpoint=False), np.linspace(near, near + 24, 96))[None, :]
    if build_up.tilt + headroom < grid.max():
        grid = np.linspace(0, build_up.tilt + headroom, 160)[None, :]
    logs = log_factor(grid, hazards[:, None])
    densities = growth.rate(logs) * np.exp(grid - hazards[:, None] - logs)
    # The last column runs on for ever; give it the width that holds what is left.
    last_width = excess[-1] * np.exp(min(hazards[-1], 600))
    present = np.cumsum((densities * (np.append(widths, last_width) / gap)[:, None])[::-1], axis=0)[::-1]
    reached = np.maximum.accumulate(_sure_of(present, grid), axis=1)
    # Eta is interpolated by itself. With an atom at zero it goes on rising while theta hardly moves.
    thetas = np.array([np.interp(needs, row, grid[0]) for row in reached])
    etas = np.array([np.interp(needs, row, eta) for row, eta in zip(reached, growth.eta(logs), strict=True)])
    thetas[:, 0] = etas[:, 0] = 0
    return thetas, etas, hazards


def _sure_of(present: Floats, thetas: Floats) -> Floats:
    """The number needed for which each mean number present is the right aim.

    The ideal aim is E[N | N >= needed], a little more than is needed. Take N as normal: that aim is mills(z)
    deviations above its plain mean, where `needed` is z above. The overshoot is then made that of a count.
    """
    variance = np.clip(np.gradient(present, thetas[0], axis=1), 1e-12, 9 * present + 1e-12)
    scores = np.linspace(-3, 60, 2000)
    mills = np.sqrt(2 / np.pi) / erfcx(scores / np.sqrt(2))
    overshoot = np.sqrt(variance) * np.interp(thetas * np.sqrt(variance), mills, mills - scores)
    return present - 1 / np.expm1(np.minimum(1 / overshoot, 500))
