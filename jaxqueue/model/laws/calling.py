"""How a law's functions are called, so that each is written once and only for the inside of its support.

NumPy arguments give NumPy results in float64, even from a function written in `jax.numpy` while x64 is off: planning
and formulas need that precision. If the argument or a parameter is a JAX array, so is the result, in the
argument's float type.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import traced

Function = Callable[[Any, Any], Any]


@contextlib.contextmanager
def _at_once_in_float64() -> Iterator[None]:
    with jax.enable_x64(True), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        yield


def on_any_array(function: Function) -> Function:
    """A method of a law that is handed either a flat NumPy array of float64 or a JAX array of floats."""

    @functools.wraps(function)
    def method(law: Any, values: Any) -> Any:
        if traced.is_jax(law, values):
            values = jnp.asarray(values)
            values = values.astype(jnp.result_type(values, float))
            return jnp.asarray(function(law, values)).astype(values.dtype)
        values = np.asarray(values, np.float64)
        with _at_once_in_float64():
            return np.asarray(function(law, values.ravel()), np.float64).reshape(values.shape)[()]

    return method


def as_inverse_hazard(function: Function) -> Function:
    """Hazards of 0 and infinity give the ends of the support, and negative ones NaN."""

    @functools.wraps(function)
    def method(law: Any, hazards: Any) -> Any:
        xp = traced.arrays_like(hazards)
        low, high = law.support
        is_inside = (hazards > 0) & (hazards < np.inf)
        ends = xp.where(hazards == 0, low, xp.where(hazards > 0, high, np.nan))
        times = function(law, xp.where(is_inside, hazards, 1.0))
        return xp.where(is_inside, times, ends)

    return on_any_array(method)


def as_log_survival(function: Function) -> Function:
    """Times below the support give 0, and those above it minus infinity."""

    @functools.wraps(function)
    def method(law: Any, times: Any) -> Any:
        xp = traced.arrays_like(times)
        low, high = law.support
        is_inside = (times > low) & (times < high)
        ends = xp.where(times <= low, 0.0, xp.where(times >= high, -np.inf, np.nan))
        logs = function(law, xp.where(is_inside, times, law.mean).astype(times.dtype))
        return xp.where(is_inside, logs, ends)

    return on_any_array(method)


def as_number(read: Callable[[Any], Any]) -> property:
    """A property that is a Python float for a law of plain numbers, even if it is written in `jax.numpy`."""

    @functools.wraps(read)
    def number(law: Any) -> Any:
        value = read(law)
        if not isinstance(value, jax.Array) or traced.is_jax(law):
            return value
        with _at_once_in_float64():
            return float(read(law))

    return property(number)


class Default:
    """A property that a subclass may replace with a field, which `property` itself does not allow."""

    def __init__(self, read: Callable[[Any], Any]) -> None:
        self._read = read
        self.__doc__ = read.__doc__

    def __get__(self, law: Any, kind: type | None = None) -> Any:
        if law is None:
            # A dataclass would take anything else for the field's default value.
            raise AttributeError(self._read.__name__)
        return self._read(law)
