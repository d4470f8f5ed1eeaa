"""The score of a path: the derivative of the log likelihood of all that a reading depends on.

The derivative of a mean reading is the mean of the reading times that score, under any tilt (Glynn, "Likelihood Ratio
Gradient Estimation for Stochastic Systems", 1990). Scores are sums over customers, as [directions, replications].
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.scores import ScoreTable
from ..engine.streams import Stream, Streams
from ..process.blocks import BLOCK
from ..process.rollout import Step


class Derivatives(NamedTuple):
    """The derivative of E[reading] is E[derivative] - E[reading] E[control]. Each is an outcome of its own name."""

    derivative: Any
    control: Any
    """Of mean zero. Taking it out removes the noise that a constant reading would have."""


class Differentiated(NamedTuple):
    """A chunk of replications on the device, with the derivatives of its one answer."""

    log_weights: Array
    readings: Array
    late: Array
    """The part of each reading that came near the end of a buffer."""
    derivatives: Derivatives


class DerivativeAccumulator(Protocol):
    """What follows a plain run of the recursion, a block at a time, in order to differentiate it."""

    @property
    def directions(self) -> int: ...

    def init(self, servers: Array) -> Any:
        """What it holds at the start, given the residual times there."""

    def observe(self, held: Any, step: Step, readings: Array) -> tuple[Any, Derivatives]:
        """What it holds next, and the sums over the step's customers."""


def block_hazards(streams: Streams, index: Array, stream: Stream) -> Array:
    """The standard exponentials behind an untilted block, drawn again."""
    return streams.exponentials(stream, index * BLOCK, BLOCK)


class Scorer(NamedTuple):
    """The derivative accumulator of the likelihood-ratio method. A law that no direction changes has no table."""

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
        return self.nothing(hazards) if law is None else law.whole.total(law.whole(hazards), counted)

    def nothing(self, like: Array) -> Array:
        return jnp.zeros((self.directions, like.shape[-1]), jnp.float32)

    def init(self, servers: Array) -> Array:
        """The score of the start state, whose residual times have the density P(service > r) / mean service."""
        busy = (servers > 0) & (servers < jnp.inf)
        score = self.per_busy[:, None] * busy.sum(axis=0, dtype=jnp.float32) + self.start_offset[:, None]
        if self.services is None:
            return score
        lasted = self.services.lasted(self.services.hazard_before(jnp.where(busy, servers, 0)))
        return score + self.services.whole.total(lasted, busy)

    def of_gaps(self, hazards: Array, counted: Array | bool = True) -> Array:
        return self._whole(self.gaps, hazards, counted)

    def of_services(self, hazards: Array, counted: Array | bool = True, seen: Array | None = None) -> Array:
        """`seen` is the hazard up to which each has been watched, if not to its end."""
        if self.services is None or seen is None:
            return self._whole(self.services, hazards, counted)
        return self.services.whole.total(self.services.watched(hazards, seen), counted)

    def of_patiences(self, hazards: Array, offered: Array, counted: Array | bool = True) -> Array:
        """Patience beyond the wait has no effect. Scoring it too would bury the few who abandon in noise."""
        if self.patiences is None:
            return self.nothing(hazards)
        joined = (offered > 0) & (offered < jnp.inf)
        seen = self.patiences.hazard_before(jnp.where(joined, offered, 0))
        return self.patiences.whole.total(self.patiences.watched(hazards, seen), joined & counted)

    def of_plain(self, streams: Streams, index: Array, counted: Array | bool = True) -> Array:
        """Of the gaps and services of an untilted block."""
        gaps = self.of_gaps(block_hazards(streams, index, Stream.GAPS), counted)
        return gaps + self.of_services(block_hazards(streams, index, Stream.SERVICES), counted)

    def observe(self, held: Array, step: Step, readings: Array) -> tuple[Array, Derivatives]:
        held += self.of_plain(step.streams, step.number)
        held += self.of_patiences(block_hazards(step.streams, step.number, Stream.PATIENCES), step.outcome.offered)
        return held, Derivatives(held * readings.sum(axis=0), held * BLOCK)
