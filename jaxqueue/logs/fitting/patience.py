"""The law of patience, from the waits of those who hung up and of those who were answered first.

One who hung up shows its patience. One who was answered shows only that its patience was longer than its wait: it is
right-censored. Each family is fitted by maximum likelihood with both kinds, and compared by BIC. See Brown et al.,
"Statistical analysis of a telephone call center: a queueing-science perspective", 2005.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.checks import Floats
from ...model.laws import AbstractLaw
from ...model.laws.closed_form import LogNormal, Weibull
from ...model.laws.gamma import Exponential, Gamma

_FEW_HANG_UPS = 30
"""With fewer, the mean is uncertain by over a third, and no shape can be told."""
_GROUP = 0.01
"""Waits within this share of each other are counted together, so that any size of log costs the same."""
_CLEARLY_BETTER = 6.0
"""Laws whose BICs differ by less fit about as well, though their unseen tails may give them very different means."""
_WIDEST_SIGMA = 1.5
"""A wider log-normal owes over half of its mean to the most patient 7% of callers, whom no log sees give up."""
_MOSTLY_UNSEEN = 0.5
"""If this share of callers would outwait nearly all recorded waits, the mean is an extrapolation."""


class PatienceFit(NamedTuple):
    law: AbstractLaw | None
    warnings: list[str]


class _Family(NamedTuple):
    """`law` takes a scale and a shape."""

    law: Callable[[float, float], AbstractLaw]
    log_shapes: tuple[float, float]


_FAMILIES = (
    _Family(lambda scale, shape: Weibull(shape, scale * math.gamma(1 + 1 / shape)), (-1.5, 4.0)),
    _Family(lambda scale, shape: Gamma(scale, shape), (-7.0, 2.0)),
    _Family(lambda scale, shape: LogNormal(mu=math.log(scale), sigma=shape), (-4.0, math.log(_WIDEST_SIGMA))),
)
"""The longest tail comes last."""
_LOG_SCALES = (-8.0, 8.0)


class _Waits(NamedTuple):
    """Distinct waits, and how many callers had each."""

    times: Floats
    counts: NDArray[np.intp]


class _Sample(NamedTuple):
    """The waits above 0. `resolution` is the step to which they were recorded."""

    hung_up: _Waits
    answered: _Waits
    resolution: float

    def log_likelihood(self, law: AbstractLaw) -> float:
        """Given that each caller stayed long enough for its wait not to be recorded as 0."""
        times = self.hung_up.times
        reach = np.maximum(self.resolution, _GROUP * times) / 2
        before = law.log_survival(np.maximum(times - reach, 0))
        after = law.log_survival(times + reach)
        with np.errstate(divide="ignore", invalid="ignore"):
            total = self.hung_up.counts @ (before + np.log(-np.expm1(after - before)))
            total += self.answered.counts @ law.log_survival(self.answered.times)
            total -= (self.hung_up.counts.sum() + self.answered.counts.sum()) * law.log_survival(self.resolution / 2)
        return float(total) if np.isfinite(total) else -1e300


def fit_patience(waits: Floats, abandoned: NDArray[np.bool_]) -> PatienceFit:
    """The law, or None if nobody hung up after a wait. Patience is taken to be independent of the wait offered."""
    queued = waits > 0
    hang_ups = int(np.count_nonzero(abandoned & queued))
    if not hang_ups:
        return PatienceFit(None, ["nobody hung up after a wait above 0, so no patience is fitted; give --patience"])
    sample = _Sample(_grouped(waits[queued & abandoned]), _grouped(waits[queued & ~abandoned]), _resolution(waits))
    # The total time at risk over the number of hang-ups.
    exponential = Exponential(float((waits[queued] - sample.resolution / 2).sum()) / hang_ups)
    law = exponential if hang_ups < _FEW_HANG_UPS else _best_law(sample, exponential, hang_ups)
    return PatienceFit(law, _doubts(law, sample, waits, abandoned))


def _grouped(waits: Floats) -> _Waits:
    _, group, counts = np.unique(np.rint(np.log(waits) / _GROUP), return_inverse=True, return_counts=True)
    return _Waits(np.bincount(group, waits) / counts, counts)


def _resolution(waits: Floats) -> float:
    return float(np.diff(np.unique(np.append(waits, 0))).min())


def _best_law(sample: _Sample, exponential: Exponential, hang_ups: int) -> AbstractLaw:
    """The first of the exponential and `_FAMILIES` that no other clearly beats."""
    laws = [exponential, *(_most_likely(sample, family, exponential.mean) for family in _FAMILIES)]
    # With censoring, BIC counts the events and not the rows.
    bics = [-2 * sample.log_likelihood(law) + math.log(hang_ups) * (law is not exponential) for law in laws]
    return next(law for law, bic in zip(laws, bics, strict=True) if bic <= min(bics) + _CLEARLY_BETTER)


def _most_likely(sample: _Sample, family: _Family, unit: float) -> AbstractLaw:
    from scipy import optimize

    def law(logs: Sequence[float]) -> AbstractLaw:
        return family.law(unit * math.exp(logs[0]), math.exp(logs[1]))

    best = optimize.minimize(
        lambda logs: -sample.log_likelihood(law(logs)),
        np.zeros(2),
        method="Nelder-Mead",
        bounds=[_LOG_SCALES, family.log_shapes],
        options={"initial_simplex": [[0, 0], [-0.5, 0], [0, -0.5]], "fatol": 0.01, "xatol": 1e-3},
    )
    return law(best.x)


def _doubts(law: AbstractLaw, sample: _Sample, waits: Floats, abandoned: NDArray[np.bool_]) -> list[str]:
    doubts = []
    hang_ups = int(sample.hung_up.counts.sum())
    if hang_ups < _FEW_HANG_UPS:
        doubts.append(f"patience is fitted to only {hang_ups} hang-up{'s' * (hang_ups > 1)}, so it is rough")
    if not sample.answered.counts.size:
        doubts.append(
            "no answered call has a wait above 0, so patience is fitted to the hang-ups alone and is likely too short; "
            "--wait must hold every caller's wait"
        )
    longest = float(np.quantile(waits[waits > 0], 0.99))
    if (unseen := math.exp(law.log_survival(longest))) > _MOSTLY_UNSEEN:
        doubts.append(
            f"by the fitted patience, {unseen:.0%} of callers would wait over {longest:.3g} s, which hardly any had "
            "to; its mean is an extrapolation, and matters only if waits grow that long"
        )
    # Callers who leave in a menu or at a greeting are often logged as hang-ups.
    at_once = int(np.count_nonzero(abandoned & (waits == 0)))
    expected = np.count_nonzero(waits) * math.expm1(-law.log_survival(sample.resolution / 2))
    if at_once > 3 * expected + 0.05 * hang_ups + 3:
        doubts.append(
            f"{at_once:,} hung up with no wait at all. They count as demand, but say nothing of patience, so the model "
            "has fewer hang-ups than the log"
        )
    return doubts
