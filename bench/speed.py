"""jaxqueue beside hand-written Numba, Cimba, SimPy and Ciw, on the same model and the same cores."""

import functools

from jaxqueue.cli.gpu_check import using_kernel

from . import contenders, numba_tilted
from .contenders import ROUNDS, Timing, compiling, in_turn, ours
from .model import PAPER, Model
from .output import shown

CRUDE_MODELS = (Model(10, 0.9), Model(100, 0.9), Model(100, 0.9, waits=True), Model(1000, 0.98), Model(10_000, 0.995))
CUSTOMERS_FOR_ONE_PERCENT = 4.6e11
"""What plain simulation needs on the paper's example: (1.96 / 0.01)^2 / 5.665e-7, times 6.8 since losses cluster."""

NEVER_REACHED = 1e-4


def agreement(a: Timing, b: Timing) -> str:
    """Speed counts only if the answers agree."""
    score = (a.value / b.value - 1) / (a.relative_std_error**2 + b.relative_std_error**2) ** 0.5
    return f"{score:+.1f}" + ("" if abs(score) < 4 else " DISAGREES")


def crude() -> None:
    columns = "model", "Numba ns/customer", "times Numba", "compile s", "z", "pure JAX, times Numba"
    with shown("Plain simulation, by variance times wall time", *columns) as table:
        for model in CRUDE_MODELS:
            wait = compiling(model, "crude")
            run = functools.partial(ours, model, "crude", NEVER_REACHED, seconds=3)
            loop, kernel = in_turn(functools.partial(contenders.numba, model), run)
            pure = "not run"
            if model.servers <= 1000:
                with using_kernel("jax"):
                    pure = f"{loop.work / run(0, seconds=8).work:.2f}"
            ratio = f"{loop.work / kernel.work:.2f}"
            table.add_row(str(model), f"{loop.nanoseconds:.1f}", ratio, f"{wait:.1f}", agreement(kernel, loop), pure)
            if model == Model(100, 0.9):
                # Every event simulator has the loop's variance for each customer, so only its time is needed.
                general = model, kernel, loop.nanoseconds * kernel.work / loop.work
    _general(*general)


def _general(model: Model, kernel: Timing, nanoseconds: float) -> None:
    with shown(f"General simulators: {model}", "simulator", "ns/customer", "jaxqueue is faster by", "z") as table:
        for name, run in (("Cimba", contenders.cimba), ("SimPy", contenders.simpy), ("Ciw", contenders.ciw)):
            other = run(model)
            speeds = f"{other.nanoseconds:,.0f}", f"{other.nanoseconds / nanoseconds:,.0f}"
            table.add_row(name, *speeds, agreement(kernel, other))


def rare() -> None:
    def pure(rtol: float, seed: int) -> Timing:
        with using_kernel("jax"):
            return ours(PAPER, "tilted", rtol, seed, seconds=3)

    waits = [compiling(PAPER, "tilted")]
    with using_kernel("jax"):
        waits.append(compiling(PAPER, "tilted"))
    kernel = functools.partial(ours, PAPER, "tilted", seconds=3)
    loop, *short = in_turn(
        functools.partial(contenders.numba, PAPER), *(functools.partial(path, 0.01) for path in (kernel, pure))
    )
    needed = CUSTOMERS_FOR_ONE_PERCENT * loop.nanoseconds / 1e9
    title = f"The paper's example to +-1%, for which plain Numba would need {needed:,.0f} s (extrapolated)"
    with shown(title, "path", "compile s", "seconds", "times plain Numba") as table:
        for path, wait, timing in zip(("kernel", "pure JAX"), waits, short, strict=True):
            seconds = _seconds_to(0.01, timing)
            table.add_row(path, f"{wait:.1f}", f"{seconds:.2f}", f"{needed / seconds:,.0f}")

    samplers = {
        "kernel": functools.partial(kernel, 0.002),
        "pure JAX": functools.partial(pure, 0.002),
        "Numba, with the same tables": functools.partial(contenders.numba_tilt, numba_tilted.tabled(PAPER)),
        "Numba, in closed form": functools.partial(contenders.numba_tilt, numba_tilted.closed_form(PAPER)),
    }
    timings = in_turn(*samplers.values())
    columns = "sampler", "wall us a replication", "variance/mean^2", "the kernel is faster by", "z"
    with shown("The tilted sampler on that example, by variance times wall time", *columns) as table:
        for name, timing in zip(samplers, timings, strict=True):
            each, ratio = 1e6 * timing.seconds / timing.replications, timing.work / timings[0].work
            table.add_row(name, f"{each:.1f}", _variance(timing), f"{ratio:.2f}", agreement(timing, timings[0]))


def _seconds_to(rtol: float, pooled: Timing) -> float:
    """The mean time of the rounds, which must have reached `rtol`."""
    assert pooled.relative_std_error * ROUNDS**0.5 < 0.52 * rtol, "a run was cut short"
    return pooled.seconds / ROUNDS


def _variance(timing: Timing) -> str:
    return f"{timing.relative_std_error**2 * timing.replications:.2f}"


def growth() -> None:
    models = [Model(servers, PAPER.load) for servers in (100, 1000, 10_000)]
    waits = [compiling(model, "tilted") for model in models]
    timings = in_turn(*(functools.partial(ours, model, "tilted", 0.02) for model in models))
    columns = "servers", "compile s", "seconds", "times the row above", "variance/mean^2"
    with shown(f"Rare loss at load 0.5 to +-2%; means of {ROUNDS} runs", *columns) as table:
        for model, wait, timing, before in zip(models, waits, timings, [None, *timings], strict=False):
            seconds = _seconds_to(0.02, timing)
            ratio = f"{timing.seconds / before.seconds:.1f}" if before else ""
            table.add_row(f"{model.servers:,}", f"{wait:.1f}", f"{seconds:.2f}", ratio, _variance(timing))
