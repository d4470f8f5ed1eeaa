"""From running moments to an interval, and whether it can be trusted."""

import dataclasses
import math

from scipy.special import stdtrit

from .moments import Moments
from .sampler import LARGEST_SHARE, AbstractSampler

BIAS_SHARE = 0.2
"""Bias under this share of the standard error moves a 95% interval's coverage by less than half a point."""
_SLIGHT_SKEW = 0.01
"""Widening by less than this would add under a quarter of a point to the coverage of a 95% interval."""
_EVEN_WEIGHTS = 2.5
"""A conditioned sampler whose largest outcome is under this many means is taken to have none larger."""


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What is known of one answer. Errors are relative to the value."""

    log_value: float
    """Of the value's size."""
    std_error: float
    half_width: float
    """From sampling alone."""
    bias: float
    """0 if it is too small to matter."""
    log_upper: float
    """The top of the interval, which is all there is to report when nothing was seen."""
    doubt: str | None
    """Why the standard error itself cannot be trusted yet."""
    sign: int = 0
    """That of the value, if some replications were negative, so that the interval does not stop at zero. Else 0."""

    @property
    def log_lower(self) -> float:
        reach = self.half_width + self.bias
        return self.log_value + math.log1p(-reach) if reach < 1 else -math.inf

    def is_precise(self, rtol: float) -> bool:
        return self.doubt is None and self.half_width <= rtol


def judge(
    sampler: AbstractSampler, moments: Moments, answer: int, confidence: float, column: int | None = None
) -> Verdict:
    """The verdict on an answer, or on the part of it that is in another `column` of the moments."""
    column = answer if column is None else column
    # The "rule of three", at any confidence: this many expected sightings would hardly all be missed.
    sightings = -math.log1p(-confidence)
    log_unseen = math.log(sightings * sampler.unseen(moments, answer)) + sampler.log_scale(answer)
    size = abs(float(moments.mean[column]))
    if size == 0:
        bound_only = f"the event was never seen in {moments.count:,} replications, so only an upper bound is known"
        return Verdict(-math.inf, math.inf, math.inf, 0.0, log_unseen, bound_only)

    log_value = sampler.log_scale(answer) + moments.log_scale + math.log(size)
    std_error = math.hypot(float(moments.std_error[column]) / size, sampler.plan_error(moments, answer))
    half_width = float(stdtrit(moments.count - 1, (1 + confidence) / 2)) * std_error
    half_width *= 1 + _widening_for_skew(moments, column)
    sign = 0 if moments.least[column] >= 0 else 1 if moments.mean[column] > 0 else -1
    effective = moments.effective_count[column]
    doubt = None
    # The smaller the share of replications that count, the likelier that a still rarer kind has been missed.
    # Outcomes of both signs cancel, which says nothing of how many count.
    if not sign and effective < max(sampler.least_effective_count, 3 * moments.count / effective):
        doubt = f"the effective sample size is only {effective:.0f}, so the interval may be too narrow"
    if (share := moments.largest_share[column]) > sampler.largest_share:
        if math.isfinite(log_unseen):
            half_width += math.exp(log_unseen - log_value)
        elif sampler.is_conditioned and moments.greatest[column] < _EVEN_WEIGHTS * size:
            half_width += _EVEN_WEIGHTS * sightings / moments.count
        else:
            doubt = f"one replication makes {share:.0%} of the variance, so the interval may be too narrow"
    bias = sampler.bias(moments, answer)
    # Where the half-width was widened above, it stands for about four standard errors at most.
    bias = bias if bias > BIAS_SHARE * max(std_error, half_width / 4) else 0.0
    return Verdict(log_value, std_error, half_width, bias, log_value + math.log1p(half_width + bias), doubt, sign)


def _widening_for_skew(moments: Moments, column: int) -> float:
    """The share of the variance that the furthest replication on one side makes, less that of the other side's.

    Of skewed outcomes, a run that lacks the rare far ones is both off and too sure of itself. The first term of the
    Edgeworth expansion, which needs a third moment, widens the interval by about as much: see Hall (1992), "On the
    removal of skewness by transformation".
    """
    if not moments.varies[column]:
        return 0.0
    above = moments.greatest[column] - moments.mean[column]
    below = moments.mean[column] - moments.least[column]
    lopsided = abs(above**2 - below**2) / max(moments.squares[column], above**2, below**2)
    return float(min(lopsided, LARGEST_SHARE)) if lopsided > _SLIGHT_SKEW else 0.0
