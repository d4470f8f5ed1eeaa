"""Importance sampling of services V under the exponential tilt exp(omega min(V, cap)).

Let H be a service's cumulative hazard under the plain law and G(H) that under the tilted one. A service that is seen to
end has the likelihood ratio exp(G(H) - H) / G'(H). One that is only known to outlast the hazard h has the ratio of the
two survival functions, exp(G(h) - h). Both are read from the table that is sampled, so its roughness causes no bias.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.lookup import Lookup, table, take
from ...engine.quantiles import grid_cell
from ...model.pieces import GREATEST_HAZARD, Pieces, float_grid
from ...theory.lundberg import Lundberg

_SHIFT = 2.0**-10
"""Added to a hazard before finding its cell, so that the cells reach down to 0."""
_BITS = 7
"""128 cells to each doubling of the hazard. The tilt is constant within a cell, so fewer would cost variance."""
_HAZARDS = float_grid(_SHIFT, GREATEST_HAZARD, _BITS) - _SHIFT
_ADDED_SLOPE = 1e-4
"""No stretch of G may be flat, or the services in it could never be drawn. This much hardly changes the tilt."""
_LEAST_SLOPE = 1e-5
"""Where rounding to float32 has flattened a cell all the same."""


class ServiceTilt(eqx.Module):
    """The tilted law's cumulative hazard, as a piecewise linear function of the plain law's."""

    plain: np.ndarray
    tilted: np.ndarray
    slopes: np.ndarray
    cell_of: Lookup

    def __init__(self, service: Pieces, tilt: Lundberg) -> None:
        widths = np.diff(_HAZARDS, append=np.inf)
        middles = np.minimum(_HAZARDS + widths / 2, _HAZARDS[-1])
        if service.is_discrete:
            times = service.values[np.searchsorted(service.edges, middles, side="right") - 1, 0]
        else:
            times = np.interp(middles, service.node_hazards.ravel(), service.values.ravel())
        log_masses = np.log(-np.expm1(-widths)) - _HAZARDS + tilt.omega * np.minimum(times, tilt.cap)
        log_beyond = np.logaddexp.accumulate(log_masses[::-1])[::-1]
        tilted = (log_beyond[0] - log_beyond + _ADDED_SLOPE * _HAZARDS).astype(np.float32).astype(np.float64)
        self.plain = table(_HAZARDS)
        self.tilted = table(tilted)
        self.slopes = table(np.maximum(np.diff(tilted) / widths[:-1], _LEAST_SLOPE))
        self.cell_of = Lookup(tilted[:-1])

    def _forward(self, hazards: Array) -> tuple[Array, Array]:
        """G and its slope."""
        hazards = jnp.clip(hazards, 0, GREATEST_HAZARD - 1)
        cell, _ = grid_cell(hazards + _SHIFT, _SHIFT, _BITS)
        slopes = take(self.slopes, cell)
        return take(self.tilted, cell) + slopes * (hazards - take(self.plain, cell)), slopes

    def beyond(self, floors: Array, draws: Array) -> Array:
        """Hazards of tilted services, given that they pass `floors`."""
        tilted_floors, _ = self._forward(floors)
        tilted = tilted_floors + draws
        cell = self.cell_of(tilted)
        hazards = take(self.plain, cell) + (tilted - take(self.tilted, cell)) / take(self.slopes, cell)
        return jnp.maximum(hazards, floors)

    def log_ratio(self, hazards: Array, floors: Array, seen: Array) -> Array:
        """The log likelihood ratio of a draw from `beyond` that has been watched as far as the hazard `seen`.

        A service still under way counts only for having lasted so long. Counting what is left of it too, though that
        has had no effect yet, would multiply the variance by a constant for every server.
        """
        reached = jnp.clip(seen, floors, hazards)
        tilted, slopes = self._forward(reached)
        tilted_floors, _ = self._forward(floors)
        lasting = tilted - tilted_floors - (reached - floors)
        return jnp.where(hazards > floors, lasting - jnp.where(hazards <= seen, jnp.log(slopes), 0), 0)
