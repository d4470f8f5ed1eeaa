"""Threads for work that may be given up: at a deadline, or on Ctrl-C.

A call into XLA cannot be interrupted. Python joins the threads of a `ThreadPoolExecutor` before any exit handler runs,
so a command that had printed its answer would sit until their calls ended. These are daemon threads, joined by an exit
handler, which the command can forestall.
"""

import atexit
import contextvars
import queue
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future
from typing import Any, TypeVar

Result = TypeVar("Result")

TICK_SECONDS = 0.1
"""Short waits keep Ctrl-C and the deadline prompt while a call is running."""

_POOLS: dict[threading.Thread, "Background"] = {}
"""Every thread that has not ended."""


class Background:
    """Runs functions in the order given, on at most `count` threads, each in the context of its caller."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._started = 0
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_closed = False

    def submit(self, function: Callable[..., Result], *arguments: Any) -> "Future[Result]":
        future: Future[Result] = Future()
        self._tasks.put((future, contextvars.copy_context(), function, arguments))
        if self._started < self._count:
            self._started += 1
            thread = threading.Thread(target=self._work, name="jaxqueue", daemon=True)
            _POOLS[thread] = self
            thread.start()
        return future

    def close(self) -> None:
        """Drop what has not begun, and wait for nothing."""
        self._is_closed = True
        for _ in range(self._started):
            self._tasks.put(None)

    def _work(self) -> None:
        while task := self._tasks.get():
            future, context, function, arguments = task
            if self._is_closed:
                future.cancel()
                continue
            try:
                future.set_result(context.run(function, *arguments))
            except BaseException as error:
                future.set_exception(error)
        del _POOLS[threading.current_thread()]


def awaited(future: "Future[Result]") -> Generator[None, None, Result]:
    """Yields at every tick until the future is done, so that the caller can look at the clock. Returns its result."""
    while True:
        try:
            future.exception(TICK_SECONDS)
        except TimeoutError:
            yield None
        else:
            return future.result()


def is_busy() -> bool:
    """Whether any thread has yet to end."""
    return bool(_POOLS)


@atexit.register
def join_all() -> None:
    """Wait for the calls under way. A thread that came back from XLA while Python shut down would abort it."""
    threads = _POOLS.copy()
    for pool in threads.values():
        pool.close()
    for thread in threads:
        if thread.is_alive():
            thread.join()
