"""A log as arrivals: stretches of it drawn again and again, with each arrival's duration kept beside it.

This is the circular block bootstrap (Politis and Romano, "A circular block-resampling procedure for stationary data",
1992), with blocks measured in time. A cut then tends to fall in a lull, and never falls inside a batch.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import checks
from .arrivals_base import AbstractArrivals, one_service_law
from .checks import Floats, InputError
from .laws import AbstractLaw
from .laws.discrete import Empirical

_STEPS_IN_A_BLOCK = 64
"""Enough places to begin that no burst is cut much more often than another."""
_MOST_STEPS = 2**24
FEWEST_EVENTS = 10
"""A log that holds fewer of the events cannot show how often they come."""
NO_WORSE_BURST = "A trace has no burst worse than the log's, so real congestion is probably higher; use a longer log"


class Blocks(NamedTuple):
    """The equally likely blocks of a trace. One that runs past the last customer goes on with the first."""

    first: NDArray[np.intp]
    length: NDArray[np.intp]


class Trace(AbstractArrivals):
    """Recorded arrivals, resampled in blocks. `trace_of(log)` builds one and chooses the block.

    Every customer is drawn equally often, and is followed by the gap that followed it. The last has the mean gap.

    Args:
        times: the arrivals, in any order. Equal ones are taken in the order given.
        durations: each arrival's service time. The queue's service is then `trace.service`, kept in pairs with the
            gaps, or those times scaled. With no durations, service is drawn independently from any law.
        block: how long a block lasts. It should outlast the bursts. The default is a third of the log.
        step: blocks begin at multiples of this time, such as a day. By default they begin almost anywhere.

    Example:
        >>> import jaxqueue as jq
        >>> trace = jq.Trace(times=[0, 1, 1, 6], durations=[2, 3, 3, 1], block=4)
        >>> trace.mean_rate, trace.service
        (0.5, Empirical(samples=[2, 3, 3, 1]))
        >>> trace.grown(2).mean_rate
        1.0

    References:
        Politis and Romano (1992), "A circular block-resampling procedure for stationary data".
    """

    times: Floats
    durations: Floats | None
    block: float
    step: float

    def __init__(
        self,
        times: Sequence[float] | Floats,
        durations: Sequence[float] | Floats | None = None,
        block: float | None = None,
        step: float | None = None,
    ) -> None:
        given = checks.numbers("Trace times", times, at_least=-math.inf)
        span = float(np.ptp(given))
        if not 0 < span < math.inf:
            raise InputError(
                "Trace times are all equal, so the arrival rate is infinite; give at least two that differ"
            )
        order = np.argsort(given, kind="stable")
        self.times = checks.numbers("Trace times", given[order], at_least=-math.inf)
        self.durations = None if durations is None else _in_order(durations, order)
        self.block = span / 3 if block is None else checks.number("Trace block", block, above=0)
        self.step = self.block / _STEPS_IN_A_BLOCK if step is None else checks.number("Trace step", step, above=0)
        steps = self.block / self.step
        if not (0.5 < steps <= _MOST_STEPS and math.isclose(steps, round(steps), rel_tol=1e-9)):
            raise InputError(f"Trace block={self.block:g} must be a whole number of steps, of step={self.step:g} each")
        if span / self.step > _MOST_STEPS:
            raise InputError(
                f"Trace blocks could begin at {span / self.step:.3g} places, and at most {_MOST_STEPS:,} are kept; "
                "give a longer block or step"
            )

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in super().arguments().items() if value is not None}

    @property
    def mean_rate(self) -> float:
        return (self.times.size - 1) / float(self.times[-1] - self.times[0])

    @property
    def service(self) -> Empirical | None:
        """The trace's own durations, to give to a `Queue`."""
        return None if self.durations is None else Empirical(self.durations)

    def grown(self, factor: float) -> "Trace":
        """The same customers at `factor` times the rate: every gap is divided by it, and the durations are kept."""
        factor = checks.number("growth", factor, above=0)
        return Trace(self.times / factor, self.durations, self.block / factor, self.step / factor)

    def following_gaps(self) -> Floats:
        """The time from each arrival to the next."""
        return np.append(np.diff(self.times), 1 / self.mean_rate)

    def blocks(self) -> Blocks:
        """Those that hold a customer. Each customer is in `block / step` of them."""
        first, length = self._from_every_step()
        return Blocks(first[length > 0], length[length > 0])

    def block_leads(self) -> Floats:
        """The time from the beginning of each of `blocks` to its first customer."""
        first, length = self._from_every_step()
        begins = (math.floor(self.times[0] / self.step) + np.arange(first.size)) * self.step
        return np.maximum(self.times[first] - begins, 0)[length > 0]

    def _from_every_step(self) -> Blocks:
        steps = np.floor(self.times / self.step)
        counts = np.bincount((steps - steps[0]).astype(np.intp))
        before = np.cumsum(np.concatenate([[0], counts, counts]))
        first = before[: counts.size]
        spanned = min(round(self.block / self.step), counts.size)
        return Blocks(first, before[spanned : spanned + counts.size] - first)

    def most_within(self, time: float) -> float:
        """The most arrivals in any stretch of the log so long. Past its end, the log begins again."""
        laps, rest = divmod(time, self.times.size / self.mean_rate)
        within = np.searchsorted(self.times, self.times + rest, side="right") - np.arange(self.times.size)
        return laps * self.times.size + float(within.max())

    def too_fine(self, share: float) -> str | None:
        """A warning for a share of arrivals or of time, estimated or aimed at, that so few rows cannot show."""
        if not share * self.times.size < FEWEST_EVENTS:
            return None
        return (
            f"a share of {share:.2g} is under {FEWEST_EVENTS} events in the trace's {self.times.size:,} rows. "
            f"{NO_WORSE_BURST}"
        )

    def checked_service(self, service: Any) -> AbstractLaw:
        """With durations: one sample for each arrival, in the order of `times`. None stands for the trace's own."""
        if self.durations is None:
            return one_service_law(service)
        if service is None:
            return Empirical(self.durations)
        if isinstance(service, Empirical) and service.samples.size == self.durations.size:
            ranked = np.argsort(self.durations, kind="stable")
            paired = np.empty_like(self.durations)
            paired[ranked] = np.sort(service.samples)
            if np.allclose(paired * self.durations.mean(), self.durations * service.mean, rtol=1e-9, atol=0):
                return Empirical(paired)
        raise InputError(
            "this Trace keeps each arrival's own duration, so service must be trace.service, not "
            f"{checks.shown(service)}; to draw service from another law, build the Trace without durations"
        )

    def foretell(self, service: AbstractLaw) -> bool:
        return self.durations is not None


def _in_order(durations: Sequence[float] | Floats, order: NDArray[np.intp]) -> Floats:
    given = checks.numbers("Trace durations", durations)
    if given.size != order.size:
        raise InputError(f"Trace has {given.size:,} durations for {order.size:,} times; give one for each")
    return checks.numbers("Trace durations", given[order])
