"""A quantile of a tail that is known exactly."""

import math
from collections.abc import Callable

from ...model.metrics.base import Exact
from ...theory.scope import NoFormulaError

_ROUNDING = 1e-12
"""A tail that equals the share to this relative precision is not above it."""
_DIGITS = 13
"""A root is found a little more finely than this, so that rounding lands it exactly on an atom such as 0.3."""
_LARGEST = 1e300
"""Past this, the next step would overflow a float."""
_STRIDE = 4.0
"""The factor by which the bracket grows. Any would do, since the root finder then closes it in a few steps."""


def quantile_by_formula(tail: Callable[[float], Exact | None], share: float, scale: float) -> Exact | None:
    """The least time at which `tail` is at most `share`. None if it is not known at some time that this needs.

    `scale` is a typical time, from which the root is bracketed.
    """
    from scipy.optimize import brentq

    def excess(time: float) -> float:
        known = tail(time)
        if known is None:
            raise NoFormulaError("the tail has no formula")
        # The floor keeps a tail of 0 from stalling the root finder.
        return max(known.log_value - math.log(share) - _ROUNDING, -1000.0)

    try:
        if excess(0.0) <= 0:
            return Exact(-math.inf)
        low = 0.0
        high = scale
        while excess(high) > 0:
            if high > _LARGEST:
                return None
            low = high
            high *= _STRIDE
        root = brentq(excess, low, high, xtol=1 / _LARGEST, rtol=1e-15, maxiter=2000)
    except NoFormulaError:
        return None
    return Exact(math.log(float(f"{root:.{_DIGITS}g}")))
