"""The gamma family and mixtures of exponentials."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from scipy import special

from .. import checks, traced
from ..checks import Floats, InputError
from .base import AbstractContinuousLaw, invert_hazard


class AbstractGamma(AbstractContinuousLaw):
    """A gamma law of shape 1 / scv."""

    @property
    def is_exponential(self) -> bool:
        return self.scv == 1

    def inverse_hazard(self, hazards: Floats) -> Floats:
        if self.is_exponential:
            return self.mean * hazards
        left = hazards < np.log(2)
        standard = np.empty_like(hazards)
        standard[left] = special.gammaincinv(1 / self.scv, -np.expm1(-hazards[left]))
        standard[~left] = special.gammainccinv(1 / self.scv, np.exp(-hazards[~left]))
        return self.mean * self.scv * standard

    def log_laplace(self, rates: Floats) -> Floats:
        return -traced.arrays_for(self, rates).log1p(rates * self.mean * self.scv) / self.scv


class Exponential(AbstractGamma):
    """The memoryless law. As gaps it gives Poisson arrivals."""

    mean: float

    def __init__(self, mean: float) -> None:
        self.mean = traced.number("Exponential mean", mean, above=0)

    @property
    def scv(self) -> float:
        return 1.0


class Gamma(AbstractGamma):
    """A gamma law. `scv` is variance over squared mean: above 1 is burstier than Poisson."""

    mean: float
    scv: float
    shape_field = "scv"

    def __init__(self, mean: float, scv: float) -> None:
        self.mean = traced.number("Gamma mean", mean, above=0)
        self.scv = traced.number("Gamma scv", scv, above=0)


class Erlang(AbstractGamma):
    """The sum of `stages` equal exponential stages; `mean` is that of the sum."""

    stages: int = eqx.field(static=True)
    mean: float

    def __init__(self, stages: int, mean: float) -> None:
        self.stages = checks.whole("Erlang stages", stages, at_least=1, at_most=10**6)
        self.mean = traced.number("Erlang mean", mean, above=0)

    @property
    def scv(self) -> float:
        return 1 / self.stages


class HyperExponential(AbstractContinuousLaw):
    """An exponential of mean `means[i]` with probability `probs[i]`."""

    probs: Floats
    means: Floats
    time_fields = ("means",)

    def __init__(self, probs: Sequence[float] | Floats, means: Sequence[float] | Floats) -> None:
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

    def inverse_hazard(self, hazards: Floats) -> Floats:
        probs = self.probs / self.probs.sum()

        def hazard_at(times: Floats) -> Floats:
            decay = -times / self.means[:, None]
            done = -probs @ np.expm1(decay)
            return np.where(done < 0.5, -np.log1p(-done), -np.log(probs @ np.exp(decay)))

        return invert_hazard(hazard_at, hazards, 0.0, self.means.max() * (hazards.max() + 1))
