"""The units of time that tables name."""

import re

from ...model.checks import InputError, shown
from .cells import folded

SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86_400.0,
    "weeks": 604_800.0,
}

_WORDS = {
    "nanoseconds": "ns|nanos|nanoseconds?",
    "microseconds": "us|\u03bcs|usecs?|micros|microseconds?",
    "milliseconds": "ms|msecs?|millis|milliseconds?",
    "seconds": "s|secs?|seconds?|sek|sekunden?|secondes?|seg|segundos?|\u79d2",
    "minutes": "m|mins?|minutes?|minuten|minutos?|minuti|mm?:ss|min:sec|\u5206",
    "hours": "h|hrs?|hours?|std|stunden?|heures?|horas?|hh?:mm",
    "days": "d|days?|tage|jours?",
    "weeks": "weeks|wks",
}


def unit_named(word: str) -> str | None:
    """The unit that a word such as "Min." or "(s)" stands for. m:ss counts minutes, and h:mm hours."""
    word = folded(word).strip("()[]. ")
    return next((unit for unit, words in _WORDS.items() if re.fullmatch(words, word)), None)


def checked_unit(flag: str, word: str | None) -> str | None:
    unit = None if word is None else unit_named(str(word))
    if word is not None and unit is None:
        raise InputError(f"{flag} {shown(word)} is unknown; choose from ms, s, min, h, days, m:ss, h:mm")
    return unit


def unit_in(header: str) -> str | None:
    """The unit in a header such as "Stay (min)", "latency_ms", "TalkSeconds" or "Minutes on hold"."""
    text = folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", header))
    if "h:mm:ss" in text:
        return None
    words = re.findall(r"[^\W\d_]+(?::[^\W\d_]+)?", text)
    bracketed = re.findall(r"[(\[](?:in )?([^()\[\]]*)[)\]]", text)
    # "min" that comes first is a minimum, and a last "d" or "m" could be anything.
    last = [word for word in words[-1:] if word not in ("d", "m", "std")]
    spelled_out = [word for word in words[:1] if len(word) > 3 and word.endswith("s") and word != "days"]
    return next(filter(None, map(unit_named, [*bracketed[::-1], *last, *spelled_out])), None)
