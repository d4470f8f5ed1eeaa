"""Laws fitted to a sample of times, and ranked.

Each keeps the sample's mean, and so the load. Its shape maximises the likelihood of the counts in bins whose edges lie
between recorded values, which is indifferent to zeros and to rounding, and costs the same for any size of sample.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...model.checks import Floats
from ...model.laws import AbstractLaw
from ...model.laws.closed_form import LogNormal, Lomax, Pareto, Uniform, Weibull
from ...model.laws.discrete import Deterministic, Discrete
from ...model.laws.gamma import Exponential, Gamma, HyperExponential

_MOST_ATOMS = 8


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A fitted law.

    Attributes:
        bic: its Bayesian information criterion less the best law's. Above 10 is decisively worse.
        distance: the greatest gap between its distribution function and the sample's.
        survival: P(X > x) for an array of times.
    """

    law: AbstractLaw
    bic: float
    distance: float
    survival: Callable[[Floats], Floats] = dataclasses.field(repr=False, compare=False)


class _Family(NamedTuple):
    """Laws of mean 1, as a function of parameters between bounds.

    If the law `has_edge`, noise in the sample's mean would put some values beyond its range, and so rule it out. Its
    shape is then fitted with the mean let move by a few standard errors.
    """

    law: Callable[[Any, float], AbstractLaw]
    survival: Callable[[Any, Floats], Floats]
    bounds: Sequence[tuple[float, float]] = ()
    has_edge: bool = False


def _phases(free: Floats) -> tuple[Floats, Floats]:
    probs = special.softmax([0, *free[::2]])
    means = np.exp([0, *free[1::2]])
    order = np.argsort(means)
    return probs[order], means[order] / (probs @ means)


def _mixture(phases: int) -> _Family:
    return _Family(
        lambda free, mean: HyperExponential(_phases(free)[0], _phases(free)[1] * mean),
        lambda free, x: np.exp(-x[:, None] / _phases(free)[1]) @ _phases(free)[0],
        [(-9, 9), (-14, 0)] * (phases - 1),
    )


_FAMILIES = (
    _Family(lambda _, mean: Exponential(mean), lambda _, x: np.exp(-x)),
    _Family(
        lambda free, mean: Gamma(mean, math.exp(free[0])),
        lambda free, x: special.gammaincc(math.exp(-free[0]), x * math.exp(-free[0])),
        [(-14, 6)],
    ),
    _Family(
        lambda free, mean: LogNormal(mu=math.log(mean) - math.exp(2 * free[0]) / 2, sigma=math.exp(free[0])),
        lambda free, x: special.ndtr(-np.log(x) / math.exp(free[0]) - math.exp(free[0]) / 2),
        [(-7, 1.3)],
    ),
    _Family(
        lambda free, mean: Weibull(math.exp(free[0]), mean),
        lambda free, x: np.exp(-((x * math.gamma(1 + math.exp(-free[0]))) ** math.exp(free[0]))),
        [(-2, 5)],
    ),
    _Family(
        lambda free, mean: Lomax(1 + math.exp(free[0]), mean),
        lambda free, x: (1 + x / math.exp(free[0])) ** -(1 + math.exp(free[0])),
        [(-3, 5)],
    ),
    _Family(
        lambda free, mean: Pareto(1 + math.exp(free[0]), mean),
        lambda free, x: np.minimum(special.expit(free[0]) / x, 1) ** (1 + math.exp(free[0])),
        [(-3, 5)],
        has_edge=True,
    ),
    _Family(
        lambda free, mean: Uniform(mean * (1 - math.exp(free[0])), mean * (1 + math.exp(free[0]))),
        lambda free, x: np.clip((1 - x) / math.exp(free[0]) + 1, 0, 2) / 2,
        [(-7, 0)],
        has_edge=True,
    ),
    _mixture(2),
    _mixture(3),
)
NAMES = ("Exponential", "Gamma", "LogNormal", "Weibull", "Lomax", "Pareto", "Uniform", "HyperExponential")


def ranked_laws(samples: Floats) -> tuple[Candidate, ...]:
    """The best law of each family, best first. A sample with only a few values is led by exactly those."""
    values, counts = np.unique(samples, return_counts=True)
    mean = float(samples.mean())
    shares = counts / samples.size

    def own_survival(times: Floats) -> Floats:
        return (values > times[:, None]) @ shares

    if values.size == 1:
        return (Candidate(Deterministic(mean), 0.0, 0.0, own_survival),)
    # Levels evenly spaced in log odds put as many bins in each tail as in the middle.
    below = np.cumsum(counts)[:-1]
    levels = samples.size * special.expit(np.linspace(-1, 1, 120) * math.log(samples.size))
    cuts = np.unique(np.minimum(np.searchsorted(below, levels), below.size - 1))
    edges = (values[cuts] + values[cuts + 1]) / 2 / mean
    binned = np.diff([0, *below[cuts], samples.size])

    slack = min(5 * float(samples.std()) / mean / math.sqrt(samples.size), 1.0)
    fits: dict[type, Candidate] = {}
    for family in _FAMILIES:
        free, cost = _most_likely(family, edges, binned, slack)
        distance = float(np.max(abs(_survival(family, free, 1.0)(edges) - (1 - below[cuts] / samples.size))))
        law = family.law(free, mean)
        bic = 2 * cost + free.size * math.log(samples.size)
        if type(law) not in fits or bic < fits[type(law)].bic:
            fits[type(law)] = Candidate(law, bic, distance, _survival(family, free, mean))
    ranked = sorted(fits.values(), key=lambda each: each.bic)
    if values.size <= min(_MOST_ATOMS, samples.size / 10):
        bic = float(-2 * counts @ np.log(shares)) + (values.size - 2) * math.log(samples.size)
        ranked.insert(0, Candidate(Discrete(values, shares), min(bic, ranked[0].bic), 0.0, own_survival))
    return tuple(dataclasses.replace(each, bic=each.bic - ranked[0].bic) for each in ranked)


def _survival(family: _Family, free: Floats, mean: float) -> Callable[[Floats], Floats]:
    def survival(times: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return family.survival(free, times / mean)

    return survival


def _most_likely(family: _Family, edges: Floats, binned: Floats, slack: float) -> tuple[Floats, float]:
    """The parameters and their negative log likelihood, from the best of a spread of starts."""
    from scipy import optimize

    def cost(free: Floats) -> float:
        mean = math.exp(slack * free[-1]) if family.has_edge else 1.0
        probs = -np.diff(_survival(family, free, mean)(edges), prepend=1, append=0)
        return float(-binned @ np.log(np.maximum(probs, 1e-15)))

    if not family.bounds:
        return np.empty(0), cost(np.empty(0))
    bounds = [*family.bounds, *[(-1.0, 1.0)] * family.has_edge]
    low, high = np.array(bounds).T
    # Multiples of square roots of primes spread evenly over the box.
    starts = low + (high - low) * (np.arange(48 * low.size)[:, None] * np.sqrt([2, 3, 5, 7])[: low.size] % 1)
    results = [
        optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds, options={"fatol": 0.01, "xatol": 1e-3})
        for start in sorted(starts, key=cost)[: low.size]
    ]
    best = min(results, key=lambda result: result.fun)
    return best.x, float(best.fun)
