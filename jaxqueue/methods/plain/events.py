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

from ...engine.devices import is_cpu
from ...engine.kernel import active_kernel
from ...engine.moments import Moments
from ...engine.program import Sizes
from ...engine.ratios import ratio_columns, with_ratios, with_scaled
from ...engine.sampler import LANES, width_for
from ...model.checks import Floats, InputError
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.network import Network
from ...model.varying import MOST_INTERVALS
from ...process.events.observables import event_observable
from ...process.events.start import NOBODY, Present
from ...process.events.stretch import GROWTH, MOST_ROWS, EventProcess
from ...process.events.tables import network_tables
from ...process.events.times import host_duration
from ...process.events.units import common_cycle, event_unit, timer_rate
from ...process.units import ticks
from ..networks.drift import Drift
from ..networks.questions import interval_shares
from ..networks.warm_up import Memory, influences, likely_flows
from .event_program import EventProgram, EventTotals, Part
from .sampler import STRETCHES, Lengths, Scale, Setup

LONGEST_WARM_UP = 2**22
"""Events. The fewest replications that can be judged then take two minutes of a core."""
_LONGEST_FOR_TAILS = 2**16
"""Events. A long tail is given no more warm-up than this until the run is precise enough to need it."""
_LONGEST_CYCLE = 2**26
"""Events. A replication lasts a few cycles, and counts its events in an int32."""
_SHORTEST_WARM_UP = 512
_SHORTEST_STRETCH = 8192
"""Events. The last call of each part is partly idle, which wastes a tenth of this."""
_STEPS = 2048
"""Events in a call of the kernel: enough to hide the call, and few enough for their records to stay in cache."""
_EVENT_COST = 10
"""In customers of the recursion."""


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
class GrowingSetup(Setup):
    """A chunk in which a table fills is run again with a larger one, which gives the same paths."""

    enough_rows: list[int] = dataclasses.field(default_factory=lambda: [0])
    """The most that any chunk has needed, so that later ones need not find it out again."""

    def parts(self, program: EventProgram, keys: NDArray[np.uint32], first: int) -> Part:
        """Still full only if the table is as large as it may be."""
        most = max(MOST_ROWS // program.sizes.width, program.process.rows)
        while True:
            rows = max(program.process.rows, self.enough_rows[0])
            grown = dataclasses.replace(program, process=dataclasses.replace(program.process, rows=rows))
            parts = grown.fetch(keys, first)
            if not parts.is_full.any() or rows >= most:
                return parts
            self.enough_rows[0] = max(self.enough_rows[0], min(GROWTH * rows, most))


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventSetup(GrowingSetup):
    network: Network
    metrics: Sequence[AbstractMetric]
    timing: Timing
    unit: float
    tail_bias: float
    """What jobs too long to have been seen in the warm-up may leave."""
    drift: Drift

    def outcomes(self, program: Any, keys: NDArray[np.uint32], first: int) -> dict[str, Floats]:
        parts = self.parts(program, keys, first)
        timing = self.timing
        sums = jax.tree.map(lambda part: part[-2] + part[-1], parts.sums)
        # An average over time is divided by the time, as one over arrivals is by their count.
        times = np.array([[0 if each.is_per_arrival else timing.measured / self.unit] for each in self.metrics])
        outcomes = ratio_columns("answers", sums.amounts, sums.counts + times)
        outcomes["drifts"] = parts.sums.amounts[-2] * (timing.measured / timing.early) - sums.amounts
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
        return self.drift.is_endless(moments)

    def instability(self, moments: Moments) -> str | None:
        return self.drift.warning(moments)

    def refined(self, moments: Moments) -> "EventSetup | None":
        timing = self.timing
        if timing.warm_up * _event_rate(self.network) >= LONGEST_WARM_UP:
            return None
        warm_up = max(4 * timing.warm_up, timing.early)
        rows = max(self.program.process.rows, self.enough_rows[0], self.drift.rows_after(moments, 4))
        earlier = self.drift.growths(moments)
        return _steady(self.network, self.metrics, warm_up, 4 * timing.measured / STRETCHES, rows, earlier)


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventHorizonSetup(GrowingSetup):
    def outcomes(self, program: Any, keys: NDArray[np.uint32], first: int) -> dict[str, Floats]:
        parts = self.parts(program, keys, first)
        if parts.is_full.any():
            raise InputError("too many customers are present at once to simulate; use a shorter time, or more servers")
        happened = (parts.sums.amounts[0] > 0).astype(float)
        return {"answers": happened, "drifts": np.zeros_like(happened)}


def event_setup(network: Network, metrics: Sequence[AbstractMetric], tolerance: float) -> Setup:
    if isinstance(metrics[0], OverflowBy):
        return _horizon(network, metrics[0])
    rate = _event_rate(network)
    memory = Memory(network, _influences(network, metrics))
    times = 2.0 ** np.arange(0, math.log2(_LONGEST_FOR_TAILS) + 0.1, 0.5) / rate
    is_enough = _tail_bias(memory, metrics, times) <= tolerance
    for_tails = times[np.argmax(is_enough)] if is_enough.any() else times[-1]
    warm_up = np.clip(max(memory.relaxation, for_tails), _SHORTEST_WARM_UP / rate, LONGEST_WARM_UP / rate)
    rows = Memory(network, network.visited).most_present
    return _steady(network, metrics, float(warm_up), _SHORTEST_STRETCH / rate, rows, ())


def _steady(
    network: Network,
    metrics: Sequence[AbstractMetric],
    warm_up: float,
    stretch: float,
    rows: float,
    growths: tuple[float, ...],
) -> EventSetup:
    timing = _timing(network, warm_up, max(stretch, warm_up))
    offset = timing.warm_up / 4
    unit = event_unit(network, timing.ends[-1] + offset)
    observables = [event_observable(metric, network, unit) for metric in metrics]
    cycle = common_cycle(network)
    totals = EventTotals(observables)
    if cycle and cycle.intervals <= MOST_INTERVALS:
        totals = EventTotals(observables, round(cycle.width / unit), cycle.intervals)
    rate = _event_rate(network)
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
        program=_program(network, unit, totals, rows, events, timing.ends, offset),
        lengths=Lengths(*(math.ceil(time * rate) for time in (timing.warm_up, timing.early, timing.measured))),
        scales=scales,
        cost=_EVENT_COST * events,
        network=network,
        metrics=metrics,
        timing=timing,
        unit=unit,
        tail_bias=float(_tail_bias(Memory(network, names), metrics, np.array([timing.warm_up]))[0]),
        drift=Drift(network, names, timing.probe, timing.warm_up, timing.measured, growths),
    )


def _horizon(network: Network, metric: OverflowBy) -> Setup:
    unit = event_unit(network, metric.t)
    events = metric.t * _event_rate(network) + metric.busy
    if events > _LONGEST_CYCLE:
        raise InputError(f"OverflowBy t={metric.t:g} spans {events:.3g} events; for the long run ask for Loss()")
    totals = EventTotals([event_observable(OverflowBy(metric.t, of=metric.of), network, unit)])
    rows = metric.busy + min(Memory(network, network.visited).most_present, 2 * events + 16)
    present = Present(host_duration(ticks(metric.residuals[metric.residuals > 0], unit)))
    program = _program(network, unit, totals, rows, events, np.array([metric.t]), 0.0, present)
    return EventHorizonSetup(
        program=program, lengths=Lengths(1, 1, 1), scales=[Scale(0.0, 1.0)], cost=_EVENT_COST * events
    )


def _timing(network: Network, warm_up: float, stretch: float) -> Timing:
    cycle = common_cycle(network)
    if cycle is None:
        return Timing(warm_up / 2, warm_up, stretch, STRETCHES * stretch)
    period = cycle.period
    if (events := period * _event_rate(network)) > _LONGEST_CYCLE:
        raise InputError(
            f"one cycle of {period:g} holds about {events:.3g} events, and at most {_LONGEST_CYCLE:,} can be averaged "
            "over; give the width in the same unit as the other times, or use a shorter cycle"
        )
    # A backlog from the end of one cycle runs into the next, so one whole cycle is always discarded.
    warm_up += period
    early = math.ceil(stretch / period) * period
    measured = max(2 * early, math.ceil(STRETCHES * stretch / period) * period)
    return Timing(warm_up - math.floor(warm_up / 2 / period) * period, warm_up, early, measured)


def _program(
    network: Network,
    unit: float,
    totals: EventTotals,
    rows: float,
    events: float,
    ends: Floats,
    offset: float,
    present: Present = NOBODY,
) -> EventProgram:
    kernel = active_kernel()
    is_native = kernel != "jax" and is_cpu()
    # A spare row costs the kernel next to nothing, but the JAX step passes over every row at every event.
    rows = min(_power_of_two(max(2 * rows, 128) if is_native else rows), MOST_ROWS)
    # A call reads and writes the whole table, which must be shared among enough events.
    steps = min(max(_STEPS, 2 * rows) if is_native else _STEPS // 8, _power_of_two(max(events, 16)))
    lanes = max(LANES, _STEPS * LANES // steps) if is_native else width_for(LANES, 64 * rows)
    width = int(np.clip(MOST_ROWS // GROWTH // rows, 2, lanes))
    process = EventProcess(network_tables(network, unit), rows, steps, totals.columns, present)
    times = host_duration(ticks(ends, unit))
    return EventProgram(Sizes(width, kernel), process, totals, times, np.array(offset / unit, np.float32))


def _power_of_two(size: float) -> int:
    return 1 << math.ceil(math.log2(size))


def _event_rate(network: Network) -> float:
    """A visit is two events."""
    return 2 * sum(likely_flows(network).values()) + timer_rate(network)


def _influences(network: Network, metrics: Sequence[AbstractMetric]) -> list[str]:
    return influences(network, [name for metric in metrics for name in network.classes_of(metric.of)])


def _tail_bias(memory: Memory, metrics: Sequence[AbstractMetric], warm_ups: Floats) -> Floats:
    """Taken at twice the warm-up, which is a quarter of the way through what is measured."""
    return memory.left_by_long_jobs(2 * warm_ups, of_means=any(metric.grows_with_wait for metric in metrics))
