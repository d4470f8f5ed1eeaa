"""The search behind `optimize`.

Each round plans and runs afresh, and takes the log metric as linear about where it stands. The design is moved on to
that constraint, and Optax moves it along the constraint the way that the cost falls: a projected gradient method, with
the steps of Riedmiller and Braun's resilient backpropagation (1993).
"""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np

from ..engine.driver import Goal
from ..estimate import estimates
from ..model import checks
from ..model.checks import Floats, InputError
from ..model.metrics import AbstractMetric
from ..result import Estimate
from .parameters import Parameters
from .slopes import differentiate, require_known

_MOST_ROUNDS = 200
"""Ends a search whose cost has no least value. One that has comes to rest far sooner."""
_FIRST_STEP = 0.05
"""Steps are shares of each parameter's own size. They adapt within a few rounds, so the first matters little."""
_LONGEST_STEP = 0.3
"""How far the log metric is trusted to be linear. Longer steps need fewer rounds, and overshoot more."""
_NOISY_REST = 0.01
"""A simulated search has come to rest when its steps are under this. Shorter ones would only follow the noise."""
_EXACT_REST = 1e-4
_DIFFERENCE = 1e-4
"""The step of the differences taken of the cost and of the projection."""
_ROUGH_RTOL = 0.08
"""For the search, which needs little more than a direction. At the default `rtol` it costs a sixteenth of a check."""
_ROUND_SHARE = 1 / 2
"""Of the time left, the most that one round may take. Few need it, but one by splitting is several long runs."""
_MOST_HALVINGS = 12
"""Of a step that lands where there is no answer, such as past a load of 1. By then it is under `_EXACT_REST`."""
_CHECKS = 4
"""The most precise estimates. Each corrects the design by a Newton step, so the second usually passes."""
_FARTHEST_SHIFT = 1e3
"""Brackets a projection: far past any step that the bounds allow."""
_BISECTIONS = 70
"""Enough to narrow that bracket to the rounding of float64."""


class _Local(NamedTuple):
    """The problem about a point, with each parameter counted in its `lengths`."""

    lengths: Floats
    excess: float
    """The log of the metric over the level aimed at."""
    noise: float
    """The standard error of `excess`."""
    slopes: Floats
    cost_slopes: Floats
    """Scaled to a length of 1."""
    low: Floats
    """The least step allowed, and `high` the greatest."""
    high: Floats

    def project(self, step: Floats, is_tight: bool) -> Floats:
        """The nearest step within bounds that meets the constraint: exactly if `is_tight`, or else at least."""

        def shifted(by: float) -> Floats:
            return np.clip(step - by * self.slopes / (np.linalg.norm(self.slopes) or 1), self.low, self.high)

        low = -_FARTHEST_SHIFT * is_tight
        high = _FARTHEST_SHIFT
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if self.excess + self.slopes @ shifted(middle) > 0:
                low = middle
            else:
                high = middle
        return shifted(high)


class DesignSearch:
    """One call of `optimize`. Every run that it makes has a seed of its own."""

    def __init__(
        self,
        parameters: Parameters,
        metric: AbstractMetric,
        target: float,
        cost: Any,
        bounds: Any,
        method: str,
        goal: Goal,
    ) -> None:
        if not callable(cost):
            raise InputError(f"cost must be a function of params, such as lambda rate: -rate, not {checks.shown(cost)}")
        self._parameters = parameters
        self._metric = metric
        self._cost = cost
        self._method = method
        self._goal = goal
        self._log_target = math.log(target)
        self.rounds = 0
        self._low, self._high = parameters.bounds(bounds)
        # The last round's halvings and the checks come after `_MOST_ROUNDS`, so there are seeds to spare.
        self._seeds = iter(np.random.SeedSequence(goal.seed).generate_state(4 * _MOST_ROUNDS).tolist())

    def cost(self, values: Floats) -> float:
        return checks.number("the value of cost", self._parameters.call(self._cost, values))

    def _local(self, values: Floats, rtol: float) -> _Local:
        """Raises `InputError` where there is no model, no steady state or no gradient."""
        parameters = self._parameters
        now = time.monotonic()
        self.rounds += 1
        deadline = now + (self._goal.deadline - now) * _ROUND_SHARE
        goal = dataclasses.replace(self._goal, rtol=rtol, seed=next(self._seeds), deadline=deadline)
        directions, lengths = parameters.directions(values)
        found = differentiate(
            parameters.model(values), self._metric, directions, self._method, goal, needs_errors=False
        )
        require_known(found)
        noise = found.estimate.relative_std_error
        # Aim so far under the target that the whole interval of the check, or a formula's rounding, is under it too.
        aim = self._log_target - (2 * self._goal.rtol if noise else 1e-7)
        low = np.maximum((self._low - values) / lengths, -_LONGEST_STEP)
        high = np.minimum((self._high - values) / lengths, _LONGEST_STEP)

        def costs_at(step: float) -> Floats:
            return np.array([self.cost(row) for row in values + np.diag(np.clip(step, low, high) * lengths)])

        below = costs_at(-_DIFFERENCE)
        above = costs_at(_DIFFERENCE)
        widths = np.minimum(_DIFFERENCE, high) - np.maximum(-_DIFFERENCE, low)
        cost_slopes = (above - below) / np.maximum(widths, 1e-300)
        cost_slopes /= np.linalg.norm(cost_slopes) or 1
        slopes = np.array([each.value for each in found.entries])
        return _Local(lengths, found.estimate.log_value - aim, noise, slopes, cost_slopes, low, high)

    def run(self) -> tuple[Floats, _Local, bool]:
        """The design, the problem about it, and whether the search came to rest there.

        The steps of resilient backpropagation grow while they keep their way and halve when they turn, noise or no.
        """
        import optax

        values = np.clip(self._parameters.values, self._low, self._high)
        rtol = max(_ROUGH_RTOL, self._goal.rtol)
        local = self._local(values, rtol)
        optimizer = optax.scale_by_rprop(_FIRST_STEP, min_step_size=1e-8, max_step_size=_LONGEST_STEP)
        state: Any = optimizer.init(values.astype(np.float32))
        while self.rounds < _MOST_ROUNDS and time.monotonic() < self._goal.deadline:
            strides = np.asarray(state.step_sizes, np.float64)
            # The constraint binds if a lower cost raises the metric, and one more step could reach the target.
            is_tight = bool(local.cost_slopes @ local.slopes < 0 and local.excess + abs(local.slopes) @ strides > 0)
            base = local.project(np.zeros(values.size), is_tight)
            uphill = (base - local.project(base - _DIFFERENCE * local.cost_slopes, False)) / _DIFFERENCE
            uphill[abs(uphill) < 1e-7] = 0
            # The state holds the latest step, whereas `update` returns the one before.
            _, state = optimizer.update(uphill.astype(np.float32), state)
            step = local.project(base - np.asarray(state.prev_updates, np.float64), is_tight)
            rest = _NOISY_REST if local.noise else _EXACT_REST
            has_stopped = (np.asarray(state.step_sizes)[uphill != 0] < rest).all()
            if has_stopped and abs(local.slopes @ base) < max(3 * local.noise, 1e-8):
                return values, local, True
            try:
                values, local = self._stepped(values, local, step, rtol)
            except (InputError, KeyboardInterrupt):
                break
        return values, local, False

    def _stepped(
        self, values: Floats, local: _Local, step: Floats, rtol: float, tries: int = _MOST_HALVINGS
    ) -> tuple[Floats, _Local]:
        """A step is halved until it lands on a model that can be answered."""
        moved = np.clip(values + step * local.lengths, self._low, self._high)
        try:
            return moved, self._local(moved, rtol)
        except InputError:
            if not tries or time.monotonic() > self._goal.deadline:
                raise
            return self._stepped(values, local, step / 2, rtol, tries - 1)

    def estimated(self, values: Floats, metric: AbstractMetric) -> Estimate:
        """With new random numbers, in half of the time left."""
        goal = dataclasses.replace(self._goal.shared(2), seed=next(self._seeds))
        (result,) = estimates(self._parameters.model(values), [metric], self._method, goal)
        return result

    def checked(self, values: Floats, local: _Local) -> tuple[Floats, Estimate, bool]:
        """Close in on the level aimed at with precise estimates. The last of them has had no part in the design."""
        goal = self._goal
        for check in range(_CHECKS):
            result = self.estimated(values, self._metric)
            meets = result.log_interval[1] <= self._log_target
            if not local.noise or (meets and check) or check == _CHECKS - 1 or not result.converged:
                break
            local = local._replace(excess=result.log_value - self._log_target + 2 * goal.rtol)
            is_tight = bool(local.cost_slopes @ local.slopes < 0 and local.excess > -4 * _ROUGH_RTOL)
            step = local.project(np.zeros(values.size), is_tight)
            # A long correction would rest on slopes that were taken too far away.
            if abs(step).max() > _LONGEST_STEP / 3:
                break
            values = np.clip(values + step * local.lengths, self._low, self._high)
            local = local._replace(low=local.low - step, high=local.high - step)
        return values, result, meets
