"""A recorded log, run through a queue of any size."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.quantiles import QuantileTable
from ..engine.streams import Stream, exponentials, make_keys, numbered
from ..model import checks
from ..model.checks import Floats, InputError
from ..model.laws import AbstractLaw, as_law
from ..model.pieces import pieces_of
from ..model.queue import place_count
from ..model.schedule import Schedule, checked_servers
from ..process.units import decimal_scale
from .table import customer_table, offered_waits
from .visits import scheduled_waits

if TYPE_CHECKING:
    import pandas as pd


def replay(
    times: Any,
    durations: Any,
    servers: float | Schedule,
    *,
    waiting_room: int | None = None,
    patience: Any = None,
    seed: int = 0,
) -> "pd.DataFrame":
    """Find what would have become of each recorded customer, with so many servers.

    The queue starts empty, and is first come, first served. Times may come in any order; equal ones are taken in the
    order given. Decimal times are compared exactly, so a departure at 0.1 + 0.2 goes before an arrival at 0.3.

    Args:
        times: arrival times, as numbers or as datetimes (which become Unix seconds).
        durations: service times in the same unit, or timedeltas (which become seconds).
        servers: a number, or a `Schedule` whose cycle begins at time 0. For datetimes that is a Thursday, 00:00 UTC.
        waiting_room: waiting places. `None` is unlimited; 0 makes a loss system.
        patience: one time for all, one for each customer, or a law to draw them from.
        seed: of those draws.

    Returns:
        A DataFrame in the order given, with `arrival`, `service`, `wait`, `start`, `departure` and `outcome` ("served",
        "lost" or "abandoned").

    Example:
        >>> import jaxqueue as jq
        >>> jq.replay([0, 10, 20], [25, 25, 25], servers=1)["wait"].tolist()
        [0.0, 15.0, 30.0]

    References:
        Kiefer and Wolfowitz (1955), "On the theory of queues with many servers".
    """
    servers = checked_servers(servers)
    waiting_room = place_count(waiting_room)
    arrivals = checks.numbers("times", _seconds(times), at_least=-math.inf, allow_empty=True)
    columns = [arrivals, _one_each("durations", durations, arrivals.size)]
    drawn = isinstance(patience, AbstractLaw) or hasattr(patience, "rvs")
    if patience is not None and not drawn:
        columns.append(_one_each("patience", patience, arrivals.size))
    scale = decimal_scale(*columns, *([np.array([servers.width])] if isinstance(servers, Schedule) else []))
    for column in columns:
        # Each is a copy of our own, so a long log need not be copied again.
        column.flags.writeable = True
        if scale:
            np.rint(np.multiply(column, scale, out=column), out=column)
    if drawn:
        columns.append(draws(as_law("patience", patience), arrivals.size, seed, Stream.PATIENCES, scale or 1.0))
    arrivals = columns[0]
    services = columns[1]
    patiences = columns[2] if patience is not None else None

    order = np.argsort(arrivals, kind="stable")
    if isinstance(servers, Schedule):
        width = round(servers.width * scale) if scale else servers.width
        schedule = Schedule(servers.servers, width, servers.overtime)
        limits = None if patiences is None else patiences[order]
        offered = np.empty_like(arrivals)
        offered[order] = scheduled_waits(arrivals[order], services[order], limits, schedule, waiting_room)
        return customer_table(arrivals, services, patiences, offered, scale or 1.0)
    gaps = _gaps_after(arrivals[order])
    in_order = None if patiences is None else patiences[order, None]
    waits = offered_waits(gaps[:, None], services[order, None], in_order, servers, waiting_room)
    offered = np.empty_like(arrivals)
    offered[order] = waits[:, 0]
    del order, gaps, waits, in_order
    return customer_table(arrivals, services, patiences, offered, scale or 1.0)


def _gaps_after(times: Floats) -> Floats:
    """The time from each arrival to the next, and 0 after the last."""
    gaps = np.zeros_like(times)
    np.subtract(times[1:], times[:-1], out=gaps[:-1])
    return gaps


def _seconds(values: Any) -> Any:
    """Datetimes and timedeltas as seconds; anything else as it is."""
    import pandas as pd

    if not pd.api.types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
        return values
    kind = pd.api.types.infer_dtype(values)
    if kind in ("datetime", "datetime64"):
        values = pd.to_datetime(pd.Series(values), utc=True) - pd.Timestamp(0, tz="UTC")
        kind = "timedelta"
    return pd.to_timedelta(pd.Series(values)).dt.total_seconds() if kind.startswith("timedelta") else values


def _one_each(name: str, values: Any, count: int) -> Floats:
    if np.isscalar(values):
        return np.full(count, checks.number(name, values, at_least=0))
    array = checks.numbers(name, _seconds(values), allow_empty=True)
    if array.size != count:
        raise InputError(f"{name} has {array.size:,} entries for {count:,} times; give one for each")
    return array


def draws(law: AbstractLaw, count: int, seed: int, source: Stream, per_unit: float = 1.0) -> Floats:
    """Independent draws from a law, in ticks of which `per_unit` make one unit."""
    key = make_keys(checks.seed(seed))[source]
    hazards = exponentials(key, numbered(np.uint32(0), 1), 0, count)[:, 0]
    pieces = pieces_of(law)
    if pieces.is_discrete:
        # Atoms are read on the host, in float64, so that they tie exactly with recorded times.
        return np.round(pieces.values[np.searchsorted(pieces.edges, hazards, side="right") - 1, 0] * per_unit, 6)
    return np.asarray(QuantileTable(pieces, law.mean)(hazards), np.float64) * (law.mean * per_unit)
