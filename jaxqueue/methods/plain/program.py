"""A plain replication on the device: a rollout in three parts, each with its sums of readings."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.program import AbstractProgram, Sizes
from ...engine.streams import Streams, make_keys
from ...engine.twins import EXAMPLE_WIDTH, Handler, Twins
from ...process.blocks import BLOCK
from ...process.observables import AbstractObservable
from ...process.phases import Phases
from ...process.rollout import Carry, Process, Source, Step, begin, rollout
from .. import intervals
from ..scorer import DerivativeAccumulator, Derivatives, Differentiated
from . import fused


class Sums(NamedTuple):
    """Over one part of a replication. Replications are the last axis."""

    readings: Array
    """A row for each observable."""
    by_interval: Array | None
    """A row for each observable and each interval of a periodic cycle."""
    unserved: Array
    time: Array
    derivatives: Derivatives | None
    """Of the first observable's readings."""


class Parts(NamedTuple):
    warm_up: Sums
    early: Sums
    """The first stretch of measuring. If the start still shows, it differs from the rest."""
    late: Sums


class _Held(NamedTuple):
    kept: tuple[Any, ...]
    """By each observable."""
    accumulated: Any
    """By the derivative accumulator."""
    sums: Sums


class Totals(NamedTuple):
    """The observer that adds up readings."""

    observables: tuple[AbstractObservable, ...]
    cycle: Phases | None = None
    """The arrivals, if they are periodic and each interval is to have its own sums."""
    derivative: DerivativeAccumulator | None = None

    def init(self, state: Any, streams: Streams) -> _Held:
        def zeros(*shape: int) -> Array:
            return jnp.zeros((*shape, streams.width), jnp.float32)

        count = len(self.observables)
        by_interval = None if self.cycle is None else zeros(count * intervals.count(self.cycle))
        derivatives = accumulated = None
        if self.derivative is not None:
            derivatives = Derivatives(zeros(self.derivative.directions), zeros(self.derivative.directions))
            accumulated = self.derivative.init(state.servers)
        kept = tuple(observable.init(state, streams) for observable in self.observables)
        return _Held(kept, accumulated, Sums(zeros(count), by_interval, zeros(), zeros(), derivatives))

    def observe(self, held: _Held, step: Step) -> _Held:
        outcome = step.outcome
        pairs = zip(self.observables, held.kept, strict=True)
        kept, readings = zip(*(observable.read(own, outcome, step.streams) for observable, own in pairs), strict=True)
        by_interval = None if self.cycle is None else intervals.sums(self.cycle, self.observables, readings, step)
        accumulated = derivatives = None
        if self.derivative is not None:
            accumulated, derivatives = self.derivative.observe(held.accumulated, step, readings[0])
        unserved = (~outcome.record.served).astype(jnp.float32)
        sums = Sums(
            readings=jnp.stack([each.sum(axis=0) for each in readings]),
            by_interval=by_interval,
            unserved=(unserved if outcome.weights is None else unserved * outcome.weights).sum(axis=0),
            time=outcome.record.gap.sum(axis=0),
            derivatives=derivatives,
        )
        return _Held(kept, accumulated, jax.tree.map(jnp.add, held.sums, sums))


class PlainProgram(AbstractProgram):
    process: Process
    source: Source
    totals: Totals
    edges: np.ndarray
    """The step at which each of the `Parts` begins, and then the one at which the last ends."""

    def run(self, streams: Streams) -> Parts:
        if streams.kernel == "jax" or not self._is_fused:
            return self.defined(streams)
        return PLAIN(streams.kernel, self, streams.keys, streams.replications)

    @property
    def _is_fused(self) -> bool:
        totals = self.totals
        is_bare = type(totals) is Totals and totals.cycle is None and totals.derivative is None
        return is_bare and fused.covers(self.process, self.source, totals.observables)

    def defined(self, streams: Streams) -> Parts:
        """A step at a time. For the commonest models and metrics, one kernel does all of this."""
        observers = {"totals": self.totals}
        start = begin(self.process, self.source, observers, streams, self.edges[0])
        nothing = start.observed["totals"].sums
        is_running = None if self._is_running(start) is None else self._is_running

        def run_part(carry: Carry, stop: Array) -> tuple[Carry, Sums]:
            carry = carry._replace(observed={"totals": carry.observed["totals"]._replace(sums=nothing)})
            carry = rollout(self.process, self.source, observers, streams, carry, stop, is_running)
            return carry, carry.observed["totals"].sums

        # One scan, rather than three calls, compiles the rollout once.
        _, stacked = lax.scan(run_part, start, jnp.asarray(self.edges[1:]))
        return Parts(*(jax.tree.map(lambda rows, part=part: rows[part], stacked) for part in range(3)))

    def _is_running(self, carry: Carry) -> Any:
        """A question with a horizon is alone in its run."""
        return self.totals.observables[0].is_running(carry.observed["totals"].kept[0])

    def differentiated(self, streams: Streams) -> Differentiated:
        """The chunk as a pure function needs it. A step with derivatives is one block."""
        parts = self.run(streams)
        measured = (BLOCK * (self.edges[-1] - self.edges[1])).astype(jnp.float32)
        means = jax.tree.map(lambda early, late: (early + late) / measured, parts.early, parts.late)
        zeros = jnp.zeros(streams.width, jnp.float32)
        return Differentiated(zeros, means.readings[0], zeros, means.derivatives)


def _defined(program: PlainProgram, keys: Array, replications: Array) -> Parts:
    return program.defined(Streams(keys, replications, "jax"))


def _natively(call: Handler, program: Any, keys: Array, replications: Array) -> Parts:
    observables = program.totals.observables
    parts = fused.sums(call, program.process, program.source, observables, program.edges, keys, replications)
    return Parts(*(Sums(rows[2:], None, unserved=rows[0], time=rows[1], derivatives=None) for rows in parts))


def _example() -> tuple[PlainProgram, np.ndarray, np.ndarray]:
    process, source, observables = fused.example()
    edges = np.array([0, 1, 2, 4], np.int32)
    program = PlainProgram(Sizes(EXAMPLE_WIDTH, "jax"), process, source, Totals(observables), edges)
    return program, make_keys(0), np.arange(EXAMPLE_WIDTH, dtype=np.uint32)


PLAIN = Twins("JaxqueuePlain", _defined, _natively, _example)
