"""What the replay of a log needs to meet a target, and how far a longer log might differ.

The range is a Bayesian bootstrap (Rubin, "The Bayesian bootstrap", 1981) over stretches of the log. By itself that
cannot pass the log's worst burst, and on made-up storms its top was below the truth in a third of logs. So for the top
one more stretch joins in: the worst, magnified by a factor from the Pareto tail that Hill's estimator fits to what the
worst few stretches need.
"""

import abc
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...logs.fitting.compare import Replay
from ...model.arrivals import grown
from ...model.checks import Floats
from ...model.metrics import AbstractMetric
from ...model.queue import MOST_SIMULATED, Queue
from ...search import Look, fewest

_DRAWS = 2000
_SHARE_BELOW = 0.25
"""Of the chance of missing the truth. A log is far more often too mild than too harsh, so the top gets the rest."""
_WORST_SHARE = 0.25
"""The share of the stretches that the tail is fitted to."""
_SPACING = 0.04
"""The least relative step between the capacities replayed. Steps grow with the distance from the replay's own."""
_MOST_POINTS = 25
"""On each side."""
_FARTHEST = 100
"""A range that passes this multiple of the capacities replayed has no end."""
_NEGLIGIBLE = 0.02
"""Higher capacities are replayed until the metric is this share of the target."""


class AbstractDial(abc.ABC):
    """The thing sought, in whole steps from `least` to `most`. A higher step is less congested."""

    least = 0
    most = MOST_SIMULATED

    def __init__(self, queue: Queue, replay: Replay) -> None:
        self.queue = queue
        self.replay = replay

    @abc.abstractmethod
    def at(self, step: int) -> tuple[Queue, Replay]:
        """The queue and the replay at a step."""

    def guess(self) -> int:
        return math.ceil(self.queue.offered_load)

    def capacity(self, step: float) -> float:
        """A positive size, which a burst twice as large would need about twice of."""
        return step

    def step_for(self, capacity: float) -> int:
        """The first step with at least that capacity."""
        return math.ceil(capacity - 1e-9)

    def answer(self, step: int) -> float:
        """A step as servers, places or a rate."""
        return step


class Servers(AbstractDial):
    least = 1

    def at(self, step: int) -> tuple[Queue, Replay]:
        return self.queue.replace(servers=step), self.replay


class Places(AbstractDial):
    def at(self, step: int) -> tuple[Queue, Replay]:
        return self.queue.replace(waiting_room=step), self.replay

    def capacity(self, step: float) -> float:
        return step + 1

    def step_for(self, capacity: float) -> int:
        return super().step_for(capacity - 1)


class Rate(AbstractDial):
    """Step 0 is the log's own rate, and each step on lowers it by a fifth of a percent."""

    _STEP = 0.002
    least = -5000
    most = 5000

    def at(self, step: int) -> tuple[Queue, Replay]:
        factor = 1 / self.capacity(step)
        return self.queue.replace(arrivals=grown(self.queue.arrivals, factor)), self.replay.grown(factor)

    def guess(self) -> int:
        return self.step_for(self.queue.offered_load / self.queue.servers)

    def capacity(self, step: float) -> float:
        return math.exp(self._STEP * step)

    def step_for(self, capacity: float) -> int:
        return math.ceil(math.log(capacity) / self._STEP - 1e-9)

    def answer(self, step: int) -> float:
        return 1 / (self.queue.mean_gap * self.capacity(step))


DIALS: dict[str, type[AbstractDial]] = {"servers": Servers, "waiting_room": Places, "arrival_rate": Rate}


class Totals(NamedTuple):
    """For each stretch: how much its customers read, and how much the target allows them."""

    read: Floats
    allowed: Floats
    events: int


class ReplayNeeds:
    """The replay of a log at each step of a dial, in stretches that begin at the rows `starts`."""

    def __init__(self, dial: AbstractDial, metric: AbstractMetric, target: float, starts: NDArray[np.intp]) -> None:
        self._dial = dial
        self._metric = metric
        self._target = target
        self._starts = starts
        self._seen: dict[int, Totals] = {}

    def totals(self, step: int) -> Totals:
        if step not in self._seen:
            queue, replay = self._dial.at(step)
            measured = replay.read(queue, self._metric)
            assert measured is not None
            readings = measured.readings.astype(float)
            if not self._metric.is_per_arrival and readings.any():
                readings *= measured.value / readings.mean()
            rows = np.diff(self._starts, append=readings.size)
            events = int(np.count_nonzero(readings))
            self._seen[step] = Totals(np.add.reduceat(readings, self._starts), self._target * rows, events)
        return self._seen[step]

    def first_step(self) -> int | None:
        """The first step at which the whole replay meets the target."""

        def look(step: int) -> Look:
            totals = self.totals(step)
            ratio = totals.read.sum() / totals.allowed.sum()
            return Look(ratio <= 1 + 1e-12, math.log(ratio) if ratio > 0 else math.nan)

        dial = self._dial
        guess = dial.guess()
        stride = max(dial.step_for(1.3 * dial.capacity(guess)) - guess, 2)
        return fewest(look, dial.least, dial.most, guess, stride=stride)

    def allowed_events(self, step: int) -> float:
        """How many events of the usual size the target allows in the whole log. `step` is the first to meet it."""
        totals = self.totals(max(step - 1, self._dial.least))
        if not totals.events:
            return float(totals.allowed.sum()) if self._metric.is_probability else 0.0
        return float(totals.allowed.sum() / totals.read.sum() * totals.events)

    def step_range(self, centre: int, confidence: float, seed: int) -> tuple[int, int | None]:
        """The steps between which an endless log's first step lies. `centre` is this log's."""
        steps = [*self._walk(centre, -1)[::-1], centre, *self._walk(centre, 1)]
        capacities = np.array([self._dial.capacity(step) for step in steps], float)
        read = np.stack([self.totals(step).read for step in steps], axis=1)
        # Past the last step replayed, the readings are taken to fall no further.
        beyond = capacities[-1] * np.geomspace(1, _FARTHEST, 50)[1:]
        capacities = np.append(capacities, beyond)
        read = np.pad(read, ((0, 0), (0, beyond.size)), mode="edge")
        low, high = _bootstrap(capacities, read, self.totals(centre).allowed, confidence, np.random.default_rng(seed))
        last = max(self._dial.step_for(high), centre) if high < math.inf else None
        return min(self._dial.step_for(low), centre) if low < math.inf else centre, last

    def _walk(self, centre: int, direction: int) -> list[int]:
        """Steps away from `centre`: down until nearly every stretch misses, or up until the readings stop falling."""
        dial = self._dial
        steps = [centre]
        for distance in range(_MOST_POINTS):
            totals = self.totals(steps[-1])
            if direction < 0 and np.mean(totals.read > totals.allowed) > 1 - _WORST_SHARE:
                break
            if direction > 0 and totals.read.sum() < _NEGLIGIBLE * totals.allowed.sum():
                break
            wanted = dial.step_for(dial.capacity(steps[-1]) * (1 + _SPACING * (1 + distance / 4)) ** direction)
            step = steps[-1] + direction * max(abs(wanted - steps[-1]), 1)
            step = min(max(step, dial.least), dial.most)
            if step == steps[-1]:
                break
            steps.append(step)
        return steps[1:]


def _bootstrap(
    capacities: Floats, read: Floats, allowed: Floats, confidence: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The range of the capacity needed. `read` is [stretches, capacities]."""
    count = len(read)
    excess = read - allowed[:, None]
    drawn = rng.exponential(size=(_DRAWS, count)) @ excess
    # Few stretches give a spread that is itself uncertain, which Student's t allows for.
    below = special.ndtr(special.stdtrit(count - 1, _SHARE_BELOW * (1 - confidence)))
    low = np.quantile(_first_meeting(capacities, drawn), below, method="lower")

    needs = np.minimum(_first_meeting(capacities, excess), capacities[-1])
    ranked = np.argsort(-needs, kind="stable")
    tail = needs[ranked[: min(math.ceil(_WORST_SHARE * count) + 1, count)]]
    magnified = np.exp(np.log(tail[:-1] / tail[-1]).mean() * rng.exponential(size=(_DRAWS, 1)))
    unseen = magnified * np.interp(capacities / magnified, capacities, read[ranked[0]]) - allowed[ranked[0]]
    drawn += rng.exponential(size=(_DRAWS, 1)) * unseen
    high = np.quantile(_first_meeting(capacities, drawn), 1 - (1 - _SHARE_BELOW) * (1 - confidence), method="higher")
    return float(low), float(high)


def _first_meeting(capacities: Floats, excess: Floats) -> Floats:
    """For each row, the capacity at which its excess first falls to 0, by interpolation. Infinite if it never does."""
    meets = excess <= 0
    after = meets.argmax(axis=1)
    before = np.maximum(after - 1, 0)
    rows = np.arange(len(excess))
    fall = excess[rows, before] - excess[rows, after]
    share = np.divide(excess[rows, before], fall, out=np.zeros_like(fall), where=fall > 0)
    return np.where(meets.any(axis=1), capacities[before] + share * (capacities[after] - capacities[before]), math.inf)
