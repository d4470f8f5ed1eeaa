"""Event loops written for one network each, compiled by Numba. Each returns the mean wait after a warm-up."""

from typing import Any

import numba
import numpy as np

from jaxqueue.model.checks import Floats

from .network_models import CLASS_SHARES, MEANS, MU, PATIENCES, RATE, ROUTES, SERVERS, SIGMA, STATION_SERVERS
from .numba_loop import compiled

_PLACES = 1024
"""In each ring of waiting customers. No run comes near it."""
_CLASS_EDGES = np.cumsum(CLASS_SHARES)
_ROUTE_EDGES = np.cumsum(ROUTES, axis=1)


@numba.njit(inline="always")
def _push(times: Floats, items: Any, size: int, time: float, item: int) -> None:
    """Into a binary heap of `size` entries, counted from 1."""
    place = size + 1
    while place > 1 and times[place >> 1] > time:
        times[place] = times[place >> 1]
        items[place] = items[place >> 1]
        place >>= 1
    times[place] = time
    items[place] = item


@numba.njit(inline="always")
def _replace_first(times: Floats, items: Any, size: int, time: float, item: int) -> None:
    """Entries past `size` are infinite, so the smaller child is chosen with no branch."""
    place = 1
    while 2 * place <= size:
        child = 2 * place + (times[2 * place + 1] < times[2 * place])
        if times[child] >= time:
            break
        times[place] = times[child]
        items[place] = items[child]
        place = child
    times[place] = time
    items[place] = item


@numba.njit(inline="always")
def _pop(times: Floats, items: Any, size: int) -> None:
    time = times[size]
    times[size] = np.inf
    if size > 1:
        _replace_first(times, items, size - 1, time, items[size])


@compiled
def priorities(random: Any, warm_up: float, end: float, abandons_on_time: bool) -> float:
    """An abandonment is an event in the heap or, without `abandons_on_time`, is noticed only at the head of the line.

    That shortcut is open to this model alone: it needs an unlimited room, and that those who abandon go nowhere.
    """
    times = np.full(8 * _PLACES, np.inf)
    items = np.zeros(8 * _PLACES, np.int64)
    arrived = np.zeros((3, _PLACES))
    deadlines = np.zeros((3, _PLACES))
    firsts = np.zeros(3, np.int64)
    lasts = np.zeros(3, np.int64)
    size = busy = customers = 0
    arrival = waited = 0.0
    while arrival < end:
        if arrival < times[1]:
            now = arrival
            arrival += random.standard_exponential() / SERVERS
            customers += now > warm_up
            if busy < SERVERS:
                busy += 1
                _push(times, items, size, now + np.exp(MU + SIGMA * random.standard_normal()), -1)
                size += 1
                continue
            pick = random.random()
            rank = (pick > _CLASS_EDGES[0]) + (pick > _CLASS_EDGES[1])
            deadline = now + PATIENCES[rank] * random.standard_exponential()
            arrived[rank, lasts[rank] % _PLACES] = now
            deadlines[rank, lasts[rank] % _PLACES] = deadline
            if abandons_on_time:
                _push(times, items, size, deadline, 4 * lasts[rank] + rank)
                size += 1
            lasts[rank] += 1
            continue
        now = times[1]
        if items[1] >= 0:
            rank = items[1] & 3
            if items[1] >> 2 >= firsts[rank] and now > warm_up:
                waited += now - arrived[rank, (items[1] >> 2) % _PLACES]
            _pop(times, items, size)
            size -= 1
            continue
        starts = False
        for rank in range(3):
            while not starts and firsts[rank] < lasts[rank]:
                place = firsts[rank] % _PLACES
                firsts[rank] += 1
                starts = deadlines[rank, place] > now
                if now > warm_up and (starts or not abandons_on_time):
                    waited += min(now, deadlines[rank, place]) - arrived[rank, place]
        if starts:
            _replace_first(times, items, size, now + np.exp(MU + SIGMA * random.standard_normal()), -1)
        else:
            _pop(times, items, size)
            size -= 1
            busy -= 1
    return waited / customers


@compiled
def feedback(random: Any, warm_up: float, end: float) -> float:
    times = np.full(128, np.inf)
    items = np.zeros(128, np.int64)
    arrived = np.zeros((5, _PLACES))
    firsts = np.zeros(5, np.int64)
    lasts = np.zeros(5, np.int64)
    busy = np.zeros(5, np.int64)
    size = customers = 0
    arrival = waited = 0.0
    while arrival < end:
        if arrival < times[1]:
            now = arrival
            arrival += random.standard_exponential() / RATE
            customers += now > warm_up
            to = 0
        else:
            now = times[1]
            at = items[1]
            if firsts[at] < lasts[at]:
                waited += (now - arrived[at, firsts[at] % _PLACES]) * (now > warm_up)
                firsts[at] += 1
                _replace_first(times, items, size, now + MEANS[at] * np.exp(MU + SIGMA * random.standard_normal()), at)
            else:
                _pop(times, items, size)
                size -= 1
                busy[at] -= 1
            pick = random.random()
            to = 0
            for edge in range(5):
                to += pick >= _ROUTE_EDGES[at, edge]
            if to == 5:
                continue
        if busy[to] < STATION_SERVERS[to]:
            busy[to] += 1
            _push(times, items, size, now + MEANS[to] * np.exp(MU + SIGMA * random.standard_normal()), to)
            size += 1
        else:
            arrived[to, lasts[to] % _PLACES] = now
            lasts[to] += 1
    return waited / customers
