"""Upper bounds for GI/GI/n: Kingman's, and Li's.

Li, "Stochastic Comparison Approach to Multi-Server Queues" (thesis, 2017), chapters 2 and 3.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..model import checks
from ..model.checks import Floats, InputError
from ..model.metrics import AbstractMetric, InSystemAtLeast, MeanQueueLength, MeanWait, WaitAbove
from ..model.queue import Queue
from .approximation import Approximation
from .cumulant import log_moments
from .levels import level_of
from .light_tails import decay_rate, log_chernoff
from .many_servers import THESIS, require_gi_gi_n, scaling
from .scope import NoFormulaError, check_question, require
from .transform import log_laplace

_LOG_TEN = math.log(10)


def bounds(queue: Queue, metric: AbstractMetric, *, power: float = 1) -> list[Approximation]:
    """List every explicit upper bound on a metric whose assumptions the laws meet.

    Most of Li's have constants so large that they are `vacuous`. `comparison_bounds` simulates the usable ones.

    Args:
        queue: GI/GI/n: independent gaps, an unlimited room and no patience.
        metric: `MeanWait`, `MeanQueueLength`, `WaitAbove` or `InSystemAtLeast`; for one server also `WorkloadAbove` or
            `JointTail`.
        power: with `MeanQueueLength`, a power above 1 asks for that moment of the number waiting.

    Returns:
        The bounds, of which there may be none. Those that hold for this very queue come first, the tightest first.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(rate=8), jq.Exponential(mean=1), servers=10)
        >>> kingman, li = jq.theory.bounds(queue, jq.MeanWait())
        >>> round(kingman.value, 4), li.vacuous
        (2.3125, True)

    References:
        Kingman (1970), "Inequalities in the theory of queues".

        Li (2017), "Stochastic comparison approach to multi-server queues", chapters 2 and 3.
    """
    check_question(queue, metric)
    if checks.number("power", power, at_least=1) != 1 and not isinstance(metric, MeanQueueLength):
        raise InputError(f"power={power:g} is for moments of MeanQueueLength(), not {metric!r}; leave it out")
    require_gi_gi_n(queue, "a bound")
    if power != 1:
        theorems: list[Callable[..., Approximation]] = [lambda queue, _: _li_moment(queue, float(power))]
    else:
        theorems = [_kingman_mean, _kingman_tail, _li_tail, _li_mean, _li_heavy_service, _li_heavy_gaps]
    found = []
    for theorem in theorems:
        with contextlib.suppress(NoFormulaError):
            found.append(theorem(queue, metric))
    found.sort(key=lambda bound: (bound.kind != "upper bound", bound.log_value))
    if metric.is_probability:
        return [dataclasses.replace(bound, vacuous=bound.log_value >= 0) for bound in found]
    useful = found[0].log_value if found and power == 1 else 100 * _LOG_TEN
    return [dataclasses.replace(bound, vacuous=bound.log_value > useful) for bound in found]


def _waiting(queue: Queue, metric: AbstractMetric, least: float) -> float:
    """The number waiting that a metric asks for, which must be `least` or more."""
    waiting = metric.k - queue.servers if isinstance(metric, InSystemAtLeast) else -1
    require(waiting >= least, "this bound", "a longer queue")
    return waiting


def _kingman_mean(queue: Queue, metric: AbstractMetric) -> Approximation:
    """Kingman's bound for one server that takes every nth arrival, who wait no less on average. Tails by Markov's."""
    gaps = queue.gaps
    service = queue.service
    servers = queue.servers
    require(math.isfinite(gaps.scv + service.scv), "Kingman's bound", "finite variances")
    load = queue.offered_load
    waiting = (servers * gaps.scv + load**2 * service.scv) / (2 * (servers - load))
    if isinstance(metric, MeanWait | MeanQueueLength):
        value = waiting * (gaps.mean if metric.is_per_arrival else 1)
        source = "Kingman"
    elif isinstance(metric, WaitAbove) and metric.t > 0:
        value = waiting * gaps.mean / metric.t
        source = "Kingman, with Markov's inequality"
    else:
        value = waiting / _waiting(queue, metric, 1)
        source = "Kingman, with Markov's inequality"
    return Approximation(math.log(value) if value else -math.inf, "upper bound", "finite variances", source)


def _kingman_tail(queue: Queue, metric: AbstractMetric) -> Approximation:
    gamma = decay_rate(queue)
    level = level_of(metric)
    if level is None:
        raise NoFormulaError(f"Kingman's exponential bound does not give {metric!r}")
    log_bound, _ = log_chernoff(queue, level, gamma)
    return Approximation(log_bound, "upper bound", "light tail", "Kingman's exponential", parameters={"gamma": gamma})


def _least(log_bound: Callable[[Floats], Floats], low: float, high: float) -> tuple[float, float]:
    """The least of a bound over a parameter between `low` and `high`, and where it is taken."""
    require(low < high, "this bound", "more finite moments")
    shares = np.geomspace(1e-6, 0.5, 30)
    points = low + (high - low) * np.append(shares, 1 - shares[-2::-1])
    for _ in range(3):
        logs = log_bound(points)
        best = int(logs.argmin())
        least = float(logs[best])
        at = float(points[best])
        points = np.linspace(points[max(best - 1, 0)], points[min(best + 1, points.size - 1)], 17)
    require(math.isfinite(least), "this bound", "more finite moments")
    return least, at


def _over_r(queue: Queue, source: str, low: float, log_rest: Callable[[Floats], Floats]) -> Approximation:
    """The least over r of (E S^r E A^r)^3 (10^120 r^32 (r - 2)^-12)^r times the rest, for laws scaled to mean 1."""

    def log_bound(r: Floats) -> Floats:
        moments = log_moments(queue.gaps, r) + log_moments(queue.service, r)
        return 3 * moments + r * (120 * _LOG_TEN + 32 * np.log(r) - 12 * np.log(r - 2)) + log_rest(r)

    log_value, r = _least(log_bound, low, min(queue.gaps.tail_index, queue.service.tail_index, low + 50))
    return Approximation(
        log_value, "upper bound", "a moment above the second", f"{THESIS}, {source}", parameters={"r": r}
    )


def _li_tail(queue: Queue, metric: AbstractMetric) -> Approximation:
    """Corollaries 2.3 to 2.5 are this bound again, in terms of B = sqrt(n) (1 - rho)."""
    slack = 1 - queue.offered_load / queue.servers
    x = (_waiting(queue, metric, 0) or queue.servers * slack) * slack
    return _over_r(queue, "Theorem 2.1", 2, lambda r: -r / 2 * math.log(x))


def _li_mean(queue: Queue, metric: AbstractMetric) -> Approximation:
    require(isinstance(metric, MeanWait | MeanQueueLength), "Corollary 2.1", "a mean wait or queue")
    bound = _li_moment(queue, 1)
    log_gap = math.log(queue.gaps.mean) if metric.is_per_arrival else 0.0
    return dataclasses.replace(bound, log_value=bound.log_value + log_gap, source=f"{THESIS}, Corollary 2.1")


def _li_moment(queue: Queue, power: float) -> Approximation:
    log_slack = math.log1p(-queue.offered_load / queue.servers)
    return _over_r(
        queue, "Corollary 2.2", 2 * power, lambda r: r * np.log(10 * r / (r - 2 * power)) - power * log_slack
    )


def _li_heavy_service(queue: Queue, metric: AbstractMetric) -> Approximation:
    """Theorem 3.1 as the last display of its proof has it, since the statement has lost the gaps' variance."""
    gaps = queue.gaps
    service = queue.service
    root = math.sqrt(queue.servers)
    x = _waiting(queue, metric, 16 * root) / root
    spare = (queue.servers - queue.offered_load) / root
    require(math.isfinite(gaps.scv) and root > 2 * spare, "Theorem 3.1", "a finite variance and a load over half")
    log_ending = math.log(-math.expm1(log_laplace(service, np.array([1 / service.mean]))[0]))
    constant = 92 * _LOG_TEN - 5 * log_ending + math.log(1 / spare + 1 / spare**2)

    def log_bound(epsilon: Floats) -> Floats:
        moment = (math.log(8) + log_moments(service, 1 + epsilon)) / epsilon
        services = constant - 7 * np.log(epsilon) + moment - epsilon / (1 + epsilon) * math.log(x)
        return np.logaddexp(services, math.log(100 * gaps.scv / (spare * x)) if gaps.scv else -math.inf)

    log_value, epsilon = _least(log_bound, 0, min(service.tail_index - 1, 1))
    parameters = {"B": spare, "x": x, "epsilon": epsilon}
    return Approximation(log_value, "upper bound", "Halfin-Whitt", f"{THESIS}, Theorem 3.1", parameters=parameters)


def _li_heavy_gaps(queue: Queue, metric: AbstractMetric) -> Approximation:
    regime, index, spare, scale, exponent, _ = scaling(queue)
    require(index < 2 and queue.service.tail_index > 1, "Corollary 3.2", "gaps with a tail index between 1 and 2")
    x = _waiting(queue, metric, 1) / scale
    source = f"{THESIS}, Corollary 3.2"
    return Approximation((exponent or 0) * x, "asymptotic upper bound", regime, source, parameters={"B": spare, "x": x})
