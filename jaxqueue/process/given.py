"""The state from which `OverflowBy` is asked."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.lookup import bucket
from ..engine.quantiles import LONGEST
from ..engine.streams import Streams
from ..model.checks import Floats
from ..model.metrics import OverflowBy
from ..model.queue import Queue
from .units import ticks


class GivenStart(eqx.Module):
    """The same residual times in every replication."""

    times: np.ndarray
    """Sorted, with zeros for idle servers and infinities for padding."""

    def __init__(self, queue: Queue, metric: OverflowBy | None, unit: float) -> None:
        """With no metric, every server is idle."""
        residuals = np.zeros(0) if metric is None else metric.residuals
        servers = int(queue.servers)
        busy = np.minimum(ticks(np.sort(residuals[residuals > 0]), unit), LONGEST)
        padding = np.full(bucket(servers) - servers, np.inf)
        self.times = np.concatenate([np.zeros(servers - busy.size), busy, padding]).astype(np.float32)

    def residuals(self, streams: Streams) -> Array:
        return jnp.broadcast_to(self.times[:, None], (self.times.size, streams.width))


def still_needed(queue: Queue, metric: OverflowBy, times: Floats) -> Floats:
    """The servers that the given customers have left free by each time."""
    return queue.servers - metric.residuals.size + 1.0 * np.searchsorted(np.sort(metric.residuals), times, side="right")


def departures(metric: OverflowBy, count: int) -> Floats:
    """Up to `count` of the times at which given customers leave before the horizon. A loss is likeliest just before."""
    times = metric.residuals[(metric.residuals > 0) & (metric.residuals < metric.t)]
    return np.unique(np.quantile(times, np.linspace(0, 1, count), method="higher")) if times.size else times
