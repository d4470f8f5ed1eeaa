"""Checks answers and prints speed on whatever devices JAX finds: `python -m bench.accelerator`. It needs no extras."""

import math
import sys
from typing import Any

import jax
import jax.numpy as jnp

import jaxqueue as jq
from jaxqueue.cli.info import info_command
from jaxqueue.engine.driver import Goal
from jaxqueue.engine.lookup import bucket
from jaxqueue.engine.streams import Stream, exponentials_at, make_keys
from jaxqueue.methods.plain import plain_sampler
from jaxqueue.process.blocks import BLOCK
from jaxqueue.process.sources import CustomerSource
from jaxqueue.process.step import Customer, State, admit

from .output import shown

A100_BYTES = 1.555e12
A100_OPERATIONS = 9.75e12
"""A second, as rated for the 40 GB card. Its 19.5 TFLOPS count a fused multiply-add as two, and few are that."""

_FINE = 0.001
_MODELS = (
    ("plain, loss", "Poisson(90)", "Uniform(0, 2)", 100, 0, "Loss", "crude"),
    ("plain, mean wait", "Poisson(85)", "Exponential(1)", 100, None, "MeanWait", "crude"),
    ("rare loss", "Gamma(0.02, 2)", "Exponential(1)", 100, 0, "Loss", "tilted"),
    ("rare delay", "Poisson(50)", "Exponential(1)", 100, None, "WaitAbove(0)", "tilted"),
    ("rare long wait", "Poisson(5)", "Exponential(1)", 10, None, "WaitAbove(4)", "tilted"),
    ("one server", "Poisson(0.5)", "Exponential(1)", 1, None, "WaitAbove(40)", "tilted"),
    ("cycles", "Gamma(0.1, 2)", "Exponential(1)", 30, 0, "Loss", "cycles"),
)


def accelerator() -> None:
    """Exits with an error if a sampler is over 4 standard errors from the formula, or does not converge."""
    info_command()
    wrong = []
    columns = "sampler", "estimate", "formula", "z", "compile s", "replications/s", "ns/customer"
    with shown("Each sampler against a formula, to +-2%, and then its speed over up to 3 s", *columns) as table:
        for name, arrivals, service, servers, room, text, method in _MODELS:
            queue, metric = jq.Queue(jq.parse(arrivals), jq.parse(service), servers, room), jq.parse(text)
            first, again = (jq.estimate(queue, metric, method=method, rtol=0.5, seed=1).seconds for _ in range(2))
            result = jq.estimate(queue, metric, method=method, rtol=0.02, max_seconds=300)
            truth = jq.estimate(queue, metric, method="exact")
            # A finer precision plans longer replications, which may need compiling again.
            *_, timed = (jq.estimate(queue, metric, method=method, rtol=_FINE, max_seconds=limit) for limit in (1, 3))
            score = math.expm1(result.log_value - truth.log_value) / result.relative_std_error
            wrong += [name] * (not (result.converged and abs(score) < 4))
            speed, each = timed.replications / timed.seconds, ""
            if method == "crude" and speed:
                customers = plain_sampler(queue, [metric], Goal(_FINE, 0.95, 0, 0).tolerance).setup.cost
                each = f"{1e9 / speed / customers:.3g}"
            times = f"{first - again:.1f}", f"{speed:,.0f}", each
            table.add_row(name, f"{result.value:.4g}", f"{truth.value:.4g}", f"{score:+.1f}", *times)
    if wrong:
        sys.exit(f"WRONG or not converged: {', '.join(wrong)}")
    print("All answers agree.")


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
    accelerator()
