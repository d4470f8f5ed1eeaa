"""What gradients and sizing cost beside one estimate, and how often a sweep compiles."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxqueue as jq

from .output import shown

_FIVE = {"rate": 50.0, "scv": 2.0, "mean": 1.0, "sd": 1.0, "patience": 2.0}


def _centre(servers: int) -> Callable[[Any], jq.Queue]:
    def build(p: Any) -> jq.Queue:
        service = jq.LogNormal(mean=p["mean"], sd=p["sd"])
        return jq.Queue(jq.Gamma(1 / p["rate"], p["scv"]), service, servers, None, jq.Exponential(p["patience"]))

    return build


def _mixed(p: Any) -> jq.Queue:
    return jq.Queue(jq.Gamma(1 / p[0], p[1]), jq.HyperExponential([p[2], 1 - p[2]], p[3:]), 100, 0)


def _bursty(rate: Any) -> jq.Queue:
    return jq.Queue(jq.Gamma(1 / rate, 2), jq.Exponential(1), 100, 0)


def _warm(call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    call(*arguments, **options | {"rtol": 0.3})
    return call(*arguments, **options)


def gradients(rounds: int = 5) -> None:
    """The estimate is run to the precision that the gradient's run reached, so their replications are about equal."""
    cases = {
        "rare loss, 100 servers": (_mixed, (50.0, 2.0, 0.7, 0.5, 2.0), jq.Loss(), "tilted"),
        "rare abandonment, 100 servers": (_centre(100), _FIVE, jq.Abandonment(), "tilted"),
        "common abandonment, 55 servers": (_centre(55), _FIVE, jq.Abandonment(), "crude"),
    }
    columns = "model", "method", "replications", "seconds", "estimate's replications", "seconds"
    title = f"A gradient by five parameters; means of {rounds} seeds"
    with shown(title, *columns, "ratio a replication", "ratio at equal precision") as table:
        for name, (build, params, metric, method) in cases.items():
            runs = []
            for seed in range(rounds):
                options = {"method": method, "max_seconds": 4, "seed": seed}
                ours = _warm(jq.sensitivity, build, params, metric, rtol=0.03, **options).estimate
                plain = _warm(jq.estimate, build(params), metric, rtol=1.96 * ours.relative_std_error, **options)
                runs.append([(run.replications, run.seconds, run.relative_std_error**2) for run in (ours, plain)])
            means = np.mean(runs, axis=0)
            more, longer, rougher = means[0] / means[1]
            cells = (text for count, seconds, _ in means for text in (f"{count:,.0f}", f"{seconds:.2f}"))
            table.add_row(name, method, *cells, f"{longer / more:.2f}", f"{longer * rougher:.2f}")


def sizing() -> None:
    columns = "target", "servers", "Erlang B", "seconds", "one estimate at rtol=0.02", "ratio"
    with shown("size() by simulation: gamma gaps of scv 2, load 50; means of 5 seeds", *columns) as table:
        for target in (1e-6, 1e-9):
            jq.size(_bursty(50), jq.Loss(), target, method="simulation")
            sizes = [jq.size(_bursty(50), jq.Loss(), target, method="simulation", seed=seed) for seed in range(5)]
            queue = jq.Queue(jq.Gamma(0.02, 2), jq.Exponential(1), sizes[0].servers, 0)
            estimates = [jq.estimate(queue, jq.Loss(), method="simulation", rtol=0.02, seed=seed) for seed in range(5)]
            whole, one = np.mean([each.seconds for each in sizes]), np.mean([each.seconds for each in estimates])
            found = ", ".join(map(str, sorted({each.servers for each in sizes})))
            cells = str(sizes[0].erlang_servers), f"{whole:.2f}", f"{one:.2f}", f"{whole / one:.1f}"
            table.add_row(f"{target:g}", found, *cells)


def sweep() -> None:
    """Counts every program that XLA is asked to compile or to fetch from its cache."""
    compiled: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    rates, key = np.linspace(35, 65, 16), jax.random.key(0)
    pure = jax.jit(jax.value_and_grad(jq.differentiable(_bursty, 50.0, jq.Loss(), method="simulation")))
    calls: dict[str, Callable[[Any], Any]] = {
        "estimate": lambda rate: jq.estimate(_bursty(rate), jq.Loss(), method="tilted", rtol=0.1),
        "sensitivity": lambda rate: jq.sensitivity(_bursty, rate, jq.Loss(), method="tilted", rtol=0.1),
        "differentiable, under jit and grad": lambda rate: jax.block_until_ready(pure(rate, key)),
    }
    columns = "call", "compilations at the first", "at the other 15", "seconds for the first", "for each other"
    with shown("A sweep over 16 rates from 35 to 65, on 100 servers", *columns) as table:
        for name, call in calls.items():
            jax.clear_caches()
            counts, seconds = [], []
            for rate in rates:
                compiled.clear()
                began = time.perf_counter()
                call(rate)
                seconds.append(time.perf_counter() - began)
                counts.append(sum(event.endswith("backend_compile_duration") for event in compiled))
            table.add_row(
                name, str(counts[0]), str(sum(counts[1:])), f"{seconds[0]:.1f}", f"{np.mean(seconds[1:]):.3f}"
            )
