"""Services tilted by exp(omega min(V, cap)), with a likelihood ratio for one that is only partly seen."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.lookup import Lookup, table, take
from ...engine.quantiles import grid_cell
from ...model.pieces import GREATEST_HAZARD, Pieces, float_grid
from ...theory.lundberg import Lundberg

_SHIFT, _BITS = 2.0**-10, 7
_HAZARDS = float_grid(_SHIFT, GREATEST_HAZARD, _BITS) - _SHIFT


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
        # No stretch may be flat, or the services in it could never be drawn.
        tilted = (log_beyond[0] - log_beyond + 1e-4 * _HAZARDS).astype(np.float32).astype(np.float64)
        self.plain, self.tilted, self.cell_of = table(_HAZARDS), table(tilted), Lookup(tilted[:-1])
        self.slopes = table(np.maximum(np.diff(tilted) / widths[:-1], 1e-5))

    def _forward(self, hazards: Array) -> tuple[Array, Array]:
        hazards = jnp.clip(hazards, 0, GREATEST_HAZARD - 1)
        cell, _ = grid_cell(hazards + _SHIFT, _SHIFT, _BITS)
        slopes = take(self.slopes, cell)
        return take(self.tilted, cell) + slopes * (hazards - take(self.plain, cell)), slopes

    def beyond(self, floors: Array, draws: Array) -> Array:
        """Hazards of tilted services, given that they pass `floors`."""
        tilted = self._forward(floors)[0] + draws
        cell = self.cell_of(tilted)
        return jnp.maximum(
            take(self.plain, cell) + (tilted - take(self.tilted, cell)) / take(self.slopes, cell), floors
        )

    def log_ratio(self, hazards: Array, floors: Array, seen: Array) -> Array:
        """The log likelihood ratio of a draw from `beyond` that has been watched as far as the hazard `seen`.

        A service still under way counts only for having lasted so long. Counting what is left of it too, though that
        has had no effect yet, would multiply the variance by a constant for every server.
        """
        reached = jnp.clip(seen, floors, hazards)
        tilted, slopes = self._forward(reached)
        lasting = tilted - self._forward(floors)[0] - (reached - floors)
        return jnp.where(hazards > floors, lasting - jnp.where(hazards <= seen, jnp.log(slopes), 0), 0)
