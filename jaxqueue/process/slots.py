"""One slot: the paper's Algorithms A and C.

Row i of a state or a batch counts the customers with i + 1 slots of service left. Those of row 0 leave next.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.choices import choice_edges, choose
from ..engine.counts import PoissonTable, SplittableKey, binomial, hypergeometric
from ..model.checks import Floats, InputError
from ..model.laws import AbstractDiscreteLaw
from ..model.queue import Queue
from ..model.varying import PhaseServices, Slotted

GREATEST_BATCH = 2**22
"""Float32 counts exactly up to four times this."""
_BATCH, _PUSH, _LOSE, _PHASE, _FIRST_PHASE = range(5)


def is_counted(queue: Queue) -> bool:
    return isinstance(queue.arrivals, Slotted) and queue.waiting_room == 0


def batch_means(queue: Queue) -> Floats:
    """The mean batch, as [row, phase]."""
    arrivals, service = queue.arrivals, queue.service
    assert isinstance(arrivals, Slotted) and isinstance(service, AbstractDiscreteLaw)
    if arrivals.rates.max() > GREATEST_BATCH:
        raise InputError(f"Slotted rates must be at most {GREATEST_BATCH:,} to simulate, not {arrivals.rates.max():g}")
    laws = service.laws if isinstance(service, PhaseServices) else (service,) * arrivals.rates.size
    means = np.zeros((int(max(law.support[1] for law in laws)), len(laws)))
    for phase, law in enumerate(laws):
        values, probs = law.atoms()
        means[values.astype(int) - 1, phase] = probs * arrivals.rates[phase]
    return means


def lasting_means(queue: Queue) -> Floats:
    """The mean number of a batch who are still present some slots later, as [lag, phase]."""
    return np.cumsum(batch_means(queue)[::-1], axis=0)[::-1]


def from_row_on(counts: Array) -> Array:
    return jnp.cumsum(counts[::-1], axis=0)[::-1]


def shifted(counts: Array) -> Array:
    return jnp.vstack([counts[1:], 0 * counts[:1]])


class Push(NamedTuple):
    """Customers who must be present at a later slot, and have yet to be placed."""

    left: Array
    later: Array
    """For each lag before that slot, the mean number that the slots after it bring."""

    @staticmethod
    def of(total: Array, means: Array) -> "Push":
        """`means` is the mean number that each lag brings."""
        return Push(total, jnp.cumsum(jnp.vstack([0 * means[:1], means[:-1]]), axis=0))


class Slots(eqx.Module):
    means: np.ndarray
    lasting: np.ndarray
    batches: PoissonTable
    by_time: np.ndarray
    successors: np.ndarray
    servers: np.ndarray

    def __init__(self, queue: Queue) -> None:
        assert isinstance(queue.arrivals, Slotted)
        means = batch_means(queue)
        self.means, self.lasting = means.astype(np.float32), lasting_means(queue).astype(np.float32)
        self.batches, self.servers = PoissonTable(means), np.array(queue.servers, np.float32)
        self.by_time, self.successors = (
            choice_edges(queue.arrivals.phase_shares),
            choice_edges(queue.arrivals.transition),
        )

    @property
    def rows(self) -> int:
        return len(self.means)

    def empty(self, width: int) -> Array:
        return jnp.zeros((self.rows, width), jnp.float32)

    def first_phase(self, dice: SplittableKey) -> Array:
        return choose(self.by_time, dice.fork(0, _FIRST_PHASE).exponentials(1)[0])

    def next_phase(self, dice: SplittableKey, slot: Array, phase: Array) -> Array:
        return choose(jnp.asarray(self.successors)[phase], dice.fork(slot, _PHASE).exponentials(1)[0])

    def batch(self, dice: SplittableKey, slot: Array, phase: Array) -> Array:
        return self.batches(phase, dice.fork(slot, _BATCH).exponentials(self.rows))

    def pushed(self, dice: SplittableKey, slot: Array, phase: Array, lag: Array, push: Push) -> tuple[Array, Push]:
        """A batch given how many of it and of later ones are present `lag` slots on. Out of range, a plain one.

        This is Algorithm C's multinomial, taken one cell at a time.
        """
        batch, is_near = self.batch(dice, slot, phase), (lag >= 0) & (lag < self.rows)
        lag = jnp.broadcast_to(jnp.where(is_near, lag, self.rows), phase.shape)
        later = jnp.take_along_axis(push.later, jnp.minimum(lag, self.rows - 1)[None], axis=0)[0]

        def place(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            batch, left = carry
            mean, lasting = (jnp.asarray(means)[row, phase] for means in (self.means, self.lasting))
            chance = jnp.where((row >= lag) & (mean > 0), mean / (lasting + later), 0)
            placed = binomial(dice.fork(slot, _PUSH).fork(row), left, jnp.minimum(chance, 1))
            return batch.at[row].set(jnp.where(row >= lag, placed, batch[row])), left - placed

        batch, left = lax.fori_loop(lag.min(), jnp.int32(self.rows), place, (batch, push.left))
        return batch, push._replace(left=left)

    def admit(
        self, dice: SplittableKey, slot: Array, held: Array, batch: Array, taken: Array | float = 0
    ) -> tuple[Array, Array]:
        """The next state and the number lost, who are picked from the batch at random. Some servers may be `taken`."""
        held = shifted(held)
        lost = jnp.maximum(held.sum(axis=0) + batch.sum(axis=0) + taken - self.servers, 0)

        def lose(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            row, batch, others, left = carry
            gone = hypergeometric(dice.fork(slot, _LOSE).fork(row), batch[row], others - batch[row], left)
            return row + 1, batch.at[row].add(-gone), others - batch[row], left - gone

        start = jnp.int32(0), batch, batch.sum(axis=0), lost
        return held + lax.while_loop(lambda carry: (carry[3] > 0).any() & (carry[0] < self.rows), lose, start)[1], lost


class CoalescenceCertificate(NamedTuple):
    """Proof that a start from empty is forgotten.

    The queue that turns nobody away holds at least as many as this one would from any start. Once it has stayed within
    the servers for a longest service, with its own start gone, all of them agree.
    """

    unlimited: Array
    calm: Array
    is_settled: Array

    @staticmethod
    def of(empty: Array) -> "CoalescenceCertificate":
        return CoalescenceCertificate(
            empty, jnp.full(empty.shape[1], -len(empty), jnp.int32), jnp.zeros(empty.shape[1], bool)
        )

    def after(self, batch: Array, servers: Array | np.ndarray) -> "CoalescenceCertificate":
        unlimited = shifted(self.unlimited) + batch
        calm = jnp.where(unlimited.sum(axis=0) <= servers, self.calm + 1, jnp.minimum(self.calm + 1, 0))
        return CoalescenceCertificate(unlimited, calm, self.is_settled | (calm >= len(batch)))
