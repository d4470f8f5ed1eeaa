"""Independent ensembles as the replications of the one driver."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ...engine.driver import Goal
from ...engine.moments import Moments
from ...engine.ratios import ratio_columns, with_ratios, with_scaled
from ...engine.sampler import AbstractSampler
from ...engine.verdict import BIAS_SHARE, Verdict, judge
from ...model.checks import Floats, InputError
from ...model.metrics import AbstractMetric
from ...process.events.stretch import MOST_ROWS
from .. import intervals
from ..heavy_readings import require_finite
from .ensemble import TOTAL_WEIGHT
from .lengths import LONGEST_RUN, Lengths
from .pilot import Plan
from .program import EnsembleProgram, Sums, Window, first_ensemble, run_stretch

_EVENTS_IN_CHUNK = 2**20
"""About a tenth of a second."""


class Precision(NamedTuple):
    """The part of a `Goal` that a sampler keeps. It may be sent to another machine."""

    rtol: float
    confidence: float
    std_error: float

    @staticmethod
    def of(goal: Goal) -> "Precision":
        return Precision(goal.rtol, goal.confidence, goal.std_error)


class SplittingSampler(AbstractSampler):
    """`shares` are those of `networks.questions.interval_shares`."""

    name = "splitting"
    # An ensemble is itself a mean over hundreds of copies, so a few dozen give a steady variance.
    least_replications = 32
    least_effective_count = 30
    # Of 32 normal outcomes, one makes a fifth of the variance a quarter of the time, and a third almost never.
    largest_share = 1 / 3

    def __init__(self, plan: Plan, metric: AbstractMetric, shares: Floats, precision: Precision) -> None:
        self.plan = plan
        self._metric = metric
        self._shares = shares
        self._precision = precision
        self.program = plan.program
        length = plan.lengths.warm_up
        if metric.is_steady_state:
            self.program = plan.program.within(_window(plan.lengths, precision.rtol))
            length = float(self.program.window.end)
        self.events = length * plan.lengths.event_rate * plan.program.splitting.shape.copies
        """A guess at those of one ensemble."""
        self.width = int(np.clip(_EVENTS_IN_CHUNK / max(self.events, 1), 2, 8))
        self._rows = plan.program.splitting.shape.rows

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, dict[str, Floats]]:
        each = [self._ensemble(keys, number) for number in range(first, first + self.width)]
        sums = Sums(*(np.stack(column, axis=-1) / TOTAL_WEIGHT for column in zip(*each, strict=True)))
        require_finite(self._metric, sums.amounts)
        # Amounts are put on the scale of the counts, or their covariance would be lost in rounding.
        scale = 1 / self.plan.scale
        if not self._metric.is_steady_state:
            return np.zeros(self.width), ratio_columns("answers", scale * sums.amounts, np.ones(self.width))
        start, middle, end = map(float, self.program.window)
        time = 0.0 if self._metric.is_per_arrival else end - start
        outcomes = ratio_columns("answers", scale * sums.amounts, sums.counts + time)
        outcomes["drifts"] = scale * (sums.early_amounts * (end - start) / (middle - start) - sums.amounts)
        outcomes["missed"] = scale * sums.missed
        if self._shares.size:
            counts = sums.interval_counts + time / self._shares.size
            outcomes |= ratio_columns("intervals", scale * sums.interval_amounts, counts)
        return np.zeros(self.width), outcomes

    def _ensemble(self, keys: NDArray[np.uint32], number: int) -> Sums:
        """One whose table fills is run again with a larger one, which gives the same paths."""
        while True:
            shape = self.program.splitting.shape._replace(rows=self._rows)
            sums = _whole_run(jax.device_put(self.program.with_parts(shape=shape)), keys, number)
            if sums is not None:
                return sums
            if 2 * shape.rows * shape.copies > MOST_ROWS:
                raise TooLargeError(f"over {shape.rows:,} customers were present at once, which is too many to split")
            self._rows = max(self._rows, 2 * shape.rows)

    def pooled(self, moments: Moments) -> Moments:
        pooled = with_ratios(moments, "answers", 1.0)
        if self._metric.is_steady_state:
            per_count = 1 / (moments.mean_of("answers counts") or math.inf)
            pooled = with_scaled(with_scaled(pooled, "drifts", per_count), "missed", per_count)
        return with_ratios(pooled, "intervals", self._shares) if self._shares.size else pooled

    def bias(self, moments: Moments, answer: int) -> float:
        if not self._metric.is_steady_state or not moments.mean[0]:
            return 0.0
        return (moments.mean_of("missed") + float(moments["drifts"].clear_mean[0])) / abs(float(moments.mean[0]))

    def refined(self, moments: Moments) -> "SplittingSampler | None":
        """A bias too small to matter at the precision asked for is reported, and not worth starting afresh."""
        is_small = self.bias(moments, 0) < 2 * BIAS_SHARE * self._precision.std_error
        if is_small or 2 * float(self.program.window.end) * self.plan.lengths.event_rate > LONGEST_RUN:
            return None
        shape = self.program.splitting.shape._replace(rows=self._rows)
        lengths = dataclasses.replace(self.plan.lengths, warm_up=2 * self.plan.lengths.warm_up)
        plan = Plan(self.program.with_parts(shape=shape), lengths, self.plan.scale)
        return SplittingSampler(plan, self._metric, self._shares, self._precision)

    def wants_more(self, moments: Moments) -> bool:
        verdict = judge(self, moments, 0, self._precision.confidence)
        rtol = self._precision.rtol
        return verdict.is_precise(rtol) and verdict.bias < rtol / 2 and verdict.half_width + verdict.bias > rtol

    def log_scale(self, answer: int) -> float:
        return math.log(self.plan.scale * (self.plan.lengths.unit if self._metric.is_time else 1))

    def parts(self, moments: Moments, answer: int, confidence: float) -> list[Verdict | None]:
        return intervals.verdicts(self, moments, answer, confidence, self._shares)


class TooLargeError(InputError):
    """The table of customers is as large as it may be."""


def _window(lengths: Lengths, rtol: float) -> Window:
    """The early part and the whole are both whole cycles."""
    warm_up = lengths.warm_up
    period = lengths.period or warm_up
    early = math.ceil(warm_up / period) * period
    measured = max(2 * early, round(lengths.stretches(rtol) * warm_up / period) * period)
    return Window(warm_up, warm_up + early, warm_up + measured)


def _whole_run(program: EnsembleProgram, keys: NDArray[np.uint32], number: int) -> Sums | None:
    """None if a table filled."""
    ensemble = first_ensemble(program, keys, number)
    stretches = []
    is_running = True
    while is_running:
        ensemble, stretch = run_stretch(program, ensemble)
        sums, is_running, is_full = jax.device_get((stretch.sums, stretch.is_running, stretch.is_full))
        if is_full:
            return None
        stretches.append(sums)
    return Sums(*(np.sum(column, axis=0, dtype=np.float64) for column in zip(*stretches, strict=True)))
