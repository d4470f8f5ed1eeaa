"""Rare long waits, full rooms and long queues.

All happen within a *spell*: a run of arrivals who find every server busy. Each reading is shared among the arrivals
of its spell so far, in proportion to a *claim* that falls with their wait as fast as their chance of leading to it
rises. The past is tilted to make the arrival at time 0 wait, and the future to make the queue climb. Each reading
carries the likelihood ratio of what was known when it was decided.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.blocks import BLOCK, admit_block
from ...engine.hazards import NEVER
from ...engine.lookup import bucket
from ...engine.step import Customer, is_served
from ...engine.streams import Source, exponentials
from ...engine.tables import Tables, numbered
from ...engine.tally import Tally
from ...model.metrics import AbstractMetric, InSystemAtLeast, Loss
from ...model.pieces import pieces_of
from ...model.queue import Queue
from ...theory.decay import BuildUp
from ...theory.transform import log_one_minus_exp
from ..gauges import Gauge
from ..memory import Memory
from ..start import FIRST_FREE_POSITION
from .aim import favour_passing
from .ascent import Ascent
from .base import AbstractTiltedSampler, Depth, Result
from .gap_tilt import GapTilt
from .past import Drawn, Plan, block_at, draw_past
from .service_tilt import ServiceTilt

MOST_FUTURE = 2**18


class Climb(NamedTuple):
    gauge: Gauge
    services: ServiceTilt
    gaps: GapTilt
    levels: np.ndarray
    """The gap tilt of each customer from time 0 on, as a column."""
    patience_hazards: np.ndarray
    patience_boost: np.ndarray
    log_z: np.ndarray
    per_time: np.ndarray
    """How fast the chance of a wait falls with its length."""
    margin: np.ndarray


class ClimbSampler(AbstractTiltedSampler):
    _floats_per_customer = 16
    _cpu_width = 128

    def __init__(
        self, queue: Queue, metrics: Sequence[AbstractMetric], build_up: BuildUp, memory: Memory, depth: Depth, ascent: Ascent
    ) -> None:
        self._ascent = ascent
        depth = dataclasses.replace(depth, future=bucket(int(min(depth.future, MOST_FUTURE)), BLOCK))
        super().__init__(queue, metrics, build_up, memory, depth)

    def _extras(self) -> Climb:
        queue, ascent, tilt, unit = self._queue, self._ascent, self._ascent.tilt, self._unit
        steps = np.searchsorted(np.cumsum(ascent.customers)[:-1], np.arange(self._depth.future))[:, None]
        etas, levels = np.unique(np.append(0.0, ascent.etas), return_inverse=True)
        return Climb(
            self._gauges[0],
            ServiceTilt(pieces_of(queue.service).summary, tilt),
            GapTilt(pieces_of(queue._gaps).summary, etas, 0.02 / self._depth.future, unit),
            levels[1:][steps].astype(np.int32),
            ascent.patience_hazards[steps].astype(np.float32),
            np.array(tilt.log_z + log_one_minus_exp(-tilt.log_z), np.float32),
            np.array(tilt.log_z, np.float32),
            np.array(queue.servers * tilt.omega * unit, np.float32),
            np.array(0.013 * queue.service.mean / queue.servers / unit, np.float32),
        )

    def _cut_short(self, tally: Tally) -> float:
        """The share of the answer from the last fifth of the buffer, which is more than would lie beyond it."""
        return float(tally.mean[1] / max(tally.mean[0], 1e-300))

    def bias(self, tally: Tally, answer: int) -> float:
        return super().bias(tally, answer) + self._cut_short(tally)

    def deepened(self, tally: Tally) -> "ClimbSampler | None":
        depth: Depth | None = dataclasses.replace(self._depth, future=2 * self._depth.future)
        if self._cut_short(tally) < super().bias(tally, 0):
            depth = self._deeper(tally)
        elif self._depth.future >= MOST_FUTURE:
            depth = None
        return depth and ClimbSampler(self._queue, self._metrics, self._build_up, self._memory, depth, self._ascent)

    @staticmethod
    @functools.partial(jax.jit, static_argnames=("capacity", "width", "kernel"))
    def _program(plan: Plan, climb: Climb, keys: Array, first: Array, *, capacity: int, width: int, kernel: str) -> Result:
        return _run(plan, climb, keys, numbered(first, width), capacity, kernel)


def _run(plan: Plan, climb: Climb, keys: Array, replications: Array, capacity: int, kernel: str) -> Result:
    def lengthened(drawn: Drawn) -> Drawn:
        """Tilt what is left of the services that reach time 0. Their hazard past the threshold is a fresh draw."""
        excess = drawn.hazards - drawn.thresholds
        hazards = jnp.where(excess > 0, climb.services.beyond(drawn.thresholds, jnp.maximum(excess, 0)), drawn.hazards)
        return drawn._replace(customers=drawn.customers._replace(service=plan.tables.services(hazards)), hazards=hazards)

    past = draw_past(plan, keys, replications, capacity, kernel, lengthened)

    def run_block(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, kept, offers, claimed, age = carry
        block = block_at(plan, keys, replications, past.stored.customers, index, kernel)
        state, offered = admit_block(state, block, kernel)
        kept, _ = climb.gauge.read(kept, block, offered, kernel)
        rows = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
        last_free = jnp.where(offered > 0, -1, rows).max(axis=0)
        claimed = jnp.where(last_free < 0, claimed, 0)
        is_first = (rows == last_free + 1) & (claimed == 0)
        claimed += jnp.where(rows > last_free, _claims(climb, offered, is_first), 0).sum(axis=0)
        offers = offers.at[jnp.maximum(plan.blocks + index, 0)].set(offered)
        return state, kept, offers, claimed, age + jnp.where(index < -plan.blocks, block.gap.sum(axis=0), 0)

    state, kept = plan.tables.with_empty_room(past.servers), climb.gauge.begin(past.servers, kernel)
    carry = state, kept, jnp.zeros_like(past.stored.ages), jnp.zeros_like(past.age), past.age
    state, kept, past_offers, claimed, age = lax.fori_loop(-plan.blocks - plan.lead_blocks, np.int32(0), run_block, carry)

    future, arrival_ratios = _draw_future(plan.tables, climb, keys, replications)
    _, offered = admit_block(state, future.customers, kernel)
    _, readings = climb.gauge.read(kept, future.customers, offered, kernel)
    positions = jnp.arange(offered.shape[0], dtype=jnp.int32)[:, None]
    readings = jnp.where(positions < jnp.where(offered > 0, offered.shape[0], positions).min(axis=0), readings, 0)
    is_first = (positions == 0) & (claimed == 0)
    claims = _claims(climb, offered, is_first)

    # The exact ratio costs a pass over all services, so one reading stands for all, drawn by a cheap guess at it.
    guesses = _guess_ratios(climb, future, offered, arrival_ratios)
    scores = jnp.log(readings) + guesses
    noise = exponentials(keys[Source.START], replications, np.uint32(FIRST_FREE_POSITION), offered.shape[0])
    drawn_scores = scores - jnp.log(noise)
    chosen = jnp.where(drawn_scores == drawn_scores.max(axis=0), positions, 0).max(axis=0)

    def of_chosen(values: Array) -> Array:
        return jnp.take_along_axis(values, chosen[None], axis=0)[0]

    known = positions < chosen + (climb.gauge.kind is InSystemAtLeast)
    decided = of_chosen(_deciding_times(climb, future, offered))
    hit = readings.max(axis=0) > 0
    # A little later is as valid, and rounding then cannot hide the very departure that decides the reading.
    decided = jnp.where(hit, decided * (1 + 2e-5) + climb.margin, 0)

    # A wait that is not over by then is not yet known, so it can claim nothing.
    claims = jnp.where(is_first | ((positions <= chosen) & (offered - future.ages <= decided)), claims, 0)
    share = jnp.where(hit, claims[0] / jnp.maximum(claimed + claims.sum(axis=0), 1), 0)

    def service_ratios(drawn: Drawn, offered: Array) -> Array:
        attained = jnp.where(is_served(offered, drawn.customers), decided + drawn.ages - offered, -1)
        seen = jnp.where(attained < 0, 0, plan.aim.service(jnp.maximum(attained, 0)))
        return climb.services.log_ratio(drawn.hazards, drawn.thresholds, jnp.minimum(seen, NEVER))

    log_ratios = [
        service_ratios(past.stored, past_offers).sum(axis=(0, 1)),
        jnp.where(known, arrival_ratios + service_ratios(future, offered), 0).sum(axis=0),
        jax.nn.logsumexp(scores, axis=0) - of_chosen(guesses),
    ]
    late = chosen >= 0.8 * offered.shape[0]
    return Result(jnp.vstack([past.log_ratios, *log_ratios]), jnp.stack([share, share * late]), age)


def _claims(climb: Climb, offered: Array, is_first: Array) -> Array:
    """The first of a spell claims 1 whatever its wait, so that every reading has a claimant."""
    return jnp.where(is_first, 1, jnp.exp(-climb.per_time * offered))


def _draw_future(tables: Tables, climb: Climb, keys: Array, replications: Array) -> tuple[Drawn, Array]:
    """Customers from time 0 on, whose ages are negative, and the log ratio of each one's gap and patience."""

    def draws(source: Source) -> Array:
        return exponentials(keys[source], replications, 0, climb.levels.size)

    gap_hazards, log_ratios = climb.gaps(draws(Source.GAPS), climb.levels, jnp.float32(jnp.inf), climb.levels)
    gaps, patiences = tables.gaps(gap_hazards), None
    if tables.patiences is not None:
        hazards, patience_ratios = favour_passing(draws(Source.PATIENCES), climb.patience_hazards, climb.patience_boost)
        patiences, log_ratios = tables.patiences(hazards), log_ratios + patience_ratios
    floors = jnp.zeros_like(gaps)
    hazards = climb.services.beyond(floors, draws(Source.SERVICES))
    return Drawn(Customer(tables.services(hazards), gaps, patiences), -_before(gaps), hazards, floors), log_ratios


def _before(values: Array) -> Array:
    """The sum over earlier customers. Shifting first keeps a huge term from swamping the sum before it."""
    return jnp.cumsum(jnp.vstack([jnp.zeros_like(values[:1]), values[:-1]]), axis=0)


def _guess_ratios(climb: Climb, future: Drawn, offered: Array, arrival_ratios: Array) -> Array:
    """Each reading's log ratio, up to a constant, as it would be with exponential service.

    Then the services' part depends only on how many have started by the deciding time, and on that time.
    """
    decided = _deciding_times(climb, future, offered)
    started = _before(is_served(offered, future.customers).astype(jnp.float32))
    if climb.gauge.kind in (Loss, InSystemAtLeast):
        starts = lax.cummax(jnp.where(offered < jnp.inf, offered - future.ages, 0), axis=0)
        earlier = jax.vmap(jnp.searchsorted, in_axes=1, out_axes=1)(starts, decided)
        started = jnp.take_along_axis(started, earlier, axis=0, mode="clip")
    own = arrival_ratios if climb.gauge.kind is InSystemAtLeast else 0
    return _before(arrival_ratios) + own + climb.log_z * started - climb.per_time * decided


def _deciding_times(climb: Climb, future: Drawn, offered: Array) -> Array:
    """When each reading is known: on arrival for a loss, at the next for a count, and else when service could start."""
    if climb.gauge.kind is InSystemAtLeast:
        return future.customers.gap - future.ages
    return (0 if climb.gauge.kind is Loss else jnp.where(offered < jnp.inf, offered, 0)) - future.ages
