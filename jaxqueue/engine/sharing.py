"""Programs of one shape, run from several threads, share a launch.

A rough answer needs a few hundred replications, which leave an accelerator all but idle. While one launch runs, the
requests of the same shape gather, and the next launch takes them together under `vmap`. Nobody waits for company.
"""

import collections
import dataclasses
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from .devices import chosen_device, is_accelerated
from .kernel import device_kernel
from .program import AbstractProgram, launch, run_program, to_host

SEATS = 16
"""Programs in a shared launch. Empty seats are filled with repeats, so that one compilation serves every launch, and a
program's rounding does not depend on its company. They cost little, as so many chunks only just fill a GPU."""


@dataclasses.dataclass(eq=False)
class _Request:
    arguments: tuple[AbstractProgram, NDArray[np.uint32], np.uint32]
    result: Any = None


@dataclasses.dataclass
class _Line:
    """The requests of one shape on one device."""

    shares: bool
    waiting: collections.deque[_Request] = dataclasses.field(default_factory=collections.deque)
    turn: threading.Lock = dataclasses.field(default_factory=threading.Lock)


class SharedLaunches:
    """A launcher, for `using_launcher`. On a CPU, where each core runs a chunk of its own, it changes nothing."""

    def __init__(self) -> None:
        self._lines: dict[Any, _Line] = {}

    def __call__(self, program: AbstractProgram, keys: NDArray[np.uint32], first: int) -> Any:
        if not is_accelerated():
            return launch(program, keys, first)
        leaves, structure = jax.tree.flatten(program)
        shape = chosen_device(), structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        own = _Request((program, keys, np.uint32(first)))
        line = self._lines.get(shape) or self._lines.setdefault(shape, _Line(_gains_by_sharing(own)))
        if not line.shares:
            return launch(program, keys, first)
        line.waiting.append(own)
        with line.turn:
            if own.result is None:
                # A launch that failed took its requests along, and each then fails in its own turn.
                if own in line.waiting.copy():
                    line.waiting.remove(own)
                _launch([own, *(line.waiting.popleft() for _ in range(min(len(line.waiting), SEATS - 1)))])
        return own.result


def _gains_by_sharing(request: _Request) -> bool:
    """Pure JAX does, and so does a kernel for whole replications. A kernel inside a loop takes programs in turn."""
    if device_kernel() == "jax":
        return True
    steps = run_program.trace(*request.arguments).jaxpr.eqns
    return not any(step.primitive.name in ("while", "scan") for step in steps)


def _launch(requests: list[_Request]) -> None:
    seated = [requests[seat % len(requests)].arguments for seat in range(SEATS)]
    results = to_host(run_together(seated))
    for seat, request in enumerate(requests):
        request.result = jax.tree.map(lambda rows, seat=seat: rows[seat], results)


@jax.jit
def run_together(seated: list[tuple[AbstractProgram, Array, Array]]) -> Any:
    """`run_program` for each one's arguments, with the results stacked."""
    return jax.vmap(run_program)(*jax.tree.map(lambda *leaves: jnp.stack(leaves), *seated))
