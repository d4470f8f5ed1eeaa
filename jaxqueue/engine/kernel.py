"""Loading the C++ kernel, and the choice between it and pure JAX."""

import ctypes
import functools
import importlib.metadata
import importlib.util
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..model.checks import InputError, shown, suggestion

VARIABLE = "JAXQUEUE_KERNEL"
LEVELS = ("portable", "avx2", "avx512")
_HANDLERS = ("JaxqueueAdmit", "JaxqueueDraw", "JaxqueueEvents", "JaxqueueOverlap", "JaxqueuePast", "JaxqueueSplit")
_MIRRORED = ("engine", "process", "process/events", "methods/splitting", "methods/tilted")
"""The folders whose steps and tables the kernel follows."""


def _library_path() -> Path | None:
    # An editable install keeps built files apart from the source, where only the import system finds them.
    spec = importlib.util.find_spec(f"{__package__}._kernels")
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
    library = installed / "engine" / "_kernels.so"
    return library if same and library.exists() else None


@functools.cache
def _load() -> int | str:
    """Register the handlers. Returns the best level this processor runs, or why there is no kernel."""
    path = _library_path()
    if path is None:
        return "was not built"
    try:
        library = ctypes.CDLL(str(path))
        handlers = {name: getattr(library, name) for name in _HANDLERS}
    except (OSError, AttributeError) as error:
        return f"did not load ({error})"
    for name, function in handlers.items():
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform="cpu")
    return int(library.JaxqueueBestLevel())


@functools.cache
def _notice(reason: str) -> None:
    logging.getLogger("jaxqueue").warning(
        "jaxqueue: the CPU kernel %s, so the slower JAX path runs. Reinstall with a C++17 compiler, "
        "or set %s=jax to silence this.",
        reason,
        VARIABLE,
    )


def active_kernel() -> str:
    """What steps the queue on a CPU: "avx512", "avx2", "portable" or "jax".

    The environment variable JAXQUEUE_KERNEL forces one of these; "native" insists on the best C++ kernel.
    """
    choices = ("auto", "jax", "native", *LEVELS)
    wanted = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    if wanted not in choices:
        raise InputError(f"{VARIABLE}={shown(wanted)} is unknown; {suggestion(wanted, choices)}")
    if wanted == "jax":
        return wanted
    best = _load()
    if isinstance(best, str):
        if wanted != "auto":
            raise InputError(f"{VARIABLE}={wanted}, but the CPU kernel {best}; reinstall with a C++17 compiler")
        if jax.default_backend() == "cpu":
            _notice(best)
        return "jax"
    if wanted in LEVELS and LEVELS.index(wanted) > best:
        raise InputError(f"{VARIABLE}={wanted}, but this processor runs at most {LEVELS[best]}")
    return wanted if wanted in LEVELS else LEVELS[best]


def handler(name: str, kernel: str, *results: Any, in_place: int = 0) -> Callable[..., Any]:
    """A C++ handler as a JAX function that returns a list of arrays, shaped and typed like `results`.

    The first `in_place` results may overwrite the arguments in the same places.
    """
    shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    call = jax.ffi.ffi_call(
        name, shapes, vmap_method="sequential", input_output_aliases={i: i for i in range(in_place)}
    )
    return functools.partial(call, level=np.int32(LEVELS.index(kernel)))


def on_cpu(kernel: str, native: Callable[..., Any], pure: Callable[..., Any], *arguments: Any) -> Any:
    """Call `native` when compiled for a CPU with a kernel, and `pure` anywhere else."""
    if kernel == "jax":
        return pure(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=native, default=pure)
