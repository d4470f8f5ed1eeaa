"""What quantiles and many thresholds cost beside one estimate, and how often their intervals hold the truth."""

import math
import time
from typing import Any

import numpy as np
from scipy import optimize

import jaxqueue as jq

from .output import shown

_SERVICE = jq.Exponential(1)


def _cpu_seconds(model: Any, metric: Any, rtol: float, rounds: int = 3) -> float:
    """Of one estimate, once compiled."""
    options: dict[str, Any] = {"method": "crude", "rtol": rtol, "max_seconds": 600}
    jq.estimate(model, metric, **options)
    began = time.process_time()
    for seed in range(rounds):
        jq.estimate(model, metric, seed=seed, **options)
    return (time.process_time() - began) / rounds


def cost() -> None:
    """The thresholds run from 0 to the 99th percentile, so the last of them alone needs as long a run as all do."""
    service = jq.LogNormal(mean=1, sd=1)
    # The looser precisions keep each row to about a minute.
    models = {
        "8 servers, to 1%": (jq.Queue(jq.Gamma(1 / 6, 2), service, 8), 0.01),
        "100 servers, to 4%": (jq.Queue(jq.Gamma(1 / 90, 2), service, 100), 0.04),
        "8 servers and a cycle of 24 intervals, to 4%": (jq.Queue(jq.Periodic([3, 7, 5, 6] * 6, 5), service, 8), 0.04),
    }
    columns = "model", "WaitAbove(p99), CPU seconds", "20 thresholds", "100", "WaitQuantile(0.99)", "p50, 90, 95 and 99"
    with shown("Plain simulation, as multiples of one tail; means of 3 seeds", *columns) as table:
        for name, (model, rtol) in models.items():
            last = jq.estimate(model, jq.WaitQuantile(0.99), rtol=rtol, max_seconds=600).value
            one = _cpu_seconds(model, jq.WaitAbove(last), rtol)
            questions = [
                *([jq.WaitAbove(t) for t in np.linspace(0, last, count)] for count in (20, 100)),
                jq.WaitQuantile(0.99),
                [jq.WaitQuantile(q) for q in (0.5, 0.9, 0.95, 0.99)],
            ]
            ratios = [_cpu_seconds(model, each, rtol) / one for each in questions]
            table.add_row(name, f"{one:.2f}", *(f"{ratio:.1f}" for ratio in ratios))


def _m_d_1_quantile(load: float, q: float) -> float:
    """By Erlang's distribution of the wait, for a service time of 1."""

    def below(wait: float) -> float:
        counts = range(int(wait) + 1)
        terms = ((load * (k - wait)) ** k / math.factorial(k) * math.exp(load * (wait - k)) for k in counts)
        return (1 - load) * math.fsum(terms)

    return float(optimize.brentq(lambda wait: below(wait) - q, 0, 12))


def coverage_cases() -> dict[str, tuple[Any, Any, float, float]]:
    """A model, a metric, the `rtol` and the truth. Each `rtol` is so fine that noise sets the width."""
    bursty = jq.Queue(jq.Gamma(1 / 6, 2), _SERVICE, 8)
    by_formula = {
        "p99 of the wait at load 0.9": (jq.Queue(jq.Poisson(0.9), _SERVICE, 1), jq.WaitQuantile(0.99), 0.05),
        "p99.9 of the response, 8 servers": (bursty, jq.ResponseQuantile(0.999), 0.02),
        "p60 of the wait, where 53% do not wait": (bursty, jq.WaitQuantile(0.6), 0.03),
        "a wait that 1e-8 exceed": (bursty, jq.WaitQuantile(1 - 1e-8), 0.02),
        "a service level, with patience": (
            jq.Queue(jq.Poisson(6), _SERVICE, 6, 4, _SERVICE),
            jq.ServiceLevel(0.2),
            0.01,
        ),
        "a service level of 0.99997": (bursty, jq.ServiceLevel(7), 0.01),
    }
    cases = {name: (*case, jq.estimate(*case[:2], method="exact").value) for name, case in by_formula.items()}
    constant = jq.Queue(jq.Poisson(0.7), jq.Deterministic(1), 1)
    return cases | {"p95 of the wait in M/D/1": (constant, jq.WaitQuantile(0.95), 0.01, _m_d_1_quantile(0.7, 0.95))}


def coverage(seeds: int = 100) -> None:
    columns = "question", "truth", "method", "converged", "held the truth", "mean error"
    with shown(f"95% intervals by simulation, over {seeds} seeds", *columns) as table:
        for name, (model, metric, rtol, truth) in coverage_cases().items():
            options: dict[str, Any] = {"method": "simulation", "rtol": rtol, "max_seconds": 600}
            results = [jq.estimate(model, metric, seed=seed, **options) for seed in range(seeds)]
            table.add_row(
                name,
                f"{truth:.6g}",
                ", ".join(sorted({each.method for each in results})),
                str(sum(each.converged for each in results)),
                str(sum(each.interval[0] <= truth <= each.interval[1] for each in results)),
                f"{np.mean([each.value / truth - 1 for each in results]):+.3%}",
            )
