"""What a step of the pure JAX path would cost an accelerator, on paper. As a command it is `python -m bench gpu`."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxqueue as jq
from jaxqueue.engine.lookup import bucket
from jaxqueue.engine.streams import Stream, exponentials_at, make_keys
from jaxqueue.process.blocks import BLOCK
from jaxqueue.process.sources import CustomerSource
from jaxqueue.process.step import Customer, State, admit

from .gpu import gpu
from .output import shown

A100_BYTES = 1.555e12
A100_OPERATIONS = 9.75e12
"""A second, as rated for the 40 GB card. Its 19.5 TFLOPS count a fused multiply-add as two, and few are that."""


def _operations(program: Any, *arguments: Any) -> float:
    return float(program.lower(*arguments).cost_analysis()["flops"])


def costs() -> None:
    """XLA's own count for one customer of a loss system on the pure JAX path. Nothing here is timed."""
    tables = CustomerSource.of(jq.Queue(jq.Gamma(0.01, 2), jq.Uniform(0, 1), 100, 0), 0.01)
    width, key = 1024, make_keys(0)[Stream.GAPS]
    numbers, times = jnp.zeros(width, jnp.uint32), jnp.zeros(width)
    draw = jax.jit(lambda key, numbers: tables.gaps(exponentials_at(key, numbers, numbers)))
    drawing = 2 * _operations(draw, key, numbers) / width
    columns = (
        "servers",
        "bytes",
        "operations",
        "ns if memory binds",
        "ns if arithmetic binds",
        "us a step at 65,536 wide",
    )
    with shown(
        f"One customer, in blocks of {BLOCK}, and what that implies on an A100 (NOT measured)", *columns
    ) as table:
        for servers in (10, 100, 1000):
            rows = bucket(servers)
            state = State(jnp.zeros((rows, width)), jnp.zeros((0, width)))
            step = jax.jit(jax.vmap(admit, in_axes=-1, out_axes=-1))
            operations = drawing + _operations(step, state, Customer(times, times)) / width
            # The state is read and written. So are the two times drawn and the wait, and each draw reads a cubic.
            size = 8 * rows + 3 * 8 + 2 * 16
            by_memory, by_arithmetic = 1e9 * size / A100_BYTES, 1e9 * operations / A100_OPERATIONS
            implied = f"{by_memory:.2g}", f"{by_arithmetic:.2g}", f"{65.536 * max(by_memory, by_arithmetic):.0f}"
            table.add_row(f"{servers:,}", f"{size:,}", f"{operations:,.0f}", *implied)


if __name__ == "__main__":
    gpu()
