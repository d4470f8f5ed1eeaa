"""One cycle of a slotted queue under importance sampling.

Algorithm B of Blanchet, Glynn and Lam, "Rare Event Simulation for a Slotted Time M/G/s Model" (2009), given the path of
phases as in their section 5. Let h(k, state) be the chance that a queue with unlimited servers holds more than s at
slot k, and p a power law. A horizon k is drawn in proportion to p(k) h(k, start), and the batches are drawn given that
overflow, until the first loss. The likelihood ratio of that mixture is

    sum over k of p(k) h(k, start) / sum over later k of p(k) h(k, state at the first loss),

and the estimate is that times the number lost in the cycle. Every path with a loss by the last horizon can be drawn, so
it is unbiased but for cycles that first overflow later, whose share is bounded.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

from ...engine.counts import log_poisson_tail, poisson_at_least
from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments, Outcomes
from ...engine.program import AbstractProgram, Sizes
from ...engine.sampler import AbstractSampler, width_for
from ...engine.streams import Stream, Streams
from ...engine.twins import unrolled_scan
from ...model.checks import Floats, InputError
from ...model.queue import Queue
from ...process.rollout import begin, rollout
from ...process.slots import Batch, BatchSource, Coalescence, Push, Slots, from_row_on, key_of, lasting_means, shifted
from ..proposal import guess_poisson_tail
from ..slotted.plan import LONGEST_PAST, settling_slots
from .constants import MOST_HORIZONS, Cycles

_BAND = 1.25
"""In deviations of the number present. A wider set needs fewer horizons, but cycles start from less typical states."""
_POWER = 2.1
"""Of the horizon's law. The paper asks for more than 2."""
_LEAST_ROUNDS = 4
"""The horizons cover at least this many longest services."""


class _SlotPhase(NamedTuple):
    slot: Array
    phase: Array


class _Phases(NamedTuple):
    """The cycle's source: the untilted path of phases after `start`. The batches depend on the process's state."""

    slots: Slots
    start: Array

    def init(self, streams: Streams) -> Array:
        return self.start

    def draw(self, phase: Array, streams: Streams, index: Array) -> tuple[Array, _SlotPhase, None]:
        phase = self.slots.next_phase(key_of(streams, Stream.GAPS), index, phase)
        return phase, _SlotPhase(index, phase), None

    def at(self, slots: Array, streams: Streams) -> Array:
        """The phases that it will give at `slots`, which count from 1."""

        def advance(phase: Array, slot: Array) -> tuple[Array, Array]:
            phase, _, _ = self.draw(phase, streams, slot)
            return phase, phase

        _, phases = unrolled_scan(advance, self.start, slots)
        return phases


class _Cycle(NamedTuple):
    held: Array
    going: Array
    push: Push
    lost: Array
    overflow_slot: Array
    """That of the first loss."""
    overflow: Array
    """The state at that slot, had nobody been turned away."""


def _is_in_set(held: Array, ceilings: np.ndarray) -> Array:
    return (from_row_on(held) <= ceilings[:, None]).all(axis=0)


class _TiltedCycle(NamedTuple):
    """The process: batches given an overflow at `horizon`, until the first loss, and none once back in the set."""

    slots: Slots
    ceilings: np.ndarray
    horizon: Array
    start: _Cycle

    def init(self, streams: Streams) -> _Cycle:
        return self.start

    def step(self, cycle: _Cycle, inputs: _SlotPhase, streams: Streams) -> tuple[_Cycle, None]:
        key = key_of(streams, Stream.GAPS)
        lag = jnp.where(cycle.going & (cycle.lost == 0), self.horizon - inputs.slot, -1)
        batch, push = self.slots.pushed(key, inputs.slot, inputs.phase, lag, cycle.push)
        held, outcome = self.slots.step(cycle.held, Batch(jnp.where(cycle.going, batch, 0), key, inputs.slot), streams)
        is_first = (cycle.lost == 0) & (outcome.lost > 0)
        later = _Cycle(
            held=held,
            going=cycle.going & ~_is_in_set(held, self.ceilings),
            push=push,
            lost=cycle.lost + outcome.lost,
            overflow_slot=jnp.where(is_first, inputs.slot, cycle.overflow_slot),
            overflow=jnp.where(is_first, shifted(cycle.held) + batch, cycle.overflow),
        )
        return later, None


class _Prospects(NamedTuple):
    """As [horizons, replications]."""

    logs: Array
    """log p(k) h(k), with h of the paper's equation (4)."""
    needed: Array
    """How many more must be present."""


class SlotCycleOutcomes(NamedTuple):
    log_ratios: Array
    lost: Array
    is_settled: Array
    """Whether the cycle's start has a coalescence certificate."""


class SlotCycleProgram(AbstractProgram):
    """A plain warm-up from empty, and then a cycle if the queue is in the recurrent set."""

    slots: Slots
    ceilings: np.ndarray
    """The recurrent set: at most so many with more than 0, 1, ... slots left."""
    log_horizons: np.ndarray
    warm_up: np.ndarray

    def run(self, streams: Streams) -> SlotCycleOutcomes:
        slots = self.slots
        plain = BatchSource(slots, stream=Stream.PHASES)
        observers = {"certificate": Coalescence(slots)}
        warm = rollout(slots, plain, observers, streams, begin(slots, plain, observers, streams), stop=self.warm_up)
        source = _Phases(slots, warm.source)
        phases = source.at(self._horizons[:, 0], streams)

        zeros = jnp.zeros(streams.width, jnp.int32)
        prospects = self._prospects(phases, zeros, warm.state)
        horizon, push = self._aim(phases, prospects, streams)
        first = _Cycle(
            held=warm.state,
            going=_is_in_set(warm.state, self.ceilings) & (prospects.logs.max(axis=0) > -jnp.inf),
            push=push,
            lost=zeros.astype(jnp.float32),
            overflow_slot=zeros,
            overflow=slots.init(streams),
        )
        cycle = _TiltedCycle(slots, self.ceilings, horizon, first)
        start = begin(cycle, source, {}, streams, index=1)
        end = rollout(cycle, source, {}, streams, start, is_running=lambda now: now.state.going.any()).state
        at_loss = self._prospects(phases, end.overflow_slot, end.overflow)
        log_ratios = jax.nn.logsumexp(prospects.logs, axis=0) - jax.nn.logsumexp(at_loss.logs, axis=0)
        is_settled = warm.observed["certificate"].is_settled
        return SlotCycleOutcomes(jnp.where(end.lost > 0, log_ratios, 0), end.lost, is_settled)

    @property
    def _horizons(self) -> Array:
        """A column of the slots from 1 on."""
        return jnp.arange(1, self.log_horizons.size + 1, dtype=jnp.int32)[:, None]

    def _prospects(self, phases: Array, now: Array, counts: Array) -> _Prospects:
        """From the state `counts` at slot `now`."""
        slots = self.slots
        horizons = self._horizons

        def add_lag(lag: Array, means: Array) -> Array:
            brought = jnp.roll(jnp.asarray(slots.lasting)[lag][phases], lag, axis=0)
            return means + jnp.where(horizons - lag > now, brought, 0)

        means = lax.fori_loop(jnp.int32(0), jnp.int32(slots.rows), add_lag, jnp.zeros(phases.shape, jnp.float32))
        staying = jnp.vstack([from_row_on(counts), jnp.zeros_like(counts[0])])
        needed = slots.servers + 1 - jnp.take_along_axis(staying, jnp.clip(horizons - now, 0, slots.rows), axis=0)
        logs = self.log_horizons[:, None] + log_poisson_tail(means, needed)
        return _Prospects(jnp.where((horizons >= now) & ((means > 0) | (needed < 1)), logs, -jnp.inf), needed)

    def _aim(self, phases: Array, prospects: _Prospects, streams: Streams) -> tuple[Array, Push]:
        """The horizon, by the paper's (7), and how many are to come and be present then: the start of Algorithm C."""
        key = key_of(streams, Stream.START)
        logs = prospects.logs
        # The Gumbel-max trick: the greatest of these falls at each horizon in proportion to its chance.
        scores = logs - jnp.maximum(logs.max(axis=0), -1e30) - jnp.log(key.exponentials(len(logs)))
        horizon = jnp.where(scores == scores.max(axis=0), self._horizons, 1).max(axis=0)
        lags = jnp.arange(self.slots.rows, dtype=jnp.int32)[:, None]
        near = jnp.take_along_axis(phases, jnp.maximum(horizon - 1 - lags, 0), axis=0)
        means = jnp.where(lags < horizon, jnp.asarray(self.slots.lasting)[lags, near], 0)
        needed = jnp.take_along_axis(prospects.needed, horizon[None] - 1, axis=0)[0]
        return horizon, Push.of(poisson_at_least(key.fork(1), means.sum(axis=0), needed), means)


class SlotCycleSampler(AbstractSampler):
    """The answer is the number lost. "unsettled" is its part from replications that may still show their start."""

    name = "cycles"

    def __init__(self, queue: Queue, constants: Cycles, tolerance: float, warm_up: int = 0, horizons: int = 0) -> None:
        for name in constants.given.keys() - {"band", "horizons"}:
            raise InputError(f"Cycles {name} does not apply to Slotted arrivals; only band and horizons do")
        self._queue = queue
        self._constants = constants
        self._tolerance = tolerance
        means = np.cumsum(lasting_means(queue).max(axis=1)[::-1])[::-1]
        most = means[0]
        rows = self._rows = means.size
        slack = (constants.band or _BAND) * math.sqrt(most) + 1 / 3
        # Doob's inequality bounds the chance of being outside the set a longest service on, from any state.
        self._log_outside = slack - (most + slack) * math.log1p(slack / most)
        # The mean number lost in a slot is at most that by which a Poisson of the greatest mean passes the servers.
        # Twenty deviations hold all of that sum.
        counts = np.arange(queue.servers + 1, max(most, queue.servers) + 20 * most**0.5 + 50)
        log_probs = counts * math.log(most) - most - gammaln(counts + 1)
        self._log_most_lost = float(logsumexp(log_probs, b=counts - queue.servers))
        # A first guess at enough horizons, which trusts the answer to be within e^6 of that bound. `bias` checks it.
        usual = float(guess_poisson_tail(np.array(queue.offered_load), queue.servers + 1))
        rounds = (math.log(tolerance / rows) - min(self._log_most_lost - usual, 6)) / self._log_outside + 2
        enough = min(bucket(int(rows * max(rounds, _LEAST_ROUNDS))), MOST_HORIZONS)
        self._horizons = horizons or constants.horizons or enough
        self._warm_up = warm_up or settling_slots(queue, tolerance)
        self.width = width_for(256, 64 * self._horizons)
        beyond = np.arange(1.0, self._horizons + 2) ** -_POWER
        program = SlotCycleProgram(
            sizes=Sizes(self.width, active_kernel()),
            slots=Slots(queue),
            ceilings=(means + slack).astype(np.float32),
            log_horizons=np.log(-np.diff(beyond)).astype(np.float32),
            warm_up=np.array(self._warm_up, np.int32),
        )
        self.program: SlotCycleProgram = jax.device_put(program)

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        cycles = self.program.fetch(keys, first)
        return cycles.log_ratios, {"answers": cycles.lost, "unsettled": cycles.lost * (1 - cycles.is_settled)}

    def log_scale(self, answer: int) -> float:
        return math.log(self._queue.mean_gap)

    def _biases(self, moments: Moments) -> tuple[float, float]:
        """From the start, and a bound on that from the last horizon.

        A loss in slot n needs the cycle to outlast slot n - m, and then m batches that are independent of that.
        """
        mean = max(float(moments.mean[0]), 1e-300)
        rounds = max(self._horizons // self._rows - 1, 0)
        log_slots = rounds * self._log_outside + math.log(self._rows / -math.expm1(self._log_outside))
        log_late = log_slots + self._log_most_lost
        return moments.share_of("unsettled"), math.exp(min(log_late - moments.log_scale - math.log(mean), 50))

    def bias(self, moments: Moments, answer: int) -> float:
        return sum(self._biases(moments))

    def refined(self, moments: Moments) -> "SlotCycleSampler | None":
        start, late = self._biases(moments)
        warm_up = 4 * self._warm_up if start > late else self._warm_up
        horizons = self._horizons if start > late else 2 * self._horizons
        if warm_up > LONGEST_PAST or horizons > (self._constants.horizons or MOST_HORIZONS):
            return None
        return SlotCycleSampler(self._queue, self._constants, self._tolerance, warm_up, horizons)
