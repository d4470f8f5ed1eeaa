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
    """The memoryless law: P(X > x) = exp(-x / mean).

    As gaps it gives Poisson arrivals. As service it lets most metrics be answered by a formula.

    Args:
        mean: the mean time, and not the rate.
        figures: in place of `mean`, the `median` or a percentile such as `p99`.

    Example:
        >>> import jaxqueue as jq
        >>> print(f"{jq.Exponential(median=60).mean:.2f}")
        86.56
    """

    mean: float

    def __init__(self, mean: float | None = None, **figures: float) -> None:
        if figures or mean is None:
            mean = mean_from("Exponential", Exponential(1), {"mean": mean, **figures})
        self.mean = traced.number("Exponential mean", mean, above=0)

    @property
    def scv(self) -> float:
        return 1.0


class Gamma(AbstractGamma):
    """The gamma law of shape 1 / scv and scale mean × scv.

    As gaps, it is the simplest way to make arrivals burstier or smoother than Poisson at the same rate.

    Args:
        mean: the mean time.
        scv: the variance over the squared mean. At 1 the law is exponential, and above 1 it is burstier.
        figures: in place of those, two of `mean`, `sd`, `cv`, `scv`, `median` and percentiles such as `p99`, of which
            one must be a time.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Gamma(mean=1.25, cv=3)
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
    """The sum of equal, independent exponential stages: a gamma law whose scv is 1 / stages.

    Args:
        stages: a whole number, from 1 to a million.
        mean: that of the sum, and not of one stage.
        figures: in place of `mean`, the `median` or a percentile such as `p99`.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Erlang(4, mean=10).scv
        0.25
    """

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
    """A mixture of exponentials, such as many short jobs and a few long ones.

    Given two figures in place of the lists, it has two branches that bring equal shares of the mean.

    Args:
        probs: the probability of each branch. They sum to 1.
        means: the mean of each, for up to 100 branches.
        figures: in place of those, two of `mean`, `sd`, `cv`, `scv`, `median` and percentiles such as `p99`, of which
            one must be a time. The `cv` must be at least 1.

    Example:
        >>> import jaxqueue as jq
        >>> jq.HyperExponential(probs=[0.75, 0.25], means=[2, 10]).mean
        4.0

    References:
        Whitt (1982), "Approximating a point process by a renewal process, I", for the two balanced branches.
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
