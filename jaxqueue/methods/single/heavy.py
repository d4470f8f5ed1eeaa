"""Heavy tails of GI/G/1, by state-dependent importance sampling of the wait's ladder heights.

The steady-state wait is the sum of the ascending ladder heights of the walk with steps service - gap. Their law is
defective: each time, the walk may never beat its record again. So

    P(wait > level) = P(the heights go on until their sum passes the level).

Each height is drawn from a proposal that always goes on, and that mixes small steps with big jumps according to the
distance left (`guide`, after Blanchet and Glynn 2008). The product of the steps' likelihood ratios, on passing the
level, is an unbiased estimate. For a workload or a number present, `waiting` first draws the level.

A replication takes about 1 / (1 - load) steps however high the level is, where the walk itself would take a number in
proportion to the level.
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
from ...engine.sampler import AbstractUnbiasedSampler, width_for
from ...engine.streams import Stream, Streams
from ...model.checks import Floats, InputError
from ...model.queue import Queue
from ...process.rollout import Carry, begin, rollout
from ...theory.ladder import GREATEST_FINENESS, USUAL_FINENESS, ladder
from ...theory.levels import Level
from ...theory.survival import survival_of
from .guide import FARTHEST, RAREST, Guide, Hazards, exponents_of, hazards_of
from .waiting import DrawnLevels, Mixture, Waiting

MOST_STEPS = 2**18
"""Of one replication. Each step weighs 64 cells or more, so this is as dear as the light walk's limit."""

_HIGHEST_LEVEL = FARTHEST / 1e3
"""In mean services. It leaves the guide some room above the level."""
_LONG_WALK = 2**10
"""Longer walks go in narrow chunks, so that one chunk does not hold up the driver's checks."""
_STRIDE = 16
"""Steps between an accelerator's looks at whether any walk goes on. The longest in a launch has many more."""
_TABLE_ERROR = 5e-6
"""The relative error allowed for in a tabulated hazard. It adds up over the exponent, and over 20 more for margin."""
_STEP_ERROR = 2e-7
"""A rounding or two of float32, at each step."""


class _StepInputs(NamedTuple):
    law: Hazards
    draws: Array


class _Heights(eqx.Module):
    """The source: each step's law, and the two standard exponentials from which the guide draws it."""

    first: Hazards
    """A ladder height for a wait, and the rest of a service for a workload."""
    later: Hazards

    def init(self, streams: Streams) -> None:
        return None

    def draw(self, state: None, streams: Streams, index: Array) -> tuple[None, _StepInputs, None]:
        # An accelerator would wait on the host to choose a branch of `lax.cond`.
        law = jax.tree.map(lambda first, later: jnp.where(index == 0, first, later), self.first, self.later)
        return None, _StepInputs(law, streams.exponentials(Stream.START, 2 * index, 2)), None


class _Position(NamedTuple):
    left: Array
    """The distance to the level; negative once the walk has ended."""
    log_weights: Array
    steps: Array


class _GuidedSum(NamedTuple):
    """The process. Its proposal depends on its state, so it keeps the likelihood ratio itself."""

    guide: Guide
    levels: Array

    def init(self, streams: Streams) -> _Position:
        return _Position(self.levels, jnp.zeros_like(self.levels), jnp.zeros_like(self.levels))

    def step(self, position: _Position, inputs: _StepInputs, streams: Streams) -> tuple[_Position, None]:
        left, log_ratios = self.guide.step(inputs.law, jnp.maximum(position.left, 0), inputs.draws)
        going = position.left >= 0
        # Past the guide's end, passing is e^20 times rarer than from a usual level.
        dropped = (left > self.guide.distances[-1]) | ~jnp.isfinite(log_ratios)
        log_weights = jnp.where(dropped, -jnp.inf, position.log_weights + log_ratios)
        later = _Position(
            left=jnp.where(going & ~dropped, left, -1),
            log_weights=jnp.where(going, log_weights, position.log_weights),
            steps=position.steps + going,
        )
        return later, None


class _Walks(NamedTuple):
    log_weights: Array
    steps: Array
    drawn: DrawnLevels | None


class HeavyWalk(AbstractProgram):
    guide: Guide
    source: _Heights
    time: np.ndarray
    waiting: Waiting | None
    """What draws the level, if any customers must be behind the one in service. Otherwise the level is `time`."""

    def run(self, streams: Streams) -> _Walks:
        drawn = None if self.waiting is None else self.waiting.draw(streams)
        walk = _GuidedSum(self.guide, jnp.full(streams.width, self.time) if drawn is None else drawn.levels)
        start = begin(walk, self.source, {}, streams)

        def is_running(carry: Carry) -> Array:
            return jnp.any(carry.state.left >= 0)

        end = rollout(walk, self.source, {}, streams, start, is_running=is_running, stride=_STRIDE).state
        return _Walks(end.log_weights, end.steps, drawn)


class Solution(NamedTuple):
    """The ladder's hazard, and the rough tail of the wait that follows from it. Times are in mean services."""

    heights: Floats
    distances: Floats
    exponents: Floats


def _usual_level(queue: Queue, level: Level) -> float:
    """In mean services."""
    return (level.time + level.behind * queue.gaps.mean) / queue.service.mean


def _solved(queue: Queue, level: Level, fineness: int) -> Solution:
    heights = hazards_of(ladder(queue.gaps, queue.service, fineness).tail, queue.service.mean)
    return Solution(heights, *exponents_of(heights, _usual_level(queue, level)))


class HeavySampler(AbstractUnbiasedSampler):
    """For any continuous service law. Raises `InputError` if the level is out of reach.

    It is unbiased for the tabulated ladder, whose own error is measured against a coarser one and kept under
    `tolerance` if the finest will do that.
    """

    name = "tilted"

    def __init__(self, queue: Queue, level: Level, tolerance: float) -> None:
        unit = self._unit = queue.service.mean
        if _usual_level(queue, level) > _HIGHEST_LEVEL:
            raise InputError(f"the level is over {_HIGHEST_LEVEL:.0e} mean services")
        solution, self._lattice_error = _settled(queue, level, tolerance)
        heights, distances, exponents = solution

        def exponent_at(times: Floats) -> Floats:
            beyond = np.maximum(np.log(times / unit / distances[-1] + 1e-300), 0)
            return np.interp(times / unit, distances, exponents) + beyond

        self._mixture = Mixture(queue, level, exponent_at)
        if self._mixture.exponent > RAREST:
            raise InputError(f"the probability is under exp(-{RAREST:g}), where the table of a heavy tail ends")
        # The plain number of heights is geometric. This many are e^5 times rarer than the event.
        steps = (5 + self._mixture.exponent) / -math.expm1(-exponents[0])
        if steps > MOST_STEPS:
            raise InputError(f"the load is so near 1 that a replication may take over {MOST_STEPS:,} steps")
        self._log_scale = math.log(queue.offered_load) if level.over_time else 0.0
        first = heights
        if level.over_time:
            excess = survival_of(queue.service).excess
            first = hazards_of(lambda times: excess(times) / excess(np.zeros(1)), unit)
        guide = Guide(distances, exponents)
        # At a guess, a guided step costs as much as 128 of the draws that make up the level.
        self.width = width_for(1024 if steps + level.behind / 128 < _LONG_WALK else 128, 8 * guide.drops.size)
        program = HeavyWalk(
            sizes=Sizes(self.width, active_kernel()),
            guide=guide,
            source=_Heights(Hazards(first), Hazards(heights)),
            time=np.array(level.time / unit, np.float32),
            waiting=Waiting(queue, self._mixture, unit) if level.behind else None,
        )
        self.program: HeavyWalk = jax.device_put(program)

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        log_weights, steps, drawn = self.program.fetch(keys, first)
        if drawn is not None:
            of_mixture = self._mixture.log_ratios(drawn.gaps * self._unit, drawn.capped * self._unit)
            log_weights = log_weights + (drawn.last_log_ratios + of_mixture)
        return log_weights, {"answers": np.ones(self.width), "steps": steps}

    def log_scale(self, answer: int) -> float:
        return self._log_scale

    def unseen(self, moments: Moments, answer: int) -> float:
        # The guide makes the weights nearly equal, so one that stands out says little unless it is large too.
        return 2 * math.exp(moments.log_scale) / moments.count if moments.mean[0] else math.inf

    def plan_error(self, moments: Moments, answer: int) -> float:
        """That of the lattice, of the tables, and of float32 at each step."""
        of_tables = _TABLE_ERROR * (20 + self._mixture.exponent)
        return self._lattice_error + of_tables + _STEP_ERROR * moments.share_of("steps")


def _settled(queue: Queue, level: Level, tolerance: float) -> tuple[Solution, float]:
    """A solution on a lattice fine enough, and its relative error, judged by the move from the one before."""
    if queue.gaps.is_exponential:
        return _solved(queue, level, USUAL_FINENESS), 0.0
    solution = _solved(queue, level, USUAL_FINENESS - 1)
    move = math.inf
    for fineness in range(USUAL_FINENESS, GREATEST_FINENESS + 1):
        coarser = solution
        earlier_move = move
        solution = _solved(queue, level, fineness)
        count = min(coarser.exponents.size, solution.exponents.size) - 1
        move = float(abs(coarser.exponents[:count] - solution.exponents[:count]).max())
        # Each move should be a quarter of the one before. If it is far more, a finer lattice is not worth its cost.
        if move <= 4 * tolerance or move > 0.4 * earlier_move:
            break
    # What is left is the sum of the moves to come. To be safe they are taken to shrink by a half at best, and more
    # slowly still for gaps of infinite variance.
    shrinking = min(max(move / earlier_move, 0.5 if math.isfinite(queue.gaps.scv) else 0.7), 0.95)
    return solution, move * shrinking / (1 - shrinking)
