"""What the driver needs from a sampler."""

import abc
import copy
import math
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from ..model.checks import Floats
from .devices import bytes_per_launch, core_count, is_accelerated, local_devices
from .moments import Moments, Outcomes
from .program import AbstractProgram

if TYPE_CHECKING:
    from .verdict import Verdict

LEAST_REPLICATIONS = 128
"""Before a run may stop. With fewer, it would stop on a variance that happened to come out small."""
LARGEST_SHARE = 0.2
"""The most of the variance that one replication may make. Past that, the next rarer kind would change it again."""
LANES = 16
"""Widths are multiples of the most float32 lanes in a CPU vector."""
MOST_LANES = 2**16
"""About the number of threads that a large GPU keeps in flight."""
_CHUNK_BYTES = 2**26
"""Each core runs one chunk, so this bounds the memory of a run on a CPU."""
_FLOAT_BYTES = 4


class AbstractSampler(abc.ABC):
    """Independent replications whose weighted mean estimates some metrics, and what it knows of their bias.

    The first `answers` columns of outcomes estimate the metrics. Any more are the sampler's own diagnostics.
    """

    name: str
    width: int
    """The replications that `run` gives: a chunk on a CPU, and the first launch on an accelerator."""
    answers: int = 1
    is_conditioned: bool = False
    """Whether it draws given the event, so that its replications may all agree and yet have missed nothing."""
    least_replications: int = LEAST_REPLICATIONS
    least_effective_count: int = 100
    """With fewer replications that count, a standard error is itself uncertain by a tenth or more."""
    largest_share: float = LARGEST_SHARE

    @abc.abstractmethod
    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        """Log weights and outcomes of the `width` replications numbered from `first`."""

    @abc.abstractmethod
    def bias(self, moments: Moments, answer: int) -> float:
        """An estimate of the relative bias left by the start state."""

    @abc.abstractmethod
    def refined(self, moments: Moments) -> "AbstractSampler | None":
        """A sampler with less bias, or None if there is no affordable one."""

    def widened(self, width: int) -> Self:
        """A copy that runs `width` replications at a time on the current device, or itself if it has no programs.

        A sampler that holds its programs other than as attributes overrides this, and `bytes_per_lane`.
        """
        if not (held := self._programs_and_samplers()):
            return self
        twin = copy.copy(self)
        twin.width = width
        for name, each in held.items():
            setattr(twin, name, each.widened(width))
        return twin

    def bytes_per_lane(self) -> int:
        """The memory that a replication takes on the current device, or 0 if it cannot be `widened`."""
        each = [held.bytes_per_lane() for held in self._programs_and_samplers().values()]
        return max(each) if each and all(each) else 0

    def _programs_and_samplers(self) -> "dict[str, AbstractProgram | AbstractSampler]":
        return {name: each for name, each in vars(self).items() if isinstance(each, AbstractProgram | AbstractSampler)}

    def pooled(self, moments: Moments) -> Moments:
        """The moments to judge, given those of all outcomes so far. An answer that is a ratio of means is formed
        here."""
        return moments

    def is_hopeless(self, moments: Moments, answer: int) -> bool:
        """Whether to stop waiting for this answer, because another sampler stands ready for it."""
        return False

    def wants_more(self, moments: Moments) -> bool:
        """Whether to go on though the answers are precise, for the sake of other columns."""
        return False

    def plan_error(self, moments: Moments, answer: int) -> float:
        """The relative error of the plan's own numerics, which more replications cannot reduce."""
        return 0.0

    def log_scale(self, answer: int) -> float:
        """The log of the factor that turns a mean outcome into the metric."""
        return 0.0

    def unseen(self, moments: Moments, answer: int) -> float:
        """The mean that outcomes too rare to have been seen could carry, per expected sighting; infinite if unknown."""
        return math.inf

    def parts(self, moments: Moments, answer: int, confidence: float) -> "list[Verdict | None]":
        """The answer in each interval of a periodic cycle."""
        return []


class AbstractUnbiasedSampler(AbstractSampler):
    """A sampler with no start to forget and no buffer to fill."""

    def bias(self, moments: Moments, answer: int) -> float:
        return 0.0

    def refined(self, moments: Moments) -> None:
        return None


def width_for(most: int, floats_each: int) -> int:
    """The replications in a chunk, given the floats that each keeps. `most` keeps a chunk short, and in cache."""
    fitting = _CHUNK_BYTES // _FLOAT_BYTES // floats_each
    return int(np.clip(1 << fitting.bit_length() >> 1, LANES, most))


def lanes_for(replications: int, width: int) -> int:
    """How many of a known number of replications to run at once, as a multiple of a `width_for`.

    An accelerator pays for every launch, so it takes them in as few equal launches as fit.
    """
    if not is_accelerated():
        return width
    chunks = math.ceil(replications / width)
    most = max(min(bytes_per_launch() // _CHUNK_BYTES, MOST_LANES // width), 1)
    return width * math.ceil(chunks / math.ceil(chunks / most))


def worker_count() -> int:
    """Threads to run work on. A CPU device alone would keep one core busy, and an accelerator would wait on us."""
    return 2 * len(local_devices()) if is_accelerated() else core_count()
