"""The ratio of two means over replications, with the delta method's variance.

A mean of each replication's own ratio would keep a bias however many there were. See Asmussen and Glynn, "Stochastic
Simulation" (2007), chapter III.
"""

import dataclasses
from typing import Any

import numpy as np

from ..model.checks import Floats
from .moments import Moments

_SAME = 1e-12
"""A ratio whose variance is under this share of its numerator's differs between replications by rounding alone."""


def ratio_columns(name: str, amounts: Floats, counts: Floats) -> dict[str, Floats]:
    """The variance of the sum gives the covariance, which `Moments` does not keep."""
    return {name: amounts, f"{name} counts": counts, f"{name} sums": amounts + counts}


def with_ratios(moments: Moments, name: str, factors: Any) -> Moments:
    """For amounts X, counts N and their ratio R: X replaced by R + (X - R N) / mean N, times `factors`."""
    amounts = moments[name]
    counts = moments[f"{name} counts"]
    per_count = 1 / np.where(counts.mean > 0, counts.mean, np.inf)
    ratios = amounts.mean * per_count
    products = (moments[f"{name} sums"].squares - amounts.squares - counts.squares) / 2
    squares = amounts.squares - 2 * ratios * products + ratios**2 * counts.squares
    squares = np.where(squares > _SAME * amounts.squares, squares, 0)
    # The residuals' extremes are not kept. Take them to stand to their spread as those of the amounts do.
    shrinking = np.sqrt(np.minimum(squares / np.where(amounts.squares > 0, amounts.squares, np.inf), 1))
    least, greatest = (
        ratios + (end - amounts.mean) * shrinking * per_count for end in (amounts.least, amounts.greatest)
    )
    least = np.where(amounts.least >= 0, np.maximum(least, 0), least)
    pooled = _with_group(moments, name, mean=ratios, squares=squares * per_count**2, least=least, greatest=greatest)
    return with_scaled(pooled, name, factors)


def with_scaled(moments: Moments, name: str, factors: Any) -> Moments:
    group = moments[name]
    scaled = {field: getattr(group, field) * factors for field in ("mean", "least", "greatest")}
    return _with_group(moments, name, squares=group.squares * factors**2, **scaled)


def _with_group(moments: Moments, name: str, **fields: Floats) -> Moments:
    changed = {field: getattr(moments, field).copy() for field in fields}
    for field, values in fields.items():
        changed[field][moments.groups[name]] = values
    return dataclasses.replace(moments, **changed)
