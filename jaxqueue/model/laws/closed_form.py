"""Continuous laws whose quantiles have a closed form."""

import math

import numpy as np
from scipy import special

from .. import checks
from ..checks import Floats, InputError
from .base import AbstractContinuousLaw


class Uniform(AbstractContinuousLaw):
    """Equally likely anywhere between `low` and `high`."""

    low: float
    high: float

    def __init__(self, low: float, high: float) -> None:
        self.low = checks.number("Uniform low", low, at_least=0)
        self.high = checks.number("Uniform high", high)
        if self.high <= self.low:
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
    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _quantile(self, hazards: Floats) -> Floats:
        return self.low - (self.high - self.low) * np.expm1(-hazards)


class LogNormal(AbstractContinuousLaw):
    """exp(N(mu, sigma^2)). Give its own `mean` and `sd`, or `mu` and `sigma` of its logarithm."""

    mu: float
    sigma: float

    def __init__(
        self,
        *,
        mean: float | None = None,
        sd: float | None = None,
        mu: float | None = None,
        sigma: float | None = None,
    ) -> None:
        if mean is not None and sd is not None and mu is None and sigma is None:
            mean = checks.number("LogNormal mean", mean, above=0)
            ratio = checks.number("LogNormal sd", sd, above=0) / mean
            sigma = math.sqrt(math.log1p(ratio * ratio))
            mu = math.log(mean) - sigma**2 / 2
        elif mu is None or sigma is None or mean is not None or sd is not None:
            raise InputError("LogNormal takes either mean= and sd=, or mu= and sigma=")
        self.sigma = checks.number("LogNormal sigma", sigma, above=0)
        self.mu = checks.number("LogNormal mu", mu)
        if self.sigma > 25 or abs(self.mu + self.sigma**2 / 2) > 700:
            raise InputError(f"LogNormal(mu={mu:g}, sigma={sigma:g}) is out of range; mu and sigma describe log time")

    @property
    def mean(self) -> float:
        return math.exp(self.mu + self.sigma**2 / 2)

    @property
    def scv(self) -> float:
        return math.expm1(self.sigma**2)

    def _quantile(self, hazards: Floats) -> Floats:
        return np.exp(self.mu - self.sigma * special.ndtri_exp(-hazards))


class Weibull(AbstractContinuousLaw):
    """P(X > x) = exp(-(x / scale)^shape), scaled to `mean`. A shape below 1 gives a long tail."""

    shape: float
    mean: float

    def __init__(self, shape: float, mean: float) -> None:
        self.shape = checks.number("Weibull shape", shape, at_least=0.02)
        self.mean = checks.number("Weibull mean", mean, above=0)

    @property
    def scv(self) -> float:
        return math.expm1(math.lgamma(1 + 2 / self.shape) - 2 * math.lgamma(1 + 1 / self.shape))

    @property
    def _is_exponential(self) -> bool:
        return self.shape == 1

    def _quantile(self, hazards: Floats) -> Floats:
        return self.mean / math.gamma(1 + 1 / self.shape) * hazards ** (1 / self.shape)


class AbstractPowerLaw(AbstractContinuousLaw):
    """A law whose tail falls as x^-alpha."""

    alpha: float
    mean: float

    def __init__(self, alpha: float, mean: float) -> None:
        name = type(self).__name__
        self.alpha = checks.number(f"{name} alpha", alpha)
        if self.alpha <= 1:
            raise InputError(f"{name} with alpha={self.alpha:g} has an infinite mean; alpha must be greater than 1")
        self.mean = checks.number(f"{name} mean", mean, above=0)

    @property
    def _tail_index(self) -> float:
        return self.alpha


class Pareto(AbstractPowerLaw):
    """P(X > x) = (least / x)^alpha from least = mean (alpha - 1) / alpha on."""

    @property
    def scv(self) -> float:
        return 1 / (self.alpha * (self.alpha - 2)) if self.alpha > 2 else math.inf

    @property
    def _support(self) -> tuple[float, float]:
        return self.mean * (self.alpha - 1) / self.alpha, math.inf

    def _quantile(self, hazards: Floats) -> Floats:
        return self._support[0] * np.exp(hazards / self.alpha)


class Lomax(AbstractPowerLaw):
    """A Pareto law shifted to start at 0: P(X > x) = (1 + x / scale)^-alpha, scale = mean (alpha - 1)."""

    @property
    def scv(self) -> float:
        return self.alpha / (self.alpha - 2) if self.alpha > 2 else math.inf

    def _quantile(self, hazards: Floats) -> Floats:
        return self.mean * (self.alpha - 1) * np.expm1(hazards / self.alpha)
