"""The grammar of the text form. It knows no names: `text` says what a call builds."""

import ast
import re
import warnings
from fractions import Fraction
from typing import Any, NamedTuple

from .checks import InputError, shown
from .quantities import Share, quantity

_DEEPEST_LIST = 2
_DEEPEST_CALL = 4
"""A network holds a class, whose arrivals are batches, whose size is a law."""

_TOKEN = re.compile(
    r"""(?u:\s)*(?:
        (?P<number>[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|(?:inf(?:inity)?|nan)\b))
      | (?P<name>[a-z_][\w-]*(?:\.\d[\w-]*)?)
      | (?P<quoted>"(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+')
      | (?P<mark>\S)
      | (?P<end>\Z))""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_UNIT = re.compile(r"\s*(?:/\s*(?P<per>\d*\.?\d+|)\s*)?(?P<unit>[a-z\xb5\u03bc]+)\b(?!\s*=)", re.IGNORECASE)
_LABEL = re.compile(r"""[^,:=()\[\]{}"']+""")
_CONSTANTS = {"true": True, "false": False, "none": None}


class Call(NamedTuple):
    """`name(*args, **kwargs)`, as it was spelled. A value may be another call."""

    name: str
    args: list[Any]
    kwargs: list[tuple[str, Any]]


class Reader:
    """Reads a text from left to right, one token ahead."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._read_from(0)

    def _read_from(self, position: int) -> None:
        token = _TOKEN.match(self._text, position)
        assert token and token.lastgroup, "the pattern matches any character and the end"
        self._kind = token.lastgroup
        self._word = token[token.lastgroup]
        self._end = token.end()

    def _error(self, problem: str) -> InputError:
        return InputError(f"cannot read {shown(self._text)}: {problem}")

    def _unexpected(self, wanted: str) -> InputError:
        found = f"{shown(self._word)} at character {self._end - len(self._word) + 1}" if self._word else "the end"
        return self._error(f"expected {wanted}, but found {found}")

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

    def call(self) -> Call:
        """A name, with or without arguments."""
        name = self.take("name", "a name, such as Exponential(mean=1)")
        return self._arguments(name, 1) if self.skip("(") else Call(name, [], [])

    def number(self, wanted: str) -> float:
        unit = _UNIT.match(self._text, self._end)
        word = self.take("number", wanted)
        if unit:
            self._read_from(unit.end())
            return quantity(word, unit["unit"], unit["per"])
        if abs(float(word)) < 1e200 and self.skip("%"):
            return Share(Fraction(repr(float(word))) / 100)
        return int(word) if len(word) < 16 and word.lstrip("+-").isdigit() else float(word)

    def _arguments(self, name: str, calls: int) -> Call:
        if calls > _DEEPEST_CALL:
            raise self._error(f"calls are nested more than {_DEEPEST_CALL} deep")
        call = Call(name, [], [])
        while not self.skip(")"):
            value = self._value(calls, 0)
            if isinstance(value, str) and self.skip("="):
                call.kwargs.append((value, self._label() if value.lower() == "of" else self._value(calls, 0)))
            elif call.kwargs:
                spelled = value.name if isinstance(value, Call) else value
                raise self._error(f"{shown(spelled)} follows a named argument; name it")
            else:
                call.args.append(value)
            self.separator(")")
        return call

    def _value(self, calls: int, lists: int) -> Any:
        if self._kind == "quoted":
            return self._label()
        if self._kind == "name":
            word = self.take("name", "a name")
            return self._arguments(word, calls + 1) if self.skip("(") else _CONSTANTS.get(word.lower(), word)
        if self._word not in ("[", "{"):
            return self.number("a number or a [list]")
        if lists == _DEEPEST_LIST:
            raise self._error(f"lists are nested more than {_DEEPEST_LIST} deep")
        if self.skip("{"):
            return self._mapping(calls, lists + 1)
        self.skip("[")
        values = []
        while not self.skip("]"):
            values.append(self._value(calls, lists + 1))
            self.separator("]")
        return values

    def _mapping(self, calls: int, lists: int) -> dict[str, Any]:
        values = {}
        while not self.skip("}"):
            name = self._label()
            if name in values:
                raise self._error(f"{shown(name)} is given twice")
            if not self.skip(":"):
                raise self._unexpected("':'")
            values[name] = self._value(calls, lists)
            self.separator("}")
        return values

    def _label(self) -> str:
        """The name of a class or a station. It needs quotes only if it holds punctuation of the grammar."""
        if self._kind == "quoted":
            quoted = self.take("quoted", "a name")
            try:
                with warnings.catch_warnings(action="ignore"):
                    return str(ast.literal_eval(quoted))
            except (SyntaxError, ValueError):
                raise self._error(f"{shown(quoted)} has a backslash that means nothing; double it") from None
        bare = _LABEL.match(self._text, self._end - len(self._word))
        if not bare:
            raise self._unexpected("the name of a class or a station")
        self._read_from(bare.end())
        return bare[0].strip()
