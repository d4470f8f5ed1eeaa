"""An estimate beside the replay of its log and the Erlang formula."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...engine.streams import Stream
from ...estimate import estimate
from ...methods.plain import short_run_values
from ...model.checks import Floats, InputError
from ...model.laws import AbstractLaw
from ...model.metrics import Abandonment, AbstractMetric, Loss, MeanBusy, MeanQueueLength, MeanWait, WaitAbove
from ...model.queue import Queue
from ...paths.replay import draws
from ...result import Estimate
from ...theory.levels import level_of
from ...theory.textbook import erlang_model, erlang_name
from ..reading.log import Log

if TYPE_CHECKING:
    import pandas as pd

ENOUGH_EVENTS = 20

_STRETCHES = 20
_SIMULATED_LOGS = 256
_LONGEST_SIMULATED = 2**20
_WORTH_A_WARNING = 1.5


@dataclasses.dataclass(frozen=True)
class Replayed:
    """A metric as it was in the replay.

    A share of arrivals has the `count` of them, and a `std_error` from the spread among stretches of the log.
    A replay `by_window` starts each window of a filter empty, so it runs low and cannot show a model to be too high.
    """

    value: float
    count: int | None
    customers: int
    std_error: float = math.nan
    by_window: bool = False


def durations_for(log: Log, service: AbstractLaw, seed: int) -> Floats:
    """The log's durations or, if it has none, draws from `service`."""
    return draws(service, log.usable, seed, Stream.SERVICES) if log.durations is None else log.durations


def replayed(table: "pd.DataFrame", metric: AbstractMetric, log: Log) -> Replayed | None:
    """Measure a metric on the table of a log's replay, if it is a long-run average."""
    seen = _measured(table, metric, log)
    return seen and dataclasses.replace(seen, by_window=log._hours is not None)


def _measured(table: "pd.DataFrame", metric: AbstractMetric, log: Log) -> Replayed | None:
    """Averages over time run from the first arrival to the last, but for the hours that a filter left out."""
    if isinstance(metric, Loss | Abandonment | WaitAbove):
        outcome = "lost" if isinstance(metric, Loss) else "abandoned"
        hits = (table["wait"] > metric.t if isinstance(metric, WaitAbove) else table["outcome"] == outcome).to_numpy()
        parts = [part.mean() for part in np.array_split(hits[log._order], min(_STRETCHES, hits.size))]
        error = float(np.std(parts, ddof=1)) / math.sqrt(len(parts))
        return Replayed(float(hits.mean()), int(hits.sum()), hits.size, error)
    if isinstance(metric, MeanWait):
        return Replayed(float(table["wait"].mean()), None, len(table))

    def offsets(times: Floats) -> Floats:
        """Those of the latest arrival, so that windows follow summer time."""
        latest = np.searchsorted(arrivals[log._order], times, side="right") - 1
        return np.broadcast_to(log._offsets, arrivals.shape)[log._order[latest]]

    def watched(times: Floats) -> Floats:
        """On a clock that stops at the last arrival, and between windows."""
        times = np.minimum(times, arrivals.max())
        return times if log._hours is None else log._hours.open_before(times + offsets(times))

    arrivals, departures = table["arrival"].to_numpy(), table["departure"].to_numpy()
    if isinstance(metric, MeanBusy | MeanQueueLength):
        leave_queue = watched(arrivals + table["wait"].to_numpy())
        total: Any = np.sum(
            watched(departures) - leave_queue if isinstance(metric, MeanBusy) else leave_queue - watched(arrivals)
        )
    elif level := level_of(metric):
        changes = np.concatenate([arrivals, departures])
        order = np.argsort(changes, kind="stable")
        begins, ends, arrives = changes[order[:-1]], changes[order[1:]], order[:-1] < arrivals.size
        if level.time:
            # At one server, the work present lasts until the last of those present leaves.
            clear = np.maximum.accumulate(np.where(arrives, departures[order[:-1] % arrivals.size], -np.inf))
            ends = np.clip(clear - level.time, begins, ends)
        total = (watched(ends) - watched(begins)) @ (np.cumsum(np.where(arrives, 1, -1)) > level.behind)
    else:
        return Replayed(1.0, None, len(table)) if getattr(metric, "k", None) == 0 else None
    span = np.ptp(watched(np.array([arrivals.min(), arrivals.max()])))
    return Replayed(float(total / span) if span else math.nan, None, len(table))


def erlang(queue: Queue, metric: AbstractMetric) -> tuple[str, Estimate] | None:
    """The name and answer of the textbook formula: the same means, with every law taken as exponential."""
    try:
        return erlang_name(queue), estimate(erlang_model(queue), metric, method="exact")
    except InputError:
        return None


def _side(result: Estimate, seen: Replayed) -> str | None:
    """Says "low" or "high" if the estimate is that by enough to matter."""
    low, high = result.interval
    if seen.value > _WORTH_A_WARNING * high:
        return "low"
    return "high" if seen.value < low / _WORTH_A_WARNING and not seen.by_window else None


def miss(result: Estimate, seen: Replayed) -> str | None:
    """The side on which any model's share of arrivals is both far from the replay's and past its noise."""
    # A single cluster of events is all noise by the stretches' account, yet a model may all but rule it out.
    is_past_noise = abs(seen.value - result.value) > 2 * seen.std_error or seen.value > 10 * result.interval[1]
    return _side(result, seen) if (seen.count or 0) >= ENOUGH_EVENTS and is_past_noise else None


def contradiction(queue: Queue, metric: AbstractMetric, result: Estimate, seen: Replayed) -> str | None:
    """A warning if the replay is far from the estimate, and outside all of many logs simulated from the model.

    Events come in clusters, so a Poisson test of their count would cry wolf.
    """
    if not (side := _side(result, seen)):
        return None
    customers = min(seen.customers, _LONGEST_SIMULATED)
    values = short_run_values(queue, metric, customers, _SIMULATED_LOGS, result.seed)
    values = result.value + (values - result.value) * math.sqrt(customers / seen.customers)
    if values.min() - 1e-9 * result.value <= seen.value <= values.max():
        return None
    return (
        f"the replay contradicts the model: it gives {seen.value:.3g}, outside the range of {_SIMULATED_LOGS} logs "
        f"simulated from the model ({max(values.min(), 0):.2g} to {values.max():.2g}). The log's gaps and durations "
        f"are not independent draws, so the estimate is probably too {side}"
    )
