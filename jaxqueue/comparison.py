"""`comparison_bounds`: the two sides of a many-server queue that Li's stochastic comparisons give."""

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from .display import card
from .engine.driver import Goal, Run, drive
from .estimate import checked_goal, report
from .methods.exact import Exact
from .methods.suprema import FixedTimeSampler, SupremumSampler
from .model.checks import InputError
from .model.metrics import InSystemAtLeast
from .model.queue import MOST_SIMULATED, Queue
from .result import Estimate, brief
from .theory.many_servers import require_gi_gi_n
from .theory.scope import check_question, require
from .theory.transform import log_poisson

_NAME = "a comparison bound"


class ComparisonBounds(NamedTuple):
    """Two simulated bounds on a probability, from `comparison_bounds`.

    Each is itself estimated, so the guarantee runs from `lower.interval[0]` to `upper.interval[1]`.

    Attributes:
        lower: None unless arrivals are Poisson.
        upper: it is 1, with a warning, for a delay with under 2 spare servers.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(8), jq.Exponential(1), servers=14)
        >>> lower, upper = jq.comparison_bounds(queue, jq.InSystemAtLeast(17), rtol=0.2)
        >>> lower.interval[0] < 0.007 < upper.interval[1]
        True
    """

    lower: Estimate | None
    upper: Estimate

    def _repr_html_(self) -> str:
        facts = {"lower": self.lower and brief(self.lower), "upper": brief(self.upper)}
        return card("Comparison bounds", facts, [warning for each in self if each for warning in each.warnings])


def comparison_bounds(
    queue: Queue,
    metric: InSystemAtLeast,
    *,
    rtol: float = 0.05,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 60,
) -> ComparisonBounds:
    """Simulate bounds on P(k or more present) in GI/GI/n. They need no warm-up, and no moment beyond the mean.

    With A the arrivals and N_i the renewals of a server that never idles, the upper bound is P(sup (A - Σ N_i) ≥ k -
    n). The two are far apart, and serve to check an estimate whose warm-up is in doubt.

    Args:
        queue: with independent gaps, an unlimited room and no patience.
        metric: `InSystemAtLeast(k)`, for k of at least the servers.
        rtol, confidence, seed: as for `estimate`.
        max_seconds: shared by the two bounds.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(8), jq.Exponential(1), servers=14)
        >>> lower, upper = jq.comparison_bounds(queue, jq.InSystemAtLeast(17), rtol=0.2)
        >>> lower.value < jq.estimate(queue, jq.InSystemAtLeast(17)).value < upper.value
        True

    References:
        Li (2017), "Stochastic comparison approach to multi-server queues", Theorems 2.2, 2.3 and 4.5.
    """
    began = time.monotonic()
    goal = checked_goal(rtol, confidence, seed, "crude", max_seconds)
    check_question(queue, metric)
    require_gi_gi_n(queue, _NAME)
    servers = int(queue.servers)
    require(isinstance(metric, InSystemAtLeast) and metric.k >= servers, _NAME, f"InSystemAtLeast({servers}) or more")
    if servers > MOST_SIMULATED:
        raise InputError(f"servers must be at most {MOST_SIMULATED:,} to simulate, not {servers:,}")
    lower = _lower(queue, metric.k - servers, goal) if queue.gaps.is_exponential else None
    is_stopped = isinstance(lower, Run) and lower.interrupted
    upper = Run("crude", 0, (), interrupted=True) if is_stopped else _upper(queue, metric.k - servers, goal)
    seconds = time.monotonic() - began
    return ComparisonBounds(
        None if lower is None else report(queue, metric, lower, goal, seconds),
        report(queue, metric, upper, goal, seconds),
    )


def _lower(queue: Queue, waiting: int, goal: Goal) -> Exact | Run:
    counts = queue.servers + np.arange(100 + 12 * math.sqrt(queue.servers))
    log_full = float(logsumexp(log_poisson(counts, queue.offered_load)))
    if not waiting:
        return Exact(log_full)
    share = dataclasses.replace(goal, deadline=(2 * time.monotonic() + goal.deadline) / 3)
    return drive(FixedTimeSampler(queue, waiting, log_full, goal.seed), share)


def _upper(queue: Queue, waiting: int, goal: Goal) -> Exact | Run:
    servers = int(queue.servers)
    level = waiting
    if not waiting:
        # Half the spare servers are set aside, and the rest must fall behind by that many.
        level = math.floor((servers - queue.offered_load) / 2 + 1e-9)
        servers -= level
    if not level:
        return Exact(0.0, "the upper bound is vacuous: for a delay it needs at least 2 spare servers")
    tolerance = 0.15 * goal.rtol / ndtri((1 + goal.confidence) / 2)
    return drive(SupremumSampler(queue, servers, level, tolerance), goal)
