"""What happens at time 0 and after, once the past of varying arrivals is drawn."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.lookup import take
from ...engine.streams import Stream, exponentials, numbered
from ...model.varying import MarkovModulated
from ...process.blocks import admit_block, idle
from ...process.phases import Clock, Phases
from ...process.step import Customer, State
from .. import intervals
from ..gauges import Gauge
from ..tilted.base import Result
from ..tilted.long_queue_run import Arrivals, Foot, QueueTilt, ascend, claimed_after, lengthened
from .past import Past, Plan, draw_past


class Sizes(NamedTuple):
    servers: int
    """Rows, of which `Reading.servers` are real."""
    stays: int
    customers: int
    width: int
    kernel: str


class TiltedArrivals(NamedTuple):
    """Arrivals during a climb, and the terms of each gap's log likelihood ratio."""

    phases: Phases
    mean_gap: np.ndarray
    log_shares: np.ndarray
    per_arrival: np.ndarray
    per_draw: np.ndarray
    per_time: np.ndarray


class Reading(NamedTuple):
    servers: np.ndarray
    gauge: Gauge | None = None
    climb: tuple[QueueTilt, TiltedArrivals] | None = None


compiled = functools.partial(jax.jit, static_argnames="sizes")


def _empty(plan: Plan, reading: Reading, sizes: Sizes) -> State:
    return plan.tables.with_empty_room(idle(reading.servers, sizes.servers, sizes.width))


def _started(phases: Phases, clock: Clock, draws: Array) -> Clock:
    """A chain has no memory, so the time left in its phase is drawn afresh."""
    return clock._replace(left=take(phases.stays, clock.phase) * draws) if phases.kind is MarkovModulated else clock


@compiled
def run_arrival(plan: Plan, reading: Reading, keys: Array, first: Array, *, sizes: Sizes) -> Result:
    """Read the arrival at time 0. Rows: its reading, then the same in each periodic interval."""
    replications, tables, gauge = numbered(first, sizes.width), plan.tables, reading.gauge
    assert gauge is not None and tables.phases is not None
    past, state = draw_past(plan, keys, replications, sizes.stays, sizes.customers), _empty(plan, reading, sizes)
    now = jax.tree.map(lambda rows: rows[:1], tables.block(keys, replications, jnp.int32(0), sizes.kernel))
    clock = _started(tables.phases, past.clock, exponentials(keys[Stream.PHASES], replications, 0, 1)[0])
    seen = Clock(clock.phase[None], clock.left[None], clock.position)
    if gauge.rows:
        now = tables.timed(clock, now, keys, replications)[1]
    block = jax.tree.map(lambda *rows: jnp.vstack(rows), past.drawn.customers, now)
    offered = admit_block(state, block, sizes.kernel)[1]
    readings = gauge.read(gauge.begin(state.servers, sizes.kernel), block, offered, sizes.kernel)[1][-1:]
    parts = _parts(tables.phases, seen, gauge, readings, now, keys, replications)
    return Result(past.log_ratios, jnp.vstack([readings, parts]), past.age)


def _parts(
    phases: Phases, seen: Clock, gauge: Gauge, readings: Array, now: Customer, keys: Array, replications: Array
) -> Array:
    if not intervals.count(phases):
        return readings[:0]
    return intervals.split(phases, seen, gauge, readings, now, 0 * readings, intervals.spots(keys, replications, 0, 1))


@compiled
def run_surge(plan: Plan, reading: Reading, keys: Array, first: Array, *, sizes: Sizes) -> Result:
    """The climb of `tilted.climb_run`. Rows: the share, that in each periodic interval, and that which came late."""
    assert reading.climb is not None and plan.tables.phases is not None
    replications, tables, (climb, surge), kernel = (
        numbered(first, sizes.width),
        plan.tables,
        reading.climb,
        sizes.kernel,
    )
    past, state = draw_past(plan, keys, replications, sizes.stays, sizes.customers), _empty(plan, reading, sizes)
    drawn, before = lengthened(climb, tables, past.drawn), past.drawn.customers.service
    drawn = drawn._replace(
        customers=drawn.customers._replace(
            service=jnp.where(
                before > drawn.ages, jnp.maximum(drawn.customers.service, drawn.ages * (1 + 3e-7)), before
            )
        )
    )
    kept = climb.gauge.begin(state.servers, kernel)
    state, offers = admit_block(state, drawn.customers, kernel)
    kept, _ = climb.gauge.read(kept, drawn.customers, offers, kernel)
    foot = Foot(state, kept, claimed_after(climb, jnp.zeros_like(past.age), offers), drawn, offers)

    arrivals, seen = _draw_surge(plan.tables.phases, surge, past, climb, keys, replications)
    top = ascend(climb, tables, plan.stayers.hazard, keys, replications, foot, arrivals, kernel)
    phase, left = (jnp.take_along_axis(part, top.chosen[None], axis=0) for part in seen[:2])
    seen = Clock(phase, left, seen.position)
    parts = _parts(plan.tables.phases, seen, climb.gauge, top.reading[None], drawn.customers, keys, replications)
    parts = jnp.where(parts > 0, top.shares[0], 0)
    return Result(
        jnp.vstack([past.log_ratios, *top.log_ratios]), jnp.vstack([top.shares[0], parts, top.shares[1]]), past.age
    )


def _draw_surge(
    plain: Phases, surge: TiltedArrivals, past: Past, climb: QueueTilt, keys: Array, replications: Array
) -> tuple[Arrivals, Clock]:
    key, rows = keys[Stream.PHASES], climb.patience_hazards.size
    draws = exponentials(keys[Stream.GAPS], replications, 0, rows)
    clock = _started(surge.phases, past.clock, exponentials(key, replications, 0, 1)[0])
    last, gaps, seen = surge.phases.stretch(clock, draws * surge.mean_gap, key, replications)
    shares = take(surge.log_shares, jnp.vstack([seen.phase, last.phase]))
    log_ratios = shares[:-1] - shares[1:] + surge.per_arrival + surge.per_draw * draws + surge.per_time * gaps
    spans = gaps
    if climb.gauge.rows:
        # Each customer gets an untilted future of its own, one gap long.
        fresh = exponentials(keys[Stream.GAPS], replications, 2**30, 2 * rows)
        positions = jnp.broadcast_to(2**30 + 2**11 * jnp.arange(rows, dtype=jnp.uint32)[:, None], gaps.shape)
        clocks = _started(plain, seen._replace(position=positions), fresh[rows:])
        spans = plain.stretch(clocks, fresh[None, :rows], key, replications)[1][0]
    return Arrivals(gaps, log_ratios, spans), seen


@compiled
def run_first_loss(plan: Plan, reading: Reading, keys: Array, first: Array, *, sizes: Sizes) -> Result:
    """Whether the arrival at time 0 is the first lost since the given state; and again if the past was cut short."""
    assert plan.residuals is not None
    replications = numbered(first, sizes.width)
    past = draw_past(plan, keys, replications, sizes.stays, sizes.customers)
    servers = jnp.maximum(plan.residuals[:, None] - (past.time - past.drawn.ages[0]), 0)
    state, offered = admit_block(plan.tables.with_empty_room(servers), past.drawn.customers, sizes.kernel)
    lost_before = ((offered == jnp.inf) & (past.drawn.hazards > 0)).any(axis=0)
    is_first, is_cut = (state.servers[0] > 0) & ~lost_before, past.age < past.time
    readings = jnp.stack([is_first, is_first & is_cut]).astype(jnp.float32)
    return Result(past.log_ratios, readings, jnp.where(is_cut, past.age, jnp.inf))
