"""A metric in each interval of a periodic cycle."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.moments import Moments
from ..engine.sampler import AbstractSampler
from ..engine.streams import Stream, exponentials
from ..engine.verdict import Verdict, judge
from ..model.checks import Floats
from ..model.metrics import Abandonment, AbstractMetric, Loss, MeanBusy, MeanWait, OverflowBy, WaitAbove
from ..model.queue import Queue
from ..model.varying import Periodic
from ..process.phases import Clock, Phases
from ..process.step import Customer, time_waited
from .gauges import Gauge


def is_per_arrival(kind: type[AbstractMetric]) -> bool:
    return kind in (Abandonment, Loss, MeanWait, WaitAbove)


def count(phases: Phases | None) -> int:
    return phases.speeds.size if phases and phases.kind is Periodic else 0


def spots(keys: Array, replications: Array, first: Array | int, rows: int) -> Array:
    """A uniform for each customer."""
    return jnp.exp(-exponentials(keys[Stream.PHASES], replications, 2**31 - 1 - first - rows, rows))


def split(
    phases: Phases, seen: Clock, gauge: Gauge, readings: Array, block: Customer, offered: Array, spots: Array
) -> Array:
    """Readings summed for each interval, as [intervals, replications].

    A reading that stands for a stretch of time goes whole to the interval of a random spot in that stretch.
    """
    delays = jnp.zeros_like(readings) if is_per_arrival(gauge.kind) else spots * readings
    if gauge.kind is MeanBusy:
        delays = time_waited(offered, block) + spots * block.service
        readings = readings * block.service
    passed = jnp.ceil(jnp.maximum(delays - seen.left, 0) / phases.stays[0]) % count(phases)
    intervals, lanes = (seen.phase + passed.astype(jnp.int32)) % count(phases), readings.shape[-1]
    return (
        jnp.zeros((count(phases), lanes), jnp.float32).at[intervals, jnp.arange(lanes, dtype=jnp.int32)].add(readings)
    )


def shares(queue: Queue, metric: AbstractMetric) -> Floats:
    """What to divide each row of `split` by to put it on the scale of the whole cycle's reading. Empty if no cycle."""
    if not isinstance(queue.arrivals, Periodic) or isinstance(metric, OverflowBy):
        return np.zeros(0)
    if is_per_arrival(type(metric)):
        return queue.arrivals.arrival_shares
    return queue.arrivals.phase_shares * (queue.offered_load if isinstance(metric, MeanBusy) else 1)


def verdicts(
    sampler: AbstractSampler, moments: Moments, answer: int, confidence: float, first: int, shares: Floats
) -> list[Verdict | None]:
    """Verdicts on the columns from `first` on, each over its share. None for an interval with no arrivals."""

    def verdict(column: int, share: float) -> Verdict:
        whole = judge(sampler, moments, answer, confidence, column)
        shift = math.log(share)
        return dataclasses.replace(whole, log_value=whole.log_value - shift, log_upper=whole.log_upper - shift)

    return [verdict(first + i, share) if share else None for i, share in enumerate(shares)]
