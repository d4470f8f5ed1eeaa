"""Exponential tilts of a law, and the two that serve one server: Cramer and Lundberg's, and the saddlepoint."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from ..model.checks import Floats
from ..model.laws import AbstractLaw, HyperExponential, Lomax, Pareto
from ..model.laws.gamma import AbstractGamma
from ..model.pieces import pieces_of, weighted_sum
from .lundberg import FARTHEST_HAZARD


class Cumulant(NamedTuple):
    """log E exp(tilt X), and its first two derivatives, which are the tilted law's mean and variance."""

    log_mgf: float
    mean: float
    variance: float


_DIVERGES = Cumulant(math.inf, math.inf, math.inf)


def cumulant(law: AbstractLaw, tilt: float, cap: float = math.inf) -> Cumulant:
    """The law tilted by exp(tilt min(X, cap)). It diverges if the tilted law would outrun the table of quantiles."""
    if cap == math.inf and isinstance(law, AbstractGamma):
        pull = tilt * law.mean * law.scv
        if pull >= 1:
            return _DIVERGES
        return Cumulant(-math.log1p(-pull) / law.scv, law.mean / (1 - pull), law.scv * (law.mean / (1 - pull)) ** 2)
    if cap == math.inf and isinstance(law, HyperExponential):
        probs = law.probs[law.probs > 0] / law.probs.sum()
        means = law.means[law.probs > 0]
        if tilt * means.max() >= 1:
            return _DIVERGES
        means = means / (1 - tilt * means)
        rise = tilt * float(probs @ means)
        probs = probs * (1 + tilt * means)
        mean = float(probs @ means / probs.sum())
        log_mgf = math.log1p(rise) if rise > -0.5 else math.log(probs.sum())
        return Cumulant(log_mgf, mean, float(2 * probs @ means**2 / probs.sum()) - mean**2)
    pieces = pieces_of(law)
    times = np.minimum(pieces.values, 1e150).ravel()
    log_probs = pieces.log_probs.ravel()
    exponents = tilt * np.minimum(times, cap)
    log_mgf = float(logsumexp(log_probs + exponents))
    probs = np.exp(log_probs + exponents - log_mgf)
    if not pieces.is_discrete and probs[pieces.node_hazards.ravel() > FARTHEST_HAZARD].sum() > 1e-12:
        return _DIVERGES
    if abs(log_mgf) < 0.1:
        log_mgf = math.log1p(weighted_sum(np.exp(log_probs), np.expm1(np.minimum(exponents, 600))))
    mean = weighted_sum(probs, times)
    return Cumulant(log_mgf, mean, weighted_sum(probs, (times - mean) ** 2))


@functools.lru_cache(maxsize=16)
def lundberg_root(gaps: AbstractLaw, service: AbstractLaw) -> float | None:
    """The gamma > 0 with E exp(gamma (service - gap)) = 1, for a load under 1, if there is one."""

    def log_mgf(tilt: float) -> float:
        return cumulant(service, tilt).log_mgf + cumulant(gaps, -tilt).log_mgf

    root = math.exp(_bisect(lambda log: log_mgf(math.exp(log)) > 0, *np.log([1e-14, 1e9]) - math.log(service.mean)))
    # The search also ends where the transform stops short of 1 and then diverges.
    return root if abs(log_mgf(root)) < 1e-7 * cumulant(service, root).log_mgf < math.inf else None


def saddlepoint(law: AbstractLaw, mean: float, greatest: float) -> float:
    """The tilt from 0 to `greatest` whose mean is nearest to `mean`."""
    if mean <= law.mean:
        return 0.0
    if mean >= cumulant(law, greatest).mean:
        return greatest
    return _bisect(lambda tilt: cumulant(law, tilt).mean > mean, 0.0, greatest)


def log_moments(law: AbstractLaw, orders: Floats) -> Floats:
    """log E (X / mean)^order for positive orders; infinite where the moment is, or lies beyond the law's table."""
    if isinstance(law, Pareto | Lomax):
        spare = np.where(orders < law.alpha, law.alpha - orders, np.nan)
        if isinstance(law, Pareto):
            logs = (1 - orders) * math.log(law.alpha) - np.log(spare)
        else:
            logs = gammaln(orders + 1) + gammaln(spare) - math.lgamma(law.alpha)
        return np.where(orders < law.alpha, logs + orders * math.log(law.alpha - 1), np.inf)
    pieces = pieces_of(law)
    with np.errstate(divide="ignore"):
        logs = np.log(pieces.values / law.mean).ravel()
    far = np.zeros(logs.size, bool) if pieces.is_discrete else pieces.node_hazards.ravel() > FARTHEST_HAZARD

    def at(order: float) -> float:
        terms = pieces.log_probs.ravel() + order * logs
        total = float(logsumexp(terms))
        return total if order < law.tail_index and np.exp(terms[far] - total).sum() < 1e-6 else math.inf

    return np.array([at(order) for order in orders])


def _bisect(is_past: Callable[[float], bool], low: float, high: float) -> float:
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if is_past(middle) else (middle, high)
    return low
