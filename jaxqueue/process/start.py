"""The state a replication starts from: the steady state of M/G/s/s.

Its number busy is a truncated Poisson and its residual times follow the equilibrium law, so it holds the very old
customers of a long-tailed service law, which no affordable warm-up from empty would.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.special import gammaln, logsumexp

from ..engine.lookup import bucket, take
from ..engine.quantiles import QuantileTable
from ..engine.streams import exponentials
from ..model.checks import Floats
from ..model.pieces import hazard_edges, pieces_on_grid
from ..model.queue import Queue
from ..model.tail import tail_of
from .blocks import idle, overlap_block, span_for
from .units import is_on_ticks

FIRST_FREE_POSITION = 2**30
"""The start's stream has four parts of 2^24 positions. Those from here on are left to the samplers."""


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

    def draw(self, key: Array, replications: Array, kernel: str) -> Array:
        """Residual times as [slots, replications], unsorted; 0 where a slot is idle."""
        busy = exponentials(key, replications, 0, 1) > self.thresholds[:, None]
        return jnp.where(busy, self.residuals.draw(key, replications, 1 << 24, self.thresholds.size, kernel), 0)

    def draw_given(
        self,
        key: Array,
        replications: Array,
        time: Array,
        hazard: Array,
        needed: Array,
        penalty: ArrayLike,
        kernel: str,
    ) -> tuple[Array, Array, Array]:
        """A residual array of which `needed` tend to outlast `time`, the log likelihood ratio, and the shortfall.

        `hazard` is the equilibrium law's at `time`. Those who leave sooner are drawn as usual. Given them, the number
        who stay is a Poisson cut off at the free servers. Each one short of `needed` is made e^penalty times rarer.
        """
        usual = self.draw(key, replications, kernel)
        leaving = jnp.where(usual > time, 0, usual)
        free = self.servers - jnp.sum(leaving > 0, axis=0, dtype=jnp.int32)
        count, log_ratio = self._count_staying(key, replications, self.log_load - hazard, free, needed, penalty)

        def add_staying(batch: Array, servers: Array) -> Array:
            slots, draws = self._batch(key, replications, 3, batch)
            times = jnp.where(slots < count, jnp.maximum(self.residuals(hazard + draws), time * (1 + 1e-6)), 0)
            return self._joined(servers, times, kernel)

        servers = lax.fori_loop(np.int32(0), self._batches(count), add_staying, self.sorted(leaving, kernel))
        shortfall = jnp.maximum(needed - count.astype(jnp.float32), 0)
        return servers, log_ratio + penalty * shortfall, shortfall

    def _count_staying(
        self, key: Array, replications: Array, log_mean: Array, free: Array, needed: Array, penalty: ArrayLike
    ) -> tuple[Array, Array]:
        """How many stay, and the log of the mean of e^(-penalty * shortfall) without the tilt."""

        def weigh(batch: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, best, totals = carry
            counts, draws = self._batch(key, replications, 2, batch)
            logs = counts.astype(jnp.float32) * log_mean - take(self.log_factorials, jnp.minimum(counts, self.servers))
            possible = jnp.where(counts <= free, logs, -jnp.inf)
            wanted = possible - penalty * jnp.maximum(needed - counts.astype(jnp.float32), 0)
            # The Gumbel-max trick draws a category from its log weights. On a CPU, argmax is several times slower.
            scores = wanted - jnp.log(draws)
            best = jnp.maximum(best, scores.max(axis=0))
            count = jnp.maximum(count, jnp.max(jnp.where(scores == best, counts, 0), axis=0))
            return count, best, jnp.logaddexp(totals, jax.nn.logsumexp(jnp.stack([wanted, possible]), 1))

        # Counts past this are e^50 times rarer than the likeliest, which no draw makes up for.
        likeliest = jnp.maximum(jnp.exp(log_mean), needed)
        most = jnp.minimum((likeliest + 11 * jnp.sqrt(likeliest) + 28), free.astype(jnp.float32)).astype(jnp.int32)
        never = jnp.full((2, replications.size), -jnp.inf, jnp.float32)
        count, _, totals = lax.fori_loop(np.int32(0), self._batches(most + 1), weigh, (0 * free, never[0], never))
        return count, totals[0] - totals[1]

    @property
    def _batch_size(self) -> int:
        """Few usually stay, so they are dealt with in batches, and only as far as some replication needs."""
        return 32 * span_for(self.thresholds.size)

    def _batches(self, counts: Array) -> Array:
        return (counts.max() + self._batch_size - 1) // self._batch_size

    def _batch(self, key: Array, replications: Array, part: int, batch: Array) -> tuple[Array, Array]:
        """The numbers in a batch, as a column, and a standard exponential for each."""
        first, size = batch * self._batch_size, self._batch_size
        draws = exponentials(key, replications, (part << 24) + first, size)
        return first + jnp.arange(size, dtype=jnp.int32)[:, None], draws

    def sorted(self, times: Array, kernel: str) -> Array:
        """The residual array. On a CPU, passing the times through the step is far cheaper than XLA's sort."""
        return self._joined(idle(self.servers, self.thresholds.size, times.shape[1]), times, kernel)

    def _joined(self, servers: Array, times: Array, kernel: str) -> Array:
        times = jnp.where(self.on_ticks, jnp.ceil(times), times)
        return overlap_block(servers, times, jnp.zeros_like(times), kernel)[0]
