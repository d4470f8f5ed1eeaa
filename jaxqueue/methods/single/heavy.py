"""Heavy tails: the wait as a sum of ladder heights, each drawn from a mixture of small steps and big jumps.

A replication takes about 1 / (1 - load) steps however high the level is, where the walk itself would take a number in
proportion to the level.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ...engine.kernel import active_kernel
from ...engine.moments import Moments
from ...engine.sampler import AbstractUnbiasedSampler, width_for
from ...engine.streams import Stream, exponentials, numbered
from ...model.checks import Floats, InputError
from ...model.queue import Queue
from ...theory.ladder import GREATEST_FINENESS, USUAL_FINENESS, ladder
from ...theory.levels import Level
from ...theory.survival import survival_of
from .guide import FARTHEST, RAREST, Guide, Hazards, exponents_of, hazards_of
from .waiting import Mixture, Waiting

MOST_STEPS = 2**18


class Plan(NamedTuple):
    guide: Guide
    first: Hazards
    """The law of the first step: a ladder height for a wait, and the rest of a service for a workload."""
    heights: Hazards
    time: np.ndarray


@functools.partial(jax.jit, static_argnames=("width", "kernel"))
def run_waiting(waiting: Waiting, keys: Array, first: Array, *, width: int, kernel: str) -> tuple[Array, ...]:
    return waiting.draw(keys, numbered(first, width), kernel)


@jax.jit
def run_heavy(plan: Plan, keys: Array, first: Array, levels: Array) -> tuple[Array, Array]:
    """The log weight of passing each level, and the steps that it took."""
    replications = numbered(first, levels.size)

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        index, distances, logs, steps = carry
        law = jax.tree.map(
            lambda first, later: lax.cond(index == 0, lambda: first, lambda: later), plan.first, plan.heights
        )
        draws = exponentials(keys[Stream.START], replications, 2 * index, 2)
        left, log_ratios = plan.guide.step(law, jnp.maximum(distances, 0), draws)
        going = distances >= 0
        # Past the guide's end, passing is e^20 times rarer than from a usual level.
        lost = (left > plan.guide.distances[-1]) | ~jnp.isfinite(log_ratios)
        logs = jnp.where(going, jnp.where(lost, -jnp.inf, logs + log_ratios), logs)
        return index + 1, jnp.where(going & ~lost, left, -1), logs, steps + going

    zeros = jnp.zeros_like(levels)
    _, _, logs, steps = lax.while_loop(lambda carry: jnp.any(carry[1] >= 0), step, (jnp.int32(0), levels, zeros, zeros))
    return logs, steps


class Solution(NamedTuple):
    """The ladder's hazard, and the rough tail of the wait that follows from it. Times are in mean services."""

    heights: Floats
    distances: Floats
    exponents: Floats


def _solved(queue: Queue, level: Level, fineness: int) -> Solution:
    heights = hazards_of(ladder(queue.gaps, queue.service, fineness).tail, queue.service.mean)
    return Solution(heights, *exponents_of(heights, (level.time + level.behind * queue.gaps.mean) / queue.service.mean))


class HeavySampler(AbstractUnbiasedSampler):
    """For any continuous service law. Raises `InputError` if the level is out of reach.

    It is unbiased for the tabulated ladder, whose own error is measured against a coarser one and kept under
    `tolerance` if the finest will do that.
    """

    name = "tilted"

    def __init__(self, queue: Queue, level: Level, tolerance: float) -> None:
        unit = self._unit = queue.service.mean
        if (level.time + level.behind * queue.gaps.mean) / unit > FARTHEST / 1e3:
            raise InputError(f"the level is over {FARTHEST / 1e3:.0e} mean services")
        solution, self._lattice_error = _settled(queue, level, tolerance)
        _, distances, exponents = solution

        def exponent_at(times: Floats) -> Floats:
            return np.interp(times / unit, distances, exponents) + np.maximum(
                np.log(times / unit / distances[-1] + 1e-300), 0
            )

        self._mixture = Mixture(queue, level, exponent_at)
        if self._mixture.exponent > RAREST:
            raise InputError(f"the probability is under exp(-{RAREST:g}), where the table of a heavy tail ends")
        steps = (5 + self._mixture.exponent) / -math.expm1(-exponents[0])
        if steps > MOST_STEPS:
            raise InputError(f"the load is so near 1 that a replication may take over {MOST_STEPS:,} steps")
        self._log_scale = math.log(queue.offered_load) if level.over_time else 0.0
        first, excess = solution.heights, survival_of(queue.service).excess
        if level.over_time:
            first = hazards_of(lambda times: excess(times) / excess(np.zeros(1)), unit)
        guide, time = Guide(distances, exponents), np.array(level.time / unit, np.float32)
        self._plan = jax.device_put(Plan(guide, Hazards(first), Hazards(solution.heights), time))
        self._waiting = jax.device_put(Waiting(queue, self._mixture, unit)) if level.behind else None
        self.width = width_for(1024 if steps + level.behind / 128 < 2**10 else 128, 8 * guide.drops.size)
        self._kernel = active_kernel()

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        """Columns: the answer, and the steps taken."""
        levels, log_ratios = np.full(self.width, self._plan.time), np.zeros(self.width)
        if self._waiting is not None:
            levels, *drawn = run_waiting(self._waiting, keys, np.uint32(first), width=self.width, kernel=self._kernel)
            last, gaps, capped = np.asarray(drawn, np.float64)
            log_ratios = last + self._mixture.log_ratios(gaps * self._unit, capped * self._unit)
        logs, steps = np.asarray(run_heavy(self._plan, keys, np.uint32(first), np.asarray(levels)), np.float64)
        return logs + log_ratios, np.vstack([np.ones(self.width), steps])

    def log_scale(self, answer: int) -> float:
        return self._log_scale

    def unseen(self, moments: Moments, answer: int) -> float:
        # The guide makes the weights nearly equal, so one that stands out says little unless it is large too.
        return 2 * math.exp(moments.log_scale) / moments.count if moments.mean[0] else math.inf

    def plan_error(self, moments: Moments, answer: int) -> float:
        """That of the lattice, of the tables, and of float32 at each step."""
        return (
            self._lattice_error + 5e-6 * (20 + self._mixture.exponent) + 2e-7 * float(moments.mean[1] / moments.mean[0])
        )


def _settled(queue: Queue, level: Level, tolerance: float) -> tuple[Solution, float]:
    """A solution on a lattice fine enough, and its relative error, judged by the move from the one before."""
    if queue.gaps.is_exponential:
        return _solved(queue, level, USUAL_FINENESS), 0.0
    solution, error = _solved(queue, level, USUAL_FINENESS - 1), math.inf
    for fineness in range(USUAL_FINENESS, GREATEST_FINENESS + 1):
        before, earlier, solution = solution, error, _solved(queue, level, fineness)
        count = min(before.exponents.size, solution.exponents.size) - 1
        error = float(abs(before.exponents[:count] - solution.exponents[:count]).max())
        if error <= 4 * tolerance or error > 0.4 * earlier:
            break
    # Usually what is left is a third of the last move. Where the moves shrink slowly, it is the sum of those to come.
    shrinking = min(max(error / earlier, 0.5 if math.isfinite(queue.gaps.scv) else 0.7), 0.95)
    return solution, error * shrinking / (1 - shrinking)
