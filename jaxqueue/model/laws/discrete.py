"""Laws on finitely many values."""

from collections.abc import Sequence

import numpy as np

from .. import traced
from ..checks import Floats
from .base import AbstractDiscreteLaw, merge_atoms


class Deterministic(AbstractDiscreteLaw):
    """Always `value`."""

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
    """`values[i]` with probability `probs[i]`. As gaps, a value of 0 makes batches."""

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
    """One of `samples`, each equally likely. Nothing longer than the longest sample is ever drawn."""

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
