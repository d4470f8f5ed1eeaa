"""The host side of `programs`: tables, sizes and the checks on them."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ...engine.counts import poisson_tail_error
from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments, Outcomes
from ...engine.program import Sizes
from ...engine.sampler import AbstractSampler, width_for
from ...engine.verdict import Verdict
from ...model.checks import Floats
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.queue import Queue
from ...model.varying import AbstractVarying, MarkovModulated
from ...process.blocks import BLOCK
from ...process.given import GivenStart
from ...process.phases import Phases
from ...process.recursion import Recursion
from ...process.sources import CustomerSource
from ...theory.decay import BuildUp
from .. import intervals
from ..occupancy import Grid, Occupancy
from ..proposal import InitialProposal
from ..tilted.base import HARD, LEAST_PENALTY, MOST_STORED
from ..tilted.long_queue import MOST_FUTURE
from ..tilted.observables import tilted_log_scale, tilted_observable
from ..tilted.plan import MOST_RARITY
from ..tilted.queue_build_up import QueueBuildUp
from ..tilted.queue_tilt import QueueTilt
from .chain import ChainTilt
from .filling import Filling
from .past import Stayers, VaryingPast
from .programs import (
    AbstractVaryingProgram,
    ArrivalProgram,
    FirstLossProgram,
    TiltedArrivals,
    VaryingOccupancyProgram,
    VaryingQueueProgram,
)
from .warm_up import VaryingWarmUpBias

MOST_STAYS = 2**14
"""Phases drawn in one past. Each customer's is found by a search among them."""
_EVEN_FOR_INTERVALS = 0.4
_EVEN = 0.05
"""The share of replications spread evenly over the phases: much, if each interval is to have an answer of its own."""
_QUIET_INTERVAL = 0.01
"""An interval whose value is under this share of the whole cycle's is not what the tilt aims at."""
_WIDTH = 128
"""The replications in a chunk on a CPU, as for plain simulation."""
_FLOATS_FOR_A_ROW = 16
"""Roughly the numbers held for each customer of the past, by which the width is fitted to memory."""


@dataclasses.dataclass(frozen=True)
class VaryingBuildUp:
    """How a queue builds up after time 0."""

    of_queue: QueueBuildUp
    arrivals: AbstractVarying
    """As tilted."""
    log_factor: float
    """Of the tilted rates over the plain ones."""
    growth: float
    log_shares: Floats
    """The Perron root and the log of its vector, for a chain."""
    future: float
    """The customers to draw."""


@dataclasses.dataclass(frozen=True)
class VaryingLayout:
    """All that a `VaryingSampler` is built from."""

    queue: Queue
    metric: AbstractMetric
    aimed: BuildUp
    """Only its count, its tail and how long they must last are used."""
    filling: Filling
    warm_up_bias: VaryingWarmUpBias
    stays: float
    customers: float
    build_up: VaryingBuildUp | None = None


class _Errors(NamedTuple):
    """Relative biases, from too short a past and from too short a future."""

    past: float
    future: float


class VaryingSampler(AbstractSampler):
    name = "tilted"
    is_conditioned = True

    def __init__(self, layout: VaryingLayout) -> None:
        self._layout = layout
        queue = layout.queue
        metric = layout.metric
        self._unit = unit = queue.mean_gap
        self._shares = intervals.shares(queue, metric)
        past = self._past()
        future = bucket(int(layout.build_up.future), BLOCK) if layout.build_up else 0
        rows = past.stayers.rows + past.customers + past.stays + future + (queue.waiting_room or 0)
        self.width = width_for(_WIDTH, _FLOATS_FOR_A_ROW * rows)
        common = Sizes(self.width, active_kernel()), past, Recursion.of(queue, GivenStart(queue, None, unit))
        program: AbstractVaryingProgram
        if layout.build_up:
            tilt = QueueTilt.of(queue, metric, layout.build_up.of_queue, future, unit)
            program = VaryingQueueProgram(*common, tilt, _tilted_arrivals(layout.build_up, unit))
        elif past.given is None:
            program = ArrivalProgram(*common, tilted_observable(metric, queue, unit))
        else:
            program = FirstLossProgram(*common)
        self.program = jax.device_put(program)

    def _past(self) -> VaryingPast:
        layout = self._layout
        queue = layout.queue
        aimed = layout.aimed
        most = max(layout.filling.most, aimed.count)
        # A Poisson passes its mean by this much less than once in 10^11.
        rows = bucket(int(most + 7 * math.sqrt(most) + 12), 32)
        even = _EVEN_FOR_INTERVALS if self._shares.size and not layout.build_up else _EVEN
        chain = None
        if isinstance(queue.arrivals, MarkovModulated):
            chain = ChainTilt(queue.arrivals, aimed.tail, layout.filling.favours, self._unit)
        return VaryingPast(
            laws=CustomerSource.of(queue, self._unit),
            proposal=InitialProposal(layout.filling.cells, even, self._unit),
            chain=chain,
            stayers=Stayers(aimed.tail, aimed.lasting, aimed.count, rows, self._unit),
            slack=np.array(HARD if queue.waiting_room == 0 else LEAST_PENALTY, np.float32),
            ceiling=np.array(layout.filling.ceiling, np.float32),
            given=GivenStart(queue, layout.metric, self._unit) if isinstance(layout.metric, OverflowBy) else None,
            stays=bucket(int(min(layout.stays, MOST_STAYS)), 8),
            customers=bucket(int(layout.customers), BLOCK),
        )

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        chunk = self.program.fetch(keys, first)
        outcomes = {
            "answers": chunk.answer,
            "intervals": chunk.by_interval,
            "late": chunk.late,
            "cut_short": chunk.cut_short,
            "start_error": self._start_errors(chunk.answer, chunk.start_age * self._unit),
        }
        return chunk.log_ratios.sum(axis=0), {name: rows for name, rows in outcomes.items() if rows is not None}

    def _start_errors(self, readings: Floats, ages: Floats) -> Floats:
        return readings * self._layout.warm_up_bias.probes(ages).start_error

    def occupancy_program(self, grid: Grid) -> VaryingOccupancyProgram:
        program = self.program
        return VaryingOccupancyProgram(program.sizes, program.past, program.process, grid.in_units(self._unit))

    def occupancy_checks(self, chunk: Occupancy, grid: Grid) -> dict[str, Floats]:
        return {"start_error": self._start_errors(chunk.lost, np.maximum(chunk.start * self._unit - grid.span, 0))}

    def log_scale(self, answer: int) -> float:
        return tilted_log_scale(self._layout.metric, self._layout.queue, self._unit)

    def _errors(self, moments: Moments) -> _Errors:
        past = moments.share_of("start_error")
        if "cut_short" in moments.groups:
            # Where the past was cut short, an earlier loss may have been missed. That is no likelier than any loss.
            any_loss = min(math.exp(min(moments.log_scale, MOST_RARITY)) * moments.mean_of("answers"), 1)
            past += moments.share_of("cut_short") * any_loss
        return _Errors(past, moments.share_of("late") if "late" in moments.groups else 0.0)

    def plan_error(self, moments: Moments, answer: int) -> float:
        return poisson_tail_error(moments.log_scale)

    def bias(self, moments: Moments, answer: int) -> float:
        return sum(self._errors(moments))

    def refined(self, moments: Moments) -> "VaryingSampler | None":
        layout = self._layout
        errors = self._errors(moments)
        if layout.build_up and errors.future > errors.past:
            longer = dataclasses.replace(layout.build_up, future=2 * layout.build_up.future)
            return VaryingSampler(dataclasses.replace(layout, build_up=longer)) if longer.future < MOST_FUTURE else None
        past = self.program.past
        deeper = dataclasses.replace(layout, stays=3 * past.stays, customers=3 * past.customers)
        return VaryingSampler(deeper) if deeper.customers < MOST_STORED else None

    def parts(self, moments: Moments, answer: int, confidence: float) -> list[Verdict | None]:
        verdicts = intervals.verdicts(self, moments, answer, confidence, self._shares)
        if not verdicts or (self._layout.queue.waiting_room == 0 and self._layout.metric.is_per_arrival):
            return verdicts
        doubt = "the tilt aims at the whole cycle, and may miss a backlog that reaches so quiet an interval"
        is_quiet = moments["intervals"].mean < _QUIET_INTERVAL * moments.mean_of("answers") * self._shares
        return [
            dataclasses.replace(verdict, doubt=doubt, log_upper=math.inf) if verdict and quiet else verdict
            for verdict, quiet in zip(verdicts, is_quiet, strict=True)
        ]


def _tilted_arrivals(build_up: VaryingBuildUp, unit: float) -> TiltedArrivals:
    is_chain = isinstance(build_up.arrivals, MarkovModulated)
    return TiltedArrivals(
        phases=Phases(build_up.arrivals, unit),
        mean_gap=np.array(1 / build_up.arrivals.mean_rate / unit, np.float32),
        log_shares=np.array(build_up.log_shares, np.float32),
        per_arrival=np.array(-build_up.log_factor, np.float32),
        per_draw=np.array(0.0 if is_chain else -math.expm1(-build_up.log_factor), np.float32),
        per_time=np.array(build_up.growth * unit if is_chain else 0.0, np.float32),
    )
