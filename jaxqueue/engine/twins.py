"""A function in pure JAX, and the compiled kernel that is its twin.

Which of them runs is settled when a program is lowered for a device, and the other is never traced. So one program can
go to a CPU and to a GPU, and a first answer does not wait for JAX to trace a definition that will not run.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .kernel import CUDA, CUDA_ON_CPU, LEVELS, cpu_level, ffi_function, first_device, give_up, has_threads

EXAMPLE_WIDTH = 80
"""Replications in a twin's example: more than one block of threads, and a warp that is not full."""
LEAST_AGREEMENT = 0.9
"""Of the entries of each result. Rounding can put a draw in the next cell of a table, and its path then goes its own
way."""
_BLOCK_THREADS = 64
_ALIGNMENT = 16
_CALL_FLOATS = 256
_TABLE_FLOATS = 16
"""These four follow kernels/launch.h and the sizes of its structs, counted in floats."""
_UNROLL = 8
"""Steps in one turn of an accelerator's loop. XLA fuses them, and no longer copies the state at each."""


class Scratch(NamedTuple):
    """The working memory of a kernel's threads. A CPU's loops need little, and find their own."""

    threads: int = 0
    floats_each: int = 0
    tables: int = 0
    """Those whose addresses are put there too."""

    def shape(self) -> jax.ShapeDtypeStruct:
        """Enough for kernels/launch.h, which refuses less: whole blocks of threads, each aligned, and the call."""
        blocks = math.ceil(self.threads / _BLOCK_THREADS)
        floats = blocks * _BLOCK_THREADS * (self.floats_each + _ALIGNMENT) + _CALL_FLOATS + _TABLE_FLOATS * self.tables
        return jax.ShapeDtypeStruct((math.ceil(floats / _ALIGNMENT), _ALIGNMENT), np.float32)


class Handler(NamedTuple):
    """A C++ handler, at one level or as threads."""

    name: str
    kernel: str

    def __call__(
        self,
        results: Any,
        buffers: Sequence[Any],
        sizes: Any,
        scratch: Scratch,
        *,
        in_place: int = 0,
        is_batched: bool = False,
    ) -> Any:
        """Arrays like the pytree `results`, of which the first `in_place` may overwrite the first buffers.

        `sizes` are the whole numbers that the handler needs on the host. If it `is_batched`, vmap makes one call of
        many, and otherwise a loop.
        """
        shapes, structure = jax.tree.flatten(results)
        spare = [] if self.kernel in LEVELS else [scratch.shape()]
        vmap_method = "expand_dims" if is_batched else "sequential"
        call = ffi_function(self.name, self.kernel, shapes + spare, in_place, vmap_method)
        return jax.tree.unflatten(structure, call(*buffers, sizes=np.array(sizes, np.int32))[: len(shapes)])


@dataclasses.dataclass(frozen=True, eq=False)
class Twins:
    """Two ways to compute one function of some pytrees. Leaves that are not arrays are static."""

    name: str
    """Of the handler."""
    defined: Callable[..., Any]
    native: Callable[..., Any]
    """Takes a `Handler`, and then the same arguments."""
    example: Callable[[], tuple[Any, ...]]
    """The arguments of a small case, on which a kernel for threads must agree with the definition before it is used."""
    compared: Callable[[Any], Any] = lambda results: results
    """The part of the results that the definition fixes."""

    def __call__(self, kernel: str, *arguments: Any) -> Any:
        """`kernel` is a value of `active_kernel()`."""
        if kernel == "jax":
            return self.defined(*arguments)
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def whole(way: str, *leaves: Any) -> Any:
            return self.by(way, *eqx.combine(jax.tree.unflatten(structure, leaves), static))

        # A call to threads is the quickest to trace, and nothing is run.
        shapes, results = jax.tree.flatten(jax.eval_shape(functools.partial(whole, CUDA), *leaves))
        choice = _Choice(self, kernel, lambda way, *leaves: jax.tree.leaves(whole(way, *leaves)), shapes)
        return jax.tree.unflatten(results, _choose.bind(*leaves, choice=choice))

    def by(self, way: str, *arguments: Any) -> Any:
        """`way` is "jax", a level, `CUDA` or `CUDA_ON_CPU`."""
        return self.defined(*arguments) if way == "jax" else self.native(Handler(self.name, way), *arguments)

    @functools.cache  # noqa: B019 (twins are constants of their modules)
    def agreement(self, way: str) -> float:
        """On the example, the least share of a result's entries that agree with the definition. Zeros do not count."""
        with jax.default_device(first_device(CUDA if way == CUDA else "cpu")):
            example = self.example()
            run = eqx.filter_jit(lambda way, arguments: jax.tree.leaves(self.compared(self.by(way, *arguments))))
            got, wanted = (jax.device_get(run(each, example)) for each in (way, "jax"))
        shares = [1.0]
        for one, other in zip(got, wanted, strict=True):
            is_close = np.isclose(one, other, rtol=2e-3, atol=1e-3)[(one != 0) | (other != 0)]
            shares.append(is_close.mean() if is_close.size else 1.0)
        return float(min(shares))


_checking = threading.Lock()
_checked: set[tuple[Twins, str]] = set()


def is_trusted(twins: Twins, threads: str) -> bool:
    """Whether to run a kernel as `CUDA` or `CUDA_ON_CPU`. The first time, it is held against its definition."""
    with _checking:
        if has_threads(threads) and (twins, threads) not in _checked:
            # A fresh thread is outside whatever JAX is tracing or lowering in this one.
            with futures.ThreadPoolExecutor(1) as pool:
                check = pool.submit(twins.agreement, threads)
            if error := check.exception():
                give_up(threads, f"failed its first run, of {twins.name} ({error})")
            elif check.result() < LEAST_AGREEMENT:
                give_up(threads, f"disagrees with JAX on {1 - check.result():.0%} of a result of {twins.name}")
            _checked.add((twins, threads))
        return has_threads(threads)


@dataclasses.dataclass(frozen=True, eq=False)
class _Choice:
    """One call of some twins, as a function from a way and flat arrays to flat arrays."""

    twins: Twins
    kernel: str
    function: Callable[..., Any]
    shapes: Sequence[Any]

    def __repr__(self) -> str:
        return self.twins.name

    def way(self, platform: str | None, has_float64: bool) -> str:
        if platform == "cpu" and (self.kernel in LEVELS or has_float64):
            return cpu_level(self.kernel)
        if platform is None or has_float64:
            return "jax"
        threads = CUDA_ON_CPU if platform == "cpu" else CUDA
        return threads if is_trusted(self.twins, threads) else "jax"


def _lower(platform: str | None, context: Any, *operands: Any, choice: _Choice) -> Any:
    way = choice.way(platform, any(aval.dtype == np.float64 for aval in context.avals_in))
    return mlir.lower_fun(functools.partial(choice.function, way), multiple_results=True)(context, *operands)


def _run_eagerly(*arrays: Any, choice: _Choice) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_choose.bind, choice=choice))(*arrays)


def _map(axis: Any, arrays: Sequence[Any], axes: Sequence[int | None], *, choice: _Choice) -> tuple[Any, Any]:
    if all(each is None for each in axes):
        return _choose.bind(*arrays, choice=choice), [None] * len(choice.shapes)

    def function(way: str, *arrays: Any) -> Any:
        return jax.vmap(functools.partial(choice.function, way), in_axes=tuple(axes))(*arrays)

    shapes = [jax.ShapeDtypeStruct((axis.size, *each.shape), each.dtype) for each in choice.shapes]
    mapped = dataclasses.replace(choice, function=function, shapes=shapes)
    return _choose.bind(*arrays, choice=mapped), [0] * len(shapes)


_choose = Primitive("jaxqueue_kernel")
_choose.multiple_results = True
_choose.def_impl(_run_eagerly)
_choose.def_abstract_eval(lambda *_, choice: [jax.core.ShapedArray(each.shape, each.dtype) for each in choice.shapes])
batching.fancy_primitive_batchers[_choose] = _map
for _platform in (None, "cpu", CUDA):
    mlir.register_lowering(_choose, functools.partial(_lower, _platform), platform=_platform)


def unrolled_scan(step: Callable[..., Any], carry: Any, rows: Any, **options: Any) -> Any:
    """`lax.scan`, unrolled on an accelerator, where each turn of a loop costs launches. A CPU would gain nothing."""

    def scan(unroll: int, carry: Any, rows: Any) -> Any:
        return lax.scan(step, carry, rows, unroll=unroll, **options)

    return lax.platform_dependent(carry, rows, cpu=functools.partial(scan, 1), default=functools.partial(scan, _UNROLL))
