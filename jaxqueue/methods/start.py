"""The state a replication starts from: the steady state of M/G/s/s.

Its number busy is a truncated Poisson and its residual times follow the equilibrium law, so it holds the very old
customers of a long-tailed service law, which no affordable warm-up from empty would.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import gammaln, logsumexp

from ..engine.blocks import idle, overlap_block
from ..engine.lookup import bucket
from ..engine.quantiles import QuantileTable
from ..engine.streams import exponentials
from ..engine.units import is_on_ticks
from ..model.checks import Floats
from ..model.pieces import hazard_edges, pieces_on_grid
from ..model.queue import Queue
from ..model.tail import tail_of

FIRST_FREE_POSITION = 2**30
"""Positions of the start's stream from here on are left to the samplers."""


def _log_counts(log_load: float, servers: int) -> Floats:
    counts = np.arange(servers + 1)
    return counts * log_load - gammaln(counts + 1)


def load_carrying(mean_busy: float, servers: int) -> float:
    """The offered load at which M/G/s/s has `mean_busy` servers busy."""
    low, high = math.log(mean_busy), math.log(mean_busy) + 30
    for _ in range(40):
        middle = (low + high) / 2
        logs = _log_counts(middle, servers)
        carried = np.exp(logs - logsumexp(logs)) @ np.arange(servers + 1)
        low, high = (middle, high) if carried < mean_busy else (low, middle)
    return math.exp(low)


class Start(eqx.Module):
    """The start for an offered `load`."""

    thresholds: np.ndarray
    """Slot j is busy when one standard exponential, shared by all slots, passes thresholds[j]."""
    residuals: QuantileTable
    servers: np.ndarray
    log_load: np.ndarray
    log_factorials: np.ndarray
    on_ticks: np.ndarray
    """Whether all events fall on whole units. A server that began between them and never idled would miss every tie."""

    def __init__(self, queue: Queue, load: float, unit: float) -> None:
        servers = int(queue.servers)
        logs = _log_counts(math.log(load), servers)
        thresholds = np.minimum(hazard_edges(np.exp(logs - logsumexp(logs)))[1:], 1e4)
        self.thresholds = np.pad(thresholds, (0, bucket(servers) - servers), constant_values=1e4).astype(np.float32)
        tail = tail_of(queue.service)
        self.residuals = QuantileTable(pieces_on_grid(tail.equilibrium_quantile, math.nan, (0, tail.ages[-1])), unit)
        self.servers = np.array(servers, np.int32)
        self.on_ticks = np.array(is_on_ticks(queue, unit))
        self.log_load = np.array(math.log(load), np.float32)
        self.log_factorials = gammaln(np.arange(self.thresholds.size + 1) + 1).astype(np.float32)

    def _exponentials(self, key: Array, replications: Array, part: int, count: int) -> Array:
        return exponentials(key, replications, part << 24, count)

    def draw(self, key: Array, replications: Array) -> Array:
        """Residual times as [slots, replications], unsorted; 0 where a slot is idle."""
        busy = self._exponentials(key, replications, 0, 1) > self.thresholds[:, None]
        return jnp.where(busy, self.residuals(self._exponentials(key, replications, 1, self.thresholds.size)), 0)

    def draw_given(
        self, key: Array, replications: Array, time: Array, hazard: Array, needed: Array, penalty: ArrayLike
    ) -> tuple[Array, Array, Array]:
        """Residual times of which `needed` tend to outlast `time`, the log likelihood ratio, and the shortfall.

        `hazard` is the equilibrium law's at `time`. Those who leave sooner are drawn as usual. Given them, the number
        who stay is a Poisson cut off at the free servers. Each one short of `needed` is made e^penalty times rarer.
        """
        usual = self.draw(key, replications)
        leaving = jnp.where(usual > time, 0, usual)
        counts = jnp.arange(self.log_factorials.size, dtype=jnp.int32)[:, None]
        logs = counts.astype(jnp.float32) * (self.log_load - hazard) - self.log_factorials[:, None]
        possible = jnp.where(counts <= self.servers - jnp.sum(leaving > 0, axis=0, dtype=jnp.int32), logs, -jnp.inf)
        shortfalls = jnp.maximum(needed - counts.astype(jnp.float32), 0)
        wanted = possible - penalty * shortfalls
        # The Gumbel-max trick draws a category from its log weights. On a CPU, argmax is several times slower.
        scores = wanted - jnp.log(self._exponentials(key, replications, 2, counts.size))
        count = jnp.max(jnp.where(scores == scores.max(axis=0), counts, 0), axis=0)
        staying = self.residuals(hazard + self._exponentials(key, replications, 3, self.thresholds.size))
        staying = jnp.where(counts[:-1] < count, jnp.maximum(staying, time * (1 + 1e-6)), 0)
        shortfall = jnp.maximum(needed - count.astype(jnp.float32), 0)
        log_ratio = jax.nn.logsumexp(wanted, 0) - jax.nn.logsumexp(possible, 0) + penalty * shortfall
        return jnp.concatenate([leaving, staying]), log_ratio, shortfall

    def sorted(self, times: Array, kernel: str) -> Array:
        """The residual array. On a CPU, passing the times through the step is far cheaper than XLA's sort."""
        empty = idle(self.servers, self.thresholds.size, times.shape[1])
        times = jnp.where(self.on_ticks, jnp.ceil(times), times)
        return overlap_block(empty, times, jnp.zeros_like(times), kernel)[0]
