"""The least whole number at which a falling function is under a target, from few looks at it."""

import math
from collections.abc import Callable
from typing import NamedTuple

_GUIDED_LOOKS = 6


class Look(NamedTuple):
    meets: bool
    excess: float
    """The log of the value over the target. It only steers, so it may be rough, infinite or NaN."""


def fewest(look: Callable[[int], Look], least: int, most: int, guess: int, slope: float = math.nan) -> int | None:
    """The least count from `least` to `most` that meets the target, or None. One fewer has then been looked at too.

    Each look is aimed by the secant through the last two, or at first by `slope`. Steps are limited, since a look far
    past the target can be costly, and after a few looks the bracket is simply halved.
    """
    missed, met = least - 1, most + 1
    count, stride = min(max(guess, least), most), 2 + math.isqrt(guess)
    last: tuple[int, float] | None = None
    looks = 0
    while True:
        meets, excess = look(count)
        missed, met = (missed, count) if meets else (count, met)
        if met - missed == 1:
            return met if met <= most else None
        looks += 1
        if math.isfinite(excess):
            secant = (excess - last[1]) / (count - last[0]) if last else slope
            slope, last = secant if secant < 0 else math.nan, (count, excess)
        is_bracketed = missed >= least and met <= most
        if math.isfinite(excess / slope) and looks <= _GUIDED_LOOKS:
            count += math.ceil(min(max(-excess / slope, -stride), stride))
        elif is_bracketed:
            count = (missed + met) // 2
        else:
            count += -stride if meets else stride
        count, stride = min(max(count, missed + 1), met - 1), 2 * stride
