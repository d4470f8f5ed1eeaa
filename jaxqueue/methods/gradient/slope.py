"""One entry of a gradient, and how well it must be known."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...engine.driver import Goal

LOOSER = 2.5
"""A gradient's interval may be this many times `rtol` of it."""
CLEAR = 4
"""Standard errors from zero at which the work that an entry still needs can be told."""
_NEAR_ZERO = 1 / 20
"""An interval within this share of `rtol` is precise whatever the gradient, since zero is never known to a share."""

NEGATIVE = "this average is negative, so its log has no gradient; change the sign of its function"
NEVER_SEEN = "the event was never seen"
OUT_OF_TIME = "time ran out; give more max_seconds (--max-seconds), or a larger rtol"


class Slope(NamedTuple):
    """The derivative of the log of a metric along one direction."""

    value: float
    std_error: float
    method: str
    """One of "formula", "pathwise", "score" and "difference"."""
    step: float = 0.0
    """Between the estimates of a difference."""
    is_precise: bool = True
    is_cut_short: bool = False
    """Whether more time would have been spent on it."""
    doubt: str | None = None
    """Why its error cannot be trusted, or why it is unknown."""

    @staticmethod
    def unknown(method: str, reason: str) -> "Slope":
        return Slope(math.nan, math.nan, method, doubt=reason)


def allowed_error(slopes: Any, goal: Goal) -> Any:
    """The standard error at which each of `slopes` is precise."""
    return goal.std_error * np.maximum(LOOSER * abs(slopes), _NEAR_ZERO)
