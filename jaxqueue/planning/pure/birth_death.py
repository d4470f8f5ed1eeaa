"""The birth-and-death chain of the number present, in JAX: the twin of `theory.birth_death`. See `formulas`."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from scipy.special import gammaln

from ...model.metrics import (
    Abandonment,
    AbstractMetric,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    WaitAbove,
)
from ...model.queue import Queue
from ...theory.levels import Level, level_of

_MOST_STATES = 2**20
"""Of a birth-and-death chain. Each is a float in every array of the formula and of its gradient."""
_NEVER = -1e30
"""Stands for log 0, which would put NaN in a gradient."""
_NEGLIGIBLE = 25
"""A chain that was cut gives NaN unless its last state holds under e^-25 of the mass, and of the answer."""


def log_poisson(counts: np.ndarray, mean: Any) -> Array:
    return counts * jnp.log(mean) - mean - gammaln(counts + 1)


def last_state(queue: Queue, level: Level | None) -> int:
    """Where to cut an endless chain: far enough for four times the arrivals."""
    if queue.servers < math.inf and (queue.waiting_room is not None or queue.patience is None):
        return int(queue.servers) + (queue.waiting_room or 0)
    staying = queue.service if queue.patience is None or queue.servers == math.inf else queue.patience
    count = max(4 * staying.mean / queue.gaps.mean, level.behind if level else 0)
    servers = queue.servers if queue.servers < math.inf else 0
    # Sixteen Poisson deviations, and some more for small counts, leave far under e^-`_NEGLIGIBLE`.
    return int(min(servers, _MOST_STATES) + min(count + 16 * math.sqrt(count) + 256, _MOST_STATES))


def birth_death(queue: Queue, metric: AbstractMetric, last: int) -> Array:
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
        fewer = lax.cumlogsumexp(log_poisson(present[:-1], level.time / queue.service.mean))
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
