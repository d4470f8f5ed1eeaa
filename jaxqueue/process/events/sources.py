"""One class's arrivals from outside: gaps, phases, batches and traces. A `source` is that class's row of `Sources`."""

import jax.numpy as jnp
from jax import Array

from ...engine.choices import choose
from .draws import Draws, used
from .state import Purpose, Sources, either
from .tables import NONE, NetworkTables
from .times import NEVER, Time, duration


def change_phase(tables: NetworkTables, kind: Array, source: Sources, draws: Draws, now: Time) -> Sources:
    """Arrivals are Poisson given the phase, so the gap under way is simply drawn again at the new rate.

    Every source also starts this way, at time 0. One whose rate never changes then enters a phase that lasts for ever.
    """
    jump = choose(tables.phase_edges[kind, source.phase], draws.values[Purpose.PHASE])
    is_chain = tables.is_chain[kind]
    phase = jnp.where(is_chain, jump, (source.phase + 1) % tables.phases[kind])
    stay = either(is_chain, duration(draws.stay * tables.mean_stays[kind, phase]), tables.phase_width.entry(kind))
    source = used(source, Purpose.PHASE, 2 * is_chain)._replace(phase=phase, phase_since=now, phase_due=now.plus(stay))
    return _begin_gap(tables, kind, source, draws, now)


def count_arrival(tables: NetworkTables, kind: Array, source: Sources, draws: Draws, now: Time) -> Sources:
    """One customer has entered. The source stays due until the last of its batch has, and then begins a gap."""
    opens_batch = (tables.law_of[kind, Purpose.BATCH] != NONE) & (source.batch_left == 0)
    size = jnp.where(opens_batch, jnp.round(draws.values[Purpose.BATCH]).astype(jnp.int32), source.batch_left)
    source = used(source, Purpose.BATCH, opens_batch)._replace(batch_left=jnp.maximum(size - 1, 0))
    return either(source.batch_left == 0, _begin_gap(tables, kind, source, draws, now), source)


def recorded(tables: NetworkTables, kind: Array, source: Sources, column: Time, drawn: Time) -> Time:
    """A time of one who comes from outside: that in its row of a trace if there is one, or else that drawn."""
    time = column.entry(tables.first_row[kind] + source.row)
    return either((tables.trace_rows[kind] > 0) & ~time.equals(NEVER), time, drawn)


def _begin_gap(tables: NetworkTables, kind: Array, source: Sources, draws: Draws, now: Time) -> Sources:
    drawn = used(source, Purpose.GAP), duration(draws.values[Purpose.GAP] * tables.slowness[kind, source.phase])
    source, gap = either(tables.trace_rows[kind] > 0, _next_row(tables, kind, source, draws), drawn)
    return source._replace(since=now, due=now.plus(gap))


def _next_row(tables: NetworkTables, kind: Array, source: Sources, draws: Draws) -> tuple[Sources, Time]:
    """On to a trace's next row, or to the first of a new block, with the gap that follows the present row."""
    blocks = jnp.maximum(tables.trace_blocks[kind], 1).astype(jnp.uint32)
    block = tables.first_block[kind] + (draws.bits % blocks).astype(jnp.int32)
    jumped = used(source, Purpose.GAP)._replace(row=tables.block_row[block], block_left=tables.block_length[block] - 1)
    following = (source.row + 1) % jnp.maximum(tables.trace_rows[kind], 1)
    went_on = source._replace(row=following, block_left=source.block_left - 1)
    return either(source.block_left == 0, jumped, went_on), tables.trace.gap.entry(tables.first_row[kind] + source.row)
