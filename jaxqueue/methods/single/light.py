"""Light tails of GI/G/1, by importance sampling of the random walk whose maximum is the steady-state wait.

Siegmund, "Importance Sampling in the Monte Carlo Study of Sequential Tests" (1976). Let gamma solve
E exp(gamma (service - gap)) = 1. With services tilted by exp(gamma V) and gaps by exp(-gamma U), the walk drifts upward
and passes every level, and its likelihood ratio on passing is exp(-gamma (level + overshoot)). So, without bias,

    P(wait > level) = E exp(-gamma (level + overshoot)).

For a workload or a number present the level is itself random (`theory.levels`). Its gaps are tilted by gamma too, and
its services by their saddlepoint: the likeliest path of Asmussen and Collamore, "Exact Asymptotics for a Large
Deviations Problem for the GI/G/1 Queue" (1999).

The level's own part of the ratio is kept out of the device, so that neither rounding nor a table's error adds up along
the walk: they can move only the overshoot.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ...engine.kernel import active_kernel
from ...engine.moments import Moments, Outcomes
from ...engine.program import AbstractProgram, Sizes
from ...engine.quantiles import QuantileTable
from ...engine.sampler import AbstractUnbiasedSampler, width_for
from ...engine.streams import Stream, Streams
from ...engine.twins import unrolled_scan
from ...model.checks import Floats
from ...model.queue import Queue
from ...process.blocks import BLOCK
from ...process.rollout import begin, rollout
from ...process.units import device_unit
from ...theory.cumulant import cumulant
from ...theory.levels import Level
from ...theory.light_tails import log_chernoff, tilted_walk
from .sums import summed, tilted_table

MOST_STEPS = 2**24
"""Of one replication, for which this sampler is still worth running."""
WALK = 2**26
"""The position in each stream at which the walk begins, past the draws for the level."""

_LONG_WALK = 2**12
"""Longer walks go in narrow chunks, so that one chunk does not hold up the driver's checks."""


class TiltedSteps(eqx.Module):
    """The source: a block of service - gap. Their likelihood ratio follows from where the walk ends."""

    gaps: QuantileTable
    services: QuantileTable

    def init(self, streams: Streams) -> None:
        return None

    def draw(self, state: None, streams: Streams, index: Array) -> tuple[None, Array, None]:
        def times(table: QuantileTable, stream: Stream) -> Array:
            return table.draw(streams.keys[stream], streams.replications, WALK + index * BLOCK, BLOCK, streams.kernel)

        return None, times(self.services, Stream.SERVICES) - times(self.gaps, Stream.GAPS), None


class _Position(NamedTuple):
    left: Array
    """Up to the level. Once that is passed, minus the overshoot."""
    steps: Array


class _FirstPassage(NamedTuple):
    """The process: a random walk that rests once it has passed its level."""

    levels: Array

    def init(self, streams: Streams) -> _Position:
        return _Position(self.levels, jnp.zeros(self.levels.shape, jnp.int32))

    def step(self, position: _Position, steps: Array, streams: Streams) -> tuple[_Position, None]:
        def add(rise: Array, step: Array) -> tuple[Array, Array]:
            return jnp.where(rise > position.left, rise, rise + step), rise <= position.left

        rise, is_taken = unrolled_scan(add, 0 * position.left, steps)
        return _Position(position.left - rise, position.steps + is_taken.sum(axis=0, dtype=jnp.int32)), None


class Walks(NamedTuple):
    log_weights: Array
    """As shares of the Chernoff bound."""
    steps: Array


class LightWalk(AbstractProgram):
    source: TiltedSteps
    waiting: QuantileTable
    """The services of those behind, under the saddlepoint tilt."""
    gamma: np.ndarray
    saddlepoint: np.ndarray
    time: np.ndarray
    """This and the next two are the fields of `Level`."""
    behind: np.ndarray
    over_time: np.ndarray

    def run(self, streams: Streams) -> Array:
        """The log weights alone, which lets the compiler drop the counting of steps."""
        return self.walks(streams).log_weights

    def walks(self, streams: Streams) -> Walks:
        def total_behind(table: QuantileTable, stream: Stream) -> Array:
            return summed(table, streams.keys[stream], streams.replications, self.behind, streams.kernel).total

        gaps = total_behind(self.source.gaps, Stream.GAPS)
        short = self.time - total_behind(self.waiting, Stream.SERVICES)
        # A workload is a wait plus a part of one service, and that part is tilted by exp(gamma part) too.
        service_draws, part_draws = streams.exponentials(Stream.START, 0, 2)
        service = self.source.services(service_draws)
        share = -jnp.expm1(-self.gamma * service)
        part = jnp.maximum(service + jnp.log1p(share * jnp.expm1(-part_draws)) / self.gamma, 0)

        walk = _FirstPassage(gaps + jnp.maximum(short, 0) - jnp.where(self.over_time, part, 0))
        start = begin(walk, self.source, {}, streams)
        end = rollout(walk, self.source, {}, streams, start, is_running=lambda now: jnp.any(now.state.left >= 0)).state
        missed = jnp.where(short > 0, self.saddlepoint - self.gamma, self.saddlepoint) * short
        return Walks(missed + self.gamma * end.left + jnp.where(self.over_time, jnp.log(share), 0), end.steps)


class WalkLength(NamedTuple):
    steps: float
    """That a long replication takes."""
    spread: float
    """Gamma times the standard deviation of one step, which the weights' variance grows with."""


def walk_length(queue: Queue, level: Level, gamma: float) -> WalkLength:
    height, drift, variance = tilted_walk(queue, level, gamma)
    # The drift outweighs two deviations of noise after 4 variance / drift^2 steps.
    return WalkLength(level.behind + height / drift + 4 * variance / drift**2, gamma * math.sqrt(variance))


class LightSampler(AbstractUnbiasedSampler):
    """Unbiased, and no weight is above the Chernoff bound."""

    name = "tilted"

    def __init__(self, queue: Queue, level: Level, gamma: float) -> None:
        self._log_bound, saddlepoint = log_chernoff(queue, level, gamma)
        # Gamma and the transforms are good to about nine digits, less those lost to a load near 1.
        self._error = 1e-6 + 1e-9 * abs(self._log_bound) / (1 - queue.offered_load)
        if level.over_time:
            # That bound has the mean of the device's `share`, where the greatest is needed.
            self._log_bound -= math.log(-math.expm1(-cumulant(queue.service, gamma).log_mgf))
        unit = device_unit(queue.gaps, queue.service)
        self.width = width_for(1024 if walk_length(queue, level, gamma).steps < _LONG_WALK else 64, 4 * BLOCK)
        program = LightWalk(
            sizes=Sizes(self.width, active_kernel()),
            source=TiltedSteps(tilted_table(queue.gaps, -gamma, unit), tilted_table(queue.service, gamma, unit)),
            waiting=tilted_table(queue.service, saddlepoint, unit),
            gamma=np.array(gamma * unit, np.float32),
            saddlepoint=np.array(saddlepoint * unit, np.float32),
            time=np.array(level.time / unit, np.float32),
            behind=np.array(level.behind, np.int32),
            over_time=np.array(level.over_time),
        )
        self.program: LightWalk = jax.device_put(program)

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        return self.program.fetch(keys, first), np.ones((1, self.width))

    def log_scale(self, answer: int) -> float:
        return self._log_bound

    def unseen(self, moments: Moments, answer: int) -> float:
        return 1 / moments.count

    def plan_error(self, moments: Moments, answer: int) -> float:
        return self._error
