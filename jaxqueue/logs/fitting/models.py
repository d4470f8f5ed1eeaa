"""Arrivals and service of a named kind, fitted to a log or to its days drawn again."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...model.arrivals import Poisson, grown
from ...model.checks import Floats, InputError
from ...model.laws.discrete import Empirical
from ...model.queue import Queue
from ...model.trace import Trace
from ...model.varying import MarkovModulated, Periodic
from ..reading.hours import MONDAY
from ..reading.log import Log
from ..reading.times import DAY
from . import laws
from .bursts import two_phases
from .diagnose import FEWEST, Diagnosis
from .resampling import Cuts

SERVICE_KINDS = ("best", "Empirical", *laws.NAMES)
ARRIVAL_KINDS = (*SERVICE_KINDS, "Poisson", "Periodic", "MarkovModulated")

_FEWEST_DAYS = 5
_STRETCHES = 20


@dataclasses.dataclass(frozen=True)
class Spread:
    """How far an answer moves when the log's `blocks` (days, or stretches of a short log) are drawn again."""

    interval: tuple[float, float]
    confidence: float
    resamples: int
    blocks: int
    by_day: bool


@dataclasses.dataclass(frozen=True)
class LogModel:
    """The parts of a queue that a log gives, with every gap divided by `growth`.

    A kind is None for a part that the log does not give, and "Empirical" for independent draws of its own values.
    """

    log: Log
    arrivals_kind: str | None
    service_kind: str | None
    growth: float = 1.0

    @functools.cached_property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis(self.log)

    @functools.cached_property
    def cuts(self) -> Cuts:
        return Cuts(self.diagnosis)

    @functools.cached_property
    def arrivals(self) -> Any:
        return None if self.arrivals_kind is None else self.arrivals_of(self.arrivals_kind)

    def arrivals_of(self, kind: str) -> Any:
        """The arrivals of one of `ARRIVAL_KINDS`, or "Trace"."""
        if kind == "Trace":
            return self._grown(self.cuts.trace(with_durations=self.service_kind == "Empirical"))
        if kind == "Empirical":
            return self._grown(self.log.gaps)
        return self._grown(self.diagnosis.best() if kind == "best" else self._arrivals(kind))

    def _grown(self, arrivals: Any) -> Any:
        if self.growth == 1:
            return arrivals
        if isinstance(arrivals, MarkovModulated):
            # Bursts speed up with the rest, as they do in the replay. Only a cycle stays on the clock.
            return MarkovModulated(arrivals.rates * self.growth, arrivals.generator * self.growth)
        return grown(arrivals, self.growth)

    @functools.cached_property
    def service(self) -> Any:
        if self.service_kind in (None, "Empirical"):
            return self.service_kind and self.log.service
        assert self.log.durations is not None
        return _law(str(self.service_kind), self.log.durations)

    def clock_names(self, times: list[float]) -> list[str] | None:
        """The clock at some times of the log's cycle, which skips the hours that a filter left out."""
        calendar = None if self.arrivals_kind is None or self.log.times is None else self.diagnosis.calendar
        if calendar is None:
            return None
        _, names = calendar.cycle(self.diagnosis.is_weekly)
        places = (divmod(time, calendar.width) for time in times)
        return [names[int(slot) % len(names)] + f" + {rest / 60:.0f} min" * (rest > 0) for slot, rest in places]

    def _arrivals(self, kind: str, gaps: Floats | None = None, day_weights: Floats | None = None) -> Any:
        found = self.diagnosis
        gaps = found.gaps if gaps is None else gaps
        if kind == "Periodic":
            if found.calendar is None:
                raise InputError("Periodic rates by hour need a log that covers every hour of a day; try --hours")
            return found.calendar.cycle(found.is_weekly, day_weights)[0]
        if kind == "MarkovModulated":
            if gaps.size < FEWEST - 1:
                raise InputError(f"fitting MarkovModulated needs at least {FEWEST} rows, not {gaps.size + 1}")
            return two_phases(gaps)
        if kind == "Poisson":
            return Poisson(found.poisson.rate * (found.gaps.mean() / gaps.mean()))
        return _law(kind, gaps)

    def load_reach(self, confidence: float, with_rate: bool) -> float:
        """The half-width of the interval for the load's logarithm, by batch means over the parts that the log gives."""
        log = self.log
        errors = np.zeros(log.usable)
        if self.service_kind and log.durations is not None and log.durations.any():
            errors += (log.durations if log.times is None else log.durations[log._order]) / log.durations.mean() - 1
        if with_rate and self.arrivals_kind and log.mean_gap:
            errors[:-1] -= np.diff(self.cuts.times) / log.mean_gap - 1
        starts = self.cuts.stretches() if log.mean_gap else np.unique(np.arange(_STRETCHES) * log.usable // _STRETCHES)
        sums = np.add.reduceat(errors, starts)
        if sums.size < 2:
            return 0.0
        error = float(sums.std(ddof=1)) * math.sqrt(sums.size) / log.usable
        return float(special.stdtrit(sums.size - 1, (1 + confidence) / 2)) * error

    def spread(
        self,
        queue: Queue,
        answer: Callable[[Queue], list[float]],
        centre: list[float],
        resamples: int,
        confidence: float,
        seed: int,
    ) -> list[Spread]:
        """A bootstrap by day of `centre`, the positive answers about `queue`, which holds this model's parts."""
        blocks, strata, by_day = self._blocks()
        rng = np.random.default_rng(seed)
        values = []
        for _ in range(resamples):
            # Drawing one fewer than a stratum holds makes the variance unbiased (Rao and Wu).
            drawn = np.concatenate([rng.choice(members, members.size - 1) for members in strata])
            try:
                values.append(answer(self._redrawn(queue, blocks, drawn)))
            except InputError:
                values.append([math.inf] * len(centre))
        count = sum(members.size for members in strata)
        freedom = min(count - len(strata), resamples - 1)
        return [
            Spread(_interval(middle, column, confidence, freedom), confidence, resamples, count, by_day)
            for middle, column in zip(centre, np.array(values).T, strict=True)
        ]

    def _blocks(self) -> tuple[NDArray[np.intp], list[NDArray[np.intp]], bool]:
        """Each row's block, in time order; the groups of blocks that may stand in for each other; and if days."""
        log = self.log
        if log.usable < _STRETCHES:
            raise InputError(f"--bootstrap needs at least {_STRETCHES} rows, not {log.usable}")
        if log.times is not None:
            days = ((log._clock - MONDAY) // DAY).astype(np.intp)
            days = np.maximum.accumulate(days - days.min())
            calendar = self.diagnosis.calendar
            is_periodic = isinstance(self.arrivals, Periodic)
            members = np.flatnonzero(calendar.watched.any(axis=1)) if calendar and is_periodic else np.unique(days)
            if members.size >= _FEWEST_DAYS:
                groups = [members[members % 7 == day] for day in np.unique(members % 7)]
                is_weekly = self.diagnosis.is_weekly and (is_periodic or min(map(len, groups)) > 1)
                # A weekday seen only once stands in for itself.
                return days, [np.resize(each, max(each.size, 2)) for each in groups] if is_weekly else [members], True
            if is_periodic:
                raise InputError(f"--bootstrap of Periodic arrivals needs at least {_FEWEST_DAYS} days")
        return np.arange(log.usable) * _STRETCHES // log.usable, [np.arange(_STRETCHES)], False

    def _redrawn(self, queue: Queue, blocks: NDArray[np.intp], drawn: NDArray[np.intp]) -> Queue:
        log = self.log
        arrivals = queue.arrivals
        service = queue.service
        rows = np.concatenate([np.arange(*np.searchsorted(blocks, [block, block + 1])) for block in drawn])
        if isinstance(arrivals, Trace) and self.arrivals_kind:
            times = np.append(0, np.cumsum(arrivals.following_gaps()[rows[:-1]]))
            durations = None if arrivals.durations is None else arrivals.durations[rows]
            arrivals = Trace(times, durations, arrivals.block, arrivals.step)
        elif self.arrivals_kind:
            times, counted = log._timeline
            before = rows[rows > 0] - 1
            days = len(self.diagnosis.calendar.counts) if self.diagnosis.calendar else 0
            weights = np.bincount(drawn, minlength=days).astype(float)
            gaps = np.diff(times)[before[counted[before]]].round(6)
            arrivals = self._grown(self._arrivals(type(arrivals).__name__, gaps, weights))
        if self.service_kind and log.durations is not None:
            service = _law(type(service).__name__, log.durations[rows if log.times is None else log._order[rows]])
        return queue.replace(arrivals=arrivals, service=service)


def _law(kind: str, samples: Floats) -> Any:
    if kind in ("Empirical", "Discrete", "Deterministic"):
        return Empirical(samples)
    for each in laws.ranked_laws(samples):
        if kind in ("best", type(each.law).__name__):
            return each.law
    raise InputError(f"every value is {samples[0]:g} s, so {kind} cannot be fitted; leave it out")


def _interval(centre: float, values: Floats, confidence: float, freedom: int) -> tuple[float, float]:
    """From the spread of logarithms about the answer; or from percentiles, if some resample gave 0 or no answer."""
    if centre > 0 and ((values > 0) & np.isfinite(values)).all():
        reach = special.stdtrit(freedom, (1 + confidence) / 2) * np.log(values).std(ddof=1)
        return centre * math.exp(-reach), centre * math.exp(min(reach, 700))
    outer = int(values.size * (1 - confidence) / 2)
    ordered = np.sort(np.where(np.isnan(values), math.inf, values))
    return min(centre, float(ordered[outer])), max(centre, float(ordered[-1 - outer]))
