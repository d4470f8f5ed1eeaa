"""The loop that an expert would write by hand: a branch-free binary heap of finishing times, compiled by Numba."""

import math
from typing import Any

import numba
import numpy as np

from jaxqueue.model.checks import Floats

from .model import Model

compiled = numba.njit(nogil=True, fastmath={"nnan", "nsz", "contract"})


@compiled
def idle_heap(servers: int) -> tuple[Floats, int]:
    """A heap of finishing times, counted from place 1 and padded with infinity, and its levels below the root."""
    levels = int(math.log2(servers))
    heap = np.full(2 << levels, np.inf)
    heap[1 : servers + 1] = 0.0
    return heap, levels


@numba.njit(inline="always")
def replace_first(heap: Floats, levels: int, finish: float) -> None:
    """Walk the path of smaller children to a leaf, merging the new time into it with no branch."""
    place, here = numba.uint64(1), finish
    for _ in range(levels):
        left = place + place
        child = left + numba.uint64(heap[left + numba.uint64(1)] < heap[left])
        below = heap[child]
        heap[place] = min(here, below)
        place, here = child, max(here, below)
    heap[place] = here


@compiled
def _run(random: Any, servers: int, mean_gap: float, waits: bool, warm_up: int, customers: int) -> float:
    heap, levels = idle_heap(servers)
    now = total = 0.0
    for customer in range(warm_up + customers):
        if customer == warm_up:
            total = 0.0
        # A gamma of scv 2 is a squared normal, which the ziggurat draws far faster than any general gamma method.
        normal = random.standard_normal()
        now += mean_gap * normal * normal
        wait = heap[1] - now
        if waits:
            total += max(wait, 0.0)
        elif wait > 0:
            total += 1.0
            continue
        replace_first(heap, levels, max(heap[1], now) + random.random())
    return total / customers


def run(model: Model, warm_up: int, customers: int, seed: int) -> float:
    random = np.random.Generator(np.random.SFC64(seed))
    return float(_run(random, model.servers, model.mean_gap, model.waits, warm_up, customers))
