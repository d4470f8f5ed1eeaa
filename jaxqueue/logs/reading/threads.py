"""Parsing the blocks of a long table side by side. Arrow and NumPy let go of the interpreter's lock as they work."""

import collections
import contextlib
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from typing import TypeVar

from ...engine.background import Background

Item = TypeVar("Item")
Result = TypeVar("Result")

# About a quarter of the work holds the lock, so more would only wait for it.
_MOST_THREADS = 4


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Generator[Result, None, None]:
    """`map`, a few items ahead. Unlike `Executor.map`, it never holds all the items or results at once."""
    threads = threads or min(os.cpu_count() or 1, _MOST_THREADS)
    pending: collections.deque[Future[Result]] = collections.deque()
    with contextlib.closing(Background(threads)) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
