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
    """Log of the share lost in M/G/s/s: B = (a^s / s!) / sum_j a^j / j!, for any service law.

    >>> round(math.exp(log_erlang_b(1, 2)), 12)
    0.2
    """
    offered_load = checks.number("offered_load", offered_load, at_least=0)
    servers = checks.whole("servers", servers, at_most=MOST_SERVERS)
    if offered_load == 0:
        return -math.inf if servers else 0.0
    return _log_share(np.log(np.arange(servers, 0, -1) / offered_load))


def log_takacs(arrivals: Any, mean_service: float, servers: int) -> float:
    """Log of the share lost in GI/M/s/s, for exponential service and any law of gaps.

    With f(j) = E exp(-j gap / mean_service): 1 / B = sum_j C(s, j) prod_{i <= j} (1 - f(i)) / f(i).
    This is Takacs' formula.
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
