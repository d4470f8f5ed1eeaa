"""A rare event in one slot: its phases are drawn backward under a tilt, and its customers by Algorithm C."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from numpy.typing import NDArray
from scipy.special import logsumexp

from ...engine.choices import choice_edges, choose
from ...engine.counts import SplittableKey, log_poisson_tail, poisson_at_least
from ...engine.lookup import bucket
from ...engine.moments import Moments
from ...engine.sampler import AbstractSampler, width_for
from ...engine.streams import Stream, numbered
from ...model.checks import Floats
from ...model.metrics import AbstractMetric, InSystemAtLeast, Loss, OverflowBy
from ...model.queue import Queue
from ...model.varying import Slotted
from ...process.slots import CoalescenceCertificate, Push, Slots, lasting_means
from ..method import AbstractPlan, no_tilt
from ..overflow.given import still_needed
from ..proposal import Cells, InitialProposal, guess_poisson_tail
from .crude import ROW_COST, given_rows, still_there

LONGEST_PAST = 2**14


class Plan(NamedTuple):
    slots: Slots
    opening: InitialProposal
    earlier: np.ndarray
    """`choice_edges` of the phase a slot further back, as [lag, phase]. The last lag is untilted."""
    log_ratios: np.ndarray
    wanted: np.ndarray
    residuals: np.ndarray


class Last(NamedTuple):
    """The slot of the event."""

    log_ratios: Array
    lost: Array
    held: Array
    has_lost_before: Array
    is_settled: Array


def draw_slots(plan: Plan, keys: Array, first: Array, length: int, width: int, kept: int = 1) -> Last:
    """Run `length` slots from empty, or fewer from a given state. `held` is the state in the last `kept` of them."""
    slots, dice = plan.slots, SplittableKey(keys[Stream.GAPS], numbered(first, width))
    planning = SplittableKey(keys[Stream.START], dice.replications)
    opened = plan.opening(*planning.exponentials(2))

    def go_back(phase: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        lag = jnp.minimum(row[0], slots.rows)
        before = choose(jnp.asarray(plan.earlier)[lag, phase], row[1])
        return before, (phase, jnp.asarray(plan.log_ratios)[lag, phase, before])

    lags = jnp.arange(length, dtype=jnp.int32)
    phases, chain_ratios = lax.scan(go_back, opened.phase, (lags, planning.fork(0).exponentials(length)))[1]
    near = lags[: slots.rows, None]
    means = jnp.where(near < opened.time, jnp.asarray(slots.lasting)[near, phases[: slots.rows]], 0)
    needed = plan.wanted - still_there(plan.residuals, opened.time)
    push = Push.of(poisson_at_least(planning.fork(1), means.sum(axis=0), needed), means)

    def one(slot: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, push, certificate, lost, before = carry
        lag = length - 1 - slot
        batch, push = slots.pushed(dice, slot, phases[lag], jnp.where(lag < opened.time, lag, -1), push)
        batch = jnp.where(lag < opened.time, batch, 0)
        taken = still_there(plan.residuals, opened.time - lag.astype(jnp.float32))
        held, now = slots.admit(dice, slot, states[jnp.minimum(lag + 1, kept - 1)], batch, taken)
        states = states.at[jnp.minimum(lag, kept - 1)].set(held)
        return states, push, certificate.after(batch, slots.servers), now, before | (lost > 0)

    empty = slots.empty(width)
    start = jnp.zeros((kept, *empty.shape), jnp.float32), push, CoalescenceCertificate.of(empty), empty[0], empty[0] > 0
    begin = jnp.maximum(length - jnp.minimum(opened.time.max(), length), 0).astype(jnp.int32)
    states, _, certificate, lost, before = lax.fori_loop(begin, jnp.int32(length), one, start)
    ratios = [opened.log_ratio, chain_ratios.sum(axis=0), log_poisson_tail(means.sum(axis=0), needed)]
    return Last(jnp.stack(ratios), lost, states, before, certificate.is_settled)


run_last_slot = functools.partial(jax.jit, static_argnames=("length", "width"))(draw_slots)


@dataclasses.dataclass(frozen=True)
class SlotPlan(AbstractPlan):
    queue: Queue
    metric: AbstractMetric
    count: int
    cells: Cells
    favours: Floats
    """The log favour of each phase at each lag, with that of all further back."""
    length: int

    @property
    def cost(self) -> float:
        return 2 * ROW_COST * len(self.favours) * (self.length + 4 * len(self.favours))

    @property
    def plain_cost(self) -> float:
        each = self.metric.t if isinstance(self.metric, OverflowBy) else 4
        return ROW_COST * len(self.favours) * each * math.exp(min(-self.cells.log_total, 600))

    def plan(self) -> Plan:
        assert isinstance(self.queue.arrivals, Slotted)
        back = _backward(self.queue.arrivals)
        further = np.vstack([self.favours[1:], np.zeros((2, len(back)))])[:, None, :]
        with np.errstate(divide="ignore"):
            rises = np.maximum(further - logsumexp(np.log(back) + further, axis=2, keepdims=True), -30)
        rises = np.where(back > 0, rises, 0)
        residuals = given_rows(self.metric) if isinstance(self.metric, OverflowBy) else np.zeros(1, np.float32)
        edges, count = choice_edges(back * np.exp(rises)), np.array(self.count, np.float32)
        return Plan(
            Slots(self.queue), InitialProposal(self.cells, 0.05, 1.0), edges, -rises.astype("f4"), count, residuals
        )

    def sampler(self, sharing: Sequence[Any]) -> "LastSlotSampler":
        return LastSlotSampler(self)


def _backward(arrivals: Slotted) -> Floats:
    return arrivals.balanced_transition.T * arrivals.phase_shares / arrivals.phase_shares[:, None]


def settling_slots(queue: Queue, tolerance: float) -> int:
    """Slots after which coalescence has been certified in all but a share `tolerance` of runs, at a guess."""
    lasting = lasting_means(queue)
    fills = len(lasting) * math.exp(guess_poisson_tail(lasting.max(axis=1).sum(), queue.servers + 1))
    return len(lasting) * (2 + math.ceil(math.log(tolerance) / math.log(min(max(fills, 1e-300), 0.5))))


def slot_route(queue: Queue, metric: AbstractMetric, tolerance: float, reach: int = 0) -> SlotPlan:
    """The route for a relative bias under `tolerance`, and a past longer by `reach`. It may raise `InputError`."""
    arrivals, lasting = queue.arrivals, lasting_means(queue)
    assert isinstance(arrivals, Slotted)
    if not isinstance(metric, Loss | InSystemAtLeast | OverflowBy):
        raise no_tilt(f"{metric!r} is not decided by rare events")
    count = metric.k if isinstance(metric, InSystemAtLeast) else int(queue.servers) + 1
    times, length = np.array([math.inf]), settling_slots(queue, tolerance) + len(lasting) + reach
    if isinstance(metric, OverflowBy):
        longest = min(LONGEST_PAST, 4 * LONGEST_PAST // arrivals.rates.size)
        if metric.t > longest:
            raise no_tilt(f"t is over {longest:,} slots")
        times, length = np.arange(1.0, metric.t // 1 + 1), max(int(metric.t), len(lasting))
    needed = still_needed(queue, metric, times) + 1 if isinstance(metric, OverflowBy) else np.array([count], float)
    # An early slot has only a part of the past to draw on. The chain is tilted for the likeliest slot.
    last_lags = np.minimum(times, len(lasting)).astype(int) - 1
    usual, greatest = (np.cumsum(means)[last_lags] for means in (lasting @ arrivals.phase_shares, lasting.max(axis=1)))
    main = np.argmax(guess_poisson_tail(greatest, needed))
    lasting = lasting * (np.arange(len(lasting)) < times[main])[:, None]
    with np.errstate(divide="ignore"):
        log_back, log_shares = np.log(_backward(arrivals)), np.log(arrivals.phase_shares)

    def favours(theta: float) -> Floats:
        logs = math.expm1(theta) * lasting
        for lag in reversed(range(len(logs) - 1)):
            logs[lag] += logsumexp(log_back + logs[lag + 1], axis=1)
        return logs

    def log_bound(theta: float) -> float:
        return float(logsumexp(log_shares + favours(theta)[0]) - theta * needed[main])

    low, high = (max(math.log(needed[main] / mean), 0) for mean in (greatest[main], usual[main]))
    theta = scipy.optimize.minimize_scalar(log_bound, bounds=(low, min(high, low + 12))).x if high > low else low
    tails = guess_poisson_tail(min(needed[main] * math.exp(-theta), greatest[main]) * usual / usual[main], needed)
    by_phase = (
        favours(theta)[0] - theta * needed[main] - math.log1p(-math.expm1(-theta) * math.sqrt(2 * math.pi * count))
    )
    phases = np.arange(times.size * log_shares.size) % log_shares.size
    chances = np.minimum((tails - tails[main])[:, None] + by_phase, 0).ravel()
    cells = Cells(phases, log_shares[phases], chances, times=np.repeat(times, log_shares.size))
    return SlotPlan(queue, metric, count, cells, favours(theta), length)


class LastSlotSampler(AbstractSampler):
    """Columns: the answer, and the part of it from replications that may remember their start."""

    name = "tilted"
    is_conditioned = True

    def __init__(self, route: SlotPlan) -> None:
        self._route, self._arguments, length = route, jax.device_put((route.plan(),)), bucket(route.length)
        self.width = width_for(256, 4 * length + 32 * len(route.favours))
        self._static = {"length": length, "width": self.width}

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        last, metric = (
            jax.device_get(run_last_slot(*self._arguments, keys, np.uint32(first), **self._static)),
            self._route.metric,
        )
        readings, doubtful = last.lost.astype(np.float64), ~last.is_settled
        if isinstance(metric, InSystemAtLeast):
            readings = 1.0 * (last.held[0].sum(axis=0) >= metric.k)
        elif isinstance(metric, OverflowBy):
            readings, doubtful = 1.0 * (readings > 0) * ~last.has_lost_before, False
        return last.log_ratios.sum(axis=0, dtype=np.float64), np.vstack([readings, readings * doubtful])

    def log_scale(self, answer: int) -> float:
        return math.log(self._route.queue.mean_gap) if isinstance(self._route.metric, Loss) else 0.0

    def plan_error(self, moments: Moments, answer: int) -> float:
        """That of a Poisson tail in float32."""
        return 1e-4 + 1e-6 * abs(moments.log_scale)

    def bias(self, moments: Moments, answer: int) -> float:
        return float(moments.mean[-1] / max(moments.mean[0], 1e-300))

    def refined(self, moments: Moments) -> "LastSlotSampler | None":
        deeper = dataclasses.replace(self._route, length=4 * self._route.length)
        return type(self)(deeper) if deeper.length <= LONGEST_PAST else None
