"""A trace on the device: each replication reads the log in order, and jumps to a random block when one runs out."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.lookup import table, take
from ..engine.streams import Stream, Streams, threefry
from ..model.checks import Floats
from ..model.trace import Trace
from .units import recorded_gaps, ticks

_FEWEST_BLOCKS = 2**10
"""Tables of blocks are padded to this size or a multiple, so that most traces share one compiled program."""


class Cursor(NamedTuple):
    """Where each replication is in the log."""

    row: Array
    """The next customer. Past the last row it counts on, from the first again."""
    left: Array
    """The customers left in the block, that one included."""
    position: Array
    """In the stream of random numbers."""
    lead: Array
    """If positive, the time from the start of the path to the first customer, who is yet to come."""


class Recording(eqx.Module):
    """The rows and blocks of a `Trace`, with times counted in `unit`."""

    gaps: np.ndarray
    """The gap that goes with each row: the one after it or, `from_time_zero`, the one before."""
    services: np.ndarray | None
    firsts: np.ndarray
    lengths: np.ndarray
    leads: np.ndarray
    row_count: np.ndarray
    block_count: np.ndarray
    overlap: np.ndarray
    """The number of blocks that hold any one customer."""
    from_time_zero: bool = eqx.field(static=True)

    def __init__(self, trace: Trace, services: Floats | None, unit: float, from_time_zero: bool) -> None:
        gaps = ticks(recorded_gaps(trace), unit)
        blocks = trace.blocks()
        self.gaps = table(np.roll(gaps, 1) if from_time_zero else gaps)
        self.services = None if services is None else table(ticks(services, unit))
        self.firsts = table(blocks.first, np.int32, _FEWEST_BLOCKS)
        self.lengths = table(blocks.length, np.int32, _FEWEST_BLOCKS)
        self.leads = table(trace.block_leads() / unit, np.float32, _FEWEST_BLOCKS)
        self.row_count = np.array(gaps.size, np.int32)
        self.block_count = np.array(blocks.first.size, np.int32)
        self.overlap = np.array(blocks.length.sum() // gaps.size, np.int32)
        self.from_time_zero = from_time_zero

    def start(self, streams: Streams) -> Cursor:
        """At the beginning of a block for a path from time 0, and otherwise as a random customer finds it."""
        position = jnp.zeros_like(streams.replications)
        if self.from_time_zero:
            block = _below(self.block_count, streams, position)
            # Nobody arrives at time 0 itself.
            lead = jnp.maximum(take(self.leads, block), np.finfo(np.float32).tiny)
            return Cursor(take(self.firsts, block), take(self.lengths, block), position + 1, lead)
        row = _below(self.row_count, streams, position)
        # The blocks that hold a row are the last few to begin at or before it.
        latest = jnp.minimum(jnp.searchsorted(self.firsts, row, side="right"), self.block_count).astype(jnp.int32) - 1
        block = (latest - _below(self.overlap, streams, position + 1)) % self.block_count
        left = take(self.lengths, block) - (row - take(self.firsts, block)) % self.row_count
        return Cursor(row, left, position + 2, jnp.zeros(row.shape, jnp.float32))

    def read(self, cursor: Cursor, count: int, streams: Streams) -> tuple[Cursor, Array, Array | None]:
        """The cursor after `count` more customers, and their gaps and services as [customers, replications]."""
        places = jnp.arange(count, dtype=jnp.int32)[:, None]

        # Here `row` and `left` are counted from the first of these customers, as if its block had begun by then.
        def jump(carry: tuple[Cursor, Array]) -> tuple[Cursor, Array]:
            cursor, rows = carry
            has_ended = cursor.left <= count
            block = _below(self.block_count, streams, cursor.position)
            row = take(self.firsts, block) - cursor.left
            following = Cursor(row, cursor.left + take(self.lengths, block), cursor.position + 1, cursor.lead)
            rows = jnp.where(places >= cursor.left, row + places, rows)
            return Cursor(*(jnp.where(has_ended, new, old) for new, old in zip(following, cursor, strict=True))), rows

        def any_ends(carry: tuple[Cursor, Array]) -> Array:
            cursor, _ = carry
            return (cursor.left <= count).any()

        last, rows = lax.while_loop(any_ends, jump, (cursor, cursor.row + places))
        rows = jnp.where(rows < self.row_count, rows, rows - self.row_count)
        gaps = take(self.gaps, rows)
        if self.from_time_zero:
            gaps = jnp.where((places == 0) & (cursor.lead > 0), cursor.lead, gaps)
        after = Cursor(last.row + count, last.left - count, last.position, jnp.zeros_like(cursor.lead))
        return after, gaps, None if self.services is None else take(self.services, rows)


def _below(bound: Array | np.ndarray, streams: Streams, positions: Array) -> Array:
    """A whole number under `bound` for each replication, all but uniform."""
    bits, _ = threefry(streams.keys[Stream.PHASES], streams.replications, positions)
    return (bits % jnp.asarray(bound, jnp.uint32)).astype(jnp.int32)
