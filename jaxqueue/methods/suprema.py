"""Plain simulation of the comparison bounds of Li, "Stochastic Comparison Approach to Multi-Server Queues" (2017).

Let Z(t) be the arrivals by time t, less the renewals of n servers that never idle, all begun in equilibrium. Then

    P(n + level or more present) <= P(sup Z >= level)                            (Theorem 2.2)
    P(n + level or more present) >= P(Poisson(load) >= n) P(Z(t) >= level)       (Theorem 4.5, Poisson arrivals, any t)

Both start in equilibrium, so they need no warm-up. The only bias is from following the supremum for a finite time.
The servers' renewals in order are the waits of customers who all arrive at once, so the engine's own step gives them.
"""

import copy
import functools
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import gammainc

from ..engine.kernel import active_kernel
from ..engine.lookup import bucket
from ..engine.moments import Moments
from ..engine.program import AbstractProgram, Sizes
from ..engine.quantiles import QuantileTable
from ..engine.sampler import LANES, AbstractSampler, AbstractUnbiasedSampler, width_for
from ..engine.streams import Stream, Streams, make_keys
from ..engine.twins import unrolled_scan
from ..model.checks import Floats
from ..model.laws import AbstractLaw
from ..model.pieces import pieces_of, pieces_on_grid
from ..model.queue import Queue
from ..model.tail import tail_of
from ..process.blocks import BLOCK, admit_block, idle, overlap_block
from ..process.rollout import Carry, Fold, Step, begin, rollout
from ..process.step import Customer, State
from ..theory.late_crossing import late_crossing
from .single.sums import summed

MOST_CUSTOMERS = 2**22
"""Of one replication. Past it too few replications would finish in the time allowed."""

_WALK = 2**26
"""The position in each stream at which the walk begins, past the draws that reach the level."""
_LONG_WALK = 2**18
"""Longer walks go in narrow chunks, so that one chunk does not hold up the driver's checks."""
_PILOT_STAGE = 1000
"""A stage of the seed that no run reaches, which makes the pilot independent."""
_PILOT_TIMES = np.geomspace(1 / 8, 16, 16)
"""Times to try, over the time in which the spare servers would drain the level. The best is about 1 for light tails."""
_PILOT_CHUNKS = 8
"""More would pick the time better, and a poor pick only loosens the bound."""


class Renewals(NamedTuple):
    """An equilibrium renewal process."""

    first: QuantileTable
    later: QuantileTable

    @staticmethod
    def of(law: AbstractLaw, unit: float) -> "Renewals":
        tail = tail_of(law)
        first = pieces_on_grid(tail.equilibrium_quantile, math.nan, (0, tail.ages[-1]))
        return Renewals(QuantileTable(first, unit), QuantileTable(pieces_of(law), unit))


class _Inputs(NamedTuple):
    services: Array
    gaps: Array | None


class _Source(eqx.Module):
    """A block of services, and of gaps if they are wanted."""

    services: QuantileTable
    gaps: QuantileTable | None

    def init(self, streams: Streams) -> None:
        return None

    def draw(self, state: None, streams: Streams, index: Array) -> tuple[None, _Inputs, None]:
        def times(table: QuantileTable, stream: Stream) -> Array:
            return table.draw(streams.keys[stream], streams.replications, index * BLOCK, BLOCK, streams.kernel)

        gaps = None if self.gaps is None else times(self.gaps, Stream.GAPS)
        return None, _Inputs(times(self.services, Stream.SERVICES), gaps), None


class _BusyServers(eqx.Module):
    """The process: servers that never idle. Its state is their sorted residual times, as of the last renewal."""

    services: Renewals
    count: np.ndarray
    rows: int = eqx.field(static=True)

    @staticmethod
    def of(queue: Queue, count: int) -> "_BusyServers":
        return _BusyServers(Renewals.of(queue.service, queue.gaps.mean), np.array(count, np.int32), bucket(count))

    def init(self, streams: Streams) -> Array:
        times = self.services.first(streams.exponentials(Stream.START, 1, self.rows))
        times = jnp.where(jnp.arange(self.rows)[:, None] < self.count, times, 0)
        empty = idle(self.count, self.rows, streams.width)
        residuals, _ = overlap_block(empty, times, jnp.zeros_like(times), streams.kernel)
        return residuals

    def step(self, residuals: Array, inputs: _Inputs, streams: Streams) -> tuple[Array, Array]:
        """The outcome is the times of a block of renewals, on the clock of the state before it."""
        at_once = Customer(inputs.services, jnp.zeros_like(inputs.services))
        state, renewals = admit_block(State(residuals, None), at_once, streams.kernel)
        return state.servers - renewals[-1], renewals


class _Race(NamedTuple):
    """Arrivals against renewals. Times are counted from the last renewal."""

    arrival: Array
    """The one that must come before the next renewal."""
    horizon: Array
    reached: Array

    def after(self, step: Step) -> "_Race":
        renewals = step.outcome
        arrival, arrivals = unrolled_scan(lambda time, gap: (time + gap, time), self.arrival, step.inputs.gaps)
        reached = self.reached | jnp.any((arrivals < renewals) & (arrivals <= self.horizon), axis=0)
        return _Race(arrival - renewals[-1], self.horizon - renewals[-1], reached)


class Supremum(AbstractProgram):
    """Whether Z reaches `level` by `horizon`: whether some arrival `level` + j precedes renewal j + 1."""

    servers: _BusyServers
    arrivals: Renewals
    level: np.ndarray
    horizon: np.ndarray

    def run(self, streams: Streams) -> Array:
        gaps = self.arrivals.later
        arrival = self.arrivals.first(streams.exponentials(Stream.START, 0, 1)[0])
        arrival += summed(gaps, streams.keys[Stream.GAPS], streams.replications, self.level - 1, streams.kernel).total
        race = _Race(arrival, jnp.full_like(arrival, self.horizon), jnp.zeros(streams.width, bool))
        observers = {"race": Fold(race, _Race.after)}

        def is_running(carry: Carry) -> Array:
            race = carry.observed["race"]
            return jnp.any((race.arrival <= race.horizon) & ~race.reached)

        source = _Source(self.servers.services.later, gaps)
        start = begin(self.servers, source, observers, streams, _WALK // BLOCK)
        return rollout(self.servers, source, observers, streams, start, is_running=is_running).observed["race"].reached


class _Counted(NamedTuple):
    """As [times, replications]."""

    times: Array
    """Counted from the last renewal."""
    renewals: Array

    def after(self, step: Step) -> "_Counted":
        more = jnp.sum(step.outcome[:, None] <= self.times, axis=0, dtype=jnp.int32)
        return _Counted(self.times - step.outcome[-1], self.renewals + more)


class RenewalCounts(AbstractProgram):
    """The renewals by each of some rising times."""

    servers: _BusyServers
    times: np.ndarray

    def run(self, streams: Streams) -> Array:
        times = jnp.broadcast_to(self.times[:, None], (self.times.size, streams.width))
        observers = {"counted": Fold(_Counted(times, jnp.zeros(times.shape, jnp.int32)), _Counted.after)}

        def is_running(carry: Carry) -> Array:
            return jnp.any(carry.observed["counted"].times[-1] >= 0)

        source = _Source(self.servers.services.later, None)
        start = begin(self.servers, source, observers, streams)
        end = rollout(self.servers, source, observers, streams, start, is_running=is_running)
        return end.observed["counted"].renewals


def _sizes(servers: int, arrivals: float) -> Sizes:
    """For walks of so many `arrivals`, each of which costs more with more servers."""
    is_short = arrivals * (1 + servers / 1000) < _LONG_WALK
    return Sizes(width_for(256 if is_short else LANES, 8 * (servers + BLOCK)), active_kernel())


_late_crossing = functools.lru_cache(maxsize=4)(late_crossing)


class SupremumSampler(AbstractSampler):
    """P(Z ever reaches `level`), run for so long that a later crossing has a chance under `cut`, if it can be.

    That chance is the bias, and is brought under `tolerance` times the answer once the answer is roughly known. Until
    then the answer is guessed to be a tenth.
    """

    name = "crude"

    def __init__(self, queue: Queue, servers: int, level: int, tolerance: float, cut: float | None = None) -> None:
        unit = queue.gaps.mean
        times, chances = _late_crossing(queue.gaps, queue.service, servers, level)
        longest = max(int(np.searchsorted(times, MOST_CUSTOMERS * unit)) - 1, 0)
        index = min(int(np.searchsorted(-chances, -(cut or tolerance / 10))), longest)
        horizon = float(times[index]) / unit
        self._with_cut = functools.partial(SupremumSampler, queue, servers, level, tolerance)
        self._tolerance = tolerance
        self._cut = float(chances[index])
        self._can_refine = index < longest
        program = Supremum(
            sizes=_sizes(servers, horizon),
            servers=_BusyServers.of(queue, servers),
            arrivals=Renewals.of(queue.gaps, unit),
            level=np.array(level, np.int32),
            horizon=np.array(horizon, np.float32),
        )
        self.program: Supremum = jax.device_put(program)
        self.width = program.sizes.width

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        return np.zeros(self.width), self.program.fetch(keys, first)[None]

    def bias(self, moments: Moments, answer: int) -> float:
        return self._cut / float(moments.mean[0])

    def refined(self, moments: Moments) -> "SupremumSampler | None":
        if not self._can_refine or self.bias(moments, 0) <= self._tolerance:
            return None
        return self._with_cut(self._tolerance * float(moments.mean[0]) / 2)

    def unseen(self, moments: Moments, answer: int) -> float:
        return 1 / moments.count + (0.0 if moments.mean[0] else self._cut)


class FixedTimeSampler(AbstractUnbiasedSampler):
    """P(Z is at `level` or above at one time), times exp(log_factor), for Poisson arrivals.

    Every time gives a lower bound on the best one's chance. It is picked by a pilot run of its own, since picking it
    from the same replications would bias the bound upward. The arrivals are averaged out (conditional Monte Carlo).
    """

    name = "crude"

    def __init__(self, queue: Queue, level: int, log_factor: float, seed: int) -> None:
        draining = level * queue.service.mean / (queue.servers - queue.offered_load)
        times = np.minimum(draining * _PILOT_TIMES, MOST_CUSTOMERS * queue.service.mean / queue.servers)
        self._times = times / queue.gaps.mean
        self._level = level
        self._log_factor = log_factor
        self._seed = seed
        self._servers = jax.device_put(_BusyServers.of(queue, int(queue.servers)))
        self._sizes = _sizes(int(queue.servers), self._times[-1])
        self.width = self._sizes.width

    def widened(self, width: int) -> Self:
        twin = copy.copy(self)
        twin.width = width
        return twin

    def bytes_per_lane(self) -> int:
        return self._best[0].widened(self.width).bytes_per_lane()

    @functools.cached_property
    def _best(self) -> tuple[RenewalCounts, Floats]:
        """The program for the time that the pilot picks, and that time."""
        keys = make_keys(self._seed, _PILOT_STAGE)
        width = self._sizes.width
        program = self._program(self._times).widened(width)
        pilot = [self._chances(program, self._times, keys, chunk * width) for chunk in range(_PILOT_CHUNKS)]
        time = self._times[[np.hstack(pilot).mean(axis=1).argmax()]]
        return self._program(time), time

    def _program(self, times: Floats) -> RenewalCounts:
        return jax.device_put(RenewalCounts(self._sizes, self._servers, times.astype(np.float32)))

    def _chances(self, program: RenewalCounts, times: Floats, keys: NDArray[np.uint32], first: int) -> Floats:
        """That the arrivals by each time, in mean gaps, are at least `level` more than the renewals."""
        return gammainc(self._level + program.fetch(keys, first), times[:, None])

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        program, time = self._best
        return np.zeros(self.width), self._chances(program.widened(self.width), time, keys, first)

    def log_scale(self, answer: int) -> float:
        return self._log_factor

    def unseen(self, moments: Moments, answer: int) -> float:
        return 1 / moments.count
