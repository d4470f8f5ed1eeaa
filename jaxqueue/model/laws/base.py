"""What a law of times must provide.

Quantiles are indexed by the cumulative hazard h = -log P(X > x), which is a standard exponential
variable whatever the law. Unlike a probability it keeps full precision in both tails.
"""

import abc
import functools
import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import numpy as np

from .. import traced
from ..checks import Floats, InputError, shown
from ..term import AbstractTerm
from .calling import Default, as_inverse_hazard, as_log_survival, as_number, on_any_array
from .roots import LARGEST_TIME, inverse
from .steps import Steps

__all__ = ["LARGEST_TIME", "AbstractContinuousLaw", "AbstractDiscreteLaw", "AbstractLaw"]


class AbstractLaw(AbstractTerm):
    """A probability law on [0, inf) with a finite `mean`. `scv` is variance over squared mean, and may be infinite.

    `quantile`, `log_survival` and `inverse_hazard` take a number or an array. NumPy gives NumPy, in float64. They also
    work under `jit`, `vmap` and `grad`, by the argument and by the law's own numbers.
    """

    # Each law has these as a field or as a property. Equinox and mypy need that said in different ways.
    if TYPE_CHECKING:

        @property
        def mean(self) -> float: ...

        @property
        def scv(self) -> float: ...

    else:
        mean: eqx.AbstractVar[float]
        scv: eqx.AbstractVar[float]

    time_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that are in units of time."""
    shape_field: ClassVar[str | None] = None
    """The one other number, if the law's tables are smooth in it."""

    @abc.abstractmethod
    def log_survival(self, x: Any) -> Any:
        """log P(X > x)."""

    @abc.abstractmethod
    def inverse_hazard(self, h: Any) -> Any:
        """The least x at which -log P(X > x) reaches `h`. Of a standard exponential, this is a draw from the law."""

    def quantile(self, p: Any) -> Any:
        """The least x with P(X <= x) >= p. A traced `p` outside 0 to 1 gives NaN."""
        if not traced.is_traced(p) and not np.all((np.asarray(p) >= 0) & (np.asarray(p) <= 1)):
            raise InputError(f"quantile takes probabilities from 0 to 1, such as 0.99, not {shown(p)}")
        return _quantile(self, p)

    def scaled(self, factor: Any) -> Self:
        """The law of `factor` times this one."""
        return eqx.tree_at(
            lambda law: [getattr(law, name) for name in self.time_fields], self, replace_fn=lambda t: t * factor
        )

    @Default
    def scale(self) -> float:
        """A time that, held fixed, keeps the support in place while the shape changes."""
        return self.mean

    def with_shape(self, shape: Any) -> Self:
        """The law of the same `scale` and another shape."""
        changed = eqx.tree_at(lambda law: getattr(law, str(self.shape_field)), self, shape)
        return changed.scaled(self.scale / changed.scale)

    @Default
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @Default
    def tail_index(self) -> float:
        """The order from which moments are infinite."""
        return math.inf

    @property
    def is_exponential(self) -> bool:
        return False

    def log_laplace(self, rates: Floats) -> Floats | None:
        """log E exp(-rate X) where there is a closed form; otherwise it is integrated numerically."""
        return None


@on_any_array
def _quantile(law: AbstractLaw, probs: Any) -> Any:
    xp = traced.arrays_like(probs)
    # The quantile 0.3 of ten equally likely values is the third, whichever way 0.3 and their sum are rounded.
    slack = max(1e-12, 4 * float(xp.finfo(probs.dtype).eps)) if isinstance(law, AbstractDiscreteLaw) else 0.0
    hazards = -xp.log1p(-xp.where(probs < 1, probs * (1 - slack), 0))
    return law.inverse_hazard(xp.where(probs < 1, hazards, xp.where(probs == 1, np.inf, np.nan)))


class AbstractContinuousLaw(AbstractLaw):
    """A law with no atoms, and the base of a law of one's own.

    A subclass lists its fields, gives `mean` and `scv` as fields or properties, and writes `log_survival` or
    `inverse_hazard` in `jax.numpy`, elementwise. The other is then found by bisection, so draws are quicker with
    `inverse_hazard`. It may also give `support` if that is not 0 to infinity, `tail_index`, and `time_fields`. The mean
    must be finite.

    Every built-in law has the methods below too. They take a number or an array, and work under `jit`, `vmap` and
    `grad`.

    Example:
        >>> import jaxqueue as jq
        >>> import math
        >>> class Rayleigh(jq.AbstractContinuousLaw):
        ...     mean: float
        ...     scv = 4 / math.pi - 1
        ...
        ...     def log_survival(self, x):
        ...         return -math.pi / 4 * (x / self.mean) ** 2
        >>> print(f"{Rayleigh(mean=2).quantile(0.5):.4f}")
        1.8789
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, wrap in (("log_survival", as_log_survival), ("inverse_hazard", as_inverse_hazard)):
            if name in vars(cls):
                setattr(cls, name, wrap(vars(cls)[name]))
        for name in ("mean", "scv", "tail_index"):
            if isinstance(read := vars(cls).get(name), property) and read.fget:
                setattr(cls, name, as_number(read.fget))

    def __check_init__(self) -> None:
        kind = type(self)
        base = AbstractContinuousLaw
        if kind.log_survival is base.log_survival and kind.inverse_hazard is base.inverse_hazard:
            raise InputError(f"{kind.__name__} must define log_survival(self, x) or inverse_hazard(self, h)")

    @as_log_survival
    def log_survival(self, x: Any) -> Any:
        """log P(X > x)."""
        return -inverse(self.inverse_hazard, x)

    @as_inverse_hazard
    def inverse_hazard(self, h: Any) -> Any:
        """The x at which -log P(X > x) reaches `h`. Of a standard exponential, this is a draw from the law."""
        return inverse(lambda x: -self.log_survival(x), h)

    def scaled(self, factor: Any) -> Any:
        return super().scaled(factor) if self.time_fields else Scaled(self, factor)

    @Default
    def tail_index(self) -> float:
        """The order from which moments are infinite, read from the far tail unless the law states it."""
        return _inferred_tail_index.__wrapped__(self) if traced.is_jax(self) else _inferred_tail_index(self)


def settled_slope(law: AbstractLaw, hazard: float, step: float) -> Any:
    """The tail's slope on logarithmic axes, if it is the same to 2% over two steps from `hazard`, or infinity."""
    times = law.inverse_hazard(hazard + step * np.arange(3))
    xp = traced.arrays_like(times)
    with np.errstate(all="ignore"):
        first, second = xp.diff(xp.log(times))
        has_settled = (second > 0) & (abs(first / second - 1) < 0.02)
        return traced.plain(xp.where(has_settled, xp.round(step / second, 2), np.inf))


@functools.lru_cache(maxsize=64)
def _inferred_tail_index(law: AbstractLaw) -> Any:
    # A slope settles better far out, but a function that works with probabilities is lost in rounding past 36.
    far = settled_slope(law, 100.0, 50.0)
    return traced.plain(traced.arrays_for(far).where(far < np.inf, far, settled_slope(law, 16.0, 6.0)))


class Scaled(AbstractContinuousLaw):
    """`factor` times a law that does not say which of its fields are times."""

    law: AbstractContinuousLaw
    factor: float
    time_fields = ("factor",)

    @property
    def mean(self) -> float:
        return self.factor * self.law.mean

    @property
    def scv(self) -> float:
        return self.law.scv

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.law.support
        return self.factor * low, self.factor * high if traced.is_traced(high) or high < math.inf else high

    @property
    def tail_index(self) -> float:
        return self.law.tail_index

    def log_survival(self, x: Any) -> Any:
        return self.law.log_survival(x / self.factor)

    def inverse_hazard(self, h: Any) -> Any:
        return self.factor * self.law.inverse_hazard(h)


class AbstractDiscreteLaw(AbstractLaw):
    """A law on finitely many values."""

    @abc.abstractmethod
    def atoms(self) -> tuple[Floats, Floats]:
        """The distinct values in rising order, and their positive probabilities."""

    def listed_atoms(self) -> tuple[Floats, Floats]:
        """The values and probabilities in the order given, which they keep as the law's numbers change."""
        return self.atoms()

    @on_any_array
    def log_survival(self, x: Any) -> Any:
        """log P(X > x)."""
        return steps_of(self).log_survival(x)

    @on_any_array
    def inverse_hazard(self, h: Any) -> Any:
        """The least x at which -log P(X > x) reaches `h`. Of a standard exponential, this is a draw from the law."""
        return steps_of(self).inverse_hazard(h)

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


def steps_of(law: AbstractDiscreteLaw) -> Steps:
    """A law's atoms in order. Plain numbers are sorted once, and traced ones at each call: call it outside a loop."""
    return Steps(*law.listed_atoms()) if traced.is_jax(law) else _plain_steps_of(law)


@functools.lru_cache(maxsize=16)
def _plain_steps_of(law: AbstractDiscreteLaw) -> Steps:
    return Steps(*law.atoms())


def presorted(law: AbstractLaw) -> AbstractLaw | Steps:
    """A pytree with the law's `inverse_hazard` and `log_survival` for JAX arrays, which sorts nothing when called."""
    return steps_of(law) if isinstance(law, AbstractDiscreteLaw) else law


def merge_atoms(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Sort values, join equal ones, drop those of no weight and normalise."""
    kept = weights > 0
    distinct, index = np.unique(values[kept], return_inverse=True)
    return distinct, np.bincount(index, weights[kept]) / weights.sum()
