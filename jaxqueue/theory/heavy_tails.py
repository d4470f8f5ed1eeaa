"""GI/G/1 with subexponential service: (1.3), (1.4) and section 4 of Asmussen and Collamore (1999)."""

import math

import numpy as np

from ..model.laws import LogNormal
from ..model.laws.base import AbstractContinuousLaw
from ..model.queue import Queue
from .approximation import Approximation, Kind
from .levels import Level
from .light_tails import PAPER
from .relaxation import bulk_scv
from .scope import require
from .survival import hazard_power, log_excess, survival_of

_FEW_EXCESSES = 3.0
"""Theorem 4.1 lets the count grow as the mean excess does. One level is taken to be on such a path up to this many."""


def heavy_asymptote(queue: Queue, level: Level) -> Approximation:
    """Each result is (1.3) at the size that one huge job must have."""
    gaps = queue.gaps
    service = queue.service
    assert isinstance(service, AbstractContinuousLaw)
    time = level.time
    count = level.behind + 1
    drift = gaps.mean - service.mean
    is_power = math.isfinite(service.tail_index)
    steady = math.isfinite(gaps.scv)
    on_boundary = math.isclose(time, count * service.mean, rel_tol=1e-7)
    kind: Kind = "asymptote"
    if not level.behind:
        size = time
        regime = "one huge job"
        source = "(1.3)"
    elif time < count * service.mean and not on_boundary:
        size = count * gaps.mean
        regime = "the count decides"
        source = "(4.6) and (1.4)" if time else "(1.4)"
        # In a tail lighter than exp(-sqrt(x)), a run of short gaps does better than a longer job.
        if not (steady and (is_power or isinstance(service, LogNormal) or hazard_power(service) < 0.5)):
            kind = "asymptotic lower bound"
    else:
        require(steady, "the joint heavy-tailed asymptote", "gaps of finite variance")
        require(is_power or not on_boundary, "Proposition 4.2", "a workload above the count's mean work")
        size = time + count * drift
        regime = "both matter"
        source = "Corollary 4.1"
        if not is_power and count * drift <= _FEW_EXCESSES * log_excess(service, time)[1]:
            regime = "the count is of the order of the mean excess"
            source = "Theorem 4.1 and Corollary 4.2"
        elif not is_power:
            kind = "asymptotic lower bound"
            source = "Proposition 4.2"
    log_value, mean_excess = log_excess(service, size)
    log_value -= math.log(drift)
    warnings = []
    if _usual_backlog(queue, size) > 0.05 * mean_excess:
        warnings.append("ordinary backlogs still matter at this level, so it may be far from the limit")
    return Approximation(log_value, kind, regime, f"{PAPER}, {source}", log_value >= 0, 0.0, {"c": size}, (*warnings,))


def _usual_backlog(queue: Queue, size: float) -> float:
    """Roughly the mean wait, with jobs cut off at `size`. Twice this over the mean excess is the next term of (1.3)."""
    gaps = queue.gaps
    service = queue.service
    ages = np.append(0.0, np.geomspace(1e-3 * service.mean, max(size, service.mean), 512))
    excess = survival_of(service).excess(ages)
    bunching = max(bulk_scv(gaps) * gaps.mean**2 - service.mean**2, 0) / 2 * queue.offered_load
    return (float(np.diff(ages) @ excess[1:]) + bunching) / (gaps.mean - service.mean)
