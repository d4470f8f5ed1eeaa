"""`jaxqueue info`."""

import importlib.metadata
import json
import platform
from typing import Any

from .. import __version__
from ..engine.devices import local_devices, memory_of
from ..engine.kernel import device_kernel
from ..engine.sampler import worker_count
from .commands import InfoFlags

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "distributed")


def run(flags: InfoFlags) -> None:
    info_command(as_json=flags.as_json)


def info_command(*, as_json: bool = False) -> None:
    versions = {"jaxqueue": __version__, "python": platform.python_version()}
    installed = versions | {name: _version(name) for name in _PACKAGES}
    devices: list[dict[str, Any]] = [
        {"name": f"{device.platform}:{device.id}", "kind": device.device_kind, "memory_bytes": memory_of(device)}
        for device in local_devices()
    ]
    kernel = device_kernel()
    threads = max(worker_count(), len(devices))
    if as_json:
        print(json.dumps({"versions": installed, "devices": devices, "threads": threads, "kernel": kernel}, indent=2))
        return
    lines = [(name, version or "not installed") for name, version in installed.items()]
    for device in devices:
        memory = f", {device['memory_bytes'] / 2**30:.1f} GiB" if device["memory_bytes"] else ""
        lines.append(("device", f"{device['name']} ({device['kind']}{memory})"))
    lines += [("threads", str(threads)), ("kernel", f"{kernel} ({'pure JAX' if kernel == 'jax' else 'C++'})")]
    for name, text in lines:
        print(f"{name:<12} {text}")


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None
