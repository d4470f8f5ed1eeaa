"""The formulas of `theory` in JAX, for queues whose numbers are traced. Each is checked against its twin when planned.

They branch on a queue's shape alone, keep float32 in mind, and keep NaN out of the unused side of every `where`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.scipy.special import gammainc
from scipy.special import gammaln

from ...model.laws import AbstractDiscreteLaw
from ...model.laws.gamma import AbstractGamma, HyperExponential
from ...model.metrics import (
    Abandonment,
    AbstractMetric,
    InSystemAtLeast,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    WaitAbove,
)
from ...model.pieces import LEAST_HAZARD, Pieces, float_grid
from ...model.queue import Queue
from ...theory.levels import Level, level_of

Formula = Callable[[Queue], Array]

_MOST_STATES = 2**20
_MOST_TERMS = 2**25
_EDGES = float_grid(LEAST_HAZARD, 64.0, 2)
_NODES = Pieces(_EDGES, np.ones((_EDGES.size - 1, 4)), 1.0, (0, math.inf))
_NEVER = -1e30


def formula_for(queue: Queue, metric: AbstractMetric, nearby: Sequence[Queue]) -> Formula | None:
    """The formula for a metric that `theory` answers at `queue` and at all of `nearby`; NaN where it does not hold."""
    roles = ("gaps", "service", "effective_patience")
    exponential = [r for r in roles if all(getattr(getattr(each, r), "is_exponential", False) for each in nearby)]
    is_poisson, is_memoryless, level = "gaps" in exponential, "service" in exponential, level_of(metric)
    is_delay = queue.serves_everyone and queue.servers < math.inf
    formula: Callable[[Queue, Any], Array]
    needs: list[str]
    if queue.serves_everyone and (isinstance(metric, MeanBusy) or (queue.servers == 1 and level == Level(0, 0, True))):
        formula, needs = _log_load, []
    elif is_delay and is_memoryless and getattr(metric, "k", math.inf) >= queue.servers:
        formula, needs = _gi_m_n, ["service"]
    elif is_delay and queue.servers == 1:
        formula, needs = _pollaczek_khinchine, ["gaps"]
    elif is_poisson:
        nobody_waits = queue.waiting_room == 0 or queue.servers == math.inf
        formula, needs = (
            functools.partial(_birth_death, last=_last_state(queue, level)),
            ["gaps"] if nobody_waits else exponential,
        )
    else:
        formula, needs = _takacs, ["service"]
    if formula in (_gi_m_n, _takacs) and queue.servers * _transform_size(queue.gaps) > _MOST_TERMS:
        return None

    def checked(traced: Queue) -> Array:
        holds = jnp.asarray(traced.offered_load < traced.servers if traced.serves_everyone else True)
        for role in needs:
            holds &= abs(getattr(traced, role).scv - 1) < 1e-5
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
        probs, logs = law.probs / law.probs.sum(), -jnp.log1p(rates[..., None] * law.means)
    elif isinstance(law, AbstractDiscreteLaw):
        probs, logs = law.listed_atoms()[1], -rates[..., None] * law.listed_atoms()[0]
    else:
        with np.errstate(all="ignore"):
            times = jnp.minimum(law.inverse_hazard(_NODES.node_hazards.ravel()), 1e20 * law.mean)
        probs, logs = np.exp(_NODES.log_probs.ravel()), -rates[..., None] * times
    shortfall = (probs * jnp.expm1(logs)).sum(axis=-1)
    greatest = lax.stop_gradient(jnp.max(logs + jnp.log(probs), axis=-1))
    far = greatest + jnp.log((probs * jnp.exp(jnp.minimum(logs - greatest[..., None], 80))).sum(axis=-1))
    return jnp.where(shortfall > -0.5, jnp.log1p(jnp.maximum(shortfall, -0.6)), far)


def _sums_of_takacs(queue: Queue) -> tuple[np.ndarray, Array, Array]:
    counts = np.arange(1.0, queue.servers + 1)
    logs = _log_transform(queue, counts)
    return counts, logs, jnp.cumsum(np.log(counts[::-1] / counts) + _log_one_minus_exp(logs) - logs)


def _takacs(queue: Queue, metric: AbstractMetric) -> Array:
    log_odds = logsumexp(_sums_of_takacs(queue)[2])
    return (
        jax.nn.log_sigmoid(-log_odds)
        if isinstance(metric, Loss)
        else _log_load(queue, metric) + jax.nn.log_sigmoid(log_odds)
    )


def _log_root(queue: Queue) -> Array:
    """The root is found by bisection on log(-log sigma), and differentiated through its equation."""

    def excess(log_depth: Array) -> Array:
        depth = jnp.exp(log_depth)
        return _log_transform(queue, -queue.servers * jnp.expm1(-depth)) / depth + 1

    def bisected(function: Callable[[Array], Array], high: Array) -> Array:
        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_low = function(middle) < 0
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        return lax.fori_loop(0, 60, halved, (high - 30, high))[1]

    high = lax.stop_gradient(jnp.log(-_log_transform(queue, float(queue.servers))))
    return -jnp.exp(lax.custom_root(excess, high, bisected, lambda linear, y: y / linear(jnp.ones_like(y))))


def _gi_m_n(queue: Queue, metric: AbstractMetric) -> Array:
    servers, log_root = queue.servers, _log_root(queue)
    counts, logs, sums = _sums_of_takacs(queue)
    pivot = -servers * jnp.expm1(log_root)
    # Near the pivot the transform's chord would be 0 / 0, so it is taken as the slope halfway.
    near = abs(counts - pivot) < servers * float(jnp.finfo(logs.dtype).eps) ** (1 / 3)
    middles = (counts + pivot) / 2
    slopes = jax.jvp(lambda at: jnp.exp(_log_transform(queue, at)), (middles,), (jnp.ones_like(middles),))[1]
    chords = jnp.where(near, slopes, (jnp.expm1(logs) - jnp.expm1(log_root)) / jnp.where(near, 1, counts - pivot))
    terms = sums - _log_one_minus_exp(logs) + jnp.log1p(servers * chords)
    log_delay, rate = -jax.nn.softplus(jnp.log(pivot / servers) + logsumexp(terms)), pivot / queue.service.mean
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
    mean, behind = level.time / mean_service, level.behind
    if level.time == 0:
        return behind * log_root
    counts, tilted = np.arange(behind + 100 + 12 * math.sqrt(behind)), mean * jnp.exp(log_root)
    terms = np.maximum(counts, behind) * log_root + _log_poisson(counts, mean)
    many = mean * jnp.expm1(log_root) + jnp.log(gammainc(behind + 1.0, jnp.maximum(tilted, behind + 1.0)))
    return jnp.where(behind + 1 < tilted, jnp.logaddexp(logsumexp(terms[: behind + 1]), many), logsumexp(terms))


def _pollaczek_khinchine(queue: Queue, metric: AbstractMetric) -> Array:
    load, service = jnp.asarray(queue.offered_load), queue.service
    if isinstance(metric, WaitAbove):
        return jnp.log(load)
    return _from_mean_wait(queue, metric, jnp.log(load / (1 - load) * (1 + service.scv) / 2 * service.mean))


def _from_mean_wait(queue: Queue, metric: AbstractMetric, log_wait: Array) -> Array:
    return log_wait if isinstance(metric, MeanWait) else log_wait - jnp.log(queue.gaps.mean)


def _last_state(queue: Queue, level: Level | None) -> int:
    """Where to cut an endless chain: far enough for four times the arrivals."""
    if queue.servers < math.inf and (queue.waiting_room is not None or queue.patience is None):
        return int(queue.servers) + (queue.waiting_room or 0)
    staying = queue.service if queue.patience is None or queue.servers == math.inf else queue.patience
    count = max(4 * staying.mean / queue.gaps.mean, level.behind if level else 0)
    return int(
        min(queue.servers if queue.servers < math.inf else 0, _MOST_STATES)
        + min(count + 16 * math.sqrt(count) + 256, _MOST_STATES)
    )


def _birth_death(queue: Queue, metric: AbstractMetric, last: int) -> Array:
    present, gap = np.arange(last + 1.0), queue.gaps.mean
    busy = np.minimum(present, queue.servers)
    giving_up = 0.0 if queue.patience is None else 1 / queue.patience.mean
    leaving = busy / queue.service.mean + (present - busy) * giving_up
    steps = -jnp.log(leaving[1:] * gap)
    # Summed outward from the likeliest state, so that float32 keeps its digits where they count.
    rising, falling = jnp.where(steps > 0, steps, 0), jnp.where(steps > 0, 0, steps)
    logs = jnp.append(0, jnp.cumsum(falling)) - jnp.append(lax.cumsum(rising, reverse=True), 0)
    is_bounded, is_cut = queue.waiting_room is not None and queue.servers < math.inf, True
    if is_bounded or last == queue.servers:
        # With no patience, the last state stands for all those with every server busy.
        logs, is_cut = logs if is_bounded else logs.at[-1].add(-jnp.log1p(-queue.offered_load / last)), False
    logs -= logsumexp(logs)
    terms = logs + _log_readings(queue, metric, present, leaving, giving_up, is_bounded)
    total = logsumexp(terms)
    return total * jnp.where(is_cut & ((logs[-1] > -25) | (terms[-1] > total - 25)), jnp.nan, 1)


def _log_readings(
    queue: Queue, metric: AbstractMetric, present: np.ndarray, leaving: Any, giving_up: Any, is_bounded: bool
) -> Any:
    """The log of a metric's mean reading in each state."""
    busy, level = np.minimum(present, queue.servers), level_of(metric)
    if isinstance(metric, WaitAbove):
        first, end, time = int(queue.servers), present.size - is_bounded, metric.t
        rates, counts = leaving[first:end], jnp.zeros(end - first)
        if time:
            span = time if queue.patience is None else -jnp.expm1(-giving_up * time) / giving_up
            counts = jnp.append(0, jnp.cumsum(jnp.log(rates[:-1] * span / np.arange(1, end - first))))
            counts = lax.cumlogsumexp(counts) - (rates[0] + giving_up) * time
        return jnp.full(present.size, _NEVER).at[first:end].set(counts)
    if level and level.time:
        fewer = lax.cumlogsumexp(_log_poisson(present[:-1], level.time / queue.service.mean))
        return jnp.where(present > level.behind, jnp.append(_NEVER, fewer), _NEVER)
    is_waiting = isinstance(metric, Abandonment | MeanWait | MeanQueueLength)
    values = (
        present > level.behind
        if level
        else present - busy
        if is_waiting
        else busy
        if isinstance(metric, MeanBusy)
        else present == present[-1]
    )
    logs = np.log(values, out=np.full(present.size, _NEVER), where=values > 0, dtype=np.float64)
    per_arrival = queue.gaps.mean * (giving_up if isinstance(metric, Abandonment) else 1)
    return logs + jnp.log(per_arrival) if isinstance(metric, Abandonment | MeanWait) else logs
