"""An ensemble on the device: a stretch of rounds, and the weighted sums of what the metric reads in it."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ...engine.quantiles import QuantileTable
from ...engine.streams import Stream, exponentials_at
from ...model.laws import AbstractLaw
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.network import Network
from ...model.pieces import pieces_of
from ...model.trace import Trace
from ...model.varying import MOST_INTERVALS
from ...process.events.observables import AbstractEventObservable, Level, Readings, event_observable
from ...process.events.start import NOBODY, Present
from ...process.events.state import Purpose
from ...process.events.tables import NONE, network_tables
from ...process.events.times import END, LONGEST, host_duration
from ...process.events.units import common_cycle
from ...process.units import ticks
from .aim import Aim
from .ensemble import Ensemble, Limits, Shape, Splitting, Trail
from .redraw import AgeTable, Redraw
from .score import Score


class Window(NamedTuple):
    """The rounds that begin from `start` to `end` are measured. Times are in units."""

    start: Any
    middle: Any
    """The end of the early part, which is compared with the whole."""
    end: Any


class Sums(NamedTuple):
    """Weighted, over the window."""

    amounts: Any
    counts: Any
    early_amounts: Any
    missed: Any
    """Of the amounts: what the start leaves out. A path that took longer than the warm-up to build up could not have
    ended in the first part of the window."""
    interval_amounts: Any
    interval_counts: Any


class Stretch(NamedTuple):
    sums: Sums
    is_running: Array
    is_full: Array
    trail: Any
    """With no events. Only a pilot fetches this and what follows."""
    amounts: Array
    """[rounds, copies], not weighted."""


class EnsembleProgram(eqx.Module):
    splitting: Splitting
    observable: AbstractEventObservable
    window: Window
    interval_width: Any
    intervals: int = eqx.field(static=True)

    def with_parts(self, **parts: Any) -> "EnsembleProgram":
        """With other fields of `Splitting`."""
        return dataclasses.replace(self, splitting=dataclasses.replace(self.splitting, **parts))

    def within(self, window: Window) -> "EnsembleProgram":
        """For the long run. Each copy finishes at the window's end."""
        window = Window(*np.array(window, np.float32))
        limits = self.splitting.limits._replace(end=host_duration(float(window.end)))
        return dataclasses.replace(self.with_parts(limits=limits), window=window)

    def stretch(self, ensemble: Ensemble) -> tuple[Ensemble, Stretch]:
        later, trail = self.splitting.stretch(ensemble)
        shape = self.splitting.shape
        events = jax.tree.map(lambda column: column.reshape(-1, shape.steps).T, trail.events)
        kept = self.observable.init(1)
        _, readings = self.observable.read(kept and Level(trail.watched.ravel(), jnp.zeros(trail.watched.size)), events)
        amounts = readings.amounts.sum(axis=0)
        amounts = jnp.where(self.splitting.limits.ends_at_loss, jnp.minimum(amounts, 1), amounts)
        sums = self._sums(trail, readings, amounts, ensemble)
        is_running = (later.weights > 0).any()
        amounts = amounts.reshape(trail.weights.shape)
        return later, Stretch(sums, is_running, later.state.is_full.any(), trail._replace(events=None), amounts)

    def _sums(self, trail: Trail, readings: Readings, amounts: Array, ensemble: Ensemble) -> Sums:
        window = self.window
        times = trail.times.ravel()
        weights = jnp.where(times >= window.start, trail.weights.ravel(), 0)
        amounts = jnp.where(weights > 0, amounts * weights, 0)
        counts = jnp.zeros_like(weights) if readings.counts is None else readings.counts.sum(axis=0) * weights
        is_early = times < window.middle
        too_long = jnp.maximum(times - trail.origins.ravel() - window.start, 0)
        missed = abs(amounts) * too_long / (window.end - window.start)
        by_interval = self._by_interval(readings, weights, ensemble)
        return Sums(amounts.sum(), counts.sum(), (amounts * is_early).sum(), missed.sum(), *by_interval)

    def _by_interval(self, readings: Readings, weights: Array, ensemble: Ensemble) -> tuple[Array, Array]:
        nothing = jnp.zeros(self.intervals, jnp.float32)
        if not self.intervals:
            return nothing, nothing
        interval = readings.time.whole // self.interval_width
        if readings.counts is None:
            # A reading that stands for a stretch of time goes whole to the interval of a random spot in that stretch.
            numbers = jnp.arange(interval.size, dtype=jnp.uint32).reshape(interval.shape)
            spots = jnp.exp(-exponentials_at(ensemble.keys[0] ^ np.uint32(1), ensemble.round, numbers))
            into = readings.time.whole % self.interval_width + readings.time.fraction
            into += readings.delay + readings.length * spots
            interval += jnp.floor(into / self.interval_width).astype(jnp.int32)
        slots = nothing.at[interval % self.intervals]
        counts = nothing if readings.counts is None else slots.add(readings.counts * weights)
        return slots.add(jnp.where(weights > 0, readings.amounts * weights, 0)), counts


@jax.jit
def _first(splitting: Splitting, keys: Array) -> Ensemble:
    return splitting.first(keys)


def first_ensemble(program: EnsembleProgram, keys: NDArray[np.uint32], number: int) -> Ensemble:
    """The start of the ensemble of that number. Its keys are its own, so its copies may all be numbered from 0."""
    words = np.random.SeedSequence([*keys.ravel().tolist(), number]).generate_state(2 * (len(Stream) + 2))
    # The start is the same however often it is resampled, and need not be compiled again.
    shape = program.splitting.shape._replace(steps=0, rounds=0)
    return _first(program.with_parts(shape=shape).splitting, words.reshape(-1, 2))


@functools.partial(jax.jit, donate_argnums=1)
def run_stretch(program: EnsembleProgram, ensemble: Ensemble) -> tuple[Ensemble, Stretch]:
    return program.stretch(ensemble)


def ensemble_program(
    network: Network, metric: AbstractMetric, unit: float, aim: Aim, score: Score, shape: Shape
) -> EnsembleProgram:
    """For the long run it has no end, until it is given one by `within`."""
    ages = []

    def tabulated(law: AbstractLaw, unit: float) -> QuantileTable:
        ages.append(AgeTable(law, unit))
        return QuantileTable(pieces_of(law), unit)

    tables = network_tables(network, unit, tabulated)
    law_of = tables.law_of.copy()
    for row, kind in zip(law_of, network.classes.values(), strict=True):
        if isinstance(kind.arrivals, Trace) and kind.arrivals.durations is not None:
            row[Purpose.SERVICE] = NONE

    longest_round = np.float32(LONGEST)
    limits = Limits(END, END, longest_round, np.int32(0))
    present = NOBODY
    if isinstance(metric, OverflowBy):
        horizon = host_duration(ticks(np.array(metric.t), unit))
        # One tick on, so that a copy which stands at the horizon has had every event of that time.
        just_after = host_duration(horizon.on_host() + 2.0**-23)
        limits = Limits(just_after, just_after, longest_round, np.int32(1))
        present = Present(host_duration(ticks(metric.residuals[metric.residuals > 0], unit)))
        metric = OverflowBy(metric.t, of=metric.of)

    cycle = common_cycle(network) if metric.is_steady_state else None
    intervals = cycle.intervals if cycle and cycle.intervals <= MOST_INTERVALS else 0
    observable = event_observable(metric, network, unit)
    redraw = Redraw(law_of, np.int32(present.residuals.whole.size), tuple(ages))
    columns = tuple(sorted(observable.columns(intervals > 0)))
    splitting = Splitting(tables, aim.features, score, limits, redraw, present.residuals, shape, columns)
    window = Window(*np.array([0, 0, math.inf], np.float32))
    width = np.int32(round(cycle.width / unit) if cycle else 1)
    return EnsembleProgram(splitting, observable, window, width, intervals)
