"""A direction in which a model changes, and what it does to each law.

Everything is read from the laws' quantiles a small step away, so a new law needs no derivatives of its own.
Scores need a law's *lifts*: the derivative of its cumulative hazard at a fixed time. Pathwise derivatives need its
*velocities*: the derivative of the time at a fixed hazard.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...engine.scores import GRID
from ...model.checks import Floats, InputError
from ...model.laws import AbstractContinuousLaw, AbstractDiscreteLaw, AbstractLaw
from ...model.network import Model
from ...model.pieces import pieces_of
from .outline import frame, outline

ROLES = ("gaps", "service", "effective_patience")
"""The attributes of a `Queue` that hold its laws."""
STEP = 1e-5
"""Near the cube root of float64's precision, where a central difference has its least error."""
WIDEST_STEP = 0.25
"""Of a difference of estimates, in the log of a model's number. Its outer points are a factor of 1.65 away."""
_STENCILS = (((-1, 1), (-0.5, 0.5)), ((0, 1, 2), (-1.5, 2.0, -0.5)), ((0, -1, -2), (1.5, -2.0, 0.5)))
"""The offsets and weights of the central, forward and backward differences of second order."""
_STILL = 1e-7
"""A rate of change below this is rounding."""
_SAME_RATE = 3e-4
"""Rates that differ by less are one rate, seen through float32."""
_HAZARD_STEP = 1e-4
"""The relative step of a central difference in the hazard. Its own error is about the square of this."""
_GREATEST_LOG_TIME = 670
"""A little inside the range of float64, whose logs end near 708."""
_LAST_DRAW = 64
"""No standard exponential that is drawn gets this far."""


class NoGradientError(InputError):
    """The log of the metric has no gradient. `name` is the direction at fault, if just one is."""

    def __init__(self, message: str, name: str | None = None) -> None:
        super().__init__(message)
        self.name = name


class NoDerivativeError(NoGradientError):
    """Neither a score nor a pathwise derivative is unbiased here, so differences must be taken."""


@dataclasses.dataclass(frozen=True)
class Direction:
    """The derivative of any function of the model is the sum of its values at `queues` times `weights`.

    Its length is such that the laws change by about their own size.
    """

    name: str
    queues: tuple[Any, ...]
    weights: tuple[float, ...]
    along: Callable[[float], Model]
    """The model at any distance. It raises `ValueError` where there is none."""
    widest: float = WIDEST_STEP

    @staticmethod
    def of(name: str, along: Callable[[float], Model], step: float = STEP, may_lean: bool = True) -> "Direction":
        """Raises `NoGradientError` if there are no like models nearby."""
        centre = along(0.0)

        def alike(distance: float) -> Model:
            model = along(distance) if distance else centre
            if frame(model) != frame(centre):
                raise InputError("the servers, the waiting room or the kind of a law changes with it")
            return model

        errors = []
        # One side may be out of range, as at Uniform(0, 1). A smaller step keeps probabilities near a sum of 1.
        for each in (step, step / 10):
            for offsets, weights in _STENCILS if may_lean else _STENCILS[:1]:
                try:
                    models = tuple(alike(offset * each) for offset in offsets)
                    return Direction(name, models, tuple(weight / each for weight in weights), alike)
                except InputError as error:
                    errors.append(error)
        raise NoGradientError(f"{name} is not a continuous parameter: {errors[0]}; move it out of params", name)

    @functools.cached_property
    def rates(self) -> Floats:
        """How fast each number in the model's `outline` changes, where that is finite."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(abs(self.slope(outline)), posinf=0)

    @property
    def is_still(self) -> bool:
        return all(model == self.queues[0] for model in self.queues[1:])

    def slope(self, function: Callable[[Any], Any]) -> Any:
        return self.combine([function(queue) for queue in self.queues])

    def combine(self, values: list[Any]) -> Any:
        # The weights sum to zero. Taking differences first makes a constant's slope exactly zero.
        return sum(weight * (value - values[0]) for weight, value in zip(self.weights[1:], values[1:], strict=True))

    def laws(self, role: str) -> list[Any]:
        return [getattr(queue, role) for queue in self.queues]

    def moves(self, role: str) -> bool:
        first, *others = self.laws(role)
        return any(law != first for law in others)


def cell_starts(law: AbstractLaw) -> Floats:
    """The hazards at which a law's cells begin. Each atom is a cell."""
    return pieces_of(law).edges[:-1] if isinstance(law, AbstractDiscreteLaw) else GRID


class _Atoms(NamedTuple):
    """The atoms of a discrete law, in the order listed, and their slopes along a direction."""

    values: Floats
    probs: Floats
    value_slopes: Floats
    prob_slopes: Floats


def _listed(direction: Direction, role: str) -> _Atoms:
    lists = [law.listed_atoms() for law in direction.laws(role)]
    count = min(len(values) for values, _ in lists)
    if any(probs[count:].sum() > 1e-12 for _, probs in lists):
        raise NoDerivativeError(f"{direction.name} changes how many values a law takes", direction.name)
    values = [values[:count] for values, _ in lists]
    probs = [probs[:count] for _, probs in lists]
    return _Atoms(np.mean(values, axis=0), probs[0], direction.combine(values), direction.combine(probs))


def _by_atom(law: AbstractDiscreteLaw, amounts: Floats) -> Floats:
    """Add up amounts that go with the values as listed."""
    atoms, _ = law.atoms()
    listed, _ = law.listed_atoms()
    indices = np.minimum(np.searchsorted(atoms, listed[: amounts.size]), atoms.size - 1)
    return np.bincount(indices, amounts, atoms.size).astype(np.float64)


def pinned_rate(law: AbstractLaw, direction: Direction, role: str) -> float | None:
    """The one relative rate at which a law's atoms, or the ends of its support, all move.

    None if it has none but 0 and infinity, and NaN if they do not move as a change of scale would move them.
    """
    if not direction.moves(role):
        return 0.0 if any(0 < end < math.inf for end in law.support) else None
    if isinstance(law, AbstractDiscreteLaw):
        atoms = _listed(direction, role)
        count = atoms.values.size
        values, probs = law.listed_atoms()
        if any(each.listed_atoms()[1][:count][probs[:count] == 0].any() for each in direction.laws(role)):
            return math.nan
        marks = values[:count][atoms.probs > 0]
        speeds = atoms.value_slopes[atoms.probs > 0]
    else:
        marks = np.array([end for end in law.support if end < math.inf])
        speeds = direction.combine([np.array(each.support[: marks.size]) for each in direction.laws(role)])
    if speeds[marks == 0].any():
        return math.nan
    return common_rate(list(speeds[marks > 0] / marks[marks > 0]))


def common_rate(rates: list[float]) -> float | None:
    """The one rate that all of `rates` are: None if there are none, and NaN if they differ."""
    if not rates:
        return None
    low = np.min(rates)
    high = np.max(rates)
    middle = float(low + high) / 2
    return math.nan if not high - low <= _SAME_RATE * max(abs(middle), 0.01) else middle * (abs(middle) > _STILL)


def _log_quantiles(law: AbstractContinuousLaw, hazards: Floats) -> Floats:
    """NaN where float64 cannot hold the time."""
    with np.errstate(all="ignore"):
        logs = np.log(law.inverse_hazard(hazards))
    return np.where(abs(logs) < _GREATEST_LOG_TIME, logs, np.nan)


@functools.lru_cache(maxsize=16)
def _hazards_per_log_time(law: AbstractContinuousLaw) -> Floats:
    """d hazard / d log time at each of `GRID`; NaN where the quantiles are too close together to tell."""
    rises = _log_quantiles(law, GRID * (1 + _HAZARD_STEP)) - _log_quantiles(law, GRID * (1 - _HAZARD_STEP))
    return 2 * _HAZARD_STEP * GRID / np.where(rises > 1e-9, rises, np.nan)


def _filled(lifts: Floats) -> Floats:
    """Where times cannot be told apart, any continuous lift gives the same law."""
    known = np.isfinite(lifts)
    return np.interp(GRID, np.append(0.0, GRID[known]), np.append(0.0, lifts[known]))


def scale_lifts(law: AbstractContinuousLaw) -> Floats:
    """The lifts at `GRID` as all times grow at a relative rate of 1."""
    return _filled(-_hazards_per_log_time(law))


def lifts(law: AbstractLaw, direction: Direction, role: str, rate: float) -> Floats:
    """The lifts at `cell_starts`, as the law moves in `direction` while its times shrink at the relative `rate`."""
    if isinstance(law, AbstractDiscreteLaw):
        _, probs = law.atoms()
        gains = _by_atom(law, _listed(direction, role).prob_slopes) if direction.moves(role) else np.zeros(probs.size)
        gains[abs(gains) < _STILL * probs] = 0
        beyond = np.cumsum(probs[::-1])[::-1]
        # The gains sum to zero, so either side gives the sum. The one with less mass keeps more digits.
        return np.where(beyond > 0.5, np.cumsum(gains) - gains, -np.cumsum(gains[::-1])[::-1]) / beyond
    assert isinstance(law, AbstractContinuousLaw)
    rates = np.full(GRID.size, -rate, np.float64)
    if direction.moves(role):
        rates += direction.combine([_log_quantiles(each, GRID) for each in direction.laws(role)])
    rates[abs(rates) < _STILL] = 0
    return _filled(-rates * _hazards_per_log_time(law)) if np.nan_to_num(rates).any() else np.zeros(GRID.size)


def velocities(law: AbstractLaw, direction: Direction, role: str) -> Floats | None:
    """The derivative of the time drawn in each cell, or None if draws jump from one value to another."""
    starts = cell_starts(law)
    if not direction.moves(role):
        return np.zeros(starts.size)
    if isinstance(law, AbstractDiscreteLaw):
        atoms = _listed(direction, role)
        if (abs(atoms.prob_slopes) > _STILL * atoms.probs).any():
            return None
        _, probs = law.atoms()
        return _by_atom(law, atoms.probs * atoms.value_slopes) / probs
    middles = starts + np.diff(starts, append=starts[-1]) / 2
    with np.errstate(all="ignore"):
        speeds = direction.combine([each.inverse_hazard(middles) for each in direction.laws(role)])
    return np.where(np.isfinite(speeds) & (starts < _LAST_DRAW), speeds, 0)
