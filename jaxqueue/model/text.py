"""The text form: `Name(value, key=value)`, whose values are numbers, names, lists and other calls."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from . import checks
from .arrivals import ARRIVALS
from .checks import InputError, shown
from .laws import LAWS, scipy_by_name
from .laws.figures import FIGURES, unknown_figure
from .metrics import METRICS
from .network import CustomerClass, Network, Station
from .quantities import Rate, Share, Time, UnitCheck, level_of
from .schedule import Schedule
from .syntax import Call, Reader
from .vocabulary import Kind, respelled, spelled

_CLASSES: tuple[type, ...] = (*LAWS, *ARRIVALS, *METRICS, Schedule, Network, Station, CustomerClass)
_BUILDERS: dict[str, Callable[..., Any]] = {each.__name__: each for each in _CLASSES}
_BUILDERS["Scipy"] = scipy_by_name
_signature = functools.cache(inspect.signature)
_ARGUMENT_KINDS: dict[str, Kind] = {
    "arrivals": "arrivals",
    "service": "law",
    "patience": "law",
    "size": "law",
    "servers": "servers",
    "stations": "network",
    "classes": "network",
}
"""The arguments whose values can be calls."""


def parse(text: str) -> Any:
    """Read a law, arrivals, a metric, a schedule or a network from the text that its `repr` prints.

    Names ignore case, underscores and hyphens, and empty brackets are optional. No code is evaluated. Times and rates
    may have units, as in 180s, 3min and 128/h, and then become seconds. Either all of them have a unit or none has.

    Args:
        text: one term, or a list of them in square brackets.

    Raises:
        ValueError: for text that is no such term, with the nearest name if there is one.

    Example:
        >>> import jaxqueue as jq
        >>> jq.parse("gamma(mean=0.01, SCV=2)")
        Gamma(mean=0.01, scv=2)
        >>> jq.parse("Uniform(0, 3min)")
        Uniform(low=0, high=180)
        >>> jq.parse("WaitAbove(20s, of=urgent)")
        WaitAbove(t=20, of='urgent')
    """
    return parse_part(text, UnitCheck())


def parse_time(text: str, name: str, units: UnitCheck) -> float:
    """A time by itself, such as 20s, that is part of a model."""
    reader = Reader(text)
    value = reader.number("a time, such as 20s")
    reader.take("end", "the end")
    if isinstance(value, Rate | Share):
        raise InputError(f"{shown(text)} is a {type(value).__name__.lower()}, and not a time such as 20s")
    if value:
        units.note(name, isinstance(value, Time))
    return float(value)


def parse_part(text: str, units: UnitCheck, kind: Kind | None = None) -> Any:
    """`parse`, for one of several texts that make a model and so share `units`.

    An unknown name is answered from `kind`. A known one of another kind is built, for the caller to refuse.
    """
    if not isinstance(text, str):
        raise InputError(f"parse takes text, such as 'Exponential(mean=1)', not {shown(text)}")
    reader = Reader(text)
    is_list = reader.skip("[")
    terms = [_build(reader.call(), units, kind)]
    while is_list and not reader.skip("]"):
        reader.separator("]")
        terms.append(_build(reader.call(), units, kind))
    reader.take("end", "the end")
    return terms if is_list else terms[0]


def _build(call: Call, units: UnitCheck, kind: Kind | None) -> Any:
    call = respelled(call, kind)
    name = call.name
    builder = _BUILDERS[name]
    if builder is scipy_by_name:
        return _build_scipy(call, units)
    arguments = {}
    for key, value in _bound(name, call).items():
        if key == "size":
            # The law of a count, whose values are no times.
            counts = UnitCheck()
            arguments[key] = _built(value, counts, "law")
            if counts.has_units or isinstance(value, Time | Rate):
                raise InputError(f"{name} size is a number of customers, and takes no unit")
            continue
        units.argument(name, key, value, getattr(builder, "time_fields", ()))
        if key == "q" and isinstance(value, str):
            value = level_of(value) or value
        arguments[key] = _built(value, units, _ARGUMENT_KINDS.get(key))
    return builder(**arguments)


def _built(value: Any, units: UnitCheck, kind: Kind | None) -> Any:
    """An argument's value, with its calls made and its units dropped."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, list):
        return [_built(each, units, kind) for each in value]
    if isinstance(value, dict):
        if any(isinstance(each, Time | Rate) for each in value.values()):
            raise InputError(f"the numbers in {shown(value)} take no unit")
        return {key: _built(each, units, kind) for key, each in value.items()}
    return _build(value, units, kind) if isinstance(value, Call) else value


def _bound(name: str, call: Call) -> dict[str, Any]:
    """The call's arguments, each under its own name."""
    signature = _signature(_BUILDERS[name])
    takes_figures = "figures" in signature.parameters
    own = [key for key in signature.parameters if key != "figures"]
    named: dict[str, Any] = {}
    for word, value in call.kwargs:
        key = spelled(word, [*own, *FIGURES] if takes_figures else own)
        if key is None and takes_figures and level_of(word) is None:
            raise unknown_figure(name, word, own)
        if key is None and not takes_figures:
            raise InputError(f"{name} has no argument {shown(word)}; {checks.hint(word, own)}")
        key = key or word.lower()
        if key in named:
            raise InputError(f"{name} is given {key} twice")
        named[key] = value
    try:
        arguments = dict(signature.bind(*call.args, **named).arguments)
    except TypeError as error:
        usage = "mean=, sd=" if name == "LogNormal" else ", ".join(f"{key}=" for key in own)
        raise InputError(f"{name}: {error}; write {name}({usage})") from None
    figures = arguments.pop("figures", {})
    return arguments | figures


def _build_scipy(call: Call, units: UnitCheck) -> Any:
    named = dict(call.kwargs)
    if len(named) < len(call.kwargs):
        raise InputError("Scipy is given an argument twice")
    if not call.args:
        raise InputError("Scipy: the law's name is missing; write Scipy(name, ...)")
    if "scale" not in named:
        units.note("a Scipy law with no scale=", False)
    for key, value in [("shape", call.args), *named.items()]:
        units.argument("Scipy", key, value)
    return scipy_by_name(*_built(call.args, units, None), **{key: _built(named[key], units, None) for key in named})
