"""A pytree of parameters as a flat vector, and the direction in which each of its numbers moves the model."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..methods.gradient.directions import STEP, WIDEST_STEP, Direction
from ..model.checks import Floats, InputError, shown
from ..model.network import Model

MOST_PARAMETERS = 256
"""Each takes several calls of `build`, and a row of scores in every replication."""

_ROUNDED_STEP = 2e-3
"""Near the cube root of float32's precision, for a `build` that passes its numbers through that."""
_PROBE_STEP = 1e-11
"""Float64 sees this step and float32 does not, which shows such a `build`."""
_SLOW = 1e-3
"""A direction that moves the laws at under this relative rate is too short to read well."""
_FAST = 10
"""One that moves them at over this is too long."""
_PROPORTIONAL = 0.9
"""One that moves them at about 1 or more is taken for a scale, in whose logarithm a metric bends the least."""


def flat(tree: Any) -> Floats:
    """All the numbers of a pytree, as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(np.float64)


def names_in(tree: Any) -> list[str]:
    """How each number of `flat` is reached from `params`."""
    return [
        f"params{jax.tree_util.keystr(path)}" + "".join(f"[{i}]" for i in index)
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def rounded(tree: Any) -> Any:
    """For showing: lists and floats, of five digits."""
    return jax.tree.map(lambda leaf: np.vectorize(lambda x: float(f"{x:.5g}"))(leaf).tolist(), tree)


class Parameters:
    """`build` is always called in float64, whatever the types of `params` and whether x64 is on or off."""

    def __init__(self, build: Callable[[Any], Model], params: Any) -> None:
        if not callable(build):
            raise InputError(f"build must be a function from params to a Queue or a Network, not {shown(build)}")
        paths, self._tree = jax.tree.flatten_with_path(params)
        self._build = build
        self._leaves = [leaf for _, leaf in paths]
        arrays = [_checked(f"params{jax.tree_util.keystr(path)}", leaf) for path, leaf in paths]
        self._shapes = [array.shape for array in arrays]
        count = sum(array.size for array in arrays)
        if not 0 < count <= MOST_PARAMETERS:
            raise InputError(f"params must hold from 1 to {MOST_PARAMETERS} numbers, not {count:,}")
        self.values = flat(arrays)
        self.names = names_in(params)

    def shaped(self, values: Floats) -> Any:
        """A pytree like `params`, of floats and NumPy arrays."""
        return jax.tree.unflatten(self._tree, [part if part.ndim else float(part) for part in self._parts(values)])

    def vector(self, params: Any) -> Array:
        """The numbers of a pytree like `params`, traced or not, as one vector of floats."""
        arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)]
        # By name, so that an array may stand for a list or a tuple.
        if names_in(params) != self.names:
            raise InputError(f"params must be shaped like those planned for: {', '.join(self.names[:8])}")
        vector = jnp.concatenate([array.ravel() for array in arrays])
        return vector.astype(jnp.result_type(vector, 0.0))

    def traced_model(self, vector: Array) -> Any:
        return self._build(jax.tree.unflatten(self._tree, self._parts(vector)))

    def bounds(self, bounds: Any) -> tuple[Floats, Floats]:
        """A user's least and greatest parameters, checked, as two vectors."""

        def spread(end: Any, part: Any) -> Any:
            return np.broadcast_to(end, np.shape(part) if np.ndim(end) else flat(part).size)

        try:
            low, high = (flat(jax.tree.map(spread, side, self.shaped(self.values))) for side in bounds)
        except (TypeError, ValueError):
            raise InputError(
                f"bounds must be (least, greatest), each a number or shaped like params, not {shown(bounds)}"
            ) from None
        for index in np.flatnonzero(~(low <= high)):
            raise InputError(
                f"the bounds of {self.names[index]} run from {low[index]:g} down to {high[index]:g}; swap them"
            )
        return low, high

    def _parts(self, values: Any) -> list[Any]:
        edges = itertools.pairwise(np.cumsum([0, *(math.prod(shape) for shape in self._shapes)]))
        return [
            values[start:end].reshape(shape).copy() for (start, end), shape in zip(edges, self._shapes, strict=True)
        ]

    def call(self, function: Callable[[Any], Any], values: Floats) -> Any:
        """A user's function of the parameters, which gets JAX arrays where it was given them."""
        with jax.enable_x64(True):
            pairs = zip(self._parts(values), self._leaves, strict=True)
            leaves = [jnp.asarray(part) if isinstance(leaf, jax.Array) else part[()] for part, leaf in pairs]
            return function(jax.tree.unflatten(self._tree, leaves))

    def model(self, values: Floats) -> Model:
        model = self.call(self._build, values)
        if not isinstance(model, Model):
            raise InputError(f"build must return a Queue or a Network, not {shown(model)}")
        return model

    def directions(self, values: Floats) -> tuple[list[Direction], Floats]:
        """The direction of each number, and the change in that number which it stands for."""
        centre = self.model(values)
        pairs = [self._direction(centre, values, index) for index in range(values.size)]
        return [direction for direction, _ in pairs], np.array([length for _, length in pairs])

    def _direction(self, centre: Model, values: Floats, index: int) -> tuple[Direction, float]:
        value = values[index]
        length = abs(value) or 1.0

        def towards(change: Callable[[float], float], step: float = STEP, may_lean: bool = True) -> Direction:
            def along(distance: float) -> Model:
                return self.model(values + change(distance) * np.eye(1, values.size, index)[0]) if distance else centre

            return Direction.of(self.names[index], along, step, may_lean)

        def linear(length: float) -> Callable[[float], float]:
            return lambda distance: length * distance

        def geometric(distance: float) -> float:
            return value * math.expm1(distance if value > 0 else -distance)

        direction = towards(linear(length))
        fastest = direction.rates.max()
        # A number near 0 may be an offset or a logarithm, whose own size says nothing of what a small step is.
        if (fastest < _SLOW and length < 1) or (not value and fastest > _FAST):
            with contextlib.suppress(InputError):
                longer = min(1.0, length / max(fastest, 1e-300))
                direction = towards(linear(longer), may_lean=not value)
                length = longer
        is_rounded = ((direction.rates > _SLOW) & (towards(linear(length), _PROBE_STEP).rates == 0)).any()
        if is_rounded:
            direction = towards(linear(length), _ROUNDED_STEP)
        fastest = direction.rates.max()
        if length == abs(value) and fastest > _PROPORTIONAL:
            return dataclasses.replace(direction, along=towards(geometric).along), length
        return dataclasses.replace(direction, widest=WIDEST_STEP / (fastest if _SLOW < fastest < 1 else 1)), length


def _checked(name: str, leaf: Any) -> Floats:
    if isinstance(leaf, jax.core.Tracer):
        raise InputError(f"{name} is being traced; plan with differentiable() outside jit, and call its result inside")
    array = np.asarray(leaf)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or an array of them, not {shown(leaf)}")
    return array.astype(np.float64)
