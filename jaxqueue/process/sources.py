"""The model's own customers, a block at a time: the source of the recursion under no tilt."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..engine.quantiles import QuantileTable
from ..engine.streams import Stream, Streams
from ..model.arrivals import Batches
from ..model.laws import AbstractLaw
from ..model.laws.discrete import Deterministic, Empirical
from ..model.laws.gamma import Exponential
from ..model.pieces import pieces_of
from ..model.queue import Queue
from ..model.trace import Trace
from ..model.varying import AbstractVarying, PhaseServices
from .batches import BatchSizes
from .blocks import BLOCK
from .phases import Clock, Phases
from .recorded import Cursor, Recording
from .step import Customer


class Block(NamedTuple):
    """The inputs of one step of the recursion, as [customers, replications]."""

    customers: Customer
    clock: Clock | None = None
    """For varying arrivals, the clock before each gap."""


class CustomerSource(eqx.Module):
    """A queue's laws on the device, with times counted in a unit that `process.units` chooses."""

    gaps: QuantileTable
    """For varying arrivals, those of Poisson arrivals at the mean rate, which `phases` stretches into real ones."""
    services: QuantileTable
    patiences: QuantileTable | None
    phases: Phases | None
    phase_services: tuple[QuantileTable, ...]
    """The service in each phase, if it depends on that. `services` is then that of a customer taken at random."""
    span: int = eqx.field(static=True, default=1)
    """The blocks in one step. Step i draws the same customers as steps i * span and on would with a span of 1."""
    from_time_zero: bool = eqx.field(static=True, default=False)
    """Whether the path begins at time 0, with each gap leading up to its customer. Otherwise it begins at an arrival
    in steady state, and each gap follows its customer."""

    @classmethod
    def of(cls, queue: Queue, unit: float, *, span: int = 1, from_time_zero: bool = False) -> Self:
        def table(law: AbstractLaw) -> QuantileTable:
            return QuantileTable(pieces_of(law), unit)

        is_varying = isinstance(queue.arrivals, AbstractVarying)
        patience = queue.effective_patience
        return cls(
            gaps=table(Exponential(queue.mean_gap) if is_varying else queue.gaps),
            services=table(queue.service),
            patiences=None if patience is None else table(patience),
            phases=Phases(queue.arrivals, unit) if isinstance(queue.arrivals, AbstractVarying) else None,
            phase_services=tuple(map(table, queue.service.laws)) if isinstance(queue.service, PhaseServices) else (),
            span=span,
            from_time_zero=from_time_zero,
        )

    def with_span(self, span: int) -> Self:
        return dataclasses.replace(self, span=span)

    def init(self, streams: Streams) -> Clock | None:
        if self.phases is None:
            return None
        clock_at_start = self.phases.at_time_zero if self.from_time_zero else self.phases.at_arrival
        return clock_at_start(streams.keys[Stream.PHASES], streams.replications)

    def draw(self, clock: Clock | None, streams: Streams, index: Array) -> tuple[Clock | None, Block, None]:
        return self.timed(clock, self.independent(streams, index), streams, index)

    def timed(
        self, clock: Clock | None, customers: Customer, streams: Streams, index: Array
    ) -> tuple[Clock | None, Block, None]:
        """`draw`, given the `independent` customers."""
        if self.phases is None or clock is None:
            return None, Block(customers), None
        after, gaps, seen = self.phases.stretch(clock, customers.gap, streams.keys[Stream.PHASES], streams.replications)
        services = customers.service
        phases = jnp.vstack([seen.phase[1:], after.phase]) if self.from_time_zero else seen.phase
        for phase, table in enumerate(self.phase_services):
            services = jnp.where(phases == phase, self._times(table, Stream.SERVICES, streams, index), services)
        return after, Block(Customer(services, gaps, customers.patience), seen), None

    def independent(self, streams: Streams, index: Array) -> Customer:
        """The customers of step `index`, before any phases act on them. A negative index lies before time 0."""
        patiences = None if self.patiences is None else self._times(self.patiences, Stream.PATIENCES, streams, index)
        services = self._times(self.services, Stream.SERVICES, streams, index)
        return Customer(services, self._times(self.gaps, Stream.GAPS, streams, index), patiences)

    def _times(self, table: QuantileTable, stream: Stream, streams: Streams, index: Array) -> Array:
        size = self.span * BLOCK
        return table.draw(streams.keys[stream], streams.replications, index * size, size, streams.kernel)


class BatchState(NamedTuple):
    clock: Clock | None
    left: Array
    """The zero gaps still to come before the next group."""


class BatchSource(eqx.Module):
    """Customers in groups. `groups` has the gaps between groups, and each customer's own service and patience."""

    groups: CustomerSource
    sizes: BatchSizes

    def init(self, streams: Streams) -> BatchState:
        return BatchState(self.groups.init(streams), self.sizes.start(streams, self.groups.from_time_zero))

    def draw(self, state: BatchState, streams: Streams, index: Array) -> tuple[BatchState, Block, None]:
        customers = self.groups.independent(streams, index)
        left, gaps = self.sizes.grouped(state.left, customers.gap, streams, index)
        # A gap of zero stays zero, whatever the phase.
        clock, block, _ = self.groups.timed(state.clock, customers._replace(gap=gaps), streams, index)
        return BatchState(clock, left), block, None


class TraceSource(eqx.Module):
    """The customers of a trace. `laws` gives their patience, and their service if the trace has no durations."""

    recording: Recording
    laws: CustomerSource

    def init(self, streams: Streams) -> Cursor:
        return self.recording.start(streams)

    def draw(self, cursor: Cursor, streams: Streams, index: Array) -> tuple[Cursor, Block, None]:
        # XLA drops the draws that are not used.
        drawn = self.laws.independent(streams, index)
        cursor, gaps, services = self.recording.read(cursor, len(drawn.gap), streams)
        return cursor, Block(Customer(drawn.service if services is None else services, gaps, drawn.patience)), None


def source_for(
    queue: Queue, unit: float, *, span: int = 1, from_time_zero: bool = False
) -> CustomerSource | BatchSource | TraceSource:
    """The untilted source of a queue's customers. The options are the fields of `CustomerSource`."""

    def source_of(**changes: Any) -> CustomerSource:
        changed = queue.replace(**changes) if changes else queue
        return CustomerSource.of(changed, unit, span=span, from_time_zero=from_time_zero)

    arrivals = queue.arrivals
    if isinstance(arrivals, Batches):
        return BatchSource(source_of(arrivals=arrivals.arrivals), BatchSizes(arrivals.size))
    if not isinstance(arrivals, Trace):
        return source_of()
    unused = Deterministic(queue.mean_gap)
    if arrivals.durations is None:
        return TraceSource(Recording(arrivals, None, unit, from_time_zero), source_of(arrivals=unused))
    assert isinstance(queue.service, Empirical), "Trace.checked_service puts the durations in the trace's order"
    recording = Recording(arrivals, queue.service.samples, unit, from_time_zero)
    return TraceSource(recording, source_of(arrivals=unused, service=unused))
