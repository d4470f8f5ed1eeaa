"""Paths of a model over a horizon."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from ..engine.blocks import BLOCK
from ..engine.kernel import active_kernel
from ..engine.lookup import bucket
from ..engine.step import Customer
from ..engine.streams import make_keys
from ..engine.tables import Tables, numbered
from ..engine.units import device_unit
from ..model import checks
from ..model.checks import Floats, InputError
from ..model.queue import Queue
from .table import customer_table, offered_waits

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 20_000_000


def simulate(
    queue: Queue, horizon: float, *, replications: int = 1, residuals: Any = (), waiting: int = 0, seed: int = 0
) -> "pd.DataFrame":
    """Every customer who arrives by `horizon`, in each of some independent paths. No steady state is needed.

    Args:
        residuals: the service time left of each customer in service at time 0. Zeros are idle servers.
        waiting: how many are in the queue at time 0. Their services and patiences are drawn afresh, as is the gap
            to the first arrival.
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
    horizon = checks.number("horizon", horizon, at_least=0)
    replications = checks.whole("replications", replications, at_least=1, at_most=MOST_ROWS // BLOCK)
    in_service, waiting = _checked_state(queue, residuals, waiting)
    present = in_service.size + waiting
    _require_room(replications * (horizon / queue._gaps.mean + present), horizon)

    unit = device_unit(queue._gaps, queue.service, queue._patience)
    end = _ticks(np.array(horizon), unit)
    drawn = _draw(queue, unit, horizon, waiting, replications, checks.seed(seed))
    # Those present at the start arrive at time 0, in order. Drawn gaps lead up to the later arrivals.
    initial = np.broadcast_to(_ticks(in_service, unit)[:, None], (in_service.size, replications))
    services = np.vstack([initial, drawn.service])
    patiences = None if drawn.patience is None else np.vstack([initial, drawn.patience])
    arrivals = np.vstack([np.zeros((present, replications)), np.cumsum(drawn.gap, axis=0)])[: len(services)]
    gaps = np.diff(arrivals, axis=0, append=arrivals[-1:])
    offered = offered_waits(gaps, services, patiences, queue.servers, queue.waiting_room)

    paths, rows = np.nonzero(end >= arrivals.T)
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


def _checked_state(queue: Queue, residuals: Any, waiting: int) -> tuple[Floats, int]:
    in_service = checks.numbers("residuals", residuals, allow_empty=True)
    in_service = in_service[in_service > 0]
    if in_service.size > queue.servers:
        raise InputError(f"residuals has {in_service.size:,} customers in service on only {queue.servers:,} servers")
    waiting = checks.whole("waiting", waiting, at_most=MOST_ROWS if queue.waiting_room is None else queue.waiting_room)
    if waiting and in_service.size < queue.servers:
        raise InputError(f"waiting={waiting} needs every server busy, but residuals has only {in_service.size:,}")
    return in_service, waiting


def _require_room(rows: float, horizon: float) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"horizon={horizon:g} makes about {rows:.3g} customers, and a table holds at most {MOST_ROWS:,}; "
            "shorten it, use fewer replications, or use estimate() for long-run averages"
        )


def _ticks(times: Floats, unit: float) -> Floats:
    """Times in device units, made whole where only rounding keeps them from being so."""
    ticks = times / unit
    return np.where(abs(ticks - np.rint(ticks)) <= 1e-12 * ticks, np.rint(ticks), ticks)


@functools.partial(jax.jit, static_argnames=("width", "blocks", "kernel"))
def _blocks(tables: Tables, keys: Array, first: Array, *, width: int, blocks: int, kernel: str) -> Customer:
    return tables.block(keys, numbered(np.uint32(0), width), first, kernel, blocks)


def _draw(queue: Queue, unit: float, horizon: float, waiting: int, width: int, seed: int) -> Any:
    """Customers as float64 arrays: in every path, at least `waiting` more than arrive by the horizon."""
    tables, keys = jax.device_put(Tables(queue, unit)), make_keys(seed)
    blocks = min(bucket(int((horizon / queue._gaps.mean + waiting) / 4 / BLOCK) + 1, 1), max(2**16 // width, 1))
    parts: list[Any] = []
    clock, spare = np.zeros(width), 0
    while clock.min() * unit <= horizon * (1 + 1e-9) or spare < waiting:
        # Bursts can bring far more than the mean, and every path is drawn as long as the longest.
        _require_room(len(parts) * blocks * BLOCK * width / 4, horizon)
        spare += blocks * BLOCK if clock.min() * unit > horizon * (1 + 1e-9) else 0
        part = _blocks(tables, keys, np.int32(len(parts) * blocks), width=width, blocks=blocks, kernel=active_kernel())
        parts.append(jax.tree.map(lambda array: np.asarray(array, np.float64), part))
        clock += parts[-1].gap.sum(axis=0)
    return jax.tree.map(lambda *arrays: np.vstack(arrays), *parts)
