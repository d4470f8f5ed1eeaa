"""Tables on the device, and finding a float's cell in them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, DTypeLike

from ..model.checks import Floats

MANTISSA_BITS = 23
"""Of a float32."""

_GUIDE_SIZE = 2**15
"""A larger guide leaves fewer steps of bisection, and takes more cache: this one is 128 kB."""
_DEPTHS = (0, 2, 4, 6, 10, 16, 24)
"""The steps of bisection are rounded up to one of these, since each depth is compiled apart."""
_GREATEST = 1e37
"""Entries are cut off here, so that a sum of a few stays under the greatest float32, 3.4e38."""


def bucket(size: int, least: int = 16) -> int:
    """Round a size up to 2^k or 1.5 * 2^k, so that a sweep meets few shapes and compiles rarely."""
    power = max(least, 1 << (size - 1).bit_length())
    return power * 3 // 4 if power * 3 // 4 >= max(size, least) else power


def table(values: ArrayLike, dtype: DTypeLike = np.float32, least: int = 2**14) -> np.ndarray:
    """A flat table, lengthened with its last entry to `least` times a power of 4, so that few shapes compile."""
    flat = np.ravel(values)
    if np.issubdtype(dtype, np.floating):
        flat = np.clip(flat, -_GREATEST, _GREATEST)
    size = least
    while size < flat.size:
        size *= 4
    padded = np.empty(size, dtype)
    padded[: flat.size] = flat
    padded[flat.size :] = padded[flat.size - 1]
    return padded


def take(values: Array | np.ndarray, index: Array) -> Array:
    """`values[index]` for an index known to be in range, without the cost of checking it."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def bits_of(values: Array) -> Array:
    """Float32 bit patterns, which for values of 0 or more are ordered as the values are."""
    return lax.bitcast_convert_type(values, jnp.int32)


def bisected(edges: Array | np.ndarray, values: Array, first: Array, last: Array, depth: int) -> Array:
    """The last index from `first` to `last` whose edge is at or below each value, if it is under 2^depth on."""
    cell = first
    for power in reversed(range(depth)):
        ahead = jnp.minimum(cell + 2**power, last)
        cell = jnp.where(take(edges, ahead) <= values, ahead, cell)
    return cell


class Lookup(eqx.Module):
    """Finds the last of some sorted edges that is at or below a float32 of 0 or more.

    The value's leading bits index a guide table; `depth` steps of bisection then settle the cell.
    """

    guide: np.ndarray
    """The cell in which each slot begins, and one more for the end of the last."""
    edges: np.ndarray
    layout: np.ndarray
    """The bits at which the guide begins, the bits that it drops, and the number of edges."""
    depth: int = eqx.field(static=True)

    def __init__(self, edges: Floats) -> None:
        """`edges` starts at 0."""
        bits = np.minimum(edges, _GREATEST).astype(np.float32).view(np.int32).astype(np.int64)
        positive = bits[bits > 0] if bits[-1] else np.ones(1, np.int64)
        offset = max((positive[0] >> MANTISSA_BITS) - 1, 0) << MANTISSA_BITS
        shift = int((positive[-1] - offset) // (_GUIDE_SIZE - 1)).bit_length()
        # An edge is in reach from the first slot that begins at or after it. Slot 0 begins at 0.
        beyond = np.maximum(bits - offset, 0)
        slots = np.where(bits > 0, np.maximum(-(-beyond >> shift), 1), 0)
        guide = np.cumsum(np.bincount(slots, minlength=_GUIDE_SIZE + 1)) - 1
        is_inside = (bits > 0) & ((beyond == 0) | (beyond & ((1 << shift) - 1) > 0))
        reach = np.bincount(beyond[is_inside] >> shift, minlength=1)
        self.depth = next(depth for depth in _DEPTHS if reach.max() < 2**depth)
        self.guide = guide.astype(np.int32)
        self.edges = table(np.append(bits, 2**31 - 1), np.int32)
        self.layout = np.array([offset, shift, bits.size], np.int32)

    def __call__(self, values: Array) -> Array:
        bits = bits_of(values)
        offset, shift, last = self.layout
        first = take(self.guide, jnp.minimum((jnp.maximum(bits, offset) - offset) >> shift, _GUIDE_SIZE - 1))
        return bisected(self.edges, bits, first, last, self.depth)


def lookup_buffers(lookup: Lookup | None) -> tuple[np.ndarray, ...]:
    """The arrays of a lookup, or of none, in the order that the kernel reads them."""
    none = np.zeros(0, np.int32)
    return (lookup.guide, lookup.edges, lookup.layout) if lookup else (none, none, np.zeros(3, np.int32))
