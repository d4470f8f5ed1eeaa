"""Letting JAX trace the numbers of a law, so that a function which builds a queue can be differentiated.

A traced number cannot be checked. `differentiable` checks them as it runs; `estimate` refuses them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as traced_special
from scipy import special

from . import checks
from .checks import InputError


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_jax(*values: Any) -> bool:
    """Whether any of `values` holds a JAX array, traced or not."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def arrays_like(array: Any) -> Any:
    """NumPy or its JAX twin, whichever `array` belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def arrays_for(*values: Any) -> Any:
    """NumPy, or its JAX twin if any of `values` is traced."""
    return jnp if is_traced(*values) else np


def plain(value: Any) -> Any:
    """A Python float, unless it is traced."""
    return value if is_traced(value) else float(value)


def log_gamma(value: Any) -> Any:
    return (traced_special if is_traced(value) else special).gammaln(value)


def number(name: str, value: Any, **bounds: float) -> Any:
    """`checks.number`, or a traced number."""
    if not isinstance(value, jax.core.Tracer):
        return checks.number(name, value, **bounds)
    if value.ndim:
        raise InputError(f"{name} must be a number, not an array of shape {value.shape}")
    return value


def numbers(name: str, values: Any, summing_to_one: int | None = None) -> Any:
    """`checks.numbers`, or that many `checks.probabilities`, or a traced list."""
    if not _holds_tracers(values):
        return checks.probabilities(name, values, summing_to_one) if summing_to_one else checks.numbers(name, values)
    array = jnp.asarray(values)
    if array.ndim != 1 or array.size != (summing_to_one or array.size):
        raise InputError(f"{name} must be a flat list with one number for each value, not of shape {array.shape}")
    return array


def _holds_tracers(values: Any) -> bool:
    """`is_traced`, but quick on a long list of samples."""
    kinds = set(map(type, values)) if isinstance(values, list | tuple) else {type(values)}
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)
