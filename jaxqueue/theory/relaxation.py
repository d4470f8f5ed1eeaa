"""How long the backlog of a waiting queue takes to forget where it began."""

import math

import numpy as np

from ..model.checks import Floats
from ..model.laws import AbstractLaw
from ..model.pieces import pieces_of
from ..model.queue import Queue
from ..model.tail import tail_of

_POINTS = 2048
"""Of the grid of waits. The result only sizes a warm-up, so it need not be precise."""


def survival(law: AbstractLaw | None, times: Floats | float) -> Floats:
    """P(X > time), where no law stands for a time that never ends."""
    if law is None or law.mean == 0:
        return np.full(np.shape(times), float(law is None))
    return np.exp(-tail_of(law).hazard(np.asarray(times)))


def bulk_scv(law: AbstractLaw) -> float:
    """The scv, with a tail of infinite variance cut off at its one-in-ten-thousand quantile."""
    if math.isfinite(law.scv):
        return law.scv
    pieces = pieces_of(law)
    bulk = pieces.edges[:-1] < 9.2
    return float(np.sum(np.exp(pieces.log_probs[bulk]) * (pieces.values[bulk] / law.mean) ** 2))


def backlog_time(queue: Queue) -> float:
    """The mean time for the wait to travel between two independent steady states (Kemeny's constant).

    The wait is taken as a diffusion between 0 and a full room, pulled down by those who abandon. For M/M/1 this is
    about 7 / (1 - rho)^2 service times; in overload it is the time that the queue takes to fill.
    """
    if queue.waiting_room == 0:
        return 0.0
    load = queue.offered_load / queue.servers
    each = queue.service.mean / queue.servers
    variance = each * min(load, 1) * (bulk_scv(queue.gaps) + bulk_scv(queue.service) + (queue.patience is not None))
    variance = max(variance, 1e-3 * each)
    ceiling = math.inf if queue.waiting_room is None else (queue.waiting_room + 1) * each
    top = each
    while True:
        top = min(2 * top, ceiling)
        waits = (np.arange(_POINTS) + 0.5) * (top / _POINTS)
        drifts = load * survival(queue.patience, waits) - 1
        logs = np.cumsum(2 * drifts / variance) * (top / _POINTS)
        if top == ceiling or logs[-1] < logs.max() - 10:
            break
    logs -= np.logaddexp.reduce(logs)
    below = np.logaddexp.accumulate(logs)
    above = np.logaddexp.accumulate(logs[::-1])[::-1]
    passages = np.exp(below + above - logs) * 2 * (top / _POINTS) ** 2 / variance
    return float(passages[above > math.log(1e-3)].sum())
