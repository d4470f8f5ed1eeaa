"""The formulas of `theory` in JAX, for queues whose numbers are traced. Each is checked against its twin when planned.

They branch on a queue's shape alone, keep float32 in mind, and keep NaN out of the unused side of every `where`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.scipy.special import gammainc

from ...methods.gradient.directions import ROLES
from ...model.laws import AbstractDiscreteLaw
from ...model.laws.gamma import AbstractGamma, HyperExponential
from ...model.metrics import (
    Abandonment,
    AbstractMetric,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    WaitAbove,
    WorkloadAbove,
)
from ...model.pieces import LEAST_HAZARD, Pieces, float_grid
from ...model.queue import Queue
from ...theory.levels import Level, level_of
from .birth_death import birth_death, last_state, log_poisson

Formula = Callable[[Queue], Array]

_MOST_TERMS = 2**25
"""Servers times the terms of the gaps' transform: 128 MB an array, in float32."""
_EDGES = float_grid(LEAST_HAZARD, 64.0, 2)
_NODES = Pieces(_EDGES, np.ones((_EDGES.size - 1, 4)), 1.0, (0, math.inf))
"""A quadrature over the cumulative hazard, for a law whose Laplace transform has no closed form."""
_EXPONENTIAL_SCV = 1e-5
"""A traced law is still exponential if its scv is this near 1: the same number, after some float32 arithmetic."""
_ROOT_RANGE = 30
"""The root of GI/M/n is sought from its upper bound down to e^-30 of that, which is a load all but equal to 1."""
_BISECTIONS = 60
"""Enough to narrow that range to the rounding of float64."""

_TAILS = (InSystemAtLeast, WorkloadAbove, JointTail)
_WAITS = (WaitAbove, MeanWait, MeanQueueLength)


class _Candidate(NamedTuple):
    formula: Callable[[Queue, Any], Array]
    metrics: tuple[type[AbstractMetric], ...]
    """The very types that it answers. A subclass may read something else."""
    exponential: Sequence[str]
    """The laws that must stay exponential."""


def _candidate(queue: Queue, metric: AbstractMetric, nearby: Sequence[Queue], far: Sequence[Queue]) -> _Candidate:
    """The one formula that suits the queue's shape."""
    exponential = [
        role for role in ROLES if all(getattr(getattr(each, role), "is_exponential", False) for each in nearby)
    ]
    level = level_of(metric)
    is_delay = queue.serves_everyone and queue.servers < math.inf
    if queue.serves_everyone and (isinstance(metric, MeanBusy) or (queue.servers == 1 and level == Level(0, 0, True))):
        return _Candidate(_log_load, (MeanBusy, *_TAILS), [])
    if is_delay and "service" in exponential and getattr(metric, "k", math.inf) >= queue.servers:
        return _Candidate(_gi_m_n, (*_WAITS, *_TAILS), ["service"])
    if is_delay and queue.servers == 1:
        return _Candidate(_pollaczek_khinchine, _WAITS, ["gaps"])
    if "gaps" in exponential:
        nobody_waits = queue.waiting_room == 0 or queue.servers == math.inf
        return _Candidate(
            functools.partial(birth_death, last=max(last_state(each, level) for each in (queue, *far))),
            (Loss, Abandonment, MeanBusy, *_WAITS, *_TAILS),
            ["gaps"] if nobody_waits else exponential,
        )
    return _Candidate(_takacs, (Loss, MeanBusy), ["service"])


def formula_for(
    queue: Queue, metric: AbstractMetric, nearby: Sequence[Queue], far: Sequence[Queue] = ()
) -> Formula | None:
    """The formula for a metric that `theory` answers at `queue` and at all of `nearby`; NaN where it does not hold.

    None for a metric that the formula does not name. An endless chain is cut far enough out for all of `far` too.
    """
    formula, metrics, exponential = _candidate(queue, metric, nearby, far)
    if type(metric) not in metrics:
        return None
    if formula in (_gi_m_n, _takacs) and queue.servers * _transform_size(queue.gaps) > _MOST_TERMS:
        return None

    def checked(traced: Queue) -> Array:
        holds = jnp.asarray(traced.offered_load < traced.servers if traced.serves_everyone else True)
        for role in exponential:
            holds &= abs(getattr(traced, role).scv - 1) < _EXPONENTIAL_SCV
        return formula(traced, metric) * jnp.where(holds, 1, jnp.nan)

    return checked


def _log_load(queue: Queue, metric: AbstractMetric) -> Array:
    return jnp.log(queue.offered_load)


def _log_one_minus_exp(logs: Array) -> Array:
    return jnp.log(-jnp.expm1(logs))


def _transform_size(law: Any) -> int:
    if isinstance(law, AbstractGamma | HyperExponential):
        return 1
    return len(law.listed_atoms()[0]) if isinstance(law, AbstractDiscreteLaw) else _NODES.values.size


def _log_transform(queue: Queue, busy: Any) -> Array:
    """Log of the chance that none of `busy` servers finishes during a gap."""
    law: Any = queue.gaps
    rates = jnp.asarray(busy / queue.service.mean)
    if isinstance(law, AbstractGamma):
        return -jnp.log1p(rates * law.mean * law.scv) / law.scv
    if isinstance(law, HyperExponential):
        probs = law.probs / law.probs.sum()
        logs = -jnp.log1p(rates[..., None] * law.means)
    elif isinstance(law, AbstractDiscreteLaw):
        atoms, probs = law.listed_atoms()
        logs = -rates[..., None] * atoms
    else:
        with np.errstate(all="ignore"):
            times = jnp.minimum(law.inverse_hazard(_NODES.node_hazards.ravel()), 1e20 * law.mean)
        probs = np.exp(_NODES.log_probs.ravel())
        logs = -rates[..., None] * times
    # Near 1 the transform keeps its digits as 1 + shortfall, and far from 1 as a sum scaled by its greatest term.
    shortfall = (probs * jnp.expm1(logs)).sum(axis=-1)
    greatest = lax.stop_gradient(jnp.max(logs + jnp.log(probs), axis=-1))
    far = greatest + jnp.log((probs * jnp.exp(jnp.minimum(logs - greatest[..., None], 80))).sum(axis=-1))
    return jnp.where(shortfall > -0.5, jnp.log1p(jnp.maximum(shortfall, -0.6)), far)


class _TakacsTerms(NamedTuple):
    """For j from 1 to the servers, with f(j) the gaps' transform at the rate of j busy servers."""

    counts: np.ndarray
    log_transforms: Array
    log_terms: Array
    """Of C(servers, j) times the product of (1 - f(i)) / f(i) up to j."""


def _takacs_terms(queue: Queue) -> _TakacsTerms:
    counts = np.arange(1.0, queue.servers + 1)
    logs = _log_transform(queue, counts)
    return _TakacsTerms(counts, logs, jnp.cumsum(np.log(counts[::-1] / counts) + _log_one_minus_exp(logs) - logs))


def _takacs(queue: Queue, metric: AbstractMetric) -> Array:
    """`Loss` or `MeanBusy`, by Takacs' formula for GI/M/n/n: the terms add up to the odds of being served."""
    log_odds = logsumexp(_takacs_terms(queue).log_terms)
    if metric.is_probability:
        return jax.nn.log_sigmoid(-log_odds)
    return _log_load(queue, metric) + jax.nn.log_sigmoid(log_odds)


def _log_root(queue: Queue) -> Array:
    """Log sigma, the ratio by which the chances of longer queues fall in GI/M/n.

    It is found by bisection on log(-log sigma), and differentiated through its equation.
    """

    def excess(log_depth: Array) -> Array:
        depth = jnp.exp(log_depth)
        return _log_transform(queue, -queue.servers * jnp.expm1(-depth)) / depth + 1

    def bisected(function: Callable[[Array], Array], high: Array) -> Array:
        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = ends
            middle = (below + above) / 2
            is_low = function(middle) < 0
            return jnp.where(is_low, middle, below), jnp.where(is_low, above, middle)

        _, root = lax.fori_loop(0, _BISECTIONS, halved, (high - _ROOT_RANGE, high))
        return root

    high = lax.stop_gradient(jnp.log(-_log_transform(queue, float(queue.servers))))
    return -jnp.exp(lax.custom_root(excess, high, bisected, lambda linear, y: y / linear(jnp.ones_like(y))))


def _gi_m_n(queue: Queue, metric: AbstractMetric) -> Array:
    """Takacs' chance of delay for GI/M/n. A wait, given that there is one, is exponential."""
    servers = queue.servers
    log_root = _log_root(queue)
    counts, logs, log_terms = _takacs_terms(queue)
    pivot = -servers * jnp.expm1(log_root)
    # Near the pivot the transform's chord would be 0 / 0, so it is taken as the slope halfway.
    near = abs(counts - pivot) < servers * float(jnp.finfo(logs.dtype).eps) ** (1 / 3)
    middles = (counts + pivot) / 2
    _, slopes = jax.jvp(lambda at: jnp.exp(_log_transform(queue, at)), (middles,), (jnp.ones_like(middles),))
    chords = jnp.where(near, slopes, (jnp.expm1(logs) - jnp.expm1(log_root)) / jnp.where(near, 1, counts - pivot))
    terms = log_terms - _log_one_minus_exp(logs) + jnp.log1p(servers * chords)
    log_delay = -jax.nn.softplus(jnp.log(pivot / servers) + logsumexp(terms))
    rate = pivot / queue.service.mean
    if isinstance(metric, WaitAbove):
        return log_delay - rate * metric.t
    if isinstance(metric, InSystemAtLeast):
        return jnp.log(queue.offered_load / servers) + log_delay + (metric.k - 1 - servers) * log_root
    if level := level_of(metric):
        return jnp.log(queue.offered_load) + _log_joint(level, log_root, queue.service.mean)
    return _from_mean_wait(queue, metric, log_delay - jnp.log(rate))


def _log_joint(level: Level, log_root: Array, mean_service: float) -> Array:
    """A joint tail of GI/M/1 over its load: E sigma^max(N, behind), for N the Poisson services in `level.time`."""
    mean = level.time / mean_service
    behind = level.behind
    if level.time == 0:
        return behind * log_root
    # Where the sum is used whole, its terms past `behind` fall faster than a Poisson's of that mean.
    counts = np.arange(behind + 100 + 12 * math.sqrt(behind))
    tilted = mean * jnp.exp(log_root)
    terms = np.maximum(counts, behind) * log_root + log_poisson(counts, mean)
    many = mean * jnp.expm1(log_root) + jnp.log(gammainc(behind + 1.0, jnp.maximum(tilted, behind + 1.0)))
    return jnp.where(behind + 1 < tilted, jnp.logaddexp(logsumexp(terms[: behind + 1]), many), logsumexp(terms))


def _pollaczek_khinchine(queue: Queue, metric: AbstractMetric) -> Array:
    """The mean wait of M/G/1, and its chance of delay, which is the only `WaitAbove` that has a formula."""
    load = jnp.asarray(queue.offered_load)
    service = queue.service
    if isinstance(metric, WaitAbove):
        return jnp.log(load)
    return _from_mean_wait(queue, metric, jnp.log(load / (1 - load) * (1 + service.scv) / 2 * service.mean))


def _from_mean_wait(queue: Queue, metric: AbstractMetric, log_wait: Array) -> Array:
    """`MeanWait`, or by Little's law `MeanQueueLength`."""
    return log_wait if metric.is_per_arrival else log_wait - jnp.log(queue.gaps.mean)
