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
from scipy.special import gammaln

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

Formula = Callable[[Queue], Array]

_MOST_STATES = 2**20
"""Of a birth-and-death chain. Each is a float in every array of the formula and of its gradient."""
_MOST_TERMS = 2**25
"""Servers times the terms of the gaps' transform: 128 MB an array, in float32."""
_EDGES = float_grid(LEAST_HAZARD, 64.0, 2)
_NODES = Pieces(_EDGES, np.ones((_EDGES.size - 1, 4)), 1.0, (0, math.inf))
"""A quadrature over the cumulative hazard, for a law whose Laplace transform has no closed form."""
_NEVER = -1e30
"""Stands for log 0, which would put NaN in a gradient."""
_NEGLIGIBLE = 25
"""A chain that was cut gives NaN unless its last state holds under e^-25 of the mass, and of the answer."""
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


def _candidate(queue: Queue, metric: AbstractMetric, nearby: Sequence[Queue]) -> _Candidate:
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
            functools.partial(_birth_death, last=_last_state(queue, level)),
            (Loss, Abandonment, MeanBusy, *_WAITS, *_TAILS),
            ["gaps"] if nobody_waits else exponential,
        )
    return _Candidate(_takacs, (Loss, MeanBusy), ["service"])


def formula_for(queue: Queue, metric: AbstractMetric, nearby: Sequence[Queue]) -> Formula | None:
    """The formula for a metric that `theory` answers at `queue` and at all of `nearby`; NaN where it does not hold.

    None for a metric that the formula does not name.
    """
    formula, metrics, exponential = _candidate(queue, metric, nearby)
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
    """Takacs' loss formula for GI/M/n/n: the terms add up to the odds of being served."""
    log_odds = logsumexp(_takacs_terms(queue).log_terms)
    if isinstance(metric, Loss):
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


def _log_poisson(counts: np.ndarray, mean: Any) -> Array:
    return counts * jnp.log(mean) - mean - gammaln(counts + 1)


def _log_joint(level: Level, log_root: Array, mean_service: float) -> Array:
    """A joint tail of GI/M/1 over its load: E sigma^max(N, behind), for N the Poisson services in `level.time`."""
    mean = level.time / mean_service
    behind = level.behind
    if level.time == 0:
        return behind * log_root
    # Where the sum is used whole, its terms past `behind` fall faster than a Poisson's of that mean.
    counts = np.arange(behind + 100 + 12 * math.sqrt(behind))
    tilted = mean * jnp.exp(log_root)
    terms = np.maximum(counts, behind) * log_root + _log_poisson(counts, mean)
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
    return log_wait if isinstance(metric, MeanWait) else log_wait - jnp.log(queue.gaps.mean)


def _last_state(queue: Queue, level: Level | None) -> int:
    """Where to cut an endless chain: far enough for four times the arrivals."""
    if queue.servers < math.inf and (queue.waiting_room is not None or queue.patience is None):
        return int(queue.servers) + (queue.waiting_room or 0)
    staying = queue.service if queue.patience is None or queue.servers == math.inf else queue.patience
    count = max(4 * staying.mean / queue.gaps.mean, level.behind if level else 0)
    servers = queue.servers if queue.servers < math.inf else 0
    # Sixteen Poisson deviations, and some more for small counts, leave far under e^-`_NEGLIGIBLE`.
    return int(min(servers, _MOST_STATES) + min(count + 16 * math.sqrt(count) + 256, _MOST_STATES))


def _birth_death(queue: Queue, metric: AbstractMetric, last: int) -> Array:
    """The mean reading under the steady state of the number present, from 0 to `last`."""
    present = np.arange(last + 1.0)
    gap = queue.gaps.mean
    busy = np.minimum(present, queue.servers)
    giving_up = 0.0 if queue.patience is None else 1 / queue.patience.mean
    leaving = busy / queue.service.mean + (present - busy) * giving_up
    steps = -jnp.log(leaving[1:] * gap)
    # Summed outward from the likeliest state, so that float32 keeps its digits where they count.
    rising = jnp.where(steps > 0, steps, 0)
    falling = jnp.where(steps > 0, 0, steps)
    logs = jnp.append(0, jnp.cumsum(falling)) - jnp.append(lax.cumsum(rising, reverse=True), 0)
    is_bounded = queue.waiting_room is not None and queue.servers < math.inf
    is_cut = not is_bounded and last != queue.servers
    if not is_bounded and not is_cut:
        # With no patience, the last state stands for all those with every server busy.
        logs = logs.at[-1].add(-jnp.log1p(-queue.offered_load / last))
    logs -= logsumexp(logs)
    terms = logs + _log_readings(queue, metric, present, leaving, giving_up, is_bounded)
    total = logsumexp(terms)
    return total * jnp.where(is_cut & ((logs[-1] > -_NEGLIGIBLE) | (terms[-1] > total - _NEGLIGIBLE)), jnp.nan, 1)


def _log_readings(
    queue: Queue, metric: AbstractMetric, present: np.ndarray, leaving: Any, giving_up: Any, is_bounded: bool
) -> Any:
    """The log of a metric's mean reading in each state."""
    busy = np.minimum(present, queue.servers)
    level = level_of(metric)
    if isinstance(metric, WaitAbove):
        first = int(queue.servers)
        end = present.size - is_bounded
        time = metric.t
        rates = leaving[first:end]
        counts = jnp.zeros(end - first)
        if time:
            span = time if queue.patience is None else -jnp.expm1(-giving_up * time) / giving_up
            counts = jnp.append(0, jnp.cumsum(jnp.log(rates[:-1] * span / np.arange(1, end - first))))
            counts = lax.cumlogsumexp(counts) - (rates[0] + giving_up) * time
        return jnp.full(present.size, _NEVER).at[first:end].set(counts)
    if level and level.time:
        fewer = lax.cumlogsumexp(_log_poisson(present[:-1], level.time / queue.service.mean))
        return jnp.where(present > level.behind, jnp.append(_NEVER, fewer), _NEVER)
    if level:
        values = present > level.behind
    elif isinstance(metric, Abandonment | MeanWait | MeanQueueLength):
        values = present - busy
    elif isinstance(metric, MeanBusy):
        values = busy
    else:
        assert isinstance(metric, Loss)
        values = present == present[-1]
    logs = np.log(values, out=np.full(present.size, _NEVER), where=values > 0, dtype=np.float64)
    per_arrival = queue.gaps.mean * (giving_up if isinstance(metric, Abandonment) else 1)
    return logs + jnp.log(per_arrival) if isinstance(metric, Abandonment | MeanWait) else logs
