"""What a run asks of its executor: which replications, where, and how many at a time.

A *chunk* is the replications that are added to the moments at one time, after which the run may stop. A *launch* is the
replications that a device runs at one time. On a CPU the two are the same. On an accelerator a launch may be far wider,
and is then cut into chunks.
"""

import dataclasses
import enum
import math
from collections.abc import Iterator

from .streams import MOST_REPLICATIONS

_CHUNKS_SO_FAR = 8
"""A chunk on an accelerator is at most an eighth of all before it, so that a run stops soon after it could."""
_LONGEST_CHUNK = 2**14
"""Replications. The host judges a chunk in well under the time that an accelerator needs for so many."""


class Place(enum.Enum):
    """Where replications run."""

    CPU = enum.auto()
    """On the local devices, which are CPUs."""
    HOST = enum.auto()
    """On the CPU, though there is an accelerator."""
    ACCELERATOR = enum.auto()


@dataclasses.dataclass
class Demand:
    """The replications numbered from `first` up to `stop`, in launches of `lanes`."""

    place: Place
    lanes: int
    first: int = 0
    stop: int = MOST_REPLICATIONS
    deadline: float = math.inf
    needed: float = math.inf
    """The driver's latest guess at the number at which the run will stop. Little is begun beyond it."""
    launch_seconds: float = 0.0
    """The executor's latest measure of a launch that did not wait for the compiler; 0 until there is one."""

    def chunks(self, width: int) -> Iterator[range]:
        """For a sampler of this width. Their bounds follow from their place alone."""
        first = self.first
        while first < self.stop:
            while self.place is Place.ACCELERATOR and 2 * width <= min(first // _CHUNKS_SO_FAR, _LONGEST_CHUNK):
                width *= 2
            yield range(first, first + width)
            first += width
