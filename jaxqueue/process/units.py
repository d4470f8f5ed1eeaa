"""The unit of time on the device."""

import math
from fractions import Fraction

import numpy as np

from ..model.arrivals import Batches
from ..model.checks import Floats
from ..model.laws import AbstractDiscreteLaw, AbstractLaw
from ..model.laws.discrete import Empirical
from ..model.queue import Queue
from ..model.trace import Trace
from ..model.varying import Slotted

_MOST_TICKS = 2**22
"""Float32 holds whole numbers up to 2^24, which leaves room for the sum of a few such times."""


def unit_of(queue: Queue) -> float:
    """The `device_unit` of a queue with any arrivals."""
    if gaps := _gap_values(queue):
        return device_unit(gaps, queue.service, queue.effective_patience)
    return 1.0 if isinstance(queue.arrivals, Slotted) else queue.mean_gap


def is_on_ticks(queue: Queue, unit: float) -> bool:
    """Whether every arrival and departure falls on a whole unit."""
    gaps = _gap_values(queue)
    gaps_are = is_whole(gaps, unit) if gaps else isinstance(queue.arrivals, Slotted)
    return gaps_are and is_whole(queue.service, unit)


def _gap_values(queue: Queue) -> AbstractLaw | None:
    """A law with the values that the gaps take, in whatever order. None for arrivals that pass through phases."""
    arrivals = queue.arrivals
    if isinstance(arrivals, Trace):
        return Empirical(recorded_gaps(arrivals)[:-1])
    if isinstance(arrivals, Batches):
        return arrivals.arrivals if isinstance(arrivals.arrivals, AbstractDiscreteLaw) else None
    return queue.gaps if queue.is_renewal else None


def recorded_gaps(trace: Trace) -> Floats:
    """`Trace.following_gaps`, without the noise that subtracting two long decimals leaves."""
    gaps = trace.following_gaps()
    if scale := decimal_scale(trace.times):
        gaps[:-1] = np.diff(np.rint(trace.times * scale)) / scale
    return gaps


def device_unit(gaps: AbstractLaw, *others: AbstractLaw | None) -> float:
    """A unit in which float32 keeps ties, and otherwise the mean gap.

    Three gaps of 0.1 do not add up to a service of 0.3 in floats, yet that departure must go first. So with discrete
    gaps the unit divides the commonest values of the laws, which makes them small whole numbers.
    """
    if not isinstance(gaps, AbstractDiscreteLaw):
        return gaps.mean
    laws = [law for law in (gaps, *others) if isinstance(law, AbstractDiscreteLaw)]
    values = [value for law in laws for value in _commonest(law)]
    unit = values[0]
    for value in values[1:]:
        finest = int(_MOST_TICKS * unit / max(value, values[0]))
        if finest >= 1:
            ratio = Fraction(value / unit).limit_denominator(min(finest, 10**5))
            if math.isclose(ratio, value / unit, rel_tol=1e-12):
                unit /= ratio.denominator
    return unit if 1e-9 < unit / gaps.mean < 1e9 else gaps.mean


def ticks(times: Floats, unit: float) -> Floats:
    """Times in device units, made whole where only rounding keeps them from being so."""
    scaled = times / unit
    return np.where(abs(scaled - np.rint(scaled)) <= 1e-12 * scaled, np.rint(scaled), scaled)


def is_whole(law: AbstractLaw, unit: float) -> bool:
    """Whether every value of a law is a whole number of units."""
    return isinstance(law, AbstractDiscreteLaw) and np.allclose(ticks := law.atoms()[0] / unit, np.rint(ticks), 1e-9, 0)


def _commonest(law: AbstractDiscreteLaw) -> list[float]:
    values, probs = law.atoms()
    return [float(value) for value in values[np.argsort(-probs, kind="stable")[:32]] if value > 0]


def decimal_scale(*columns: Floats) -> float | None:
    """The least power of ten that makes every recorded time a whole number, if there is one that float64 can hold."""
    largest = max(float(abs(column).max(initial=0)) for column in columns)
    for scale in 10.0 ** np.arange(10):
        if largest * scale > 2**51:
            break
        # Slices keep the temporaries small, for a log of millions of rows.
        scaled = (part * scale for column in columns for part in np.array_split(column, column.size // 2**18 + 1))
        if all(np.all(abs(ticks - np.rint(ticks)) <= np.minimum(4 * np.spacing(abs(ticks)), 0.25)) for ticks in scaled):
            return float(scale)
    return None
