"""The least whole number at which a falling function is under a target, from few looks at it."""

import math
from collections.abc import Callable
from typing import NamedTuple

_GUIDED_LOOKS = 6
"""A secant that has not closed in after this many looks is being misled by noise or by a bend."""


class Look(NamedTuple):
    meets: bool
    excess: float
    """The log of the value over the target. It only steers, so it may be rough, infinite or NaN."""


def fewest(
    look: Callable[[int], Look],
    least: int,
    most: int,
    guess: int,
    slope: float = math.nan,
    *,
    stride: int | None = None,
) -> int | None:
    """The least count from `least` to `most` that meets the target, or None. One fewer has then been looked at too.

    Each look is aimed by the secant through the last two, or at first by `slope`. A look far past the target can be
    costly, so a move is limited to `stride`, which doubles each time. After a few looks the bracket is simply halved.
    """
    missed = least - 1
    met = most + 1
    count = min(max(guess, least), most)
    stride = stride or 2 + math.isqrt(guess)
    last_count = count
    last_excess = math.nan
    looks = 0
    while True:
        meets, excess = look(count)
        looks += 1
        if meets:
            met = count
        else:
            missed = count
        if met - missed == 1:
            return met if met <= most else None

        if math.isfinite(excess):
            secant = (excess - last_excess) / (count - last_count) if math.isfinite(last_excess) else slope
            slope = secant if secant < 0 else math.nan
            last_count = count
            last_excess = excess
        is_bracketed = missed >= least and met <= most
        if math.isfinite(excess / slope) and looks <= _GUIDED_LOOKS:
            count += math.ceil(min(max(-excess / slope, -stride), stride))
        elif is_bracketed:
            count = (missed + met) // 2
        else:
            count += -stride if meets else stride
        count = min(max(count, missed + 1), met - 1)
        stride *= 2
