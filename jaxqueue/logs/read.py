"""A log file as arrival times and durations, in seconds."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..model.checks import Floats, InputError, shown, suggestion
from ..model.laws.discrete import Empirical
from .table import read_columns
from .times import DATE_ORDERS, lengths, moments

_MOST_SKIPPED = 0.1


@dataclasses.dataclass(frozen=True)
class Log:
    """The usable rows, in file order. A column that was not asked for is None."""

    times: Floats | None
    durations: Floats | None
    rows: int
    usable: int
    warnings: tuple[str, ...]

    @property
    def gaps(self) -> Empirical | None:
        # Unix times carry noise in the seventh decimal, which would split equal gaps into many values.
        return None if self.times is None else Empirical(np.diff(np.sort(self.times)).round(6))

    @property
    def service(self) -> Empirical | None:
        return None if self.durations is None else Empirical(self.durations)


def read_log(
    path: Path,
    start: str | None,
    duration: str | None = None,
    end: str | None = None,
    where: Sequence[tuple[str, str]] = (),
    date_order: str | None = None,
) -> Log:
    """Read the rows that match every (column, value) of `where`. `start` and `end` may be "DATE+TIME"."""
    if date_order not in (None, *DATE_ORDERS):
        raise InputError(f"--date-order {shown(date_order)} is unknown; {suggestion(str(date_order), DATE_ORDERS)}")
    starts, ends = (spec.split("+") if spec else [] for spec in (start, end))
    names = [*starts, *ends, *([duration] if duration else []), *(column for column, _ in where)]
    table = read_columns(path, list(dict.fromkeys(names)))
    rows = len(table)
    for column, value in where:
        matching = table[column].str.casefold() == value.strip().casefold()
        if rows and not matching.any():
            advice = suggestion(value, table[column].value_counts().index[:12])
            raise InputError(f"no row of {path.name} has {column}={shown(value)}; {advice}")
        table = table[matching]
    if len(table) < 2:
        raise InputError(
            f"{path.name} has {len(table)} row{'' if len(table) == 1 else 's'} to use; it needs at least 2"
        )

    warnings = []
    times = durations = None
    checked = []
    if start:
        times, undated = moments(_joined(table, starts), start, date_order)
        checked.append((times.isna(), _joined(table, starts), f"{start} is not a date and time"))
        if times.dropna().between(30_000, 60_000).all() and (times % 1 > 0).any() and not undated:
            warnings.append(
                f"{start} is read as seconds, but could be a spreadsheet's day numbers; if so, save it as dates"
            )
        if undated:
            warnings.append(f"{start} has no dates, so all rows are taken as one day; for more, give --start DATE+TIME")
    if duration:
        durations = lengths(table[duration], duration)
        checked.append((~(durations >= 0), table[duration], f"{duration} is not a duration of 0 or more"))
    elif end and times is not None:
        finishes, undated_end = moments(_joined(table, ends), end, date_order)
        # An end with no date is the first such clock time from the start on.
        durations = ((finishes - times) % 86_400 if undated_end else finishes - times).round(6)
        checked.append((~(durations >= 0), _joined(table, ends), f"{end} is not a time at or after {start}"))

    skipped = pd.Series(False, table.index)
    for bad, cells, reason in checked:
        bad = bad & ~skipped
        skipped |= bad
        if bad.any():
            first = f"first at line {bad.idxmax()}: {shown(cells[bad].iloc[0])}"
            problem = f"in {bad.sum():,} of {len(table):,} rows of {path.name}, {reason} ({first})"
            if skipped.mean() > _MOST_SKIPPED:
                raise InputError(f"{problem}; mend them, or leave them out with --where")
            warnings.append(f"{problem}; they are skipped")
    times_kept, durations_kept = (
        None if column is None else column[~skipped].to_numpy() for column in (times, durations)
    )
    return Log(times_kept, durations_kept, rows, int((~skipped).sum()), tuple(warnings))


def _joined(table: pd.DataFrame, names: list[str]) -> pd.Series:
    joined = table[names[0]]
    for name in names[1:]:
        joined = joined + " " + table[name]
    return joined.str.strip()
