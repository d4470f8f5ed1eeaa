"""One block of the past, drawn backward under the tilt: the scan that defines it, and the call to its kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...engine.quantiles import QuantileTable
from ...engine.streams import Stream, Streams, make_keys
from ...engine.twins import EXAMPLE_WIDTH, Handler, Scratch, Twins, unrolled_scan
from ...model.laws.gamma import Exponential, Gamma
from ...model.metrics import Loss
from ...model.queue import Queue
from ...process.blocks import BLOCK
from ...process.sources import CustomerSource
from ...process.step import Customer
from ..scorer import block_hazards
from .aim import Aim


class Drawn(NamedTuple):
    """Customers as drawn. A service reaches time 0, if it starts on arrival, when its hazard passes its threshold."""

    customers: Customer
    ages: Array
    hazards: Array
    thresholds: Array

    def with_services(self, services: Array) -> "Drawn":
        return self._replace(customers=self.customers._replace(service=services))


class Reach(NamedTuple):
    """How far back the draws have gone, and how many more customers are needed."""

    age: Array
    cell: Array
    needed: Array


class TiltedBlock(NamedTuple):
    reach: Reach
    drawn: Drawn
    log_ratio: Array
    gap_hazards: Array


class TiltedLaws(NamedTuple):
    """The tables and random numbers that a past is drawn from."""

    keys: Any
    replications: Any
    aim: Aim
    gaps: QuantileTable
    services: QuantileTable
    lasting: Any

    def buffers(self) -> tuple[Any, ...]:
        """The arrays in the order that the kernel reads them."""
        tables = *self.aim.buffers(), *self.gaps.buffers(), *self.services.buffers()
        return self.keys, self.replications, *tables, self.lasting


def draw_block(
    aim: Aim, laws: CustomerSource, lasting: ArrayLike, streams: Streams, index: Array, before: Reach
) -> TiltedBlock:
    """Block `index`. A customer counts towards those needed if it stays for `lasting` past time 0."""
    tilted_laws = TiltedLaws(streams.keys, streams.replications, aim, laws.gaps, laws.services, lasting)
    tilted: TiltedBlock = PAST(streams.kernel, tilted_laws, index, before)
    if laws.patiences is None:
        return tilted
    first = index * BLOCK
    patience = laws.patiences.draw(streams.keys[Stream.PATIENCES], streams.replications, first, BLOCK, streams.kernel)
    return tilted._replace(drawn=tilted.drawn._replace(customers=tilted.drawn.customers._replace(patience=patience)))


def _scan(laws: TiltedLaws, index: Array, before: Reach) -> TiltedBlock:
    aim = laws.aim

    def one_back(
        carry: tuple[Reach, Array], draws: tuple[Array, Array]
    ) -> tuple[tuple[Reach, Array], tuple[Drawn, Array]]:
        # Ages are summed within the block first, which keeps short gaps from being rounded away against a long age.
        (within, cell, needed), log_ratio = carry
        gap_draw, service_draw = draws
        gap_hazard, gap_ratio = aim.tilt_gap(gap_draw, cell, before.age + within, needed)
        gap = laws.gaps(gap_hazard)
        age = before.age + (within + gap)
        cell = aim.service.cell_of(age)
        threshold = aim.service.within(cell, age)
        hazard, service_ratio = aim.tilt_service(service_draw, cell, threshold, needed)
        service = laws.services(hazard)
        reach = Reach(within + gap, cell, jnp.maximum(needed - (service > age + laws.lasting), 0))
        drawn = Drawn(Customer(service, gap), age, hazard, threshold)
        return (reach, log_ratio + gap_ratio + service_ratio), (drawn, gap_hazard)

    streams = Streams(laws.keys, laws.replications, "jax")
    rows = block_hazards(streams, index, Stream.GAPS), block_hazards(streams, index, Stream.SERVICES)
    zeros = jnp.zeros_like(before.age)
    start = before._replace(age=zeros), zeros
    (after, log_ratio), (drawn, gap_hazards) = unrolled_scan(one_back, start, rows, reverse=True)
    return TiltedBlock(after._replace(age=before.age + after.age), drawn, log_ratio, gap_hazards)


def _natively(call: Handler, laws: TiltedLaws, index: Array, before: Reach) -> TiltedBlock:
    width = laws.replications.size
    block = jax.ShapeDtypeStruct((BLOCK, width), np.float32)
    buffers = *laws.buffers(), (index * BLOCK).astype(jnp.uint32), *before
    reach, log_ratio, *rows = call((before, before.age, *[block] * 6), buffers, [width], Scratch())
    services, gaps, ages, hazards, thresholds, gap_hazards = rows
    return TiltedBlock(reach, Drawn(Customer(services, gaps), ages, hazards, thresholds), log_ratio, gap_hazards)


def loss_example() -> tuple[Any, np.ndarray, np.ndarray]:
    """A small `LossProgram`, and keys and replications to check a kernel on."""
    # The plan is built on this module.
    from .plan import renewal_plan

    queue = Queue(Gamma(0.1, 2), Exponential(1), servers=30, waiting_room=0)
    program = jax.device_get(renewal_plan(queue, Loss(), 1e-3).with_depth(past=BLOCK).sampler().program)
    return program, make_keys(0), np.arange(EXAMPLE_WIDTH, dtype=np.uint32)


def _example() -> tuple[TiltedLaws, np.int32, Reach]:
    program, keys, replications = loss_example()
    past = program.past
    zeros: Any = np.zeros(EXAMPLE_WIDTH, np.float32)
    laws = TiltedLaws(keys, replications, past.aim, past.laws.gaps, past.laws.services, past.lasting)
    return laws, np.int32(-1), Reach(zeros, zeros.astype(np.int32), zeros + past.wanted)


PAST = Twins("JaxqueuePast", _scan, _natively, _example)
