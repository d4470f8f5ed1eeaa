"""What a day with any laws delivers, from as many replications as its precision needs."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ...engine.devices import is_cpu
from ...engine.kernel import active_kernel
from ...engine.sampler import worker_count
from ...logs.reading.threads import in_threads
from .days import Counts, Day, Delivered, occupancy_of
from .paths import LANES, DayPaths, Sums
from .promise import OutOfTimeError, Watch

_FINEST = 0.004
_COARSEST = 0.0075
"""Standard errors of the least certain interval's level, for a short forecast and for a long one."""
_EASY_CALLS = 1.5e7
"""About two seconds' work. The error is let grow from the finest to the coarsest so as to stay within it."""
_MOST_CALLS = 2.5e8
"""In one run of a whole forecast. Past this the error is reported as it is."""
_MOST_REPLICATIONS = 10**5
_SLOWNESS_OF_JAX = 30
"""Against the kernel, on a CPU."""
_USUAL_VARIANCE = 0.06
"""Of an interval's level from one replication to the next, when calls last about as long as intervals."""
_FEW_CALLS = 5
"""An interval that expects fewer weighs less in any total, and is allowed a larger error."""
_HARDLY_ANY = 0.01
_LEAST_BATCHES = 2
_LEAD_IN_STEP = 48
_MOST_CYCLES = 20


class Effort(NamedTuple):
    """Stop at this standard error, or after so many replications."""

    error: float
    replications: float

    @staticmethod
    def for_calls(calls: float) -> "Effort":
        """`calls` is the number in one replication of the whole forecast."""
        slowness = _SLOWNESS_OF_JAX if active_kernel() == "jax" and is_cpu() else 1
        error = float(np.clip(math.sqrt(_USUAL_VARIANCE * calls * slowness / _EASY_CALLS), _FINEST, _COARSEST))
        return Effort(error, min(_MOST_CALLS / max(calls * slowness, 1), _MOST_REPLICATIONS))

    def rougher(self, times: float) -> "Effort":
        return Effort(self.error * times, self.replications / times**2)


def simulate_day(day: Day, agents: Counts, effort: Effort, watch: Watch, *, has_details: bool) -> Delivered:
    """Batches are added in their own order, so a run that is not cut short depends on the seed alone."""
    paths = DayPaths(day, agents, lead_in(day, agents), has_details=has_details)
    # The first batch compiles the program, and finds how large a table it needs.
    with watch.excused():
        total = _Moments.of(paths.run(0, watch))

    def is_enough(total: _Moments) -> bool:
        worst = float(np.max(total.error * np.sqrt(np.minimum(day.calls / _FEW_CALLS, 1)) * (day.calls > _HARDLY_ANY)))
        watch.show((effort.error / max(worst, 1e-9)) ** 2)
        is_precise = worst <= effort.error and total.replications[0] >= _LEAST_BATCHES * LANES
        return is_precise or total.replications[0] >= effort.replications or watch.step_is_over()

    numbers = range(1, math.ceil(effort.replications / LANES))
    later = in_threads(lambda batch: _Moments.of(paths.run(batch, watch)), numbers, worker_count())
    with contextlib.closing(later), contextlib.suppress(OutOfTimeError):
        while not is_enough(total):
            total = _Moments(*np.add(total, next(later)))
    return total.delivered(day, agents, has_details)


class _Moments(NamedTuple):
    """Sums over replications, for each interval. Those named as products are of `calls` and `answered`."""

    replications: np.ndarray
    calls: np.ndarray
    answered: np.ndarray
    hung_up: np.ndarray
    waited: np.ndarray
    busy: np.ndarray
    stranded: np.ndarray
    calls_squared: np.ndarray
    calls_answered: np.ndarray
    answered_squared: np.ndarray

    @staticmethod
    def of(sums: Sums) -> "_Moments":
        products = sums.calls**2, sums.calls * sums.answered, sums.answered**2
        columns = [np.ones_like(sums.calls), *(0 * sums.calls if each is None else each for each in sums), *products]
        return _Moments(*(each.sum(axis=1) for each in columns))

    @property
    def error(self) -> np.ndarray:
        """Of the ratio of answered to calls, by the delta method. It is at least that of one call more missed."""
        calls = np.maximum(self.calls, 1)
        level = self.answered / calls
        squares = self.answered_squared - 2 * level * self.calls_answered + level**2 * self.calls_squared
        return np.sqrt(np.maximum(squares, 1)) / calls

    def delivered(self, day: Day, agents: Counts, has_details: bool) -> Delivered:
        has_calls = day.rates > 0
        calls = np.where(self.calls > 0, self.calls, np.where(has_calls, math.nan, 1))
        found = Delivered.unknown(day.size)._replace(
            level=np.where(has_calls, self.answered / calls, 1), error=np.minimum(1.96 * self.error, 1) * has_calls
        )
        if not has_details:
            return found
        return found._replace(
            occupancy=occupancy_of(np.maximum(self.busy, 0) / self.replications, agents),
            abandonment=self.hung_up / calls,
            mean_wait=np.where((self.stranded > 0) & (agents[-1] == 0), math.inf, self.waited / calls),
        )


def lead_in(day: Day, agents: Counts) -> int:
    """The intervals over which a day that repeats forgets an empty start.

    That takes the longest calls' time, that of any backlog which runs over the cycle's end, and the relaxation time
    of a heavily loaded queue.
    """
    if not day.repeats:
        return 0
    patience = day.promise.patience
    mean = day.means.max()
    longest_calls = float(day.shape.quantile(0.9999)) / day.shape.mean * mean
    spare = max(agents.mean() - day.loads.mean(), 1e-9)
    relaxation = 4 * (1 + min(day.shape.scv, 20)) * mean * agents.mean() / spare**2
    busy_day = day.loads * (1 + 2 * day.variations)
    # By Lindley's recursion the backlog began where the sum of excess load, taken backwards, is greatest.
    backlog = np.argmax(np.append(0, np.cumsum((busy_day - agents)[::-1]))) * day.width
    queue = relaxation + backlog if patience is None else min(relaxation + backlog, float(patience.quantile(0.999)))
    intervals = min((longest_calls + queue) / day.width, _MOST_CYCLES * day.size + longest_calls / day.width)
    return _LEAD_IN_STEP * math.ceil(intervals / _LEAD_IN_STEP)
