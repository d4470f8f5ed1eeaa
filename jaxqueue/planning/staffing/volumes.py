"""A week's forecast from a raw log: the volume, handle time and variation of each weekday and interval."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...logs.reading.cells import Column, Mask
from ...logs.reading.forecast import Forecast, LoggedCalls
from ...logs.reading.hours import MONDAY, WEEKDAYS
from ...logs.reading.log import Log
from ...logs.reading.runs import Run
from ...logs.reading.times import DAY
from ...model.checks import Floats, InputError
from ...model.laws.discrete import Empirical
from .variation import fitted_variation

WIDTH = 1800.0

Indices = NDArray[np.intp]

_MINUTE = 60
_MOST_VALUES = 2**14
_SUSPECT_CALLS = 10
"""A day with no calls is a closure or a hole in the log if its weekday's other days average this many."""
_SOME_OF_A_DAY = 0.05
"""The log's first or last day is incomplete if other days have this share of their calls outside its hours."""
_SURPRISING_SILENCE = 5
"""If so many calls were due between an interval's edge and the log's first or last, the log is cut there."""
_SLIVER = 0.2
"""Of an interval that the log is cut in. Less says too little of its rate, and is left out."""
_SURGE = 3
"""Times the usual volume."""
_FEWEST_DEGREES = 3
"""Of freedom, with which to measure how days differ."""


def forecast_from(log: Log, width: float | None) -> Forecast:
    """The means over the days that the log covers. A log with no dates is one day."""
    width = _checked_width(width)
    if log.times is None:
        raise InputError("staff needs a log's arrival times; give --start")
    warnings = list(log.warnings)
    per_day = round(DAY / width)
    cycle = 7 * per_day if log._dated else per_day
    clock = log.times + log._offsets - MONDAY
    first_day = int(clock.min() // DAY)
    slots = (clock // width).astype(np.intp) - first_day * per_day
    days = int(slots.max()) // per_day + 1
    counts = np.bincount(slots, minlength=days * per_day).reshape(days, per_day)
    weekdays = (first_day + np.arange(days)) % 7 if log._dated else np.zeros(days, np.intp)
    watched = _watched(log, counts, weekdays, first_day, width, warnings)

    kinds = np.eye(7)[weekdays].T
    exposure = kinds @ watched
    volumes = kinds @ (counts * (watched > 0)) / np.maximum(exposure, 1e-9)
    is_surge = _surges(counts, watched, weekdays, first_day, width, warnings) if log._dated else False
    variation = _variation(counts, np.where(is_surge, 0, watched), weekdays, warnings)
    cells = weekdays[slots // per_day] * per_day + slots % per_day
    handle_times = None
    shape = None
    if log.durations is not None:
        handle_times = _handle_times(log, cells, per_day)
        shape = _shape(_answered(log, log.durations / handle_times[cells]))

    # A day runs from its first interval with calls to its last.
    has_calls = volumes > 0
    is_open = np.maximum.accumulate(has_calls, axis=1) & np.maximum.accumulate(has_calls[:, ::-1], axis=1)[:, ::-1]
    shown = np.flatnonzero(is_open & (exposure > 0))
    if not shown.size:
        raise InputError("the log covers too little time to show a rate")
    labels = [_column("start", [_clock_text(cell % per_day * width) for cell in shown])]
    if log._dated:
        labels.insert(0, _column("day", [WEEKDAYS[cell // per_day][:3] for cell in shown]))
    summary = (
        f"{log!r}\n{shown.size:,} intervals of {width / 60:g} min, from {np.count_nonzero(watched.any(axis=1)):,} "
        f"day{'s' * (days > 1)} of the log"
    )
    return Forecast(
        labels,
        volumes.ravel()[shown],
        None if handle_times is None else handle_times[shown],
        width,
        summary,
        warnings,
        _runs(shown, cycle),
        variation=variation,
        service=shape,
        patience=log.patience,
        calls=LoggedCalls(clock, log.durations, shown, cycle),
    )


def _checked_width(width: float | None) -> float:
    if width is not None and (width % _MINUTE or DAY % width):
        raise InputError(
            f"with a log, --interval must be whole minutes that divide a day, such as 15min, not {width:g}s"
        )
    return width or WIDTH


def _column(name: str, texts: list[str]) -> Column:
    column = Column(name)
    column.extend(texts)
    return column


def _clock_text(seconds: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(seconds / 60), 60))


def _watched(log: Log, counts: Indices, weekdays: Indices, first_day: int, width: float, warnings: list[str]) -> Floats:
    """The share of each interval of each day in which calls would have been logged."""
    assert log.times is not None
    days, per_day = counts.shape
    edges = MONDAY + first_day * DAY + width * np.arange(days * per_day + 1)
    clock = log.times + log._offsets
    first, last = _covered(clock, edges, counts, weekdays, width)
    edges = np.clip(edges, first, last)
    watched = np.diff(edges if log._hours is None else log._hours.open_before(edges)).reshape(counts.shape) / width

    totals = counts.sum(axis=1)
    usual = np.bincount(weekdays, totals, 7) / np.maximum(np.bincount(weekdays, totals > 0, 7), 1)
    is_missing = (totals == 0) & (usual[weekdays] >= _SUSPECT_CALLS)
    # However few the calls, a silence in which so many were due is no chance.
    for silence in np.split(np.arange(days), np.flatnonzero(totals)):
        silent = silence[totals[silence] == 0]
        is_missing[silent] |= (usual * -np.expm1(-usual))[weekdays[silent]].sum() >= 2 * _SUSPECT_CALLS
    is_missing &= watched.any(axis=1) & (usual[weekdays] > 0)
    if is_missing.any():
        since = f", the first on {_date(first_day + int(is_missing.argmax()))}," if log._dated else ""
        warnings.append(f"{is_missing.sum():,} days with no calls{since} are taken as closed or missing, and left out")
    return watched * ~is_missing[:, None]


def _covered(clock: Floats, edges: Floats, counts: Indices, weekdays: Indices, width: float) -> tuple[float, float]:
    """When the log begins and ends: at midnight, unless the calls of other days show that it is cut within a day."""
    per_day = counts.shape[1]
    ends = []
    for day, time, sign in ((0, clock.min(), -1), (len(counts) - 1, clock.max(), 1)):
        slot = int((time - edges[0]) // width) % per_day
        is_other = np.arange(len(counts)) != day
        is_alike = is_other & (weekdays == weekdays[day])
        others = counts[is_alike if is_alike.any() else is_other].sum(axis=0)
        beyond = others[:slot].sum() if sign < 0 else others[slot + 1 :].sum()
        if others.any() and beyond < _SOME_OF_A_DAY * others.sum():
            ends.append(edges[0] if sign < 0 else edges[-1])
            continue
        place = day * per_day + slot
        edge = edges[place + (sign > 0)]
        unseen = abs(time - edge) / width
        neighbour = counts.ravel()[place - sign] if 0 <= place - sign < counts.size else 0
        calls_due = max(counts[day, slot] / max(1 - unseen, _SLIVER), neighbour)
        if calls_due * unseen < _SURPRISING_SILENCE:
            ends.append(edge)
        elif 1 - unseen < _SLIVER and neighbour:
            ends.append(edge - sign * width)
        else:
            ends.append(time + sign * width * (1 - unseen) / counts[day, slot])
    return ends[0], ends[1]


def _variation(counts: Indices, watched: Floats, weekdays: Indices, warnings: list[str]) -> float:
    """The coefficient of variation of an interval's rate from day to day, pooled over weekdays and intervals.

    With under about ten days the weekdays are taken as alike, so their differences count as variation.
    """
    is_whole = watched >= 1 - 1e-9
    is_seen = is_whole.any(axis=1)
    by_weekday = is_seen.sum() - np.unique(weekdays[is_seen]).size >= _FEWEST_DEGREES
    kinds = np.eye(7)[weekdays].T if by_weekday else np.ones((1, len(counts)))
    days, sums, squares = (kinds @ (counts**power * is_whole) for power in range(3))
    kept = (days > 1) & (sums > 1)
    if is_seen.sum() <= _FEWEST_DEGREES or not kept.any():
        warnings.append("the log has too few days to show how the volume varies between them; give --variation")
        return 0.0
    if not by_weekday:
        warnings.append("few weekdays recur in the log, so their differences count as variation; see --variation")
    return fitted_variation(days[kept], sums[kept], squares[kept])


def _surges(
    counts: Indices, watched: Floats, weekdays: Indices, first_day: int, width: float, warnings: list[str]
) -> Mask:
    """The intervals of single days that are far busier than on the same weekday in other weeks."""
    kinds = np.eye(7)[weekdays]
    other_days = kinds @ (kinds.T @ watched) - watched
    usual = (kinds @ (kinds.T @ counts) - counts) / np.maximum(other_days, 1e-9)
    excess = np.where(other_days >= 2, counts - _SURGE * (usual + _SUSPECT_CALLS), 0)
    if excess.max() <= 0:
        return excess > 0
    day, slot = np.unravel_index(excess.argmax(), excess.shape)
    more = np.count_nonzero(excess > 0) - 1
    others = f" (and {more:,} more such)" if more else ""
    warnings.append(
        f"{counts[day, slot]:,} calls came at {_clock_text(slot * width)} on {_date(first_day + int(day))}, against "
        f"{usual[day, slot]:.0f} in other weeks{others}. They count in the volume but not in its variation; if that "
        "was an incident, leave its day out with --where"
    )
    return excess > 0


def _date(day: int) -> np.datetime64:
    return np.datetime64(MONDAY + day * int(DAY), "s").astype("datetime64[D]")


def _answered(log: Log, column: Any) -> Any:
    return column if log.abandoned is None else column[~log.abandoned]


def _handle_times(log: Log, cells: Indices, per_day: int) -> Floats:
    """The mean of the answered calls in each cell, drawn towards that of its time of day as far as it is noise."""
    assert log.durations is not None
    durations = _answered(log, log.durations)
    cells = _answered(log, cells)
    if not durations.any():
        raise InputError("every duration in the log is 0; give another --duration, or --service")
    by_time = _credible_means(durations, cells % per_day, np.full(per_day, durations.mean()))
    return _credible_means(durations, cells, np.tile(by_time, 7))


def _shape(ratios: Floats) -> Empirical:
    """The law of a call's duration over its interval's mean. A long log gives the means of equal slices of it."""
    if ratios.size <= _MOST_VALUES:
        return Empirical(ratios)
    return Empirical([part.mean() for part in np.array_split(np.sort(ratios), _MOST_VALUES)])


def _credible_means(values: Floats, groups: Indices, priors: Floats) -> Floats:
    """Buhlmann's credibility: a group of n keeps n / (n + within / between) of its departure from its prior mean."""
    sizes = np.bincount(groups, minlength=priors.size)
    departures = np.bincount(groups, values - priors[groups], priors.size) / np.maximum(sizes, 1)
    filled = np.count_nonzero(sizes)
    within = np.sum((values - (priors + departures)[groups]) ** 2) / max(values.size - int(filled), 1)
    between = max(float(sizes @ departures**2 - filled * within), 0) / values.size
    means = priors + departures * sizes * between / np.maximum(sizes * between + within, 1e-300)
    return np.where(means > 0, means, priors)


def _runs(cells: Indices, cycle: int) -> list[Run]:
    """`cells` are places in a `cycle` of intervals, whose last is followed by its first."""
    parts = np.split(np.arange(cells.size), np.flatnonzero(np.diff(cells) > 1) + 1)
    if len(parts) > 1 and cells[0] == 0 and cells[-1] == cycle - 1:
        parts = [np.append(parts[-1], parts[0]), *parts[1:-1]]
    return [Run(rows, rows.size == cycle) for rows in parts]
