"""The Erlang model of a queue: the same means, with every law taken as exponential."""

import numpy as np

from ..model.laws.gamma import Exponential
from ..model.queue import Queue
from ..model.tail import tail_of


def erlang_name(queue: Queue) -> str:
    if queue.waiting_room == 0:
        return "Erlang B"
    return "Erlang A" if queue.patience is not None else "Erlang C" if queue.waiting_room is None else "M/M/n/K"


def erlang_model(queue: Queue, thinning: float = 1.0) -> Queue:
    """The model, with one arrival in `thinning` kept. Raises `InputError` if a mean is zero."""
    patience = queue.effective_patience and Exponential(queue.effective_patience.mean)
    gaps = Exponential(queue.mean_gap * thinning)
    service = Exponential(queue.service.mean)
    return Queue(gaps, service, queue.servers, queue.waiting_room, patience)


def peakedness(queue: Queue) -> float:
    """Roughly the variance over the mean of the number busy, were there servers without end; 1 if unknown.

    In heavy traffic it is 1 + (scv of gaps - 1) times the integral of P(service > t)^2 over the mean service.
    """
    if not queue.is_renewal or not queue.service.mean:
        return 1.0
    tail = tail_of(queue.service)
    overlap = -np.diff(tail.beyond) @ np.exp(-tail.hazards) / tail.beyond[0]
    return float(np.clip(1 + (min(queue.gaps.scv, 100) - 1) * overlap, 0.2, max(queue.offered_load, 2)))
