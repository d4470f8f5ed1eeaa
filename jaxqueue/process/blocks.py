"""A block of customers for many replications at once: the step under `vmap` and `scan`, or its kernel.

Replications are the last axis of every array. `kernel` is a value of `active_kernel()`, fixed when tracing.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..engine.twins import EXAMPLE_WIDTH, Handler, Scratch, Twins, unrolled_scan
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
    return ADMIT(kernel, state, customers)


def overlap_block(longest: Array, stays: Array, gaps: Array, kernel: str) -> tuple[Array, Array]:
    """`step.overlap` for each row of `stays` and `gaps` in turn."""
    return OVERLAP(kernel, longest, (stays, gaps))


def idle(count: ArrayLike, rows: int, width: int, dtype: Any = jnp.float32) -> Array:
    """`count` free servers or places for each of `width` replications, padded to `rows`."""
    column = jnp.where(jnp.arange(rows) < count, 0, jnp.inf).astype(dtype)
    return jnp.broadcast_to(column[:, None], (rows, width))


def sorting_floats(*rows: int) -> int:
    """The scratch of a thread that keeps sorted arrays of these lengths: `scratch_rows` of kernels/sorted_rows.h."""
    return sum(each + each // 2 + 64 for each in rows)


def start_buffers(start: Any) -> tuple[Any, ...]:
    """The arrays of an `EquilibriumStart` in the order that a kernel reads them."""
    numbers = start.servers, start.log_load, start.log_factorials, start.on_ticks
    return start.thresholds, *start.times_left.buffers(), *numbers


def _scanned(one: Callable[..., Any]) -> Callable[..., Any]:
    return lambda carry, rows: unrolled_scan(jax.vmap(one, in_axes=-1, out_axes=-1), carry, rows)


def _admit_natively(call: Handler, state: State, customers: Customer) -> tuple[State, Array]:
    is_bounded = state.places is not None
    places = customers.gap[:0] if state.places is None else state.places
    patiences = () if customers.patience is None else (customers.patience,)
    buffers = state.servers, places, customers.gap, customers.service, *patiences
    sizes = *customers.gap.shape, len(state.servers), len(places), is_bounded, len(patiences)
    scratch = Scratch(customers.gap.shape[1], sorting_floats(len(state.servers), len(places)))
    servers, places, offered = call((state.servers, places, customers.gap), buffers, sizes, scratch, in_place=1)
    return State(servers, places if is_bounded else None), offered


def _overlap_natively(call: Handler, longest: Array, rows: tuple[Array, Array]) -> Any:
    stays, gaps = rows
    scratch = Scratch(gaps.shape[1], sorting_floats(len(longest)))
    return call((longest, gaps), (longest, gaps, stays), (*gaps.shape, len(longest)), scratch, in_place=1)


def _admit_example() -> tuple[State, Customer]:
    """Whole times, which do not round. The servers fill, and are enough for the kernel to merge on two levels."""
    times = np.random.default_rng(0).integers(0, [[[700]], [[3]], [[9]]], (3, 6 * BLOCK, EXAMPLE_WIDTH))
    return State(idle(200, 256, EXAMPLE_WIDTH), idle(3, 16, EXAMPLE_WIDTH)), Customer(*times.astype(np.float32))


def _overlap_example() -> tuple[Any, ...]:
    state, customers = _admit_example()
    return state.servers, (customers.service, customers.gap)


ADMIT = Twins("JaxqueueAdmit", _scanned(step.admit), _admit_natively, _admit_example)
OVERLAP = Twins("JaxqueueOverlap", _scanned(step.overlap), _overlap_natively, _overlap_example)
