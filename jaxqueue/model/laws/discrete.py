"""Laws on finitely many values."""

from collections.abc import Sequence

import numpy as np

from .. import traced
from ..checks import Floats
from .base import AbstractDiscreteLaw, merge_atoms


class Deterministic(AbstractDiscreteLaw):
    """A time that is always the same.

    It makes ties likely. At equal times departures go first, then abandonments, then arrivals.

    Args:
        value: the time, at least 0.

    Example:
        >>> import jaxqueue as jq
        >>> jq.estimate(jq.Queue(jq.Poisson(0.5), jq.Deterministic(1), servers=1), jq.MeanWait())
        0.5 (exact)
    """

    value: float
    time_fields = ("value",)

    def __init__(self, value: float) -> None:
        self.value = traced.number("Deterministic value", value, at_least=0)

    @property
    def mean(self) -> float:
        return self.value

    def atoms(self) -> tuple[Floats, Floats]:
        return traced.arrays_for(self).array([self.value]), np.ones(1)


class Discrete(AbstractDiscreteLaw):
    """A law on a few given values.

    As gaps, a value of 0 makes batches. Whole values serve as the size of `Batches`, and as service for `Slotted`
    arrivals.

    Args:
        values: the times, each at least 0.
        probs: the probability of each. They sum to 1.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Discrete(values=[1, 2, 5], probs=[0.5, 0.25, 0.25]).mean
        2.25
    """

    values: Floats
    probs: Floats
    time_fields = ("values",)

    def __init__(self, values: Sequence[float] | Floats, probs: Sequence[float] | Floats) -> None:
        self.values = traced.numbers("Discrete values", values)
        self.probs = traced.numbers("Discrete probs", probs, self.values.size)

    @property
    def mean(self) -> float:
        return traced.plain((self.values * self.probs).sum() / self.probs.sum())

    def listed_atoms(self) -> tuple[Floats, Floats]:
        return self.values, self.probs / self.probs.sum()

    def atoms(self) -> tuple[Floats, Floats]:
        return merge_atoms(self.values, self.probs)


class Empirical(AbstractDiscreteLaw):
    """The law of a sample: each recorded time is equally likely.

    Nothing longer than the longest sample is ever drawn. Draws are independent, so the order of the sample is lost;
    `Trace` keeps it.

    Args:
        samples: the times, each at least 0.

    Example:
        >>> import jaxqueue as jq
        >>> law = jq.Empirical([40, 10, 20, 130])
        >>> law.mean, float(law.quantile(0.75))
        (50.0, 40.0)
    """

    samples: Floats
    time_fields = ("samples",)

    def __init__(self, samples: Sequence[float] | Floats) -> None:
        self.samples = traced.numbers("Empirical samples", samples)

    @property
    def mean(self) -> float:
        return traced.plain(self.samples.mean())

    def listed_atoms(self) -> tuple[Floats, Floats]:
        return self.samples, np.full(self.samples.size, 1 / self.samples.size)

    def atoms(self) -> tuple[Floats, Floats]:
        values, counts = np.unique(self.samples, return_counts=True)
        return values, counts / self.samples.size
