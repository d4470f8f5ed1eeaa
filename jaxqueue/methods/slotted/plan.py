"""Planning the tilt of the phases for a rare event in one slot, and the sampler that runs it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import logsumexp

from ...engine.choices import choice_edges
from ...engine.counts import poisson_tail_error
from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments, Outcomes
from ...engine.program import Sizes
from ...engine.sampler import AbstractSampler, width_for
from ...model.checks import Floats, InputError
from ...model.metrics import AbstractMetric, InSystemAtLeast, Loss, OverflowBy
from ...model.queue import Queue
from ...model.varying import Slotted
from ...process.given import still_needed
from ...process.slots import ROW_COST, Slots, given_slots, is_counted, lasting_means
from ..method import AbstractPlan, Method, NoTiltError, Unsupported
from ..occupancy import Grid, Occupancy, OccupancySampler
from ..overflow import can_overflow_by_tilt
from ..proposal import Cells, InitialProposal, guess_poisson_tail
from ..tilted.plan import MOST_RARITY
from .program import LastSlotProgram, SlotOccupancyProgram

LONGEST_PAST = 2**14
"""Slots. Each keeps a phase for every replication."""
_MOST_KEPT = 2**21
"""Floats of the states that a replication keeps for a loss profile."""
_EVEN = 0.05
"""The share of replications spread evenly over the phases, in case the guess at their chances is poor."""
_STEEPEST_FALL = 30
"""No move of the chain is made more than e^30 times rarer, so that its ratio stays finite."""
_THETA_RANGE = 12
"""How far above that for the greatest rate to look for the chain's tilt."""
_PUSH_COST = 4
_VARIANCE = 2
_CLUSTER = 4
"""Guesses at the cost of a slot whose batch is conditioned, in plain ones; at the variance over the squared mean; and
at how many slots with an event come together in plain simulation."""
_WIDTH = 256
"""Replications in a chunk on a CPU. A judgement: more would fall out of cache, and fewer pay more for each call."""


@dataclasses.dataclass(frozen=True)
class SlotPlan(AbstractPlan):
    queue: Queue
    metric: AbstractMetric
    count: int
    """How many must be present in the last slot, had none been lost."""
    cells: Cells
    favours: Floats
    """The log favour of each phase at each lag, with that of all further back."""
    length: int

    @property
    def cost(self) -> float:
        rows = len(self.favours)
        return _VARIANCE * ROW_COST * rows * (self.length + _PUSH_COST * rows)

    @property
    def plain_cost(self) -> float:
        slots = _CLUSTER if self.metric.is_steady_state else self.metric.threshold
        return ROW_COST * len(self.favours) * slots * math.exp(min(-self.cells.log_total, MOST_RARITY))

    def sampler(self, sharing: Sequence[Any] = ()) -> "LastSlotSampler":
        return LastSlotSampler(self)

    def occupancy_sampler(self, step: float, points: int) -> OccupancySampler:
        grid = Grid(step, points)
        if grid.span * (len(self.favours) + 8) > _MOST_KEPT or grid.span > LONGEST_PAST:
            raise InputError(f"span={grid.span:g} holds too many slots to store; shorten it")
        return OccupancySampler(dataclasses.replace(self, length=self.length + int(grid.span)).sampler(), grid)


def _backward(arrivals: Slotted) -> Floats:
    return arrivals.balanced_transition.T * arrivals.phase_shares / arrivals.phase_shares[:, None]


def settling_slots(queue: Queue, tolerance: float) -> int:
    """Slots after which coalescence has been certified in all but a share `tolerance` of runs, at a guess.

    Each longest service is a try, which fails if the servers fill in it.
    """
    lasting = lasting_means(queue)
    fills = len(lasting) * math.exp(guess_poisson_tail(lasting.max(axis=1).sum(), queue.servers + 1))
    return len(lasting) * (2 + math.ceil(math.log(tolerance) / math.log(min(max(fills, 1e-300), 0.5))))


def _slot_plan(queue: Queue, metric: AbstractMetric, tolerance: float) -> SlotPlan | Unsupported:
    assert isinstance(queue.arrivals, Slotted)
    rows = len(lasting_means(queue))
    count = metric.count or int(queue.servers) + 1
    if not isinstance(metric, OverflowBy):
        cells, favours = _tilt(queue, count, np.array([math.inf]), np.array([count], float))
        return SlotPlan(queue, metric, count, cells, favours, settling_slots(queue, tolerance) + rows)
    if not can_overflow_by_tilt(queue):
        return Unsupported("OverflowBy has a tilt only with a server, some service and waiting_room=0")
    # There is a cell for each slot and phase.
    longest = min(LONGEST_PAST, 4 * LONGEST_PAST // queue.arrivals.rates.size)
    if metric.t > longest:
        raise NoTiltError(f"t is over {longest:,} slots")
    times = np.arange(1.0, metric.t // 1 + 1)
    cells, favours = _tilt(queue, count, times, still_needed(queue, metric, times) + 1)
    return SlotPlan(queue, metric, count, cells, favours, max(int(metric.t), rows))


SLOTTED_TILT = Method((Loss, InSystemAtLeast, OverflowBy), is_counted, _slot_plan)


def _tilt(queue: Queue, count: int, times: Floats, needed: Floats) -> tuple[Cells, Floats]:
    """The cells for an event at one of `times`, at which so many are `needed`, and the chain's favours."""
    arrivals = queue.arrivals
    assert isinstance(arrivals, Slotted)
    lasting = lasting_means(queue)
    # An early slot has only a part of the past to draw on. The chain is tilted for the likeliest slot.
    last_lags = np.minimum(times, len(lasting)).astype(int) - 1
    usual = np.cumsum(lasting @ arrivals.phase_shares)[last_lags]
    greatest = np.cumsum(lasting.max(axis=1))[last_lags]
    main = np.argmax(guess_poisson_tail(greatest, needed))
    lasting = lasting * (np.arange(len(lasting)) < times[main])[:, None]
    with np.errstate(divide="ignore"):
        log_back = np.log(_backward(arrivals))
        log_shares = np.log(arrivals.phase_shares)

    def favours(theta: float) -> Floats:
        logs = math.expm1(theta) * lasting
        for lag in reversed(range(len(logs) - 1)):
            logs[lag] += logsumexp(log_back + logs[lag + 1], axis=1)
        return logs

    def log_bound(theta: float) -> float:
        return float(logsumexp(log_shares + favours(theta)[0]) - theta * needed[main])

    theta = low = max(math.log(needed[main] / greatest[main]), 0)
    high = min(math.log(needed[main] / usual[main]), low + _THETA_RANGE)
    if high > low:
        theta = scipy.optimize.minimize_scalar(log_bound, bounds=(low, high)).x
    tails = guess_poisson_tail(min(needed[main] * math.exp(-theta), greatest[main]) * usual / usual[main], needed)
    saddlepoint_factor = math.log1p(-math.expm1(-theta) * math.sqrt(2 * math.pi * count))
    by_phase = favours(theta)[0] - theta * needed[main] - saddlepoint_factor
    phases = np.arange(times.size * log_shares.size) % log_shares.size
    chances = np.minimum((tails - tails[main])[:, None] + by_phase, 0).ravel()
    return Cells(phases, log_shares[phases], chances, times=np.repeat(times, log_shares.size)), favours(theta)


class LastSlotSampler(AbstractSampler):
    """The outcome "unsettled" is the part of the answer from replications that may still show their start."""

    name = "tilted"
    is_conditioned = True

    def __init__(self, plan: SlotPlan) -> None:
        assert isinstance(plan.queue.arrivals, Slotted)
        self._plan = plan
        back = _backward(plan.queue.arrivals)
        further = np.vstack([plan.favours[1:], np.zeros((2, len(back)))])[:, None, :]
        with np.errstate(divide="ignore"):
            rises = np.maximum(further - logsumexp(np.log(back) + further, axis=2, keepdims=True), -_STEEPEST_FALL)
        rises = np.where(back > 0, rises, 0)
        length = bucket(plan.length)
        self.width = width_for(_WIDTH, 4 * length + 32 * len(plan.favours))
        program = LastSlotProgram(
            sizes=Sizes(self.width, active_kernel()),
            slots=Slots(plan.queue),
            proposal=InitialProposal(plan.cells, _EVEN, 1.0),
            earlier=choice_edges(back * np.exp(rises)),
            log_ratios=-rises.astype(np.float32),
            wanted=np.array(plan.count, np.float32),
            given=given_slots(plan.metric if isinstance(plan.metric, OverflowBy) else None),
            length=length,
        )
        self.program = jax.device_put(program)

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        last = self.program.fetch(keys, first)
        metric = self._plan.metric
        if not metric.is_steady_state:
            # The path begins at the given state, so there is no start to forget.
            readings = (last.lost > 0) * (1 - last.has_lost_before)
            return last.log_ratios.sum(axis=0), {"answers": readings, "unsettled": 0 * readings}
        readings = 1.0 * (last.held[0].sum(axis=0) >= metric.count) if metric.count else last.lost
        return last.log_ratios.sum(axis=0), {"answers": readings, "unsettled": readings * (1 - last.is_settled)}

    def occupancy_program(self, grid: Grid) -> SlotOccupancyProgram:
        return SlotOccupancyProgram(self.program.sizes, self.program, int(grid.step), grid.points)

    def occupancy_checks(self, chunk: Occupancy, grid: Grid) -> dict[str, Floats]:
        return {"unsettled": chunk.lost * (1 - chunk.start)}

    def log_scale(self, answer: int) -> float:
        """The number lost in a slot is over the mean number in a batch."""
        return math.log(self._plan.queue.mean_gap) if self._plan.metric == Loss() else 0.0

    def plan_error(self, moments: Moments, answer: int) -> float:
        return poisson_tail_error(moments.log_scale)

    def bias(self, moments: Moments, answer: int) -> float:
        return moments.share_of("unsettled")

    def refined(self, moments: Moments) -> "LastSlotSampler | None":
        deeper = dataclasses.replace(self._plan, length=4 * self._plan.length)
        return LastSlotSampler(deeper) if deeper.length <= LONGEST_PAST else None
