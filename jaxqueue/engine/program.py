"""The part of a sampler that runs on a device: its tables, and a pure function from random streams to a chunk."""

import abc
import contextlib
import contextvars
import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from .kernel import active_kernel
from .streams import Streams, make_keys


class Sizes(NamedTuple):
    """What a compiled program is fixed for, besides the shapes of its tables."""

    width: int
    """The replications in a launch."""
    kernel: str
    """A value of `active_kernel()`."""
    capacity: int = 0
    """The blocks that a buffer of customers holds, if there is one."""


class AbstractProgram(eqx.Module):
    """A pytree whose arrays are traced, so that models of one shape share a compilation."""

    sizes: Sizes = eqx.field(static=True)

    # Equinox would wrap each method in a new module whenever it is looked up, which takes a tenth of a quick chunk.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def run(self, streams: Streams) -> Any:
        """A pytree of arrays whose last axis is the replications."""

    def fetch(self, keys: NDArray[np.uint32], first: int) -> Any:
        """The chunk of replications numbered from `first`, on the host and in float64."""
        return current_launcher()(self, keys, first)

    def widened(self, width: int) -> Self:
        """The same program for launches of `width` on the current device. Each replication gives what it did."""
        twin = copy.copy(self)
        # A subclass may have a constructor of its own, which `dataclasses.replace` would call.
        object.__setattr__(twin, "sizes", self.sizes._replace(width=width, kernel=active_kernel()))
        return twin

    def bytes_per_lane(self) -> int:
        """The memory that a replication takes, by the compiler's own count."""
        memory: Any = run_program.lower(self, make_keys(0), np.uint32(0)).compile().memory_analysis()
        return max((memory.temp_size_in_bytes + memory.output_size_in_bytes) // self.sizes.width, 1)


@jax.jit
def run_program(program: AbstractProgram, keys: Array, first: Array) -> Any:
    return program.run(Streams.of(keys, first, program.sizes.width, program.sizes.kernel))


def to_host(arrays: Any) -> Any:
    return jax.tree.map(lambda rows: np.asarray(rows).astype(np.float64), arrays)


def launch(program: AbstractProgram, keys: NDArray[np.uint32], first: int) -> Any:
    """Run one program by itself, and wait for it."""
    return to_host(run_program(program, keys, np.uint32(first)))


Launcher = Callable[[AbstractProgram, NDArray[np.uint32], int], Any]

_LAUNCHER: contextvars.ContextVar[Launcher] = contextvars.ContextVar("launcher", default=launch)


def current_launcher() -> Launcher:
    return _LAUNCHER.get()


@contextlib.contextmanager
def using_launcher(launcher: Launcher) -> Iterator[None]:
    """Have `launcher` take the place of `launch` for every `fetch` in this block."""
    token = _LAUNCHER.set(launcher)
    try:
        yield
    finally:
        _LAUNCHER.reset(token)
