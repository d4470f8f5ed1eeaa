"""Where a sampler's chunks run. Whoever runs them, they come back in order, so the answer is the same."""

import collections
import contextlib
import contextvars
import functools
import itertools
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..model.checks import Floats
from .background import Background, awaited
from .demand import Demand, Place
from .devices import chosen_device, core_count, host_device, local_devices, on_device
from .moments import Moments
from .program import current_launcher, launch, using_launcher
from .sampler import AbstractSampler

_TASK_SECONDS = 0.04
"""Handing a task to a thread and back takes up to a millisecond, which is half of what a quick chunk does."""

ChunkMoments = Generator[Moments | None, None, None]


class Executor(Protocol):
    """Runs chunks: in threads, or on the workers of a cluster."""

    def chunk_moments(self, sampler: AbstractSampler, keys: NDArray[np.uint32], demand: Demand) -> ChunkMoments:
        """The moments of each chunk of the demand in turn, and None at every tick while one is awaited."""


class Threads:
    """Threads of this process, which deal the work round its devices. `cores` are the CPU's that they may use."""

    def __init__(self, cores: int | None = None) -> None:
        self._cores = cores or core_count()

    def chunk_moments(self, sampler: AbstractSampler, keys: NDArray[np.uint32], demand: Demand) -> ChunkMoments:
        # A sampler's arrays are committed to no device, so its programs run on the default one.
        devices = local_devices() if len(local_devices()) > 1 else [chosen_device()]
        if demand.place is Place.ACCELERATOR:
            # Two launches for each device, so that it does not wait for the host.
            at_once = 2 * len(devices)
            launched = _in_order(_launches(sampler, keys, demand), demand, devices, at_once, at_once)
            return _cut(launched, demand.chunks(sampler.width))
        if demand.place is Place.HOST:
            devices = [host_device()]
            with on_device(host_device()):
                sampler = sampler.widened(sampler.width)

        threads = max(self._cores, len(devices))
        # Twice as many as run at once, so that no thread idles while the oldest is awaited.
        return _in_order(_runs_of_chunks(sampler, keys, demand, 2 * threads), demand, devices, threads, 2 * threads)


class _Task(NamedTuple):
    replications: range
    run: Callable[[], list[Any]]


def _runs_of_chunks(
    sampler: AbstractSampler, keys: NDArray[np.uint32], demand: Demand, pending: int
) -> Iterator[_Task]:
    """Quick chunks go several to a task, so long as those still needed make `pending` tasks."""

    def run(firsts: range) -> list[Moments]:
        return [Moments.of(*sampler.run(keys, first)) for first in firsts]

    first = demand.first
    while first < demand.stop:
        in_time = _TASK_SECONDS / demand.launch_seconds if demand.launch_seconds else 1
        needed = (min(demand.needed, demand.stop) - first) / sampler.width / pending
        replications = range(first, first + sampler.width * max(int(min(in_time, needed)), 1))
        yield _Task(replications, functools.partial(run, replications[:: sampler.width]))
        first = replications.stop


def _in_order(
    tasks: Iterator[_Task], demand: Demand, devices: list[Any], threads: int, most_pending: int
) -> Generator[Any, None, None]:
    """The results of each task, and None at every tick while one is awaited."""
    compiled: set[Any] = set()

    def timed(task: _Task, device: Any) -> Any:
        launches = len(task.replications) // demand.lanes if device in compiled else 0
        began = time.monotonic()
        with on_device(device):
            result = task.run()
        if launches:
            demand.launch_seconds = (time.monotonic() - began) / launches
        compiled.add(device)
        return result

    dealt = zip(tasks, itertools.cycle(devices))
    pending: collections.deque[Future[Any]] = collections.deque()
    begun = demand.first
    with contextlib.closing(Background(threads)) as pool:
        while True:
            while not pending or (len(pending) < most_pending and begun < demand.needed):
                if (turn := next(dealt, None)) is None:
                    break
                pending.append(pool.submit(timed, *turn))
                begun = turn[0].replications.stop
            if not pending:
                return
            results = yield from awaited(pending.popleft())
            yield from results


class _Replications(NamedTuple):
    """What a sampler's `run` gives. Replications are the last axis."""

    log_weights: Floats
    outcomes: Mapping[str, Floats]

    def part(self, lanes: slice) -> "_Replications":
        return _Replications(self.log_weights[lanes], {name: rows[..., lanes] for name, rows in self.outcomes.items()})

    def followed_by(self, more: "_Replications") -> "_Replications":
        outcomes = {name: np.concatenate([rows, more.outcomes[name]], -1) for name, rows in self.outcomes.items()}
        return _Replications(np.concatenate([self.log_weights, more.log_weights]), outcomes)


def _launches(sampler: AbstractSampler, keys: NDArray[np.uint32], demand: Demand) -> Iterator[_Task]:
    """As wide as is demanded, while such a launch would end before the deadline. Then at the sampler's own width."""
    wide = sampler.widened(demand.lanes) if demand.lanes > sampler.width else sampler

    def run(chosen: AbstractSampler, first: int) -> list[_Replications]:
        # A launch that was widened is large enough by itself, and shares with no other scenario.
        with using_launcher(current_launcher() if chosen is sampler else launch):
            log_weights, outcomes = chosen.run(keys, first)
        return [_Replications(log_weights, outcomes if isinstance(outcomes, Mapping) else {"answers": outcomes})]

    first = demand.first
    while first < demand.stop:
        chosen = wide if time.monotonic() + demand.launch_seconds < demand.deadline else sampler
        yield _Task(range(first, first + chosen.width), functools.partial(run, chosen, first))
        first += chosen.width


def _cut(launched: Generator[_Replications | None, None, None], chunks: Iterator[range]) -> ChunkMoments:
    """The moments of each chunk, as soon as the launches cover it."""
    chunk = next(chunks, None)
    held = None
    with contextlib.closing(launched):
        for more in launched:
            if more is None:
                yield None
                continue
            held = more if held is None else held.followed_by(more)
            while chunk and held.log_weights.size >= len(chunk):
                yield Moments.of(*held.part(slice(len(chunk))))
                held = held.part(slice(len(chunk), None))
                chunk = next(chunks, None)


_CURRENT: contextvars.ContextVar[Executor | None] = contextvars.ContextVar("executor", default=None)


def current_executor() -> Executor | None:
    return _CURRENT.get()


@contextlib.contextmanager
def using_executor(executor: Executor) -> Iterator[None]:
    """Have `executor` run the chunks of every estimate made in this block. The caller then shows any progress."""
    token = _CURRENT.set(executor)
    try:
        yield
    finally:
        _CURRENT.reset(token)
