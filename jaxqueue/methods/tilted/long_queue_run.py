"""Rare long waits, full rooms and long queues.

All happen within a *spell*: a run of arrivals who find every server busy. Each reading is shared among the arrivals
of its spell so far, in proportion to a *claim* that falls with their wait as fast as their chance of leading to it
rises. The past is tilted to make the arrival at time 0 wait, and the future to make the queue climb. Each reading
carries the likelihood ratio of what was known when it was decided.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.hazards import NEVER, HazardTable
from ...engine.streams import Stream, exponentials, exponentials_at, numbered
from ...model.metrics import InSystemAtLeast, Loss
from ...process.blocks import admit_block
from ...process.sources import Tables
from ...process.start import FIRST_FREE_POSITION
from ...process.step import Customer, State, is_served
from ..gauges import Gauge
from ..scorer import Scorer
from .aim import favour_passing
from .base import Result, compiled
from .block import Drawn
from .gap_tilt import GapTilt
from .past import Plan, block_at, draw_past, scored
from .service_tilt import ServiceTilt

_SPANS = 2**30
"""Where the stream of gaps holds `Arrivals.spans`."""


class QueueTilt(NamedTuple):
    gauge: Gauge
    services: ServiceTilt
    patience_hazards: np.ndarray
    """For each customer from time 0 on, as a column."""
    patience_boost: np.ndarray
    log_z: np.ndarray
    per_time: np.ndarray
    """How fast the chance of a wait falls with its length."""
    margin: np.ndarray


class Foot(NamedTuple):
    """All that is known at time 0."""

    state: State
    kept: Array | None
    claimed: Array
    drawn: Drawn
    offers: Array


class Arrivals(NamedTuple):
    """The tilted gaps from time 0 on."""

    gaps: Array
    log_ratios: Array
    spans: Array
    """A count's reading grows with the gap after it, which the tilt shortens. So it is read over an untilted one."""


class Watched(NamedTuple):
    """What was known when the chosen reading was decided, which is all that its score may depend on."""

    known: Array
    offered: Array
    patience_hazards: Array
    service_hazards: Array
    seen: Array
    """The hazard up to which each service from time 0 on had been watched."""
    seen_before: Array


class Top(NamedTuple):
    log_ratios: list[Array]
    shares: Array
    """The share of time 0, and the same again if the reading came in the last fifth of the buffer."""
    chosen: Array
    reading: Array
    watched: Watched


@compiled
def run_climb(
    plan: Plan,
    extras: tuple[QueueTilt, GapTilt, Array],
    keys: Array,
    first: Array,
    *,
    capacity: int,
    width: int,
    kernel: str,
) -> Result:
    """`extras` ends with the level of the gap tilt for each customer from time 0 on, as a column."""
    (climb, gap_tilt, levels), replications = extras, numbered(first, width)
    past = draw_past(plan, keys, replications, capacity, kernel, functools.partial(lengthened, climb, plan.tables))

    def run_block(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, kept, offers, claimed, age, scores = carry
        block = block_at(plan, keys, replications, past.stored.customers, index, kernel)
        state, offered = admit_block(state, block, kernel)
        kept, _ = climb.gauge.read(kept, block, offered, kernel)
        offers = offers.at[jnp.maximum(plan.blocks + index, 0)].set(offered)
        age += jnp.where(index < -plan.blocks, block.gap.sum(axis=0), 0)
        scores = scored(plan, keys, replications, index, offered, scores, 0)
        return state, kept, offers, claimed_after(climb, claimed, offered), age, scores

    state, kept = plan.tables.with_empty_room(past.servers), climb.gauge.begin(past.servers, kernel)
    scores = None if past.scores is None else past.scores[0]
    carry = state, kept, jnp.zeros_like(past.stored.ages), jnp.zeros_like(past.age), past.age, scores
    earliest = -plan.blocks - plan.lead_blocks
    state, kept, offers, claimed, age, scores = lax.fori_loop(earliest, np.int32(0), run_block, carry)

    draws = exponentials(keys[Stream.GAPS], replications, 0, levels.size)
    gap_hazards, gap_ratios = gap_tilt(draws, levels, jnp.float32(jnp.inf), levels)
    spans = plan.tables.gaps.draw(keys[Stream.GAPS], replications, _SPANS, levels.size, kernel)
    foot, arrivals = (
        Foot(state, kept, claimed, past.stored, offers),
        Arrivals(plan.tables.gaps(gap_hazards), gap_ratios, spans),
    )
    top = ascend(climb, plan.tables, plan.aim.service, keys, replications, foot, arrivals, kernel)
    if plan.scorer is not None:
        span = exponentials_at(keys[Stream.GAPS], replications, (_SPANS + top.chosen).astype(jnp.uint32))
        stored = (jnp.arange(capacity) < plan.blocks)[:, None, None]
        scores += _score_of_top(plan.scorer, climb.gauge, past.stored, stored, top, gap_hazards, span)
    return Result(jnp.vstack([past.log_ratios, *top.log_ratios]), top.shares, age).scored(scores)


def _score_of_top(
    scorer: Scorer, gauge: Gauge, past: Drawn, stored: Array, top: Top, gap_hazards: Array, span: Array
) -> Array:
    """Services are scored only as far as their likelihood ratios were counted."""
    watched, positions = top.watched, jnp.arange(len(gap_hazards))[:, None]
    return (
        scorer.of_services(past.hazards, stored, jnp.maximum(watched.seen_before, past.thresholds))
        + scorer.of_services(watched.service_hazards, watched.known, watched.seen)
        + scorer.of_gaps(gap_hazards, positions < top.chosen)
        + scorer.of_gaps(span, gauge.kind is InSystemAtLeast)
        + scorer.of_patiences(watched.patience_hazards, watched.offered, watched.known)
        + scorer.of_reading(gauge, jnp.take_along_axis(watched.offered, top.chosen[None], axis=0))
    )


def lengthened(climb: QueueTilt, tables: Tables, drawn: Drawn) -> Drawn:
    """Tilt what is left of the services that reach time 0. Their hazard past the threshold is a fresh draw."""
    excess = drawn.hazards - drawn.thresholds
    hazards = jnp.where(excess > 0, climb.services.beyond(drawn.thresholds, jnp.maximum(excess, 0)), drawn.hazards)
    return drawn._replace(customers=drawn.customers._replace(service=tables.services(hazards)), hazards=hazards)


def claimed_after(climb: QueueTilt, claimed: Array, offered: Array) -> Array:
    """The claims of the spell under way, after some more customers."""
    rows = jnp.arange(len(offered), dtype=jnp.int32)[:, None]
    last_free = jnp.where(offered > 0, -1, rows).max(axis=0)
    claimed = jnp.where(last_free < 0, claimed, 0)
    is_first = (rows == last_free + 1) & (claimed == 0)
    return claimed + jnp.where(rows > last_free, _claims(climb, offered, is_first), 0).sum(axis=0)


def ascend(
    climb: QueueTilt,
    tables: Tables,
    hazard_at: HazardTable,
    keys: Array,
    replications: Array,
    foot: Foot,
    arrivals: Arrivals,
    kernel: str,
) -> Top:
    """The climb from time 0, for any kind of arrivals."""
    future, patience_hazards, patience_ratios = _draw_future(tables, climb, keys, replications, arrivals.gaps)
    _, offered = admit_block(foot.state, future.customers, kernel)
    _, readings = climb.gauge.read(foot.kept, future.customers, offered, kernel, arrivals.spans)
    positions = jnp.arange(offered.shape[0], dtype=jnp.int32)[:, None]
    readings = jnp.where(positions < jnp.where(offered > 0, offered.shape[0], positions).min(axis=0), readings, 0)
    is_first = (positions == 0) & (foot.claimed == 0)
    claims = _claims(climb, offered, is_first)

    # The exact ratio costs a pass over all services, so one reading stands for all, drawn by a cheap guess at it.
    own_patience = patience_ratios if climb.gauge.kind is InSystemAtLeast else 0
    arrival_ratios = _before(arrivals.log_ratios + patience_ratios) + own_patience
    deciding_times = _time_to_decide(climb, offered, readings) - future.ages
    guesses = arrival_ratios + _guess_service_ratios(climb, future, offered, deciding_times)
    scores = jnp.log(readings) + guesses
    noise = exponentials(keys[Stream.START], replications, FIRST_FREE_POSITION, offered.shape[0])
    drawn_scores = scores - jnp.log(noise)
    chosen = jnp.where(drawn_scores == drawn_scores.max(axis=0), positions, 0).max(axis=0)

    def of_chosen(values: Array) -> Array:
        return jnp.take_along_axis(values, chosen[None], axis=0)[0]

    known = positions < chosen + (climb.gauge.kind is InSystemAtLeast)
    decided = of_chosen(deciding_times)
    hit = readings.max(axis=0) > 0
    # A little later is as valid, and rounding then cannot hide the very departure that decides the reading.
    decided = jnp.where(hit, decided * (1 + 2e-5) + climb.margin, 0)

    # A wait that is not over by then is not yet known, so it can claim nothing.
    claims = jnp.where(is_first | ((positions <= chosen) & (offered - future.ages <= decided)), claims, 0)
    share = jnp.where(hit, claims[0] / jnp.maximum(foot.claimed + claims.sum(axis=0), 1), 0)

    def watch(drawn: Drawn, offered: Array) -> tuple[Array, Array]:
        attained = jnp.where(is_served(offered, drawn.customers), decided + drawn.ages - offered, -1)
        seen = jnp.minimum(jnp.where(attained < 0, 0, hazard_at(jnp.maximum(attained, 0))), NEVER)
        return seen, climb.services.log_ratio(drawn.hazards, drawn.thresholds, seen)

    (seen_before, past_ratios), (seen, future_ratios) = watch(foot.drawn, foot.offers), watch(future, offered)
    log_ratios = [
        past_ratios.reshape(-1, replications.size).sum(axis=0),
        jnp.where(known, future_ratios, 0).sum(axis=0),
        jax.nn.logsumexp(scores, axis=0) + of_chosen(arrival_ratios - guesses),
    ]
    late = chosen >= 0.8 * offered.shape[0]
    watched = Watched(known, offered, patience_hazards, future.hazards, seen, seen_before)
    return Top(log_ratios, jnp.stack([share, share * late]), chosen, of_chosen(readings), watched)


def _claims(climb: QueueTilt, offered: Array, is_first: Array) -> Array:
    """The first of a spell claims 1 whatever its wait, so that every reading has a claimant."""
    return jnp.where(is_first, 1, jnp.exp(-climb.per_time * offered))


def _draw_future(
    tables: Tables, climb: QueueTilt, keys: Array, replications: Array, gaps: Array
) -> tuple[Drawn, Array, Array]:
    """Customers from time 0 on, whose ages are negative, and the hazards and log ratios of their patiences."""

    def draws(source: Stream) -> Array:
        return exponentials(keys[source], replications, 0, len(gaps))

    floors = jnp.zeros_like(gaps)
    patiences, tilted = None, (floors, floors)
    if tables.patiences is not None:
        thresholds, boost = jnp.asarray(climb.patience_hazards), jnp.asarray(climb.patience_boost)
        tilted = favour_passing(draws(Stream.PATIENCES), thresholds, boost)
        patiences = tables.patiences(tilted[0])
    hazards = climb.services.beyond(floors, draws(Stream.SERVICES))
    return Drawn(Customer(tables.services(hazards), gaps, patiences), -_before(gaps), hazards, floors), *tilted


def _before(values: Array) -> Array:
    """The sum over earlier customers. Shifting first keeps a huge term from swamping the sum before it."""
    return jnp.cumsum(jnp.vstack([jnp.zeros_like(values[:1]), values[:-1]]), axis=0)


def _time_to_decide(climb: QueueTilt, offered: Array, readings: Array) -> Array:
    """How long after its arrival each reading is known: at once for a loss, and when it ends for a count or a wait."""
    if climb.gauge.kind is InSystemAtLeast:
        return readings
    return jnp.zeros_like(offered) if climb.gauge.kind is Loss else jnp.where(offered < jnp.inf, offered, 0)


def _guess_service_ratios(climb: QueueTilt, future: Drawn, offered: Array, deciding_times: Array) -> Array:
    """The services' part of each reading's log ratio, up to a constant, as it would be if they were exponential.

    It then depends only on the deciding time, and on how many have started by then.
    """
    started = _before(is_served(offered, future.customers).astype(jnp.float32))
    if climb.gauge.kind in (Loss, InSystemAtLeast):
        starts = lax.cummax(jnp.where(offered < jnp.inf, offered - future.ages, 0), axis=0)
        earlier = jax.vmap(jnp.searchsorted, in_axes=1, out_axes=1)(starts, deciding_times)
        started = jnp.take_along_axis(started, earlier, axis=0, mode="clip")
    return climb.log_z * started - climb.per_time * deciding_times
