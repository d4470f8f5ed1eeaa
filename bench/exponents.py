"""Scaled queue tails for growing numbers of servers, against the exponents of Li's Theorems 4.1 and 4.2."""

import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxqueue as jq

from .output import shown

CASES: dict[str, tuple[Callable[[int], jq.Queue], tuple[int, ...], tuple[float, ...], float]] = {
    "Theorem 4.1: Poisson arrivals, Pareto service of index 1.5": (
        lambda n: jq.Queue(jq.Poisson(n - n**0.5), jq.Pareto(1.5, 1), n),
        (16, 64, 256),
        (1, 2.25, 4, 9),
        24,
    ),
    "Theorem 4.2: Pareto gaps of index 1.5, constant service": (
        lambda n: jq.Queue(jq.Pareto(1.5, 1 / (n - n ** (2 / 3))), jq.Deterministic(1), n),
        (16, 64, 256, 1024),
        (0.25, 0.5, 1, 1.5),
        9,
    ),
}
"""The model for n servers, the sizes, the scaled levels x, and the seconds for each size."""


def exponents() -> None:
    """Writes the plot to $JAXQUEUE_PLOT, or else to the temporary directory."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.8), layout="constrained")
    for axes, (title, (model, sizes, levels, seconds)) in zip(figure.subplots(1, 2), CASES.items(), strict=True):
        columns = "n", "log P over the theorem's, at each x", "slope over the theorem's, last two x", "converged"
        with shown(f"{title}; B = 1, x = {levels}", *columns) as table:
            for servers in sizes:
                table.add_row(str(servers), *_draw(axes, model(servers), levels, seconds))
        _, alpha, _, _, exponent, power = jq.theory.scaling(model(sizes[-1]))
        assert exponent is not None and power is not None
        ends = np.array([0, levels[-1] ** power])
        axes.plot(ends, np.exp(exponent * ends), "k--", label=f"the limit's slope, {exponent:.3g}")
        axes.set(title=title, yscale="log", xlabel="$x$" if power == 1 else f"$x^{{{power:g}}}$")
        axes.set_ylabel(f"P(waiting $\\geq x\\,n^{{1/{alpha:g}}}$), with 95% intervals")
        axes.legend(title="hollow: not converged")
    path = Path(os.environ.get("JAXQUEUE_PLOT") or Path(tempfile.mkdtemp()) / "exponents.png")
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


def _draw(axes: Any, queue: jq.Queue, levels: tuple[float, ...], seconds: float) -> list[str]:
    _, _, _, scale, exponent, power = jq.theory.scaling(queue)
    assert exponent is not None and power is not None
    waiting = [math.ceil(level * scale) for level in levels]
    metrics = [jq.InSystemAtLeast(int(queue.servers) + count) for count in waiting]
    results = jq.estimate(queue, metrics, method="crude", rtol=0.1, max_seconds=seconds)
    places, logs = (np.array(waiting) / scale) ** power, np.array([result.log_value for result in results])
    (line,) = axes.plot(places, np.exp(logs), label=f"n = {queue.servers:,}")
    for place, result in zip(places, results, strict=True):
        face = line.get_color() if result.converged else "white"
        axes.plot([place, place], result.interval, color=line.get_color())
        axes.plot(place, result.value, "o", color=line.get_color(), markerfacecolor=face)
    ratios = ", ".join(f"{ratio:.2f}" for ratio in logs / (exponent * places))
    slope = (logs[-1] - logs[-2]) / (places[-1] - places[-2]) / exponent
    return [ratios, f"{slope:.2f}", f"{sum(result.converged for result in results)} of {len(results)}"]
