"""Likelihood-ratio gradients for the light-tailed walk of one server.

The derivative of E[weight] is E[weight * score], where the score is the derivative of the log of the plain density of
every draw that the walk used (see `scorer`). The walk stops at a stopping time, so later draws have no part in it.
The draws are made again, and scored by their times.
"""

import copy
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ...engine.moments import Outcomes
from ...engine.program import AbstractProgram
from ...engine.quantiles import QuantileTable
from ...engine.scores import ScoreTable
from ...engine.streams import Stream, Streams
from ...model.checks import Floats
from ...model.laws import AbstractDiscreteLaw
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.blocks import BLOCK
from ...process.units import unit_of
from ...theory.levels import Level
from ...theory.lundberg import FARTHEST_HAZARD
from ..scorer import Derivatives
from ..single.light import WALK, LightSampler, LightWalk, walk_length

Laws = tuple[ScoreTable | None, ScoreTable | None]
"""Of the gaps and of the services."""

_LIKELY_HAZARDS = np.array([1e-5, 20.0], np.float32)
"""All but one draw in 100,000 lie between these."""


class _Scored(NamedTuple):
    log_weights: Array
    scores: Array


class _ScoredProgram(AbstractProgram):
    walk: LightWalk
    gap_scores: ScoreTable | None
    service_scores: ScoreTable | None

    def run(self, streams: Streams) -> _Scored:
        walks = self.walk.walks(streams)
        source = self.walk.source

        def plus(
            scores: Array, law: ScoreTable | None, table: QuantileTable, stream: Stream, start: int, count: Array
        ) -> Array:
            """With the scores of `count` draws from the position `start` on."""
            if law is None:
                return scores

            def add(index: Array, scores: Array) -> Array:
                first = index * BLOCK
                times = table.draw(streams.keys[stream], streams.replications, start + first, BLOCK, streams.kernel)
                return scores + law.whole.total(law.of_times(times), first + jnp.arange(BLOCK)[:, None] < count)

            return lax.fori_loop(0, (jnp.max(count) + BLOCK - 1) // BLOCK, add, scores)

        directions = next(len(law.whole.mix) for law in (self.gap_scores, self.service_scores) if law)
        behind = jnp.asarray(self.walk.behind)
        scores = jnp.zeros((directions, streams.width), jnp.float32)
        scores = plus(scores, self.gap_scores, source.gaps, Stream.GAPS, 0, behind)
        scores = plus(scores, self.service_scores, self.walk.waiting, Stream.SERVICES, 0, behind)
        scores = plus(scores, self.gap_scores, source.gaps, Stream.GAPS, WALK, walks.steps)
        scores = plus(scores, self.service_scores, source.services, Stream.SERVICES, WALK, walks.steps)
        if (law := self.service_scores) is not None:
            under_way = source.services(streams.exponentials(Stream.START, 0, 1))
            scores += law.whole.total(law.of_times(under_way), jnp.asarray(self.walk.over_time))
        return _Scored(walks.log_weights, scores)


class ScoredWalk(LightSampler):
    """The light-tailed sampler, which gives derivatives too once it is `carrying` the laws' scores."""

    _scored: _ScoredProgram

    def __init__(self, queue: Queue, level: Level, gamma: float) -> None:
        super().__init__(queue, level, gamma)
        self._queue = queue
        self.unit = unit_of(queue)
        self.work = 2 * (walk_length(queue, level, gamma).steps + BLOCK)

    def is_resolved(self) -> bool:
        """Whether the plain laws' tables tell apart all the times that the tilted laws are likely to give."""
        source = self.program.source
        for law, table in ((self._queue.gaps, source.gaps), (self._queue.service, source.services)):
            tail = tail_of(law)
            ends = self.unit * np.asarray(table(jnp.asarray(_LIKELY_HAZARDS)), np.float64)
            is_inside = ends[0] > tail.ages[1] and tail.hazard(ends[1:] * (1 - 1e-6))[0] < FARTHEST_HAZARD
            if not (is_inside or isinstance(law, AbstractDiscreteLaw)):
                return False
        return True

    def carrying(self, laws: Laws) -> Self:
        twin = copy.copy(self)
        twin._scored = jax.device_put(_ScoredProgram(self.program.sizes, self.program, *laws))
        return twin

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        log_weights, scores = self._scored.fetch(keys, first)
        return log_weights, {"answers": np.ones(self.width)} | Derivatives(scores, np.zeros_like(scores))._asdict()
