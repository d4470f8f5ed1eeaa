"""Loading the compiled kernels, and the choice between them and pure JAX."""

import ctypes
import functools
import importlib.metadata
import importlib.util
import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..model.checks import InputError, shown, suggestion
from .devices import local_devices

VARIABLE = "JAXQUEUE_KERNEL"
LEVELS = ("portable", "avx2", "avx512")
CUDA = "cuda"
CUDA_ON_CPU = "cuda-on-cpu"
"""The code of the CUDA threads, run on the CPU one thread after another."""

_THREAD_LEVEL = -1
_EVERYWHERE = ("Admit", "Draw", "Events", "Loss", "Overlap", "Past", "Plain", "Totals")
_CPU_ONLY = ("Split",)
_MIRRORED = ("engine", "process", "process/events", "methods/plain", "methods/splitting", "methods/tilted")
"""The folders whose steps and tables the kernel follows."""

given_up: dict[str, str] = {}
"""For `CUDA` or `CUDA_ON_CPU`, why this process has stopped using it."""


def _library_path(name: str) -> Path | None:
    # An editable install keeps built files apart from the source, where only the import system finds them.
    spec = importlib.util.find_spec(f"{__package__}.{name}")
    if spec and spec.origin:
        return Path(spec.origin)
    # Python started in a checkout imports the source rather than the install. Borrow the kernel if the two agree.
    try:
        installed = Path(str(importlib.metadata.distribution("jaxqueue").locate_file("jaxqueue")))
        here = Path(__file__).parents[1]
        files = [file.relative_to(here) for folder in _MIRRORED for file in (here / folder).glob("*.py")]
        same = all((here / file).read_bytes() == (installed / file).read_bytes() for file in files)
    except (importlib.metadata.PackageNotFoundError, OSError):
        return None
    library = installed / "engine" / f"{name}.so"
    return library if same and library.exists() else None


def first_device(platform: str) -> Any:
    """None if JAX does not have that platform."""
    try:
        return jax.local_devices(backend=platform)[0]
    except RuntimeError:
        return None


def _registered(library_name: str, platform: str, names: Iterable[str]) -> ctypes.CDLL | str:
    """The library, with its handlers registered, or why it cannot be used."""
    path = _library_path(library_name)
    if path is None:
        return "was not built"
    try:
        library = ctypes.CDLL(str(path))
        handlers = {f"Jaxqueue{name}": getattr(library, f"Jaxqueue{name}") for name in names}
    except (OSError, AttributeError) as error:
        return f"did not load ({error})"
    # A handler that is registered before its backend has started is only checked then, and a refusal stops the backend.
    if first_device(platform.lower()) is None:
        return library
    try:
        for name, function in handlers.items():
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform=platform)
    except (RuntimeError, ValueError) as error:
        return f"was refused by JAX {jax.__version__} ({error})"
    return library


@functools.cache
def _load() -> int | str:
    """The best level that this processor runs, or why there is no CPU kernel."""
    library = _registered("_kernels", "cpu", _EVERYWHERE + _CPU_ONLY)
    return library if isinstance(library, str) else int(library.JaxqueueBestLevel())


@functools.cache
def _load_cuda() -> bool:
    """Whether there are CUDA kernels, and a device for them."""
    if first_device(CUDA) is None:
        return False
    library = _registered("_cuda", "CUDA", _EVERYWHERE)
    if isinstance(library, str):
        give_up(CUDA, library)
    return not isinstance(library, str)


def give_up(threads: str, reason: str) -> None:
    """Stop using `CUDA` or `CUDA_ON_CPU` in this process, with one warning."""
    if threads not in given_up:
        given_up[threads] = reason
        logging.getLogger("jaxqueue").warning(
            "jaxqueue: the %s kernel %s, so the slower JAX path runs. Reinstall with nvcc on the PATH, "
            "or set %s=jax to silence this.",
            "CUDA" if threads == CUDA else threads,
            reason,
            VARIABLE,
        )


def has_threads(threads: str) -> bool:
    """Whether `CUDA` or `CUDA_ON_CPU` is there, and has failed no check."""
    return threads not in given_up and (threads == CUDA_ON_CPU or _load_cuda())


@functools.cache
def _notice(reason: str) -> None:
    logging.getLogger("jaxqueue").warning(
        "jaxqueue: the CPU kernel %s, so the slower JAX path runs. Reinstall with a C++17 compiler, "
        "or set %s=jax to silence this.",
        reason,
        VARIABLE,
    )


def active_kernel() -> str:
    """What steps the queue on a CPU: "avx512", "avx2", "portable", "cuda-on-cpu" or "jax".

    The environment variable JAXQUEUE_KERNEL forces one of these; "native" insists on the best C++ kernel. With any but
    "jax", a program that is compiled for a CUDA device uses the CUDA kernels, if they were built.
    """
    choices = ("auto", "jax", "native", *LEVELS, CUDA_ON_CPU)
    wanted = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    if wanted not in choices:
        raise InputError(f"{VARIABLE}={shown(wanted)} is unknown; {suggestion(wanted, choices)}")
    if wanted == "jax":
        return wanted
    best = _load()
    if isinstance(best, str):
        if wanted != "auto":
            raise InputError(f"{VARIABLE}={wanted}, but the CPU kernel {best}; reinstall with a C++17 compiler")
        if jax.default_backend() in ("cpu", "gpu"):
            _notice(best)
        return "jax"
    if wanted in LEVELS and LEVELS.index(wanted) > best:
        raise InputError(f"{VARIABLE}={wanted}, but this processor runs at most {LEVELS[best]}")
    return LEVELS[best] if wanted in ("auto", "native") else wanted


def device_kernel() -> str:
    """What steps the queue on the local device: a value of `active_kernel()` on a CPU, and else "cuda" or "jax"."""
    kernel = active_kernel()
    device = local_devices()[0]
    if device.platform == "cpu":
        return "jax" if kernel in given_up else kernel
    return CUDA if kernel != "jax" and device.platform == "gpu" and has_threads(CUDA) else "jax"


def ffi_function(name: str, kernel: str, results: Iterable[Any], in_place: int, vmap_method: str) -> Callable[..., Any]:
    """A C++ handler as a JAX function that returns a list of arrays, shaped and typed like `results`.

    `kernel` is a level, `CUDA` or `CUDA_ON_CPU`. The first `in_place` results may overwrite the arguments in the same
    places.
    """
    shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    aliases = {i: i for i in range(in_place)}
    call = jax.ffi.ffi_call(name, shapes, vmap_method=vmap_method, input_output_aliases=aliases)
    return functools.partial(call, level=np.int32(LEVELS.index(kernel) if kernel in LEVELS else _THREAD_LEVEL))


def cpu_level(kernel: str) -> str:
    """The level that stands in for `kernel` where there is no code for threads."""
    return kernel if kernel in LEVELS else LEVELS[int(_load())]


def handler(name: str, kernel: str, *results: Any, in_place: int = 0) -> Callable[..., Any]:
    """`ffi_function` for a handler that only a CPU has."""
    return ffi_function(name, cpu_level(kernel), results, in_place, "sequential")
