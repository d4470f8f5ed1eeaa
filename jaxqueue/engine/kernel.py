"""Loading the C++ kernel, and the choice between it and pure JAX."""

import ctypes
import functools
import importlib.util
import logging
import os
from pathlib import Path

import jax

from ..model.checks import InputError, shown, suggestion

VARIABLE = "JAXQUEUE_KERNEL"
LEVELS = ("portable", "avx2", "avx512")
ADMIT, OVERLAP = "jaxqueue_admit", "jaxqueue_overlap"


def _library_path() -> Path:
    # An editable install keeps built files apart from the source, where only the import system finds them.
    spec = importlib.util.find_spec(f"{__package__}._kernels")
    return Path(spec.origin) if spec and spec.origin else Path(__file__).with_name("_kernels.so")


@functools.cache
def _load() -> int | str:
    """Register the handlers. Returns the best level this processor runs, or why there is no kernel."""
    path = _library_path()
    if not path.exists():
        return "was not built"
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        return f"did not load ({error})"
    for name, handler in ((ADMIT, library.JaxqueueAdmit), (OVERLAP, library.JaxqueueOverlap)):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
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
