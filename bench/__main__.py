"""The commands behind docs/reference/figures.md: `python -m bench [part ...]`."""

import pkgutil
import platform
import sys

import jax

from jaxqueue.engine.kernel import active_kernel
from jaxqueue.engine.sampler import worker_count

PARTS = {
    "crude": "speed.crude",
    "rare": "speed.rare",
    "splitting": "splitting.reference",
    "growth": "speed.growth",
    "networks": "networks.networks",
    "laws": "kernel.laws",
    "peak": "kernel.peak",
    "startup": "processes.startup",
    "thousand": "processes.thousand",
    "deadlines": "deadlines.deadlines",
    "memory": "processes.memory",
    "draws": "perfect.draws",
    "starts": "perfect.starts",
    "tables": "perfect.tables",
    "cycles": "published.cycles",
    "constants": "published.constants",
    "slots": "published.slots",
    "heavy": "tails.heavy",
    "asymptotes": "tails.asymptotes",
    "bounds": "tails.bounds",
    "exponents": "exponents.exponents",
    "gradients": "planning.gradients",
    "sizing": "planning.sizing",
    "sweep": "planning.sweep",
    "percentiles": "percentiles.cost",
    "percentile-coverage": "percentiles.coverage",
    "scenarios": "batches.scenarios",
    "scaling": "batches.scaling",
    "gpu": "gpu.gpu",
    "costs": "accelerator.costs",
    "logs": "logs.reading",
    "staffing": "staffing.staffing",
    "traffic": "traffic.traffic",
}
"""Each is imported only when it runs, since most need the extra "bench" and "gpu" does not."""

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"usage: python -m bench [{' | '.join(PARTS)}] ...")
    print(
        f"{worker_count()} cores, {platform.machine()},",
        f"JAX {jax.__version__} on {jax.default_backend()}, kernel {active_kernel()}",
    )
    for name in sys.argv[1:] or PARTS:
        pkgutil.resolve_name(f"bench.{PARTS[name]}")()
