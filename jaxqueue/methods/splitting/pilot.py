"""A pilot: it reaches the event with a guessed score, learns a better one, and chooses the sizes of an ensemble.

Its work is counted in events and its random numbers are its own, so the plan depends on the seed alone, and is
independent of the ensembles that give the answer.
"""

import dataclasses
import math
import time

import jax
import numpy as np

from ...engine.driver import Goal
from ...engine.kernel import active_kernel
from ...engine.streams import make_keys
from ...model.metrics import AbstractMetric
from ...model.network import Network
from ...process.events.stretch import MOST_ROWS
from ...process.events.times import LONGEST
from ..plain.event_runs import power_of_two
from .bins import LEAST_COPIES, binned, weighted_quantile
from .ensemble import Ensemble, Shape
from .features import Feature
from .learning import grid_for, learn
from .lengths import LONGEST_RUN, Lengths, first_lengths
from .moves import Moves, RecentMoves, joined
from .program import EnsembleProgram, ensemble_program, first_ensemble, run_stretch
from .resample import Allotment
from .score import BINS, Score

_STAGE = 100
"""Of the seed, and beyond any that the driver uses."""
_GUESSED_BINS = 40
_LEARNING_STAGES = 2
"""Runs with a learned score, each of which finds paths that the last one was too poor to follow."""
_ATTEMPTS = ((1, 4), (2, 2), (16, 1))
"""To reach the event: the copies, as a multiple of the least number, and the steps in a round."""
_STAGES_IN_ATTEMPT = 3
"""Before a score is taken not to reach the event. Copies that start empty may spend the first on filling."""
_LEAST_ROWS = 32
"""In a table of customers. Each shape is compiled and spare rows cost little, so small models share one."""
_MOST_STEPS_COUNTED = 8
"""A stage of longer rounds has fewer moves, so that it takes no longer."""
_LEAST_MOVES = 2**17
"""Rounds of all copies in a stage of the pilot: a tenth of a second or two."""
_LEAST_HITS = 100
"""Rounds in which the metric read something, before there is anything to learn from."""
_ROUNDS_IN_A_LONG_TIME = 24
"""At least, in the wait or response that a metric asks about. Each then makes it about e times rarer, or less."""
_STEPS_IN_STRETCH = 2**18
"""Of all copies: some milliseconds, and few enough for their records to stay in cache."""


class NotReachedError(Exception):
    """The pilot found no way to the event. It gives the reason."""


class _OutOfTimeError(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class Plan:
    program: EnsembleProgram
    lengths: Lengths
    scale: float
    """A rough size of the answer."""


def shape_of(copies: int, rows: float, steps: int, events: float) -> Shape:
    """`events` is a guess at those of one copy in a whole run."""
    rows = power_of_two(max(rows, _LEAST_ROWS))
    # A stretch reads and writes every table, which must be shared among enough events.
    length = min(max(_STEPS_IN_STRETCH // copies, 2 * rows), 1024, power_of_two(max(events, 16)))
    return Shape(copies, rows, steps, max(length // steps, 8), active_kernel())


class Pilot:
    def __init__(self, network: Network, metric: AbstractMetric, goal: Goal) -> None:
        self._goal = goal
        self._keys = make_keys(goal.seed, _STAGE)
        self._lengths, self._aim = first_lengths(network, metric)
        self._busy = getattr(metric, "busy", 0)
        self._require_affordable()

        # Routes share the bins, and each needs copies of its own.
        self._least_copies = LEAST_COPIES * (2 if self._aim.routes else 1)
        rows = max(1.5 * self._aim.most_present + 2, self._busy + 1)
        shape = shape_of(self._least_copies, rows, 1, self._copy_events)
        self._program = ensemble_program(network, metric, self._lengths.unit, self._aim, self._guessed(), shape)
        self._ensemble: Ensemble | None = None
        self._started = 0
        self._moves = RecentMoves()
        self._routes: list[Moves] = []
        self._has_learned = False

    def plan(self) -> Plan | None:
        """None if time ran out."""
        try:
            self._reach()
            self._routes = [self._followed(route) for route in self._aim.routes]
            for _ in range(_LEARNING_STAGES):
                self._learn(self._moves.joined())
                self._run(self._moves)
        except _OutOfTimeError:
            return None
        moves = self._moves.joined()
        self._learn(moves)
        scale = float(moves.weights @ moves.amounts / (moves.weights @ moves.steps))
        return Plan(self._program, self._lengths, scale)

    @property
    def _shape(self) -> Shape:
        return self._program.splitting.shape

    @property
    def _copy_events(self) -> float:
        return self._lengths.copy_events(self._goal.rtol) + self._busy

    @property
    def _stage_events(self) -> float:
        """Two warm-ups, or a warm-up and a cycle."""
        least = _LEAST_MOVES * min(self._shape.steps, _MOST_STEPS_COUNTED)
        return max(least, self._shape.copies * self._lengths.span * self._lengths.event_rate)

    def _require_affordable(self) -> None:
        if self._copy_events > LONGEST_RUN:
            raise NotReachedError(
                f"each copy would need {self._copy_events:.2g} events to outlast the model's memory or its cycle, and "
                f"splitting can follow {LONGEST_RUN:,}"
            )

    def _reach(self) -> None:
        for factor, steps in _ATTEMPTS:
            if factor > 1 and factor * LEAST_COPIES * self._shape.rows > MOST_ROWS // 4:
                break
            self._reshape(max(factor * LEAST_COPIES, self._least_copies), self._shape.rows, steps)
            for _ in range(_STAGES_IN_ATTEMPT):
                self._run(self._moves)
                if self._moves.hits >= _LEAST_HITS:
                    self._least_copies = self._shape.copies if factor > 2 else self._least_copies
                    return
        raise NotReachedError(
            f"splitting never reached the event, even with {self._shape.copies:,} copies; it may be impossible, rarer "
            "than 1e-50, or made by one unlikely draw and not by a build-up; for an Average, give a score"
        )

    def _followed(self, route: int) -> Moves:
        """Moves along one route to the event, which are never forgotten.

        Under one score for all routes, that which is easiest to climb crowds out the others, though it may be far the
        less likely. A learned score would then be flat along them, and no ensemble would ever find them.
        """
        self._program = self._program.with_parts(score=self._guessed(route))
        self._ensemble = None
        moves = RecentMoves(_LEAST_MOVES)
        for _ in range(_STAGES_IN_ATTEMPT):
            self._run(moves)
            if moves.hits >= _LEAST_HITS:
                break
        return moves.joined()

    def _guessed(self, route: int | None = None) -> Score:
        grid, progress = self._aim.guess(route)
        return Score(grid, progress * _GUESSED_BINS, Allotment(np.ones(BINS), np.zeros(BINS)), 0.0)

    def _reshape(self, copies: int, rows: float, steps: int) -> None:
        shape = shape_of(copies, rows, steps, self._copy_events)
        if shape.rows * shape.copies > MOST_ROWS:
            raise NotReachedError(f"{shape.rows:,} customers may be present at once, which is too many to split")
        if (shape.copies, shape.rows) != (self._shape.copies, self._shape.rows):
            self._ensemble = None
        limits = self._program.splitting.limits
        if self._aim.has_long_time:
            # Where events are few, a round that happened to last long would make a service far rarer in one go.
            piece = self._aim.rare_age / _ROUNDS_IN_A_LONG_TIME
            longest = min(steps, 4) / 2 * steps * min(piece, 1 / self._lengths.event_rate)
            longest = longest if self._has_learned else min(longest, piece)
            limits = limits._replace(longest_round=np.float32(longest))
        self._program = self._program.with_parts(shape=shape, limits=limits)

    def _run(self, moves: RecentMoves) -> None:
        """One stage. The ensemble goes on from where it stood, if it can, which saves its warm-up."""
        program = jax.device_put(self._program)
        shape = self._shape
        horizon = math.inf if self._lengths.is_steady else float(self._program.splitting.limits.end.on_host())
        done = 0
        while done < self._stage_events:
            if time.monotonic() > self._goal.deadline:
                raise _OutOfTimeError
            if self._ensemble is None:
                self._ensemble = first_ensemble(program, self._keys, self._started)
                self._started += 1
            self._ensemble, stretch = run_stretch(program, self._ensemble)
            stretch = jax.device_get(stretch)
            if stretch.is_full:
                self._reshape(shape.copies, 2 * shape.rows, shape.steps)
                return self._run(moves)
            done += shape.steps * max(int(np.count_nonzero(stretch.trail.weights)), shape.copies * shape.rounds // 4)
            moves.add(stretch, shape.steps, horizon)
            if not stretch.is_running:
                self._ensemble = None

    def _learn(self, moves: Moves) -> None:
        is_used = np.full(len(Feature), True)
        is_used[Feature.CLOCK] = self._lengths.period or not self._lengths.is_steady
        horizon = math.inf
        if self._lengths.is_steady:
            warm_up = max(self._lengths.least_warm_up, self._time_to_build_up(moves))
            self._lengths = dataclasses.replace(self._lengths, warm_up=warm_up)
            self._require_affordable()
            # Long enough for a build-up to count. Any longer only adds the same amount to the value of every state.
            horizon = max(warm_up, self._lengths.period) * self._lengths.event_rate / 2
        moves = joined([*self._routes, moves])
        bins = binned(learn(moves, grid_for(moves, is_used), min(horizon, LONGEST)), moves)
        self._program = self._program.with_parts(score=bins.score)
        self._has_learned = True
        # Each shape is compiled, and another number of copies must warm up again, so a small change is not made.
        copies = max(bins.copies, self._least_copies)
        copies = self._shape.copies if abs(math.log2(copies / self._shape.copies)) < 0.7 else copies
        self._reshape(copies, self._shape.rows, bins.steps)

    def _time_to_build_up(self, moves: Moves) -> float:
        """A warm-up that leaves out a tenth of the standard error, as `Sums.missed` counts it, or less."""
        hits = moves.amounts > 0
        reaches = moves.reaches[hits].astype(float)
        weights = (moves.amounts * moves.weights)[hits]
        # The pilot sees too little of the longest build-ups to go by them alone.
        warm_up = 1.25 * weighted_quantile(reaches, weights, 0.9)
        allowed = self._goal.std_error / 10 * self._lengths.stretches(self._goal.rtol)
        while np.average(np.maximum(reaches - warm_up, 0), weights=weights) > allowed * warm_up:
            warm_up = 1.1 * warm_up or float(reaches.mean())
        return warm_up
