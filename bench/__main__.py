"""The commands behind docs/reference/figures.md: `python -m bench [part ...]`."""

import platform
import sys

import jax

from jaxqueue.engine.kernel import active_kernel
from jaxqueue.engine.sampler import worker_count

from . import (
    accelerator,
    batches,
    deadlines,
    exponents,
    kernel,
    logs,
    networks,
    percentiles,
    perfect,
    planning,
    processes,
    published,
    speed,
    splitting,
    staffing,
    tails,
    traffic,
)

if __name__ == "__main__":
    print(
        f"{worker_count()} cores, {platform.machine()},",
        f"JAX {jax.__version__} on {jax.default_backend()}, kernel {active_kernel()}",
    )
    parts = {
        "crude": speed.crude,
        "rare": speed.rare,
        "splitting": splitting.reference,
        "growth": speed.growth,
        "networks": networks.networks,
        "laws": kernel.laws,
        "peak": kernel.peak,
        "startup": processes.startup,
        "thousand": processes.thousand,
        "deadlines": deadlines.deadlines,
        "memory": processes.memory,
        "draws": perfect.draws,
        "starts": perfect.starts,
        "tables": perfect.tables,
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
        "percentiles": percentiles.cost,
        "percentile-coverage": percentiles.coverage,
        "scenarios": batches.scenarios,
        "scaling": batches.scaling,
        "accelerator": accelerator.accelerator,
        "costs": accelerator.costs,
        "logs": logs.reading,
        "staffing": staffing.staffing,
        "traffic": traffic.traffic,
    }
    if set(sys.argv[1:]) - set(parts):
        sys.exit(f"usage: python -m bench [{' | '.join(parts)}] ...")
    for name in sys.argv[1:] or parts:
        parts[name]()
