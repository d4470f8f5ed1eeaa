"""The infinite past, cut into levels of doubling length, and which of them break a record.

The newest `base` customers come first. Level j is the next base * 2^j. It is *good* if none of its services is over
bound * 2^j and its gaps add up to at least that. If all levels from j on are good, all of their customers have left
within bound * 2^j of the newest of them. Levels are independent and only finitely many are bad, so which those are can
be drawn before any customer is.
"""

import dataclasses
import math

import numpy as np

from ...model.checks import Floats
from ...model.pieces import pieces_of
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.blocks import BLOCK
from ...theory.growth import growth_of

LEVELS = 48
"""The last is over 2^53 customers back. Those beyond it are taken to be good."""
MOST_CUSTOMERS = 2**30
"""The deepest past of one draw that positions in a stream can number."""

_RECORD_SHARE = 0.99
"""A service counts as a record a little under the bound, so that no error of a table can carry one past it."""
_BAD_CHANCE = 0.02
"""About how often the first level may be bad, for its services or for its gaps. Less would lengthen every draw."""
_GREATEST_BOUND = 30
"""In mean services. A long tail would ask for a very long base, and it is cheaper to let more draws go deeper."""
_BOUND_MARGIN = 1.1
"""Keeps the time that counts as a record above the usual oldest customer's, which a bounded law then never passes."""


@dataclasses.dataclass(frozen=True)
class Levels:
    """Arrays have an entry for each level, and times are in the laws' own unit."""

    base: int
    """The customers before the first level."""
    bounds: Floats
    record_times: Floats
    record_hazards: Floats
    """The service's cumulative hazard at `record_times`."""
    eta: float
    log_gap_chances: Floats
    """Chernoff's bound on the chance that a level's gaps fall short, for the tilt exp(-eta gap)."""

    @property
    def lengths(self) -> Floats:
        return self.base * 2.0 ** np.arange(LEVELS)

    @property
    def record_rates(self) -> Floats:
        """The number of services before a record is the whole part of an exponential of this rate."""
        return -np.log1p(-np.exp(-self.record_hazards))

    def chance_beyond(self, customers: float) -> float:
        """About the chance that a draw must look back more than `customers` for the sake of a record."""
        return float((self.lengths * self.record_rates)[2 * self.lengths > customers].sum())


def levels_for(queue: Queue, bound_share: float) -> Levels:
    """Levels whose bounds are at most `bound_share` of their usual span, and of which most draws have no bad one."""
    gaps = queue.gaps
    tail = tail_of(queue.service)
    usual_oldest = tail.equilibrium_quantile(np.array([max(math.log(queue.offered_load / _BAD_CHANCE), 1.0)]))[0]
    bound = min(usual_oldest, _GREATEST_BOUND * queue.service.mean) / _RECORD_SHARE * _BOUND_MARGIN
    base = BLOCK * math.ceil(bound / bound_share / gaps.mean / BLOCK)
    bound = max(bound, min(bound_share, 0.5) * base * gaps.mean)
    growth = growth_of(gaps, 2.0**-10)
    while True:
        share = bound / (base * gaps.mean)
        eta = float(growth.etas[np.argmax(growth.log_factors - growth.etas * share)]) / gaps.mean
        log_chance = eta * bound + base * float(pieces_of(gaps).log_laplace(np.array([eta]))[0])
        if log_chance <= math.log(_BAD_CHANCE) or base > MOST_CUSTOMERS:
            break
        base *= 2
    doubling = 2.0 ** np.arange(LEVELS)
    records = _RECORD_SHARE * bound * doubling
    return Levels(
        base=base,
        bounds=bound * doubling,
        record_times=records,
        record_hazards=np.maximum(tail.hazard(records), 1e-9),
        eta=eta,
        log_gap_chances=log_chance * doubling,
    )


@dataclasses.dataclass(frozen=True)
class Records:
    """What is drawn first, as [draws, levels]."""

    first_records: Floats
    """How many of a level's services come before its first record; its whole length if it has none."""
    suspect: np.ndarray
    """Drawn with Chernoff's chance. Only the gaps of a suspect level can fall short."""
    acceptances: Floats
    """Standard exponentials that decide whether they do."""

    @staticmethod
    def draw(levels: Levels, exponentials: Floats) -> "Records":
        """From standard exponentials of [3, draws, levels]."""
        for_records, for_suspects, acceptances = exponentials
        with np.errstate(divide="ignore", over="ignore"):
            firsts = np.minimum(np.floor(for_records / levels.record_rates), levels.lengths)
        return Records(firsts, for_suspects > -levels.log_gap_chances, acceptances)

    def depths(self, levels: Levels) -> np.ndarray:
        """How many levels each draw must generate for all the rest to be good."""
        bad = (self.first_records < levels.lengths) | self.suspect
        return np.max(bad * np.arange(1, LEVELS + 1), axis=1)
