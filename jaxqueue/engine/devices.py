"""The devices that chunks run on, and how much fits on one."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax

from ..model.checks import InputError, shown, suggestion

VARIABLE = "JAXQUEUE_CHUNKS"
_ASSUMED_BYTES = 2**33
"""8 GiB, for an accelerator that does not report its memory: that of a small card."""


def chosen_device() -> Any:
    """The device or platform that this thread chose with `jax.default_device`, if any."""
    return jax.config.values["jax_default_device"]


def local_devices() -> list[Any]:
    """Every device of this process, or the one that the caller chose with `jax.default_device`."""
    chosen = chosen_device()
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def is_cpu() -> bool:
    return bool(local_devices()[0].platform == "cpu")


def is_accelerated() -> bool:
    """Whether work is laid out for an accelerator. JAXQUEUE_CHUNKS=accelerator does so on a CPU, to test it there."""
    choices = ("auto", "accelerator")
    wanted = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    if wanted not in choices:
        raise InputError(f"{VARIABLE}={shown(wanted)} is unknown; {suggestion(wanted, choices)}")
    return wanted == "accelerator" or not is_cpu()


def host_device() -> Any:
    """This process's CPU device, or None if JAX_PLATFORMS leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_device(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Run this thread's programs on `device`, or with None wherever they would have run."""
    return contextlib.nullcontext() if device is None else jax.default_device(device)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Run this thread's programs on the CPU if JAX has one. It suits a long chain of small steps in few lanes."""
    with on_device(None if is_cpu() else host_device()):
        yield


def memory_of(device: Any) -> int | None:
    """The bytes that JAX may use on a device, if it says. What is free would vary from run to run."""
    return (device.memory_stats() or {}).get("bytes_limit")


def bytes_per_launch() -> int:
    """An eighth of the smallest accelerator: two launches run at once, and a table may have to grow."""
    return min(memory_of(device) or _ASSUMED_BYTES for device in local_devices()) // 8


def core_count() -> int:
    """The cores that this process may use, which in a container can be fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
