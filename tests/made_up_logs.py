"""Traffic whose truth is known, since any length of it can be made. Each has a load of about 10 erlangs."""

import numpy as np
import pandas as pd

import jaxqueue as jq

DAY = 86_400
MONDAY = pd.Timestamp("2024-03-04").timestamp()
SERVICE = 864.0
"""The mean, in seconds. With 10 arrivals in each, a day has 1,000."""


def _durations(rng, count):
    return rng.lognormal(-0.32, 0.8, count)


def independent(rng, rows):
    return rng.gamma(0.5, 0.2, rows).cumsum(), _durations(rng, rows)


def daily(rng, rows):
    rates = np.resize(1 + 0.8 * np.sin(np.arange(24) * np.pi / 12), rows * 24 // 1000) * 1000 / 24
    hours = np.repeat(np.arange(rates.size), rng.poisson(rates))
    return np.sort(hours + rng.random(hours.size)) * 100 / 24, _durations(rng, hours.size)


def clustered(rng, rows):
    """One run of a hundred services in ten is three times as slow as the rest."""
    slowness = np.repeat(np.where(rng.random(rows // 100 + 1) < 0.1, 2.5, 0.8), 100)[:rows]
    return rng.exponential(0.1, rows).cumsum(), slowness * _durations(rng, rows)


def _storms(rng, rows, sizes):
    """A quarter of the customers come in storms, each spread over a service time or two."""
    span = rows / 10
    counts = np.ceil(sizes(rng.poisson(span / 5))).astype(int)
    in_storms = np.repeat(rng.uniform(0, span, counts.size), counts) + rng.exponential(1.5, counts.sum())
    times = np.sort(np.append(rng.uniform(0, span, int(7.5 * span)), in_storms))
    return times, _durations(rng, times.size)


def geometric_storms(rng, rows):
    return _storms(rng, rows, lambda count: rng.geometric(1 / 12, count))


def lognormal_storms(rng, rows):
    return _storms(rng, rows, lambda count: rng.lognormal(2, 1, count))


def pareto_storms(rng, rows):
    return _storms(rng, rows, lambda count: 7 * (1 + rng.pareto(2.5, count)))


def table(kind, seed, rows):
    times, durations = kind(np.random.default_rng(seed), rows)
    return pd.DataFrame({"at": (MONDAY + SERVICE * times).round(3), "length (s)": (SERVICE * durations).round(3)})


def log(kind, seed, rows):
    return jq.read_log(table(kind, seed, rows), "at", "length (s)")
