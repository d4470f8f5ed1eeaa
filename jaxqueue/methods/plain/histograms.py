"""Many thresholds of one time for little more than the price of one.

Summing each threshold's readings apart takes a pass over the customers for each. Instead, each customer is ranked among
the thresholds and adds to that one bin, and the bins are cumulated once, when the replication ends.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ...engine.streams import Streams
from ...model.metrics.shares import AbstractTimeAbove
from ...process.observables import AbstractObservable, RecordObservable
from ...process.rollout import Step
from .. import intervals
from .program import Parts, PlainProgram, Sums, Totals

_FEWEST = 8
"""With fewer thresholds, their own sums are as quick."""
_PADDED_TO = 32
"""A histogram has a multiple of this many thresholds, so that most runs of a search share one compilation."""
_MOST = 128
"""In one histogram. Ranking compares with each threshold, which beats a binary search at this size, but is unrolled."""


class Histogram(eqx.Module):
    """How many customers' times pass 0, 1, ... of some rising `thresholds`. `metric` says which time."""

    metric: AbstractTimeAbove
    thresholds: np.ndarray

    def add(self, counts: Array, step: Step) -> Array:
        """`counts` is [thresholds + 1, intervals of a cycle or 1, replications]. XLA adds to it in place."""
        outcome = step.outcome
        times = self.metric.time_of(outcome.record)
        _, parts, width = counts.shape
        bins = sum((times > self.thresholds[each]).astype(jnp.int32) for each in range(self.thresholds.size))
        if parts > 1:
            bins = bins * parts + step.inputs.clock.phase % parts
        places = bins * width + jnp.arange(width, dtype=jnp.int32)
        weights = 1.0 if outcome.weights is None else jnp.broadcast_to(outcome.weights, places.shape).ravel()
        cells = counts.ravel().at[places.ravel()]
        return cells.add(weights, mode="promise_in_bounds", wrap_negative_indices=False).reshape(counts.shape)


class _Gathered(NamedTuple):
    sums: Sums
    counts: tuple[Array, ...]


class HistogramTotals(NamedTuple):
    """The observer `Totals`, with some of its observables left to histograms."""

    others: Totals
    histograms: tuple[Histogram, ...]

    @property
    def observables(self) -> tuple[AbstractObservable, ...]:
        return self.others.observables

    def init(self, state: Any, streams: Streams) -> Any:
        held: Any = self.others.init(state, streams)
        parts = max(intervals.count(self.others.cycle), 1)
        shapes = [(each.thresholds.size + 1, parts, streams.width) for each in self.histograms]
        return held._replace(sums=_Gathered(held.sums, tuple(jnp.zeros(shape, jnp.float32) for shape in shapes)))

    def observe(self, held: Any, step: Step) -> Any:
        counts = tuple(each.add(own, step) for each, own in zip(self.histograms, held.sums.counts, strict=True))
        later: Any = self.others.observe(held._replace(sums=held.sums.sums), step)
        return later._replace(sums=_Gathered(later.sums, counts))


class HistogramProgram(PlainProgram):
    """Fetches just what the `PlainProgram` that it replaces would."""

    rows: np.ndarray | None
    """For each answer, its row among the other observables' and then each histogram's."""

    def fetch(self, keys: NDArray[np.uint32], first: int) -> Parts:
        # The rows stay on the host, so that another number of thresholds seldom needs another compilation.
        parts = PlainProgram.fetch(dataclasses.replace(self, rows=None), keys, first)
        return Parts(*map(self._as_sums, parts))

    def bytes_per_lane(self) -> int:
        return PlainProgram.bytes_per_lane(dataclasses.replace(self, rows=None))

    def _as_sums(self, gathered: _Gathered) -> Sums:
        rows = np.asarray(self.rows)
        sums: Any = gathered.sums
        above = np.concatenate([np.cumsum(counts[:0:-1], axis=0)[::-1] for counts in gathered.counts])
        readings: Any = np.concatenate([sums.readings, above.sum(axis=1)])[rows]
        by_interval: Any = None
        if sums.by_interval is not None:
            by_interval = np.concatenate([sums.by_interval.reshape(-1, *above.shape[1:]), above])[rows]
            by_interval = by_interval.reshape(-1, above.shape[-1])
        return gathered.sums._replace(readings=readings, by_interval=by_interval)


def with_histograms(program: Any) -> Any:
    """The same program, made quicker if it is a `PlainProgram` that reads many thresholds of one time."""
    if type(program) is not PlainProgram or type(program.totals) is not Totals:
        return program
    observables: Sequence[Any] = program.totals.observables
    groups = _groups(observables)
    if not groups:
        return program
    others = sorted(set(range(len(observables))).difference(*groups))
    rows = np.zeros(len(observables), np.int32)
    rows[others] = range(len(others))
    first_row = len(others)
    histograms = []
    for group in groups:
        metrics = [observables[place].metric for place in group]
        padding = [np.inf] * (-len(group) % _PADDED_TO)
        histograms.append(Histogram(metrics[0], np.array([metric.t for metric in metrics] + padding, np.float32)))
        rows[group] = first_row + np.arange(len(group))
        first_row += len(group) + len(padding)
    kept = program.totals._replace(observables=tuple(observables[place] for place in others))
    totals: Any = HistogramTotals(kept, tuple(histograms))
    return HistogramProgram(program.sizes, program.process, program.source, totals, program.edges, rows)


def _groups(observables: Sequence[Any]) -> list[list[int]]:
    """The places of the observables for each histogram, by rising threshold. The first stays, as `Totals` needs one."""
    alike: dict[tuple[type, str | None], list[int]] = {}
    for place, each in enumerate(observables):
        if place and type(each) is RecordObservable and isinstance(each.metric, AbstractTimeAbove):
            alike.setdefault((type(each.metric), each.metric.of), []).append(place)
    groups = []
    for places in alike.values():
        if len(places) >= _FEWEST:
            places.sort(key=lambda place: float(observables[place].metric.t))
            groups += [places[first : first + _MOST] for first in range(0, len(places), _MOST)]
    return groups
