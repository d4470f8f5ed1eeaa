"""Rare long waits, full rooms and long queues for independent gaps: the tilted past, and then `queue_tilt`."""

import dataclasses
import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.lookup import bucket
from ...engine.moments import Moments
from ...engine.program import Sizes
from ...engine.streams import Stream, Streams, exponentials_at
from ...model.pieces import pieces_of
from ...process.blocks import BLOCK
from ...process.observables import AbstractObservable
from ...process.rollout import Fold, Observer, Step
from ..scorer import Scorer
from .base import AbstractTiltedProgram, AbstractTiltedSampler, Layout, Weighted
from .block import Drawn
from .gap_tilt import GapTilt
from .observables import score_of_reading
from .past import Past, PastTilt, StoredPast, draw_past, run_forward, score_until, start_age
from .queue_build_up import QueueBuildUp
from .queue_tilt import AtZero, Chosen, FutureGaps, QueueTilt, stages

MOST_FUTURE = 2**18
"""Customers from time 0 on. Each keeps 16 floats, so one vector of lanes then takes 270 MB."""
UNTILTED_SHARE = 0.02
"""Of replications that have some gap drawn untilted. That defence bounds each likelihood ratio."""
_UNTILTED_GAPS = 2**30
"""Where the stream of gaps holds `FutureGaps.untilted`."""


class LongQueueProgram(AbstractTiltedProgram):
    tilt: QueueTilt
    gap_tilt: GapTilt
    levels: np.ndarray
    """That of the gap tilt for each customer from time 0 on, as a column."""

    def run(self, streams: Streams) -> Weighted:
        laws = self.past.laws
        past = draw_past(self.past, streams, self.sizes.capacity, functools.partial(self.tilt.lengthened, laws))
        at_zero, age, scores = self._run_to_zero(past, streams)

        draws = streams.exponentials(Stream.GAPS, 0, self.levels.size)
        levels = jnp.asarray(self.levels)
        gap_hazards, gap_ratios = self.gap_tilt(draws, levels, jnp.float32(jnp.inf), levels)
        key = streams.keys[Stream.GAPS]
        untilted = laws.gaps.draw(key, streams.replications, _UNTILTED_GAPS, self.levels.size, streams.kernel)
        arrivals = FutureGaps(laws.gaps(gap_hazards), gap_ratios, untilted)
        chosen = self.tilt.build_up(self.past.process, laws, self.past.aim.service, streams, at_zero, arrivals)
        if self.past.scorer is not None:
            scores += self._score_of(chosen, self.past.scorer, past.stored, gap_hazards, streams)
        return Weighted(jnp.vstack([past.log_ratios, *chosen.log_ratios]), chosen.share[None], age, chosen.late, scores)

    def _run_to_zero(self, past: Past, streams: Streams) -> tuple[AtZero, Array, Any]:
        """What is known at time 0, the age of the start, and any score of all but the tilted services."""
        observable = self.tilt.observable

        def keep_offers(offers: Array, step: Step) -> Array:
            # Those of the lead land on the first stored block, whose own then replace them.
            return offers.at[jnp.maximum(self.past.blocks + step.number, 0)].set(step.outcome.offered)

        source = StoredPast(self.past, past.stored.customers, 1)
        first_kept = observable.init(self.past.process.with_empty_room(past.servers), streams)
        observers: dict[str, Observer] = {
            "kept": Fold(first_kept, lambda kept, step: observable.read(kept, step.outcome, streams)[0]),
            "weight": Fold(
                jnp.zeros_like(past.age), lambda held, step: self.tilt.weight_after(held, step.outcome.offered)
            ),
            "offers": Fold(jnp.zeros_like(past.stored.ages), keep_offers),
            "age": start_age(source, past),
            "score": score_until(self.past, None if past.scores is None else past.scores.start_and_gaps, 0),
        }
        carry = run_forward(source, past, observers, streams, 0)
        seen = carry.observed
        return (
            AtZero(carry.state, seen["kept"], seen["weight"], past.stored, seen["offers"]),
            seen["age"],
            seen["score"],
        )

    def _score_of(self, chosen: Chosen, scorer: Scorer, past: Drawn, gap_hazards: Array, streams: Streams) -> Array:
        """Services are scored only as far as their likelihood ratios were counted."""
        watched = chosen.watched
        is_stored = (jnp.arange(self.sizes.capacity) < self.past.blocks)[:, None, None]
        positions = jnp.arange(len(gap_hazards))[:, None]
        position = (_UNTILTED_GAPS + chosen.position).astype(jnp.uint32)
        untilted_gap = exponentials_at(streams.keys[Stream.GAPS], streams.replications, position)
        own_offer = jnp.take_along_axis(watched.offered, chosen.position[None], axis=0)
        return (
            scorer.of_services(past.hazards, is_stored, jnp.maximum(watched.seen_before, past.thresholds))
            + scorer.of_services(watched.service_hazards, watched.known, watched.seen)
            + scorer.of_gaps(gap_hazards, positions < chosen.position)
            + scorer.of_gaps(untilted_gap, self.tilt.is_count)
            + scorer.of_patiences(watched.patience_hazards, watched.offered, watched.known)
            + score_of_reading(scorer, self.tilt.observable, own_offer)
        )


class LongQueueSampler(AbstractTiltedSampler):
    _floats_per_customer = 16
    _cpu_width = 128

    def __init__(self, layout: Layout, build_up: QueueBuildUp) -> None:
        self._build_up = build_up
        future = bucket(int(min(layout.depth.future, MOST_FUTURE)), BLOCK)
        super().__init__(dataclasses.replace(layout, depth=dataclasses.replace(layout.depth, future=future)))

    def _program(self, sizes: Sizes, past: PastTilt, observables: tuple[AbstractObservable, ...]) -> LongQueueProgram:
        queue = self.layout.queue
        future = int(self.layout.depth.future)
        etas, levels = np.unique(np.append(0.0, self._build_up.etas), return_inverse=True)
        return LongQueueProgram(
            sizes,
            past,
            QueueTilt.of(queue, self.layout.metrics[0], self._build_up, future, self.unit),
            GapTilt(pieces_of(queue.gaps).summary, etas, UNTILTED_SHARE / future, self.unit),
            levels[1:][stages(self._build_up, future)].astype(np.int32),
        )

    def bias(self, moments: Moments, answer: int) -> float:
        return super().bias(moments, answer) + moments.share_of("late")

    def refined(self, moments: Moments) -> Self | None:
        """With a longer past or a longer buffer, whichever leaves the more bias."""
        future = self.layout.depth.future
        if moments.share_of("late") < super().bias(moments, 0):
            depth = self._deeper(moments)
        else:
            depth = dataclasses.replace(self.layout.depth, future=2 * future) if future < MOST_FUTURE else None
        return None if depth is None else type(self)(dataclasses.replace(self.layout, depth=depth), self._build_up)
