"""What the tilted samplers share on the host: the plan of the past, and the check on its start."""

import abc
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments
from ...engine.sampler import AbstractSampler, width_for
from ...model.checks import Floats
from ...model.metrics import AbstractMetric, Loss, WaitAbove
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.blocks import BLOCK, blocks_for, span_for
from ...process.sources import Tables
from ...process.start import Start
from ...process.units import unit_of
from ...theory.decay import BuildUp
from ..gauges import Gauge, log_scale
from ..scorer import Scorer
from ..warm_up import WarmUpBias
from .aim import Aim
from .past import Plan

MOST_STORED = 2**20
MOST_LEAD = 2**22
TILTED_STEP = 8
"""The cost of a tilted customer, in plain ones."""
HARD = 1e4
"""The penalty when a shortfall rules the event out."""

compiled = functools.partial(jax.jit, static_argnames=("capacity", "width", "kernel"))


class Result(NamedTuple):
    log_ratios: Array
    """Rows whose sum is the log weight."""
    readings: Array
    """A row for each answer, then any of the sampler's own, then any score of the first answer in each direction."""
    start_age: Array

    def scored(self, scores: Array | None) -> "Result":
        return self if scores is None else self._replace(readings=jnp.vstack([self.readings, scores]))


@dataclasses.dataclass(frozen=True)
class Depth:
    """How many customers a replication draws: untilted first, then tilted, then after time 0."""

    lead: float
    past: float
    future: float = 0
    unserved: float | None = None


def patient_log_scale(metric: AbstractMetric, queue: Queue, unit: float) -> float:
    """`log_scale` for a gauge that was given the patience law."""
    scale = log_scale(metric, queue, unit)
    if isinstance(metric, WaitAbove) and queue.effective_patience is not None:
        scale -= float(tail_of(queue.effective_patience).hazard(np.array([metric.t]))[0])
    return scale


class AbstractTiltedSampler(AbstractSampler):
    """Subclasses say what happens once the past is drawn."""

    name = "tilted"
    _floats_per_customer = 3
    _cpu_width = 512
    _program: Callable[..., Result]
    """The jitted run of one chunk, from (plan, extras, keys, first replication)."""

    def __init__(
        self,
        queue: Queue,
        metrics: Sequence[AbstractMetric],
        build_up: BuildUp,
        memory: WarmUpBias,
        depth: Depth,
        *,
        unit: float | None = None,
    ) -> None:
        self._queue, self._metrics, self._build_up, self._depth = queue, metrics, build_up, depth
        self._memory = memory
        self._start_load = self._memory.start_load(depth.unserved)
        self._unit = unit or unit_of(queue)
        self._gauges = tuple(Gauge(metric, self._unit, queue.effective_patience) for metric in metrics)
        self.answers = len(metrics)
        span = 1 if depth.future else span_for(bucket(int(queue.servers)))
        blocks = blocks_for(min(depth.past, MOST_STORED), span)
        self.work = depth.lead + TILTED_STEP * (blocks * BLOCK + depth.future)
        penalty = self._penalty()
        plan = Plan(
            Tables(queue, self._unit),
            Aim(build_up, self._unit, penalty - build_up.tilt),
            Start(queue, self._start_load, self._unit),
            np.array(build_up.count, np.float32),
            np.array(build_up.lasting / self._unit, np.float32),
            np.array(penalty, np.float32),
            np.array(blocks, np.int32),
            np.array(blocks_for(min(depth.lead, MOST_LEAD), span), np.int32),
        )
        # Spare blocks cost little unless a climb reads them all, and save a sweep over rates from compiling again.
        roomy = 0 if depth.future else min(16 * int(queue.servers) // BLOCK, 128)
        capacity = 1 << (max(blocks, roomy, 8) - 1).bit_length()
        rows = int(queue.servers) + (queue.waiting_room or 0) + sum(gauge.rows for gauge in self._gauges)
        floats = self._floats_per_customer * (capacity * BLOCK + int(depth.future)) + 12 * rows
        # The C library maps buffers of 32 MB afresh for every chunk, which would double the time.
        cpu_width = min(self._cpu_width, 512 if capacity <= 32 else 256)
        self.width = width_for(cpu_width, max(floats, int(min(depth.lead, MOST_LEAD))))
        self._static = {"capacity": capacity, "width": self.width, "kernel": active_kernel()}
        self._arguments = jax.device_put((plan, self._extras()))

    @abc.abstractmethod
    def _extras(self) -> Any:
        """The second argument of `_program`."""

    def _penalty(self) -> float:
        """Customers who were delayed leave late, so the servers can be full though the aim falls a few short.

        Those paths weigh e^penalty more for each one short. Much above the plain tilt, they would go unseen.
        """
        return self._build_up.tilt + 0.1 * min(self._build_up.tilt, 1) + 1e-3

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        """Columns: the readings, then the memory's probes weighted by the first of them."""
        return self.run_ridden(keys, first)[:2]

    def carrying(self, scorer: Scorer) -> Self:
        """The same sampler, for `run_ridden`."""
        twin, (plan, extras) = copy.copy(self), self._arguments
        twin._arguments = plan._replace(scorer=jax.device_put(scorer)), extras
        return twin

    def run_ridden(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats, Floats]:
        """`run`, and rows like a `Rider`'s. Paths that miss the event have no weights, so there is no control."""
        result = self._program(*self._arguments, keys, np.uint32(first), **self._static)
        log_ratios, readings, ages = (np.asarray(array, np.float64) for array in result)
        scorer = self._arguments[0].scorer
        readings, scores = np.split(readings, [len(readings) - (scorer.directions if scorer else 0)])
        columns = np.vstack([readings, readings[0] * self._memory.probes(ages * self._unit)])
        scores = np.where(readings[0], scores, 0) * readings[0]
        return log_ratios.sum(axis=0), columns, np.vstack([scores, np.zeros_like(scores)])

    def log_scale(self, answer: int) -> float:
        return patient_log_scale(self._metrics[answer], self._queue, self._unit)

    def _unserved(self, moments: Moments) -> float:
        """The share unserved if that is what is being estimated. Otherwise it is rare, or the start is long gone."""
        is_loss = isinstance(self._metrics[0], Loss)
        return min(math.exp(moments.log_scale) * float(moments.mean[0]), 1 - 1e-9) if is_loss else 0.0

    def bias(self, moments: Moments, answer: int) -> float:
        probes = moments.mean[-2:] / max(moments.mean[0], 1e-300)
        return self._memory.bias(probes, self._start_load, self._unserved(moments))

    def _deeper(self, moments: Moments) -> Depth | None:
        lead, past = self._depth.lead, self._depth.past
        if lead >= MOST_LEAD or (not lead and past >= MOST_STORED):
            return None
        longer = {"lead": 4 * lead + past} if lead else {"past": 2 * max(past, BLOCK)}
        return dataclasses.replace(self._depth, unserved=self._unserved(moments), **longer)

    def refined(self, moments: Moments) -> "AbstractTiltedSampler | None":
        depth = self._deeper(moments)
        if depth is None:
            return None
        return type(self)(self._queue, self._metrics, self._build_up, self._memory, depth)
