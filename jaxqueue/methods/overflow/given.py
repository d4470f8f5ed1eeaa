"""The given state, on the device."""

import numpy as np

from ...engine.lookup import bucket
from ...engine.quantiles import LONGEST
from ...engine.units import ticks
from ...model.metrics import OverflowBy
from ...model.queue import Queue


def residual_rows(queue: Queue, metric: OverflowBy, unit: float) -> np.ndarray:
    """The sorted array of residual times at time 0."""
    servers, busy = int(queue.servers), np.sort(metric.residuals[metric.residuals > 0])
    parts = (
        np.zeros(servers - busy.size),
        np.minimum(ticks(busy, unit), LONGEST),
        np.full(bucket(servers) - servers, np.inf),
    )
    return np.concatenate(parts).astype(np.float32)
