"""The devices that chunks run on, and how much fits on one."""

import os
from typing import Any

import jax

_ASSUMED_BYTES = 2**33
"""8 GiB, for an accelerator that does not report its memory: that of a small card."""
_FLOAT_BYTES = 4


def local_devices() -> list[Any]:
    """Every device of this process, or the one that the caller chose with `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def is_cpu() -> bool:
    return bool(local_devices()[0].platform == "cpu")


def memory_of(device: Any) -> int | None:
    """The bytes that JAX may use on a device, if it says. What is free would vary from run to run."""
    return (device.memory_stats() or {}).get("bytes_limit")


def floats_per_chunk() -> int:
    """An eighth of the smallest accelerator: two chunks run at once, and a loop holds its carry more than once."""
    return min(memory_of(device) or _ASSUMED_BYTES for device in local_devices()) // _FLOAT_BYTES // 8


def core_count() -> int:
    """The cores that this process may use, which in a container can be fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
