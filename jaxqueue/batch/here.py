"""Scenarios in this process. Their records come in the table's order, but quick ones run several at a time.

On a CPU one is then planned while another is simulated. On an accelerator those of one shape share launches. A slow
scenario needs the whole machine for its `max_seconds`, so one that was begun early and proves slow is given up, and
begun again in its turn.
"""

import collections
import contextlib
import itertools
import math
import time
from collections.abc import Generator, Mapping
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.background import Background
from ..engine.demand import Demand
from ..engine.devices import chosen_device, core_count, is_accelerated, on_device
from ..engine.executors import ChunkMoments, Threads, using_executor
from ..engine.program import using_launcher
from ..engine.sampler import AbstractSampler
from ..engine.sharing import SEATS, SharedLaunches
from .scenario import Record, Scenario, computed, or_inf

_MOST_ON_A_CPU = 3
"""Scenarios at once. Planning mostly holds Python's lock, so more would only wait for it."""
_QUICK_ON_A_CPU = 1.0
_QUICK_ON_AN_ACCELERATOR = 6.0
"""Seconds. A scenario that takes longer keeps the machine busy by itself."""
_QUICK_SHARE = 0.1
"""Of its `max_seconds`, if that is less."""


class _GivenUp(BaseException):
    """Ends a scenario from within its driver. `computed` would record an `Exception` as its failure."""


class _Attempt(Threads):
    """The executor of one scenario, which gives up at a time that may be changed meanwhile."""

    def __init__(self, ends: float) -> None:
        super().__init__()
        self.ends = ends

    def chunk_moments(self, sampler: AbstractSampler, keys: NDArray[np.uint32], demand: Demand) -> ChunkMoments:
        with contextlib.closing(super().chunk_moments(sampler, keys, demand)) as chunks:
            for chunk in chunks:
                if time.monotonic() > self.ends:
                    raise _GivenUp
                yield chunk


class _Outcome(NamedTuple):
    record: Record | None
    """None if it was given up."""
    was_quick: bool


def in_this_process(rows: Mapping[str, Scenario]) -> Generator[Record, None, None]:
    """Each row's record. The number at once grows by one with each quick row, and is halved by a slow one."""
    most = SEATS if is_accelerated() else min(core_count(), _MOST_ON_A_CPU)
    longest = _QUICK_ON_AN_ACCELERATOR if is_accelerated() else _QUICK_ON_A_CPU
    launcher = SharedLaunches()
    device = chosen_device()

    def quick_seconds(name: str) -> float:
        return min(longest, _QUICK_SHARE * or_inf(rows[name].max_seconds))

    def run(name: str, attempt: _Attempt) -> _Outcome:
        began = time.monotonic()
        with on_device(device), using_launcher(launcher), using_executor(attempt), contextlib.suppress(_GivenUp):
            return _Outcome(computed(name, rows[name]), time.monotonic() - began < quick_seconds(name))
        return _Outcome(None, False)

    waiting = collections.deque(rows)
    begun: dict[str, tuple[_Attempt, Future[_Outcome]]] = {}
    at_once = 0
    with contextlib.closing(Background(most)) as pool:
        try:
            while waiting:
                for name in itertools.islice(waiting, at_once if at_once > 1 else 0):
                    if name not in begun:
                        attempt = _Attempt(time.monotonic() + quick_seconds(name))
                        begun[name] = attempt, pool.submit(run, name, attempt)
                name = waiting.popleft()
                outcome = _Outcome(None, False)
                if name in begun:
                    attempt, future = begun[name]
                    attempt.ends = math.inf
                    outcome = future.result()
                    del begun[name]
                if outcome.record is None:
                    outcome = run(name, _Attempt(math.inf))
                assert outcome.record is not None
                at_once = min(at_once + 1, most) if outcome.was_quick else at_once // 2
                yield outcome.record
        finally:
            for attempt, _ in begun.values():
                attempt.ends = -math.inf
