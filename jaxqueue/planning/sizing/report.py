"""From a finished search to what the user is told: the metric as it was asked, and the warnings."""

import dataclasses
import math
import time

from ...engine.driver import Goal
from ...estimate import estimates
from ...model.metrics import Abandonment, AbstractMetric
from ...model.metrics.quantiles import AbstractQuantile
from ...model.schedule import mean_servers
from ...result import Estimate, clipped, complement
from .question import Question
from .search import Search
from .site import Site

_ASIDE_RTOL = 0.02
"""The precision of a figure that is shown with the answer but does not decide it."""
_ASIDE_SECONDS = 10.0
_ASIDE_PARTS = 4
"""Such a figure gets these seconds, or one of this many parts of the time left if that is more."""
_LOG_NEGLIGIBLE = math.log(1e-4)
_NOTABLE_ABANDONMENT = 0.01
"""From this share on, or a tenth of a ceiling that is itself a share, abandonment earns a warning."""


def as_asked(search: Search, step: int, method: str, goal: Goal) -> Estimate:
    """The user's own metric at a step."""
    question = search.question
    result = from_bounded(question.unknown.at(step), question.metric, search.seen[step], method, goal)
    meets = search.meets(step)
    if not isinstance(question.metric, AbstractQuantile) or meets is None or result.method == "exact":
        return result
    # The search has shown on which side of the target the quantile lies, perhaps more finely than this did.
    return clipped(result, high=question.target) if meets else clipped(result, low=question.target)


def from_bounded(site: Site, metric: AbstractMetric, bounded: Estimate, method: str, goal: Goal) -> Estimate:
    """A metric, given the estimate of the one that `as_ceiling` put in its place."""
    if metric.target_is_floor:
        return complement(bounded)
    if not isinstance(metric, AbstractQuantile):
        return bounded
    # A tail may be known exactly at the target and nowhere else.
    return _aside(site, metric, "auto" if method == "exact" else method, goal, _ASIDE_RTOL)


def abandonment(site: Site, metric: AbstractMetric, goal: Goal) -> Estimate | None:
    """The share who abandon, where their leaving shortens the times that the metric measures."""
    if not site.has_patience(metric.of) or not (metric.is_of_waits or metric.includes_service):
        return None
    # This is read against the warning's threshold and to two digits, so it need not be pursued when it is tiny.
    goal = dataclasses.replace(goal, is_settled=lambda verdict: verdict.log_upper < _LOG_NEGLIGIBLE)
    return _aside(site, Abandonment(of=metric.of), "auto", goal, 2.5 * _ASIDE_RTOL)


def _aside(site: Site, metric: AbstractMetric, method: str, goal: Goal, rtol: float) -> Estimate:
    deadline = min(goal.deadline, max(time.monotonic() + _ASIDE_SECONDS, goal.shared(_ASIDE_PARTS).deadline))
    (result,) = estimates(site.model, [metric], method, dataclasses.replace(goal, rtol=rtol, deadline=deadline))
    return result


def doubts(search: Search, step: int) -> list[str]:
    """The warnings of those estimates that the answer rests on, and that cannot be trusted."""
    return [
        f"with {search.question.unknown.label(each)}: {warning}"
        for each in (step - 1, step)
        if each in search.seen and not search.is_trusted(search.seen[each])
        for warning in search.seen[each].warnings or ["the estimate did not converge"]
    ]


def if_undecided(search: Search, step: int) -> list[str]:
    label = search.question.unknown.label
    if not search.meets(step):
        return [f"{search.stopped} before anything was shown to meet the target; it may be missed with {label(step)}"]
    if search.meets(step - 1) is False:
        return []
    if search.stopped:
        return [f"{search.stopped} before the search ended; the target is met with {label(step)}, perhaps easily"]
    return [
        f"the metric with {label(step - 1)} cannot be told from the target, so the safe answer is {label(step)}; "
        "a smaller rtol (--rtol) or more time may settle it"
    ]


def if_flattered(site: Site, question: Question, abandoning: Estimate | None) -> list[str]:
    """Warnings where the metric looks good only because some customers are not served."""
    metric = question.metric
    warnings = []
    is_overloaded = site.waiting_room and mean_servers(site.servers) < site.load
    if is_overloaded and (metric.is_of_waits or metric.includes_service or isinstance(metric, Abandonment)):
        warnings.append("these servers cannot carry the load, and those turned away count as not waiting; check Loss")
    notable = min(_NOTABLE_ABANDONMENT, question.ceiling / 10 if question.bounded.is_probability else 1)
    if abandoning and abandoning.value >= notable:
        bounded = question.bounded
        within = f"{bounded.threshold:g}" if bounded.is_of_waits and bounded.time_fields else "t"
        warnings.append(
            f"{100 * abandoning.value:.3g}% of arrivals abandon at this answer, which flatters {metric!r}; to count "
            f"them as not served in time, size for ServiceLevel({within})"
        )
    return warnings
