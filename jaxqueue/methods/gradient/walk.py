"""Scores for the light-tailed walk of one server. Its draws are made again, and scored by their times."""

import copy
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ...engine.moments import Outcomes
from ...engine.quantiles import QuantileTable
from ...engine.scores import ScoreTable
from ...engine.streams import Stream, exponentials, numbered
from ...model.checks import Floats
from ...model.laws import AbstractDiscreteLaw
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.blocks import BLOCK
from ...process.units import unit_of
from ...theory.levels import Level
from ..scorer import Derivatives
from ..single.light import WALK, LightSampler, Plan, walk, walk_length

Laws = tuple[ScoreTable | None, ScoreTable | None]
"""Of the gaps and of the services."""


@functools.partial(jax.jit, static_argnames=("directions", "width", "kernel"))
def run_scored(plan: Plan, laws: Laws, keys: Array, first: Array, *, directions: int, width: int, kernel: str) -> Array:
    """The log weights, then the scores."""
    replications, (gaps, services) = numbered(first, width), laws
    log_weights, taken = walk(plan, keys, replications, kernel)

    def plus(
        scores: Array, law: ScoreTable | None, table: QuantileTable, source: Stream, start: int, count: Array
    ) -> Array:
        def add(index: Array, scores: Array) -> Array:
            assert law is not None
            times = table.draw(keys[source], replications, start + index * BLOCK, BLOCK, kernel)
            return scores + law.whole.total(law.of_times(times), index * BLOCK + jnp.arange(BLOCK)[:, None] < count)

        return scores if law is None else lax.fori_loop(0, (jnp.max(count) + BLOCK - 1) // BLOCK, add, scores)

    scores = jnp.zeros((directions, width), jnp.float32)
    for start, count, tilted in ((0, jnp.asarray(plan.behind), plan.waiting), (WALK, taken, plan.services)):
        scores = plus(scores, gaps, plan.gaps, Stream.GAPS, start, count)
        scores = plus(scores, services, tilted, Stream.SERVICES, start, count)
    if services is not None:
        under_way = plan.services(exponentials(keys[Stream.START], replications, 0, 1))
        scores += services.whole.total(services.of_times(under_way), jnp.asarray(plan.over_time))
    return jnp.vstack([log_weights, scores])


class ScoredWalk(LightSampler):
    _laws: Laws

    def __init__(self, queue: Queue, level: Level, gamma: float) -> None:
        super().__init__(queue, level, gamma)
        self._queue, self.unit = queue, unit_of(queue)
        self.work = 2 * (walk_length(queue, level, gamma)[0] + BLOCK)

    def is_resolved(self) -> bool:
        """Whether the plain laws' tables tell apart all the times that the tilted laws are likely to give."""
        for law, table in ((self._queue.gaps, self._plan.gaps), (self._queue.service, self._plan.services)):
            tail, ends = tail_of(law), self.unit * np.asarray(table(jnp.array([1e-5, 20.0], jnp.float32)), np.float64)
            is_inside = ends[0] > tail.ages[1] and tail.hazard(ends[1:] * (1 - 1e-6))[0] < 400
            if not (is_inside or isinstance(law, AbstractDiscreteLaw)):
                return False
        return True

    def carrying(self, laws: Laws) -> Self:
        twin = copy.copy(self)
        twin._laws = jax.device_put(laws)
        return twin

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        static = {"directions": next(len(law.whole.mix) for law in self._laws if law), "width": self.width}
        rows = np.asarray(
            run_scored(self._plan, self._laws, keys, np.uint32(first), kernel=self._kernel, **static), np.float64
        )
        return rows[0], {"answers": np.ones(self.width)} | Derivatives(rows[1:], np.zeros_like(rows[1:]))._asdict()
