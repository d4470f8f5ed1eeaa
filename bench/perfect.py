"""Exact draws: Blanchet and Dong's Tables 1 and 2 beside the printed values, and speed."""

import math
import time

from scipy import stats

import jaxqueue as jq
from jaxqueue.methods.plain import plain_sampler

from .output import peak_megabytes, shown

PRINTED = {
    "Table 1, C = 1.2 s": {100: (22.6297, 1.29), 500: (15.6162, 0.44), 1000: (15.8816, 0.43)},
    "Table 2, C = s + 2 sqrt(s)": {100: (22.6297, 1.29), 500: (37.0449, 4.27), 1000: (42.0704, 4.11)},
}
"""Mean coalescence times and their 95% half-widths, from 1,000 draws each."""

READINGS = {
    "variance 1/2": jq.LogNormal(mu=-0.5, sigma=0.5**0.5),
    "deviation 1/2": jq.LogNormal(mu=-0.5, sigma=0.5),
    "N(-1/4, variance 1/2)": jq.LogNormal(mu=-0.25, sigma=0.5**0.5),
    "N(-1/2, 1)": jq.LogNormal(mu=-0.5, sigma=1),
}
"""The paper prints log service as N(-1/2, 1/2). The last two are the nearest laws of mean 1."""


def papers_model(rate: float, servers: float, reading: str = "variance 1/2") -> jq.Queue:
    return jq.Queue(jq.Erlang(2, 1 / rate), READINGS[reading], servers, 0)


def tables() -> None:
    for title, rows in PRINTED.items():
        with shown(f"{title}: mean coalescence time +- 95%", "s", "printed", *READINGS) as table:
            for rate, (printed, reach) in rows.items():
                servers = math.ceil(1.2 * rate if title.startswith("Table 1") else rate + 2 * math.sqrt(rate))
                cells = []
                for reading in READINGS:
                    # The paper asks that fewer than C be present, which is our rule for one server less.
                    times = jq.sample_stationary(papers_model(rate, servers - 1, reading), 1000).coalescence_time
                    error = 1.96 * stats.sem(times)
                    verdict = "agrees" if abs(times.mean() - printed) < 2 * math.hypot(error, reach) else "DISAGREES"
                    cells.append(f"{times.mean():.2f} +- {error:.2f} {verdict}")
                table.add_row(str(rate), f"{printed:.2f} +- {reach:.2f}", *cells)


def draws() -> None:
    cases = {
        "the paper's model, rate 100, C = 120": (papers_model(100, 120), 20_000),
        "the same with N(-1/2, 1)": (papers_model(100, 120, "N(-1/2, 1)"), 4096),
        **{
            f"infinite servers, rate {rate:,}": (papers_model(rate, math.inf), min(4_096_000 // rate, 40_960))
            for rate in (10, 100, 1000, 10_000)
        },
        "M/M/105/105, rate 100": (jq.Queue(jq.Poisson(100), jq.Exponential(1), 105, 0), 4096),
        "M/M/511/511, rate 500": (jq.Queue(jq.Poisson(500), jq.Exponential(1), 511, 0), 2048),
    }
    with shown("Exact draws, once compiled", "model", "draws a second", "mean busy") as table:
        for name, (queue, count) in cases.items():
            count = max(count, 2048)
            jq.sample_stationary(queue, 300)
            began = time.perf_counter()
            busy = jq.sample_stationary(queue, count).busy
            table.add_row(
                name,
                f"{count / (time.perf_counter() - began):,.0f}",
                f"{busy.mean():.2f} +- {1.96 * stats.sem(busy):.2f}",
            )
    code = "jq.sample_stationary(jq.Queue(jq.Erlang(2, 0.01), jq.LogNormal(mu=-0.5, sigma=0.5**0.5), 120, 0), 200_000)"
    print(f"Peak memory for 200,000 draws at C = 120, whose result is 188 MB: {peak_megabytes(code):.0f} MB")


def starts() -> None:
    """Would an exact draw be a cheaper start for a replication than its warm-up is?"""
    with shown(
        "Microseconds to start one replication: gaps Gamma(0.1, 2), 16 servers", "service", "exact draw", "warm-up"
    ) as table:
        for service in (jq.Exponential(1), jq.LogNormal(mean=1, sd=3), jq.Lomax(3, 1), jq.Lomax(2.2, 1)):
            queue, seconds = jq.Queue(jq.Gamma(0.1, 2), service, 16, 0), []
            lengths = plain_sampler(queue, [jq.Loss()], 2.5e-4).setup.lengths
            for _ in range(2):
                began = time.perf_counter()
                jq.sample_stationary(queue, 2048)
                seconds.append((time.perf_counter() - began) / 2048)
                run = jq.estimate(queue, jq.Loss(), method="crude", rtol=0.003)
            warming = run.seconds / run.replications * lengths.warm_up / (lengths.warm_up + lengths.measured)
            table.add_row(repr(service), f"{1e6 * seconds[-1]:.1f}", f"{1e6 * warming:.1f}")
