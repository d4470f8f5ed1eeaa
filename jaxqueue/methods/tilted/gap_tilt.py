"""Gaps tilted by exp(-eta U), for any law.

A tilt is stored as a piecewise linear map from the drawn exponential to the gap's cumulative hazard. The likelihood
ratio comes from that map's own slope, so it is exact for what was sampled however rough the table is.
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

_SHIFT = 2.0**-12
"""Added to a draw before finding its cell, so that the cells reach down to 0."""
_LAST_DRAW = 64.0
_SWITCH_BITS = 2
_LAST_SWITCH = 2.0**40
_SWITCH_TIMES = float_grid(1 / _LAST_SWITCH, _LAST_SWITCH, _SWITCH_BITS)


def choose_levels(growth: Growth, usual: float, greatest: float, arrivals: float) -> Floats:
    """A ladder of eta from 0 to `greatest`, fine up to twice the `usual` and coarse beyond.

    Rounding eta costs each of the `arrivals` a variance of d^2 / 12, for rungs d apart in Fisher's metric.
    """
    count = int(np.searchsorted(growth.etas, greatest)) + 1
    etas, means = growth.etas[:count], growth.means[:count]
    # The second term keeps apart levels that differ only in how rare a gap above the lowest atom is.
    distances = np.maximum(np.sqrt(np.diff(etas) * abs(np.diff(means))), 0.3 * abs(np.diff(np.log(means))))
    usual_part = etas[1:] <= 2 * usual
    spacing = np.where(usual_part, min(0.1, 0.5 / np.sqrt(arrivals)), 0.2)
    steps = distances / spacing
    for part, most in ((usual_part, MOST_LEVELS - 66), (~usual_part, 64)):
        steps[part] *= min(1.0, most / max(steps[part].sum(), 1e-9))
    _, firsts = np.unique(np.floor(np.append(0.0, np.cumsum(steps))), return_index=True)
    return etas[firsts]


class GapTilt(eqx.Module):
    """One map for each level of eta. A share `defence` of draws is left untilted, which bounds the ratio."""

    maps: np.ndarray
    switches: np.ndarray
    """For each level, the draws that give gaps of `_SWITCH_TIMES`."""
    bits: int = eqx.field(static=True)

    def __init__(self, gaps: Pieces, etas: Floats, defence: float, unit: float) -> None:
        # An atom puts a kink in the map, which takes finer cells to follow.
        self.bits = 7 if gaps.is_discrete else 6
        draws = float_grid(_SHIFT, _LAST_DRAW, self.bits) - _SHIFT
        edges = np.union1d(float_grid(LEAST_HAZARD, _LAST_DRAW, 5), gaps.edges[:-1])
        edges = np.append(0.0, edges[(edges >= LEAST_HAZARD) & (edges <= _LAST_DRAW)])
        times = gaps.values.mean(axis=1)[np.searchsorted(gaps.edges, edges, side="right") - 1] / gaps.mean
        above = np.minimum(times - times[0], 1e200)
        probs = np.exp(-edges) * -np.expm1(-np.diff(edges, append=np.inf))
        maps = [draws]
        for eta in etas[1:]:
            tilted = probs * np.exp(-np.minimum(eta * above, 600))
            maps.append(np.interp(draws, hazard_edges((1 - defence) * tilted / tilted.sum() + defence * probs), edges))
        self.maps = table(maps, least=MOST_LEVELS * draws.size)
        passing = np.append(edges, np.inf)[np.searchsorted(times * (gaps.mean / unit), _SWITCH_TIMES)]
        self.switches = table([np.interp(passing, row, draws) for row in maps], least=MOST_LEVELS * passing.size)

    def __call__(self, draws: Array, levels: Array, switch_time: Array, later_levels: Array) -> tuple[Array, Array]:
        """Hazards of tilted gaps, and their log likelihood ratios.

        The part of a gap beyond `switch_time` is tilted at `later_levels` instead.
        """
        switch_time = jnp.clip(switch_time, 1 / _LAST_SWITCH, _LAST_SWITCH / 2)
        knot = grid_cell(switch_time, 1 / _LAST_SWITCH, _SWITCH_BITS)[0] + 1
        leaves, rejoins = (take(self.switches, level * _SWITCH_TIMES.size + knot) for level in (levels, later_levels))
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
