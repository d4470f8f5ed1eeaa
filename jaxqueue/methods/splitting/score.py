"""A score on a grid over the features. Its whole part is a copy's bin."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from ...model.checks import Floats
from .resample import Allotment

BINS = 128
MOST_NODES = 8192
"""Of a grid. Features go together, so a pilot visits only a part of these, and each of that part often enough."""


class Grid(NamedTuple):
    """Evenly spaced nodes along each feature. One with a single node is ignored."""

    lows: Floats
    spacings: Floats
    shape: tuple[int, ...]

    @property
    def nodes(self) -> Floats:
        """[feature, *shape]."""
        return np.moveaxis(self.lows + self.spacings * np.moveaxis(np.indices(self.shape), 0, -1), -1, 0)

    def nearest(self, features: Floats) -> np.ndarray:
        """The flat index of the node nearest to each column of [feature, copy]."""
        index = np.zeros(features.shape[1], np.int32)
        for values, low, spacing, size in zip(features, self.lows, self.spacings, self.shape, strict=True):
            if size > 1:
                index = index * size + np.clip(np.rint((values - low) / spacing), 0, size - 1).astype(np.int32)
        return index

    def between(self, values: Floats, features: Floats) -> Floats:
        """`values` at the nodes, interpolated to each column of [feature, copy] as `Score.of` would."""
        used = np.flatnonzero(np.array(self.shape) > 1)
        if not used.size:
            return np.full(features.shape[1], values.item())
        places = (features[used] - self.lows[used, None]) / self.spacings[used, None]
        return ndimage.map_coordinates(values.squeeze(), places, order=1, mode="nearest")


class Score(eqx.Module):
    """Linear between nodes, and flat beyond the last. Every grid has the same arrays, so a new one compiles nothing.

    Fields are in the order in which kernels/splitting/handler.cc reads them.
    """

    lows: Any
    densities: Any
    """Nodes to a unit of each feature."""
    sizes: Any
    strides: Any
    values: Any
    allotment: Allotment
    calm: Any
    """A copy whose score is at most this is in an ordinary state."""

    def __init__(self, grid: Grid, values: Floats, allotment: Allotment, calm: float) -> None:
        self.lows = np.asarray(grid.lows, np.float32)
        self.densities = np.asarray(1 / grid.spacings, np.float32)
        self.sizes = np.array(grid.shape, np.int32)
        self.strides = np.cumprod([1, *grid.shape[:0:-1]])[::-1].astype(np.int32)
        self.values = np.pad(values.ravel(), (0, MOST_NODES - values.size)).astype(np.float32)
        self.allotment = Allotment(np.asarray(allotment.shares, np.int32), np.asarray(allotment.needs, np.float32))
        self.calm = np.array(calm, np.float32)

    def of(self, features: Array) -> Array:
        places = jnp.clip((features - self.lows) * self.densities, 0, self.sizes - 1)
        below = jnp.clip(places.astype(jnp.int32), 0, jnp.maximum(self.sizes - 2, 0))
        corners = np.array(list(itertools.product((0, 1), repeat=features.size)), np.int32)
        nearness = jnp.where(corners, places - below, 1 - (places - below)).prod(axis=1)
        nodes = (jnp.minimum(below + corners, self.sizes - 1) * self.strides).sum(axis=1)
        return (nearness * self.values[nodes]).sum()


def bin_of(scores: Array) -> Array:
    return jnp.clip(scores, 0, BINS - 1).astype(jnp.int32)
