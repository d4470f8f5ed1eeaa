"""The hours of the week that a filter keeps."""

import dataclasses
import re
from typing import Any

import numpy as np

from ...model.checks import Floats, InputError, shown, suggestion
from .cells import Mask

WEEK = 604_800
MONDAY = 345_600
"""The first Monday of 1970 began at this many seconds."""

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

_RANGE = re.compile(r"\s*(?:-|\u2013|\.\.|\bto\b)\s*")
_HOUR = re.compile(r"(\d\d?)(?::([0-5]\d))?(?::00)?\s*(?:([ap])m)?")


@dataclasses.dataclass(frozen=True)
class Hours:
    """Whether each minute of the week, from Monday 0:00, is kept. Times are seconds on the local clock."""

    minutes: Mask

    def holds(self, times: Floats) -> Mask:
        return self.minutes[(np.nan_to_num(times - MONDAY) // 60 % self.minutes.size).astype(np.intp)]

    def closed_before(self, times: Floats) -> Floats:
        """The time left out before each of `times`. It is the same throughout a window, and so numbers them."""
        weeks, rest = np.divmod(times - MONDAY, WEEK)
        closed = 60.0 * np.append(0, np.cumsum(~self.minutes))
        minute = np.minimum(rest // 60, self.minutes.size - 1).astype(np.intp)
        return weeks * closed[-1] + closed[minute] + np.where(self.minutes[minute], 0, rest - 60 * minute)

    def open_before(self, times: Floats) -> Floats:
        """A clock that stops between windows."""
        return times - self.closed_before(times)


def kept_hours(hours: Any, weekdays: Any) -> Hours | None:
    """From "10-11" or "9:30-12,13-17" and from "Sun-Thu" or "Mon,Wed". None if they leave nothing out."""
    day = np.full(1440, hours is None)
    week = np.full(7, weekdays is None)
    if isinstance(hours, range):
        hours = ",".join(map(str, hours))
    elif isinstance(hours, tuple | list) and len(hours) == 2 and "-" not in str(hours):
        hours = "-".join(
            f"{hour // 1:.0f}:{hour % 1 * 60:02.0f}" if isinstance(hour, float) else str(hour) for hour in hours
        )
    for ends in _ranges(hours):
        first = _minute(ends[0], hours)
        last = _minute(ends[-1], hours) if len(ends) > 1 else first + 60
        if first == last or len(ends) > 2:
            raise InputError(f"--hours {shown(hours)} holds no time; write 10-11 for 10:00 up to 11:00")
        day[np.arange(first, last if last > first else last + 1440) % 1440] = True
    if isinstance(weekdays, tuple | list | range | set):
        weekdays = [WEEKDAYS[each] if each in range(7) else each for each in weekdays]
    for ends in _ranges(weekdays):
        first = _weekday(ends[0])
        last = _weekday(ends[-1])
        week[np.arange(first, first + (last - first) % 7 + 1) % 7] = True
    minutes = np.outer(week, day).ravel()
    return None if minutes.all() else Hours(minutes)


def _ranges(given: Any) -> list[list[str]]:
    if given is None:
        return []
    text = ",".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
    return [_RANGE.split(part.strip()) for part in text.lower().split(",")]


def _minute(text: str, given: Any) -> int:
    match = _HOUR.fullmatch(text)
    if match and (not match[3] or 1 <= int(match[1]) <= 12):
        hour = int(match[1]) % 12 + 12 * (match[3] == "p") if match[3] else int(match[1])
        if (minute := 60 * hour + int(match[2] or 0)) <= 1440:
            return minute
    raise InputError(f"--hours takes clock times such as 10-11 or 9:30-12,13-17, not {shown(given)}")


def _weekday(text: str) -> int:
    for number, name in enumerate(WEEKDAYS):
        if len(text) >= 2 and name.lower().startswith(text):
            return number
    raise InputError(
        f"--weekdays takes names such as Mon-Fri or Sat,Sun, not {shown(text)}; {suggestion(text, WEEKDAYS)}"
    )
