"""Paths of a model over a horizon."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array, lax

from ..engine.kernel import active_kernel
from ..engine.lookup import bucket
from ..engine.streams import Stream, make_keys, numbered
from ..methods.perfect import StationaryDraws
from ..model import checks
from ..model.checks import InputError
from ..model.queue import Queue
from ..process.blocks import BLOCK
from ..process.phases import Clock
from ..process.sources import Tables
from ..process.step import Customer
from ..process.units import ticks, unit_of
from .initial_state import InitialState, drawn_initial_state, given_initial_state
from .table import customer_table, offered_waits

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 20_000_000


def simulate(
    queue: Queue,
    horizon: float,
    *,
    replications: int | None = None,
    residuals: Any = (),
    waiting: int = 0,
    start: StationaryDraws | None = None,
    seed: int = 0,
) -> "pd.DataFrame":
    """Every customer who arrives by `horizon`, in each of some independent paths. No steady state is needed.

    Args:
        replications: how many paths. The default is 1, or one for each draw of `start`.
        residuals: the service time left of each customer in service at time 0. Zeros are idle servers.
        waiting: how many are in the queue at time 0. Their services and patiences are drawn afresh, as is the gap
            to the first arrival. Varying arrivals start as they do for `OverflowBy`.
        start: draws from `sample_stationary`, in place of `residuals` and `waiting`.
        seed: a longer horizon or more replications extend the same paths.

    Returns:
        A DataFrame with `replication`, `initial` (there at time 0), and the columns of `replay`. A customer still
        present at the horizon has the outcome "unfinished", and NaN for each time that has not yet come.

    >>> from jaxqueue import Deterministic
    >>> paths = simulate(Queue(Deterministic(2), Deterministic(3), servers=1), horizon=6)
    >>> paths["outcome"].tolist()
    ['served', 'unfinished', 'unfinished']
    """
    if not isinstance(queue, Queue):
        raise InputError(f"queue must be a Queue, not {checks.shown(queue)}")
    horizon, seed = checks.number("horizon", horizon, at_least=0), checks.seed(seed)
    unit = unit_of(queue)
    if start is None:
        initial_state = given_initial_state(queue, unit, residuals, waiting, replications)
    elif np.size(residuals) or waiting:
        raise InputError("give start=, or residuals= and waiting=, but not both")
    else:
        initial_state = drawn_initial_state(queue, unit, start, replications, seed)
    initial, width = initial_state.residuals, initial_state.residuals.shape[1]
    present = len(initial) + initial_state.waiting
    _require_room(width * (horizon / queue.mean_gap + present), horizon)

    # Those present at the start arrive at time 0, in order. Drawn gaps lead up to the later arrivals.
    drawn = _draw(queue, unit, horizon, initial_state, seed)
    services = np.vstack([initial, drawn.service])
    patiences = None if drawn.patience is None else np.vstack([initial, drawn.patience])
    arrivals = np.vstack([np.zeros((present, width)), np.cumsum(drawn.gap, axis=0)])[: len(services)]
    gaps = np.diff(arrivals, axis=0, append=arrivals[-1:])
    offered = offered_waits(gaps, services, patiences, queue.servers, queue.waiting_room)

    end = ticks(np.array(horizon), unit)
    is_customer = arrivals <= end
    is_customer[: len(initial)] = initial > 0
    paths, rows = np.nonzero(is_customer.T)
    kept = (rows, paths)
    return customer_table(
        arrivals[kept],
        services[kept],
        None if patiences is None else patiences[kept],
        offered[kept],
        1 / unit,
        float(end),
        replication=paths,
        initial=rows < present,
    )


def _require_room(rows: float, horizon: float) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"horizon={horizon:g} makes about {rows:.3g} customers, and a table holds at most {MOST_ROWS:,}; "
            "shorten it, use fewer replications, or use estimate() for long-run averages"
        )


@functools.partial(jax.jit, static_argnames=("width", "blocks", "kernel"))
def _blocks(
    tables: Tables, clock: Clock | None, keys: Array, first: Array, *, width: int, blocks: int, kernel: str
) -> tuple[Clock | None, Customer]:
    replications = numbered(np.uint32(0), width)
    drawn = tables.block(keys, replications, first, kernel, blocks)
    if clock is None:
        return None, drawn
    # One block at a time, so that the path does not depend on how many are drawn at once.
    by_block = jax.tree.map(lambda rows: rows.reshape(blocks, BLOCK, width), drawn)

    def one_block(clock: Any, block: Customer) -> tuple[Any, Customer]:
        return tables.timed(clock, block, keys, replications)[:2]

    clock, timed = lax.scan(one_block, clock, by_block)
    return clock, drawn._replace(gap=timed.gap.reshape(-1, width))


def _draw(queue: Queue, unit: float, horizon: float, initial_state: InitialState, seed: int) -> Any:
    """Customers as float64 arrays: in every path, those waiting at first and all who arrive by the horizon."""
    waiting, width = initial_state.waiting, initial_state.residuals.shape[1]
    tables, keys = jax.device_put(Tables(queue, unit)), make_keys(seed)
    blocks = min(bucket(int((horizon / queue.mean_gap + waiting) / 4 / BLOCK) + 1, 1), max(2**16 // width, 1))
    parts: list[Any] = []
    phase = tables.phases and tables.phases.at_time_zero(keys[Stream.PHASES], numbered(np.uint32(0), width))
    clock, spare = np.zeros(width), 0
    while clock.min() * unit <= horizon * (1 + 1e-9) or spare < waiting:
        # Bursts can bring far more than the mean, and every path is drawn as long as the longest.
        _require_room(len(parts) * blocks * BLOCK * width / 4, horizon)
        spare += blocks * BLOCK if clock.min() * unit > horizon * (1 + 1e-9) else 0
        phase, part = _blocks(
            tables, phase, keys, np.int32(len(parts) * blocks), width=width, blocks=blocks, kernel=active_kernel()
        )
        parts.append(jax.tree.map(lambda array: np.array(array, np.float64), part))
        if len(parts) == 1 and initial_state.first_gaps is not None:
            parts[0].gap[0] = initial_state.first_gaps
        clock += parts[-1].gap.sum(axis=0)
    return jax.tree.map(lambda *arrays: np.vstack(arrays), *parts)
