"""Continuous laws whose quantiles have a closed form."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import special

from .. import traced
from ..checks import InputError
from .base import AbstractContinuousLaw
from .special import normal_inverse_hazard, normal_log_survival


def _scalars_for(value: Any) -> Any:
    return traced.arrays_for(value) if traced.is_traced(value) else math


class Uniform(AbstractContinuousLaw):
    """Equally likely anywhere between `low` and `high`."""

    low: float
    high: float
    time_fields = ("low", "high")
    tail_index = math.inf

    def __init__(self, low: float, high: float) -> None:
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


class LogNormal(AbstractContinuousLaw):
    """exp(N(mu, sigma^2)). Give its own `mean` and `sd`, or `mu` and `sigma` of its logarithm."""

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
    ) -> None:
        if mean is not None and sd is not None and mu is None and sigma is None:
            mean = traced.number("LogNormal mean", mean, above=0)
            ratio = traced.number("LogNormal sd", sd, above=0) / mean
            xp = _scalars_for(ratio)
            sigma = xp.sqrt(xp.log1p(ratio * ratio))
            mu = xp.log(mean) - sigma**2 / 2
        elif mu is None or sigma is None or mean is not None or sd is not None:
            raise InputError("LogNormal takes either mean= and sd=, or mu= and sigma=")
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


class Weibull(AbstractContinuousLaw):
    """P(X > x) = exp(-(x / scale)^shape), scaled to `mean`. A shape below 1 gives a long tail."""

    shape: float
    mean: float
    time_fields = ("mean",)
    shape_field = "shape"
    tail_index = math.inf

    def __init__(self, shape: float, mean: float) -> None:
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


class AbstractPowerLaw(AbstractContinuousLaw):
    """A law whose tail falls as x^-alpha."""

    alpha: float
    mean: float
    time_fields = ("mean",)
    shape_field = "alpha"

    def __init__(self, alpha: float, mean: float) -> None:
        name = type(self).__name__
        self.alpha = traced.number(f"{name} alpha", alpha)
        if not traced.is_traced(alpha) and self.alpha <= 1:
            raise InputError(f"{name} with alpha={self.alpha:g} has an infinite mean; alpha must be greater than 1")
        self.mean = traced.number(f"{name} mean", mean, above=0)

    @property
    def tail_index(self) -> float:
        return self.alpha

    @property
    def _over_excess(self) -> float:
        """1 / (alpha - 2), or infinity where the variance is infinite."""
        with np.errstate(divide="ignore"):
            return traced.plain(1 / traced.arrays_for(self).maximum(self.alpha - 2, 0.0))


class Pareto(AbstractPowerLaw):
    """P(X > x) = (least / x)^alpha from least = mean (alpha - 1) / alpha on."""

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
    """A Pareto law shifted to start at 0: P(X > x) = (1 + x / scale)^-alpha, scale = mean (alpha - 1)."""

    @property
    def scv(self) -> float:
        return self.alpha * self._over_excess

    def log_survival(self, x: Any) -> Any:
        return -self.alpha * traced.arrays_like(x).log1p(x / (self.mean * (self.alpha - 1)))

    def inverse_hazard(self, h: Any) -> Any:
        return self.mean * (self.alpha - 1) * traced.arrays_like(h).expm1(h / self.alpha)
