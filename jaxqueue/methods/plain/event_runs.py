"""What every plain run of the event process shares: its sizes and a table that grows. And the run to a horizon."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ...engine.devices import on_host
from ...engine.kernel import active_kernel
from ...engine.program import Sizes
from ...engine.sampler import LANES, width_for
from ...model.checks import Floats, InputError
from ...model.metrics import OverflowBy
from ...model.network import Network
from ...process.events.observables import event_observable
from ...process.events.start import NOBODY, Present
from ...process.events.stretch import GROWTH, MOST_ROWS, EventProcess
from ...process.events.tables import network_tables
from ...process.events.times import host_duration
from ...process.events.units import event_unit, timer_rate
from ...process.units import ticks
from ..networks.warm_up import TimeScales, likely_flows
from .event_program import EventProgram, EventTotals, Part
from .sampler import Lengths, Scale, Setup

MOST_EVENTS = 2**26
"""In a cycle or up to a horizon. A replication lasts a few cycles, and counts its events in an int32."""
_STEPS = 2048
"""Events in a call of the kernel: enough to hide the call, and few enough for their records to stay in cache."""
_CHUNK_EVENTS = 2**23
"""A third of a second of a core. Long replications go a few at a time, so that a rough answer comes soon."""
EVENT_COST = 10
"""In customers of the recursion."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class GrowingSetup(Setup):
    """A chunk in which a table fills is run again with a larger one, which gives the same paths."""

    enough_rows: list[int] = dataclasses.field(default_factory=lambda: [0])
    """The most that any chunk has needed, so that later ones need not find it out again."""

    def parts(self, program: EventProgram, keys: NDArray[np.uint32], first: int) -> Part:
        """Still full only if the table is as large as it may be."""
        width = self.program.sizes.width
        most = max(MOST_ROWS // width, program.process.rows)
        while True:
            rows = max(program.process.rows, self.enough_rows[0])
            if program.sizes.width > width and rows > GROWTH * program.process.rows:
                # A wide launch has memory for its tables to grow once.
                narrow = program.widened(width)
                each = [self.parts(narrow, keys, first + lane) for lane in range(0, program.sizes.width, width)]
                return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1)[..., : program.sizes.width], *each)
            grown = dataclasses.replace(program, process=dataclasses.replace(program.process, rows=rows))
            parts = grown.fetch(keys, first)
            if not parts.is_full.any() or rows >= most:
                return parts
            self.enough_rows[0] = max(self.enough_rows[0], min(GROWTH * rows, most))


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventHorizonSetup(GrowingSetup):
    def outcomes(self, program: Any, keys: NDArray[np.uint32], first: int) -> dict[str, Floats]:
        parts = self.parts(program, keys, first)
        if parts.is_full.any():
            raise InputError("too many customers are present at once to simulate; use a shorter time, or more servers")
        happened = (parts.sums.amounts[0] > 0).astype(float)
        return {"answers": happened, "drifts": np.zeros_like(happened)}


def event_horizon_setup(network: Network, metric: OverflowBy) -> Setup:
    unit = event_unit(network, metric.t)
    events = metric.t * event_rate(network) + metric.busy
    if events > MOST_EVENTS:
        raise InputError(f"OverflowBy t={metric.t:g} spans {events:.3g} events; for the long run ask for Loss()")
    totals = EventTotals([event_observable(OverflowBy(metric.t, of=metric.of), network, unit)])
    rows = metric.busy + min(TimeScales(network, network.visited).most_present, 2 * events + 16)
    present = Present(host_duration(ticks(metric.residuals[metric.residuals > 0], unit)))
    program = event_program(network, unit, totals, rows, events, np.array([metric.t]), 0.0, present)
    return EventHorizonSetup(
        program=program, lengths=Lengths(1, 1, 1), scales=[Scale(0.0, 1.0)], cost=EVENT_COST * events
    )


def event_program(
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
    with on_host():
        is_native = active_kernel() != "jax"
    # A spare row costs the kernel next to nothing, but the JAX step passes over every row at every event.
    rows = min(power_of_two(max(2 * rows, 128) if is_native else rows), MOST_ROWS)
    # A call reads and writes the whole table, which must be shared among enough events.
    steps = min(max(_STEPS, 2 * rows) if is_native else _STEPS // 8, power_of_two(max(events, 16)))
    lanes = max(LANES, _STEPS * LANES // steps) if is_native else width_for(LANES, 64 * rows)
    if is_native and events * lanes > _CHUNK_EVENTS:
        lanes = power_of_two(_CHUNK_EVENTS / events)
    width = int(np.clip(MOST_ROWS // GROWTH // rows, 2, lanes))
    process = EventProcess(network_tables(network, unit), rows, steps, totals.columns, present)
    times = host_duration(ticks(ends, unit))
    return EventProgram(Sizes(width, kernel), process, totals, times, np.array(offset / unit, np.float32))


def power_of_two(size: float) -> int:
    return 1 << max(math.ceil(math.log2(size)), 0)


def event_rate(network: Network) -> float:
    """A visit is two events."""
    return 2 * sum(likely_flows(network).values()) + timer_rate(network)
