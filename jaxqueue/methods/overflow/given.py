"""The given state, on the device."""

import numpy as np

from ...engine.lookup import bucket
from ...engine.quantiles import LONGEST
from ...model.checks import Floats
from ...model.metrics import OverflowBy
from ...model.queue import Queue
from ...process.units import ticks


def residual_rows(queue: Queue, metric: OverflowBy, unit: float) -> np.ndarray:
    """The sorted array of residual times at time 0."""
    servers, busy = int(queue.servers), np.sort(metric.residuals[metric.residuals > 0])
    parts = (
        np.zeros(servers - busy.size),
        np.minimum(ticks(busy, unit), LONGEST),
        np.full(bucket(servers) - servers, np.inf),
    )
    return np.concatenate(parts).astype(np.float32)


def still_needed(queue: Queue, metric: OverflowBy, times: Floats) -> Floats:
    """The servers that the given customers have left free by each time."""
    return queue.servers - metric.residuals.size + 1.0 * np.searchsorted(np.sort(metric.residuals), times, side="right")


def departures(metric: OverflowBy, count: int) -> Floats:
    """Up to `count` of the times at which given customers leave before the horizon. A loss is likeliest just before."""
    times = metric.residuals[(metric.residuals > 0) & (metric.residuals < metric.t)]
    return np.unique(np.quantile(times, np.linspace(0, 1, count), method="higher")) if times.size else times
