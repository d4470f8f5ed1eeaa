"""Exact results with an unlimited waiting room and no abandonment."""

import functools
import math

import numpy as np
from scipy.special import exprel, gammainc, logsumexp

from ..model import checks
from ..model.arrivals import Poisson
from ..model.laws.gamma import Exponential
from ..model.metrics import (
    AbstractMetric,
    InSystemAtLeast,
    MeanQueueLength,
    MeanResponse,
    MeanWait,
    ResponseAbove,
    ServiceLevel,
    WaitAbove,
)
from ..model.queue import Queue
from .levels import Level, level_of
from .loss import log_erlang_b
from .scope import NoFormulaError, check_question, require
from .transform import log_laplace, log_laplace_at_multiples, log_one_minus_exp, log_poisson


def log_erlang_c(offered_load: float, servers: int) -> float:
    """Give the logarithm of Erlang C, the probability of delay in M/M/n.

    Arrivals are Poisson, service is exponential, and everyone waits until served. With B from Erlang B and ρ = a / n::

        C = B / (1 - ρ (1 - B))

    Args:
        offered_load: a, the arrival rate times the mean service. It must be below the servers.
        servers: n, a whole number up to 1,000,000.

    Example:
        >>> import jaxqueue as jq
        >>> import math
        >>> round(math.exp(jq.theory.log_erlang_c(10_000, 10_100)), 10)
        0.2247629065

    References:
        Erlang (1917), "Solution of some problems in the theory of probabilities of significance in automatic telephone
        exchanges".
    """
    log_loss = log_erlang_b(offered_load, servers)
    Queue(Poisson(checks.number("offered_load", offered_load, above=0)), Exponential(1), servers).require_steady_state()
    return log_loss - math.log1p(offered_load / servers * math.expm1(log_loss))


def log_gi_m_n(queue: Queue, metric: AbstractMetric) -> float:
    """Give the logarithm of a metric of GI/M/n.

    Let σ be the root below 1 of σ = E exp(-n (1 - σ) gap / mean service). A wait that is not 0 is exponential, of rate
    n (1 - σ) / mean service, and its probability is Takács's sum.

    Args:
        queue: with independent gaps, exponential service, an unlimited room and no patience.
        metric: `WaitAbove`, `ResponseAbove`, `ServiceLevel`, `MeanWait`, `MeanResponse`, `MeanQueueLength`,
            `InSystemAtLeast` from n up, and for one server `WorkloadAbove` and `JointTail`.

    Raises:
        ValueError: for any other model or metric.

    Example:
        >>> import jaxqueue as jq
        >>> import math
        >>> queue = jq.Queue(jq.Deterministic(2), jq.Exponential(1), servers=1)
        >>> round(math.exp(jq.theory.log_gi_m_n(queue, jq.WaitAbove(0))), 4)
        0.2032

    References:
        Takács (1962), "Introduction to the theory of queues".
    """
    check_question(queue, metric)
    require(queue.service.is_exponential, "GI/M/n", "exponential service")
    require(queue.serves_everyone and queue.servers < math.inf, "GI/M/n", "an unlimited room and no patience")
    queue.require_steady_state()
    servers = int(queue.servers)
    load = queue.offered_load
    log_root, log_delay = _log_root_and_delay(queue)
    rate = -math.expm1(log_root) * servers / queue.service.mean
    if isinstance(metric, WaitAbove):
        return log_delay - rate * metric.t
    if isinstance(metric, ServiceLevel):
        return float(log_one_minus_exp(log_delay - rate * metric.t))
    if isinstance(metric, ResponseAbove):
        return _log_response_above(metric.t, log_delay, rate, 1 / queue.service.mean)
    if isinstance(metric, InSystemAtLeast) and metric.k >= servers:
        # Steps up to k, made by arrivals, balance steps down from it.
        return math.log(load / servers) + log_delay + (metric.k - 1 - servers) * log_root
    if servers == 1 and (level := level_of(metric)):
        return math.log(load) + _log_joint(level, log_root, queue.service.mean)
    return _from_mean_wait(queue, metric, log_delay - math.log(rate), "GI/M/n")


@functools.lru_cache(maxsize=16)
def _log_root_and_delay(queue: Queue) -> tuple[float, float]:
    """Log sigma and log P(wait > 0). They are kept, since a quantile asks for many tails of one queue."""
    if queue.gaps.is_exponential:
        return math.log(queue.offered_load / queue.servers), log_erlang_c(queue.offered_load, int(queue.servers))
    log_root = _log_root(queue)
    return log_root, _log_delay(queue, log_root)


def _log_response_above(time: float, log_delay: float, wait_rate: float, service_rate: float) -> float:
    """Either the service alone outlasts the time, or it ends at some s before and the wait outlasts the rest.

    The second has the chance P(wait > 0) mu (exp(-theta t) - exp(-mu t)) / (mu - theta), for rates theta of a wait and
    mu of service. `exprel` keeps that finite where they are equal.
    """
    if time == 0:
        return 0.0
    log_overlap = math.log(time * exprel(-abs(service_rate - wait_rate) * time)) - min(service_rate, wait_rate) * time
    return float(np.logaddexp(-service_rate * time, log_delay + math.log(service_rate) + log_overlap))


def _log_joint(level: Level, log_root: float, mean_service: float) -> float:
    """Log of E sigma^max(behind, M), with M the Poisson number of services that would end within the level's time."""
    mean = level.time / mean_service
    behind = level.behind
    if mean == 0:
        return behind * log_root
    few = behind * log_root + logsumexp(log_poisson(np.arange(behind + 1.0), mean))
    if behind < mean * math.exp(log_root):
        many = mean * math.expm1(log_root) + math.log(gammainc(behind + 1, mean * math.exp(log_root)))
    else:
        counts = behind + np.arange(1.0, 100 + 12 * math.sqrt(behind))
        many = logsumexp(counts * log_root + log_poisson(counts, mean))
    return float(np.logaddexp(few, many))


def log_pollaczek_khinchine(queue: Queue, metric: AbstractMetric) -> float:
    """Give the logarithm of a metric of M/G/1, by the Pollaczek-Khinchine formula.

    The mean wait is infinite if the service has infinite variance, and is otherwise::

        ρ / (1 - ρ) × (1 + scv) / 2 × mean service

    Args:
        queue: with Poisson arrivals, one server, an unlimited room and no patience.
        metric: `MeanWait`, `MeanResponse`, `MeanQueueLength`, `WaitAbove(0)` or `ServiceLevel(0)`.

    Raises:
        ValueError: for any other model or metric.

    Example:
        >>> import jaxqueue as jq
        >>> import math
        >>> queue = jq.Queue(jq.Poisson(0.5), jq.Gamma(mean=1, scv=3), servers=1)
        >>> round(math.exp(jq.theory.log_pollaczek_khinchine(queue, jq.MeanWait())), 9)
        2.0

    References:
        Asmussen (2003), "Applied probability and queues", chapter VIII.
    """
    check_question(queue, metric)
    name = "Pollaczek-Khinchine"
    require(queue.gaps.is_exponential and queue.servers == 1, name, "Poisson arrivals and one server")
    require(queue.serves_everyone and queue.service.mean > 0, name, "an unlimited room, no patience and some service")
    queue.require_steady_state()
    load = queue.offered_load
    if metric in (WaitAbove(0), InSystemAtLeast(1)):
        return math.log(load)
    if metric == ServiceLevel(0):
        return math.log1p(-load)
    log_wait = math.log(load / (1 - load) * (1 + queue.service.scv) / 2) + math.log(queue.service.mean)
    return _from_mean_wait(queue, metric, log_wait, name)


def _from_mean_wait(queue: Queue, metric: AbstractMetric, log_wait: float, formula: str) -> float:
    if isinstance(metric, MeanWait):
        return log_wait
    if isinstance(metric, MeanResponse):
        return float(np.logaddexp(log_wait, math.log(queue.service.mean)))
    if isinstance(metric, MeanQueueLength):
        return log_wait - math.log(queue.gaps.mean)
    raise NoFormulaError(f"{formula} does not give {metric!r}")


def _log_transform(queue: Queue, busy: float) -> float:
    """Log of the chance that none of `busy` servers finishes during a gap."""
    return float(log_laplace(queue.gaps, np.array([busy / queue.service.mean]))[0])


def _log_root(queue: Queue) -> float:
    """Bisect on log(-log sigma), which keeps precision for a sigma near 0 and near 1."""
    low = -40.0
    high = math.log(-_log_transform(queue, queue.servers))
    for _ in range(60):
        middle = (low + high) / 2
        log_root = -math.exp(middle)
        too_near_one = _log_transform(queue, -queue.servers * math.expm1(log_root)) < log_root
        low, high = (middle, high) if too_near_one else (low, middle)
    return -math.exp(high)


def _log_delay(queue: Queue, log_root: float) -> float:
    """1 / P(wait) = 1 + (1 - sigma) sum_j C(n, j) / (c_j (1 - f_j)) * (n (1 - f_j) - j) / (n (1 - sigma) - j).

    Here f_j is the transform at j servers and c_j is the product of f_i / (1 - f_i) up to j.
    """
    servers = int(queue.servers)
    counts = np.arange(1, servers + 1)
    logs = log_laplace_at_multiples(queue.gaps, 1 / queue.service.mean, servers)
    complements = log_one_minus_exp(logs)
    pivot = -servers * math.expm1(log_root)
    # The last factor is 1 + n times the transform's chord from j to the pivot, which is 0 / 0 if they meet.
    near = abs(counts - pivot) < 1e-5
    chords = (np.exp(logs) - math.exp(log_root)) / np.where(near, 1, counts - pivot)
    if near.any():
        middle = (counts[near][0] + pivot) / 2
        before, after = (math.exp(_log_transform(queue, middle + side)) for side in (-1e-4, 1e-4))
        chords[near] = (after - before) / 2e-4
    terms = np.cumsum(np.log(counts[::-1] / counts) + complements - logs) - complements + np.log1p(servers * chords)
    return -float(np.logaddexp(0, math.log(pivot / servers) + logsumexp(terms)))
