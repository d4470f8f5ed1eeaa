"""Times in fixed point, so that sums are exact however long a run is.

A float32 clock would stop moving after 2^24 gaps, and long before that would part events that should tie. Float64 is
not on every device. So a time is a whole number of units and a fraction in steps of 2^-23, which the kernel joins into
one integer of *ticks*. The fraction is a float so that derivatives pass through it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.checks import Floats

TICKS = 2**23
"""In one unit."""
LONGEST = 2**30
"""Durations are cut off at this many units, so that a time plus a duration fits in an int32."""
_ROUNDINGS = 4
"""A time this few roundings from a whole number is that number."""


class Time(NamedTuple):
    whole: Any
    fraction: Any

    def plus(self, other: "Time") -> "Time":
        fraction = self.fraction + other.fraction
        carries = fraction >= 1
        return Time(self.whole + other.whole + carries, fraction - carries)

    def since(self, earlier: "Time") -> Array:
        """The difference in units, rounded to float32."""
        return (self.whole - earlier.whole).astype(jnp.float32) + (self.fraction - earlier.fraction)

    def equals(self, other: "Time") -> Array:
        return (self.whole == other.whole) & (self.fraction == other.fraction)

    def entry(self, index: Any) -> "Time":
        return Time(jnp.asarray(self.whole)[index], jnp.asarray(self.fraction)[index])

    @property
    def fraction_ticks(self) -> Array:
        return (self.fraction * TICKS).astype(jnp.int32)

    @property
    def units(self) -> Array:
        return self.since(ZERO)

    def on_host(self) -> Floats:
        """In units, and exact in float64."""
        return np.asarray(self.whole, np.float64) + np.asarray(self.fraction, np.float64)


ZERO = Time(np.int32(0), np.float32(0))
END = Time(np.int32(LONGEST - 2), np.float32(0))
"""No run goes past this, so a duration that was cut off never ends."""
NEVER = Time(np.int32(2**31 - 1), np.float32(0))


def duration(units: Array) -> Time:
    """A float32 number of units, rounded to a tick. The rounding leaves its derivative as it is."""
    units = jnp.minimum(units, LONGEST)
    fixed = lax.stop_gradient(units)
    whole = jnp.floor(fixed)
    fraction = jnp.round((fixed - whole) * TICKS) / TICKS
    return Time(whole.astype(jnp.int32), fraction + (units - fixed)).plus(ZERO)


def host_duration(units: Any) -> Time:
    """A float64 number of units, rounded to a tick."""
    whole, ticks = np.divmod(np.rint(np.minimum(units, LONGEST) * TICKS), TICKS)
    return Time(np.asarray(whole, np.int32), np.asarray(ticks / TICKS, np.float32))


def whole_if_near(units: Array) -> Array:
    """Made whole where only rounding keeps them from being so. Their derivative stays as it is."""
    rounding = lax.stop_gradient(jnp.rint(units) - units)
    return jnp.where(abs(rounding) <= _ROUNDINGS * jnp.finfo(units.dtype).eps * units, units + rounding, units)
