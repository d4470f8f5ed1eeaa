"""A metric as it was on one path: the table of a replay, read by the metric's own `read`."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..model.checks import Floats
from ..model.metrics import AbstractMetric
from ..model.metrics.occupancy import AbstractTimeShare
from ..model.record import Backlog, Record

if TYPE_CHECKING:
    import pandas as pd


class Measured(NamedTuple):
    value: float
    readings: np.ndarray
    """Each customer's, in order of arrival. They are booleans for a share of arrivals."""


def measure(
    table: "pd.DataFrame", metric: AbstractMetric, clock: Callable[[Floats], Floats] = lambda times: times
) -> Measured | None:
    """Measure a long-run average on the table that `replay` gives. None for any other kind of metric.

    An average over time runs from the first arrival to the last, by a `clock` that may stop for some hours.
    """
    if not metric.is_steady_state:
        return None
    table = table.iloc[np.argsort(table["arrival"].to_numpy(), kind="stable")]
    arrivals = table["arrival"].to_numpy()
    record = _record(table)
    if isinstance(metric, AbstractTimeShare):
        readings = metric.read_backlog(_backlog(arrivals, table["departure"].to_numpy(), record.gap, metric.count))
    else:
        # A function of the user's may compute with JAX, whose float32 would blur the log's times.
        with jax.enable_x64(True):
            readings = np.asarray(metric.sample(record))
    if metric.is_per_arrival:
        return Measured(metric.of_sample(readings), readings)

    def watched(times: Floats) -> Floats:
        return clock(np.minimum(times, arrivals[-1]))

    begins = arrivals + metric.counts_from(record)
    total = np.sum(watched(begins + readings) - watched(begins))
    span = np.ptp(watched(arrivals[[0, -1]]))
    return Measured(float(total / span) if span else math.nan, readings)


def _record(table: "pd.DataFrame") -> Record:
    arrivals = table["arrival"].to_numpy()
    services = table["service"].to_numpy()
    waits = table["wait"].to_numpy()
    # Rounding restores the ties of decimal times, as when a wait of 0.1 and a service of 0.2 are not above 0.3.
    responses = (waits + np.where(table["outcome"] == "served", services, 0)).round(12)
    return Record(
        gap=np.diff(arrivals, append=arrivals[-1]),
        service=services,
        wait=waits,
        response=responses,
        lost=(table["outcome"] == "lost").to_numpy(),
        abandoned=(table["outcome"] == "abandoned").to_numpy(),
    )


def _backlog(arrivals: Floats, departures: Floats, gaps: Floats, count: int) -> Backlog:
    """After the nth arrival, `count` remain until the (n + 1 - count)th departure, or else until the next arrival."""
    # With a count of 0 that departure never comes, and with too few arrivals it is already past.
    in_order = np.concatenate([[-np.inf], np.sort(departures), [np.inf]])
    ranks = np.arange(1, arrivals.size + 1) + 1 - count
    lasting = np.maximum(in_order[np.maximum(ranks, 0) if count else -1] - arrivals, 0)
    # At one server, the work present lasts until the last of those present leaves.
    return Backlog(gaps, lasting, np.maximum.accumulate(departures) - arrivals)
