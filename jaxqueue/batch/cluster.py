"""Scenarios as Dask tasks: the side of the process that writes the results."""

import contextlib
import logging
import time
import uuid
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from typing import Any

import distributed

from ..model.checks import InputError, shown
from .scenario import Record, Scenario, failed
from .worker import SCENARIO, run_scenario

_POLL_SECONDS = 1.0
"""How often the workers are counted again, so that one that joins is soon given work."""


def on_cluster(rows: Mapping[str, Scenario], scheduler: Any) -> Generator[Record, None, None]:
    """Each row's record as it finishes. Dask itself runs again whatever a lost worker held."""
    with _connected(scheduler) as client:
        try:
            yield from _records(rows, client)
        except (OSError, CancelledError):
            raise InputError(
                "lost the Dask scheduler; results already written are kept, so run the same batch again to resume"
            ) from None


@contextlib.contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    """A client that was given is left open."""
    if isinstance(scheduler, distributed.Client):
        if scheduler.asynchronous or scheduler.status != "running":
            raise InputError("scheduler is a Client that is closed or asynchronous; give an open, blocking one")
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address, as tcp://host:8786, or a Dask Client, not {shown(scheduler)}")
    try:
        client = distributed.Client(scheduler.strip(), set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {shown(scheduler)} ({error}); give the address that `dask scheduler` "
            "prints, such as tcp://host:8786"
        ) from None
    with contextlib.closing(client):
        yield client


def _records(rows: Mapping[str, Scenario], client: Any) -> Iterator[Record]:
    """Only a few more are submitted than can run, so a long table does not fill the scheduler."""
    waiting = list(rows)[::-1]
    running: dict[Any, str] = {}
    slots = 0
    counted = -_POLL_SECONDS
    has_warned = False
    try:
        while waiting or running:
            if time.monotonic() > counted + _POLL_SECONDS:
                if client.status != "running":
                    raise OSError("the connection has closed")
                slots = sum(client.nthreads().values())
                counted = time.monotonic()
                if not slots and not has_warned:
                    logging.getLogger("jaxqueue").warning("the Dask scheduler has no workers; waiting for one")
                    has_warned = True
            while waiting and len(running) < 2 * slots + 8:
                name = waiting.pop()
                key = f"{SCENARIO}-{uuid.uuid4().hex}"
                running[client.submit(run_scenario, name, rows[name], key=key)] = name
            with contextlib.suppress(TimeoutError), client.as_current():
                distributed.wait(list(running), timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                # If its worker died just now, the result has to be made again, and others must not wait for that.
                with contextlib.suppress(TimeoutError):
                    record = _outcome(future, running[future], rows[running[future]])
                    del running[future]
                    yield record
    finally:
        for future in running:
            future.release()


def _outcome(future: Any, name: str, scenario: Scenario) -> Record:
    try:
        record: Record = future.result(timeout=10 * _POLL_SECONDS)
    except distributed.KilledWorker:
        return failed(name, scenario, "several workers died while they held this scenario; run again to retry it")
    except (OSError, CancelledError):
        raise
    except Exception as error:
        raise InputError(
            f"the cluster cannot run jaxqueue ({type(error).__name__}: {error}); install the same versions on the "
            "scheduler and every worker, and run the same batch again to resume"
        ) from None
    return record
