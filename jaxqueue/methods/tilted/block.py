"""One block of the past, drawn backward under the tilt: the scan that defines it, and the call to the CPU kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...engine.kernel import handler, on_cpu
from ...engine.streams import Stream, Streams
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


def draw_block(
    aim: Aim, laws: CustomerSource, lasting: ArrayLike, streams: Streams, index: Array, before: Reach
) -> TiltedBlock:
    """Block `index`. A customer counts towards those needed if it stays for `lasting` past time 0."""
    first = (index * BLOCK).astype(jnp.uint32)

    def pure(before: Reach) -> TiltedBlock:
        draws = block_hazards(streams, index, Stream.GAPS), block_hazards(streams, index, Stream.SERVICES)
        return _scan(aim, laws, lasting, draws, before)

    def native(before: Reach) -> TiltedBlock:
        block = jax.ShapeDtypeStruct((BLOCK, streams.width), np.float32)
        call = handler("JaxqueuePast", streams.kernel, *before, before.age, *[block] * 6)
        tables = *aim.buffers(), *laws.gaps.buffers(), *laws.services.buffers(), lasting
        randomness = streams.keys[Stream.GAPS], streams.keys[Stream.SERVICES], streams.replications, first
        results = call(*tables, *randomness, *before, count=np.int32(BLOCK))
        *reach, log_ratio, services, gaps, ages, hazards, thresholds, gap_hazards = results
        drawn = Drawn(Customer(services, gaps), ages, hazards, thresholds)
        return TiltedBlock(Reach(*reach), drawn, log_ratio, gap_hazards)

    tilted: TiltedBlock = on_cpu(streams.kernel, native, pure, before)
    if laws.patiences is None:
        return tilted
    patience = laws.patiences.draw(streams.keys[Stream.PATIENCES], streams.replications, first, BLOCK, streams.kernel)
    return tilted._replace(drawn=tilted.drawn._replace(customers=tilted.drawn.customers._replace(patience=patience)))


def _scan(aim: Aim, laws: CustomerSource, lasting: ArrayLike, rows: tuple[Array, Array], before: Reach) -> TiltedBlock:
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
        reach = Reach(within + gap, cell, jnp.maximum(needed - (service > age + lasting), 0))
        drawn = Drawn(Customer(service, gap), age, hazard, threshold)
        return (reach, log_ratio + gap_ratio + service_ratio), (drawn, gap_hazard)

    zeros = jnp.zeros_like(before.age)
    start = before._replace(age=zeros), zeros
    (after, log_ratio), (drawn, gap_hazards) = lax.scan(one_back, start, rows, reverse=True)
    return TiltedBlock(after._replace(age=before.age + after.age), drawn, log_ratio, gap_hazards)
