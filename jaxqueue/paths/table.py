"""Running given customers through the engine in float64, and the table of what became of each."""

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..engine.devices import on_host
from ..engine.kernel import active_kernel
from ..engine.lookup import bucket
from ..model.checks import Floats, InputError
from ..model.queue import MOST_SIMULATED
from ..process.blocks import admit_block, idle
from ..process.step import Customer, State

if TYPE_CHECKING:
    import pandas as pd

OUTCOMES = ("served", "lost", "abandoned", "unfinished")

_SEGMENT = 2048
_SLICE = 2**18
_admit = jax.jit(admit_block, static_argnames="kernel")


def offered_waits(
    gaps: Floats, services: Floats, patiences: Floats | None, servers: float, waiting_room: int | None
) -> Floats:
    """`process.step.admit` from empty, for arrays of [customers, replications]. To save memory it overwrites `gaps`."""
    count, width = gaps.shape
    if servers >= count:
        return np.zeros_like(gaps)
    if servers == 0:
        if waiting_room != 0:
            raise InputError("with 0 servers nobody's wait ends in service; give waiting_room=0 or at least 1 server")
        return np.full_like(gaps, math.inf)
    waiting_room = None if waiting_room is None or waiting_room >= count else waiting_room
    if max(servers, waiting_room or 0) > MOST_SIMULATED:
        raise InputError(f"servers and waiting_room must each be at most {MOST_SIMULATED:,} for a path")

    def segment(values: Floats, first: int) -> Floats:
        part = values[first : first + _SEGMENT]
        return part if len(part) == _SEGMENT else np.pad(part, ((0, _SEGMENT - len(part)), (0, 0)))

    offered = gaps
    # A path is a long chain of small steps, which suits a CPU. Only this thread, and only for now, has x64.
    with jax.enable_x64(True), on_host():
        kernel = active_kernel()
        places = (
            None if waiting_room is None else idle(waiting_room, waiting_room and bucket(waiting_room), width, float)
        )
        state = State(idle(int(servers), bucket(int(servers)), width, float), places)
        for first in range(0, count, _SEGMENT):
            block = Customer(*jax.tree.map(functools.partial(segment, first=first), (services, gaps, patiences)))
            state, waits = _admit(state, block, kernel=kernel)
            offered[first : first + _SEGMENT] = np.asarray(waits)[: count - first]
    return offered


def customer_table(
    arrivals: Floats,
    services: Floats,
    patiences: Floats | None,
    offered: Floats,
    per_unit: float,
    horizon: float = math.inf,
    **leading: Any,
) -> "pd.DataFrame":
    """One row for each customer. Times come in as ticks, `per_unit` of which make one of the user's unit.

    The table of a long log takes a good part of the memory, so `arrivals`, `services` and `offered` are overwritten
    and become its columns, and it is made a slice at a time.
    """
    import pandas as pd

    starts = np.empty_like(arrivals)
    departures = np.empty_like(arrivals)
    outcomes = np.empty(arrivals.size, np.int8)
    for first in range(0, arrivals.size, _SLICE):
        rows = slice(first, first + _SLICE)
        lost = offered[rows] == math.inf
        waits = np.where(lost, 0, offered[rows] if patiences is None else np.minimum(offered[rows], patiences[rows]))
        served = waits == offered[rows]
        leaves_queue = arrivals[rows] + waits
        leaves = leaves_queue + np.where(served, services[rows], 0)
        outcomes[rows] = np.select([leaves > horizon, lost, ~served], np.array([3, 1, 2], np.int8), np.int8(0))
        offered[rows] = np.where(leaves_queue > horizon, np.nan, waits)
        starts[rows] = np.where(~served | (leaves_queue > horizon), np.nan, leaves_queue)
        departures[rows] = np.where(leaves > horizon, np.nan, leaves)
    times = {"arrival": arrivals, "service": services, "wait": offered, "start": starts, "departure": departures}
    for ticks in times.values():
        ticks /= per_unit
    outcome = pd.Categorical.from_codes(outcomes, pd.Index(OUTCOMES))
    return pd.DataFrame({**leading, **times, "outcome": outcome}, copy=False)
