"""The host side of `runs`: tables, sizes and the checks on them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments
from ...engine.sampler import AbstractSampler, width_for
from ...engine.verdict import Verdict
from ...model.checks import Floats
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.queue import Queue
from ...model.varying import AbstractVarying, MarkovModulated
from ...process.phases import Phases
from ...process.sources import Tables
from ...theory.decay import BuildUp
from .. import intervals
from ..gauges import Gauge
from ..method import AbstractPlan
from ..overflow.given import residual_rows
from ..proposal import InitialProposal
from ..tilted.base import HARD, MOST_STORED, Result, patient_log_scale
from ..tilted.long_queue import MOST_FUTURE, queue_tilt_for
from ..tilted.queue_build_up import QueueBuildUp
from .chain import ChainTilt
from .filling import Filling
from .past import Plan, Stayers
from .runs import Reading, Sizes, TiltedArrivals, run_arrival, run_first_loss, run_surge
from .warm_up import VaryingWarmUpBias

MOST_STAYS = 2**14
_STEP = 20
"""The cost of a customer of the past, in plain ones."""


@dataclasses.dataclass(frozen=True)
class VaryingBuildUp:
    ascent: QueueBuildUp
    arrivals: AbstractVarying
    """As tilted."""
    log_factor: float
    growth: float
    log_shares: Floats
    future: float


@dataclasses.dataclass(frozen=True)
class VaryingPlan(AbstractPlan):
    queue: Queue
    metric: AbstractMetric
    aimed: BuildUp
    """Only its count, its tail and how long they must last are used."""
    filling: Filling
    memory: VaryingWarmUpBias
    stays: float
    customers: float
    climbing: VaryingBuildUp | None = None

    @property
    def cost(self) -> float:
        each = _STEP * (
            self.customers + self.filling.most + self.stays + (self.climbing.future if self.climbing else 0)
        )
        return each * (20 if self.climbing else 4)

    @property
    def plain_cost(self) -> float:
        rarity = math.exp(min(-self.filling.cells.log_total, 600))
        return rarity * (self.metric.t / self.queue.mean_gap + 64 if isinstance(self.metric, OverflowBy) else 8)

    @property
    def is_last_resort(self) -> bool:
        return self.climbing is not None

    def sampler(self, sharing: Sequence[Any]) -> "VaryingSampler":
        return VaryingSampler(self)


class VaryingSampler(AbstractSampler):
    """Columns: the answer, its periodic parts, any check of the run's own, and the memory's error."""

    name = "tilted"
    is_conditioned = True

    def __init__(self, route: VaryingPlan) -> None:
        self._route, queue, metric, unit = route, route.queue, route.metric, route.queue.mean_gap
        tail, count, arrivals = route.aimed.tail, route.aimed.count, queue.arrivals
        most = max(route.filling.most, count)
        rows = bucket(int(most + 7 * math.sqrt(most) + 12), 32)
        self._shares = intervals.shares(queue, metric)
        plan = Plan(
            Tables(queue, unit),
            InitialProposal(route.filling.cells, 0.4 if self._shares.size and not route.climbing else 0.05, unit),
            ChainTilt(arrivals, tail, route.filling.favours, unit) if isinstance(arrivals, MarkovModulated) else None,
            Stayers(tail, route.aimed.lasting, count, rows, unit),
            np.array(HARD if queue.waiting_room == 0 else 1e-3, np.float32),
            np.array(route.filling.ceiling, np.float32),
            residual_rows(queue, metric, unit) if isinstance(metric, OverflowBy) else None,
        )
        reading, future = Reading(np.array(queue.servers, np.int32)), 0
        self._program: Callable[..., Result] = run_first_loss
        if route.climbing:
            future, gauge = bucket(int(route.climbing.future), 64), Gauge(metric, unit, queue.effective_patience)
            climb = queue_tilt_for(queue, gauge, route.climbing.ascent, future, unit)
            self._program, reading = run_surge, reading._replace(climb=(climb, _surge(route.climbing, unit)))
        elif not isinstance(metric, OverflowBy):
            self._program, reading = run_arrival, reading._replace(gauge=Gauge(metric, unit, queue.effective_patience))
        stays, customers = bucket(int(min(route.stays, MOST_STAYS)), 8), bucket(int(route.customers), 64)
        self.width = width_for(128, 16 * (rows + customers + stays + future + (queue.waiting_room or 0)))
        self._sizes = Sizes(bucket(int(queue.servers)), stays, customers, self.width, active_kernel())
        self._static = {"sizes": self._sizes}
        self._arguments = jax.device_put((plan, reading))

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        result = self._program(*self._arguments, keys, np.uint32(first), **self._static)
        log_ratios, readings, ages = (np.asarray(array, np.float64) for array in result)
        errors = self._route.memory.probes(ages * self._route.queue.mean_gap)[0]
        return log_ratios.sum(axis=0), np.vstack([readings, readings[0] * errors])

    def log_scale(self, answer: int) -> float:
        queue, metric = self._route.queue, self._route.metric
        return 0.0 if isinstance(metric, OverflowBy) else patient_log_scale(metric, queue, queue.mean_gap)

    def _errors(self, moments: Moments) -> tuple[float, float]:
        """From too short a past, and from too short a future."""
        own, start = moments.mean[-2:] / max(moments.mean[0], 1e-300)
        if self._program is run_first_loss:
            # Where the past was cut short, an earlier loss may have been missed. That is no likelier than any loss.
            return float(start + own * min(math.exp(min(moments.log_scale, 600)) * moments.mean[0], 1)), 0.0
        return float(start), float(own) if self._route.climbing else 0.0

    def plan_error(self, moments: Moments, answer: int) -> float:
        """That of a Poisson tail in float32."""
        return 1e-4 + 1e-6 * abs(moments.log_scale)

    def bias(self, moments: Moments, answer: int) -> float:
        return sum(self._errors(moments))

    def refined(self, moments: Moments) -> "VaryingSampler | None":
        route, (past, future) = self._route, self._errors(moments)
        if route.climbing and future > past:
            climbing = dataclasses.replace(route.climbing, future=2 * route.climbing.future)
            return (
                VaryingSampler(dataclasses.replace(route, climbing=climbing)) if climbing.future < MOST_FUTURE else None
            )
        deeper = dataclasses.replace(route, stays=3 * self._sizes.stays, customers=3 * self._sizes.customers)
        return VaryingSampler(deeper) if deeper.customers < MOST_STORED else None

    def parts(self, moments: Moments, answer: int, confidence: float) -> list[Verdict | None]:
        verdicts = intervals.verdicts(self, moments, answer, confidence, 1, self._shares)
        route = self._route
        if route.queue.waiting_room == 0 and intervals.is_per_arrival(type(route.metric)):
            return verdicts
        doubt = "the tilt aims at the whole cycle, and may miss a backlog that reaches so quiet an interval"
        return [
            dataclasses.replace(verdict, doubt=doubt, log_upper=math.inf)
            if verdict and moments.mean[1 + i] / self._shares[i] < 0.01 * moments.mean[0]
            else verdict
            for i, verdict in enumerate(verdicts)
        ]


def _surge(climbing: VaryingBuildUp, unit: float) -> TiltedArrivals:
    is_chain = isinstance(climbing.arrivals, MarkovModulated)
    terms = (
        1 / climbing.arrivals.mean_rate / unit,
        climbing.log_shares,
        -climbing.log_factor,
        0.0 if is_chain else -math.expm1(-climbing.log_factor),
        climbing.growth * unit if is_chain else 0.0,
    )
    return TiltedArrivals(Phases(climbing.arrivals, unit), *(np.array(term, np.float32) for term in terms))
