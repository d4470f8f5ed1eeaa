"""Whether an accelerator gives right answers, and how fast it is beside the CPU kernel.

`python -m bench gpu` and notebooks/gpu.ipynb both call `check`. With no accelerator it runs the CUDA threads' code
on the CPU, which checks the answers and says nothing about a GPU's speed.
"""

import contextlib
import math
import os
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from rich.console import Console
from rich.table import Table

from .. import CustomerClass, Exponential, Network, Poisson, Queue, Station, estimate, parse
from ..engine import kernel
from ..engine.devices import bytes_per_launch, host_device, is_cpu, local_devices
from ..engine.program import AbstractProgram, launch, using_launcher
from ..engine.quantiles import DRAW
from ..engine.sampler import MOST_LANES
from ..engine.streams import make_keys
from ..engine.twins import LEAST_AGREEMENT
from ..methods.plain.event_program import TOTALS
from ..methods.plain.program import PLAIN
from ..methods.tilted.block import PAST
from ..methods.tilted.loss import LOSS
from ..process.blocks import ADMIT, OVERLAP
from ..process.events.stretch import STRETCH

TWINS = (DRAW, ADMIT, OVERLAP, PAST, LOSS, PLAIN, STRETCH, TOTALS)
_MOST_Z = 4
_RTOL = 0.03
_JAX_LANES = 2**14
"""Pure JAX passes over every lane's whole state at each step, so fewer lanes fill a GPU."""


class Question(NamedTuple):
    """One that a formula answers too."""

    name: str
    model: Any
    metric: str
    method: str


class Way(NamedTuple):
    name: str
    device: Any
    kernel: str
    """A value of JAXQUEUE_KERNEL."""


class Report(NamedTuple):
    faults: list[str]
    """Empty if all is well."""
    speeds: dict[str, dict[str, float]]
    """Replications a second, by question and then by way."""


def _questions() -> list[Question]:
    def queue(arrivals: str, service: str, servers: int, room: int | None) -> Queue:
        return Queue(parse(arrivals), parse(service), servers, room)

    first = CustomerClass("a", Exponential(1), arrivals=Poisson(1.2), then={"second": 1})
    second = CustomerClass("b", Exponential(0.8), then={"first": 0.25})
    loop = Network({"a": Station(3), "b": Station(2)}, {"first": first, "second": second})
    return [
        Question("plain loss", queue("Poisson(90)", "Uniform(0, 2)", 100, 0), "Loss", "crude"),
        Question("plain wait", queue("Poisson(85)", "Exponential(1)", 100, None), "MeanWait", "crude"),
        Question("rare loss", queue("Gamma(0.02, 2)", "Exponential(1)", 100, 0), "Loss", "tilted"),
        Question("network", loop, "MeanResponse", "crude"),
        Question("rare delay", queue("Poisson(50)", "Exponential(1)", 100, None), "WaitAbove(0)", "tilted"),
        Question("rare long wait", queue("Poisson(5)", "Exponential(1)", 10, None), "WaitAbove(4)", "tilted"),
        Question("one server", queue("Poisson(0.5)", "Exponential(1)", 1, None), "WaitAbove(40)", "tilted"),
        Question("cycles", queue("Gamma(0.1, 2)", "Exponential(1)", 30, 0), "Loss", "cycles"),
    ]


@contextlib.contextmanager
def using_kernel(name: str) -> Iterator[None]:
    """Set JAXQUEUE_KERNEL for a while."""
    before = os.environ.get(kernel.VARIABLE, "auto")
    os.environ[kernel.VARIABLE] = name
    try:
        yield
    finally:
        os.environ[kernel.VARIABLE] = before


def _threads() -> str | None:
    """The code of threads that can run here."""
    if is_cpu():
        return None if kernel.active_kernel() == "jax" else kernel.CUDA_ON_CPU
    return kernel.CUDA if kernel.device_kernel() == kernel.CUDA else None


def _ways(threads: str | None) -> list[Way]:
    """The one to check comes first, and the CPU's last."""
    device = local_devices()[0]
    if is_cpu():
        return [Way(threads or "pure JAX", device, threads or "jax"), Way("one CPU core", device, "auto")]
    ways = [Way("CUDA kernels", device, "auto")] * bool(threads) + [Way("pure JAX", device, "jax")]
    return ways + [Way("one CPU core", host_device(), "auto")] * (host_device() is not None)


def _check_kernels(threads: str) -> list[str]:
    table = Table("kernel", "entries that agree")
    faults = []
    for twins in TWINS:
        share = twins.agreement(threads)
        table.add_row(twins.name, f"{share:.1%}")
        faults += [f"{twins.name} disagrees with JAX"] * (share < LEAST_AGREEMENT)
    print(f"Each {threads} kernel against its definition in JAX, on the same random numbers")
    Console().print(table)
    return faults


def _answer(question: Question) -> tuple[Any, AbstractProgram]:
    """The estimate, and the program that it ran last."""
    programs = []

    def noting(program: AbstractProgram, keys: Any, first: int) -> Any:
        programs.append(program)
        return launch(program, keys, first)

    with using_launcher(noting):
        result = estimate(question.model, parse(question.metric), method=question.method, rtol=_RTOL, max_seconds=600)
    return result, programs[-1]


def _speed(program: AbstractProgram, way: Way, seconds: float) -> float:
    """Replications a second in the quickest launch. On an accelerator it is as wide as launches ever get."""
    if way.device.platform != "cpu":
        fitting = 1 << (bytes_per_launch() // program.bytes_per_lane()).bit_length() >> 1
        program = program.widened(max(min(fitting, _JAX_LANES if way.kernel == "jax" else MOST_LANES), 1))
        # This compiles it.
        program.bytes_per_lane()
    times: list[float] = []
    while sum(times) < seconds:
        began = time.perf_counter()
        launch(program, make_keys(0), 0)
        times.append(time.perf_counter() - began)
    return program.sizes.width / min(times)


def check() -> Report:
    """Print each kernel's agreement with JAX, each sampler's with a formula, and the speeds."""
    threads = _threads()
    ways = _ways(threads)
    seconds = 0.1 if is_cpu() else 1.0
    print(f"JAX {jax.__version__} on {ways[0].device.device_kind}; the CPU's kernel is {kernel.active_kernel()}")
    if is_cpu():
        print("JAX found NO accelerator. The answers are checked on the CPU, and no speed below is a GPU's.")
    faults = _check_kernels(threads) if threads else []
    speeds: dict[str, dict[str, float]] = {}
    table = Table("question", "formula", *(way.name for way in ways), "first over last")
    for question in _questions():
        truth = estimate(question.model, parse(question.metric), method="exact")
        own = speeds[question.name] = {}
        cells = []
        for way in ways:
            # Naming the device keeps a long, narrow run from being sent to the CPU.
            with using_kernel(way.kernel), jax.default_device(way.device):
                result, program = _answer(question)
                own[way.name] = _speed(program, way, seconds)
            score = math.expm1(result.log_value - truth.log_value) / result.relative_std_error
            if not (result.converged and abs(score) < _MOST_Z):
                faults.append(f"{question.name} is wrong or did not converge with {way.name}")
            cells.append(f"{own[way.name]:,.0f} ({score:+.1f})")
        table.add_row(question.name, f"{truth.value:.3g}", *cells, f"{own[ways[0].name] / own[ways[-1].name]:.2g}")
    print("Replications a second, and in brackets the standard errors between the estimate and the formula")
    Console(width=120).print(table)
    faults += [f"the {name} kernel {reason}" for name, reason in kernel.given_up.items() if name == threads]
    print("\n".join(faults) or "All answers agree.")
    return Report(faults, speeds)
