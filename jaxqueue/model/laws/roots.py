"""Inverting a rising function at many points at once, in NumPy or in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..checks import Floats

LARGEST_TIME = 1e300

_MOST_NEWTON_STEPS = 50
"""Three to five are usual. A mixture takes about one more for each factor of e between its means."""


def bisect(rising: Callable[[Floats], Floats], targets: Floats, low: float, high: float) -> Floats:
    """The least float in (low, high] at which `rising` is not short of each target.

    Positive floats are ordered as their bit patterns are, so bisecting those needs no bracket or scale.
    """
    below, above = (np.full(targets.shape, end + 0.0).view(np.int64) for end in (low, min(high, LARGEST_TIME)))
    while np.any(above - below > 1):
        middle = below + (above - below) // 2
        short = rising(middle.view(np.float64)) < targets
        below = np.where(short, middle, below)
        above = np.where(short, above, middle)
    return above.view(np.float64)


def inverse(rising: Callable[[Any], Any], targets: Any) -> Any:
    """The positive number at which `rising` reaches each target, or infinity. It need not be smooth."""
    if isinstance(targets, np.ndarray):
        roots = bisect(rising, targets, 0.0, LARGEST_TIME)
        return np.where(roots < LARGEST_TIME, roots, np.inf)
    limits = jnp.finfo(targets.dtype)
    whole = jnp.dtype(f"int{limits.bits}")

    def solve(excess: Callable[[Array], Array], least: Array) -> Array:
        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = bracket
            middle = below + (above - below) // 2
            short = excess(lax.bitcast_convert_type(middle, targets.dtype)) < 0
            return jnp.where(short, middle, below), jnp.where(short, above, middle)

        ends = (least, jnp.full_like(least, limits.max))
        bracket = tuple(lax.bitcast_convert_type(end, whole) for end in ends)
        return lax.bitcast_convert_type(lax.fori_loop(1, limits.bits, halve, bracket)[1], targets.dtype)

    least = jnp.full_like(targets, limits.tiny)
    roots = lax.custom_root(lambda x: rising(x) - targets, least, solve, _divide_by_slope)
    return jnp.where(roots < limits.max, roots, jnp.inf)


def newton(excess: Callable[[Array], Array], start: Array, size: Callable[[Array], Array]) -> Array:
    """The zeros of a smooth rising function, from a start at which Newton's method converges.

    `size(x)` is what an error at x is measured against.
    """
    # A step leaves an error of about its own square, so after one this small only rounding is left.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5 / 4

    def solve(excess: Callable[[Array], Array], start: Array) -> Array:
        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, x, is_moving = state
            value, slope = jax.jvp(excess, (x,), (jnp.ones_like(x),))
            step = value / slope
            step = jnp.where(is_moving & jnp.isfinite(step), step, 0)
            return count + 1, x - step, abs(step) > tolerance * size(x)

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            count, _, is_moving = state
            return is_moving.any() & (count < _MOST_NEWTON_STEPS)

        return lax.while_loop(goes_on, improve, (jnp.int32(0), start, jnp.ones(start.shape, bool)))[1]

    return lax.custom_root(lambda x: excess(x).astype(x.dtype), lax.stop_gradient(start), solve, _divide_by_slope)


def _divide_by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
    """The implicit function theorem, point by point. A root where the function is flat is held still."""
    slope = linear(jnp.ones_like(change))
    return change / jnp.where(slope > 0, slope, jnp.inf)
