"""Times that cannot be right, and would set a log's rate: a placeholder such as 1970-01-01, or a mistyped year."""

import itertools

import numpy as np
from numpy.typing import NDArray

from ...model.checks import Floats, InputError
from .cells import Mask, slices
from .spellings import DAY

YEAR_OR_SO = 300 * DAY
"""A wrong year moves a time by this much or more, in a log of up to two months."""

_MONTH_OR_SO = 20 * DAY
# With fewer rows, chance alone often makes one gap several times as long as the rest of the log.
_MANY_ROWS = 20
_CUTS_TRIED = 4
# Chance makes one of five gaps this many times the sum of the rest once in 3,000 logs.
_SURELY_APART = 10


def placeholders(times: Floats) -> Mask:
    """What programs write for no date: day 0 of Unix, of spreadsheets or of SQL, in a log of decades later."""
    early = times < 2 * DAY
    first_of_the_rest = np.min(times, where=times >= 2 * DAY, initial=np.inf) if early.any() else np.inf
    is_apart = 20 * 365 * DAY < first_of_the_rest < np.inf
    return early & is_apart


def strays(times: Floats, dated: bool) -> Mask:
    """A few times at either end that a gap sets apart, unlike any within the log. `times` may hold NaN.

    Few is a twentieth, or up to five in a short log so long as that is at most a quarter.
    """
    ordered = np.sort(times)
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    last = ordered.size - 1
    few = max(ordered.size // 20, min(5, ordered.size // 4))
    if not few:
        return np.zeros(times.size, bool)
    core = ordered[few : last - few + 1]
    # The gaps outward from the core on each side. Cutting at one leaves out all that lies beyond it.
    below = -np.diff(ordered[few::-1])
    above = np.diff(ordered[last - few :])
    in_core = _longest_gap(core)
    cuts = [_cuts(gaps, max(in_core, 0.1 * (core[-1] - core[0]))) for gaps in (below, above)]
    for low, high in sorted(itertools.product(*cuts), key=sum):
        first = ordered[few - low]
        final = ordered[last - few + high]
        longest = max(in_core, below[:low].max(initial=0), above[:high].max(initial=0))
        gaps = [*below[low : low + 1], *above[high : high + 1]]
        if all(_sets_apart(gap, final - first, longest, ordered.size, dated) for gap in gaps):
            return (times < first) | (times > final)
    raise AssertionError("the last pair of cuts leaves nothing out")


def _cuts(gaps: Floats, least: float) -> set[int]:
    """The places worth trying among the gaps over `least`: the innermost, the longest, and no cut at all."""
    long = np.flatnonzero(gaps > least)
    return {*long[:_CUTS_TRIED].tolist(), *long[np.argsort(gaps[long])[-_CUTS_TRIED:]].tolist(), gaps.size}


def _sets_apart(gap: float, span: float, longest: float, rows: int, dated: bool) -> bool:
    """Whether a gap is a fault, beside a log of this span and longest gap.

    A night, a weekend or a holiday at the edge of a log is no fault, so a shorter gap needs stronger evidence.
    """
    if dated and gap >= _MONTH_OR_SO and gap > 0.1 * span and gap > (3 if gap >= YEAR_OR_SO else 10) * longest:
        # In a short log of rare events, a gap of a few times the longest is still within chance.
        return gap > 20 * span / rows
    if dated:
        return rows >= _MANY_ROWS and gap > max(3 * span, DAY / 2)
    return rows >= _MANY_ROWS and gap > _SURELY_APART * span > 0


def _longest_gap(ordered: Floats) -> float:
    pairs = zip(slices(ordered[:-1]), slices(ordered[1:]), strict=True)
    return max((float((later - earlier).max()) for earlier, later in pairs), default=0.0)


def stretched(times: Floats, lines: NDArray[np.int32], name: str, dated: bool, has_windows: bool) -> list[str]:
    """Look at the times that were kept, being too many or too near to be left out, for a gap that sets the rate.

    Gaps between the windows of --hours or --weekdays do not count towards the rate, so there it is only a warning.
    """
    ordered = np.sort(times)
    longest = _longest_gap(ordered)
    rest = ordered[-1] - ordered[0] - longest
    if dated and longest >= YEAR_OR_SO and longest > rest and times.size > 2:
        late = times > ordered[np.diff(ordered).argmax()]
        apart = late if late.mean() <= 0.5 else ~late
        finding = (
            f"in {apart.sum():,} of {times.size:,} rows, first at line {lines[apart.argmax()]}, {name} is "
            f"{longest / DAY:,.0f} days from all the other times, which sets the mean gap"
        )
        if longest > _SURELY_APART * rest and not has_windows:
            raise InputError(f"{finding}; mend those dates, or read each period by itself")
        return [f"{finding}; check for wrong dates"]
    low = ordered[round(0.05 * (times.size - 1))]
    high = ordered[round(0.95 * (times.size - 1))]
    far = (times < low - 3 * (high - low)) | (times > high + 3 * (high - low))
    if times.size < _MANY_ROWS or high == low or not far.any():
        return []
    return [
        f"in {far.sum():,} row{'s' if far.sum() > 1 else ''}, first at line {lines[far.argmax()]}, {name} is far "
        "from all the other times, which lengthens the mean gap; check for a wrong date"
    ]
