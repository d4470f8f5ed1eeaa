"""What the driver needs from a sampler."""

import abc
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..model.checks import Floats
from .devices import core_count, floats_per_chunk, is_cpu, local_devices
from .moments import Moments, Outcomes

if TYPE_CHECKING:
    from .verdict import Verdict

LEAST_REPLICATIONS = 128
"""Before a run may stop. With fewer, it would stop on a variance that happened to come out small."""
LANES = 16
"""Widths are multiples of the most float32 lanes in a CPU vector."""
_MOST_CPU_FLOATS = 2**24
"""64 MB for a chunk. Each core runs one, so this bounds the memory of a run."""
_MOST_ACCELERATOR_WIDTH = 2**16
"""About the number of threads that a large GPU keeps in flight."""


class AbstractSampler(abc.ABC):
    """Independent replications whose weighted mean estimates some metrics, and what it knows of their bias.

    The first `answers` columns of outcomes estimate the metrics. Any more are the sampler's own diagnostics.
    """

    name: str
    width: int
    answers: int = 1
    is_conditioned: bool = False
    """Whether it draws given the event, so that its replications may all agree and yet have missed nothing."""
    least_replications: int = LEAST_REPLICATIONS
    least_effective_count: int = 100
    """With fewer replications that count, a standard error is itself uncertain by a tenth or more."""

    @abc.abstractmethod
    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        """Log weights and outcomes of the `width` replications numbered from `first`."""

    @abc.abstractmethod
    def bias(self, moments: Moments, answer: int) -> float:
        """An estimate of the relative bias left by the start state."""

    @abc.abstractmethod
    def refined(self, moments: Moments) -> "AbstractSampler | None":
        """A sampler with less bias, or None if there is no affordable one."""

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


def width_for(cpu_width: int, floats_each: int) -> int:
    """Replications to run at once, given the floats that each keeps.

    A CPU wants its block in cache. An accelerator pays a launch for every step, so it wants as many as fit.
    """
    most = cpu_width if is_cpu() else _MOST_ACCELERATOR_WIDTH
    budget = _MOST_CPU_FLOATS if is_cpu() else floats_per_chunk()
    return int(np.clip(1 << (budget // floats_each).bit_length() >> 1, LANES, most))


def worker_count(cores: int | None = None) -> int:
    """Threads to run chunks on. A CPU device alone would keep one core busy, and an accelerator would wait on us."""
    return (cores or core_count()) if is_cpu() else 2 * len(local_devices())
