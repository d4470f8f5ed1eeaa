"""Setups of plain simulation for the event process: networks, and queues with a schedule.

A replication starts empty and runs for a fixed time, so that it covers whole cycles. The arrivals that a metric is
averaged over are then random in number, and the answer is the ratio of two means over all replications.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ...engine.devices import on_host
from ...engine.moments import Moments
from ...engine.ratios import ratio_columns, with_ratios, with_scaled
from ...engine.sampler import LANES
from ...model.checks import Floats, InputError
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.metrics.shares import AbstractTimeAbove
from ...model.network import Network
from ...model.varying import MOST_INTERVALS
from ...process.events.observables import event_observable
from ...process.events.stretch import GROWTH
from ...process.events.units import common_cycle, event_unit
from ..networks.drift import Drift
from ..networks.pilot import needs_pilot, run_pilot
from ..networks.questions import interval_shares
from ..networks.warm_up import TimeScales, influences
from .event_program import FEWEST_RANKED, EventTotals
from .event_runs import EVENT_COST, MOST_EVENTS, GrowingSetup, event_horizon_setup, event_program, event_rate
from .sampler import STRETCHES, Lengths, Scale, Setup

LONGEST_WARM_UP = 2**22
"""Events. The fewest replications that can be judged then take two minutes of a core."""
_LONGEST_FOR_TAILS = 2**16
"""Events. A long tail is given no more warm-up than this until the run is precise enough to need it."""
_SHORTEST_WARM_UP = 512
_SHORTEST_STRETCH = 8192
"""Events. The last call of each part is partly idle, which wastes a tenth of this."""
_LONGEST_STRETCH = 2**17
"""Events, unless the warm-up is longer. The fewest replications then take a few seconds."""
_PADDED_TO = 32
"""Many thresholds are filled up to a multiple of this, so that the runs of a search share a compilation."""
_USUAL_TOLERANCE = 2.5e-4
"""The bias planned for at an `rtol` of 1% or more."""


class Pace(NamedTuple):
    """What theory, a pilot or an earlier run says of how a replication will go."""

    warm_up: float
    stretch: float
    event_rate: float
    most_present: float
    growths: tuple[float, ...] = ()
    """See `Drift`."""
    instability: str | None = None
    """If a pilot found no steady state."""


class Timing(NamedTuple):
    """Of a replication's parts, in the user's unit of time."""

    probe: float
    """A time in the warm-up, at the same point of any cycle as its end."""
    warm_up: float
    early: float
    measured: float

    @property
    def ends(self) -> Floats:
        return np.array([self.probe, self.warm_up, self.warm_up + self.early, self.warm_up + self.measured])


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventSetup(GrowingSetup):
    network: Network
    metrics: Sequence[AbstractMetric]
    timing: Timing
    unit: float
    tail_bias: float
    """What jobs too long to have been seen in the warm-up may leave."""
    drift: Drift
    pace: Pace

    def outcomes(self, program: Any, keys: NDArray[np.uint32], first: int) -> dict[str, Floats]:
        parts = self.parts(program, keys, first)
        timing = self.timing
        sums = jax.tree.map(lambda part: (part[-2] + part[-1])[: len(self.metrics)], parts.sums)
        # An average over time is divided by the time, as one over arrivals is by their count.
        times = np.array([[0 if each.is_per_arrival else timing.measured / self.unit] for each in self.metrics])
        outcomes = ratio_columns("answers", sums.amounts, sums.counts + times)
        outcomes["drifts"] = (
            parts.sums.amounts[-2, : len(self.metrics)] * (timing.measured / timing.early) - sums.amounts
        )
        if sums.interval_amounts is not None:
            counts = sums.interval_counts + times[:, None] / program.totals.intervals
            outcomes |= ratio_columns("intervals", sums.interval_amounts, counts)
        return outcomes | self.drift.outcomes(parts.present[0], parts.present[1], parts.present[-1], parts.is_full[-1])

    def pooled(self, moments: Moments) -> Moments:
        pooled = with_ratios(moments, "answers", 1.0)
        counts = moments["answers counts"].mean
        pooled = with_scaled(pooled, "drifts", 1 / np.where(counts > 0, counts, np.inf))
        if "intervals" not in moments.groups:
            return pooled
        return with_ratios(pooled, "intervals", np.concatenate([scale.interval_shares for scale in self.scales]))

    def trials(self, moments: Moments, answer: int) -> float:
        arrivals = moments["answers counts"].mean[answer] * moments.count
        is_counted = self.metrics[answer].is_per_arrival
        return max(min(super().trials(moments, answer), arrivals if is_counted else math.inf), 1)

    def start_bias(self, moments: Moments) -> float:
        return self.tail_bias + self.drift.bias(moments)

    def is_unstable(self, moments: Moments) -> bool:
        return bool(self.pace.instability) or self.drift.is_endless(moments)

    def instability(self, moments: Moments) -> str | None:
        return self.pace.instability or self.drift.warning(moments)

    def refined(self, moments: Moments) -> "EventSetup | None":
        timing = self.timing
        if timing.warm_up * self.pace.event_rate >= LONGEST_WARM_UP:
            return None
        longer = self.pace._replace(
            warm_up=max(4 * timing.warm_up, timing.early),
            stretch=4 * timing.measured / STRETCHES,
            most_present=max(self.pace.most_present, self.enough_rows[0] / 2, self.drift.rows_after(moments, 4)),
            growths=self.drift.growths(moments),
        )
        return _steady(self.network, self.metrics, longer)


def event_setup(network: Network, metrics: Sequence[AbstractMetric], tolerance: float) -> Setup:
    if isinstance(metrics[0], OverflowBy):
        return event_horizon_setup(network, metrics[0])
    rate = event_rate(network)
    time_scales = TimeScales(network, _influences(network, metrics))
    times = 2.0 ** np.arange(0, math.log2(_LONGEST_FOR_TAILS) + 0.1, 0.5) / rate
    is_enough = _tail_bias(time_scales, metrics, times) <= tolerance
    for_tails = times[np.argmax(is_enough)] if is_enough.any() else times[-1]
    warm_up = np.clip(max(time_scales.relaxation, for_tails), _SHORTEST_WARM_UP / rate, LONGEST_WARM_UP / rate)
    pace = Pace(float(warm_up), _SHORTEST_STRETCH / rate, rate, TimeScales(network, network.visited).most_present)
    if needs_pilot(network):
        pace = _piloted(network, metrics, pace)
    if not pace.instability:
        # A finer precision takes more events in all, and longer replications then discard a smaller share of them.
        longer = max(pace.stretch, pace.warm_up) * (_USUAL_TOLERANCE / tolerance) ** 2
        pace = pace._replace(stretch=float(np.clip(longer, pace.stretch, _LONGEST_STRETCH / pace.event_rate)))
    return _steady(network, metrics, pace)


def _piloted(network: Network, metrics: Sequence[AbstractMetric], guess: Pace) -> Pace:
    unit = event_unit(network, 4 * LONGEST_WARM_UP / guess.event_rate)
    # Such a network is often far fuller than theory guessed, and each size of table is compiled afresh.
    program = event_program(
        network, unit, EventTotals([]), GROWTH * guess.most_present, _SHORTEST_STRETCH, np.zeros(1), 0.0
    )
    first = np.clip(guess.warm_up * guess.event_rate, _SHORTEST_STRETCH / 2, LONGEST_WARM_UP / 16)
    width = min(program.sizes.width, LANES)
    watched = _influences(network, metrics)
    with on_host():
        found = run_pilot(network, watched, program.process, width, unit, (first, LONGEST_WARM_UP))
    rate = max(guess.event_rate, found.event_rate)
    warm_up = _SHORTEST_WARM_UP / rate if found.instability else max(guess.warm_up, found.warm_up)
    most_present = max(guess.most_present, found.most_present)
    return Pace(
        min(warm_up, LONGEST_WARM_UP / rate), _SHORTEST_STRETCH / rate, rate, most_present, (), found.instability
    )


def _steady(network: Network, metrics: Sequence[AbstractMetric], pace: Pace) -> EventSetup:
    timing = _timing(network, pace.warm_up, max(pace.stretch, pace.warm_up))
    offset = timing.warm_up / 4
    unit = event_unit(network, timing.ends[-1] + offset)
    observables = [event_observable(metric, network, unit) for metric in metrics]
    if len(observables) >= FEWEST_RANKED and isinstance(metrics[-1], AbstractTimeAbove):
        observables += observables[-1:] * (-len(observables) % _PADDED_TO)
    cycle = common_cycle(network)
    totals = EventTotals(observables)
    if cycle and cycle.intervals <= MOST_INTERVALS:
        totals = EventTotals(observables, round(cycle.width / unit), cycle.intervals)
    rate = pace.event_rate
    events = timing.ends[-1] * rate
    names = _influences(network, metrics)
    scales = [
        Scale(
            math.log(unit) if metric.reads_time and metric.is_per_arrival else 0.0,
            1.0 if metric.is_probability else math.inf,
            interval_shares(network, metric),
        )
        for metric in metrics
    ]
    return EventSetup(
        program=event_program(network, unit, totals, pace.most_present, events, timing.ends, offset),
        lengths=Lengths(*(math.ceil(time * rate) for time in (timing.warm_up, timing.early, timing.measured))),
        scales=scales,
        cost=EVENT_COST * events,
        network=network,
        metrics=metrics,
        timing=timing,
        unit=unit,
        tail_bias=float(_tail_bias(TimeScales(network, names), metrics, np.array([timing.warm_up]))[0]),
        drift=Drift(network, names, timing.probe, timing.warm_up, timing.measured, pace.growths),
        pace=pace,
    )


def _timing(network: Network, warm_up: float, stretch: float) -> Timing:
    cycle = common_cycle(network)
    if cycle is None:
        return Timing(warm_up / 2, warm_up, stretch, STRETCHES * stretch)
    period = cycle.period
    if (events := period * event_rate(network)) > MOST_EVENTS:
        raise InputError(
            f"one cycle of {period:g} holds about {events:.3g} events, and at most {MOST_EVENTS:,} can be averaged "
            "over; give the width in the same unit as the other times, or use a shorter cycle"
        )
    # A backlog from the end of one cycle runs into the next, so one whole cycle is always discarded.
    warm_up += period
    early = math.ceil(stretch / period) * period
    measured = max(2 * early, math.ceil(STRETCHES * stretch / period) * period)
    return Timing(warm_up - math.floor(warm_up / 2 / period) * period, warm_up, early, measured)


def _influences(network: Network, metrics: Sequence[AbstractMetric]) -> list[str]:
    return influences(network, [name for metric in metrics for name in network.classes_of(metric.of)])


def _tail_bias(time_scales: TimeScales, metrics: Sequence[AbstractMetric], warm_ups: Floats) -> Floats:
    """Taken at twice the warm-up, which is a quarter of the way through what is measured."""
    return time_scales.left_by_long_jobs(2 * warm_ups, of_means=any(metric.grows_with_wait for metric in metrics))
