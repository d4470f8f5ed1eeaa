"""GI/GI/n as the servers grow: the Halfin-Whitt and Halfin-Whitt-Reed regimes, and Theorems 4.1 and 4.2 of Li."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..model import checks
from ..model.checks import InputError
from ..model.laws.base import AbstractContinuousLaw, AbstractLaw
from ..model.metrics import AbstractMetric, InSystemAtLeast, MeanQueueLength, MeanWait, WaitAbove
from ..model.queue import Queue, fixed_queue
from .approximation import Approximation, Kind
from .scope import NoFormulaError, require
from .textbook import heavy_traffic_peakedness

THESIS = "Li"
_NAME = "the many-server limit"


class Scaling(NamedTuple):
    """Where a queue stands as one of a sequence whose load is n - spare × n^(1 / alpha). From `scaling`.

    Attributes:
        regime: the name of the limit: Halfin and Whitt's, or Reed's form of it for gaps of infinite variance.
        alpha: 2, or the gaps' tail index if that is between 1 and 2.
        spare: the servers beyond the load, in units of `scale`.
        scale: n^(1 / alpha), the size of the queue.
        exponent: where service or gaps have a power tail of index between 1 and 2, log P(waiting > x scale) is in the
            limit at most exponent × x^power, for a large x. Otherwise None.
        power: the power of x in that bound, or None.

    Example:
        >>> import jaxqueue as jq
        >>> jq.theory.scaling(jq.Queue(jq.Poisson(rate=380), jq.Exponential(mean=1), servers=400)).spare
        1.0
    """

    regime: str
    alpha: float
    spare: float
    scale: float
    exponent: float | None = None
    power: float | None = None


def require_gi_gi_n(queue: Queue, name: str) -> None:
    fixed_queue(queue)
    require(queue.is_renewal and queue.serves_everyone, name, "independent gaps, an unlimited room and no patience")
    queue.require_steady_state()
    require(
        0 < queue.offered_load < queue.servers < math.inf, name, "a finite number of servers, above a positive load"
    )


def scaling(queue: Queue) -> Scaling:
    """Place a queue in the Halfin-Whitt scaling, or in Reed's if its gaps have a power tail of infinite variance.

    Args:
        queue: GI/GI/n: independent gaps, an unlimited room and no patience, with a steady state.

    Example:
        >>> import jaxqueue as jq
        >>> jq.theory.scaling(jq.Queue(jq.Poisson(rate=80), jq.Exponential(mean=1), servers=100))
        Scaling(regime='Halfin-Whitt', alpha=2.0, spare=2.0, scale=10.0, exponent=None, power=None)

    References:
        Halfin and Whitt (1981), "Heavy-traffic limits for queues with many exponential servers".

        Li (2017), "Stochastic comparison approach to multi-server queues", Theorems 4.1 and 4.2.
    """
    require_gi_gi_n(queue, _NAME)
    gaps = queue.gaps
    service = queue.service
    index = 2.0 if math.isfinite(gaps.scv) else gaps.tail_index
    require(math.isfinite(gaps.scv) or 1 < index < 2, _NAME, "gaps of finite variance, or a tail index under 2")
    scale = queue.servers ** (1 / index)
    spare = (queue.servers - queue.offered_load) / scale
    if index < 2:
        log_rate = math.log(spare / (_tail_constant(gaps) * index * math.gamma(-index))) / (index - 1)
        return Scaling("Halfin-Whitt-Reed", index, spare, scale, -math.exp(min(log_rate, 600)), 1.0)
    alpha = service.tail_index
    if not (1 < alpha < 2 and _has_bounded_density_at_zero(service)):
        return Scaling("Halfin-Whitt", index, spare, scale)
    exponent = spare ** (3 - alpha) * ((alpha - 1) / (3 - alpha)) ** (2 - alpha) * (2 - alpha) / _tail_constant(service)
    return Scaling("Halfin-Whitt", index, spare, scale, -exponent, alpha - 1)


def _tail_constant(law: AbstractLaw) -> float:
    """The limit of x^alpha P(X > x mean)."""
    assert isinstance(law, AbstractContinuousLaw)
    return math.exp(law.tail_index * math.log(law.inverse_hazard(np.array([28.0]))[0] / law.mean) - 28)


def _has_bounded_density_at_zero(law: AbstractLaw) -> bool:
    assert isinstance(law, AbstractContinuousLaw)
    near, nearer = law.inverse_hazard(np.array([1e-6, 1e-10]))
    return bool(nearer > 0.9e-4 * near)


def many_server_asymptote(queue: Queue, metric: AbstractMetric) -> Approximation:
    """Li's exponents for a power tail, or Halfin and Whitt's limit for exponential service."""
    regime, _, spare, scale, exponent, power = scaling(queue)
    waiting = metric.k - queue.servers if isinstance(metric, InSystemAtLeast) else None
    if exponent is not None and power is not None:
        if waiting is None or waiting <= 0:
            raise NoFormulaError(f"{_NAME} for a power tail needs InSystemAtLeast(k), with k above the servers")
        is_reed = regime != "Halfin-Whitt"
        kind: Kind = "exponent bound"
        if queue.service.scv == 0 if is_reed else queue.gaps.is_exponential:
            kind = "exponent"
        source = f"{THESIS}, Theorem {4.2 if is_reed else 4.1}"
        x = waiting / scale
        warning = "only the logarithm is right, and only in the limit: this can be orders of magnitude out"
        return Approximation(exponent * x**power, kind, regime, source, False, 0, {"B": spare, "x": x}, (warning,))
    require(queue.service.is_exponential, _NAME, "exponential service, or a tail index between 1 and 2")
    peakedness = (1 + queue.gaps.scv) / 2
    log_delay = _log_delay(spare / math.sqrt(peakedness))
    # The number waiting, when there are any, is exponential.
    mean_waiting = scale * peakedness / spare
    mean_wait = mean_waiting * queue.service.mean / queue.servers
    if isinstance(metric, WaitAbove):
        log_value = log_delay - metric.t / mean_wait
    elif isinstance(metric, MeanWait | MeanQueueLength):
        log_value = log_delay + math.log(mean_wait if isinstance(metric, MeanWait) else mean_waiting)
    elif waiting is not None and waiting >= 0:
        log_value = log_delay - waiting / mean_waiting
    else:
        raise NoFormulaError(f"{_NAME} does not give {metric!r}")
    # The next term in the logarithm is of this order.
    is_far = (spare**2 + log_delay - log_value * metric.is_probability) * spare / scale > 0.5
    warnings = ("the spare servers or the level are too many for this size, so it may be far from the limit",) * is_far
    return Approximation(log_value, "asymptote", regime, "Halfin and Whitt", False, 0, {"B": spare}, warnings)


def _log_delay(spare: float) -> float:
    """-log(1 + spare Phi(spare) / phi(spare))."""
    return -float(np.logaddexp(0, math.log(spare * math.sqrt(2 * math.pi)) + log_ndtr(spare) + spare**2 / 2))


def square_root_staffing(queue: Queue, target: float) -> int:
    """Give the servers for a probability of delay by the square-root rule: load + β √(peakedness × load), rounded up.

    β inverts Halfin and Whitt's formula, and the peakedness is the variance over the mean of the number busy with
    infinitely many servers. That is a limit theorem for exponential service, and a rule of thumb for any other. `size`
    gives the true number.

    Args:
        queue: with independent gaps of finite variance. Its own number of servers is ignored.
        target: the probability of delay, between 0 and 1.

    Example:
        >>> import jaxqueue as jq
        >>> jq.theory.square_root_staffing(jq.Queue(jq.Poisson(rate=10_000), jq.Exponential(mean=1), servers=1), 0.2)
        10107

    References:
        Halfin and Whitt (1981), "Heavy-traffic limits for queues with many exponential servers".
    """
    from scipy.optimize import brentq

    fixed_queue(queue)
    name = "the square-root rule"
    if checks.number("target", target, above=0) >= 1:
        raise InputError(f"target must be below 1, not {checks.shown(target)}; write 0.2 for 20% delayed")
    require(queue.is_renewal and queue.serves_everyone, name, "independent gaps, an unlimited room and no patience")
    require(queue.service.mean > 0, name, "some service")
    require(math.isfinite(queue.gaps.scv), name, "gaps of finite variance; else spare servers grow as load^(1 / alpha)")
    peakedness = heavy_traffic_peakedness(queue.gaps.scv, queue.service)
    beta = brentq(lambda spare: _log_delay(spare) - math.log(target), 1e-300, 40)
    load = queue.offered_load
    return max(math.ceil(load + beta * math.sqrt(peakedness * load)), math.floor(load * (1 + 1e-12)) + 1)
