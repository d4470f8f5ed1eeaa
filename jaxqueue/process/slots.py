"""`Slotted` arrivals with no waiting room, as counts: Algorithms A and C of Blanchet, Glynn and Lam (2009).

Row i of a state or a batch counts the customers with i + 1 slots of service left. Those of row 0 leave next.
"""

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.choices import choice_edges, choose
from ..engine.counts import PoissonTable, SplittableKey, binomial, hypergeometric
from ..engine.quantiles import LONGEST
from ..engine.streams import Stream, Streams
from ..model.checks import Floats, InputError
from ..model.laws import AbstractDiscreteLaw
from ..model.metrics import OverflowBy
from ..model.metrics.occupancy import AbstractTimeShare
from ..model.queue import Queue
from ..model.record import Backlog, Record
from ..model.varying import PhaseServices, Slotted
from .observables import AbstractObservable
from .rollout import Step

GREATEST_BATCH = 2**22
"""Float32 counts exactly up to four times this."""
ROW_COST = 8
"""Of one row of one slot, in customers of the recursion."""


class _Draw(enum.IntEnum):
    """What a slot's key is forked for."""

    BATCH = 0
    PUSH = 1
    LOSE = 2
    PHASE = 3
    FIRST_PHASE = 4


def is_counted(queue: Queue) -> bool:
    return isinstance(queue.arrivals, Slotted) and queue.waiting_room == 0


def key_of(streams: Streams, stream: Stream) -> SplittableKey:
    return SplittableKey(streams.keys[stream], streams.replications)


def batch_means(queue: Queue) -> Floats:
    """The mean batch, as [row, phase]."""
    assert isinstance(queue.arrivals, Slotted) and isinstance(queue.service, AbstractDiscreteLaw)
    rates = queue.arrivals.rates
    if rates.max() > GREATEST_BATCH:
        raise InputError(f"Slotted rates must be at most {GREATEST_BATCH:,} to simulate, not {rates.max():g}")
    laws = queue.service.laws if isinstance(queue.service, PhaseServices) else (queue.service,) * rates.size
    means = np.zeros((int(max(law.support[1] for law in laws)), len(laws)))
    for phase, law in enumerate(laws):
        values, probs = law.atoms()
        means[values.astype(int) - 1, phase] = probs * rates[phase]
    return means


def lasting_means(queue: Queue) -> Floats:
    """The mean number of a batch who are still present some slots later, as [lag, phase]."""
    return np.cumsum(batch_means(queue)[::-1], axis=0)[::-1]


def from_row_on(counts: Array) -> Array:
    return jnp.cumsum(counts[::-1], axis=0)[::-1]


def shifted(counts: Array) -> Array:
    """The state a slot later, before that slot's batch."""
    return jnp.vstack([counts[1:], 0 * counts[:1]])


def given_slots(metric: OverflowBy | None) -> np.ndarray:
    """The slots at which the customers of a given state leave, sorted, after a 0 that keeps the array from being
    empty."""
    residuals = np.zeros(0) if metric is None else metric.residuals
    return np.sort(np.ceil(np.minimum(np.append(0.0, residuals), LONGEST))).astype(np.float32)


def still_there(given: Array | np.ndarray, slot: Array) -> Array:
    """How many of the `given_slots` hold a server at a slot."""
    return (given.size - jnp.searchsorted(given, slot.astype(jnp.float32), side="right")).astype(jnp.float32)


class Push(NamedTuple):
    """Customers who must be present at a later slot, and have yet to be placed."""

    left: Array
    later: Array
    """For each lag before that slot, the mean number that the slots after it bring."""

    @staticmethod
    def of(total: Array, means: Array) -> "Push":
        """`means` is the mean number that each lag brings."""
        return Push(total, jnp.cumsum(jnp.vstack([0 * means[:1], means[:-1]]), axis=0))


class Batch(NamedTuple):
    """The inputs of one slot."""

    counts: Array
    key: SplittableKey
    slot: Array
    taken: Array | float = 0.0
    """The servers that customers of a given state still hold."""


class SlotOutcome(NamedTuple):
    """What became of a batch. Its record has a row for each length of service served, and then one for each lost."""

    batch: Array
    admitted: Array
    held: Array
    """The state after the slot."""
    lost: Array

    @property
    def weights(self) -> Array:
        """The number of customers that each row of the record stands for."""
        return jnp.vstack([self.admitted, self.batch - self.admitted])

    @property
    def record(self) -> Record:
        """The slot itself is the gap that leads up to the first row."""
        rows = jnp.arange(2 * len(self.batch), dtype=jnp.int32)[:, None]
        lost = rows >= len(self.batch)
        service = (rows % len(self.batch) + 1).astype(jnp.float32)
        gap = (rows == 0).astype(jnp.float32)
        return Record(gap, service, 0 * service, jnp.where(lost, 0, service), lost, jnp.zeros_like(lost))


class _Losing(NamedTuple):
    row: Array
    admitted: Array
    undecided: Array
    """The customers in this row and the later ones."""
    to_lose: Array


class Slots(eqx.Module):
    """The process of counts, and the tables from which its sources draw."""

    means: np.ndarray
    lasting: np.ndarray
    batches: PoissonTable
    by_time: np.ndarray
    successors: np.ndarray
    servers: np.ndarray

    def __init__(self, queue: Queue) -> None:
        assert isinstance(queue.arrivals, Slotted)
        means = batch_means(queue)
        self.means = means.astype(np.float32)
        self.lasting = lasting_means(queue).astype(np.float32)
        self.batches = PoissonTable(means)
        self.servers = np.array(queue.servers, np.float32)
        self.by_time = choice_edges(queue.arrivals.phase_shares)
        self.successors = choice_edges(queue.arrivals.transition)

    @property
    def rows(self) -> int:
        return len(self.means)

    def init(self, streams: Streams) -> Array:
        return jnp.zeros((self.rows, streams.width), jnp.float32)

    def step(self, state: Array, inputs: Batch, streams: Streams) -> tuple[Array, SlotOutcome]:
        """Those lost are picked from the batch at random, a row at a time."""
        staying = shifted(state)
        size = inputs.counts.sum(axis=0)
        lost = jnp.maximum(staying.sum(axis=0) + size + inputs.taken - self.servers, 0)

        def lose(losing: _Losing) -> _Losing:
            in_row = losing.admitted[losing.row]
            key = inputs.key.fork(inputs.slot, _Draw.LOSE).fork(losing.row)
            gone = hypergeometric(key, in_row, losing.undecided - in_row, losing.to_lose)
            admitted = losing.admitted.at[losing.row].add(-gone)
            return _Losing(losing.row + 1, admitted, losing.undecided - in_row, losing.to_lose - gone)

        def has_more(losing: _Losing) -> Array:
            return (losing.to_lose > 0).any() & (losing.row < self.rows)

        admitted = lax.while_loop(has_more, lose, _Losing(jnp.int32(0), inputs.counts, size, lost)).admitted
        held = staying + admitted
        return held, SlotOutcome(inputs.counts, admitted, held, lost)

    def first_phase(self, key: SplittableKey) -> Array:
        return choose(self.by_time, key.fork(0, _Draw.FIRST_PHASE).exponentials(1)[0])

    def next_phase(self, key: SplittableKey, slot: Array, phase: Array) -> Array:
        return choose(jnp.asarray(self.successors)[phase], key.fork(slot, _Draw.PHASE).exponentials(1)[0])

    def batch(self, key: SplittableKey, slot: Array, phase: Array) -> Array:
        return self.batches(phase, key.fork(slot, _Draw.BATCH).exponentials(self.rows))

    def pushed(self, key: SplittableKey, slot: Array, phase: Array, lag: Array, push: Push) -> tuple[Array, Push]:
        """A batch given how many of it and of later ones are present `lag` slots on. Out of range, a plain one.

        This is Algorithm C's multinomial, taken one cell at a time.
        """
        is_near = (lag >= 0) & (lag < self.rows)
        lag = jnp.broadcast_to(jnp.where(is_near, lag, self.rows), phase.shape)
        later = jnp.take_along_axis(push.later, jnp.minimum(lag, self.rows - 1)[None], axis=0)[0]

        def place(row: Array, batch_and_left: tuple[Array, Array]) -> tuple[Array, Array]:
            batch, left = batch_and_left
            mean = jnp.asarray(self.means)[row, phase]
            chance = jnp.where((row >= lag) & (mean > 0), mean / (jnp.asarray(self.lasting)[row, phase] + later), 0)
            placed = binomial(key.fork(slot, _Draw.PUSH).fork(row), left, jnp.minimum(chance, 1))
            return batch.at[row].set(jnp.where(row >= lag, placed, batch[row])), left - placed

        batch, left = lax.fori_loop(lag.min(), jnp.int32(self.rows), place, (self.batch(key, slot, phase), push.left))
        return batch, push._replace(left=left)


class BatchSource(eqx.Module):
    """The model's own batches. Its state is the phase."""

    slots: Slots
    given: np.ndarray | None = None
    """The `given_slots` of the state at slot 0, if it is not empty."""
    stream: Stream = eqx.field(static=True, default=Stream.GAPS)

    def init(self, streams: Streams) -> Array:
        return self.slots.first_phase(key_of(streams, self.stream))

    def draw(self, phase: Array, streams: Streams, index: Array) -> tuple[Array, Batch, None]:
        key = key_of(streams, self.stream)
        phase = self.slots.next_phase(key, index, phase)
        taken = 0.0 if self.given is None else still_there(self.given, index)
        return phase, Batch(self.slots.batch(key, index, phase), key, index, taken), None


class SlotBacklogObservable(AbstractObservable):
    """A share of time, in slots: the number present stays as it is for the whole of each."""

    metric: AbstractTimeShare
    count: np.ndarray

    def read(self, kept: None, outcome: SlotOutcome, streams: Streams) -> tuple[None, Array]:
        lasting = (outcome.held.sum(axis=0) >= self.count).astype(jnp.float32)[None]
        return None, self.metric.read_backlog(Backlog(1.0, lasting))


class CoalescenceCertificate(NamedTuple):
    """Proof that a start from empty is forgotten.

    The queue that turns nobody away holds at least as many as this one would from any start. Once it has stayed within
    the servers for a longest service, with its own start gone, all of them agree.
    """

    unlimited: Array
    calm: Array
    """For how many slots it has stayed within the servers. Negative until its own start is gone."""
    is_settled: Array


class Coalescence(NamedTuple):
    """The observer that looks for a `CoalescenceCertificate`."""

    slots: Slots

    def init(self, state: Array, streams: Streams) -> CoalescenceCertificate:
        calm = jnp.full(streams.width, -self.slots.rows, jnp.int32)
        return CoalescenceCertificate(self.slots.init(streams), calm, jnp.zeros(streams.width, bool))

    def observe(self, held: CoalescenceCertificate, step: Step) -> CoalescenceCertificate:
        unlimited = shifted(held.unlimited) + step.inputs.counts
        calm = jnp.where(unlimited.sum(axis=0) <= self.slots.servers, held.calm + 1, jnp.minimum(held.calm + 1, 0))
        return CoalescenceCertificate(unlimited, calm, held.is_settled | (calm >= self.slots.rows))
