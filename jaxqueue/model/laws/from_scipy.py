"""Frozen `scipy.stats` laws as our own."""

import functools
import math
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..checks import Floats, InputError
from .base import AbstractContinuousLaw, AbstractLaw, settled_slope
from .discrete import Discrete
from .gamma import Exponential
from .own import checked
from .roots import bisect, inverse

_MOST_ATOMS = 2**20


class Scipy(AbstractContinuousLaw):
    """A continuous frozen `scipy.stats` law. Its tail reaches as far as its own `logsf` is accurate.

    JAX cannot call scipy, so it reads the law's table, which is good to about seven digits and ends at a hazard of 512.
    """

    frozen: Any = eqx.field(static=True)
    mean: float

    @property
    def scv(self) -> float:
        with warnings.catch_warnings(action="ignore"):
            variance = float(self.frozen.var())
        return variance / self.mean**2 if variance >= 0 else math.inf

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.frozen.support()
        return float(low), float(high)

    def scaled(self, factor: Any) -> Any:
        family = self.frozen.dist
        args = self.frozen.args
        keywords = (
            {"loc": 0.0, "scale": 1.0}
            | dict(zip(("loc", "scale"), args[family.numargs :], strict=False))
            | self.frozen.kwds
        )
        keywords |= {name: keywords[name] * factor for name in ("loc", "scale")}
        return Scipy(frozen=family(*args[: family.numargs], **keywords), mean=self.mean * factor)

    @property
    def tail_index(self) -> float:
        # Many of scipy's laws find their tail as 1 - cdf, which is lost in rounding past a hazard of about 30.
        return settled_slope(self, 16.0, 6.0)

    def log_survival(self, x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            return -inverse(self.inverse_hazard, x)
        with warnings.catch_warnings(action="ignore"):
            hazards = self._hazard_from_left(x)
            return np.where(hazards < np.log(2), -hazards, self.frozen.logsf(x))

    def inverse_hazard(self, h: Any) -> Any:
        return self._inverted(h) if isinstance(h, np.ndarray) else self._from_table(h)

    def _from_table(self, hazards: Array) -> Array:
        edges, cubics, mean = _table(self.frozen, hazards.dtype)
        hazards = jnp.clip(hazards, edges[0], edges[-1])
        cell = jnp.searchsorted(edges[1:-1], hazards, side="right")
        share = (hazards - jnp.asarray(edges)[cell]) / jnp.asarray(np.diff(edges))[cell]
        terms = jnp.asarray(cubics)[cell]
        times = ((terms[..., 3] * share + terms[..., 2]) * share + terms[..., 1]) * share + terms[..., 0]
        # The mean is the one number of this law that JAX can see, and it acts as a scale.
        return jnp.clip(times, *self.support) * (self.mean / mean)

    def _inverted(self, hazards: Floats) -> Floats:
        from scipy import stats

        with warnings.catch_warnings(action="ignore"):
            if type(self.frozen.dist)._cdf is stats.rv_continuous._cdf:
                # Known only by its density: scipy would run one quadrature for every point.
                from scipy.stats.sampling import NumericalInversePolynomial

                table = NumericalInversePolynomial(self.frozen, center=self.mean, u_resolution=1e-12)
                return np.asarray(table.ppf(np.clip(-np.expm1(-hazards), 1e-13, 1 - 1e-13)))
            left = hazards < np.log(2)
            times = np.empty_like(hazards)
            low, high = self.support
            # By Markov's inequality the median is at most twice the mean.
            times[left] = bisect(self._hazard_from_left, hazards[left], low, min(high, 2 * self.mean))
            times[~left] = bisect(lambda x: -self.frozen.logsf(x), hazards[~left], low, high)
            return times

    def _hazard_from_left(self, times: Floats) -> Floats:
        return -np.log1p(-np.nan_to_num(self.frozen.cdf(times)))

    def __repr__(self) -> str:
        arguments = [repr(float(value)) for value in self.frozen.args]
        arguments += [f"{name}={float(value)!r}" for name, value in self.frozen.kwds.items()]
        return f"Scipy({', '.join([str(self.frozen.dist.name), *arguments])})"


@functools.lru_cache(maxsize=16)
def _table(frozen: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, float]:
    """The edges and cubics of a law's pieces in `dtype`, and its mean."""
    from ..pieces import LEAST_HAZARD, TO_CUBIC, pieces_of  # That module is built on this package.

    with warnings.catch_warnings(action="ignore"):
        pieces = pieces_of(Scipy(frozen=frozen, mean=float(frozen.mean())))
    first = np.searchsorted(pieces.edges, LEAST_HAZARD)
    # A cubic's coefficients can be some tens of times its values, and must not overflow.
    values = np.minimum(pieces.values[first:], float(np.finfo(dtype).max) / 1000)
    return pieces.edges[first:].astype(dtype), (values @ TO_CUBIC.T).astype(dtype), pieces.mean


def scipy_by_name(name: str, /, *args: float, **kwargs: float) -> AbstractLaw:
    """The law that the text `Scipy(name, ...)` stands for."""
    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    families = {known: family for known, family in vars(stats).items() if isinstance(family, kinds)}
    if not isinstance(name, str) or name not in families:
        related = [known for known in families if known.startswith(str(name).lower()[:4])]
        raise InputError(f"scipy.stats has no law {checks.shown(name)}; {checks.hint(str(name), related or families)}")
    # A shape may be infinite, as the end of a truncated law is.
    places = [*args[families[name].numargs :], *(kwargs[key] for key in ("loc", "scale") if key in kwargs)]
    shapes = [value for value in (*args, *kwargs.values()) if value not in (math.inf, -math.inf)]
    for value in (*places, *shapes):
        checks.number(f"each parameter of {name}", value)
    try:
        frozen = families[name](*args, **kwargs)
    except TypeError:
        needs = families[name].shapes or "no shape"
        raise InputError(f"scipy.stats.{name} takes {needs}, then loc= and scale=") from None
    return as_law(name, frozen)


def as_law(name: str, law: Any) -> AbstractLaw:
    """`law` if it is ours, else ours for the same `scipy.stats` law. `name` is the argument it came in."""
    if isinstance(law, AbstractLaw):
        return checked(name, law)
    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    frozen = law.freeze() if isinstance(law, kinds) and not law.numargs else law
    if not isinstance(getattr(frozen, "dist", None), kinds):
        raise InputError(
            f"{name} must be a law, such as Exponential(mean=1) or a frozen scipy.stats law, not {checks.shown(law)}"
        )
    label = f"{name}: scipy.stats.{frozen.dist.name}"
    with warnings.catch_warnings(action="ignore"):
        low, _ = frozen.support()
        if np.ndim(low) or math.isnan(low):
            raise InputError(f"{label} has invalid parameters; give one valid number for each")
        if low < 0:
            raise InputError(f"{label} takes values down to {low:g}; times need a law on [0, inf)")
        mean = float(frozen.mean())
        if not 0 <= mean < math.inf:
            raise InputError(f"{label} has an infinite mean, so the queue has no steady state; use a lighter tail")
        if isinstance(frozen.dist, stats.rv_discrete):
            return _enumerated(label, frozen, mean)
    return Exponential(mean) if frozen.dist.name == "expon" and low == 0 else Scipy(frozen=frozen, mean=mean)


def _enumerated(label: str, frozen: Any, mean: float) -> Discrete:
    """List a discrete law's values. What lies past the list becomes one value that keeps the mean."""
    low, high = frozen.support()
    if hasattr(frozen.dist, "xk"):
        return Discrete(frozen.dist.xk - frozen.dist.xk[0] + low, frozen.dist.pk)
    values = low + np.arange(min(high - low + 1, _MOST_ATOMS), dtype=np.float64)
    probs = frozen.pmf(values)
    rest = 1 - probs.sum()
    if rest > 1e-6:
        raise InputError(f"{label} spreads over more than {_MOST_ATOMS:,} values; use a continuous law")
    if rest > 1e-13 and probs[-1] > 0 and values[-1] < high:
        far = max((mean - probs @ values) / rest, values[-1] + 1)
        values = np.append(values, far)
        probs = np.append(probs, rest)
    kept = probs > 1e-200
    return Discrete(values[kept], probs[kept])
