"""What the tilted samplers share: the tables of the past, and the check on its start."""

import abc
import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments, Outcomes
from ...engine.program import AbstractProgram, Sizes
from ...engine.sampler import AbstractSampler, width_for
from ...engine.streams import Streams
from ...model.checks import Floats
from ...model.metrics import AbstractMetric, Loss
from ...model.queue import Queue
from ...process.blocks import BLOCK, blocks_for, span_for
from ...process.observables import AbstractObservable
from ...process.recursion import Recursion
from ...process.sources import CustomerSource
from ...process.start import EquilibriumStart
from ...theory.decay import BuildUp
from ..scorer import Derivatives, Differentiated, Scorer
from ..warm_up import Probes, WarmUpBias
from .aim import Aim
from .observables import tilted_log_scale, tilted_observable
from .past import PastTilt

MOST_STORED = 2**20
"""Tilted customers in a replication. One vector of lanes then stores some hundreds of MB."""
MOST_LEAD = 2**22
"""Untilted customers before them, which cost time alone."""
TILTED_STEP = 8
"""The cost of a tilted customer, in plain ones."""
HARD = 1e4
"""The penalty when a shortfall rules the event out."""
_SPARE_CUSTOMERS = 16
_MOST_SPARE_BLOCKS = 128
_LEAST_BLOCKS = 8
"""A buffer has room for that many customers for each server, within these limits, so that a sweep over rates does not
compile again. Spare blocks cost little, unless a long queue reads them all."""
_LARGE_BUFFER = 32
"""Blocks. At the full width, more would pass 32 MB, from which the C library maps memory afresh for every chunk."""
_FLOATS_FOR_A_ROW = 12
"""A guess at the copies of a row of the state that a step holds at once. It only sets the width of a chunk."""


class Weighted(NamedTuple):
    """A chunk of tilted replications."""

    log_ratios: Array
    """Rows whose sum is the log weight."""
    readings: Array
    """A row for each answer."""
    start_age: Array
    late: Array | None = None
    """The part of the first reading that came near the end of a buffer, if there is one."""
    scores: Array | None = None
    """Of the first answer, in each direction."""


class AbstractTiltedProgram(AbstractProgram):
    past: PastTilt

    @abc.abstractmethod
    def run(self, streams: Streams) -> Weighted: ...

    def differentiated(self, streams: Streams) -> Differentiated:
        """The chunk as a pure function needs it."""
        chunk = self.run(streams)
        reading = chunk.readings[0]
        late = jnp.zeros_like(reading) if chunk.late is None else chunk.late
        return Differentiated(chunk.log_ratios.sum(axis=0), reading, late, _derivatives(jnp, reading, chunk.scores))


def _derivatives(arrays: Any, reading: Any, scores: Any) -> Derivatives:
    """Paths that miss the event have no weights, so there is no control, and their scores may not be numbers."""
    derivative = arrays.where(reading > 0, scores, 0) * reading
    return Derivatives(derivative, arrays.zeros_like(derivative))


@dataclasses.dataclass(frozen=True)
class Depth:
    """How many customers a replication draws: untilted first, then tilted, then after time 0."""

    lead: float
    past: float
    future: float = 0
    unserved: float | None = None
    """The share that an earlier run found, to which the start is then fitted."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that a tilted sampler is built from."""

    queue: Queue
    metrics: Sequence[AbstractMetric]
    aimed: BuildUp
    warm_up_bias: WarmUpBias
    depth: Depth
    unit: float


class AbstractTiltedSampler(AbstractSampler):
    """Subclasses say what happens once the past is drawn."""

    name = "tilted"
    _floats_per_customer: ClassVar[int] = 3
    _cpu_width: ClassVar[int] = 512

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        queue = layout.queue
        depth = layout.depth
        self.answers = len(layout.metrics)
        self.unit = layout.unit
        self.start_load = layout.warm_up_bias.start_load(depth.unserved)
        span = 1 if depth.future else span_for(bucket(int(queue.servers)))
        blocks = blocks_for(min(depth.past, MOST_STORED), span)
        self.work = depth.lead + TILTED_STEP * (blocks * BLOCK + depth.future)
        penalty = self._penalty()
        past = PastTilt(
            laws=CustomerSource.of(queue, self.unit),
            process=Recursion.of(queue),
            aim=Aim(layout.aimed, self.unit, penalty - layout.aimed.tilt),
            start=EquilibriumStart(queue, self.start_load, self.unit),
            wanted=np.array(layout.aimed.count, np.float32),
            lasting=np.array(layout.aimed.lasting / self.unit, np.float32),
            penalty=np.array(penalty, np.float32),
            blocks=np.array(blocks, np.int32),
            lead_blocks=np.array(blocks_for(min(depth.lead, MOST_LEAD), span), np.int32),
        )
        observables = tuple(tilted_observable(metric, queue, self.unit) for metric in layout.metrics)
        sizes = self._sizes(blocks, observables)
        self.width = sizes.width
        self.program = jax.device_put(self._program(sizes, past, observables))

    def _sizes(self, blocks: int, observables: Sequence[AbstractObservable]) -> Sizes:
        queue = self.layout.queue
        depth = self.layout.depth
        roomy = 0 if depth.future else min(_SPARE_CUSTOMERS * int(queue.servers) // BLOCK, _MOST_SPARE_BLOCKS)
        capacity = 1 << (max(blocks, roomy, _LEAST_BLOCKS) - 1).bit_length()
        rows = int(queue.servers) + (queue.waiting_room or 0) + sum(each.rows for each in observables)
        floats = self._floats_per_customer * (capacity * BLOCK + int(depth.future)) + _FLOATS_FOR_A_ROW * rows
        cpu_width = min(self._cpu_width, 512 if capacity <= _LARGE_BUFFER else 256)
        return Sizes(width_for(cpu_width, max(floats, int(min(depth.lead, MOST_LEAD)))), active_kernel(), capacity)

    @abc.abstractmethod
    def _program(
        self, sizes: Sizes, past: PastTilt, observables: tuple[AbstractObservable, ...]
    ) -> AbstractTiltedProgram: ...

    def _penalty(self) -> float:
        """Customers who were delayed leave late, so the servers can be full though the aim falls a few short.

        Those paths weigh e^penalty more for each one short. Much above the plain tilt, they would go unseen.
        """
        return soft_penalty(self.layout.aimed.tilt, min) + LEAST_PENALTY

    def carrying(self, scorer: Scorer) -> Self:
        """The same sampler, with the outcomes "derivative" and "control" besides."""
        twin = copy.copy(self)
        twin.program = dataclasses.replace(self.program, past=self.program.past._replace(scorer=jax.device_put(scorer)))
        return twin

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        chunk = self.program.fetch(keys, first)
        reading = chunk.readings[0]
        outcomes = {"answers": chunk.readings} | self.start_outcomes(reading, chunk.start_age * self.unit)
        if chunk.late is not None:
            outcomes["late"] = chunk.late
        if chunk.scores is not None:
            outcomes |= _derivatives(np, reading, chunk.scores)._asdict()
        return chunk.log_ratios.sum(axis=0), outcomes

    def start_outcomes(self, reading: Floats, ages: Floats) -> dict[str, Floats]:
        """The probes of the start, weighted by the first reading, since only paths to the event can bias it."""
        return {name: reading * probe for name, probe in self.layout.warm_up_bias.probes(ages)._asdict().items()}

    def log_scale(self, answer: int) -> float:
        return tilted_log_scale(self.layout.metrics[answer], self.layout.queue, self.unit)

    def _unserved(self, moments: Moments) -> float:
        """The share unserved if that is what is being estimated. Otherwise it is rare, or the start is long gone."""
        is_loss = self.layout.metrics[0] == Loss()
        return min(math.exp(moments.log_scale) * float(moments.mean[0]), 1 - 1e-9) if is_loss else 0.0

    def bias(self, moments: Moments, answer: int) -> float:
        probes = Probes(*map(moments.share_of, Probes._fields))
        return self.layout.warm_up_bias.bias(probes, self.start_load, self._unserved(moments))

    def _deeper(self, moments: Moments) -> Depth | None:
        depth = dataclasses.replace(self.layout.depth, unserved=self._unserved(moments))
        if depth.lead:
            return dataclasses.replace(depth, lead=4 * depth.lead + depth.past) if depth.lead < MOST_LEAD else None
        return dataclasses.replace(depth, past=2 * max(depth.past, BLOCK)) if depth.past < MOST_STORED else None

    def refined(self, moments: Moments) -> Self | None:
        depth = self._deeper(moments)
        return None if depth is None else type(self)(dataclasses.replace(self.layout, depth=depth))


LEAST_PENALTY = 1e-3
"""Keeps the aim's tables from collapsing where the event is not rare and the tilt is 0."""


def soft_penalty(tilt: Any, minimum: Any) -> Any:
    """A tenth above the plain tilt, and at most 0.1 above: enough to discourage a shortfall, and still to see one."""
    return tilt + 0.1 * minimum(tilt, 1)
