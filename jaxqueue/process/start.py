"""The state a replication starts from: the steady state of M/G/s/s.

Its number busy is a truncated Poisson and its residual times follow the equilibrium law, so it holds the very old
customers of a long-tailed service law, which no affordable warm-up from empty would.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.special import gammaln

from ..engine.hazards import NEVER
from ..engine.lookup import bucket, take
from ..engine.quantiles import QuantileTable
from ..engine.streams import Stream, Streams
from ..model.checks import Floats
from ..model.pieces import Pieces, hazard_edges, pieces_on_grid, weighted_sum
from ..model.queue import Queue
from ..model.tail import Tail, tail_of
from .blocks import BLOCK, idle, overlap_block, span_for
from .units import is_on_ticks

FIRST_FREE_POSITION = 2**30
"""The positions of the start's stream from here on are left to the samplers."""


class _Part:
    """Where each kind of draw begins in the start's stream."""

    BUSY = 0
    TIMES = 1 << 24
    STAYING_COUNT = 2 << 24
    STAYING_TIMES = 3 << 24


class TiltedStart(NamedTuple):
    servers: Array
    log_ratio: Array
    shortfall: Array
    """How many fewer than were needed outlast the time."""


class _Weighed(NamedTuple):
    """The counts looked at so far: the one drawn, its score, and their total chance with the tilt and without."""

    drawn: Array
    best_score: Array
    log_totals: Array


def _log_counts(log_load: float, servers: int) -> Floats:
    counts = np.arange(servers + 1)
    return counts * log_load - gammaln(counts + 1)


def load_carrying(mean_busy: float, servers: int) -> float:
    """The offered load at which M/G/s/s has `mean_busy` servers busy."""
    # Bisection on the log: e^30 times the load fills any servers, and 40 halvings leave 3e-11 of that range.
    low = math.log(mean_busy)
    high = low + 30
    counts = np.arange(servers + 1.0)
    at_load_one = _log_counts(0, servers)
    for _ in range(40):
        middle = (low + high) / 2
        logs = counts * middle + at_load_one
        weights = np.exp(logs - logs.max())
        if weighted_sum(weights, counts) < mean_busy * weights.sum():
            low = middle
        else:
            high = middle
    return math.exp(low)


@functools.lru_cache(maxsize=16)
def _equilibrium_pieces(tail: Tail) -> Pieces:
    return pieces_on_grid(tail.equilibrium_quantile, math.nan, (0, tail.ages[-1]))


class EquilibriumStart(eqx.Module):
    """The steady state of M/G/s/s at an offered `load`."""

    thresholds: np.ndarray
    """Slot j is busy when one standard exponential, shared by all slots, passes thresholds[j]."""
    times_left: QuantileTable
    """The equilibrium law of the service."""
    servers: np.ndarray
    log_load: np.ndarray
    log_factorials: np.ndarray
    on_ticks: np.ndarray
    """Whether all events fall on whole units. A server that began between them and never idled would miss every tie."""

    def __init__(self, queue: Queue, load: float, unit: float) -> None:
        servers = int(queue.servers)
        logs = _log_counts(math.log(load), servers)
        weights = np.exp(logs - logs.max())
        thresholds = np.minimum(hazard_edges(weights / weights.sum())[1:], NEVER)
        self.thresholds = np.pad(thresholds, (0, bucket(servers) - servers), constant_values=NEVER).astype(np.float32)
        self.times_left = QuantileTable(_equilibrium_pieces(tail_of(queue.service)), unit)
        self.servers = np.array(servers, np.int32)
        self.on_ticks = np.array(is_on_ticks(queue, unit))
        self.log_load = np.array(math.log(load), np.float32)
        self.log_factorials = gammaln(np.arange(self.thresholds.size + 1) + 1).astype(np.float32)

    def residuals(self, streams: Streams) -> Array:
        return self._sorted(self._unsorted(streams), streams)

    def _unsorted(self, streams: Streams) -> Array:
        """Residual times as [slots, replications]; 0 where a slot is idle."""
        busy = streams.exponentials(Stream.START, _Part.BUSY, 1) > self.thresholds[:, None]
        key = streams.keys[Stream.START]
        times = self.times_left.draw(key, streams.replications, _Part.TIMES, self.thresholds.size, streams.kernel)
        return jnp.where(busy, times, 0)

    def tilted(self, streams: Streams, time: Array, hazard: Array, needed: Array, penalty: ArrayLike) -> TiltedStart:
        """A start in which `needed` customers tend to outlast `time`.

        `hazard` is the equilibrium law's at `time`. Those who leave sooner are drawn as usual. Given them, the number
        who stay is a Poisson cut off at the free servers. Each one short of `needed` is made e^penalty times rarer.
        """
        usual = self._unsorted(streams)
        leaving = jnp.where(usual > time, 0, usual)
        free = self.servers - jnp.sum(leaving > 0, axis=0, dtype=jnp.int32)
        count, log_ratio = self._count_staying(streams, self.log_load - hazard, free, needed, penalty)

        def add_staying(batch: Array, servers: Array) -> Array:
            slots, draws = self._batch(streams, _Part.STAYING_TIMES, batch)
            # Rounding must not let one who stays leave at `time` itself.
            times = jnp.maximum(self.times_left(hazard + draws), time * (1 + 1e-6))
            return self._joined(servers, jnp.where(slots < count, times, 0), streams)

        servers = lax.fori_loop(np.int32(0), self._batches(count), add_staying, self._sorted(leaving, streams))
        shortfall = jnp.maximum(needed - count.astype(jnp.float32), 0)
        return TiltedStart(servers, log_ratio + penalty * shortfall, shortfall)

    def _count_staying(
        self, streams: Streams, log_mean: Array, free: Array, needed: Array, penalty: ArrayLike
    ) -> tuple[Array, Array]:
        """How many stay, and the log of the mean of e^(-penalty * shortfall) without the tilt."""

        def weigh(batch: Array, so_far: _Weighed) -> _Weighed:
            counts, draws = self._batch(streams, _Part.STAYING_COUNT, batch)
            logs = counts.astype(jnp.float32) * log_mean - take(self.log_factorials, jnp.minimum(counts, self.servers))
            plain = jnp.where(counts <= free, logs, -jnp.inf)
            tilted = plain - penalty * jnp.maximum(needed - counts.astype(jnp.float32), 0)
            # The Gumbel-max trick draws a category from its log weights. On a CPU, argmax is several times slower.
            scores = tilted - jnp.log(draws)
            best = jnp.maximum(so_far.best_score, scores.max(axis=0))
            count = jnp.maximum(so_far.drawn, jnp.max(jnp.where(scores == best, counts, 0), axis=0))
            totals = jax.nn.logsumexp(jnp.stack([tilted, plain]), 1)
            return _Weighed(count, best, jnp.logaddexp(so_far.log_totals, totals))

        # Counts past this are e^50 times rarer than the likeliest, which no draw makes up for.
        likeliest = jnp.maximum(jnp.exp(log_mean), needed)
        most = jnp.minimum((likeliest + 11 * jnp.sqrt(likeliest) + 28), free.astype(jnp.float32)).astype(jnp.int32)
        never = jnp.full((2, streams.width), -jnp.inf, jnp.float32)
        weighed = lax.fori_loop(np.int32(0), self._batches(most + 1), weigh, _Weighed(0 * free, never[0], never))
        log_tilted, log_plain = weighed.log_totals
        return weighed.drawn, log_tilted - log_plain

    @property
    def _batch_size(self) -> int:
        """Few usually stay, so they are dealt with in batches, and only as far as some replication needs."""
        return BLOCK // 2 * span_for(self.thresholds.size)

    def _batches(self, counts: Array) -> Array:
        return (counts.max() + self._batch_size - 1) // self._batch_size

    def _batch(self, streams: Streams, part: int, batch: Array) -> tuple[Array, Array]:
        """The numbers in a batch, as a column, and a standard exponential for each."""
        first = batch * self._batch_size
        draws = streams.exponentials(Stream.START, part + first, self._batch_size)
        return first + jnp.arange(self._batch_size, dtype=jnp.int32)[:, None], draws

    def _sorted(self, times: Array, streams: Streams) -> Array:
        """The residual array. On a CPU, passing the times through the step is far cheaper than XLA's sort."""
        return self._joined(idle(self.servers, self.thresholds.size, streams.width), times, streams)

    def _joined(self, servers: Array, times: Array, streams: Streams) -> Array:
        times = jnp.where(self.on_ticks, jnp.ceil(times), times)
        return overlap_block(servers, times, jnp.zeros_like(times), streams.kernel)[0]
