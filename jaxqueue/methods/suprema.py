"""Li's comparison bounds: arrivals, less the renewals of servers that never idle, both begun in equilibrium.

The servers' renewals in order are the waits of customers who all arrive at once, so the engine's own step gives them.
"""

import abc
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray
from scipy.special import gammainc

from ..engine.kernel import active_kernel
from ..engine.lookup import bucket
from ..engine.moments import Moments
from ..engine.quantiles import QuantileTable
from ..engine.sampler import LANES, AbstractSampler, width_for
from ..engine.streams import Stream, exponentials, make_keys, numbered
from ..model.checks import Floats
from ..model.laws import AbstractLaw
from ..model.pieces import pieces_of, pieces_on_grid
from ..model.queue import Queue
from ..model.tail import tail_of
from ..process.blocks import BLOCK, admit_block, idle, overlap_block
from ..process.step import Customer, State
from ..theory.late_crossing import late_crossing
from .single.sums import summed

MOST_CUSTOMERS = 2**22
_WALK = 2**26
"""The position in the gaps' stream at which the walk begins, past the draws that reach the level."""
_PILOT_STAGE = 1000
_PILOT_TIMES = np.geomspace(1 / 8, 16, 16)


class Renewals(NamedTuple):
    """An equilibrium renewal process."""

    first: QuantileTable
    later: QuantileTable

    @staticmethod
    def of(law: AbstractLaw, unit: float) -> "Renewals":
        tail = tail_of(law)
        first = pieces_on_grid(tail.equilibrium_quantile, math.nan, (0, tail.ages[-1]))
        return Renewals(QuantileTable(first, unit), QuantileTable(pieces_of(law), unit))


class Plan(NamedTuple):
    arrivals: Renewals
    services: Renewals
    servers: np.ndarray
    level: np.ndarray


def _begin(plan: Plan, keys: Array, replications: Array, rows: int, kernel: str) -> Array:
    """Each server's first renewal, sorted."""
    times = plan.services.first(exponentials(keys[Stream.START], replications, 1, rows))
    times = jnp.where(jnp.arange(rows)[:, None] < plan.servers, times, 0)
    return overlap_block(idle(plan.servers, rows, replications.size), times, jnp.zeros_like(times), kernel)[0]


def _renew(plan: Plan, keys: Array, lanes: Array, position: Array, servers: Array, kernel: str) -> tuple[Array, Array]:
    """The servers, timed from the last of a block of renewals, and those renewals on the old clock."""
    services = plan.services.later.draw(keys[Stream.SERVICES], lanes, position, BLOCK, kernel)
    state, times = admit_block(State(servers, None), Customer(services, jnp.zeros_like(services)), kernel)
    return state.servers - times[-1], times


_compiled = functools.partial(jax.jit, static_argnames=("rows", "width", "kernel"))


@_compiled
def run_supremum(plan: Plan, horizon: Array, keys: Array, first: Array, *, rows: int, width: int, kernel: str) -> Array:
    """Whether the walk reaches its level by `horizon`: whether some arrival `level` + j precedes renewal j + 1."""
    replications = numbered(first, width)
    arrival = plan.arrivals.first(exponentials(keys[Stream.START], replications, 0, 1)[0])
    arrival += summed(plan.arrivals.later, keys[Stream.GAPS], replications, plan.level - 1, kernel).total

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        position, servers, arrival, left, reached = carry
        servers, renewals = _renew(plan, keys, replications, position, servers, kernel)
        gaps = plan.arrivals.later.draw(keys[Stream.GAPS], replications, position, BLOCK, kernel)
        arrival, arrivals = lax.scan(lambda time, gap: (time + gap, time), arrival, gaps)
        reached |= jnp.any((arrivals < renewals) & (arrivals <= left), axis=0)
        return position + BLOCK, servers, arrival - renewals[-1], left - renewals[-1], reached

    servers, unreached = _begin(plan, keys, replications, rows, kernel), jnp.zeros(width, bool)
    start: tuple[Array, ...] = jnp.uint32(_WALK), servers, arrival, jnp.full_like(arrival, horizon), unreached
    return lax.while_loop(lambda carry: jnp.any((carry[2] <= carry[3]) & ~carry[4]), advance, start)[4]


@_compiled
def run_counts(plan: Plan, times: Array, keys: Array, first: Array, *, rows: int, width: int, kernel: str) -> Array:
    """The renewals by each of some rising times."""
    replications = numbered(first, width)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        position, servers, left, counts = carry
        servers, renewals = _renew(plan, keys, replications, position, servers, kernel)
        counts += jnp.sum(renewals[:, None] <= left, axis=0, dtype=jnp.int32)
        return position + BLOCK, servers, left - renewals[-1], counts

    left = jnp.broadcast_to(times[:, None], (times.size, width))
    servers = _begin(plan, keys, replications, rows, kernel)
    start: tuple[Array, ...] = jnp.uint32(0), servers, left, jnp.zeros(left.shape, jnp.int32)
    return lax.while_loop(lambda carry: jnp.any(carry[2][-1] >= 0), advance, start)[3]


class AbstractComparison(AbstractSampler):
    name = "crude"

    def __init__(self, queue: Queue, servers: int, level: int, horizon: float) -> None:
        self._queue, self._servers, self._level, self._unit = queue, servers, level, queue.gaps.mean
        processes = Renewals.of(queue.gaps, self._unit), Renewals.of(queue.service, self._unit)
        self._plan = jax.device_put(Plan(*processes, np.array(servers, np.int32), np.array(level, np.int32)))
        is_short = horizon / self._unit * (1 + servers / 1000) < 2**18
        self.width = width_for(256 if is_short else LANES, 8 * (servers + BLOCK))
        self._static = {"rows": bucket(servers), "width": self.width, "kernel": active_kernel()}

    @abc.abstractmethod
    def _outcomes(self, keys: NDArray[np.uint32], first: int) -> Floats: ...

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        return np.zeros(self.width), self._outcomes(keys, first)


class SupremumSampler(AbstractComparison):
    """P(the walk ever reaches `level`), run for so long that a later crossing has a chance under `cut`, if it can be.

    That chance is the bias, and is brought under `tolerance` times the answer once the answer is roughly known.
    """

    def __init__(self, queue: Queue, servers: int, level: int, tolerance: float, cut: float | None = None) -> None:
        times, chances = _late_crossing(queue.gaps, queue.service, servers, level)
        longest = max(int(np.searchsorted(times, MOST_CUSTOMERS * queue.gaps.mean)) - 1, 0)
        index = min(int(np.searchsorted(-chances, -(cut or tolerance / 10))), longest)
        self._horizon, self._cut, self._can_deepen = float(times[index]), float(chances[index]), index < longest
        self._tolerance = tolerance
        super().__init__(queue, servers, level, self._horizon)

    def _outcomes(self, keys: NDArray[np.uint32], first: int) -> Floats:
        horizon = np.float32(self._horizon / self._unit)
        return np.asarray(run_supremum(self._plan, horizon, keys, np.uint32(first), **self._static), np.float64)[None]

    def bias(self, moments: Moments, answer: int) -> float:
        return self._cut / float(moments.mean[0])

    def refined(self, moments: Moments) -> "SupremumSampler | None":
        if not self._can_deepen or self.bias(moments, 0) <= self._tolerance:
            return None
        cut = self._tolerance * float(moments.mean[0]) / 2
        return SupremumSampler(self._queue, self._servers, self._level, self._tolerance, cut)

    def unseen(self, moments: Moments, answer: int) -> float:
        return 1 / moments.count + (0.0 if moments.mean[0] else self._cut)


_late_crossing = functools.lru_cache(maxsize=4)(late_crossing)


class FixedTimeSampler(AbstractComparison):
    """P(the walk is at `level` or above at one time), times exp(log_factor), for Poisson arrivals.

    Every time gives a lower bound on the best one's chance. It is picked by a pilot run of its own, since picking it
    from the same replications would bias the bound upward. The arrivals are averaged out.
    """

    def __init__(self, queue: Queue, level: int, log_factor: float, seed: int) -> None:
        draining = level * queue.service.mean / (queue.servers - queue.offered_load)
        self._times = np.minimum(draining * _PILOT_TIMES, MOST_CUSTOMERS * queue.service.mean / queue.servers)
        self._log_factor, self._seed = log_factor, seed
        super().__init__(queue, int(queue.servers), level, self._times[-1])

    @functools.cached_property
    def _best_time(self) -> Floats:
        keys = make_keys(self._seed, _PILOT_STAGE)
        pilot = [self._chances(self._times, keys, first) for first in range(0, 8 * self.width, self.width)]
        return self._times[[np.hstack(pilot).mean(axis=1).argmax()]]

    def _chances(self, times: Floats, keys: NDArray[np.uint32], first: int) -> Floats:
        counts = run_counts(self._plan, (times / self._unit).astype(np.float32), keys, np.uint32(first), **self._static)
        return gammainc(self._level + np.asarray(counts), times[:, None] / self._unit)

    def _outcomes(self, keys: NDArray[np.uint32], first: int) -> Floats:
        return self._chances(self._best_time, keys, first)

    def log_scale(self, answer: int) -> float:
        return self._log_factor

    def unseen(self, moments: Moments, answer: int) -> float:
        return 1 / moments.count

    def bias(self, moments: Moments, answer: int) -> float:
        return 0.0

    def refined(self, moments: Moments) -> None:
        return None
