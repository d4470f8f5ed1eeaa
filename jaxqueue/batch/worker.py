"""What runs on a Dask worker: a scenario, which shares its chunks out once it proves hard and others have room.

The plan is made on a worker, not by the client, so that it suits the workers' devices.
"""

import collections
import contextlib
import dataclasses
import functools
import importlib
import io
import itertools
import math
import pickle
import sys
import time
import uuid
from collections.abc import Iterator
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import distributed
import jax
import numpy as np
from numpy.typing import NDArray

from ..engine.background import TICK_SECONDS
from ..engine.demand import Demand
from ..engine.devices import is_cpu, local_devices, memory_of
from ..engine.executors import ChunkMoments, Threads, using_executor
from ..engine.kernel import active_kernel, device_kernel
from ..engine.moments import Moments
from ..engine.sampler import AbstractSampler
from .scenario import Record, Scenario, computed

SCENARIO = "jaxqueue-scenario"
STRETCH = "jaxqueue-stretch"

_ALONE_SECONDS = 1.0
"""How long a sampler runs, once compiled, before its worker looks for help; and then how often it looks."""
_STRETCH_SECONDS = 0.3
"""The work in one task. Dask takes some milliseconds over each, which is as long as a whole chunk may take."""
_TRANSFER_SECONDS = 10.0
"""The wait for a finished task's result to arrive: ample for moments, yet short enough to go back to the clock."""


def run_scenario(name: str, scenario: Scenario) -> Record:
    executor = _Cluster()
    with using_executor(executor):
        record = computed(name, scenario)
    if executor.is_dropped:
        raise distributed.Reschedule
    return record


def _own_threads() -> Threads:
    """A task has one of its worker's threads, and so one core."""
    return Threads(cores=1)


class _Cluster:
    """The executor of one scenario's task."""

    def __init__(self) -> None:
        self._worker = distributed.get_worker()
        self._key = self._worker.get_current_task()
        self._has_seceded = self.is_dropped = False

    def chunk_moments(self, sampler: AbstractSampler, keys: NDArray[np.uint32], demand: Demand) -> ChunkMoments:
        done = 0
        timed = 0
        began = 0.0
        due = math.inf
        with contextlib.closing(_own_threads().chunk_moments(sampler, keys, demand)) as own:
            for moments in own:
                self._stop_if_dropped()
                yield moments
                if moments is None:
                    continue
                now = time.monotonic()
                if not done:
                    began = now
                    due = now + _ALONE_SECONDS
                timed += moments.count if done else 0
                done += moments.count
                if now > due:
                    if _has_room(distributed.get_client()):
                        break
                    due = now + _ALONE_SECONDS
            else:
                return
        rest = _stretches(demand, sampler.width, demand.first + done, _STRETCH_SECONDS * timed / (now - began))
        yield from self._shared(sampler, keys, rest)

    def _stop_if_dropped(self) -> None:
        """Dask cannot stop a running task, so one whose batch has gone would hold its worker until `max_seconds`."""
        task = self._worker.state.tasks.get(self._key)
        if task is None or task.state == "cancelled":
            self.is_dropped = True
            raise distributed.Reschedule

    def _shared(self, sampler: AbstractSampler, keys: NDArray[np.uint32], stretches: Iterator[Demand]) -> ChunkMoments:
        """Run stretches of chunks as tasks. One that a worker cannot give is run here."""
        client: Any = distributed.get_client()
        if not self._has_seceded:
            # Give up this task's thread, which then takes stretches like any other.
            distributed.secede()
            self._has_seceded = True
        # As the result of a task the sampler goes to each worker once and, unlike scattered data, cannot be lost.
        plan = client.submit(bytes, packed(sampler), key=f"jaxqueue-sampler-{uuid.uuid4().hex}")
        pending: collections.deque[tuple[Demand, Any]] = collections.deque()
        slots = 0
        due = 0.0
        kind = _kind()
        try:
            while True:
                if time.monotonic() > due:
                    slots = sum(client.nthreads().values())
                    due = time.monotonic() + _ALONE_SECONDS
                for stretch in itertools.islice(stretches, max(2 * slots + 1 - len(pending), 0)):
                    key = f"{STRETCH}-{uuid.uuid4().hex}"
                    pending.append((stretch, client.submit(run_stretch, plan, kind, keys, stretch, key=key)))
                if not pending:
                    return
                self._stop_if_dropped()
                stretch, future = pending[0]
                try:
                    # A short limit on `result` itself would break off the transfer of one that has just finished.
                    with client.as_current():
                        distributed.wait(future, timeout=TICK_SECONDS)
                    chunk_moments = future.result(timeout=_TRANSFER_SECONDS)
                except TimeoutError:
                    yield None
                    continue
                except Exception:
                    # A fault of the sampler's own is raised again below, if the run gets as far as its chunk.
                    chunk_moments = None
                pending.popleft()
                yield from chunk_moments or _own_threads().chunk_moments(sampler, keys, stretch)
        finally:
            for future in (*(future for _, future in pending), plan):
                future.release()


def _stretches(demand: Demand, width: int, first: int, length: float) -> Iterator[Demand]:
    """The demand from `first` on, in parts of whole chunks that hold `length` replications or a launch."""
    for chunk in dataclasses.replace(demand, first=first).chunks(width):
        if chunk.stop - first >= max(length, demand.lanes) or chunk.stop >= demand.stop:
            yield Demand(demand.place, demand.lanes, first, chunk.stop)
            first = chunk.stop


def _has_room(client: Any) -> bool:
    """Whether the cluster has more threads than scenarios."""
    scenarios = sum(str(key).startswith(SCENARIO) for keys in client.processing().values() for key in keys)
    return bool(scenarios < sum(client.nthreads().values()))


def _kind() -> tuple[Any, ...]:
    """What two workers must share to give the same bits. Asking for the kernel also loads it."""
    device = local_devices()[0]
    versions = importlib.import_module("jaxqueue").__version__, jax.__version__
    return (
        *versions,
        active_kernel(),
        device_kernel(),
        device.device_kind,
        None if is_cpu() else (memory_of(device) or 0) >> 32,
    )


def run_stretch(plan: bytes, kind: tuple[Any, ...], keys: NDArray[np.uint32], stretch: Demand) -> list[Moments] | None:
    """The moments of each chunk, or None if this worker is of another kind than the one that made the plan."""
    if _kind() != kind:
        return None
    return [moments for moments in _own_threads().chunk_moments(_unpacked(plan), keys, stretch) if moments]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A jitted function would go by value, and each copy would be compiled afresh.
        if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__name__"):
            module = value.__module__
            name = value.__name__
            if getattr(sys.modules.get(module), name, None) is value:
                return _imported, (module, name)
        return super().reducer_override(value)


def _imported(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def packed(sampler: AbstractSampler) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(sampler)
    return file.getvalue()


@functools.lru_cache(maxsize=4)
def _unpacked(plan: bytes) -> AbstractSampler:
    sampler: AbstractSampler = pickle.loads(plan)
    return sampler
