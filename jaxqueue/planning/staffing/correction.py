"""From exponential service to any other: the ratio of true odds to the formula's, learnt from a few simulations.

That ratio is a smooth function of the load, the formula's level and the handle time. So it is a Gaussian process in
those three, and each simulation is run where the level is least certain. A week needs little more than a day does.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ...model.arrivals import Poisson
from ...model.checks import Floats
from ...model.laws import AbstractLaw
from ...model.metrics import Abandonment, ServiceLevel
from ...model.queue import Queue
from ...series import step_estimate
from .erlang import Steady
from .promise import Promise, Watch

_SCALES = np.array([3.0, 5.0, 2.5])
"""The distances in log load, log odds and log handle time over which the correction changes by about its own size."""
_LARGEST_LOG_ODDS = 12.0
_MOST_RUNS = 120
_MOST_SLOW_RUNS = 4
"""That do not converge, as with handle times of infinite variance."""
_MOST_CANDIDATES = 1500
_SECONDS_EACH = 10
"""For one run. An answer that is cut short still carries its error."""
_LEAST_LEVEL = 0.3
"""A queue that answers fewer in time is nearly overloaded. It is slow to simulate, and adds little to any level."""


class Point(NamedTuple):
    """One queue in steady state, and what the formula says of it."""

    rate: float
    mean: float
    agents: float
    formula: Steady


def _log_odds(shares: Sequence[float] | Floats) -> Floats:
    return np.clip(special.logit(np.clip(shares, 0, 1)), -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)


def _places(points: Sequence[Point]) -> Floats:
    odds = _log_odds([each.formula.service_level for each in points])
    logs = np.log([[each.rate * each.mean, each.mean] for each in points])
    return np.column_stack([logs[:, 0], odds, logs[:, 1]]) / _SCALES


def _covariance(first: Floats, second: Floats) -> Floats:
    return np.exp(-((first[:, None] - second) ** 2).sum(axis=2) / 2)


class Correction:
    """For service of some `shape`. Each run finds the share of calls missed to within `rtol`."""

    def __init__(self, shape: AbstractLaw, promise: Promise, rtol: float) -> None:
        self._shape = shape
        self._promise = promise
        self._rtol = rtol
        self._slow_runs = 0
        self._places = np.zeros((0, _SCALES.size))
        self._shifts = np.zeros((0, len(Steady._fields)))
        self._noises = np.zeros(0)
        self._whitening = np.zeros((0, 0))

    def applied(self, points: Sequence[Point]) -> tuple[Floats, Floats]:
        """The fields of `Steady` as [points, fields], and the standard error of each service level."""
        formula = np.array([each.formula for each in points])
        explained = self._whitening @ _covariance(self._places, _places(points))
        shifts = explained.T @ (self._whitening @ self._shifts)
        shares = special.expit(special.logit(np.clip(formula, 0, 1)) + shifts)
        deviations = np.sqrt(np.maximum(1 - (explained**2).sum(axis=0), 0))
        return shares, deviations * shares[:, 0] * (1 - shares[:, 0])

    def learn(self, points: Sequence[Point], watch: Watch) -> None:
        """Simulate until all these points, which have whole agents, are known as well as one run would show them."""
        target = self._promise.service_level
        points = [each for each in points if each.formula.service_level > min(_LEAST_LEVEL, target / 2)]
        chosen = np.random.default_rng(0).permutation(len(points))[:_MOST_CANDIDATES]
        points = [points[each] for each in chosen]
        while points and self._noises.size < _MOST_RUNS and self._slow_runs < _MOST_SLOW_RUNS:
            shares, errors = self.applied(points)
            relative = errors / (1 - np.minimum(shares[:, 0], target))
            # A 95% interval is two standard errors each way.
            if 2 * relative.max() <= self._rtol or watch.step_is_over():
                return
            watch.show((self._rtol / 2 / relative.max()) ** 0.5)
            self._simulate(points[relative.argmax()], min(_SECONDS_EACH, watch.seconds_left / 2))

    def _simulate(self, point: Point, seconds: float) -> None:
        promise = self._promise
        service = self._shape.scaled(point.mean / self._shape.mean)
        queue = Queue(Poisson(point.rate), service, int(point.agents), None, promise.patience)
        options = {"seed": (promise.seed + self._noises.size) % 2**32, "max_seconds": max(seconds, 0.01)}
        metrics = [ServiceLevel(promise.within).shortfall, *([Abandonment()] if promise.patience else [])]
        missed, *hang_ups = step_estimate(queue, metrics, rtol=self._rtol, method="crude", **options)
        self._slow_runs += not missed.converged
        if not 0 < missed.value < 1:
            # Nothing was seen, so this run only counts against the limit.
            shift = np.zeros(len(Steady._fields))
            noise = 1e6
        else:
            found = Steady(1 - missed.value, hang_ups[0].value if hang_ups else 0.0)
            shift = np.nan_to_num(_log_odds(found) - _log_odds(point.formula))
            half_width = min(missed.interval[1], 1) - missed.value
            noise = max(half_width / 2 / (missed.value * found.service_level), 1e-3) ** 2
        self._places = np.vstack([self._places, _places([point])])
        self._shifts = np.vstack([self._shifts, shift])
        self._noises = np.append(self._noises, noise if math.isfinite(noise) else 1e6)
        factor = np.linalg.cholesky(_covariance(self._places, self._places) + np.diag(self._noises))
        self._whitening = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
