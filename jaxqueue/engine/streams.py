"""Counter-based random numbers: a draw is a pure function of (key, replication, position).

So chunking, threads and devices change nothing, and any stretch of a path can be drawn again.
"""

import dataclasses
import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

MOST_REPLICATIONS = 2**32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(enum.IntEnum):
    """Each kind of draw has its own key, so that two models compared at one seed share their random numbers."""

    GAPS = 0
    SERVICES = 1
    PATIENCES = 2
    START = 3
    PHASES = 4


def make_keys(seed: int, stage: int = 0) -> NDArray[np.uint32]:
    """One key for each `Stream`. Different stages of one seed are independent."""
    words = np.random.SeedSequence(seed, spawn_key=(stage,)).generate_state(2 * len(Stream))
    return words.astype(np.uint32).reshape(-1, 2)


def threefry(key: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., "Parallel Random Numbers: As Easy as 1, 2, 3", 2011).

    It gives the bits that `jax.random` does, but unrolled, so that on a CPU it fuses into one vector loop.
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x = x + words[0]
    y = y + words[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x = x + words[(group + 1) % 3]
        y = y + words[(group + 2) % 3] + np.uint32(group + 1)
    return x, y


def exponential_from_bits(high: Array, low: Array) -> Array:
    """A standard exponential in float32, with both tails resolved to probability 2^-63.

    A float32 uniform would stop at 16 means. Here one bit picks the tail, and the rest give the distance from its end.
    """
    high, low = (lax.bitcast_convert_type(word, jnp.int32) for word in (high, low))
    fine = (low & 0x7FFFFFFF).astype(jnp.float32) * 2.0**-63 + 2.0**-64
    small = (high & 0x7FFFFFFF).astype(jnp.float32) * 2.0**-32 + fine
    right = high < 0
    survival = jnp.where(right, small, 1 - small)
    # On the left, 1 - small is rounded; add back what the rounding took, as log1p does.
    rounding = jnp.where(right, 0, small - lax.optimization_barrier(1 - survival))
    return rounding / survival - jnp.log(survival)


def exponentials(key: Array, replications: Array, first: Array | int, count: int) -> Array:
    """Standard exponentials for `count` positions from `first` on, as [positions, replications]."""
    positions = jnp.asarray(first).astype(jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
    return exponentials_at(key, replications[None, :], positions[:, None])


def exponentials_at(key: Array, replications: Array, positions: Array | np.uint32) -> Array:
    """A standard exponential for each replication at its own position."""
    return exponential_from_bits(*threefry(key, replications, jnp.asarray(positions)))


def numbered(first: Array | np.uint32, width: int) -> Array:
    """The numbers of a chunk's replications."""
    return first + jnp.arange(width, dtype=jnp.uint32)


@dataclasses.dataclass(frozen=True)
class Streams:
    """The random numbers of one chunk of replications, and the kernel that draws them and steps on them."""

    keys: Array
    """A row for each `Stream`."""
    replications: Array
    kernel: str

    @staticmethod
    def of(keys: Array, first: Array | np.uint32, width: int, kernel: str) -> "Streams":
        return Streams(keys, numbered(first, width), kernel)

    @property
    def width(self) -> int:
        return self.replications.size

    def exponentials(self, stream: Stream, first: Array | int, count: int) -> Array:
        """Standard exponentials for `count` positions from `first` on, as [positions, replications]."""
        return exponentials(self.keys[stream], self.replications, first, count)


def keys_from(key: Array) -> Array:
    """One key for each `Stream`, from a JAX key."""
    return jax.random.bits(key, (len(Stream), 2), jnp.uint32)
