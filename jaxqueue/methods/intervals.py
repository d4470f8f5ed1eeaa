"""A metric in each interval of a periodic cycle."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.moments import Moments
from ..engine.sampler import AbstractSampler
from ..engine.scatter import add_to_cells
from ..engine.streams import Stream, Streams
from ..engine.verdict import Verdict, judge
from ..model.checks import Floats
from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from ..model.varying import Periodic
from ..process.observables import AbstractObservable, counts_services
from ..process.phases import Clock, Phases
from ..process.rollout import Step

_LAST_POSITION = 2**31 - 1
"""Spots are drawn backward from here in the stream of phases, whose own draws count up from 0."""


def count(phases: Phases | None) -> int:
    return phases.speeds.size if phases and phases.kind is Periodic else 0


def spots(streams: Streams, first: Array | int, rows: int) -> Array:
    """A uniform for each customer."""
    return jnp.exp(-streams.exponentials(Stream.PHASES, _LAST_POSITION - first - rows, rows))


def split(phases: Phases, clock: Clock, amounts: Array, delays: Array) -> Array:
    """Amounts summed by the interval in which each falls, `delays` after its arrival, as [intervals, replications]."""
    passed = jnp.ceil(jnp.maximum(delays - clock.left, 0) / phases.stays[0]) % count(phases)
    intervals = (clock.phase + passed.astype(jnp.int32)) % count(phases)
    return add_to_cells(jnp.zeros((count(phases), amounts.shape[-1]), jnp.float32), intervals, amounts)


def sums(phases: Phases, observables: Sequence[AbstractObservable], readings: Sequence[Array], step: Step) -> Array:
    """The `split` of each observable's readings in a step, one under another.

    A reading that stands for a stretch of time goes whole to the interval of a random spot in that stretch.
    """
    rows = len(readings[0])
    uniforms = spots(step.streams, step.number * rows, rows)

    def one(observable: AbstractObservable, own: Array) -> Array:
        if observable.metric.is_per_arrival:
            return split(phases, step.inputs.clock, own, jnp.zeros_like(own))
        delays, lengths = observable.spans(step.outcome, own)
        return split(phases, step.inputs.clock, lengths, delays + uniforms * lengths)

    return jnp.vstack([one(*pair) for pair in zip(observables, readings, strict=True)])


def shares(queue: Queue, metric: AbstractMetric, unit: float = 1.0) -> Floats:
    """What to divide each row of `split` by to put it on the scale of the whole cycle's reading. Empty if no cycle."""
    if not isinstance(queue.arrivals, Periodic) or not metric.is_steady_state:
        return np.zeros(0)
    if metric.is_per_arrival:
        return queue.arrivals.arrival_shares
    return queue.arrivals.phase_shares * (queue.service.mean / unit if counts_services(metric, queue) else 1)


def verdicts(
    sampler: AbstractSampler, moments: Moments, answer: int, confidence: float, shares: Floats
) -> list[Verdict | None]:
    """Verdicts on an answer's columns of the group "intervals". None for an interval with no arrivals."""

    def verdict(interval: int, share: float) -> Verdict:
        column = moments.groups["intervals"].start + answer * shares.size + interval
        whole = judge(sampler, moments, answer, confidence, column)
        shift = math.log(share)
        return dataclasses.replace(whole, log_value=whole.log_value - shift, log_upper=whole.log_upper - shift)

    return [verdict(interval, share) if share else None for interval, share in enumerate(shares)]
