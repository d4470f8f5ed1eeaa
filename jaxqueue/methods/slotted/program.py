"""The slots that lead up to a rare event, on the device."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.choices import choose
from ...engine.counts import log_poisson_tail, poisson_at_least
from ...engine.program import AbstractProgram
from ...engine.streams import Stream, Streams
from ...engine.twins import unrolled_scan
from ...process.rollout import Fold, Observer, Step, begin, rollout
from ...process.slots import Batch, Coalescence, Push, Slots, from_row_on, key_of, still_there
from ..occupancy import Occupancy
from ..proposal import InitialProposal


class LastSlot(NamedTuple):
    """The slot of the event."""

    log_ratios: Array
    lost: Array
    held: Array
    """The state in it, and in as many slots before it as were asked for, going back."""
    has_lost_before: Array
    is_settled: Array


class _PushedBatches(NamedTuple):
    """The source of batches given how many of their customers are present in the last slot. Its state is a `Push`."""

    program: "LastSlotProgram"
    phases: Array
    """For each lag before the last slot."""
    time: Array
    """Of the last slot, since the given state. Infinite in steady state."""
    push: Push

    def init(self, streams: Streams) -> Push:
        return self.push

    def draw(self, push: Push, streams: Streams, index: Array) -> tuple[Push, Batch, None]:
        key = key_of(streams, Stream.GAPS)
        lag = self.program.length - 1 - index
        has_begun = lag < self.time
        counts, push = self.program.slots.pushed(key, index, self.phases[lag], jnp.where(has_begun, lag, -1), push)
        taken = still_there(self.program.given, self.time - lag.astype(jnp.float32))
        return push, Batch(jnp.where(has_begun, counts, 0), key, index, taken), None


class _Losses(NamedTuple):
    latest: Array
    any_before: Array


class LastSlotProgram(AbstractProgram):
    slots: Slots
    proposal: InitialProposal
    earlier: np.ndarray
    """`choice_edges` of the phase a slot further back, as [lag, phase]. The last lag is untilted."""
    log_ratios: np.ndarray
    wanted: np.ndarray
    given: np.ndarray
    length: int = eqx.field(static=True)
    """The slots to run from empty. From a given state there may be fewer."""

    def run(self, streams: Streams, kept: int = 1) -> LastSlot:
        slots = self.slots
        planning = key_of(streams, Stream.START)
        last = self.proposal(*planning.exponentials(2))
        phases, chain_ratio = self._draw_phases(last.phase, planning.fork(0).exponentials(self.length))
        near = jnp.arange(slots.rows, dtype=jnp.int32)[:, None]
        means = jnp.where(near < last.time, jnp.asarray(slots.lasting)[near, phases[: slots.rows]], 0)
        needed = self.wanted - still_there(self.given, last.time)
        push = Push.of(poisson_at_least(planning.fork(1), means.sum(axis=0), needed), means)

        def keep_state(states: Array, step: Step) -> Array:
            return states.at[jnp.minimum(self.length - 1 - step.number, kept - 1)].set(step.outcome.held)

        def note_loss(losses: _Losses, step: Step) -> _Losses:
            return _Losses(step.outcome.lost, losses.any_before | (losses.latest > 0))

        zeros = jnp.zeros(streams.width, jnp.float32)
        observers: dict[str, Observer] = {
            "states": Fold(jnp.zeros((kept, slots.rows, streams.width), jnp.float32), keep_state),
            "losses": Fold(_Losses(zeros, zeros > 0), note_loss),
            "certificate": Coalescence(slots),
        }
        source = _PushedBatches(self, phases, last.time, push)
        first = jnp.maximum(self.length - jnp.minimum(last.time.max(), self.length), 0).astype(jnp.int32)
        carry = begin(slots, source, observers, streams, first)
        seen = rollout(slots, source, observers, streams, carry, self.length).observed
        log_ratios = jnp.stack([last.log_ratio, chain_ratio, log_poisson_tail(means.sum(axis=0), needed)])
        losses = seen["losses"]
        return LastSlot(log_ratios, losses.latest, seen["states"], losses.any_before, seen["certificate"].is_settled)

    def _draw_phases(self, last: Array, draws: Array) -> tuple[Array, Array]:
        """The phase at each lag, and the log likelihood ratio of them all."""

        def go_back(phase: Array, lag_and_draw: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            lag, draw = lag_and_draw
            lag = jnp.minimum(lag, self.slots.rows)
            before = choose(jnp.asarray(self.earlier)[lag, phase], draw)
            return before, (phase, jnp.asarray(self.log_ratios)[lag, phase, before])

        lags = jnp.arange(self.length, dtype=jnp.int32)
        drawn: tuple[Array, Array] = unrolled_scan(go_back, last, (lags, draws))[1]
        phases, log_ratios = drawn
        return phases, log_ratios.sum(axis=0)


class SlotOccupancyProgram(AbstractProgram):
    """Who is in service before a loss, every `step` slots."""

    loss: LastSlotProgram
    step: int = eqx.field(static=True)
    points: int = eqx.field(static=True)

    def run(self, streams: Streams) -> Occupancy:
        last = self.loss.run(streams, self.step * (self.points - 1) + 1)
        counts = jax.vmap(from_row_on)(last.held[:: -self.step])[:, :: self.step][:, : self.points]
        counts = jnp.pad(counts, ((0, 0), (0, self.points - counts.shape[1]), (0, 0)))
        return Occupancy(last.log_ratios, last.lost, last.is_settled, counts)
