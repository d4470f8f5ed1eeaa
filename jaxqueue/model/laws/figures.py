"""A law from the figures that people have: mean, sd, cv, scv, median, and percentiles such as p99."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import checks, traced
from ..checks import Floats, InputError, shown
from ..quantities import is_time, level_of
from .base import AbstractLaw

FIGURES = ("mean", "sd", "cv", "scv", "median")
_RATIOS = ("cv", "scv")

_MEANT = {
    "std|stdev|stddev|stdv|sigma": "write sd= for the standard deviation of the times",
    "var|variance": "write sd=, the square root of the variance",
    "cov|cv2|c2|cs2|ca2": "write cv= for sd over mean, or scv= for its square",
    "rate|lam|lambda|mu": "write mean=, which is 1 over a rate",
    "avg|average|aht": "write mean=",
    "shape|scale|loc|k|theta|beta": "give its mean= and sd=, or name scipy's own law, as in Scipy(gamma, 2, scale=3)",
}
"""Words that are near to one of ours in spelling or in use, and not always in meaning."""


class Family(NamedTuple):
    """Laws that differ in their mean and in one shape."""

    name: str
    of_mean_one: Callable[[Any], AbstractLaw]
    shapes: Floats
    """Where to look for a shape: close enough together that two which fit seldom share a cell."""
    shape_of_scv: Callable[[Any], Any] | None = None
    shape_name: str | None = None


def unknown_figure(kind: str, word: str, own: list[str]) -> InputError:
    """The error for an argument that is neither a figure nor one of the law's `own`."""
    meant = (advice for words, advice in _MEANT.items() if word.lower() in words.split("|"))
    choices = list(dict.fromkeys([*own, *FIGURES]))
    hint = checks.hint(word, choices)
    otherwise = hint if hint.endswith("?") else f"{hint}, or a percentile such as p99"
    return InputError(f"{kind} has no argument {shown(word)}; {next(meant, otherwise)}")


def _checked(kind: str, figures: dict[str, Any], own: list[str]) -> dict[str, Any]:
    for name in figures:
        if name not in (*FIGURES, *own) and level_of(name) is None:
            raise unknown_figure(kind, name, own)
    given = {name: value for name, value in figures.items() if value is not None}
    return {name: traced.number(f"{kind} {name}", value, above=0) for name, value in given.items()}


def _figure(law: AbstractLaw, name: str) -> Any:
    """One figure of a law of mean 1."""
    if (level := level_of(name)) is not None:
        return traced.plain(law.quantile(level))
    return 1.0 if name == "mean" else law.scv if name == "scv" else law.scv**0.5


def mean_from(kind: str, law_of_mean_one: AbstractLaw, figures: dict[str, Any]) -> Any:
    """The mean of a law whose shape is fixed, from its one figure."""
    given = _checked(kind, figures, [])
    if len(given) != 1 or not all(map(is_time, given)):
        problem = "Gamma takes a spread as well" if given else "it is missing"
        raise InputError(f"{kind} takes one time: mean=, median=, sd= or a percentile such as p99=; {problem}")
    [(name, value)] = given.items()
    return value / _figure(law_of_mean_one, name)


def shape_and_mean_from(family: Family, figures: dict[str, Any]) -> tuple[Any, Any]:
    """The one law of a family that has two figures. Its own shape counts as a figure."""
    own = [family.shape_name] if family.shape_name else []
    given = _checked(family.name, figures, own)
    times = sorted(filter(is_time, given), key=lambda name: (name != "mean", name == "sd"))
    if len(given) != 2 or not times:
        problem = "one is missing" if len(given) == 1 else f"it has {', '.join(given) or 'none'}"
        raise InputError(
            f"{family.name} takes two figures, but {problem}; give mean=, median= or a percentile such as p99=, "
            f"and another of those or one of {', '.join(f'{name}=' for name in [*own, 'sd', *_RATIOS])}"
        )
    first = times[0]
    [second] = set(given) - {first}
    if level_of(first) is not None and level_of(first) == level_of(second):
        raise InputError(f"{family.name} {first} and {second} are the same figure; give two different ones")
    if second in own:
        shape = given[second]
    elif family.shape_of_scv and (second in _RATIOS or (first, second) == ("mean", "sd")):
        spread = given[second] / given[first] if second == "sd" else given[second]
        scv = traced.number(f"{family.name} scv", spread if second == "scv" else spread * spread, above=0)
        shape = family.shape_of_scv(scv)
    else:
        shape = _only_shape(family, given, first, second)
    unit = 1.0 if first == "mean" else _figure(family.of_mean_one(shape), first)
    if not traced.is_traced(unit) and not 0 < unit < np.inf:
        raise InputError(f"no {family.name} law has {_listed(given)}; give its mean= instead of {first}=")
    return shape, given[first] / unit


def _only_shape(family: Family, given: dict[str, Any], first: str, second: str) -> float:
    """Search for the shape. A mean and a high percentile fit two, since a very long tail lifts the mean past it."""
    from scipy.optimize import brentq

    if traced.is_traced(given if is_time(second) else given[second]):
        raise InputError(
            f"JAX cannot trace the search for a {family.name} law with a given {first} and {second}; "
            "build it from plain numbers and use its scaled(), or give it its own parameters"
        )

    def misfit(shape: float) -> float:
        law = family.of_mean_one(shape)
        scale = np.log(given[first]) - np.log(_figure(law, first)) if is_time(second) else 0.0
        return float(np.log(_figure(law, second)) + scale - np.log(given[second]))

    with np.errstate(all="ignore"):
        misfits = np.array([misfit(shape) for shape in family.shapes])
        # A figure that underflows or is infinite says nothing, and one that fits to rounding is a root as it is.
        signs = np.where(np.isfinite(misfits), np.sign(misfits) * (abs(misfits) > 1e-14), np.nan)
        crossings = np.flatnonzero(signs[:-1] * signs[1:] < 0)
        shapes = [brentq(misfit, *family.shapes[i : i + 2], xtol=1e-300) for i in crossings]
    shapes += family.shapes[signs == 0].tolist()
    if not shapes:
        raise InputError(
            f"no {family.name} law has {_listed(given)}; check that the percentiles rise and which figure is which, "
            "or try another law"
        )
    if len(shapes) > 1:
        spreads = sorted(family.of_mean_one(shape).scv ** 0.5 for shape in shapes)
        raise InputError(
            f"more than one {family.name} law has {_listed(given)}: with cv={spreads[0]:.6g} and with "
            f"cv={spreads[-1]:.6g}; give the cv= that you mean instead of {second}="
        )
    return shapes[0]


def _listed(given: dict[str, Any]) -> str:
    return " and ".join(f"{name}={shown(value).removesuffix('.0')}" for name, value in given.items())


def check_scv(kind: str, scv: Any, is_possible: Callable[[float], bool], rule: str) -> None:
    if not traced.is_traced(scv) and not is_possible(scv):
        raise InputError(f"{kind} has a cv (sd over mean) {rule}, not {scv**0.5:.6g}; Gamma can have any")
