"""A pytree of parameters as a flat vector, and the direction in which each of its numbers moves the queue."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..methods.gradient.directions import Direction
from ..model.checks import Floats, InputError, shown
from ..model.queue import Queue, fixed_queue

MOST_PARAMETERS = 256
"""Each takes several calls of `build`, and a row of scores in every replication."""

_STEP = 1e-5
"""Near the cube root of float64's precision, where a central difference has its least error."""
_ROUNDED_STEP = 2e-3
"""Likewise for a `build` that passes its numbers through float32."""
_PROBE_STEP = 1e-11
"""Float64 sees this step and float32 does not, which shows such a `build`."""
_SLOW = 1e-3
"""A direction that moves the laws at under this relative rate is too short to read well."""
_FAST = 10
"""One that moves them at over this is too long."""


class _Stencil(NamedTuple):
    """A finite difference of second order, with offsets counted in steps."""

    offsets: tuple[int, ...]
    weights: tuple[float, ...]


_CENTRAL = _Stencil((-1, 1), (-0.5, 0.5))
_FORWARD = _Stencil((0, 1, 2), (-1.5, 2.0, -0.5))
_BACKWARD = _Stencil((0, -1, -2), (1.5, -2.0, 0.5))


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


class Parameters:
    """`build` is always called in float64, whatever the types of `params` and whether x64 is on or off."""

    def __init__(self, build: Callable[[Any], Queue], params: Any) -> None:
        if not callable(build):
            raise InputError(f"build must be a function from params to a Queue, not {shown(build)}")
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

    def _parts(self, values: Floats) -> list[Floats]:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])[:-1]
        return [part.reshape(shape) for part, shape in zip(np.split(values.copy(), ends), self._shapes, strict=True)]

    def call(self, function: Callable[[Any], Any], values: Floats) -> Any:
        """A user's function of the parameters, which gets JAX arrays where it was given them."""
        with jax.enable_x64(True):
            pairs = zip(self._parts(values), self._leaves, strict=True)
            leaves = [jnp.asarray(part) if isinstance(leaf, jax.Array) else part[()] for part, leaf in pairs]
            return function(jax.tree.unflatten(self._tree, leaves))

    def queue(self, values: Floats) -> Queue:
        queue = self.call(self._build, values)
        if not isinstance(queue, Queue):
            raise InputError(f"build must return a Queue, not {shown(queue)}")
        return fixed_queue(queue)

    def directions(self, values: Floats) -> tuple[list[Direction], Floats]:
        """The direction of each number, and the change in that number which it stands for."""
        centre = self.queue(values)
        pairs = [self._direction(centre, values, index) for index in range(values.size)]
        return [direction for direction, _ in pairs], np.array([length for _, length in pairs])

    def _direction(self, centre: Queue, values: Floats, index: int) -> tuple[Direction, float]:
        name = self.names[index]
        length = abs(values[index]) or 1.0

        def moved(by: float) -> Queue:
            queue = self.queue(values + by * np.eye(1, values.size, index)[0])
            if frame(queue) != frame(centre):
                raise InputError("the servers, the waiting room or the kind of a law changes with it")
            return queue

        def stencil(length: float, step: float, may_lean: bool = True) -> Direction:
            errors = []
            for each in (step, step / 10):
                # One side may be out of range, as at Uniform(0, 1). A smaller step keeps probabilities near a sum of 1.
                for offsets, weights in (_CENTRAL, _FORWARD, _BACKWARD) if may_lean else (_CENTRAL,):
                    try:
                        queues = tuple(moved(offset * each * length) if offset else centre for offset in offsets)
                        return Direction(name, queues, tuple(weight / each for weight in weights))
                    except InputError as error:
                        errors.append(error)
            raise InputError(f"{name} is not a continuous parameter: {errors[0]}; move it out of params")

        direction = stencil(length, _STEP)
        rates = _rates(direction)
        # A number near 0 may be an offset or a logarithm, whose own size says nothing of what a small step is.
        if (rates.max() < _SLOW and length < 1) or (not values[index] and rates.max() > _FAST):
            with contextlib.suppress(InputError):
                longer = min(1.0, length / max(rates.max(), 1e-300))
                direction = stencil(longer, _STEP, may_lean=not values[index])
                length = longer
                rates = _rates(direction)
        if ((rates > _SLOW) & (_rates(stencil(length, _PROBE_STEP)) == 0)).any():
            direction = stencil(length, _ROUNDED_STEP)
        return direction, length


def _checked(name: str, leaf: Any) -> Floats:
    if isinstance(leaf, jax.core.Tracer):
        raise InputError(f"{name} is being traced; plan with differentiable() outside jit, and call its result inside")
    array = np.asarray(leaf)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or an array of them, not {shown(leaf)}")
    return array.astype(np.float64)


def frame(queue: Queue) -> tuple[Any, ...]:
    """What no continuous parameter can change."""
    terms = queue.arrivals, queue.service, queue.patience
    return queue.servers, queue.waiting_room, *((type(term), getattr(term, "stages", 0)) for term in terms)


def _rates(direction: Direction) -> Floats:
    """How fast the logs of the laws' means and variances change."""

    def outline(queue: Queue) -> Floats:
        laws = [law for law in (queue.is_renewal and queue.gaps, queue.service, queue.patience) if law]
        return np.log([queue.mean_gap, *(moment for law in laws for moment in (law.mean, law.scv))])

    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(direction.slope(outline)), posinf=0)
