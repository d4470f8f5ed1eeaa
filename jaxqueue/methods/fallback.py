"""When plain simulation or a tilt gives way to splitting, within one time limit.

A run gives way once its own variance shows that it would take several times as long as splitting. Both times are
reckoned from counts of work, so that depends on the seed alone. The clock has two says: splitting is not begun if it
could not finish, and a run that is getting nowhere gives way whatever the counts say.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence

from ..engine.devices import core_count
from ..engine.driver import Goal, Run
from ..engine.verdict import Verdict
from ..model.metrics import AbstractMetric
from ..model.network import Model
from .plain import PlainSampler

Runs = Callable[[Goal], list[Run]]
"""A run for each metric, by the methods that go before splitting."""

_RARE = 16
"""An event is rare if it takes this many replications to bring the relative variance down to 1. Splitting gains nothing
on a run that is slow only because each replication is long."""
_CUSTOMER_SECONDS = 1e-8
"""Of one core, for a customer of plain simulation."""
_TILTED_IN_ENSEMBLE = 5000
"""Replications of a tilt that take as long as one ensemble. Both grow with the events in a build-up."""
_START_SECONDS = 3.0
"""For a pilot to compile, and to run on a small model."""
_ENSEMBLE_VARIANCE = 0.1
"""Over the squared mean: from 0.02 to 0.2 on the reference models."""
_LEAST_ENSEMBLES = 36
"""The fewest that may stop, and the pilot's worth."""
_PATIENCE = 4
"""How many times slower a run must seem before it gives way, since each of these guesses may be out by two."""
_TRIAL_SHARE = 0.25
"""Of its time, before a run is judged by the clock."""
_USEFUL = 0.1
"""A run that is on course for this half-width is not judged by the clock, as splitting would seldom do better."""


def with_splitting(model: Model, metrics: Sequence[AbstractMetric], first: Runs, goal: Goal) -> list[Run]:
    """The runs of `first`, or of splitting where those gave way and it did better."""
    referee = _Referee(model, metrics, goal)
    runs = first(dataclasses.replace(goal, gives_way=referee.gives_way))
    left = [number for number, run in enumerate(runs) if _is_open(run, goal)]
    if not left or not (referee.has_stopped_a_run or referee.can_finish(len(left))):
        return runs
    from .splitting import run_splitting

    has_failed = False
    for done, number in enumerate(left):
        if _is_over(runs, goal):
            return runs
        split = run_splitting(model, metrics[number], dataclasses.replace(goal.shared(len(left) - done), grace=0.0))
        has_failed |= split.is_overruled
        runs[number] = _better(split, runs[number], goal)
    # Where splitting found no way to the event, the rest of the time goes back to the first methods.
    if has_failed and referee.has_stopped_a_run and not _is_over(runs, goal):
        runs = [_better(again, run, goal) for again, run in zip(first(goal), runs, strict=True)]
    return runs


class _Referee:
    """Weighs each run against splitting. Most runs are never slow enough for splitting's cost to be worked out."""

    def __init__(self, model: Model, metrics: Sequence[AbstractMetric], goal: Goal) -> None:
        self._model = model
        self._metrics = metrics
        self._goal = goal
        self._first_seen: dict[object, float] = {}
        self.has_stopped_a_run = False

    @functools.cached_property
    def _ensemble_seconds(self) -> float:
        # Splitting takes a fifth as long to import as JAX does.
        from .splitting import ensemble_seconds

        return max(ensemble_seconds(self._model, metric, self._goal) for metric in self._metrics)

    def can_finish(self, questions: int) -> bool:
        """Whether splitting has the time to give each of so many questions an interval."""
        left = (self._goal.deadline - time.monotonic()) / questions - _START_SECONDS
        return left > 0 and _LEAST_ENSEMBLES * self._ensemble_seconds / core_count() < left

    def gives_way(self, run: Run) -> bool:
        sampler = run.sampler
        assert sampler is not None and run.moments is not None
        # Timed from its first results, so that compiling is not held against it.
        began = self._first_seen.setdefault(sampler, time.monotonic())
        awaited = [
            verdict
            for answer, verdict in enumerate(run.verdicts)
            if not (verdict.is_precise(self._goal.rtol) or self._goal.is_settled(verdict))
            and not sampler.is_hopeless(run.moments, answer)
        ]
        is_losing = all(self._is_slow(run, each) or self._is_lost(run, each, began) for each in awaited)
        stops = bool(awaited) and is_losing and self.can_finish(len(awaited))
        self.has_stopped_a_run |= stops
        return stops

    def _is_slow(self, run: Run, verdict: Verdict) -> bool:
        variance = _variance(run, verdict)
        if variance < _RARE:
            return False
        # The second is what `judge` asks of the effective sample size.
        replications = max(variance / self._goal.std_error**2, 3 * variance**2)
        if isinstance(run.sampler, PlainSampler):
            seconds = replications * run.sampler.setup.cost * _CUSTOMER_SECONDS
            if seconds < _PATIENCE * _START_SECONDS:
                return False
        elif replications < _PATIENCE * _LEAST_ENSEMBLES * _TILTED_IN_ENSEMBLE:
            return False
        else:
            seconds = replications * self._ensemble_seconds / _TILTED_IN_ENSEMBLE
        ensembles = max(_ENSEMBLE_VARIANCE / self._goal.std_error**2, _LEAST_ENSEMBLES)
        return seconds > _PATIENCE * (_START_SECONDS + ensembles * self._ensemble_seconds)

    def _is_lost(self, run: Run, verdict: Verdict, began: float) -> bool:
        used = (time.monotonic() - began) / max(self._goal.deadline - began, 1e-9)
        if used < _TRIAL_SHARE or not _is_rare(run, verdict):
            return False
        return bool(verdict.doubt) or verdict.half_width * math.sqrt(used) > max(self._goal.rtol, _USEFUL)


def _variance(run: Run, verdict: Verdict) -> float:
    """Of one replication, over the squared mean. With few sightings that is itself a guess, and is taken as that of
    one. Readings of both signs have a large one only because they cancel."""
    return 0.0 if verdict.sign else run.replications * min(verdict.std_error**2, 1)


def _is_rare(run: Run, verdict: Verdict) -> bool:
    return not isinstance(run.sampler, PlainSampler) or _variance(run, verdict) >= _RARE


def _is_open(run: Run, goal: Goal) -> bool:
    """Whether it is of a rare event and fell short, in a model that has a steady state."""
    if not run.verdicts or run.is_overruled or run.is_converged(goal.rtol) or goal.is_settled(run.verdicts[0]):
        return False
    return _is_rare(run, run.verdicts[0])


def _is_over(runs: list[Run], goal: Goal) -> bool:
    return any(run.interrupted for run in runs) or time.monotonic() > goal.deadline


def _better(later: Run, earlier: Run, goal: Goal) -> Run:
    """A bound from a run that saw nothing says more than no bound at all, and a longer run's is the tighter."""
    if not later.replications:
        return dataclasses.replace(earlier, interrupted=later.interrupted)
    return later if goal.is_settled(later.verdicts[0]) else later.or_better(earlier, goal.rtol)
