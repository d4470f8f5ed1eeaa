"""The names of the text form, and what to say of one that is not among them.

This imports no JAX, so that the command can refuse a misspelt name at once. `text` holds what each name builds.
"""

import math
import re
from collections.abc import Iterable
from typing import Literal

from . import checks
from .checks import InputError, shown
from .quantities import Time, level_of
from .syntax import Call

Kind = Literal["law", "arrivals", "metric", "servers", "network"]

_LAWS = (
    "Deterministic",
    "Discrete",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "HyperExponential",
    "LogNormal",
    "Lomax",
    "Pareto",
    "Uniform",
    "Weibull",
    "Scipy",
)
_ARRIVALS = ("Batches", "MarkovModulated", "Periodic", "Poisson", "Slotted", "Trace")
_METRICS = (
    "MeanBusy",
    "MeanQueueLength",
    "MeanResponse",
    "MeanWait",
    "InSystemAtLeast",
    "JointTail",
    "WorkloadAbove",
    "OverflowBy",
    "ResponseQuantile",
    "WaitQuantile",
    "ServiceLevel",
    "Abandonment",
    "Loss",
    "ResponseAbove",
    "WaitAbove",
)
NAMES: dict[Kind, tuple[str, ...]] = {
    "law": _LAWS,
    "arrivals": (*_ARRIVALS, *_LAWS),
    "metric": _METRICS,
    "servers": ("Schedule",),
    "network": ("Network", "Station", "CustomerClass"),
}
_ALL = tuple(dict.fromkeys(name for names in NAMES.values() for name in names))

_PERCENTILE_NAME = re.compile(
    r"(?P<before>wait|response|latency|)(?:time)?[-_]?(?P<level>p\d+(?:[._]\d+)?|median|percentile|quantile)"
    r"[-_]?(?P<after>wait|response|latency|)(?:[-_]?time)?",
    re.IGNORECASE,
)


def _folded(name: str) -> str:
    return name.replace("-", "").replace("_", "").lower()


def spelled(word: str, choices: Iterable[str]) -> str | None:
    folded = _folded(word)
    return next((choice for choice in choices if _folded(choice) == folded), None)


def respelled(call: Call, kind: Kind | None) -> Call:
    """The call under our own name for it, whatever its kind. An unknown name is answered from those of `kind`."""
    name = spelled(call.name, _ALL)
    return _meant_by(call, kind) if name is None else call._replace(name=name)


def _meant_by(call: Call, kind: Kind | None) -> Call:
    """The call that a name which is not one of ours surely stands for. Otherwise, an error that says what to type."""
    word = _folded(call.name)
    if kind in (None, "law", "arrivals") and word in ("normal", "norm", "gaussian", "gauss"):
        raise InputError(_about_normal(call))
    if kind in (None, "metric") and (match := _PERCENTILE_NAME.fullmatch(call.name)):
        time = (match["before"] + match["after"]).title()
        level = level_of(match["level"])
        is_named = match["level"].lower() in ("percentile", "quantile")
        if f"{time}Quantile" in _ALL and (level or is_named):
            return Call(f"{time}Quantile", [level, *call.args] if level else call.args, call.kwargs)
        raise InputError(
            f"{shown(call.name)} does not say which quantile of what; write WaitQuantile({level or 0.99}) for the "
            f"time in the queue, or ResponseQuantile({level or 0.99}) for that and the service together"
        )
    if kind in (None, "metric") and word in ("sl", "sla", "slo", "tsf"):
        raise InputError(f"unknown name {shown(call.name)}; the share served within a time is ServiceLevel(20s)")
    hint = checks.hint(call.name, NAMES[kind] if kind else _ALL)
    if kind is None and not hint.endswith("?"):
        hint = f"laws are {', '.join(_LAWS)}; arrivals are {', '.join(_ARRIVALS)}; metrics are {', '.join(_METRICS)}"
    raise InputError(f"unknown name {shown(call.name)}; {hint}")


def _about_normal(call: Call) -> str:
    """A normal law takes negative values, and there are two ways to be rid of them."""
    named = {key.lower(): value for key, value in call.kwargs}
    given = [*call.args, *(named[key] for key in ("mean", "mu", "loc", "sd", "std", "sigma", "scale") if key in named)]
    is_usable = len(given) == 2 and all(isinstance(each, int | float) and 1e-99 < each < 1e99 for each in given)
    mean, sd = given if is_usable else (1, 1)
    unit = "s" if isinstance(mean, Time) else ""
    z = mean / sd
    positive = math.erfc(-z / math.sqrt(2)) / 2
    clipped = mean * positive + sd * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return (
        f"Normal({mean:g}{unit}, {sd:g}{unit}) can be negative, which a time cannot; which is meant? Cut at 0, with "
        f"negative draws made again (mean {clipped / positive:.5g}{unit}), it is Scipy(truncnorm, {-z:.6g}, "
        f"inf, loc={mean:g}{unit}, scale={sd:g}{unit}). Clipped, with negative draws made 0 "
        f"(mean {clipped:.5g}{unit}), give it as Empirical samples. "
        f"Gamma(mean={mean:g}{unit}, sd={sd:g}{unit}) keeps both figures"
    )
