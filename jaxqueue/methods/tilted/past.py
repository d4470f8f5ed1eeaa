"""The past of an arrival at time 0, drawn backward under a tilt that keeps enough customers present."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.blocks import BLOCK
from ...engine.step import Customer
from ...engine.streams import Source
from ...engine.tables import Tables
from ..scorer import Scorer, block_hazards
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
    scorer: Scorer | None = None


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
    scores: Array | None = None
    """With a scorer: of the start and the tilted gaps, and of the tilted services."""

    @property
    def score(self) -> Array | None:
        return None if self.scores is None else self.scores.sum(axis=0)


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
    zeros, scorer = jnp.zeros(replications.size, jnp.float32), plan.scorer

    def draw(index: Array, reach: _Reach) -> tuple[_Reach, Any, Array, Any]:
        reach, drawn, log_ratio, gap_hazards = _draw_block(plan, keys, replications, index, reach)
        scores = scorer and jnp.stack([scorer.of_gaps(gap_hazards), scorer.of_services(drawn.hazards)])
        return reach, keep(drawn), log_ratio, scores

    def go_back(back: Array, carry: tuple[_Reach, Any, Array, Any]) -> tuple[_Reach, Any, Array, Any]:
        reach, stored, log_ratios, scores = carry
        reach, kept, log_ratio, more = draw(-1 - back, reach)
        stored = jax.tree.map(lambda blocks, block: blocks.at[plan.blocks - 1 - back].set(block), stored, kept)
        return reach, stored, log_ratios.at[back].set(log_ratio), scorer and scores + more

    now = _Reach(zeros, jnp.zeros_like(zeros, jnp.int32), zeros + plan.wanted)
    shapes = jax.eval_shape(draw, plan.blocks, now)[1:3]
    buffers = jax.tree.map(lambda block: jnp.zeros((capacity, *block.shape), block.dtype), shapes)
    scores: Any = scorer and jnp.zeros((2, scorer.directions, replications.size), jnp.float32)
    reach, stored, log_ratios, scores = lax.fori_loop(np.int32(0), plan.blocks, go_back, (now, *buffers, scores))

    hazard = plan.aim.equilibrium_hazard(reach.cell, reach.age)
    needed = jnp.where(plan.lead_blocks > 0, 0, reach.needed)
    key, time = keys[Source.START], reach.age + plan.lasting
    times, log_ratio, shortfall = plan.start.draw_given(key, replications, time, hazard, needed, plan.penalty)
    servers = plan.start.sorted(times, kernel)
    scores = scorer and scores.at[0].add(scorer.begin(servers))
    return Past(stored, servers, jnp.vstack([log_ratios, log_ratio]), shortfall, reach.age, scores)


def _draw_block(
    plan: Plan, keys: Array, replications: Array, index: Array, before: _Reach
) -> tuple[_Reach, Drawn, Array, Array]:
    """How far back the block reaches, its customers, its log likelihood ratio, and the hazards of its gaps."""
    aim, tables = plan.aim, plan.tables

    def one_back(carry: tuple[_Reach, Array], draws: tuple[Array, Array]) -> tuple[tuple[_Reach, Array], Any]:
        # Ages are summed within the block first, which keeps short gaps from being rounded away against a long age.
        (within, cell, needed), log_ratio = carry
        gap_hazard, gap_ratio = aim.tilt_gap(draws[0], cell, before.age + within, needed)
        gap = tables.gaps(gap_hazard)
        age = before.age + (within + gap)
        cell = aim.service.cell_of(age)
        threshold = aim.service.within(cell, age)
        hazard, service_ratio = aim.tilt_service(draws[1], cell, threshold, needed)
        service = tables.services(hazard)
        reach = _Reach(within + gap, cell, jnp.maximum(needed - (service > age + plan.lasting), 0))
        drawn = Drawn(Customer(service, gap), age, hazard, threshold)
        return (reach, log_ratio + gap_ratio + service_ratio), (drawn, gap_hazard)

    def draws(source: Source) -> Array:
        return block_hazards(keys, replications, index, source)

    zeros = jnp.zeros_like(before.age)
    start = before._replace(age=zeros), zeros
    rows = draws(Source.GAPS), draws(Source.SERVICES)
    (after, log_ratio), (drawn, gap_hazards) = lax.scan(one_back, start, rows, reverse=True)
    if tables.patiences is not None:
        drawn = drawn._replace(customers=drawn.customers._replace(patience=tables.patiences(draws(Source.PATIENCES))))
    return after._replace(age=before.age + after.age), drawn, log_ratio, gap_hazards


def block_at(plan: Plan, keys: Array, replications: Array, stored: Customer, index: Array, kernel: str) -> Customer:
    """Block `index`, counted from time 0: the stored one if it was tilted, or else a plain one."""
    return lax.cond(
        (index < 0) & (index >= -plan.blocks),
        lambda: jax.tree.map(lambda blocks: blocks[plan.blocks + index], stored),
        lambda: plan.tables.block(keys, replications, index, kernel),
    )


def scored(
    plan: Plan, keys: Array, replications: Array, index: Array, offered: Array, scores: Any, last: Array | int
) -> Any:
    """`scores` plus what `Past.scores` leaves out of block `index`, up to the customer at position `last`.

    The patience of that customer is not counted. Without a scorer there are no scores.
    """
    if (scorer := plan.scorer) is None:
        return None
    positions = (index * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32))[:, None]
    scores += scorer.of_patiences(block_hazards(keys, replications, index, Source.PATIENCES), offered, positions < last)
    return lax.cond(
        (index < 0) & (index >= -plan.blocks),
        lambda: scores,
        lambda: scores + scorer.of_plain(keys, replications, index, positions <= last),
    )
