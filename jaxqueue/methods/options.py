"""The options of a simulation, checked. This imports no JAX, so that the command can refuse a bad one at once."""

import math
from typing import Any, NamedTuple

from ..model import checks
from ..model.checks import InputError

METHODS = ("auto", "exact", "simulation", "crude", "tilted", "splitting", "cycles")


class Options(NamedTuple):
    rtol: float
    confidence: float
    seed: int
    max_seconds: float


def checked_options(rtol: Any, confidence: Any, seed: Any, method: Any, max_seconds: Any) -> Options:
    if method not in METHODS:
        raise InputError(f"method {checks.shown(method)} is unknown; {checks.suggestion(str(method), METHODS)}")
    for name, share, example in (("rtol", rtol, "0.01 for 1%"), ("confidence", confidence, "0.95 for 95%")):
        if checks.number(name, share, above=0) >= 1:
            raise InputError(f"{name} must be below 1, not {checks.shown(share)}; write {example}")
    seconds = math.inf if max_seconds == math.inf else checks.number("max_seconds", max_seconds, above=0)
    return Options(float(rtol), float(confidence), checks.seed(seed), seconds)
