"""Laws on finitely many values."""

from collections.abc import Sequence

import numpy as np

from .. import checks
from ..checks import Floats
from .base import AbstractDiscreteLaw, merge_atoms


class Deterministic(AbstractDiscreteLaw):
    """Always `value`."""

    value: float

    def __init__(self, value: float) -> None:
        self.value = checks.number("Deterministic value", value, at_least=0)

    @property
    def mean(self) -> float:
        return self.value

    def _atoms(self) -> tuple[Floats, Floats]:
        return np.array([self.value]), np.ones(1)


class Discrete(AbstractDiscreteLaw):
    """`values[i]` with probability `probs[i]`. As gaps, a value of 0 makes batches."""

    values: Floats
    probs: Floats

    def __init__(self, values: Sequence[float] | Floats, probs: Sequence[float] | Floats) -> None:
        self.values = checks.numbers("Discrete values", values)
        self.probs = checks.probabilities("Discrete probs", probs, self.values.size)

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.probs))

    def _atoms(self) -> tuple[Floats, Floats]:
        return merge_atoms(self.values, self.probs)


class Empirical(AbstractDiscreteLaw):
    """One of `samples`, each equally likely. Nothing longer than the longest sample is ever drawn."""

    samples: Floats

    def __init__(self, samples: Sequence[float] | Floats) -> None:
        self.samples = checks.numbers("Empirical samples", samples)

    @property
    def mean(self) -> float:
        return float(self.samples.mean())

    def _atoms(self) -> tuple[Floats, Floats]:
        values, counts = np.unique(self.samples, return_counts=True)
        return values, counts / self.samples.size
