"""Plain simulation: independent replications, each warmed up and then averaged over many customers."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ..engine.kernel import active_kernel
from ..engine.lookup import bucket
from ..engine.moments import Moments
from ..engine.sampler import LANES, AbstractSampler, width_for
from ..engine.streams import Stream, numbered
from ..engine.verdict import Verdict
from ..model.checks import Floats
from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from ..process.blocks import BLOCK, admit_block, blocks_for, span_for
from ..process.phases import Clock
from ..process.sources import Tables
from ..process.start import Start
from ..process.step import State, is_served
from ..process.units import unit_of
from . import intervals
from .gauges import Gauge, log_scale, reads_yes_or_no
from .method import outspends
from .scorer import Passage, Rider
from .warm_up import WarmUpBias

LONGEST_WARM_UP = 2**21
_SHORTEST_STRETCH = 4096
_STRETCHES = 4
_LEAST_SPAN = 4
"""Fewer blocks at a time leave a sixth of a CPU's time to XLA's calls."""


class Plan(NamedTuple):
    tables: Tables
    start: Start
    gauges: tuple[Gauge, ...]
    ends: np.ndarray
    """The span at which the warm-up ends, then the first stretch of measuring, then the replication."""
    rider: Rider | None = None


class Carry(NamedTuple):
    state: State
    kept: tuple[Array | None, ...]
    sums: Array
    """Any rider's rows, one for each gauge and for each gauge and periodic interval, the number unserved, the time."""
    clock: Clock | None
    held: Any = None


@functools.partial(jax.jit, static_argnames=("span", "width", "kernel"))
def run_crude(plan: Plan, keys: Array, first: Array, *, span: int, width: int, kernel: str) -> Array:
    """`Carry.sums` over each of the three parts of a replication, which goes `span` blocks at a time."""
    replications = numbered(first, width)
    servers = plan.start.sorted(plan.start.draw(keys[Stream.START], replications, kernel), kernel)
    phases, rider = plan.tables.phases, plan.rider
    zeros = jnp.zeros((_ridden(plan) + len(plan.gauges) * (1 + intervals.count(phases)) + 2, width), jnp.float32)

    def run_block(index: Array, carry: Carry) -> Carry:
        block = plan.tables.block(keys, replications, index * span, kernel, span)
        clock, block, seen = plan.tables.timed(carry.clock, block, keys, replications)
        state, offered = admit_block(carry.state, block, kernel)
        read = [gauge.read(kept, block, offered, kernel) for gauge, kept in zip(plan.gauges, carry.kept, strict=True)]
        rows = [readings for _, readings in read] + [~is_served(offered, block), block.gap]
        sums = jnp.stack([row.astype(jnp.float32).sum(axis=0) for row in rows])
        if phases and seen and intervals.count(phases):
            spots = intervals.spots(keys, replications, index * BLOCK, BLOCK)
            pairs = zip(plan.gauges, rows, strict=False)
            parts = [intervals.split(phases, seen, gauge, row, block, offered, spots) for gauge, row in pairs]
            sums = jnp.vstack([sums[:-2], *parts, sums[-2:]])
        held = None
        if rider is not None:
            passage = Passage(keys, replications, index, carry.state, block, offered, rows[0])
            held, derivatives = rider.follow(carry.held, passage)
            sums = jnp.vstack([derivatives, sums])
        return Carry(state, tuple(kept for kept, _ in read), carry.sums + sums, clock, held)

    def run_part(carry: Carry, part: Array) -> tuple[Carry, Array]:
        carry = lax.fori_loop(part[0], part[1], run_block, carry._replace(sums=zeros))
        return carry, carry.sums

    kept = tuple(gauge.begin(servers, kernel) for gauge in plan.gauges)
    parts = jnp.stack([jnp.append(np.int32(0), plan.ends[:-1]), plan.ends], axis=1)
    clock = phases.at_arrival(keys[Stream.PHASES], replications) if phases else None
    held = None if rider is None else rider.begin(servers)
    return lax.scan(run_part, Carry(plan.tables.with_empty_room(servers), kept, zeros, clock, held), parts)[1]


def _ridden(plan: Plan) -> int:
    return 0 if plan.rider is None else 2 * plan.rider.directions


class CrudeSampler(AbstractSampler):
    """Any number of metrics from one run.

    `budgets` gives, for each metric that another sampler could answer, the most customers worth spending on it for a
    relative variance of 1. `measured` overrides the number of customers measured in each replication.
    """

    name = "crude"

    def __init__(
        self,
        queue: Queue,
        metrics: Sequence[AbstractMetric],
        memory: WarmUpBias,
        warm_up: float,
        budgets: Sequence[float] | None = None,
        *,
        unserved: float | None = None,
        measured: int | None = None,
        unit: float | None = None,
    ) -> None:
        self._queue, self._metrics, self._memory, self._budgets = queue, metrics, memory, budgets
        self.answers = len(metrics)
        self._unit, self._measured = unit or unit_of(queue), measured
        self._start_load = memory.start_load(unserved)
        gauges = tuple(Gauge(metric, self._unit) for metric in metrics)
        rows = int(queue.servers) + (queue.waiting_room or 0) + sum(gauge.rows for gauge in gauges)
        # Riders and the clock of varying arrivals follow a block at a time.
        span = max(span_for(bucket(rows)), _LEAST_SPAN) if measured is None and queue.is_renewal else 1
        self._warm_up = BLOCK * blocks_for(min(max(warm_up, 1), LONGEST_WARM_UP), span)
        self._stretch = max(self._warm_up, _SHORTEST_STRETCH * (2 if span > 1 else 1))
        if measured is not None:
            self._stretch = BLOCK * blocks_for(measured / _STRETCHES, span)
        self.customers = self._warm_up + _STRETCHES * self._stretch
        self.work = self.customers * (1 + queue.servers / 300)
        # Long replications go few at a time, so that a chunk is soon done.
        self.width = width_for(128 if self.customers * (1 + rows / 1000) < 2**18 else LANES, 8 * (rows + span * BLOCK))
        ends = np.array([self._warm_up, self._warm_up + self._stretch, self.customers], np.int32) // (span * BLOCK)
        start = Start(queue, self._start_load, self._unit)
        self._plan = jax.device_put(Plan(Tables(queue, self._unit), start, gauges, ends))
        self._static = {"span": span, "width": self.width, "kernel": active_kernel()}

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        """Columns: the answers, each one's drift in the first stretch, any `parts`, the share unserved, the probes."""
        return self.run_ridden(keys, first)[:2]

    def carrying(self, rider: Rider) -> Self:
        """The same sampler, for `run_ridden`."""
        twin = copy.copy(self)
        twin._plan = self._plan._replace(rider=jax.device_put(rider))
        return twin

    def run_ridden(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats, Floats]:
        """`run`, and the means of the rider's rows."""
        sums = run_crude(self._plan, keys, np.uint32(first), **self._static)
        ridden, (warming, early, late) = np.split(np.asarray(sums, np.float64), [_ridden(self._plan)], axis=1)
        means = (early + late) / (_STRETCHES * self._stretch)
        drifts = early / self._stretch - means
        probes = self._memory.probes(warming[-1] * self._unit)
        columns = np.vstack([means[: self.answers], drifts[: self.answers], means[self.answers : -1], *probes])
        return np.zeros(self.width), columns, ridden[1:].sum(axis=0) / (_STRETCHES * self._stretch)

    def bias(self, moments: Moments, answer: int) -> float:
        predicted = self._memory.bias(moments.mean[-2:], self._start_load, moments.mean[-3])
        # A check that needs no theory: the first stretch after the warm-up must agree with the rest.
        return predicted + moments.clear_share(self.answers + answer, answer)

    def refined(self, moments: Moments) -> "CrudeSampler | None":
        if self._warm_up >= LONGEST_WARM_UP:
            return None
        warm_up = max(4 * self._warm_up, _SHORTEST_STRETCH)
        measured = self._measured and self._measured * warm_up // self._warm_up
        arguments = self._queue, self._metrics, self._memory, warm_up, self._budgets
        return CrudeSampler(*arguments, unserved=moments.mean[-3], measured=measured)

    def is_hopeless(self, moments: Moments, answer: int) -> bool:
        return self._budgets is not None and outspends(moments, answer, self.customers, self._budgets[answer])

    def log_scale(self, answer: int) -> float:
        return log_scale(self._metrics[answer], self._queue, self._unit)

    def parts(self, moments: Moments, answer: int, confidence: float) -> list[Verdict | None]:
        shares = intervals.shares(self._queue, self._metrics[answer])
        return intervals.verdicts(self, moments, answer, confidence, 2 * self.answers + answer * shares.size, shares)

    def unseen(self, moments: Moments, answer: int) -> float:
        # Stretches a warm-up long are about independent. At worst, one that differs does so for all of its customers.
        trials = moments.count * max(_STRETCHES * self._stretch // self._warm_up, 1)
        if reads_yes_or_no(self._metrics[answer]):
            return 1 / trials
        return math.exp(-self.log_scale(answer)) / trials if self._metrics[answer].is_probability else math.inf
