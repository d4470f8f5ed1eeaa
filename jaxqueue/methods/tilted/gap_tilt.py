"""Importance sampling of gaps U under the exponential tilt exp(-eta U), for any law.

A tilt is stored as a piecewise linear map h from the drawn standard exponential x to the gap's cumulative hazard. The
plain law's density over the proposal's is then exp(x - h(x)) h'(x). That ratio comes from the map's own slope, so it is
exact for what was sampled however rough the table is.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.lookup import table, take
from ...engine.quantiles import grid_cell
from ...model.checks import Floats
from ...model.pieces import LEAST_HAZARD, Pieces, float_grid, hazard_edges
from ...theory.growth import Growth

MOST_LEVELS = 256
"""Values of eta that get a map. Every table is padded to this many, so that plans share a compilation."""

_COARSE_LEVELS = 64
"""Of those, the most that go to tilts over twice the usual one, which few paths need."""
_FINE_LEVELS = MOST_LEVELS - _COARSE_LEVELS - 2
"""The rest, less one for eta = 0 and one for rounding."""
_FINE_SPACING = 0.1
"""The widest step between usual levels, in Fisher's metric. Rounding to it adds under 0.1% of variance a gap."""
_COARSE_SPACING = 0.2
_SHIFT = 2.0**-12
"""Added to a draw before finding its cell, so that the cells reach down to 0."""
_LAST_DRAW = 64.0
"""The first power of two above any drawn exponential."""
_JOINED_HAZARD = 2.0**-28
_JOINED_TILT = 1e-9
"""Below both, a map is a straight line to within the rounding of float32."""
_SWITCH_BITS = 2
"""A tilt may switch at four times to each doubling. Any time is valid, so a coarse grid will do."""
_LAST_SWITCH = 2.0**40
"""In the device's unit of time. Times beyond this or its inverse are moved to the end of the grid."""
_SWITCH_TIMES = float_grid(1 / _LAST_SWITCH, _LAST_SWITCH, _SWITCH_BITS)


def choose_levels(growth: Growth, usual: float, greatest: float, arrivals: float) -> Floats:
    """A grid of eta from 0 to `greatest`, fine up to twice the `usual` and coarse beyond.

    Rounding eta costs each of the `arrivals` a variance of d^2 / 12, for grid points d apart in Fisher's metric. With
    d = 0.5 / sqrt(arrivals), that is 1/48 in all.
    """
    count = int(np.searchsorted(growth.etas, greatest)) + 1
    etas = growth.etas[:count]
    means = growth.means[:count]
    # The second term keeps apart levels that differ only in how rare a gap above the lowest atom is.
    distances = np.maximum(np.sqrt(np.diff(etas) * abs(np.diff(means))), 0.3 * abs(np.diff(np.log(means))))
    is_usual = etas[1:] <= 2 * usual
    steps = distances / np.where(is_usual, min(_FINE_SPACING, 0.5 / np.sqrt(arrivals)), _COARSE_SPACING)
    for part, most in ((is_usual, _FINE_LEVELS), (~is_usual, _COARSE_LEVELS)):
        steps[part] *= min(1.0, most / max(steps[part].sum(), 1e-9))
    _, firsts = np.unique(np.floor(np.append(0.0, np.cumsum(steps))), return_index=True)
    return etas[firsts]


class GapTilt(eqx.Module):
    """One map for each level of eta. A share `defence` of draws is left untilted, which bounds the ratio."""

    maps: np.ndarray
    switches: np.ndarray
    """For each level, the draws that give gaps of `_SWITCH_TIMES`."""
    bits: int = eqx.field(static=True)
    """A map has 2^bits cells to each doubling of the draw."""

    def __init__(self, gaps: Pieces, etas: Floats, defence: float, unit: float) -> None:
        # An atom puts a kink in the map, which takes finer cells to follow.
        self.bits = 7 if gaps.is_discrete else 6
        draws = float_grid(_SHIFT, _LAST_DRAW, self.bits) - _SHIFT
        edges = np.union1d(float_grid(LEAST_HAZARD, _LAST_DRAW, 5), gaps.edges[:-1])
        edges = np.append(0.0, edges[(edges >= LEAST_HAZARD) & (edges <= _LAST_DRAW)])
        times = gaps.values.mean(axis=1)[np.searchsorted(gaps.edges, edges, side="right") - 1] / gaps.mean
        passing = np.append(edges, np.inf)[np.searchsorted(times * (gaps.mean / unit), _SWITCH_TIMES)]
        above_least = np.minimum(times - times[0], 1e200)
        # Most cells hold gaps too rare and too short for any level to tell apart. They join the first.
        is_kept = (edges == 0) | (edges > _JOINED_HAZARD) | (etas[-1] * above_least > _JOINED_TILT)
        is_kept[:-1] |= is_kept[1:]
        edges = edges[is_kept]
        above_least = above_least[is_kept]
        probs = np.exp(-edges) * -np.expm1(-np.diff(edges, append=np.inf))
        maps = [draws]
        for eta in etas[1:]:
            tilted = probs * np.exp(-np.minimum(eta * above_least, 600))
            mixture = (1 - defence) * tilted / tilted.sum() + defence * probs
            maps.append(np.interp(draws, hazard_edges(mixture), edges))
        self.maps = table(maps, least=MOST_LEVELS * draws.size)
        self.switches = table([np.interp(passing, row, draws) for row in maps], least=MOST_LEVELS * passing.size)

    def __call__(self, draws: Array, levels: Array, switch_time: Array, later_levels: Array) -> tuple[Array, Array]:
        """Hazards of tilted gaps, and their log likelihood ratios.

        The part of a gap beyond `switch_time` is tilted at `later_levels` instead. The draw has no memory, so what is
        left of it when it leaves one map goes on along the other.
        """
        switch_time = jnp.clip(switch_time, 1 / _LAST_SWITCH, _LAST_SWITCH / 2)
        switch_cell, _ = grid_cell(switch_time, 1 / _LAST_SWITCH, _SWITCH_BITS)
        knot = switch_cell + 1
        leaves = take(self.switches, levels * _SWITCH_TIMES.size + knot)
        rejoins = take(self.switches, later_levels * _SWITCH_TIMES.size + knot)
        switched = draws > leaves
        moved = jnp.where(switched, jnp.minimum(draws - leaves + rejoins, _LAST_DRAW - 1), draws)
        cell, share = grid_cell(moved + _SHIFT, _SHIFT, self.bits)
        index = jnp.where(switched, later_levels, levels) * (self.maps.size // MOST_LEVELS) + cell
        low = take(self.maps, index)
        rise = take(self.maps, index + 1) - low
        hazards = low + rise * share
        per_width = (2**self.bits / _SHIFT) / (1 << (cell >> self.bits)).astype(jnp.float32)
        return hazards, draws - hazards + jnp.log(rise * per_width)

    def buffers(self) -> tuple[np.ndarray, ...]:
        """The arrays in the order that the kernel reads them."""
        layout = np.array([self.maps.size // MOST_LEVELS, _SWITCH_TIMES.size, self.bits], np.int32)
        return self.maps, self.switches, layout
