"""Continuous laws whose quantiles have a closed form."""

import abc
import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import special

from .. import traced
from ..checks import InputError
from .base import AbstractContinuousLaw
from .figures import Family, check_scv, shape_and_mean_from
from .special import normal_inverse_hazard, normal_log_survival

_ALPHAS = np.union1d(1 + np.geomspace(1e-4, 1, 60), 2 + np.geomspace(1e-6, 1e6, 180))
"""Close together just above 1 and 2, where the mean and the variance become finite."""


def _scalars_for(value: Any) -> Any:
    return traced.arrays_for(value) if traced.is_traced(value) else math


class Uniform(AbstractContinuousLaw):
    """Equally likely anywhere between two times.

    Args:
        low: the shortest time, at least 0.
        high: the longest, above `low`.
        figures: in place of those, two of `mean`, `sd`, `cv`, `scv`, `median` and percentiles such as `p99`, of which
            one must be a time. The `cv` can be at most 0.577.

    Example:
        >>> import jaxqueue as jq
        >>> law = jq.Uniform(2, 6)
        >>> law.mean, float(law.quantile(0.25))
        (4.0, 3.0)
    """

    low: float
    high: float
    time_fields = ("low", "high")
    tail_index = math.inf

    def __init__(self, low: float | None = None, high: float | None = None, **figures: float) -> None:
        if figures and low is None and high is None:
            reach, mean = shape_and_mean_from(_UNIFORMS, figures)
            low = mean * (1 - reach)
            high = mean * (1 + reach)
        elif figures or low is None or high is None:
            raise InputError("Uniform takes either low= and high=, or two figures such as mean= and sd=")
        self.low = traced.number("Uniform low", low, at_least=0)
        self.high = traced.number("Uniform high", high)
        if not traced.is_traced(low, high) and self.high <= self.low:
            raise InputError(
                f"Uniform high must be greater than low ({self.low:g}), not {self.high:g}; a constant is Deterministic"
            )

    @property
    def mean(self) -> float:
        return self.low / 2 + self.high / 2

    @property
    def scv(self) -> float:
        return ((self.high - self.low) / self.mean) ** 2 / 12

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def log_survival(self, x: Any) -> Any:
        xp = traced.arrays_like(x)
        width = self.high - self.low
        is_left = x < self.mean
        left = xp.log1p(xp.where(is_left, self.low - x, 0) / width)
        return xp.where(is_left, left, xp.log((self.high - x) / width))

    def inverse_hazard(self, h: Any) -> Any:
        return self.low - (self.high - self.low) * traced.arrays_like(h).expm1(-h)


def _uniform_reach(scv: Any) -> Any:
    """Half the width over the mean. At 1 the law starts at 0."""
    check_scv("Uniform", scv, lambda scv: 3 * scv <= 1 + 1e-12, "of at most 0.577")
    return traced.plain(traced.arrays_for(scv).minimum((3 * scv) ** 0.5, 1))


_UNIFORMS = Family("Uniform", lambda reach: Uniform(1 - reach, 1 + reach), np.geomspace(1e-9, 1, 60), _uniform_reach)


class LogNormal(AbstractContinuousLaw):
    """The law of exp(N(mu, sigma²)), which often fits the length of calls and requests.

    Give two figures of the times themselves, or `mu` and `sigma` of their logarithm. Every moment is finite, but the
    tail is subexponential: a very long wait comes from one huge job.

    Args:
        mean: of the times.
        sd: their standard deviation.
        mu: the mean of their logarithm.
        sigma: its standard deviation, at most 25.
        figures: `cv`, `scv`, `median` or percentiles such as `p99`, in place of `mean` or `sd`.

    Example:
        >>> import jaxqueue as jq
        >>> print(f"{jq.LogNormal(p50=0.15, p99=2).mean:.4f}")
        0.2788
    """

    mu: float
    sigma: float
    shape_field = "sigma"
    tail_index = math.inf

    def __init__(
        self,
        *,
        mean: float | None = None,
        sd: float | None = None,
        mu: float | None = None,
        sigma: float | None = None,
        **figures: float,
    ) -> None:
        # Beside a mean, sigma is too easily taken for the standard deviation of the times themselves.
        has_own_sigma = sigma is not None and mean is None and sd is None
        if (mu is not None and (figures or not has_own_sigma)) or (sigma is not None and not has_own_sigma):
            raise InputError(
                "LogNormal takes either two figures of the times, such as mean= and sd=, or mu= and sigma= of the logs"
            )
        if mu is None:
            sigma, mean = shape_and_mean_from(_LOGNORMALS, {"mean": mean, "sd": sd, "sigma": sigma, **figures})
            mu = _scalars_for(mean).log(mean) - sigma**2 / 2
        self.sigma = traced.number("LogNormal sigma", sigma, above=0)
        self.mu = traced.number("LogNormal mu", mu)
        if not traced.is_traced(mu, sigma) and (self.sigma > 25 or abs(self.mu + self.sigma**2 / 2) > 700):
            raise InputError(f"LogNormal(mu={mu:g}, sigma={sigma:g}) is out of range; mu and sigma describe log time")

    @property
    def mean(self) -> float:
        return _scalars_for(self).exp(self.mu + self.sigma**2 / 2)

    @property
    def scv(self) -> float:
        return _scalars_for(self).expm1(self.sigma**2)

    def scaled(self, factor: Any) -> Self:
        return eqx.tree_at(lambda law: law.mu, self, self.mu + _scalars_for(factor).log(factor))

    def log_survival(self, x: Any) -> Any:
        z = (traced.arrays_like(x).log(x) - self.mu) / self.sigma
        return special.log_ndtr(-z) if isinstance(x, np.ndarray) else normal_log_survival(z)

    def inverse_hazard(self, h: Any) -> Any:
        z = -special.ndtri_exp(-h) if isinstance(h, np.ndarray) else normal_inverse_hazard(h)
        return traced.arrays_like(h).exp(self.mu + self.sigma * z)


_LOGNORMALS = Family(
    "LogNormal",
    lambda sigma: LogNormal(mu=-(sigma**2) / 2, sigma=sigma),
    np.geomspace(1e-5, 25, 300),
    lambda scv: _scalars_for(scv).sqrt(_scalars_for(scv).log1p(scv)),
    "sigma",
)


class Weibull(AbstractContinuousLaw):
    """The law with P(X > x) = exp(-(x / scale)^shape).

    A shape below 1 gives a long tail. As patience, a shape above 1 means that callers grow likelier to hang up the
    longer they have waited.

    Args:
        shape: at least 0.02. At 1 the law is exponential.
        mean: sets the scale.
        figures: in place of those, two of `mean`, `sd`, `cv`, `scv`, `median` and percentiles such as `p99`, of which
            one must be a time.

    Example:
        >>> import jaxqueue as jq
        >>> round(jq.Weibull(shape=0.5, mean=120).scv, 6)
        5.0
    """

    shape: float
    mean: float
    time_fields = ("mean",)
    shape_field = "shape"
    tail_index = math.inf

    def __init__(self, shape: float | None = None, mean: float | None = None, **figures: float) -> None:
        if figures or shape is None or mean is None:
            shape, mean = shape_and_mean_from(_WEIBULLS, {"shape": shape, "mean": mean, **figures})
        self.shape = traced.number("Weibull shape", shape, at_least=0.02)
        self.mean = traced.number("Weibull mean", mean, above=0)

    @property
    def scv(self) -> float:
        return _scalars_for(self).expm1(traced.log_gamma(1 + 2 / self.shape) - 2 * traced.log_gamma(1 + 1 / self.shape))

    @property
    def is_exponential(self) -> bool:
        return self.shape == 1

    def log_survival(self, x: Any) -> Any:
        xp = traced.arrays_like(x)
        return -xp.exp(self.shape * (xp.log(x / self.mean) + traced.log_gamma(1 + 1 / self.shape)))

    def inverse_hazard(self, h: Any) -> Any:
        log_mean = traced.log_gamma(1 + 1 / self.shape)
        if isinstance(h, np.ndarray):
            return self.mean * math.exp(-log_mean) * h ** (1 / self.shape)
        # At a small shape each factor by itself is out of float32's range.
        return self.mean * jnp.exp(jnp.log(h) / self.shape - log_mean)


_WEIBULLS = Family("Weibull", lambda shape: Weibull(shape, 1), np.geomspace(0.02, 1e4, 260), shape_name="shape")


class AbstractPowerLaw(AbstractContinuousLaw):
    """A law whose tail falls as x^-alpha. Two figures, such as `p50` and `p99`, will do for `alpha` and `mean`."""

    alpha: float
    mean: float
    time_fields = ("mean",)
    shape_field = "alpha"

    def __init__(self, alpha: float | None = None, mean: float | None = None, **figures: float) -> None:
        kind = type(self)
        name = kind.__name__
        if figures or alpha is None or mean is None:
            family = Family(name, lambda alpha: kind(alpha, 1), _ALPHAS, kind._alpha_of_scv, "alpha")
            alpha, mean = shape_and_mean_from(family, {"alpha": alpha, "mean": mean, **figures})
        self.alpha = traced.number(f"{name} alpha", alpha)
        if not traced.is_traced(alpha) and self.alpha <= 1:
            raise InputError(f"{name} with alpha={self.alpha:g} has an infinite mean; alpha must be greater than 1")
        self.mean = traced.number(f"{name} mean", mean, above=0)

    @staticmethod
    @abc.abstractmethod
    def _alpha_of_scv(scv: Any) -> Any: ...

    @property
    def tail_index(self) -> float:
        return self.alpha

    @property
    def _over_excess(self) -> float:
        """1 / (alpha - 2), or infinity where the variance is infinite."""
        with np.errstate(divide="ignore"):
            return traced.plain(1 / traced.arrays_for(self).maximum(self.alpha - 2, 0.0))


class Pareto(AbstractPowerLaw):
    """A power law that starts above 0: P(X > x) = (least / x)^alpha, from least = mean (alpha - 1) / alpha on.

    Moments of order `alpha` and above are infinite, and the mean wait may be too.

    Args:
        alpha: the tail index, above 1 so that the mean is finite.
        mean: sets the least value.
        figures: in place of those, two of `mean`, `sd`, `cv`, `scv`, `median` and percentiles such as `p99`, of which
            one must be a time.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Pareto(alpha=2, mean=10).support, jq.Pareto(alpha=2, mean=10).scv
        ((5.0, inf), inf)
    """

    @staticmethod
    def _alpha_of_scv(scv: Any) -> Any:
        return 1 + (1 + 1 / scv) ** 0.5

    @property
    def scv(self) -> float:
        return self._over_excess / self.alpha

    @property
    def scale(self) -> float:
        return self.support[0]

    @property
    def support(self) -> tuple[float, float]:
        return self.mean * (self.alpha - 1) / self.alpha, math.inf

    def log_survival(self, x: Any) -> Any:
        return -self.alpha * traced.arrays_like(x).log1p((x - self.scale) / self.scale)

    def inverse_hazard(self, h: Any) -> Any:
        return self.scale * traced.arrays_like(h).exp(h / self.alpha)


class Lomax(AbstractPowerLaw):
    """A Pareto law shifted to start at 0: P(X > x) = (1 + x / scale)^-alpha, with scale = mean (alpha - 1).

    Moments of order `alpha` and above are infinite, and the mean wait may be too.

    Args:
        alpha: the tail index, above 1 so that the mean is finite.
        mean: sets the scale.
        figures: in place of those, two of `mean`, `sd`, `cv`, `scv`, `median` and percentiles such as `p99`, of which
            one must be a time. The `cv` must be above 1.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Lomax(mean=1, scv=3)
        Lomax(alpha=3, mean=1)
    """

    @staticmethod
    def _alpha_of_scv(scv: Any) -> Any:
        check_scv("Lomax", scv, lambda scv: scv > 1, "above 1")
        return 2 * scv / (scv - 1)

    @property
    def scv(self) -> float:
        return self.alpha * self._over_excess

    def log_survival(self, x: Any) -> Any:
        return -self.alpha * traced.arrays_like(x).log1p(x / (self.mean * (self.alpha - 1)))

    def inverse_hazard(self, h: Any) -> Any:
        return self.mean * (self.alpha - 1) * traced.arrays_like(h).expm1(h / self.alpha)
