"""Forecasts with several columns of volumes: days across, or intervals across. And the totals that come with them."""

import re
from collections.abc import Sequence

import numpy as np

from ...model.checks import Floats
from .cells import Column, Mask, folded, words
from .clocks import CLOCK
from .spellings import Kind, kind_of
from .table import TOTAL, Table

# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_WEEKDAY = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|weds|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:days?)?|mo|tu|we|th|fr|sa|su"
    r"|montag|dienstag|mittwoch|donnerstag|freitag|samstag|sonntag|di|mi|do|so"
    r"|(?:lun|mar|mercre|jeu|vendre|same)di|dimanche|lun|mar|mer|jeu|ven|sam|dim"
    r"|lunes|martes|mi[e\xe9]rcoles|jueves|viernes|s[a\xe1]bado|domingo|mi[e\xe9]|jue|vie|s[a\xe1]b|dom"
    r"|(?:lune|marte|mercole|giove|vener)d[i\xec]|sabato|domenica|gio|segunda|ter[c\xe7]a|quarta|quinta|sexta"
    r"|(?:maan|dins|woens|donder|vrij|zater|zon)dag|ma|wo|vr|za|zo|day ?\d+)\b"
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = r"(?:[012]?\d|3[01])"
# With a dash and no year, 10-20 is more often a range. With no end to it, 1.5 is a number.
_DATE = re.compile(
    rf"(?<![\d:./-])(?:\d{{4}}-\d\d-\d\d|{_DAY}[-/.]{_DAY}[-/.]\d{{2,4}}|{_DAY}/{_DAY}|{_DAY}\.{_DAY}\."
    rf"|{_DAY}[- ]{_MONTH}|{_MONTH}[- ]{_DAY})(?![\d:])"
)
_SUMMARY = re.compile(
    r"\b(?:(?:sub)?totals?|totale|totaal|sum|summe|gesamt|average|avg|mean|overall|peak|max|maximum)\b"
    r"|^(?:all(?: days)?|week(?:ly)?|woche|semaine|semana)(?: \w{4,})?$"
)


def day_in(title: str) -> str | None:
    """The day that a header such as "Mon", "Tue calls" or "17/03" names."""
    if is_summary(title) and not re.search(r"\baverage|\bavg|\bmean", words(title)):
        return None
    days = _WEEKDAY.findall(words(title))
    dates = _DATE.findall(folded(title)) if not is_interval(title) else []
    if len(days) > 1:
        return None
    if kind_of(title) in (Kind.DATE, Kind.DATE_AND_CLOCK):
        return folded(title)
    return " ".join([*days, *dates[:1]]) or None


def is_interval(title: str) -> bool:
    """Whether a header is a clock time, or a range of them such as 08:00-08:30."""
    text = folded(title)
    return bool(CLOCK.match(text)) and not CLOCK.sub("", text).strip(" -\u2013.tohur")


def is_summary(text: str) -> bool:
    return bool(_SUMMARY.search(words(text)))


def summary_rows(table: Table, labels: Sequence[Column], volumes: Floats) -> Mask:
    """The rows of totals and averages. `volumes` has a row for each of the table's, and NaN where it has no number.

    They are so labelled where the others have a clock time or a day, or they have neither and add the others up.
    """
    rows = np.any([column.satisfies(lambda cell: bool(TOTAL.fullmatch(folded(cell)))) for column in table.columns], 0)
    if not labels:
        return rows
    has_clock = np.any([column.satisfies(lambda cell: bool(CLOCK.search(folded(cell)))) for column in labels], axis=0)
    has_day = np.any([column.satisfies(lambda cell: day_in(cell) is not None) for column in labels], axis=0)
    is_placed = has_clock if has_clock.any() else has_day
    if not is_placed.any():
        return rows
    for column in labels:
        # "Total" may be part of a team's name, but not of a day's or a time's.
        names_places = column.satisfies(_names_a_place).mean() >= 0.5
        rows |= (~is_placed | names_places) & column.satisfies(lambda cell: is_summary(cell) and not day_in(cell))
    counts = np.nan_to_num(volumes)
    total = counts[is_placed & ~rows].sum(axis=0)
    adds_up = np.isclose(counts, total, rtol=0.005).all(axis=1) & (is_placed.sum() > 1) & total.any()
    return rows | (~is_placed & adds_up)


def _names_a_place(cell: str) -> bool:
    return is_interval(cell) or day_in(cell) is not None


def parts_of_total(total: Floats, others: dict[str, Floats]) -> list[str]:
    """The longest run of neighbouring columns that add up to `total`, to within their rounding."""
    names = list(others)[:60]
    sums = np.cumsum([np.zeros_like(total), *(np.nan_to_num(others[name]) for name in names)], axis=0)
    for length in range(len(names), 1, -1):
        for first in range(len(names) - length + 1):
            if total.any() and np.allclose(sums[first + length] - sums[first], total, rtol=0.005):
                return names[first : first + length]
    return []
