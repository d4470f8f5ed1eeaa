"""Where a sampler's chunks run. Whoever runs them, they come back in order, so the answer is the same."""

import collections
import contextlib
import contextvars
import itertools
from collections.abc import Generator, Iterator
from concurrent import futures
from typing import Any, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from .devices import local_devices
from .moments import Moments
from .sampler import AbstractSampler

TICK_SECONDS = 0.1
"""Short waits keep Ctrl-C and the deadline prompt while a chunk is running."""

ChunkMoments = Generator[Moments | None, None, None]


class Executor(Protocol):
    """Runs chunks: in threads, or on the workers of a cluster."""

    def chunk_moments(self, sampler: AbstractSampler, keys: NDArray[np.uint32], firsts: range) -> ChunkMoments:
        """The moments of the chunk from each of `firsts` in turn, and None at every tick while one is awaited."""


class Threads:
    """Threads of this process, which deal the chunks round its devices."""

    def __init__(self, count: int) -> None:
        self._count = count

    def chunk_moments(self, sampler: AbstractSampler, keys: NDArray[np.uint32], firsts: range) -> ChunkMoments:
        devices = local_devices()
        is_plain = len(devices) == 1 and jax.config.values["jax_default_device"] is None

        def run(first: int, device: Any) -> Moments:
            # A sampler's arrays are committed to no device, so its programs run on the default one.
            with contextlib.nullcontext() if is_plain else jax.default_device(device):
                return Moments.of(*sampler.run(keys, first))

        count = max(self._count, len(devices))
        pool = futures.ThreadPoolExecutor(count, thread_name_prefix="jaxqueue")
        chunks = (pool.submit(run, first, devices[first // sampler.width % len(devices)]) for first in firsts)
        try:
            # Twice as many as run at once, so that no thread idles while the oldest chunk is awaited.
            pending = collections.deque(itertools.islice(chunks, 2 * count))
            while pending:
                while not futures.wait([pending[0]], timeout=TICK_SECONDS).done:
                    yield None
                yield pending.popleft().result()
                pending.extend(itertools.islice(chunks, 1))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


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
