"""An estimate beside the replay of its log and the Erlang formula."""

import dataclasses
import math

import numpy as np
import pandas as pd

from ..estimate import estimate
from ..methods.choice import short_run_values
from ..model.checks import InputError
from ..model.laws.gamma import Exponential
from ..model.metrics import Abandonment, AbstractMetric, InSystemAtLeast, Loss, MeanBusy, MeanWait, WaitAbove
from ..model.queue import Queue
from ..result import Estimate

_SIMULATED_LOGS = 256
_LONGEST_SIMULATED = 2**20
_WORTH_A_WARNING = 1.5


@dataclasses.dataclass(frozen=True)
class Replayed:
    """A metric as it was in the replay. `count` is the number of customers, for a share of arrivals."""

    value: float
    count: int | None
    customers: int


def replayed(table: pd.DataFrame, metric: AbstractMetric) -> Replayed:
    """Measure a metric on a table from `replay`. Averages over time run from the first arrival to the last."""
    if isinstance(metric, Loss | Abandonment | WaitAbove):
        if isinstance(metric, WaitAbove):
            count = int((table["wait"] > metric.t).sum())
        else:
            count = int((table["outcome"] == ("lost" if isinstance(metric, Loss) else "abandoned")).sum())
        return Replayed(count / len(table), count, len(table))
    if isinstance(metric, MeanWait):
        return Replayed(float(table["wait"].mean()), None, len(table))
    arrivals, departures = table["arrival"].to_numpy(), table["departure"].to_numpy()
    first, last = arrivals.min(), arrivals.max()
    leave_queue, departures = np.minimum(arrivals + table["wait"].to_numpy(), last), np.minimum(departures, last)
    if isinstance(metric, InSystemAtLeast):
        changes = np.concatenate([arrivals, departures])
        order = np.argsort(changes, kind="stable")
        present = np.cumsum(np.where(order < arrivals.size, 1, -1))[:-1]
        total = np.diff(changes[order]) @ (present >= metric.k)
    else:
        total = np.sum(departures - leave_queue if isinstance(metric, MeanBusy) else leave_queue - arrivals)
    return Replayed(float(total / (last - first)) if last > first else math.nan, None, len(table))


def erlang(queue: Queue, metric: AbstractMetric) -> tuple[str, Estimate] | None:
    """The name and answer of the textbook formula: the same means, with every law taken as exponential."""
    if queue.waiting_room == 0:
        name = "Erlang B"
    else:
        name = "Erlang A" if queue.patience is not None else "Erlang C" if queue.waiting_room is None else "M/M/n/K"
    try:
        patience = queue._patience and Exponential(queue._patience.mean)
        gaps, service = Exponential(queue._mean_gap), Exponential(queue.service.mean)
        return name, estimate(Queue(gaps, service, queue.servers, queue.waiting_room, patience), metric, method="exact")
    except InputError:
        return None


def contradiction(queue: Queue, metric: AbstractMetric, result: Estimate, seen: Replayed) -> str | None:
    """A warning if the replay is far from the estimate, and outside all of many logs simulated from the model.

    Events come in clusters, so a Poisson test of their count would cry wolf.
    """
    low, high = result.interval
    if result.method == "exact" or not (seen.value > _WORTH_A_WARNING * high or seen.value < low / _WORTH_A_WARNING):
        return None
    customers = min(seen.customers, _LONGEST_SIMULATED)
    values = short_run_values(queue, metric, customers, _SIMULATED_LOGS, result.seed)
    values = result.value + (values - result.value) * math.sqrt(customers / seen.customers)
    if values.min() - 1e-9 * result.value <= seen.value <= values.max():
        return None
    return (
        f"the replay contradicts the model: it gives {seen.value:.3g}, outside the range of {_SIMULATED_LOGS} logs "
        f"simulated from the model ({max(values.min(), 0):.2g} to {values.max():.2g}). The log's gaps and durations "
        f"are not independent draws, so the estimate is probably too {'low' if seen.value > high else 'high'}"
    )
