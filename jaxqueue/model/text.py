"""The text form: `Name(value, key=value)`, with numbers and lists of numbers as values."""

import inspect
import re
from collections.abc import Callable
from typing import Any

from .arrivals import ARRIVALS
from .checks import InputError, shown, suggestion
from .laws import LAWS, scipy_by_name
from .metrics import METRICS
from .quantities import Rate, Time, UnitCheck, quantity

_KINDS: tuple[type, ...] = (*LAWS, *ARRIVALS, *METRICS)
_BUILDERS: dict[str, Callable[..., Any]] = {kind.__name__: kind for kind in _KINDS}
_BUILDERS["Scipy"] = scipy_by_name

_DEEPEST_LIST = 2
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|(?:inf(?:inity)?|nan)\b))
      | (?P<name>[a-z_][\w-]*)
      | (?P<mark>\S)
      | (?P<end>\Z))""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_UNIT = re.compile(r"\s*(?:/\s*(?P<per>\d*\.?\d+|)\s*)?(?P<unit>[a-z\xb5\u03bc]+)\b(?!\s*=)", re.IGNORECASE)


def parse(text: str) -> Any:
    """Read a law, an arrival process or a metric from the text that its `repr` prints, or a [list] of them.

    Names ignore case, underscores and hyphens, and empty brackets are optional. No code is evaluated.
    Times and rates may have units, as in 180s, 3min and 128/h, and then become seconds.

    >>> parse("gamma(mean=0.01, SCV=2)")
    Gamma(mean=0.01, scv=2)
    >>> parse("Uniform(0, 3min)")
    Uniform(low=0, high=180)
    """
    return parse_part(text, UnitCheck())


def parse_time(text: str, name: str, units: UnitCheck) -> float:
    """A time by itself, such as 20s, that is part of a model."""
    reader = _Reader(text)
    value = reader.number("a time, such as 20s")
    reader.take("end", "the end")
    if isinstance(value, Rate):
        raise InputError(f"{shown(text)} is a rate, and not a time such as 20s")
    if value:
        units.note(name, isinstance(value, Time))
    return float(value)


def parse_part(text: str, units: UnitCheck) -> Any:
    """`parse`, for one of several texts that make a model and so share `units`."""
    if not isinstance(text, str):
        raise InputError(f"parse takes text, such as 'Exponential(mean=1)', not {shown(text)}")
    reader = _Reader(text)
    is_list = reader.skip("[")
    calls = [reader.call()]
    while is_list and not reader.skip("]"):
        reader.separator("]")
        calls.append(reader.call())
    reader.take("end", "the end")
    terms = [_build(*call, units) for call in calls]
    return terms if is_list else terms[0]


def _spelling(word: str, choices: list[str], problem: str) -> str:
    def folded(name: str) -> str:
        return re.sub("[-_]", "", name).lower()

    for choice in choices:
        if folded(choice) == folded(word):
            return choice
    raise InputError(f"{problem} {shown(word)}; {suggestion(word, choices)}")


def _build(name: str, args: list[Any], kwargs: list[tuple[str, Any]], units: UnitCheck) -> Any:
    builder = _BUILDERS[name]
    signature = inspect.signature(builder)
    known = list(signature.parameters)
    named: dict[str, Any] = {}
    for word, value in kwargs:
        key = word if builder is scipy_by_name else _spelling(word, known, f"{name} has no argument")
        if key in named:
            raise InputError(f"{name} is given {key} twice")
        named[key] = value
    try:
        bound = signature.bind(*args, **named)
    except TypeError as error:
        usage = "name, ..." if builder is scipy_by_name else ", ".join(f"{key}=" for key in known)
        raise InputError(f"{name}: {error}; write {name}({usage})") from None
    if builder is scipy_by_name and "scale" not in named:
        units.note("a Scipy law with no scale=", False)
    given = [("shape", args), *named.items()] if builder is scipy_by_name else bound.arguments.items()
    for key, value in given:
        units.argument(name, key, value)
    return builder(*map(_plain, args), **{key: _plain(value) for key, value in named.items()})


def _plain(value: Any) -> Any:
    return list(map(_plain, value)) if isinstance(value, list) else float(value) if isinstance(value, float) else value


class _Reader:
    def __init__(self, text: str) -> None:
        self._text = text
        self._read_from(0)

    def _read_from(self, position: int) -> None:
        token = _TOKEN.match(self._text, position)
        assert token and token.lastgroup, "the pattern matches any character and the end"
        self._kind, self._word, self._end = token.lastgroup, token[token.lastgroup], token.end()

    def _unexpected(self, wanted: str) -> InputError:
        found = f"{shown(self._word)} at character {self._end - len(self._word) + 1}" if self._word else "the end"
        return InputError(f"cannot read {shown(self._text)}: expected {wanted}, but found {found}")

    def take(self, kind: str, wanted: str) -> str:
        if self._kind != kind:
            raise self._unexpected(wanted)
        word = self._word
        self._read_from(self._end)
        return word

    def skip(self, mark: str) -> bool:
        found = self._word == mark
        if found:
            self._read_from(self._end)
        return found

    def separator(self, closing: str) -> None:
        if not self.skip(",") and self._word != closing:
            raise self._unexpected(f"',' or '{closing}'")

    def call(self) -> tuple[str, list[Any], list[tuple[str, Any]]]:
        name = _spelling(self.take("name", "a name, such as Exponential(mean=1)"), list(_BUILDERS), "unknown name")
        return name, *(self.arguments() if self.skip("(") else ([], []))

    def arguments(self) -> tuple[list[Any], list[tuple[str, Any]]]:
        args: list[Any] = []
        kwargs: list[tuple[str, Any]] = []
        while not self.skip(")"):
            value = self.take("name", "a name") if self._kind == "name" else self._value(0)
            if isinstance(value, str) and self.skip("="):
                kwargs.append((value, self._value(0)))
            elif self._word == "(":
                raise InputError(f"cannot read {shown(self._text)}: calls cannot be nested; give numbers or lists")
            elif kwargs:
                raise InputError(f"cannot read {shown(self._text)}: {shown(value)} follows a named argument; name it")
            else:
                args.append(value)
            self.separator(")")
        return args, kwargs

    def number(self, wanted: str) -> float:
        unit = _UNIT.match(self._text, self._end)
        word = self.take("number", wanted)
        if unit:
            self._read_from(unit.end())
            return quantity(word, unit["unit"], unit["per"])
        return int(word) if len(word) < 16 and word.lstrip("+-").isdigit() else float(word)

    def _value(self, depth: int) -> Any:
        if not self.skip("["):
            return self.number("a number or a [list]")
        if depth == _DEEPEST_LIST:
            raise InputError(f"cannot read {shown(self._text)}: lists are nested more than {_DEEPEST_LIST} deep")
        values = []
        while not self.skip("]"):
            values.append(self._value(depth + 1))
            self.separator("]")
        return values
