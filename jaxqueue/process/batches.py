"""Arrivals in groups, as single customers: all but one gap of each group is set to zero."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.quantiles import QuantileTable
from ..engine.streams import Stream, Streams
from ..model.laws import AbstractDiscreteLaw
from ..model.laws.discrete import Discrete
from ..model.pieces import pieces_of

_FIRST_POSITION = 2**30
"""Sizes share the stream of the phases, which never get this far along it."""
_UNROLLED = 8
"""Each step of the scan is a few vector operations, which cost less than the loop around them."""


class BatchSizes(eqx.Module):
    """The state of a replication is the number of zero gaps still to come before the next group."""

    sizes: QuantileTable
    behind: QuantileTable
    """How many of its group come after a customer taken at random: j, with a chance proportional to P(size > j)."""

    def __init__(self, size: AbstractDiscreteLaw) -> None:
        values, probs = size.atoms()
        more_than = np.cumsum(np.bincount(values.astype(np.intp), probs)[::-1])[::-1][1:]
        self.sizes = QuantileTable(pieces_of(size), 1.0)
        # Counted from 1, since a table needs a positive mean.
        behind = Discrete(np.arange(1, more_than.size + 1, dtype=np.float64), more_than / more_than.sum())
        self.behind = QuantileTable(pieces_of(behind), 1.0)

    def start(self, streams: Streams, from_time_zero: bool) -> Array:
        """Between groups at time 0, and otherwise as a random customer finds it."""
        if from_time_zero:
            return jnp.zeros(streams.width, jnp.float32)
        return jnp.rint(self._draw(self.behind, streams, _FIRST_POSITION - 1, 1)[0]) - 1

    def grouped(self, left: Array, gaps: Array, streams: Streams, index: Array) -> tuple[Array, Array]:
        """The state after the gaps of step `index`, and those gaps with zeros inside the groups.

        Every gap comes with a size. Both are used only if a group ends there, which does not depend on either.
        """

        def step(left: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
            gap, size = drawn
            return jnp.where(left == 0, size, left) - 1, jnp.where(left == 0, gap, 0)

        sizes = jnp.rint(self._draw(self.sizes, streams, _FIRST_POSITION + index * len(gaps), len(gaps)))
        return lax.scan(step, left, (gaps, sizes), unroll=_UNROLLED)

    @staticmethod
    def _draw(table: QuantileTable, streams: Streams, first: Array | int, count: int) -> Array:
        return table.draw(streams.keys[Stream.PHASES], streams.replications, first, count, streams.kernel)
