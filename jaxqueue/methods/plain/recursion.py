"""Setups of plain simulation for the recursion."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax
import numpy as np

from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments
from ...engine.program import Sizes
from ...engine.sampler import LANES, width_for
from ...model.checks import Floats
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.queue import Queue
from ...model.varying import AbstractVarying, Periodic
from ...process.blocks import BLOCK, blocks_for, span_for
from ...process.given import GivenStart
from ...process.observables import log_scale, observable_for, reads_yes_or_no
from ...process.phases import Phases
from ...process.recursion import NoWaiting, Recursion
from ...process.sources import source_for
from ...process.start import EquilibriumStart
from ...process.units import unit_of
from .. import intervals
from ..scorer import DerivativeAccumulator
from ..warm_up import Probes, WarmUpBias
from .program import Parts, PlainProgram, Totals
from .sampler import STRETCHES, Lengths, PlainSampler, Scale, Setup

LONGEST_WARM_UP = 2**21
"""Customers. The first chunk then has over 10^8 of them, and must end before any result is known."""
_SHORTEST_STRETCH = 4096
"""Customers. Shorter replications would spend a noticeable share of their time on the start."""
_LEAST_SPAN = 4
"""Fewer blocks at a time leave a sixth of a CPU's time to XLA's calls."""
_WIDTH = 128
"""Replications in a chunk on a CPU: the fewest at which the driver may stop, so that one chunk can be enough."""
_LONG_REPLICATION = 2**18
"""Customers. Longer replications go one vector of lanes at a time, so that a chunk is soon done."""
_ROWS_FOR_A_CUSTOMER = 1000
"""Stepping this many rows of the state costs about as much as drawing the customer."""
_SERVERS_FOR_A_CUSTOMER = 300
"""The same for a step of one block, which shares the pass over the state among fewer customers."""
_COPIES = 8
"""Of the state and the block, that XLA may hold at once."""
_HORIZON_CUSTOMERS = 2**20
"""In a chunk of replications that run to a horizon: a few milliseconds' work, enough to hide the call."""
_WIDEST_TO_HORIZON = 2048
"""Short replications go this many at a time, at which a block still fits a core's cache."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SteadySetup(Setup):
    """From the equilibrium start, through a warm-up whose bias `warm_up_bias` predicts."""

    queue: Queue
    metrics: Sequence[AbstractMetric]
    warm_up_bias: WarmUpBias
    unit: float
    start_load: float
    measured: int | None

    def diagnostics(self, parts: Parts) -> dict[str, Floats]:
        unserved = np.asarray(parts.early.unserved + parts.late.unserved) / self.lengths.measured
        probes = self.warm_up_bias.probes(np.asarray(parts.warm_up.time) * self.unit)
        return {"unserved": unserved} | probes._asdict()

    def start_bias(self, moments: Moments) -> float:
        probes = Probes(*map(moments.mean_of, Probes._fields))
        return self.warm_up_bias.bias(probes, self.start_load, moments.mean_of("unserved"))

    def refined(self, moments: Moments) -> "SteadySetup | None":
        if self.lengths.warm_up >= LONGEST_WARM_UP:
            return None
        warm_up = max(4 * self.lengths.warm_up, _SHORTEST_STRETCH)
        measured = self.measured and self.measured * warm_up // self.lengths.warm_up
        unserved = moments.mean_of("unserved")
        return steady_setup(self.queue, self.metrics, self.warm_up_bias, warm_up, unserved=unserved, measured=measured)


class AccumulatingSampler(PlainSampler):
    """The plain sampler of the recursion, with what a derivative needs to know of it."""

    setup: SteadySetup

    @property
    def unit(self) -> float:
        return self.setup.unit

    @property
    def start_load(self) -> float:
        return self.setup.start_load

    @property
    def work(self) -> float:
        """That of a replication, in customers at a small station."""
        return self.setup.cost * (1 + self.setup.queue.servers / _SERVERS_FOR_A_CUSTOMER)

    def carrying(self, derivative: DerivativeAccumulator) -> Self:
        """The same sampler, with the outcomes "derivative" and "control" besides."""
        twin = copy.copy(self)
        totals = self.program.totals._replace(derivative=jax.device_put(derivative))
        twin.program = dataclasses.replace(self.program, totals=totals)
        return twin


def steady_setup(
    queue: Queue,
    metrics: Sequence[AbstractMetric],
    warm_up_bias: WarmUpBias,
    warm_up: float,
    *,
    unserved: float | None = None,
    measured: int | None = None,
    unit: float | None = None,
) -> SteadySetup:
    """`unserved` is the share that an earlier run found. `measured` overrides the customers measured in a
    replication."""
    unit = unit or unit_of(queue)
    totals = _totals(queue, metrics, unit)
    rows = int(queue.servers) + (queue.waiting_room or 0) + sum(each.rows for each in totals.observables)
    # Derivatives, and the clock of varying arrivals, follow a block at a time.
    is_by_block = measured is not None or isinstance(queue.arrivals, AbstractVarying)
    span = 1 if is_by_block else max(span_for(bucket(rows)), _LEAST_SPAN)
    lengths = _lengths(min(warm_up, LONGEST_WARM_UP), span, measured)
    customers = lengths.warm_up + lengths.measured
    is_long = customers * (1 + rows / _ROWS_FOR_A_CUSTOMER) >= _LONG_REPLICATION
    width = width_for(LANES if is_long else _WIDTH, _COPIES * (rows + span * BLOCK))
    start_load = warm_up_bias.start_load(unserved)
    program = PlainProgram(
        Sizes(width, active_kernel()),
        Recursion.of(queue, EquilibriumStart(queue, start_load, unit)),
        source_for(queue, unit, span=span),
        totals,
        lengths.edges(span * BLOCK),
    )
    return SteadySetup(
        program=program,
        lengths=lengths,
        scales=_scales(queue, metrics, unit),
        cost=customers,
        queue=queue,
        metrics=metrics,
        warm_up_bias=warm_up_bias,
        unit=unit,
        start_load=start_load,
        measured=measured,
    )


def no_waiting_setup(queue: Queue, metrics: Sequence[AbstractMetric], measured: int | None = None) -> Setup:
    """For a queue whose servers never all fill, or that has none. It needs no state, and so no start."""
    unit = unit_of(queue)
    lengths = _lengths(1, 1, measured)
    sizes = Sizes(width_for(_WIDTH, _COPIES * BLOCK), active_kernel())
    process = NoWaiting(has_servers=queue.servers > 0)
    program = PlainProgram(sizes, process, source_for(queue, unit), _totals(queue, metrics, unit), lengths.edges(BLOCK))
    return Setup(program=program, lengths=lengths, scales=_scales(queue, metrics, unit), cost=lengths.measured)


def horizon_setup(queue: Queue, metric: OverflowBy) -> Setup:
    """From the given state, until a loss or the horizon."""
    unit = unit_of(queue)
    customers = metric.t / queue.mean_gap + BLOCK
    rows = int(queue.servers) + (queue.waiting_room or 0)
    width = width_for(
        int(np.clip(_HORIZON_CUSTOMERS // customers, LANES, _WIDEST_TO_HORIZON)), _COPIES * (rows + BLOCK)
    )
    program = PlainProgram(
        Sizes(width, active_kernel()),
        Recursion.of(queue, GivenStart(queue, metric, unit), gaps_lead=True),
        source_for(queue, unit, from_time_zero=True),
        Totals((observable_for(metric, queue, unit),)),
        to_horizon(0, np.iinfo(np.int32).max),
    )
    return once_through(program, customers)


def to_horizon(first: int, stop: int) -> np.ndarray:
    """The edges of a replication that is all one stretch, with no warm-up."""
    return np.array([first, first, stop, stop], np.int32)


def once_through(program: PlainProgram, cost: float) -> Setup:
    """The setup of a replication that reads 1 once at most."""
    return Setup(program=program, lengths=Lengths(1, 1, 1), scales=[Scale(0.0, 1.0)], cost=cost)


def _lengths(warm_up: float, span: int, measured: int | None) -> Lengths:
    """In whole steps."""
    warm_up = BLOCK * blocks_for(max(warm_up, 1), span)
    if measured is not None:
        return Lengths.in_stretches(warm_up, BLOCK * blocks_for(measured / STRETCHES, span))
    # Longer steps are quicker for each customer, so the start takes a larger share unless the stretch grows too.
    return Lengths.in_stretches(warm_up, max(warm_up, _SHORTEST_STRETCH * (2 if span > 1 else 1)))


def _totals(queue: Queue, metrics: Sequence[AbstractMetric], unit: float) -> Totals:
    cycle = Phases(queue.arrivals, unit) if isinstance(queue.arrivals, Periodic) else None
    return Totals(tuple(observable_for(metric, queue, unit) for metric in metrics), cycle)


def _scales(queue: Queue, metrics: Sequence[AbstractMetric], unit: float) -> list[Scale]:
    def scale(metric: AbstractMetric) -> Scale:
        log_factor = log_scale(metric, queue, unit)
        most = 1.0 if reads_yes_or_no(metric, queue) else math.exp(-log_factor) if metric.is_probability else math.inf
        return Scale(log_factor, most, intervals.shares(queue, metric, unit))

    return [scale(metric) for metric in metrics]
