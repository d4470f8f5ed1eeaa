"""The part of a sampler that runs on a device: its tables, and a pure function from random streams to a chunk."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from .streams import Streams


class Sizes(NamedTuple):
    """What a compiled program is fixed for, besides the shapes of its tables."""

    width: int
    """The replications in a chunk."""
    kernel: str
    """A value of `active_kernel()`."""
    capacity: int = 0
    """The blocks that a buffer of customers holds, if there is one."""


class AbstractProgram(eqx.Module):
    """A pytree whose arrays are traced, so that models of one shape share a compilation."""

    sizes: Sizes = eqx.field(static=True)

    @abc.abstractmethod
    def run(self, streams: Streams) -> Any:
        """A pytree of arrays whose last axis is the replications."""

    def fetch(self, keys: NDArray[np.uint32], first: int) -> Any:
        """The chunk of replications numbered from `first`, on the host and in float64."""
        return jax.tree.map(lambda rows: np.asarray(rows, np.float64), run_program(self, keys, np.uint32(first)))


@jax.jit
def run_program(program: AbstractProgram, keys: Array, first: Array) -> Any:
    return program.run(Streams.of(keys, first, program.sizes.width, program.sizes.kernel))
