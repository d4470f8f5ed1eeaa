"""The cumulative hazard of a law on finitely many values: a staircase, which is searched."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .. import traced

_FEW_STEPS = 32
"""Up to here, comparing with every step at once is quicker than a binary search."""


class Steps(eqx.Module):
    """`values` rise, and `hazards[i]` is -log P(X > values[i])."""

    values: Any
    hazards: Any

    def __init__(self, values: Any, probs: Any) -> None:
        xp = jnp if traced.is_jax(values, probs) else np
        order = xp.argsort(values)
        probs = xp.asarray(probs)[order]
        # Each tail is summed from its own end, to keep its precision.
        below = xp.cumsum(probs)
        above = xp.append(xp.cumsum(probs[::-1])[::-1][1:], 0)
        is_left = below < 0.5
        left = -xp.log1p(-xp.where(is_left, below, 0))
        right = xp.where(above > 0, -xp.log(xp.where(above > 0, above, 1)), np.inf)
        self.values = xp.asarray(values)[order]
        self.hazards = xp.where(is_left, left, right)

    def inverse_hazard(self, hazards: Any) -> Any:
        xp = traced.arrays_like(hazards)
        # A hazard of 0 must not pick a first value that has no probability.
        index = _search(self.hazards, xp.maximum(hazards, xp.finfo(hazards.dtype).tiny), "left")
        values = xp.asarray(self.values, hazards.dtype)
        return xp.where(hazards >= 0, values[xp.minimum(index, values.size - 1)], np.nan)

    def log_survival(self, times: Any) -> Any:
        xp = traced.arrays_like(times)
        passed = _search(self.values, times, "right")
        logs = xp.where(passed > 0, -xp.asarray(self.hazards, times.dtype)[passed - 1], 0.0)
        return xp.where(xp.isnan(times), np.nan, logs)


def _search(steps: Any, points: Any, side: Any) -> Any:
    if isinstance(points, np.ndarray):
        return np.searchsorted(steps, points, side)
    method = "compare_all" if steps.size <= _FEW_STEPS else "scan"
    return jnp.searchsorted(jnp.asarray(steps, points.dtype), points, side, method=method)
