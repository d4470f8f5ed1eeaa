"""Plain simulation of slots."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ...engine.counts import SplittableKey
from ...engine.moments import Moments
from ...engine.sampler import AbstractSampler, AbstractUnbiasedSampler, width_for
from ...engine.streams import Stream, numbered
from ...model.checks import Floats, InputError
from ...model.metrics import AbstractMetric, InSystemAtLeast, Loss, MeanBusy, OverflowBy
from ...model.queue import Queue
from ...process.slots import Slots
from ..method import outspends

_STRETCHES = 4
_LONGEST_WARM_UP = 2**16
ROW_COST = 8
"""Of one row of one slot, in plain customers."""


def _slot(
    slots: Slots, dice: SplittableKey, slot: Array, held: Array, phase: Array, taken: Array | float = 0
) -> tuple[Array, ...]:
    phase = slots.next_phase(dice, slot, phase)
    held, lost = slots.admit(dice, slot, held, slots.batch(dice, slot, phase), taken)
    return held, phase, lost


@functools.partial(jax.jit, static_argnames="width")
def run_slots(slots: Slots, levels: Array, ends: Array, keys: Array, first: Array, *, width: int) -> Array:
    """For each part of a replication: the number lost, the servers busy, and the slots at or above each level."""
    dice = SplittableKey(keys[Stream.GAPS], numbered(first, width))

    def one(slot: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        held, phase, lost = _slot(slots, dice, slot, *carry[:2])
        busy = held.sum(axis=0)
        return held, phase, carry[2] + jnp.vstack([lost, busy, (busy >= levels[:, None]).astype(jnp.float32)])

    def part(state: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], Array]:
        held, phase, sums = lax.fori_loop(span[0], span[1], one, (*state, jnp.zeros((2 + levels.size, width), "f4")))
        return (held, phase), sums

    return lax.scan(part, (slots.empty(width), slots.first_phase(dice)), jnp.stack([ends[:-1], ends[1:]], axis=1))[1]


class SlotSampler(AbstractSampler):
    """Columns: the answers, then how far each was off in the first stretch."""

    name = "crude"

    def __init__(
        self, queue: Queue, metrics: Sequence[AbstractMetric], budgets: Sequence[float], services: int = 16
    ) -> None:
        """The warm-up is as long as so many of the longest `services`."""
        for metric in metrics:
            if not isinstance(metric, Loss | MeanBusy | InSystemAtLeast):
                raise InputError(f"{metric!r} is not answered for Slotted arrivals with waiting_room=0")
        self._queue, self._metrics, self._budgets, self._services = queue, metrics, budgets, services
        slots, self.answers = Slots(queue), len(metrics)
        self._warm_up = slots.rows * services
        self._stretch = slots.rows * max(services, math.ceil(256 / slots.rows))
        ends = np.cumsum([0, self._warm_up, self._stretch, (_STRETCHES - 1) * self._stretch], dtype=np.int32)
        levels = np.array([getattr(metric, "k", 0) for metric in metrics], np.float32)
        self._rows = [
            0 if isinstance(metric, Loss) else 1 if isinstance(metric, MeanBusy) else 2 + i
            for i, metric in enumerate(metrics)
        ]
        self._cost = ROW_COST * slots.rows * int(ends[-1])
        self.width = width_for(128 if self._cost < 2**20 else 16, 16 * slots.rows)
        self._arguments = jax.device_put((slots, levels, ends))

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        sums = run_slots(*self._arguments, keys, np.uint32(first), width=self.width)
        _, early, late = np.asarray(sums, np.float64)[:, self._rows]
        means = (early + late) / (_STRETCHES * self._stretch)
        return np.zeros(self.width), np.vstack([means, early / self._stretch - means])

    def bias(self, moments: Moments, answer: int) -> float:
        return moments.clear_share(self.answers + answer, answer)

    def refined(self, moments: Moments) -> "SlotSampler | None":
        if self._warm_up >= _LONGEST_WARM_UP:
            return None
        return SlotSampler(self._queue, self._metrics, self._budgets, 4 * self._services)

    def is_hopeless(self, moments: Moments, answer: int) -> bool:
        return outspends(moments, answer, self._cost, self._budgets[answer])

    def log_scale(self, answer: int) -> float:
        return math.log(self._queue.mean_gap) if isinstance(self._metrics[answer], Loss) else 0.0

    def unseen(self, moments: Moments, answer: int) -> float:
        if not self._metrics[answer].is_probability:
            return math.inf
        return math.exp(-self.log_scale(answer)) / (moments.count * (_STRETCHES * self._stretch // self._warm_up))


def still_there(residuals: Array | np.ndarray, slot: Array) -> Array:
    """How many of the given state hold a server at a slot. `residuals` is sorted."""
    return (residuals.size - jnp.searchsorted(residuals, slot.astype(jnp.float32), side="right")).astype(jnp.float32)


def given_rows(metric: OverflowBy) -> np.ndarray:
    return np.sort(np.ceil(np.minimum(np.append(0.0, metric.residuals), 1e30))).astype(np.float32)


@functools.partial(jax.jit, static_argnames="width")
def run_slots_until(slots: Slots, residuals: Array, last: Array, keys: Array, first: Array, *, width: int) -> Array:
    dice = SplittableKey(keys[Stream.GAPS], numbered(first, width))

    def one(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        slot, held, phase, has_lost = carry
        held, phase, lost = _slot(slots, dice, slot, held, phase, still_there(residuals, slot))
        return slot + 1, held, phase, has_lost | (lost > 0)

    start: tuple[Array, ...] = jnp.int32(1), slots.empty(width), slots.first_phase(dice), jnp.zeros(width, bool)
    return lax.while_loop(lambda carry: (carry[0] <= last) & ~carry[3].all(), one, start)[3]


class SlotOverflowSampler(AbstractUnbiasedSampler):
    name = "crude"

    def __init__(self, queue: Queue, metric: OverflowBy, budget: float) -> None:
        slots = Slots(queue)
        self._cost, self._budget = ROW_COST * slots.rows * metric.t, budget
        self.width = width_for(2048 if self._cost < 2**14 else 64, 16 * slots.rows)
        self._arguments = jax.device_put((slots, given_rows(metric), np.int32(min(metric.t, 2**31 - 2))))

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        lost = run_slots_until(*self._arguments, keys, np.uint32(first), width=self.width)
        return np.zeros(self.width), np.asarray(lost, np.float64)[None]

    def is_hopeless(self, moments: Moments, answer: int) -> bool:
        return outspends(moments, answer, self._cost, self._budget)

    def unseen(self, moments: Moments, answer: int) -> float:
        return 1 / moments.count
