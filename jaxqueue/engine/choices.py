"""Drawing one of a few categories from a standard exponential, which resolves the rarest of them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.checks import Floats
from ..model.pieces import hazard_edges
from .hazards import NEVER


def choice_edges(probs: Floats) -> np.ndarray:
    """For each row of chances, the values that a standard exponential must pass to pick each later entry."""

    def edges(row: Floats) -> Floats:
        return np.minimum(hazard_edges(row / row.sum())[1:], NEVER)

    return np.apply_along_axis(edges, -1, probs).astype(np.float32)


def choose(edges: Array | np.ndarray, draws: Array) -> Array:
    """The entry that each draw picks from its row of `choice_edges`."""
    return jnp.sum(draws[..., None] >= edges, axis=-1, dtype=jnp.int32)
