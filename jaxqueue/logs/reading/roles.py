"""Which of a forecast's columns hold its volumes and its handle times."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from ...model.checks import Floats, InputError, shown
from . import numbers
from .cells import Column, words
from .grids import day_in, is_interval, is_summary, parts_of_total
from .table import Table, listed

# For each role, patterns of headers in order of preference.
ROLES = {
    "--volume": (
        r"offered",
        r"\b(calls?|volumes?|vol|contacts|arrivals|chats|tickets|emails|requests|interactions|anrufe|appels|llamadas)\b",
        r"\b(forecast|demand|count)\b",
    ),
    "--handle-time": (r"\baht\b|handl(e|ing) ?time", r"\b(duration|service time|handle|dauer|dmt|tmo)\b"),
    "--start": (r"\b(start|from|begin|beginn)\b", r"\b(interval|time|period|slot|hour|zeit|heure|hora)\b"),
}
_WORKING_WEEK = 5
OUTCOMES = r"\b(answered|abandon\w*|handled|missed|lost|agents|staff|fte|service level|occupancy|shrinkage)\b"
"""What reports list beside the calls offered."""


@dataclasses.dataclass(frozen=True)
class Series:
    """The columns of volumes. If there are several, `across` says what their headers are, such as "day"."""

    columns: list[Column]
    across: str | None = None
    totals: list[Column] = dataclasses.field(default_factory=list)


class Roles:
    """Which columns hold volumes, handle times and agents, and which are `labels`, to be passed on as they are."""

    def __init__(self, table: Table, volumes: Sequence[str], handle_time: str | None, roster: Sequence[str]) -> None:
        self._table = table
        self.labels = [column for column in table.columns if column.name or any(column)]
        self.warnings: list[str] = []
        handles = self._given([str(handle_time)]) if handle_time else []
        given = self._given(volumes)
        rosters = self._given(roster)
        handles = handles or self._take(self._looking_like("--handle-time"))
        self.series = self._series(given)
        self.handles = self._paired(handles, "--handle-time")
        self.rosters = self._paired(rosters, "--roster")

    def _take(self, columns: list[Column]) -> list[Column]:
        self.labels = [column for column in self.labels if column not in columns]
        return columns

    def _given(self, names: Sequence[str]) -> list[Column]:
        named = {self._table.named[name].name: self._table.named[name] for name in names}
        titles = {column.name for column in self._table.columns}
        for title, column in named.items():
            # Joined as a date is to its time, 100 and 165 would read as 100 165.
            if title not in titles and column.matches(r"\d \d").any():
                raise InputError(f"a forecast's columns are not added up, as in {shown(title)}; give the sum a column")
        self._take([column for column in self.labels if column.name in named])
        return list(named.values())

    def _looking_like(self, flag: str) -> list[Column]:
        found = ([each for each in self.labels if re.search(pattern, words(each.name))] for pattern in ROLES[flag])
        return next(filter(None, found), [])

    def _series(self, given: list[Column]) -> Series:
        grid = self._grid(given)
        if grid is None:
            columns = given or self._take(self._one(self._looking_like("--volume"), "--volume"))
            if not columns:
                titles = ", ".join(listed([column.name for column in self._table.columns]))
                raise InputError(
                    f"{self._table.name} has no column that looks like a volume; give --volume, one of {titles}. "
                    "If it is a log of calls, give it as --log FILE"
                )
            if not given:
                self._check_total(columns[0])
            return Series(columns, "forecast" if len(columns) > 1 else None)
        if given and grid.totals:
            raise InputError(
                f"{shown(grid.totals[0].name)} sums up several {grid.across}s, which are never staffed together; "
                f"leave out --volume to staff each {grid.across}"
            )
        if len(given) == 1 and grid.across == "day":
            return Series(given)
        self._take(grid.columns)
        if left_out := grid.totals + self._take([column for column in self.labels if is_summary(column.name)]):
            self.warnings.append(f"totals are not staffed, so {titles_of(left_out)} is left out")
        return Series(given or grid.columns, grid.across)

    def _grid(self, given: list[Column]) -> Series | None:
        """The columns that are days or intervals, unless some other column is the volume."""
        for across, test in (("interval", is_interval), ("day", day_in)):
            cells = [column for column in (*given, *self.labels) if test(column.name)]
            cells = [each for each in cells if each in given or not re.search(OUTCOMES, words(each.name))]
            # Beside "Mon calls" and "Tue calls" there may be "Mon agents".
            of_calls = [each for each in cells if has_role(each.name, "--volume")]
            cells = of_calls if len(of_calls) > 1 and not given else cells
            rivals = given or [each for each in self.labels if has_role(each.name, "--volume")]
            rivals = [each for each in rivals if each not in cells and _has_digits(each)]
            if len(cells) > 1 and all(self._sums_up(each, cells) for each in rivals):
                return Series(cells, across, self._take(rivals))
        return None

    def _values(self, column: Column) -> Floats:
        return np.nan_to_num(numbers.numbers(self._table, column, "point")[0])

    def _sums_up(self, column: Column, cells: list[Column]) -> bool:
        """Columns of 0 and 1 under the days' names mark each row's day, and hold no volumes."""
        values = {str(place): self._values(each) for place, each in enumerate(cells)}
        if all(np.isin(each, (0, 1)).all() for each in values.values()):
            return False
        return is_summary(column.name) or bool(parts_of_total(self._values(column), values))

    def _check_total(self, column: Column) -> None:
        """A total of a few skills may be one team's work, but nothing shows that its parts are not days."""
        values = {each.name: self._values(each) for each in self.labels if not re.search(OUTCOMES, words(each.name))}
        others = {name: each for name, each in values.items() if each.any()}
        parts = parts_of_total(self._values(column), others) if is_summary(column.name) else []
        finding = f"{shown(column.name)} is the sum of {', '.join(listed(parts))}"
        has_clock = any(each.matches(r"(?:\d:\d\d|\d ?[ap]\.?m)").any() for each in self.labels)
        if parts and (len(parts) >= _WORKING_WEEK or not has_clock):
            raise InputError(
                f"{finding}; give --volume for each of those, or for the sum if it is one interval's calls"
            )
        if parts:
            self.warnings.append(
                f"{finding}, and is staffed as one team's work; for days or separate teams, give --volume for each"
            )

    def _one(self, columns: list[Column], flag: str) -> list[Column]:
        if len(columns) > 1:
            choices = " and ".join(listed([column.name for column in columns]))
            raise InputError(f"{self._table.name} has several columns that could do, {choices}; name one with {flag}")
        return columns

    def _paired(self, columns: list[Column], flag: str) -> list[Column]:
        """One column for all, or one for each day."""
        by_day = {day_in(column.name): column for column in columns}
        days = [day_in(column.name) for column in self.series.columns]
        if all(days) and set(days) <= set(by_day):
            return [by_day[day] for day in days]
        return self._one(columns, flag)


def _has_digits(column: Column) -> bool:
    return bool(column.matches(r"\d").any())


def has_role(header: str, flag: str) -> bool:
    return any(re.search(pattern, words(header)) for pattern in ROLES[flag])


def titles_of(columns: Sequence[Column]) -> str:
    names = listed([column.name for column in columns])
    return ", ".join(names) if len(columns) <= 7 else f"{len(columns):,} columns from {columns[0].name} on"


def has_a_role(header: str) -> bool:
    return len(header) < 40 and any(re.search(each, words(header)) for role in ROLES.values() for each in role)
