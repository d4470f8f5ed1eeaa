"""Exact loss probabilities with no waiting room."""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..model import checks
from ..model.checks import Floats
from ..model.laws.gamma import Exponential
from ..model.queue import MOST_SERVERS, Queue
from .transform import log_laplace_at_multiples, log_one_minus_exp


def log_erlang_b(offered_load: float, servers: int) -> float:
    """Give the logarithm of Erlang B, the share lost in M/G/s/s.

    Arrivals are Poisson and there is no waiting room. Of the service law only the mean matters::

        B = (a^s / s!) / Σ_{j ≤ s} a^j / j!

    Args:
        offered_load: a, the arrival rate times the mean service.
        servers: s, a whole number up to 1,000,000.

    Example:
        >>> import jaxqueue as jq
        >>> import math
        >>> round(math.exp(jq.theory.log_erlang_b(1, 2)), 12)
        0.2

    References:
        Erlang (1917), "Solution of some problems in the theory of probabilities of significance in automatic telephone
        exchanges".
    """
    offered_load = checks.number("offered_load", offered_load, at_least=0)
    servers = checks.whole("servers", servers, at_most=MOST_SERVERS)
    if offered_load == 0:
        return -math.inf if servers else 0.0
    return _log_share(np.log(np.arange(servers, 0, -1) / offered_load))


def log_takacs(arrivals: Any, mean_service: float, servers: int) -> float:
    """Give the logarithm of Takács's formula, the share lost in GI/M/s/s.

    Gaps are independent, service is exponential and there is no waiting room. With f(i) = E exp(-i gap /
    mean_service)::

        1 / B = Σ_{j ≤ s} C(s, j) Π_{1 ≤ i ≤ j} (1 - f(i)) / f(i)

    Args:
        arrivals: the law of the gaps, or `Poisson`.
        mean_service: in the same unit of time.
        servers: s, a whole number up to 1,000,000.

    Example:
        >>> import jaxqueue as jq
        >>> import math
        >>> print(f"{math.exp(jq.theory.log_takacs(jq.Gamma(mean=0.02, scv=2), 1, 100)):.4g}")
        1.839e-07

    References:
        Takács (1962), "Introduction to the theory of queues".
    """
    servers = checks.whole("servers", servers, at_most=MOST_SERVERS)
    queue = Queue(arrivals, Exponential(checks.number("mean_service", mean_service, above=0)), servers, 0)
    if servers == 0:
        return 0.0
    transforms = log_laplace_at_multiples(queue.gaps, 1 / queue.service.mean, servers)
    counts = np.arange(1, servers + 1)
    return _log_share(np.log(counts[::-1] / counts) + log_one_minus_exp(transforms) - transforms)


def _log_share(log_ratios: Floats) -> float:
    """log(1 / sum of terms), where the first term is 1 and each is a given ratio times the last."""
    return 0.0 - float(logsumexp(np.append(0.0, np.cumsum(log_ratios))))
