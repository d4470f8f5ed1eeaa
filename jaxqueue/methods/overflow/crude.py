"""Plain simulation from a given state until a loss or the horizon."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ...engine.kernel import active_kernel
from ...engine.moments import Moments
from ...engine.sampler import LANES, AbstractUnbiasedSampler, width_for
from ...engine.streams import Stream, numbered
from ...model.checks import Floats
from ...model.metrics import OverflowBy
from ...model.queue import Queue
from ...process.blocks import BLOCK, admit_block
from ...process.phases import Clock
from ...process.sources import Tables
from ...process.step import Customer, State, age
from ...process.units import ticks, unit_of
from ..method import outspends
from .given import residual_rows


class Path(NamedTuple):
    """At the last arrival drawn, with that customer admitted."""

    state: State
    time: Array
    loss: Array
    """The time of the first, or infinity."""
    clock: Clock | None


def opened(tables: Tables, residuals: Array | np.ndarray, keys: Array, replications: Array) -> Path:
    servers = jnp.broadcast_to(residuals[:, None], (residuals.size, replications.size))
    clock = tables.phases.at_time_zero(keys[Stream.PHASES], replications) if tables.phases else None
    return Path(tables.with_empty_room(servers), jnp.zeros_like(servers[0]), jnp.full_like(servers[0], jnp.inf), clock)


def advance(state: State, block: Customer, kernel: str) -> tuple[State, Array]:
    """`admit_block` for customers whose gaps lead up to them. Also returns who was lost."""
    state = jax.tree.map(lambda rows: age(rows, block.gap[0]), state)
    state, offered = admit_block(state, block._replace(gap=jnp.vstack([block.gap[1:], 0 * block.gap[:1]])), kernel)
    return state, offered == jnp.inf


def run_until(tables: Tables, path: Path, until: Array, keys: Array, replications: Array, kernel: str) -> Path:
    """Whole blocks, each begun by the time `until` and before any loss."""

    def is_going(path: Path) -> Array:
        return (path.time <= until) & (path.loss == jnp.inf)

    def run_block(carry: tuple[Array, Path]) -> tuple[Array, Path]:
        index, path = carry
        clock, block, _ = tables.timed(path.clock, tables.block(keys, replications, index, kernel), keys, replications)
        state, lost = advance(path.state, block, kernel)
        times = path.time + jnp.cumsum(block.gap, axis=0)
        later = Path(state, times[-1], jnp.where(lost, times, jnp.inf).min(axis=0), clock)
        return index + 1, jax.tree.map(functools.partial(jnp.where, is_going(path)), later, path)

    return lax.while_loop(lambda carry: is_going(carry[1]).any(), run_block, (jnp.int32(0), path))[1]


@functools.partial(jax.jit, static_argnames=("width", "kernel"))
def run_overflow(
    tables: Tables, residuals: Array, horizon: Array, keys: Array, first: Array, *, width: int, kernel: str
) -> Array:
    replications = numbered(first, width)
    return (
        run_until(tables, opened(tables, residuals, keys, replications), horizon, keys, replications, kernel).loss
        <= horizon
    )


class OverflowSampler(AbstractUnbiasedSampler):
    name = "crude"

    def __init__(self, queue: Queue, metric: OverflowBy, budget: float) -> None:
        unit = unit_of(queue)
        self._customers, self._budget = metric.t / queue.mean_gap + BLOCK, budget
        rows = int(queue.servers) + (queue.waiting_room or 0)
        self.width = width_for(int(np.clip(2**20 // self._customers, LANES, 2048)), 8 * (rows + BLOCK))
        horizon = ticks(np.array(metric.t), unit).astype(np.float32)
        self._arguments = jax.device_put((Tables(queue, unit), residual_rows(queue, metric, unit), horizon))
        self._static = {"width": self.width, "kernel": active_kernel()}

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        lost = run_overflow(*self._arguments, keys, np.uint32(first), **self._static)
        return np.zeros(self.width), np.asarray(lost, np.float64)[None]

    def is_hopeless(self, moments: Moments, answer: int) -> bool:
        return outspends(moments, answer, self._customers, self._budget)

    def unseen(self, moments: Moments, answer: int) -> float:
        return 1 / moments.count
