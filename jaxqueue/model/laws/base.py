"""What a law of times must provide.

Quantiles are indexed by the cumulative hazard h = -log P(X > x), which is a standard exponential
variable whatever the law. Unlike a probability it keeps full precision in both tails.
"""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import numpy as np

from .. import traced
from ..checks import Floats
from ..term import AbstractTerm

LARGEST_TIME = 1e300


class AbstractLaw(AbstractTerm):
    """A probability law on [0, inf) with a finite `mean`. `scv` is variance over squared mean, and may be infinite."""

    # Each law has these as a field or as a property. Equinox and mypy need that said in different ways.
    if TYPE_CHECKING:

        @property
        def mean(self) -> float: ...

        @property
        def scv(self) -> float: ...

    else:
        mean: eqx.AbstractVar[float]
        scv: eqx.AbstractVar[float]

    time_fields: ClassVar[tuple[str, ...]] = ("mean",)
    """The fields that are in units of time."""
    shape_field: ClassVar[str | None] = None
    """The one other number, if the law's tables are smooth in it."""

    def scaled(self, factor: Any) -> Self:
        """The law of `factor` times this one."""
        return eqx.tree_at(
            lambda law: [getattr(law, name) for name in self.time_fields], self, replace_fn=lambda t: t * factor
        )

    @property
    def scale(self) -> float:
        """A time that, held fixed, keeps the support in place while the shape changes."""
        return self.mean

    def with_shape(self, shape: Any) -> Self:
        """The law of the same `scale` and another shape."""
        changed = eqx.tree_at(lambda law: getattr(law, str(self.shape_field)), self, shape)
        return changed.scaled(self.scale / changed.scale)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def tail_index(self) -> float:
        """The order from which moments are infinite."""
        return math.inf

    @property
    def is_exponential(self) -> bool:
        return False

    def log_laplace(self, rates: Floats) -> Floats | None:
        """log E exp(-rate X) where there is a closed form; otherwise it is integrated numerically."""
        return None


class AbstractContinuousLaw(AbstractLaw):
    """A law with no atoms."""

    @abc.abstractmethod
    def inverse_hazard(self, hazards: Floats) -> Floats:
        """The x at which -log P(X > x) equals each of `hazards`."""


class AbstractDiscreteLaw(AbstractLaw):
    """A law on finitely many values."""

    @abc.abstractmethod
    def atoms(self) -> tuple[Floats, Floats]:
        """The distinct values in rising order, and their positive probabilities."""

    def listed_atoms(self) -> tuple[Floats, Floats]:
        """The values and probabilities in the order given, which they keep as the law's numbers change."""
        return self.atoms()

    @property
    def scv(self) -> float:
        if traced.is_traced(self):
            values, probs = self.listed_atoms()
            return traced.plain((probs * (values / self.mean - 1) ** 2).sum())
        values, probs = self.atoms()
        return float(probs @ (values / self.mean - 1) ** 2) if self.mean else 0.0

    @property
    def support(self) -> tuple[float, float]:
        values, _ = self.atoms()
        return float(values[0]), float(values[-1])


def merge_atoms(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Sort values, join equal ones, drop those of no weight and normalise."""
    kept = weights > 0
    distinct, index = np.unique(values[kept], return_inverse=True)
    return distinct, np.bincount(index, weights[kept]) / weights.sum()


def invert_hazard(hazard_at: Callable[[Floats], Floats], hazards: Floats, low: float, high: float) -> Floats:
    """Quantiles from a cumulative hazard function, to the last bit.

    Positive floats are ordered as their bit patterns are, so bisecting those needs no bracket or scale.
    """
    below, above = (np.full(hazards.shape, end + 0.0).view(np.int64) for end in (low, min(high, LARGEST_TIME)))
    while np.any(above - below > 1):
        middle = below + (above - below) // 2
        short = hazard_at(middle.view(np.float64)) < hazards
        below, above = np.where(short, middle, below), np.where(short, above, middle)
    return above.view(np.float64)
