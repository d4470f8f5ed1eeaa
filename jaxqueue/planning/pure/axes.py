"""The ways in which the laws of a planned simulation may move: each in its scale and, if it has one, its shape."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...methods.gradient.directions import ROLES, STEP, Direction, NoDerivativeError
from ...model.laws.closed_form import AbstractPowerLaw
from ...model.queue import Queue
from ...model.traced import is_traced

_SAME = 1e-5
"""Numbers this close are one number, seen through some float32 arithmetic."""
_STILL = 1e-7
"""A relative rate of change below this is rounding."""
_STILL_FORM = 1e-3
"""Likewise for a law's form, which is a ratio of numbers that both move, perhaps in float32."""
_ARGUMENTS = {"gaps": "arrivals", "service": "service", "effective_patience": "patience"}


def _least_shape(law: Any) -> float:
    return 1.0 if isinstance(law, AbstractPowerLaw) else 0.0


class Axis(NamedTuple):
    """A place along one is the log of the scale, or of the shape less its least value, over that of the plan."""

    role: str
    is_shape: bool

    def size(self, queue: Queue) -> Any:
        law = getattr(queue, self.role)
        return getattr(law, law.shape_field) - _least_shape(law) if self.is_shape else law.scale

    def moved(self, queue: Queue, place: float) -> Queue:
        law = getattr(queue, self.role)
        factor = math.exp(place)
        law = law.with_shape(_least_shape(law) + factor * self.size(queue)) if self.is_shape else law.scaled(factor)
        return queue.replace(**{_ARGUMENTS[self.role]: law})

    def direction(self, queue: Queue) -> Direction:
        name = f"the {'shape' if self.is_shape else 'scale'} of the {_ARGUMENTS[self.role]}"
        along = functools.partial(self.moved, queue)
        return Direction(name, (along(-STEP), along(STEP)), (-0.5 / STEP, 0.5 / STEP), along)


def _roles(queue: Queue) -> list[str]:
    return [role for role in ROLES if getattr(getattr(queue, role), "mean", 0)]


def _all_axes(queue: Queue) -> list[Axis]:
    shaped = [role for role in _roles(queue) if getattr(queue, role).shape_field]
    return [Axis(role, False) for role in _roles(queue)] + [Axis(role, True) for role in shaped]


def _form(queue: Queue, role: str) -> list[Any]:
    """The numbers of a law that has no axis for its shape, at a scale of 1."""
    law = getattr(queue, role)
    return [] if law.shape_field else jax.tree.leaves(law.scaled(1 / law.scale))


def _changes_form(direction: Direction, role: str) -> bool:
    changes = zip(*(_form(each, role) for each in direction.queues), strict=True)
    return any(
        (abs(direction.combine(list(leaves))) > _STILL_FORM * np.abs(leaves[0]) + 1e-9).any() for leaves in changes
    )


def axes_moved(queue: Queue, directions: Sequence[Direction]) -> tuple[Axis, ...]:
    """The axes along which any of `directions` moves. Raises `NoDerivativeError` for one that leaves them all."""
    for role in _roles(queue):
        for direction in directions:
            if direction.moves(role) and _changes_form(direction, role):
                kind = type(getattr(queue, role)).__name__
                raise NoDerivativeError(f"{direction.name} changes the form of a {kind} law, which a plan only scales")
    return tuple(
        axis
        for axis in _all_axes(queue)
        if any(abs(each.slope(axis.size)) > _STILL * axis.size(queue) for each in directions)
    )


def places(planned: Queue, traced: Queue, axes: Sequence[Axis]) -> tuple[Array, Array]:
    """Where `traced` lies along each of `axes`, and whether it is otherwise as planned."""
    found = {axis: jnp.log(axis.size(traced) / axis.size(planned)) for axis in _all_axes(planned)}
    still = [abs(place) < _SAME for axis, place in found.items() if axis not in axes]
    for role in _roles(planned):
        if is_traced(getattr(traced, role)) or getattr(traced, role) != getattr(planned, role):
            pairs = zip(_form(traced, role), _form(planned, role), strict=True)
            still += [jnp.allclose(*pair, rtol=_SAME, atol=0) for pair in pairs]
    return jnp.stack([found[axis] for axis in axes]), jnp.all(jnp.array(still, bool))
