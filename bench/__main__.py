"""jaxqueue beside a Numba heap loop, Cimba, SimPy and Ciw, on the same model and the same cores."""

import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxqueue.engine.kernel import VARIABLE, active_kernel
from jaxqueue.engine.sampler import worker_count

from . import accelerator, batches, contenders, exponents, logs, perfect, planning, published, tails
from .contenders import Timing
from .model import PAPER, Model
from .output import peak_megabytes, shown

CRUDE_MODELS = (Model(10, 0.9), Model(100, 0.9), Model(100, 0.9, waits=True), Model(1000, 0.98))
CUSTOMERS_FOR_ONE_PERCENT = 4.6e11
"""What plain simulation needs on the paper's example: (1.96 / 0.01)^2 / 5.665e-7, times 6.8 since losses cluster."""


@contextmanager
def pure_jax() -> Iterator[None]:
    before = os.environ.get(VARIABLE, "auto")
    os.environ[VARIABLE] = "jax"
    yield
    os.environ[VARIABLE] = before


def agreement(a: Timing, b: Timing) -> str:
    """Speed counts only if the answers agree."""
    score = (a.value / b.value - 1) / (a.relative_std_error**2 + b.relative_std_error**2) ** 0.5
    return f"{score:+.1f}" + ("" if abs(score) < 4 else " DISAGREES")


def crude() -> None:
    columns = "model", "Numba ns/customer", "times Numba", "pure JAX, times Numba", "compile s", "z"
    with shown("Plain simulation, by variance times wall time", *columns) as table:
        for model in CRUDE_MODELS:
            loop = contenders.numba(model)
            ours, compiling = contenders.ours(model, "crude", 1e-9, seconds=4)
            with pure_jax():
                pure, _ = contenders.ours(model, "crude", 1e-9, seconds=4)
            ratios = f"{loop.work / ours.work:.2f}", f"{loop.work / pure.work:.2f}"
            table.add_row(str(model), f"{loop.nanoseconds:.1f}", *ratios, f"{compiling:.1f}", agreement(ours, loop))
            if model == Model(100, 0.9):
                # Every event simulator has the loop's variance for each customer, so only its time is needed.
                general = model, ours, loop.nanoseconds * ours.work / loop.work

    model, ours, nanoseconds = general
    with shown(f"General simulators: {model}", "simulator", "ns/customer", "jaxqueue is faster by", "z") as table:
        for name, run in (("Cimba", contenders.cimba), ("SimPy", contenders.simpy), ("Ciw", contenders.ciw)):
            other = run(model)
            table.add_row(
                name, f"{other.nanoseconds:,.0f}", f"{other.nanoseconds / nanoseconds:,.0f}", agreement(ours, other)
            )


def rare() -> None:
    loop_seconds = CUSTOMERS_FOR_ONE_PERCENT * contenders.numba(PAPER).nanoseconds / 1e9
    columns = "servers", "path", "seconds", "compile s", "variance/mean^2", "times Numba (extrapolated)"
    with shown(
        f"The paper's example to +-1%. Numba would need {loop_seconds:,.0f} s (extrapolated)", *columns
    ) as table:

        def add(servers: int, path: str) -> None:
            timing, compiling = contenders.ours(Model(servers, PAPER.load), "tilted", 0.01)
            assert timing.relative_std_error < 0.0052, "the run was cut short"
            ratio = f"{loop_seconds / timing.seconds:,.0f}" if servers == PAPER.servers else ""
            variance = timing.relative_std_error**2 * timing.replications
            table.add_row(f"{servers:,}", path, f"{timing.seconds:.2f}", f"{compiling:.1f}", f"{variance:.2f}", ratio)

        for servers in (100, 1000):
            add(servers, active_kernel())
        with pure_jax():
            add(100, "pure JAX")


def memory() -> None:
    with shown("Peak memory of a whole process at rtol=1e-9", "servers", "method", "seconds", "MB") as table:
        for servers, method, seconds in (
            (100, "tilted", 5),
            (100, "tilted", 30),
            (100, "crude", 10),
            (10_000, "tilted", 15),
        ):
            queue = f"jq.Queue(jq.Gamma({1 / servers}, 2), jq.Uniform(0, 1), {servers}, 0)"
            peak = peak_megabytes(
                f"jq.estimate({queue}, jq.Loss(), method={method!r}, rtol=1e-9, max_seconds={seconds})"
            )
            table.add_row(f"{servers:,}", method, str(seconds), f"{peak:.0f}")


if __name__ == "__main__":
    print(
        f"{worker_count()} cores, {platform.machine()},",
        f"JAX {jax.__version__} on {jax.default_backend()}, kernel {active_kernel()}",
    )
    parts = {
        "memory": memory,
        "draws": perfect.draws,
        "starts": perfect.starts,
        "tables": perfect.tables,
        "crude": crude,
        "rare": rare,
        "cycles": published.cycles,
        "constants": published.constants,
        "slots": published.slots,
        "heavy": tails.heavy,
        "asymptotes": tails.asymptotes,
        "bounds": tails.bounds,
        "exponents": exponents.exponents,
        "gradients": planning.gradients,
        "sizing": planning.sizing,
        "sweep": planning.sweep,
        "scenarios": batches.scenarios,
        "scaling": batches.scaling,
        "accelerator": accelerator.accelerator,
        "costs": accelerator.costs,
        "logs": logs.reading,
    }
    if set(sys.argv[1:]) - set(parts):
        sys.exit(f"usage: python -m bench [{' | '.join(parts)}] ...")
    for name in sys.argv[1:] or parts:
        parts[name]()
