"""A weighted ensemble of copies of the event process. These functions define it; the kernel is tested against them.

A round scores each copy, resamples, and then lets each take a fixed number of steps. Counting steps and not time keeps
every array full, and resamples most often where most happens. So copies drift apart in time, and each has finished
when its own clock reaches the end.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.devices import is_cpu
from ...engine.kernel import handler
from ...engine.streams import exponentials_at
from ...process.events.start import Present, first_state
from ...process.events.state import Event, Happening, State, either, quiet_event
from ...process.events.step import step
from ...process.events.stretch import kernel_sizes
from ...process.events.tables import NetworkTables
from ...process.events.times import Time, duration
from .features import Feature, Features
from .redraw import Redraw
from .resample import resample
from .score import BINS, Score, bin_of

TOTAL_WEIGHT = 2.0**80
"""Float32 then holds a weight of 1e-62 of the total, and a sum of 1e14 readings."""


class Shape(NamedTuple):
    """What a compiled stretch is fixed for, besides the shapes of the tables."""

    copies: int
    rows: int
    steps: int
    """In a round."""
    rounds: int
    """In a stretch."""
    kernel: str


class Limits(NamedTuple):
    """Fields are in the order in which kernels/splitting/handler.cc reads them."""

    end: Time
    alarm: Time
    """No event later than this happens."""
    longest_round: Any
    """While a watched customer is present, so that a long time in which nothing happens is split too."""
    ends_at_loss: Any
    """Whether a copy has finished once the metric has seen a customer turned away."""


class Ensemble(NamedTuple):
    state: State
    """With a first axis for the copies. Each place has its own random streams, whichever copy is in it."""
    weights: Array
    origins: Array
    """When the oldest customer entered who was present at the copy's last ordinary state. Its path since then owes
    next to nothing to what came before."""
    round: Array
    keys: Array
    """For resampling, and for the redraw."""


class Trail(NamedTuple):
    """Each array is [rounds, copies, ...]. The first two are by place before resampling, and the rest after."""

    features: Array
    scores: Array
    parents: Array
    weights: Array
    times: Array
    origins: Array
    watched: Array
    events: Any
    """An `Event` with a last axis for the steps."""


class Splitting(eqx.Module):
    tables: NetworkTables
    features: Features
    score: Score
    limits: Limits
    redraw: Redraw
    residuals: Time
    """The service left of each who is being served at time 0."""
    shape: Shape = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    """Those of `Event` that are wanted."""

    def first(self, keys: Array) -> Ensemble:
        """`keys` has a row for each `Stream`, and then those of `Ensemble.keys`."""
        copies = self.shape.copies

        def first(place: Array) -> State:
            return first_state(self.tables, keys[:-2], place, self.shape.rows, Present(self.residuals))

        state = jax.vmap(first)(jnp.arange(copies, dtype=jnp.uint32))
        weights = jnp.full(copies, TOTAL_WEIGHT / copies, jnp.float32)
        return Ensemble(state, weights, jnp.zeros_like(weights), jnp.uint32(0), keys[-2:])

    def stretch(self, ensemble: Ensemble) -> tuple[Ensemble, Trail]:
        # A pilot tries several shapes, and tracing the definition for each would take longer than running it.
        if self.shape.kernel != "jax" and is_cpu():
            return self._native(ensemble)
        on_device = jax.tree.map(jnp.asarray, self)
        return lax.scan(lambda ensemble, _: on_device._round(ensemble), ensemble, length=self.shape.rounds)

    def _round(self, ensemble: Ensemble) -> tuple[Ensemble, Trail]:
        state = ensemble.state
        sight = jax.vmap(self.features.of)(state)
        scores = jax.vmap(self.score.of)(sight.features)
        origins = jnp.where(scores <= self.score.calm, sight.oldest, ensemble.origins)
        weights = jnp.where(_is_before(state.now, self.limits.end), ensemble.weights, 0)
        uniforms = jnp.exp(-exponentials_at(ensemble.keys[0], ensemble.round, jnp.arange(BINS, dtype=jnp.uint32)))
        parents, weights = resample(bin_of(scores), weights, self.score.allotment, uniforms)

        state = self._cloned(ensemble, parents)
        origins = origins[parents]
        times = state.now.units
        soonest = state.now.plus(duration(self.limits.longest_round))
        is_ageing = sight.watched[parents] > 0
        alarm = either(is_ageing & _is_before(soonest, self.limits.alarm), soonest, self.limits.alarm)
        state, events = jax.vmap(self._steps)(state._replace(alarm=alarm))

        is_seen = (self.features.is_watched[events.kind] > 0) & (events.leaves | (self.features.is_end_to_end == 0))
        has_lost = (self.limits.ends_at_loss > 0) & (is_seen & (events.happening == Happening.LOST)).any(axis=1)
        later = Ensemble(state, jnp.where(has_lost, 0, weights), origins, ensemble.round + 1, ensemble.keys)
        return later, Trail(sight.features, scores, parents, weights, times, origins, sight.watched[parents], events)

    def _cloned(self, ensemble: Ensemble, parents: Array) -> State:
        before = ensemble.state
        state = jax.tree.map(lambda column: column[parents], before)
        sources = state.sources._replace(drawn=before.sources.drawn)
        # A table that has filled must be reported even if its copy is then dropped.
        state = state._replace(sources=sources, replication=before.replication, is_full=state.is_full | before.is_full)

        def redrawn(state: State, parent: Array) -> State:
            number = ensemble.round * np.uint32(self.shape.copies) + state.replication
            is_clone = parent.astype(jnp.uint32) != state.replication
            return either(is_clone, self.redraw.of(self.tables, state, ensemble.keys[1], number), state)

        return jax.vmap(redrawn)(state, parents)

    def _steps(self, state: State) -> tuple[State, Event]:
        def one(state: State, _: None) -> tuple[State, Event]:
            state, event = step(self.tables, state)
            return state, self._kept(event)

        return lax.scan(one, state, length=self.shape.steps)

    def _kept(self, event: Event) -> Event:
        return Event(event.code, **{name: getattr(event, name) for name in self.columns})

    def _native(self, ensemble: Ensemble) -> tuple[Ensemble, Trail]:
        shape = self.shape

        def each(dtype: Any, *more: int) -> Any:
            return jax.ShapeDtypeStruct((shape.rounds, shape.copies, *more), dtype)

        def shaped(name: str, column: Any) -> Any:
            if name == "code" or name in self.columns:
                return jax.tree.map(lambda entry: each(entry.dtype, shape.steps), column)
            return jax.tree.map(lambda entry: jax.ShapeDtypeStruct((0,), entry.dtype), column)

        events = Event(**{name: shaped(name, column) for name, column in quiet_event()._asdict().items()})
        floats = each(np.float32)
        integers = each(np.int32)
        trail = Trail(each(np.float32, len(Feature)), floats, integers, floats, floats, floats, integers, events)
        results, structure = jax.tree.flatten((ensemble, trail))
        changed = jax.tree.leaves(ensemble)
        tables = dataclasses.replace(self.tables, laws=())
        fixed = jax.tree.leaves((tables, self.features, self.score, self.limits, self.redraw.law_of, self.redraw.known))
        laws = [buffer for law in (*self.tables.laws, *self.redraw.ages) for buffer in law.buffers()]
        call = handler("JaxqueueSplit", shape.kernel, *results, in_place=len(changed))
        sizes = kernel_sizes(self.tables, ensemble.state, shape.rounds * shape.steps)
        outputs = call(*changed, *fixed, *laws, sizes=sizes, rounds=np.int32(shape.rounds))
        ensemble, trail = jax.tree.unflatten(structure, outputs)
        return ensemble, trail._replace(events=self._kept(trail.events))


def _is_before(time: Time, other: Time) -> Array:
    return (time.whole < other.whole) | ((time.whole == other.whole) & (time.fraction < other.fraction))
