"""The score of a path: the derivative of the log likelihood of all that a reading depends on.

The derivative of a mean reading is the mean of the reading times that score, under any tilt. Every method returns a
sum over customers, as [directions, replications].
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.scores import ScoreTable
from ..engine.streams import Stream, exponentials
from ..model.metrics import Abandonment
from ..process.blocks import BLOCK
from ..process.step import Customer, State
from .gauges import Gauge


class Passage(NamedTuple):
    """A block of plain customers, as it went through the queue."""

    keys: Array
    replications: Array
    number: Array
    found: State
    block: Customer
    offered: Array
    readings: Array

    def hazards(self, source: Stream) -> Array:
        return block_hazards(self.keys, self.replications, self.number, source)


class Rider(Protocol):
    """What follows a plain run in order to differentiate it."""

    @property
    def directions(self) -> int: ...

    def begin(self, servers: Array) -> Any: ...

    def follow(self, held: Any, passage: Passage) -> tuple[Any, Array]:
        """Rows to add up: an estimate of the readings' derivative, then a control of mean zero for each customer."""


def block_hazards(keys: Array, replications: Array, index: Array, source: Stream) -> Array:
    """The standard exponentials behind an untilted block, drawn again."""
    return exponentials(keys[source], replications, index * BLOCK, BLOCK)


class Scorer(NamedTuple):
    """A law that no direction changes has no table."""

    gaps: ScoreTable | None
    services: ScoreTable | None
    patiences: ScoreTable | None
    per_busy: np.ndarray
    """The score of each customer in the start state, apart from its having lasted."""
    start_offset: np.ndarray

    @property
    def directions(self) -> int:
        return len(self.per_busy)

    def _whole(self, law: ScoreTable | None, hazards: Array, counted: Array | bool) -> Array:
        return self._nothing(hazards) if law is None else law.whole.total(law.whole(hazards), counted)

    def _nothing(self, like: Array) -> Array:
        return jnp.zeros((self.directions, like.shape[-1]), jnp.float32)

    def begin(self, servers: Array) -> Array:
        """Of the start state, whose residual times have the density P(service > r) / mean service."""
        busy = (servers > 0) & (servers < jnp.inf)
        score = self.per_busy[:, None] * busy.sum(axis=0, dtype=jnp.float32) + self.start_offset[:, None]
        if self.services is None:
            return score
        lasted = self.services.lasted(self.services.hazard_before(jnp.where(busy, servers, 0)))
        return score + self.services.whole.total(lasted, busy)

    def of_gaps(self, hazards: Array, counted: Array | bool = True) -> Array:
        return self._whole(self.gaps, hazards, counted)

    def of_services(self, hazards: Array, counted: Array | bool = True, seen: Array | None = None) -> Array:
        if self.services is None or seen is None:
            return self._whole(self.services, hazards, counted)
        return self.services.whole.total(self.services.watched(hazards, seen), counted)

    def of_patiences(self, hazards: Array, offered: Array, counted: Array | bool = True) -> Array:
        """Patience beyond the wait has no effect. Scoring it too would bury the few who abandon in noise."""
        if self.patiences is None:
            return self._nothing(hazards)
        joined = (offered > 0) & (offered < jnp.inf)
        seen = self.patiences.hazard_before(jnp.where(joined, offered, 0))
        return self.patiences.whole.total(self.patiences.watched(hazards, seen), joined & counted)

    def of_reading(self, gauge: Gauge, offered: Array) -> Array:
        """The derivative of the log of a reading from which the customer's own patience was averaged out."""
        if self.patiences is None or gauge.patience is None:
            return self._nothing(offered)
        if gauge.kind is not Abandonment:
            seen = gauge.patience(jnp.broadcast_to(gauge.level, offered.shape))
            return self.patiences.whole.total(self.patiences.lasted(seen))
        seen = self.patiences.hazard_before(jnp.where(offered < jnp.inf, offered, 0))
        return self.patiences.whole.total([-row / jnp.expm1(seen) for row in self.patiences.lasted(seen)], seen > 1e-25)

    def of_plain(self, keys: Array, replications: Array, index: Array, counted: Array | bool = True) -> Array:
        """Of the gaps and services of an untilted block."""
        gaps, services = (block_hazards(keys, replications, index, each) for each in (Stream.GAPS, Stream.SERVICES))
        return self.of_gaps(gaps, counted) + self.of_services(services, counted)

    def follow(self, held: Array, passage: Passage) -> tuple[Array, Array]:
        held += self.of_plain(passage.keys, passage.replications, passage.number)
        held += self.of_patiences(passage.hazards(Stream.PATIENCES), passage.offered)
        return held, jnp.vstack([held * passage.readings.sum(axis=0), held * BLOCK])
