"""The state at time 0 of each simulated path."""

from typing import Any, NamedTuple

import numpy as np

from ..engine.quantiles import QuantileTable
from ..engine.streams import Stream, exponentials, make_keys, numbered
from ..methods.perfect import StationaryDraws
from ..model import checks
from ..model.checks import Floats, InputError
from ..model.pieces import pieces_of
from ..model.queue import Queue
from ..model.tail import tail_of
from ..process.units import is_on_ticks, ticks

MOST_PATHS = 300_000


class InitialState(NamedTuple):
    residuals: Floats
    """[servers, paths], in device units. Idle servers are zeros and come first."""
    waiting: int
    first_gaps: Floats | None
    """The time to each path's first arrival, or None if it is an ordinary gap."""


def given_initial_state(
    queue: Queue, unit: float, residuals: Any, waiting: int, replications: int | None
) -> InitialState:
    """The same state for every path."""
    paths = checks.whole("replications", 1 if replications is None else replications, at_least=1, at_most=MOST_PATHS)
    in_service = checks.numbers("residuals", residuals, allow_empty=True)
    in_service = in_service[in_service > 0]
    _require_servers(queue, "residuals", in_service.size)
    waiting = checks.whole("waiting", waiting, at_most=2**31 if queue.waiting_room is None else queue.waiting_room)
    if waiting and in_service.size < queue.servers:
        raise InputError(f"waiting={waiting} needs every server busy, but residuals has only {in_service.size:,}")
    return InitialState(np.broadcast_to(ticks(in_service, unit)[:, None], (in_service.size, paths)), waiting, None)


def drawn_initial_state(
    queue: Queue, unit: float, start: StationaryDraws, replications: int | None, seed: int
) -> InitialState:
    """One path from each draw. The gap under way is drawn given that it has already lasted the draw's age."""
    if not isinstance(start, StationaryDraws):
        raise InputError(f"start must come from sample_stationary(), not {checks.shown(start)}; or give residuals=")
    most = min(start.age.size, MOST_PATHS)
    paths = checks.whole(
        "replications", start.age.size if replications is None else replications, at_least=1, at_most=most
    )
    ages = start.age[:paths]
    busiest = int(start.busy[:paths].max())
    _require_servers(queue, "start", busiest)
    lasted = tail_of(queue.gaps).hazard(ages)
    if np.isinf(lasted).any():
        raise InputError(f"start has an age of {ages.max():.6g}, longer than any gap of these arrivals")
    hazards = exponentials(make_keys(seed)[Stream.START], numbered(np.uint32(0), paths), 0, 1)[0] + lasted
    whole_gaps = np.asarray(QuantileTable(pieces_of(queue.gaps), unit)(hazards.astype(np.float32)), np.float64)
    first_gaps = np.maximum(whole_gaps - ages / unit, 0)
    residuals = start.residuals[:paths, :busiest].T[::-1] / unit
    if is_on_ticks(queue, unit):
        # Departures fall a whole number of ticks from arrivals. Restore that exactly, so that ties are kept.
        first_gaps = np.rint(first_gaps * 2**20) / 2**20
        snapped = first_gaps + np.rint(residuals - first_gaps)
        residuals = np.where((residuals > 0) & (snapped > 0) & (abs(snapped - residuals) < 0.01), snapped, residuals)
    return InitialState(residuals, 0, first_gaps)


def _require_servers(queue: Queue, name: str, busy: int) -> None:
    if busy > queue.servers:
        raise InputError(f"{name} has {busy:,} customers in service on only {queue.servers:,} servers")
