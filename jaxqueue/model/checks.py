"""Checks on users' values. Each error names the argument, the value and what would do instead."""

import difflib
import math
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class InputError(ValueError):
    """A model, option or file that cannot be used as given. The command line exits 2 on it."""


def shown(value: Any) -> str:
    """A value on one short line, fit for a message."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 200:
        return "a number of over 60 digits"
    short = reprlib.Repr()
    short.maxstring = short.maxother = 60
    return " ".join(short.repr(value).split())


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices` as a question, or else all of them."""
    spelled = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower()[:100], spelled, n=1)
    if near:
        return f"did you mean {spelled[near[0]]}?"
    return _choose_from(list(spelled.values()))


def hint(word: str, choices: Iterable[str]) -> str:
    """`suggestion`, for our own terms. Those can be near in spelling and far in meaning, as cv and scv are.

    So one is offered only if it alone is a slip of the hand away, or begins with the whole word.
    """
    choices = list(choices)
    typed = word.lower()[:100].replace("_", "").replace("-", "")
    spelled = {choice: choice.lower().replace("_", "") for choice in choices}
    near = [choice for choice in choices if _is_slip(typed, spelled[choice])]
    near = near or [choice for choice in choices if len(typed) >= 3 and spelled[choice].startswith(typed)]
    return f"did you mean {near[0]}?" if len(near) == 1 else _choose_from(choices)


def _is_slip(typed: str, meant: str) -> bool:
    """Whether two letters are swapped or, in a word long enough to tell, one is wrong, missing or extra."""
    same = max(count for count in range(len(typed) + 1) if typed[:count] == meant[:count])
    rest = typed[same:]
    wanted = meant[same:]
    if rest[1::-1] + rest[2:] == wanted:
        return True
    return len(typed) >= 4 and (wanted[1:] in (rest, rest[1:]) or rest[1:] == wanted)


def _choose_from(choices: list[str]) -> str:
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return f"choose from {listed}" if choices else "there are none"


def number(name: str, value: Any, *, at_least: float = -math.inf, above: float = -math.inf) -> float:
    """A finite number within bounds."""
    try:
        if isinstance(value, str | bytes | bool | np.bool_) or np.ndim(value):
            raise TypeError
        result = float(value)
    except OverflowError:
        result = math.inf
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {shown(value)}") from None
    if not math.isfinite(result):
        raise InputError(f"{name} must be a finite number, not {shown(value)}")
    if result < at_least:
        raise InputError(f"{name} must be {at_least:g} or more, not {shown(value)}")
    if result <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {shown(value)}")
    return result


def whole(name: str, value: Any, *, at_least: int = 0, at_most: int) -> int:
    """A whole number within bounds. A float with no fraction, such as 1e3, counts."""
    if not number(name, value, at_least=at_least).is_integer():
        raise InputError(f"{name} must be a whole number, not {shown(value)}")
    if int(value) > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, not {shown(value)}")
    return int(value)


def seed(value: Any) -> int:
    return whole("seed", value, at_most=2**64 - 1)


def numbers(name: str, values: Any, *, at_least: float = 0.0, allow_empty: bool = False) -> Floats:
    """A read-only copy of a flat list of finite numbers."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "iufO" or given.ndim != 1:
            raise TypeError
        array = given.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a flat list of numbers, not {shown(values)}") from None
    if not array.size and not allow_empty:
        raise InputError(f"{name} is empty; give at least one number")
    bad = np.flatnonzero(~np.isfinite(array) | (array < at_least))
    if bad.size:
        number(f"{name}[{bad[0]}]", array[bad[0]], at_least=at_least)
    array.flags.writeable = False
    return array


def probabilities(name: str, values: Any, count: int) -> Floats:
    """`count` probabilities that sum to 1, to within the rounding of six decimals."""
    array = numbers(name, values)
    if array.size != count:
        raise InputError(f"{name} has {array.size} entries for {count} values; give one for each")
    if abs(array.sum() - 1) > 2e-6:
        raise InputError(f"{name} must sum to 1, but {shown(array.tolist())} sums to {array.sum():.7g}")
    return array
