"""Checks on a law of one's own. Formulas read its moments and samplers its function, so the two must agree."""

import functools
import math
from typing import Any

import jax
import numpy as np

from .. import checks, traced
from ..checks import InputError
from .base import AbstractContinuousLaw, AbstractLaw
from .roots import LARGEST_TIME

_LOG_HAZARDS = np.linspace(math.log(1e-9), math.log(500), 4000)
_TOLERANCE = 0.005
"""On each moment. The grid above is good to 0.2% even where the quantiles jump over a hole in the support."""


def checked(name: str, law: AbstractLaw) -> AbstractLaw:
    """`law`, with plain numbers in its fields. `name` is the argument that it came in."""
    if type(law).__module__.startswith("jaxqueue.") or traced.is_traced(law):
        return law
    law = jax.tree.map(_plain, law)
    try:
        hash(law)
    except TypeError:
        raise InputError(f"{name}: the fields of {type(law).__name__} must be numbers, tuples or arrays") from None
    if isinstance(law, AbstractContinuousLaw) and (problem := _problem(law)):
        raise InputError(f"{name}: {checks.shown(law)} {problem}")
    return law


def _plain(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf
    return np.array(leaf, np.float64 if leaf.dtype.kind == "f" else None) if leaf.ndim else leaf.item()


@functools.lru_cache(maxsize=64)
def _problem(law: AbstractContinuousLaw) -> str | None:
    hazards = np.exp(_LOG_HAZARDS)
    times = np.minimum(law.inverse_hazard(hazards), LARGEST_TIME)
    rises = np.all(times[1:] >= times[:-1] * (1 - 1e-6)) and times[-1] > times[0]
    if not rises or times[0] < 0:
        return (
            "is no law of times: log_survival must fall from 0 as time goes on, and inverse_hazard rise from 0 or more"
        )
    if not 0 < law.mean < math.inf or law.tail_index <= 1:
        return f"needs a positive, finite mean, but has mean {law.mean:g} and a tail of index {law.tail_index:g}"
    if not law.scv > 0:
        return f"has scv {law.scv:g}; give its variance over its squared mean, or math.inf"
    log_weights = _LOG_HAZARDS - hazards + math.log(_LOG_HAZARDS[1] - _LOG_HAZARDS[0])
    with np.errstate(all="ignore"):
        first, second = (np.exp(order * np.log(times / law.mean) + log_weights).sum() for order in (1, 2))
    # A moment that is barely finite lies partly past the grid, and one from an imprecise tail is cut short.
    if first > 1 + _TOLERANCE or (first < 1 - _TOLERANCE and law.tail_index > 1.2):
        return f"says that its mean is {law.mean:.6g}, but its function gives {first * law.mean:.4g}; correct one"
    if law.tail_index < 2 and math.isfinite(law.scv):
        return f"has a tail of index {law.tail_index:g}, so its scv is math.inf and not {law.scv:.6g}"
    if law.tail_index > 2.4 and abs(second / (1 + law.scv) - 1) > 2 * _TOLERANCE:
        return f"says that its scv is {law.scv:.6g}, but its function gives {second / first**2 - 1:.4g}; correct one"
    return None
