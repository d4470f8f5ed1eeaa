"""What a tail's curve says of its quantile, in the end."""

import math
from typing import NamedTuple

from ...engine.driver import Run
from .curve import Bracket, TailCurve

_ATOM_REACH = 1e-5
"""A jump of the tail is narrowed down to this, which is still well above the rounding of float32."""


class Quantile(NamedTuple):
    """A simulated quantile. `parts` has that of each interval of a cycle, or None where nobody arrives."""

    value: float
    interval: Bracket
    converged: bool
    warnings: tuple[str, ...]
    method: str
    replications: int
    interrupted: bool
    parts: tuple["Quantile | None", ...] = ()


def may_be_atom(curve: TailCurve) -> bool:
    """Whether a finer grid is worth its short run, in the hope of giving the quantile exactly."""
    return curve.is_at_jump and curve.interval.reach > _ATOM_REACH


def read_quantile(curve: TailCurve, rtol: float, run: Run, stop: str) -> Quantile:
    """`run` is the last that bore on it, and `stop` says why there was no other, if it is short of `rtol`."""
    low, high = interval = curve.interval
    value = curve.crossing()
    warnings = []
    if curve.is_at_jump and interval.reach <= _ATOM_REACH:
        # The atom itself was rounded to float32, and may lie just outside.
        interval = Bracket(low * (1 - _ATOM_REACH / 10), high * (1 + _ATOM_REACH / 10))
        value = _roundest(interval)
    elif interval.reach <= rtol:
        # Both ends are to be within `rtol` of the value, and not only of the middle.
        value = min(max(value, high / (1 + rtol)), low / (1 - rtol))
    else:
        warnings = [f"{stop} before reaching " + (f"rtol={rtol:g}" if curve.points else "any result"), *_causes(curve)]
    return Quantile(value, interval, not warnings, tuple(warnings), run.method, run.replications, run.interrupted)


def without_steady_state(run: Run) -> Quantile:
    """The answer where a run has shown that its model is unstable."""
    warnings = tuple(verdict.doubt for verdict in run.verdicts if verdict.doubt)
    return Quantile(math.nan, Bracket(0.0, math.inf), False, warnings, run.method, run.replications, run.interrupted)


def _causes(curve: TailCurve) -> list[str]:
    """What keeps the interval wide."""
    low, high = curve.interval
    causes = []
    if curve.points and high == math.inf:
        causes.append(f"no time was shown to have a tail under {curve.share:.3g}, so it has no upper bound")
    if plateau := curve.plateau:
        causes.append(
            f"no time from {plateau[0].time:.3g} to {plateau[-1].time:.3g} was seen, and the share above them cannot "
            f"be told from {curve.share:.3g}, so the quantile may be at either end; try another q"
        )
    doubts = [point.doubt for point in curve.latest if point.doubt and low < point.time < high]
    return causes + [f"for the tail near the quantile, {doubt}" for doubt in doubts[:1]]


def _roundest(interval: Bracket) -> float:
    """The number of fewest digits in an interval."""
    middle = (interval.low + interval.high) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(value for value in rounded if interval.low <= value <= interval.high)
