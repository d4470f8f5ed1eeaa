"""The plain sampler, and what it asks of a setup."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import NDArray

from ...engine.moments import Moments
from ...engine.sampler import AbstractSampler
from ...engine.verdict import Verdict
from ...model.checks import Floats
from ...model.metrics import AbstractMetric
from .. import intervals
from ..heavy_readings import require_finite
from .histograms import with_histograms
from .program import Parts

STRETCHES = 4
"""A replication measures for this many times its warm-up or more, so that at most a fifth of the work is discarded."""


class Lengths(NamedTuple):
    """Of a replication's parts, in customers or slots. A sum of readings over one of them is divided by it."""

    warm_up: int
    early: int
    measured: int
    """The early stretch and the rest."""

    @staticmethod
    def in_stretches(warm_up: int, stretch: int) -> "Lengths":
        return Lengths(warm_up, stretch, STRETCHES * stretch)

    def edges(self, step_size: int) -> np.ndarray:
        """For `PlainProgram`."""
        return (
            np.array([0, self.warm_up, self.warm_up + self.early, self.warm_up + self.measured], np.int32) // step_size
        )


class Scale(NamedTuple):
    """How an answer's mean reading stands to its metric."""

    log_factor: float
    """The metric over the mean reading."""
    most: float
    """The most that a mean reading can be; infinite if unknown."""
    interval_shares: Floats = np.zeros(0)
    """See `intervals.shares`."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup:
    """A model made ready for plain simulation. This base is for a replication with no start to forget."""

    program: Any
    """A `PlainProgram`, unless `outcomes` reads another kind."""
    lengths: Lengths
    scales: Sequence[Scale]
    cost: float
    """Of a replication, in customers of the recursion."""

    def outcomes(self, program: Any, keys: NDArray[np.uint32], first: int) -> dict[str, Floats]:
        """Those of one chunk. `program` is this setup's own, on the device."""
        parts = program.fetch(keys, first)
        lengths = self.lengths
        means = jax.tree.map(lambda early, late: (early + late) / lengths.measured, parts.early, parts.late)
        outcomes = {"answers": means.readings, "drifts": parts.early.readings / lengths.early - means.readings}
        if means.by_interval is not None:
            outcomes["intervals"] = means.by_interval
        if means.derivatives is not None:
            outcomes |= means.derivatives._asdict()
        return outcomes | self.diagnostics(parts)

    def pooled(self, moments: Moments) -> Moments:
        """As `AbstractSampler.pooled`."""
        return moments

    def trials(self, moments: Moments, answer: int) -> float:
        """How many independent chances an event has had to show itself."""
        # Stretches a warm-up long are about independent. At worst, one that differs does so for all of its customers.
        return moments.count * max(self.lengths.measured // self.lengths.warm_up, 1)

    def is_unstable(self, moments: Moments) -> bool:
        """Whether the run has shown that there is no steady state to estimate."""
        return False

    def instability(self, moments: Moments) -> str | None:
        """What to say if the run shows, or only suggests, that there is none."""
        return None

    def diagnostics(self, parts: Parts) -> dict[str, Floats]:
        """More outcomes, for `start_bias` and `refined`."""
        return {}

    def start_bias(self, moments: Moments) -> float:
        """The relative bias that theory expects to be left of the start."""
        return 0.0

    def refined(self, moments: Moments) -> "Setup | None":
        """The same with a longer warm-up, or None if that is not affordable."""
        return None


class PlainSampler(AbstractSampler):
    """Any number of metrics from one run.

    `budgets` gives, for each metric that another sampler could answer, the most customers worth spending on it for a
    relative variance of 1.
    """

    name = "crude"

    def __init__(self, setup: Setup, metrics: Sequence[AbstractMetric], budgets: Sequence[float] | None = None) -> None:
        self.setup = setup
        self.program = jax.device_put(with_histograms(setup.program))
        self.width = self.program.sizes.width
        self.answers = len(metrics)
        self._metrics = metrics
        self._budgets = budgets

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, dict[str, Floats]]:
        with np.errstate(invalid="ignore"):
            outcomes = self.setup.outcomes(self.program, keys, first)
        for metric, readings in zip(self._metrics, outcomes["answers"], strict=True):
            require_finite(metric, readings)
        return np.zeros(self.width), outcomes

    def pooled(self, moments: Moments) -> Moments:
        return self.setup.pooled(moments)

    def bias(self, moments: Moments, answer: int) -> float:
        # A check that needs no theory: the first stretch after the warm-up must agree with the rest.
        drift = moments["drifts"].clear_mean[answer]
        return self.setup.start_bias(moments) + (float(drift / abs(moments.mean[answer])) if drift else 0.0)

    def refined(self, moments: Moments) -> Self | None:
        setup = self.setup.refined(moments)
        return None if setup is None else type(self)(setup, self._metrics, self._budgets)

    def is_hopeless(self, moments: Moments, answer: int) -> bool:
        if self.setup.is_unstable(moments):
            return True
        if self._budgets is None:
            return False
        # With few sightings the variance is itself a guess, so take it as at most that of one.
        mean = moments.mean[answer]
        variance = min((moments.std_error[answer] / mean) ** 2, 1) if mean else 1.0
        return bool(variance * moments.count * self.setup.cost > self._budgets[answer])

    def log_scale(self, answer: int) -> float:
        return self.setup.scales[answer].log_factor

    def parts(self, moments: Moments, answer: int, confidence: float) -> list[Verdict | None]:
        return intervals.verdicts(self, moments, answer, confidence, self.setup.scales[answer].interval_shares)

    def unseen(self, moments: Moments, answer: int) -> float:
        most = self.setup.scales[answer].most
        if most == math.inf and moments.mean[answer] and not moments.varies[answer]:
            # Every replication gave the same, as constant times do. One that differed is taken to be of like size.
            most = abs(float(moments.mean[answer]))
        return most / self.setup.trials(moments, answer)
