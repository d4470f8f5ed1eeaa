"""The gamma family and mixtures of exponentials."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy import special

from .. import checks, traced
from ..checks import Floats, InputError
from .base import AbstractContinuousLaw
from .figures import Family, check_scv, mean_from, shape_and_mean_from
from .roots import bisect, newton
from .special import gamma_inverse_hazard, gamma_log_survival

_LEAST_LOG = -700.0
"""A probability with a lower log is about to underflow in float64."""


class AbstractGamma(AbstractContinuousLaw):
    """A gamma law of shape 1 / scv."""

    time_fields = ("mean",)
    tail_index = math.inf

    @property
    def is_exponential(self) -> bool:
        return self.scv == 1

    @property
    def _is_known_exponential(self) -> bool:
        """`is_exponential`, unless JAX holds the shape and may want a derivative by it."""
        return not traced.is_jax(self.scv) and self.is_exponential

    def log_survival(self, x: Any) -> Any:
        if self._is_known_exponential:
            return -x / self.mean
        if not isinstance(x, np.ndarray):
            return gamma_log_survival(1 / self.scv, (x / self.mean).astype(x.dtype))
        shape = 1 / self.scv
        standard = x / (self.mean * self.scv)
        below = special.gammainc(shape, standard)
        logs = np.where(below < 0.5, np.log1p(-below), np.log(special.gammaincc(shape, standard)))
        underflows = logs < _LEAST_LOG
        if underflows.any():
            logs[underflows] = gamma_log_survival(shape, jnp.asarray(x[underflows] / self.mean))
        return logs

    def inverse_hazard(self, h: Any) -> Any:
        if self._is_known_exponential:
            return self.mean * h
        if not isinstance(h, np.ndarray):
            return self.mean * gamma_inverse_hazard(1 / self.scv, h)
        left = h < np.log(2)
        standard = np.empty_like(h)
        standard[left] = special.gammaincinv(1 / self.scv, -np.expm1(-h[left]))
        standard[~left] = special.gammainccinv(1 / self.scv, np.exp(-h[~left]))
        return self.mean * self.scv * standard

    def log_laplace(self, rates: Floats) -> Floats:
        return -traced.arrays_for(self, rates).log1p(rates * self.mean * self.scv) / self.scv


class Exponential(AbstractGamma):
    """The memoryless law. As gaps it gives Poisson arrivals. Give its `mean`, `median` or a percentile, as `p99`."""

    mean: float

    def __init__(self, mean: float | None = None, **figures: float) -> None:
        if figures or mean is None:
            mean = mean_from("Exponential", Exponential(1), {"mean": mean, **figures})
        self.mean = traced.number("Exponential mean", mean, above=0)

    @property
    def scv(self) -> float:
        return 1.0


class Gamma(AbstractGamma):
    """A gamma law. `scv` is variance over squared mean: above 1 is burstier than Poisson.

    Any two of `mean`, `sd`, `cv`, `scv`, `median` and percentiles such as `p99` will do, here and for other laws.

    >>> Gamma(mean=1.25, cv=3)
    Gamma(mean=1.25, scv=9)
    """

    mean: float
    scv: float
    shape_field = "scv"

    def __init__(self, mean: float | None = None, scv: float | None = None, **figures: float) -> None:
        if figures or mean is None or scv is None:
            scv, mean = shape_and_mean_from(_GAMMAS, {"mean": mean, "scv": scv, **figures})
        self.mean = traced.number("Gamma mean", mean, above=0)
        self.scv = traced.number("Gamma scv", scv, above=0)


_GAMMAS = Family("Gamma", lambda scv: Gamma(1, scv), np.geomspace(1e-8, 1e4, 240), lambda scv: scv)


class Erlang(AbstractGamma):
    """The sum of `stages` equal exponential stages; `mean` is that of the sum."""

    stages: int = eqx.field(static=True)
    mean: float

    def __init__(self, stages: int, mean: float | None = None, **figures: float) -> None:
        if figures or mean is None:
            mean = mean_from("Erlang", Erlang(stages, 1), {"mean": mean, **figures})
        self.stages = checks.whole("Erlang stages", stages, at_least=1, at_most=10**6)
        self.mean = traced.number("Erlang mean", mean, above=0)

    @property
    def scv(self) -> float:
        return 1 / self.stages


class HyperExponential(AbstractContinuousLaw):
    """An exponential of mean `means[i]` with probability `probs[i]`.

    Given two figures instead, such as `mean` and `cv`, it has two branches that bring equal shares of the mean.
    """

    probs: Floats
    means: Floats
    time_fields = ("means",)
    tail_index = math.inf

    def __init__(
        self,
        probs: Sequence[float] | Floats | None = None,
        means: Sequence[float] | Floats | None = None,
        **figures: float,
    ) -> None:
        if figures and probs is None and means is None:
            scv, mean = shape_and_mean_from(_BALANCED, figures)
            unit = _balanced(scv)
            probs = unit.probs
            means = unit.means * mean
        elif figures or probs is None or means is None:
            raise InputError("HyperExponential takes either probs= and means=, or two figures such as mean= and cv=")
        self.means = traced.numbers("HyperExponential means", means)
        traced.number("each of HyperExponential means", self.means.min(), above=0)
        if self.means.size > 100:
            raise InputError(f"HyperExponential takes at most 100 means, not {self.means.size:,}")
        self.probs = traced.numbers("HyperExponential probs", probs, self.means.size)

    @property
    def mean(self) -> float:
        return traced.plain((self.means * self.probs).sum() / self.probs.sum())

    @property
    def scv(self) -> float:
        return traced.plain(2 * ((self.means / self.mean) ** 2 * self.probs).sum() / self.probs.sum() - 1)

    def log_survival(self, x: Any) -> Any:
        probs = self.probs / self.probs.sum()
        if isinstance(x, np.ndarray):
            decay = -x / self.means[:, None]
            done = -probs @ np.expm1(decay)
            logs = np.where(done < 0.5, np.log1p(-done), np.log(probs @ np.exp(decay)))
            underflows = logs < _LEAST_LOG
            if underflows.any():
                logs[underflows] = special.logsumexp(decay[:, underflows], axis=0, b=probs[:, None])
            return logs
        decay = -x[..., None] / self.means
        done = -(probs * jnp.expm1(decay)).sum(axis=-1)
        left = jnp.log1p(-jnp.where(done < 0.5, done, 0))
        return jnp.where(done < 0.5, left, logsumexp(decay, axis=-1, b=probs))

    def inverse_hazard(self, h: Any) -> Any:
        if isinstance(h, np.ndarray):
            return bisect(lambda x: -self.log_survival(x), h, 0.0, self.means.max() * (h.max(initial=0) + 1))
        # The cumulative hazard is concave, so Newton's method climbs to the root from any point below it. It lies
        # under its tangent at 0, and under that of each branch alone.
        probs = self.probs / self.probs.sum()
        by_branch = (self.means * (h[..., None] + jnp.log(probs))).max(axis=-1)
        start = jnp.maximum(h / (probs / self.means).sum(), by_branch).astype(h.dtype)
        return newton(lambda x: -self.log_survival(x) - h, start, size=abs)


def _balanced(scv: Any) -> HyperExponential:
    """The two branches of mean 1 in Whitt, "Approximating a point process by a renewal process, I" (1982)."""
    check_scv("HyperExponential", scv, lambda scv: 1 <= scv < 1e12, "from 1 to a million")
    rare = 1 / (scv + 1) / (1 + ((scv - 1) / (scv + 1)) ** 0.5)
    return HyperExponential([1 - rare, rare], [0.5 / (1 - rare), 0.5 / rare])


_BALANCED = Family("HyperExponential", _balanced, np.geomspace(1, 1e4, 60), lambda scv: scv)
