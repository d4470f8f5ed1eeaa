"""The past of an arrival at time 0, drawn backward under a tilt that keeps enough customers present."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.blocks import BLOCK
from ...engine.step import Customer
from ...engine.streams import Source, exponentials
from ...engine.tables import Tables
from ..start import Start
from .aim import Aim


class Plan(NamedTuple):
    tables: Tables
    aim: Aim
    start: Start
    wanted: np.ndarray
    """How many earlier customers should be present at time 0, had none been delayed or turned away."""
    lasting: np.ndarray
    """How much longer they should stay."""
    penalty: np.ndarray
    """How much rarer, in logs, the tilt makes each one short of that."""
    blocks: np.ndarray
    lead_blocks: np.ndarray
    """Untilted blocks before the tilted ones. They are never stored."""


class Drawn(NamedTuple):
    """Customers as drawn. A service reaches time 0, if it starts on arrival, when its hazard passes its threshold."""

    customers: Customer
    ages: Array
    hazards: Array
    thresholds: Array


class Past(NamedTuple):
    stored: Any
    """What was kept of each block, oldest first, in order of arrival."""
    servers: Array
    """What the earliest customer finds."""
    log_ratios: Array
    """Terms of the log likelihood ratio, a row for each block, for the host to add up in float64."""
    shortfall: Array
    age: Array


class _Reach(NamedTuple):
    """How far back the draws have gone, and how many more customers are needed."""

    age: Array
    cell: Array
    needed: Array


def draw_past(
    plan: Plan,
    keys: Array,
    replications: Array,
    capacity: int,
    kernel: str,
    keep: Callable[[Drawn], Any] = lambda drawn: drawn.customers,
) -> Past:
    """`capacity` is the size of the buffers in blocks, at least `plan.blocks`."""
    zeros = jnp.zeros(replications.size, jnp.float32)

    def draw(index: Array, reach: _Reach) -> tuple[_Reach, Any, Array]:
        reach, drawn, log_ratio = _draw_block(plan, keys, replications, index, reach)
        return reach, keep(drawn), log_ratio

    def go_back(back: Array, carry: tuple[_Reach, Any, Array]) -> tuple[_Reach, Any, Array]:
        reach, stored, log_ratios = carry
        reach, kept, log_ratio = draw(-1 - back, reach)
        stored = jax.tree.map(lambda blocks, block: blocks.at[plan.blocks - 1 - back].set(block), stored, kept)
        return reach, stored, log_ratios.at[back].set(log_ratio)

    now = _Reach(zeros, jnp.zeros_like(zeros, jnp.int32), zeros + plan.wanted)
    shapes = jax.eval_shape(draw, plan.blocks, now)[1:]
    buffers = jax.tree.map(lambda block: jnp.zeros((capacity, *block.shape), block.dtype), shapes)
    reach, stored, log_ratios = lax.fori_loop(np.int32(0), plan.blocks, go_back, (now, *buffers))

    hazard = plan.aim.equilibrium_hazard(reach.cell, reach.age)
    needed = jnp.where(plan.lead_blocks > 0, 0, reach.needed)
    key, time = keys[Source.START], reach.age + plan.lasting
    times, log_ratio, shortfall = plan.start.draw_given(key, replications, time, hazard, needed, plan.penalty)
    return Past(stored, plan.start.sorted(times, kernel), jnp.vstack([log_ratios, log_ratio]), shortfall, reach.age)


def _draw_block(
    plan: Plan, keys: Array, replications: Array, index: Array, before: _Reach
) -> tuple[_Reach, Drawn, Array]:
    aim, tables = plan.aim, plan.tables

    def one_back(carry: tuple[_Reach, Array], draws: tuple[Array, Array]) -> tuple[tuple[_Reach, Array], Drawn]:
        # Ages are summed within the block first, which keeps short gaps from being rounded away against a long age.
        (within, cell, needed), log_ratio = carry
        hazard, gap_ratio = aim.tilt_gap(draws[0], cell, before.age + within, needed)
        gap = tables.gaps(hazard)
        age = before.age + (within + gap)
        cell = aim.service.cell_of(age)
        threshold = aim.service.within(cell, age)
        hazard, service_ratio = aim.tilt_service(draws[1], cell, threshold, needed)
        service = tables.services(hazard)
        reach = _Reach(within + gap, cell, jnp.maximum(needed - (service > age + plan.lasting), 0))
        return (reach, log_ratio + gap_ratio + service_ratio), Drawn(Customer(service, gap), age, hazard, threshold)

    def draws(source: Source) -> Array:
        return exponentials(keys[source], replications, index * BLOCK, BLOCK)

    zeros = jnp.zeros_like(before.age)
    start = before._replace(age=zeros), zeros
    (after, log_ratio), drawn = lax.scan(one_back, start, (draws(Source.GAPS), draws(Source.SERVICES)), reverse=True)
    if tables.patiences is not None:
        drawn = drawn._replace(customers=drawn.customers._replace(patience=tables.patiences(draws(Source.PATIENCES))))
    return after._replace(age=before.age + after.age), drawn, log_ratio


def block_at(plan: Plan, keys: Array, replications: Array, stored: Customer, index: Array, kernel: str) -> Customer:
    """Block `index`, counted from time 0: the stored one if it was tilted, or else a plain one."""
    return lax.cond(
        (index < 0) & (index >= -plan.blocks),
        lambda: jax.tree.map(lambda blocks: blocks[plan.blocks + index], stored),
        lambda: plan.tables.block(keys, replications, index, kernel),
    )
