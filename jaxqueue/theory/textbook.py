"""The Erlang model of a queue: the same means, with every law taken as exponential."""

import numpy as np
from scipy.special import exprel

from ..model.laws import AbstractLaw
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


def heavy_traffic_peakedness(gap_scv: float, service: AbstractLaw) -> float:
    """The variance over the mean of the number busy, were there servers without end, as the arrivals speed up.

    It is 1 + (scv of gaps - 1) times the integral of P(service > t)^2 over the mean service.
    """
    tail = tail_of(service)
    widths = np.diff(tail.ages)
    overlap = float(np.exp(-2 * tail.hazards) @ (widths * exprel(-2 * tail.slopes * widths))) / service.mean
    return max(1 + (gap_scv - 1) * overlap, 0)


def peakedness(queue: Queue) -> float:
    """That of any queue, kept to a range in which it makes a fair first guess; 1 if it is unknown."""
    if not queue.is_renewal or not queue.service.mean:
        return 1.0
    found = heavy_traffic_peakedness(min(queue.gaps.scv, 100), queue.service)
    return float(np.clip(found, 0.2, max(queue.offered_load, 2)))
