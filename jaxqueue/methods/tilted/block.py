"""One block of the past, drawn backward under the tilt: the scan that defines it, and the call to the CPU kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...engine.kernel import handler, on_cpu
from ...engine.streams import Stream
from ...process.blocks import BLOCK
from ...process.sources import Tables
from ...process.step import Customer
from ..scorer import block_hazards
from .aim import Aim


class Drawn(NamedTuple):
    """Customers as drawn. A service reaches time 0, if it starts on arrival, when its hazard passes its threshold."""

    customers: Customer
    ages: Array
    hazards: Array
    thresholds: Array


class Reach(NamedTuple):
    """How far back the draws have gone, and how many more customers are needed."""

    age: Array
    cell: Array
    needed: Array


class Tilted(NamedTuple):
    reach: Reach
    drawn: Drawn
    log_ratio: Array
    gap_hazards: Array


def draw_block(
    aim: Aim,
    tables: Tables,
    lasting: ArrayLike,
    keys: Array,
    replications: Array,
    index: Array,
    before: Reach,
    kernel: str,
) -> Tilted:
    """Block `index`. A customer counts towards those needed if it stays for `lasting` past time 0."""
    first = (index * BLOCK).astype(jnp.uint32)

    def pure(before: Reach) -> Tilted:
        draws = [block_hazards(keys, replications, index, source) for source in (Stream.GAPS, Stream.SERVICES)]
        return _scan(aim, tables, lasting, draws, before)

    def native(before: Reach) -> Tilted:
        block = jax.ShapeDtypeStruct((BLOCK, replications.size), np.float32)
        call = handler("JaxqueuePast", kernel, *before, before.age, *[block] * 6)
        laws = *aim.buffers(), *tables.gaps.buffers(), *tables.services.buffers(), lasting
        streams = keys[Stream.GAPS], keys[Stream.SERVICES], replications, first
        *reach, log_ratio, services, gaps, ages, hazards, thresholds, gap_hazards = call(
            *laws, *streams, *before, count=np.int32(BLOCK)
        )
        return Tilted(Reach(*reach), Drawn(Customer(services, gaps), ages, hazards, thresholds), log_ratio, gap_hazards)

    tilted: Tilted = on_cpu(kernel, native, pure, before)
    if tables.patiences is None:
        return tilted
    patience = tables.patiences.draw(keys[Stream.PATIENCES], replications, first, BLOCK, kernel)
    return tilted._replace(drawn=tilted.drawn._replace(customers=tilted.drawn.customers._replace(patience=patience)))


def _scan(aim: Aim, tables: Tables, lasting: ArrayLike, rows: list[Array], before: Reach) -> Tilted:
    def one_back(carry: tuple[Reach, Array], draws: list[Array]) -> tuple[tuple[Reach, Array], Any]:
        # Ages are summed within the block first, which keeps short gaps from being rounded away against a long age.
        (within, cell, needed), log_ratio = carry
        gap_hazard, gap_ratio = aim.tilt_gap(draws[0], cell, before.age + within, needed)
        gap = tables.gaps(gap_hazard)
        age = before.age + (within + gap)
        cell = aim.service.cell_of(age)
        threshold = aim.service.within(cell, age)
        hazard, service_ratio = aim.tilt_service(draws[1], cell, threshold, needed)
        service = tables.services(hazard)
        reach = Reach(within + gap, cell, jnp.maximum(needed - (service > age + lasting), 0))
        drawn = Drawn(Customer(service, gap), age, hazard, threshold)
        return (reach, log_ratio + gap_ratio + service_ratio), (drawn, gap_hazard)

    zeros = jnp.zeros_like(before.age)
    start = before._replace(age=zeros), zeros
    (after, log_ratio), (drawn, gap_hazards) = lax.scan(one_back, start, rows, reverse=True)
    return Tilted(after._replace(age=before.age + after.age), drawn, log_ratio, gap_hazards)
