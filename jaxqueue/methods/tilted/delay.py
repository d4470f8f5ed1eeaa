"""Rare delay with many servers, and whatever else needs only a short queue.

The estimator is L * Y, with Y the reading of the arrival at time 0. Metrics that need the same tilt share a run.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...engine.program import Sizes
from ...engine.streams import Stream, Streams
from ...process.observables import AbstractObservable
from ...process.rollout import Observer, Step
from ...process.step import State
from .base import AbstractTiltedProgram, AbstractTiltedSampler, Weighted
from .observables import AbstractOverPatience, score_of_reading
from .past import PastTilt, StoredPast, draw_past, run_forward, score_until, start_age


class _Seen(NamedTuple):
    kept: tuple[Any, ...]
    readings: Array
    offered: Array


class _FirstCustomer(NamedTuple):
    """The observer of the first customer of the latest step."""

    observables: tuple[AbstractObservable, ...]

    def init(self, state: State, streams: Streams) -> _Seen:
        unread = jnp.zeros((len(self.observables), streams.width), jnp.float32)
        return _Seen(tuple(observable.init(state, streams) for observable in self.observables), unread, unread[:1])

    def observe(self, held: _Seen, step: Step) -> _Seen:
        pairs = zip(self.observables, held.kept, strict=True)
        kept, readings = zip(*(each.read(own, step.outcome, step.streams) for each, own in pairs), strict=True)
        return _Seen(kept, jnp.stack([rows[0] for rows in readings]), step.outcome.offered[:1])


class DelayProgram(AbstractTiltedProgram):
    observables: tuple[AbstractObservable, ...]

    def run(self, streams: Streams) -> Weighted:
        past = draw_past(self.past, streams, self.sizes.capacity)
        source = StoredPast(self.past, past.stored, self.past.span)
        observers: dict[str, Observer] = {
            "now": _FirstCustomer(self.observables),
            "age": start_age(source, past),
            "score": score_until(self.past, past.score, 0),
        }
        observed = run_forward(source, past, observers, streams, 1).observed
        now = observed["now"]
        scores = observed["score"]
        if (scorer := self.past.scorer) is not None:
            own_patience = streams.exponentials(Stream.PATIENCES, 0, 1)
            is_drawn = not isinstance(self.observables[0], AbstractOverPatience)
            scores += scorer.of_patiences(own_patience, now.offered, is_drawn)
            scores += score_of_reading(scorer, self.observables[0], now.offered)
        return Weighted(past.log_ratios, now.readings, observed["age"], scores=scores)


class DelaySampler(AbstractTiltedSampler):
    def _program(self, sizes: Sizes, past: PastTilt, observables: tuple[AbstractObservable, ...]) -> DelayProgram:
        return DelayProgram(sizes, past, observables)
