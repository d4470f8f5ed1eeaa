"""A call centre's day as a plain event loop, which shares nothing with the package, and made-up forecasts."""

import collections
import heapq
import itertools
import math

import numpy as np
import pandas as pd

SHIFT, FINISH, ARRIVE = range(3)


def forecast_of(calls, handle_time, width=900, opens=8 * 3600):
    starts = (opens + width * np.arange(len(calls))) % 86_400
    texts = [f"{start // 3600:02}:{start // 60 % 60:02}" for start in starts]
    return pd.DataFrame({"Start": texts, "Calls": calls, "AHT (s)": handle_time})


def two_humps(intervals=34, peak=45):
    times = (np.arange(intervals) + 0.5) / intervals
    humps = np.exp(-(((times - 0.25) / 0.13) ** 2)) + 0.85 * np.exp(-(((times - 0.7) / 0.14) ** 2))
    return np.round(peak * (0.15 + 0.85 * humps))


def one_day(arrivals, services, patiences, agents, width, overtime):
    """When each call starts, or NaN if it hangs up first. The last agents stay until the queue is clear."""
    events = [(row * width, SHIFT, count) for row, count in enumerate(agents)]
    events += [(time, ARRIVE, call) for call, time in enumerate(arrivals)]
    heapq.heapify(events)
    starts = [math.nan] * len(arrivals)
    line = collections.deque()
    counted = {}
    on_duty = 0
    while events:
        now, kind, number = heapq.heappop(events)
        if kind == SHIFT:
            on_duty = number
            for call in list(itertools.islice(counted, max(len(counted) - on_duty, 0) if overtime else 0)):
                del counted[call]
        elif kind == FINISH:
            counted.pop(number, None)
        else:
            line.append(number)
        while line and len(counted) < on_duty:
            call = line.popleft()
            if now - arrivals[call] <= patiences[call]:
                starts[call] = counted[call] = now
                heapq.heappush(events, (now + services[call], FINISH, call))
    return np.array(starts)


def day_truth(
    calls, means, agents, width, within, days, *, shape=None, patience=None, overtime=False, cycles=1, variation=0
):
    """For each column of `staff`, each interval's value and standard error. `shape` has the mean 1.

    With several `cycles`, the last but one is measured.
    """
    rng = np.random.default_rng(0)
    size = len(calls)
    means = np.broadcast_to(means, size)
    measured = slice(max(cycles - 2, 0) * size, max(cycles - 1, 1) * size)
    edges = width * np.arange(size * cycles + 1)
    sums = []
    for _ in range(days):
        factor = rng.gamma(variation**-2, variation**2) if variation else 1
        counts = rng.poisson(factor * np.tile(calls, cycles))
        rows = np.repeat(np.arange(size * cycles), counts)
        arrivals = (rows + rng.random(rows.size)) * width
        draws = rng.exponential(size=rows.size) if shape is None else shape.rvs(rows.size, random_state=rng)
        services = means[rows % size] * draws
        limits = np.full(rows.size, math.inf) if patience is None else patience.rvs(rows.size, random_state=rng)
        starts = one_day(arrivals.tolist(), services.tolist(), limits.tolist(), list(agents) * cycles, width, overtime)
        hung_up = np.isnan(starts)
        waits = np.where(hung_up, limits, starts - arrivals)
        worked = np.clip(edges[measured.start : measured.stop + 1, None] - starts[~hung_up], 0, services[~hung_up])
        by_row = [np.bincount(rows, each, counts.size) for each in (~hung_up & (waits <= within), hung_up, waits)]
        sums.append([*(each[measured] for each in (counts, *by_row)), np.diff(worked.sum(axis=1))])
    counts, answered, hung_up, waited, worked = np.transpose(sums, (1, 0, 2))

    def ratio(top, bottom):
        total = np.maximum(bottom.sum(axis=0), 1e-9)
        value = top.sum(axis=0) / total
        return value, np.sqrt(((top - value * bottom) ** 2).sum(axis=0) + 1) / total

    occupancy, error = ratio(worked, np.broadcast_to(np.multiply(agents, width), worked.shape))
    return {
        "delivered": ratio(answered, counts),
        "abandonment": ratio(hung_up, counts),
        "mean_wait_s": ratio(waited, counts),
        "occupancy": (np.minimum(occupancy, 1), error),
    }
