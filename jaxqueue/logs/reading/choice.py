"""Choosing a log's start and duration from its header and first rows, where there is one clear choice."""

import enum
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.checks import InputError
from .cells import folded, words
from .spellings import Kind
from .table import OpenTable
from .units import unit_in


class Choose(enum.Enum):
    """Stands for a column that is left to the reader. Without one that is NEEDED the log is refused."""

    NEEDED = enum.auto()
    IF_ANY = enum.auto()


class Chosen(NamedTuple):
    start: str | None
    duration: str | None
    end: str | None
    warnings: list[str]


class UnclearColumnsError(InputError):
    """Its message shows the columns. `flags` is a guess at them, as arguments of a command."""

    def __init__(self, message: str, flags: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.flags = flags


_START = re.compile(
    r"\b(start|begin|arriv|submit|creat|admi[st]|receiv|open|enter|entry|queued|pickup|beginn|ankunft|d[e\xe9]but|inicio)"
    r"|\b(in|intime|from|checkin)\b"
)
_TIME = re.compile(r"(@?time ?stamp|time|ts|t|at|epoch|unix ?time)( \(?\w{1,7}\)?)?")
_END = re.compile(
    r"\b(end(ed|time)?|stop|finish|depart|discharg|complet|clos|resolv|exit|dropoff|out|outtime|checkout)(e?d|ure|e|ion)?\b"
)
_OTHER_TIME = re.compile(r"\b(birth|dob|updated?|modified|due|deadline|expir\w*|exported)\b")
_DURATION = re.compile(
    r"\b(duration|dur|elapsed|latency|talk|handle|handling|stay|los|nights|runtime|dauer|dur[e\xe9]e|duraci[o\xf3]n)\b"
    r"|\b(service|serv?|run|response|request|processing|execution|holding) ?time\b|\btime (in service|taken)\b"
    r"|^(call )?length\b|^service$"
)
_NOT_SERVICE = re.compile(
    r"\b(wait\w*|queued?|q|hold|ring\w*|patience|gap|between|since|inter ?arrival|delay|age|limit|timeout)\b"
)
_NOT_A_TIME = re.compile(
    r"\b(id|no|number|count|type|code|bytes|tokens|lat|lon|lng|station|by|rate|gap|between|inter|duration|queue)\b"
)
_NOT_A_LENGTH = re.compile(
    r"\b(id|no|number|count|index|type|code|status|priority|level|bytes|size|tokens|lat|lon|lng|price|cost|amount)\b"
)
_LENGTHS = (Kind.NUMBER, Kind.DURATION, Kind.CLOCK)
_MOST_SHOWN = 40


def chosen(table: OpenTable, start: str | Choose | None, duration: str | Choose | None, end: str | None) -> Chosen:
    """Fill in what is left to choose, and say what was chosen."""
    if not isinstance(start, Choose) and not isinstance(duration, Choose):
        return Chosen(start, duration, end, [])
    if not table.header.sample:
        raise InputError(f"{table.name} has no rows below its header")
    given = [name for name in (start, duration, end) if isinstance(name, str) and "*" not in name]
    columns = _Columns(table, {place for name in given for place in table.places(name)})
    options = {"--start": [start] if isinstance(start, str) else columns.starts()}
    picked = ["--start"] if isinstance(start, Choose) else []
    if isinstance(duration, Choose):
        lengths = columns.durations()
        ends = [] if lengths else columns.ends()
        if lengths or ends or duration is Choose.NEEDED or columns.might_be_durations():
            picked.append("--end" if ends else "--duration")
            options[picked[-1]] = ends or lengths
        if ends and start is None:
            picked.insert(0, "--start")
    if unclear := [flag for flag in picked if len(options[flag]) != 1]:
        guesses = {flag: (options[flag] or columns.fallback(flag))[0] for flag in picked}
        raise _refusal(table, unclear, guesses, duration is Choose.IF_ANY)

    names = {flag: options[flag][0] for flag in picked}
    reason = f"as {table.program.name}" if table.program else "by its columns' names and values"
    warnings = [f"{table.name} is read {reason}, with {shlex.join(_arguments(names))}"] if names else []
    return Chosen(
        start if isinstance(start, str) else names.get("--start"),
        duration if isinstance(duration, str) else names.get("--duration"),
        end or names.get("--end"),
        warnings,
    )


class _Columns:
    """The columns that could play each part, by names that can be typed. Those at `taken` have one already."""

    def __init__(self, table: OpenTable, taken: set[int]) -> None:
        self._table = table
        self._kinds = table.header.kinds
        self._words = [words(title) for title in table.titles]
        self._free = [place for place in range(len(self._kinds)) if place not in taken]

    def _name(self, *places: int) -> str:
        return "+".join(_typed_name(self._table, place) for place in places)

    def _of_program(self, titles: Sequence[str]) -> list[str]:
        table = self._table
        return [self._name(*table.places(each)) for each in titles if all(map(table.has, each.split("+")))][:1]

    def _says(self, pattern: re.Pattern[str], *places: int) -> bool:
        return any(pattern.search(self._words[place]) for place in places)

    def _is_length(self, place: int) -> bool:
        has_unit = unit_in(self._table.titles[place]) is not None and not _TIME.fullmatch(self._words[place])
        names_a_moment = self._says(_START, place) or self._says(_END, place)
        is_named = self._says(_DURATION, place) or (has_unit and not names_a_moment)
        return self._kinds[place] is Kind.DURATION or (self._kinds[place] in _LENGTHS and is_named)

    def _moments(self) -> list[tuple[int, ...]]:
        """Whole times, dates joined with clock times, and numbers under a header such as timestamp."""
        of_kind = {
            kind: [place for place in self._free if self._kinds[place] is kind and not self._is_length(place)]
            for kind in Kind
        }
        clocks = [place for place in of_kind[Kind.CLOCK] if not self._says(_NOT_SERVICE, place)]
        days = [place for place in self._free if self._is_day(place) and not self._says(_OTHER_TIME, place)]
        found: list[tuple[int, ...]] = [(place,) for place in of_kind[Kind.DATE_AND_CLOCK] if place not in days]
        has_whole = bool(found)
        for clock in clocks:
            day = clock - 1 if clock - 1 in days else days[0] if len(days) == 1 else None
            # Beside a whole time, a bare 0:03:10 is more likely a length.
            if day is not None or not has_whole or self._says(_START, clock) or self._says(_END, clock):
                found.append((clock,) if day is None else (day, clock))
        found += [(place,) for place in days if not any(place in group for group in found)]
        for place in of_kind[Kind.NUMBER]:
            cells = self._table.header.cells(place)
            is_unix = all(re.fullmatch(r"1\d{9}(\d{3}){0,3}(\.\d+)?", cell) for cell in cells)
            is_named = _TIME.fullmatch(self._words[place]) or self._says(_START, place) or self._says(_END, place)
            if place in days or self._says(_NOT_A_TIME, place):
                continue
            if (is_named or self._table.header.is_numbered) if is_unix else (is_named and self._runs_on(place)):
                found.append((place,))
        return sorted(found)

    def _runs_on(self, place: int) -> bool:
        """Times from an origin mostly rise from row to row, or mostly fall, unlike gaps, durations and codes."""
        cells = (cell.replace(",", ".") for cell in self._table.header.cells(place))
        steps = np.diff([float(cell) for cell in cells if re.fullmatch(r"[0-9]+\.?[0-9]*", cell)])
        rising = np.count_nonzero(steps > 0)
        falling = np.count_nonzero(steps < 0)
        # Ends overtake one another.
        return self._says(_END, place) or bool(max(rising, falling) > 5 * min(rising, falling))

    def _is_day(self, place: int) -> bool:
        """A workbook's dates come with a midnight, and 20240314 looks like any number."""
        cells = self._table.header.cells(place)
        if self._kinds[place] is Kind.NUMBER:
            is_named = re.search(r"\b(date|day)\b", self._words[place])
            return bool(is_named) and all(re.fullmatch(r"\d{6}|\d{8}", cell) for cell in cells)
        if self._kinds[place] is Kind.DATE_AND_CLOCK:
            return all(re.search(r"[T ]00:00:00(\.0+)?$", cell) for cell in cells)
        return self._kinds[place] is Kind.DATE

    def starts(self) -> list[str]:
        if self._table.program and (known := self._of_program(self._table.program.starts)):
            return known
        moments = [each for each in self._moments() if not self._says(_END, *each)]
        moments = [each for each in moments if not self._says(_OTHER_TIME, *each)]
        # A header such as "time" over plain numbers may as well mean how long, so anything written as a time beats it.
        named = [each for each in moments if self._says(_START, each[-1])]
        written = [each for each in moments if self._kinds[each[-1]] is not Kind.NUMBER]
        best = [each for each in named if each in written] or (named + written if named and written else [])
        return [self._name(*each) for each in best or written or named or moments]

    def durations(self) -> list[str]:
        if self._table.program and (known := self._of_program(self._table.program.durations)):
            return known
        found = [place for place in self._free if self._is_length(place) and not self._says(_NOT_SERVICE, place)]
        named = [place for place in found if self._says(_DURATION, place) or self._kinds[place] is Kind.DURATION]
        # "hour" and "day" are parts of a date, where "hours" and "days" are lengths.
        with_unit = [place for place in found if not re.fullmatch(r"(hour|day|minute|second|h)", self._words[place])]
        return [self._name(place) for place in named or with_unit]

    def ends(self) -> list[str]:
        """With a third time, such as that of answering, the time from start to end may include a wait."""
        moments = [each for each in self._moments() if not self._says(_OTHER_TIME, *each)]
        ends = [each for each in moments if self._says(_END, *each)]
        others = [each for each in moments if each not in ends]
        has_start = len(self._free) < len(self._kinds)
        rivals = others if ends and len(others) + has_start > 1 else []
        return [self._name(*each) for each in ends + rivals]

    def _numbers(self) -> list[int]:
        times = {place for each in self._moments() for place in each}
        return [place for place in self._free if self._kinds[place] in _LENGTHS and place not in times]

    def might_be_durations(self) -> list[str]:
        """Columns of numbers whose headers do not say that they are something else."""
        if self._table.program and not self._table.header.is_numbered:
            return []
        found = [place for place in self._numbers() if self._words[place] and not self._says(_NOT_A_LENGTH, place)]
        return [self._name(place) for place in found if not self._says(_NOT_SERVICE, place)]

    def fallback(self, flag: str) -> list[str]:
        """Columns to show in an example, when none looks right."""
        numbers = self.might_be_durations() or [self._name(place) for place in self._numbers()]
        if flag == "--start":
            return [*(self._name(*each) for each in self._moments()), *numbers, "COLUMN"]
        return [*numbers[not self._moments() and len(numbers) > 1 :], "COLUMN"]


def _typed_name(table: OpenTable, place: int) -> str:
    """A column's title, or its number if the title would not lead back to it or is not safe to print."""
    title = table.header.titles[place]
    is_unique = [folded(each) for each in table.header.titles].count(folded(title)) == 1
    is_plain = title.isprintable() and 0 < len(title) <= 60 and not re.search("[+*]", title) and title == title.strip()
    return title if is_unique and is_plain else str(place + 1)


def _arguments(names: dict[str, str]) -> list[str]:
    """A name that begins with a dash would look like a flag of its own."""
    return [each for flag, name in names.items() for each in ([f"{flag}={name}"] if name[0] == "-" else [flag, name])]


def _refusal(table: OpenTable, unclear: list[str], guesses: dict[str, str], is_optional: bool) -> UnclearColumnsError:
    lines = [f"{table.name} does not show which column to use for {' or '.join(unclear)}. Its columns:"]
    shown = range(min(len(table.titles), _MOST_SHOWN))
    titles = [_printable(title if title != str(place + 1) else "") for place, title in enumerate(table.titles)]
    width = max((len(titles[place]) for place in shown), default=0)
    for place in shown:
        values = " | ".join(_printable(cell) for cell in table.header.cells(place)[:3])
        lines.append(f"  {place + 1:>2}  {titles[place]:<{width}}  {values}".rstrip())
    if len(table.titles) > _MOST_SHOWN:
        lines.append(f"  and {len(table.titles) - _MOST_SHOWN:,} more")
    if "--duration" in unclear:
        without = "--start alone" if is_optional else "--service LAW"
        lines.append(f"If no column holds durations, give --end COLUMN, a sum such as '30ms*tokens', or {without}.")
    return UnclearColumnsError("\n".join([*lines, "Give each by its name or its number."]), _arguments(guesses))


def _printable(text: str) -> str:
    short = text if len(text) <= 32 else text[:29] + "..."
    return "".join(char if char.isprintable() else "?" for char in short)
