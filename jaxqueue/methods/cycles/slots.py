"""Algorithm B of Blanchet, Glynn and Lam, given the path of phases as in their section 5."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

from ...engine.counts import SplittableKey, log_poisson_tail, poisson_at_least
from ...engine.lookup import bucket
from ...engine.moments import Moments
from ...engine.sampler import AbstractSampler, width_for
from ...engine.streams import Stream, Streams, numbered
from ...model.checks import Floats, InputError
from ...model.queue import Queue
from ...process.rollout import begin, rollout
from ...process.slots import Batch, BatchSource, Coalescence, Push, Slots, from_row_on, lasting_means, shifted
from ..proposal import guess_poisson_tail
from ..slotted.plan import LONGEST_PAST, settling_slots
from .constants import MOST_HORIZONS, Cycles

_BAND = 1.25
_POWER = 2.1
"""Of the horizon's law. The paper asks for more than 2."""


class Plan(NamedTuple):
    slots: Slots
    ceilings: np.ndarray
    """The recurrent set: at most so many with more than 0, 1, ... slots left."""
    log_horizons: np.ndarray
    warm_up: np.ndarray


@functools.partial(jax.jit, static_argnames="width")
def run_slot_cycle(plan: Plan, keys: Array, first: Array, *, width: int) -> tuple[Array, Array, Array]:
    """The log likelihood ratio, the number lost in the cycle, and whether its start is proved steady."""
    slots, replications = plan.slots, numbered(first, width)
    dice, planning = (SplittableKey(keys[stream], replications) for stream in (Stream.GAPS, Stream.START))
    horizons = jnp.arange(1, plan.log_horizons.size + 1, dtype=jnp.int32)[:, None]

    streams = Streams(keys, replications, "jax")
    source = BatchSource(slots, stream=Stream.PHASES)
    observers = {"certificate": Coalescence(slots)}
    warmed = rollout(slots, source, observers, streams, begin(slots, source, observers, streams), plan.warm_up)
    empty, start, phase, certificate = slots.init(streams), warmed.state, warmed.source, warmed.observed["certificate"]
    phases = lax.scan(lambda phase, slot: (slots.next_phase(dice, slot, phase),) * 2, phase, horizons[:, 0])[1]

    def prospects(now: Array, counts: Array) -> tuple[Array, Array]:
        """For each horizon: log h of (4), and how many more must be present. `counts` is the state at slot `now`."""

        def add_lag(lag: Array, means: Array) -> Array:
            brought = jnp.roll(jnp.asarray(slots.lasting)[lag][phases], lag, axis=0)
            return means + jnp.where(horizons - lag > now, brought, 0)

        means = lax.fori_loop(jnp.int32(0), jnp.int32(slots.rows), add_lag, jnp.zeros(phases.shape, jnp.float32))
        staying = jnp.vstack([from_row_on(counts), empty[0]])
        needed = slots.servers + 1 - jnp.take_along_axis(staying, jnp.clip(horizons - now, 0, slots.rows), axis=0)
        logs = plan.log_horizons[:, None] + log_poisson_tail(means, needed)
        return jnp.where((horizons >= now) & ((means > 0) | (needed < 1)), logs, -jnp.inf), needed

    # Step 1, by (7), and the first part of Algorithm C.
    logs, needed = prospects(jnp.zeros(width, jnp.int32), start)
    scores = logs - jnp.maximum(logs.max(axis=0), -1e30) - jnp.log(planning.exponentials(horizons.size))
    horizon = jnp.where(scores == scores.max(axis=0), horizons, 1).max(axis=0)
    lags = jnp.arange(slots.rows, dtype=jnp.int32)[:, None]
    near = jnp.take_along_axis(phases, jnp.maximum(horizon - 1 - lags, 0), axis=0)
    means = jnp.where(lags < horizon, jnp.asarray(slots.lasting)[lags, near], 0)
    total = poisson_at_least(
        planning.fork(1), means.sum(axis=0), jnp.take_along_axis(needed, horizon[None] - 1, axis=0)[0]
    )

    def is_in_set(held: Array) -> Array:
        return (from_row_on(held) <= plan.ceilings[:, None]).all(axis=0)

    def one(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        slot, going, held, phase, push, lost, overflow_slot, overflow = carry
        phase = slots.next_phase(dice, slot, phase)
        batch, push = slots.pushed(dice, slot, phase, jnp.where(going & (lost == 0), horizon - slot, -1), push)
        after, outcome = slots.step(held, Batch(jnp.where(going, batch, 0), dice, slot), streams)
        now = outcome.lost
        is_first = (lost == 0) & (now > 0)
        overflow_slot, overflow = (
            jnp.where(is_first, slot, overflow_slot),
            jnp.where(is_first, shifted(held) + batch, overflow),
        )
        return slot + 1, going & ~is_in_set(after), after, phase, push, lost + now, overflow_slot, overflow

    going = is_in_set(start) & (logs.max(axis=0) > -jnp.inf)
    carry: tuple[Any, ...] = jnp.int32(1), going, start, phase, Push.of(total, means), empty[0], 0 * horizon, empty
    lost, overflow_slot, overflow = lax.while_loop(lambda carry: carry[1].any(), one, carry)[5:]
    log_ratio = jax.nn.logsumexp(logs, axis=0) - jax.nn.logsumexp(prospects(overflow_slot, overflow)[0], axis=0)
    return jnp.where(lost > 0, log_ratio, 0), lost, certificate.is_settled


class SlotCycleSampler(AbstractSampler):
    """Columns: the number lost, and the part of it from replications that may remember their start."""

    name = "cycles"

    def __init__(self, queue: Queue, constants: Cycles, tolerance: float, warm_up: int = 0, horizons: int = 0) -> None:
        for name in constants.given.keys() - {"band", "horizons"}:
            raise InputError(f"Cycles {name} does not apply to Slotted arrivals; only band and horizons do")
        self._queue, self._constants, self._tolerance = queue, constants, tolerance
        means = np.cumsum(lasting_means(queue).max(axis=1)[::-1])[::-1]
        slack, rows = (constants.band or _BAND) * math.sqrt(means[0]) + 1 / 3, means.size
        # Doob's inequality bounds the chance of being outside the set a longest service on, from any state.
        self._log_outside = slack - (means[0] + slack) * math.log1p(slack / means[0])
        # The mean number lost in a slot is at most that by which a Poisson of the greatest mean passes the servers.
        counts = np.arange(queue.servers + 1, max(means[0], queue.servers) + 20 * means[0] ** 0.5 + 50)
        log_probs = counts * math.log(means[0]) - means[0] - gammaln(counts + 1)
        self._log_most_lost = float(logsumexp(log_probs, b=counts - queue.servers))
        usual = float(guess_poisson_tail(np.array(queue.offered_load), queue.servers + 1))
        rounds = (math.log(tolerance / rows) - min(self._log_most_lost - usual, 6)) / self._log_outside + 2
        self._horizons = horizons or constants.horizons or min(bucket(int(rows * max(rounds, 4))), MOST_HORIZONS)
        self._rows, self._warm_up = rows, warm_up or settling_slots(queue, tolerance)
        beyond = np.arange(1.0, self._horizons + 2) ** -_POWER
        arrays = np.float32(means + slack), np.float32(np.log(-np.diff(beyond))), np.int32(self._warm_up)
        self._plan = jax.device_put(Plan(Slots(queue), *map(np.asarray, arrays)))
        self.width = width_for(256, 64 * self._horizons)

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        log_ratios, lost, is_settled = jax.device_get(
            run_slot_cycle(self._plan, keys, np.uint32(first), width=self.width)
        )
        return log_ratios.astype(np.float64), np.array([lost, lost * ~is_settled], np.float64)

    def log_scale(self, answer: int) -> float:
        return math.log(self._queue.mean_gap)

    def _biases(self, moments: Moments) -> tuple[float, float]:
        """From the start, and a bound on that from the last horizon.

        A loss in slot n needs the cycle to outlast slot n - m, and then m batches that are independent of that.
        """
        mean, rounds = max(float(moments.mean[0]), 1e-300), max(self._horizons // self._rows - 1, 0)
        log_late = (
            rounds * self._log_outside + math.log(self._rows / -math.expm1(self._log_outside)) + self._log_most_lost
        )
        return float(moments.mean[1] / mean), math.exp(min(log_late - moments.log_scale - math.log(mean), 50))

    def bias(self, moments: Moments, answer: int) -> float:
        return sum(self._biases(moments))

    def refined(self, moments: Moments) -> "SlotCycleSampler | None":
        start, late = self._biases(moments)
        warm_up, horizons = (4 * self._warm_up, self._horizons) if start > late else (self._warm_up, 2 * self._horizons)
        if warm_up > LONGEST_PAST or horizons > (self._constants.horizons or MOST_HORIZONS):
            return None
        return SlotCycleSampler(self._queue, self._constants, self._tolerance, warm_up, horizons)
