"""A block of customers for many replications at once: the step under `vmap` and `scan`, or the CPU kernel.

Replications are the last axis of every array. `kernel` is a value of `active_kernel()`, fixed when tracing.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..engine.kernel import handler, on_cpu
from . import step
from .step import Customer, State

BLOCK = 64
"""Customers drawn and stepped at a time: enough to hide call overheads, few enough to stay in cache."""
_LONG_ARRAYS = (2**10, 2**12, 2**14)
"""The rows from which a call takes four times as many blocks again, so that it keeps to 16 rows a customer."""


def span_for(rows: int) -> int:
    """How many blocks to step in one call. A call passes over the whole array, which must be shared among enough."""
    return 4 ** sum(rows >= least for least in _LONG_ARRAYS)


def blocks_for(customers: float, span: int) -> int:
    """Blocks enough for `customers`, in whole spans."""
    return span * math.ceil(customers / (span * BLOCK))


def admit_block(state: State, customers: Customer, kernel: str) -> tuple[State, Array]:
    """`step.admit` for each row of `customers` in turn."""

    def native(state: State, customers: Customer) -> tuple[State, Array]:
        nothing = customers.gap[:0]
        places = nothing if state.places is None else state.places
        patiences = nothing if customers.patience is None else customers.patience
        call = handler("JaxqueueAdmit", kernel, state.servers, places, customers.gap, in_place=1)
        servers, places, offered = call(
            state.servers, places, customers.gap, customers.service, patiences, bounded=state.places is not None
        )
        return State(servers, None if state.places is None else places), offered

    return on_cpu(kernel, native, _scanned(step.admit), state, customers)


def overlap_block(longest: Array, stays: Array, gaps: Array, kernel: str) -> tuple[Array, Array]:
    """`step.overlap` for each row of `stays` and `gaps` in turn."""

    def native(longest: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        stays, gaps = rows
        longest, covered = handler("JaxqueueOverlap", kernel, longest, gaps, in_place=1)(longest, gaps, stays)
        return longest, covered

    return on_cpu(kernel, native, _scanned(step.overlap), longest, (stays, gaps))


def idle(count: ArrayLike, rows: int, width: int, dtype: Any = jnp.float32) -> Array:
    """`count` free servers or places for each of `width` replications, padded to `rows`."""
    column = jnp.where(jnp.arange(rows) < count, 0, jnp.inf).astype(dtype)
    return jnp.broadcast_to(column[:, None], (rows, width))


def _scanned(one: Callable[..., Any]) -> Callable[..., Any]:
    return lambda carry, rows: lax.scan(jax.vmap(one, in_axes=-1, out_axes=-1), carry, rows)
