"""The build-up of a long queue from time 0 on, for any kind of arrivals: rare long waits, full rooms and long queues.

All happen within a *busy period*: a run of arrivals who find every server busy. Write the metric as E[Y_0]. Give each
arrival k of a busy period a weight w_k = exp(-rate * offered wait), which falls as fast as its chance of leading to the
event rises, and share each reading Y_n among the arrivals so far in proportion to their weights. By stationarity,

    E[Y_0] = E[ sum over n >= 0 in the busy period of  Y_n * w_0 / (sum of w_k for k <= n) ].

So it is enough to tilt the past to make the arrival at time 0 wait, and the future to make the queue grow, by the tilt
of Siegmund, "Importance Sampling in the Monte Carlo Study of Sequential Tests" (1976). Each Y_n carries the likelihood
ratio of what was known when it was decided. One n is drawn to stand for all, and weighted by its chance of being drawn.
"""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.hazards import NEVER, HazardTable
from ...engine.streams import Stream, Streams
from ...model.metrics import InSystemAtLeast, Loss
from ...model.metrics.base import AbstractMetric
from ...model.pieces import pieces_of
from ...model.queue import Queue
from ...process.observables import AbstractObservable, BacklogObservable
from ...process.recursion import Recursion
from ...process.sources import Block, CustomerSource
from ...process.start import FIRST_FREE_POSITION
from ...process.step import Customer, State, record_of
from ...theory.transform import log_one_minus_exp
from .aim import favour_passing
from .block import Drawn
from .observables import tilted_observable
from .queue_build_up import QueueBuildUp
from .service_tilt import ServiceTilt

LATE = 0.8
"""A reading from this share of the buffer on is late. The last fifth holds more than would lie beyond the buffer."""
_MARGIN = 0.013
"""Of the time between departures, by which a reading's deciding time is put off. It need only be small, and not a round
number, so that with discrete laws it never ties with a departure."""
_RELATIVE_MARGIN = 2e-5
"""The same, for the rounding of a long time in float32."""


class Decided(enum.Enum):
    """When a reading is known."""

    ON_ARRIVAL = enum.auto()
    WHEN_THE_COUNT_FALLS = enum.auto()
    WHEN_THE_WAIT_ENDS = enum.auto()


_DECIDED: dict[type, Decided] = {Loss: Decided.ON_ARRIVAL, InSystemAtLeast: Decided.WHEN_THE_COUNT_FALLS}


class AtZero(NamedTuple):
    """All that is known at time 0."""

    state: State
    kept: Any
    """By the observable."""
    weight: Array
    """Of the arrivals so far in the busy period under way."""
    drawn: Drawn
    offers: Array


class FutureGaps(NamedTuple):
    """The tilted gaps from time 0 on."""

    gaps: Array
    log_ratios: Array
    untilted: Array
    """A count's reading grows with the gap after it, which the tilt shortens. So it is read over one of these."""


class Watched(NamedTuple):
    """What was known when the chosen reading was decided, which is all that its score may depend on."""

    known: Array
    offered: Array
    patience_hazards: Array
    service_hazards: Array
    seen: Array
    """The hazard up to which each service from time 0 on had been watched."""
    seen_before: Array


class Chosen(NamedTuple):
    """The reading that stands for all."""

    log_ratios: list[Array]
    share: Array
    """That of the arrival at time 0."""
    late: Array
    """The same again, if the reading came late."""
    position: Array
    reading: Array
    watched: Watched


class QueueTilt(eqx.Module):
    observable: AbstractObservable
    services: ServiceTilt
    patience_hazards: np.ndarray
    """For each customer from time 0 on, as a column."""
    patience_boost: np.ndarray
    log_z: np.ndarray
    per_time: np.ndarray
    """How fast the chance of a wait falls with its length."""
    margin: np.ndarray
    decided: Decided = eqx.field(static=True)

    @staticmethod
    def of(queue: Queue, metric: AbstractMetric, build_up: QueueBuildUp, future: int, unit: float) -> "QueueTilt":
        tilt = build_up.tilt
        return QueueTilt(
            observable=tilted_observable(metric, queue, unit),
            services=ServiceTilt(pieces_of(queue.service).summary, tilt),
            patience_hazards=build_up.patience_hazards[stages(build_up, future)].astype(np.float32),
            patience_boost=np.array(tilt.log_z + log_one_minus_exp(-tilt.log_z), np.float32),
            log_z=np.array(tilt.log_z, np.float32),
            per_time=np.array(queue.servers * tilt.omega * unit, np.float32),
            margin=np.array(_MARGIN * queue.service.mean / queue.servers / unit, np.float32),
            decided=_DECIDED.get(type(metric), Decided.WHEN_THE_WAIT_ENDS),
        )

    @property
    def is_count(self) -> bool:
        return self.decided is Decided.WHEN_THE_COUNT_FALLS

    def lengthened(self, laws: CustomerSource, drawn: Drawn) -> Drawn:
        """Tilt what is left of the services that reach time 0. Their hazard past the threshold is a fresh draw."""
        excess = drawn.hazards - drawn.thresholds
        hazards = jnp.where(excess > 0, self.services.beyond(drawn.thresholds, jnp.maximum(excess, 0)), drawn.hazards)
        return drawn.with_services(laws.services(hazards))._replace(hazards=hazards)

    def weight_after(self, weight: Array, offered: Array) -> Array:
        """The total weight of the busy period under way, after some more customers."""
        rows = jnp.arange(len(offered), dtype=jnp.int32)[:, None]
        last_free = jnp.where(offered > 0, -1, rows).max(axis=0)
        weight = jnp.where(last_free < 0, weight, 0)
        is_first = (rows == last_free + 1) & (weight == 0)
        return weight + jnp.where(rows > last_free, self._weights(offered, is_first), 0).sum(axis=0)

    def _weights(self, offered: Array, is_first: Array) -> Array:
        """The first of a busy period weighs 1 whatever its wait, so that the weights never sum to less."""
        return jnp.where(is_first, 1, jnp.exp(-self.per_time * offered))

    def build_up(
        self,
        process: Recursion,
        laws: CustomerSource,
        hazard_at: HazardTable,
        streams: Streams,
        at_zero: AtZero,
        arrivals: FutureGaps,
    ) -> Chosen:
        """Run on from time 0. `hazard_at` is the service's cumulative hazard."""
        future, patience_hazards, patience_ratios = self._draw_future(laws, streams, arrivals.gaps)
        _, outcome = process.step(at_zero.state, Block(future.customers), streams)
        offered = outcome.offered
        if isinstance(self.observable, BacklogObservable):
            _, readings = self.observable.read(at_zero.kept, outcome, streams, arrivals.untilted)
        else:
            _, readings = self.observable.read(at_zero.kept, outcome, streams)
        positions = jnp.arange(len(offered), dtype=jnp.int32)[:, None]
        busy_period_ends = jnp.where(offered > 0, len(offered), positions).min(axis=0)
        readings = jnp.where(positions < busy_period_ends, readings, 0)

        # The exact ratio costs a pass over all services, so one reading stands for all, drawn by a cheap guess at it.
        arrival_ratios = _before(arrivals.log_ratios + patience_ratios) + (patience_ratios if self.is_count else 0)
        deciding_times = self._time_to_decide(offered, readings) - future.ages
        guesses = arrival_ratios + self._guess_service_ratios(future, offered, deciding_times)
        log_chances = jnp.log(readings) + guesses
        gumbels = log_chances - jnp.log(streams.exponentials(Stream.START, FIRST_FREE_POSITION, len(offered)))
        chosen = jnp.where(gumbels == gumbels.max(axis=0), positions, 0).max(axis=0)

        def of_chosen(values: Array) -> Array:
            return jnp.take_along_axis(values, chosen[None], axis=0)[0]

        known = positions < chosen + self.is_count
        hit = readings.max(axis=0) > 0
        # A little later is as valid, and rounding then cannot hide the very departure that decides the reading.
        decided = jnp.where(hit, of_chosen(deciding_times) * (1 + _RELATIVE_MARGIN) + self.margin, 0)

        # A wait that is not over by then is not yet known, so it has no weight.
        is_first = (positions == 0) & (at_zero.weight == 0)
        is_over = (positions <= chosen) & (offered - future.ages <= decided)
        weights = jnp.where(is_first | is_over, self._weights(offered, is_first), 0)
        share = jnp.where(hit, weights[0] / jnp.maximum(at_zero.weight + weights.sum(axis=0), 1), 0)

        def watch(drawn: Drawn, offered: Array) -> tuple[Array, Array]:
            attained = jnp.where(record_of(offered, drawn.customers).served, decided + drawn.ages - offered, -1)
            seen = jnp.minimum(jnp.where(attained < 0, 0, hazard_at(jnp.maximum(attained, 0))), NEVER)
            return seen, self.services.log_ratio(drawn.hazards, drawn.thresholds, seen)

        seen_before, past_ratios = watch(at_zero.drawn, at_zero.offers)
        seen, future_ratios = watch(future, offered)
        log_ratios = [
            past_ratios.reshape(-1, streams.width).sum(axis=0),
            jnp.where(known, future_ratios, 0).sum(axis=0),
            jax.nn.logsumexp(log_chances, axis=0) + of_chosen(arrival_ratios - guesses),
        ]
        late = share * (chosen >= LATE * len(offered))
        watched = Watched(known, offered, patience_hazards, future.hazards, seen, seen_before)
        return Chosen(log_ratios, share, late, chosen, of_chosen(readings), watched)

    def _draw_future(self, laws: CustomerSource, streams: Streams, gaps: Array) -> tuple[Drawn, Array, Array]:
        """Customers from time 0 on, whose ages are negative, and the hazards and log ratios of their patiences."""
        zeros = patience_hazards = patience_ratios = jnp.zeros_like(gaps)
        patiences = None
        if laws.patiences is not None:
            draws = streams.exponentials(Stream.PATIENCES, 0, len(gaps))
            thresholds = jnp.asarray(self.patience_hazards)
            patience_hazards, patience_ratios = favour_passing(draws, thresholds, jnp.asarray(self.patience_boost))
            patiences = laws.patiences(patience_hazards)
        hazards = self.services.beyond(zeros, streams.exponentials(Stream.SERVICES, 0, len(gaps)))
        customers = Customer(laws.services(hazards), gaps, patiences)
        return Drawn(customers, -_before(gaps), hazards, zeros), patience_hazards, patience_ratios

    def _time_to_decide(self, offered: Array, readings: Array) -> Array:
        """How long after its arrival each reading is known."""
        if self.is_count:
            return readings
        if self.decided is Decided.ON_ARRIVAL:
            return jnp.zeros_like(offered)
        return jnp.where(offered < jnp.inf, offered, 0)

    def _guess_service_ratios(self, future: Drawn, offered: Array, deciding_times: Array) -> Array:
        """The services' part of each reading's log ratio, up to a constant, as it would be if they were exponential.

        It then depends only on the deciding time, and on how many have started by then.
        """
        started = _before(record_of(offered, future.customers).served.astype(jnp.float32))
        if self.decided is not Decided.WHEN_THE_WAIT_ENDS:
            starts = lax.cummax(jnp.where(offered < jnp.inf, offered - future.ages, 0), axis=0)
            earlier = jax.vmap(jnp.searchsorted, in_axes=1, out_axes=1)(starts, deciding_times)
            started = jnp.take_along_axis(started, earlier, axis=0, mode="clip")
        return self.log_z * started - self.per_time * deciding_times


def stages(build_up: QueueBuildUp, future: int) -> np.ndarray:
    """The stage of the build-up that each customer from time 0 on should meet, as a column."""
    return np.searchsorted(np.cumsum(build_up.customers)[:-1], np.arange(future))[:, None]


def _before(values: Array) -> Array:
    """The sum over earlier customers. Shifting first keeps a huge term from swamping the sum before it."""
    return jnp.cumsum(jnp.vstack([jnp.zeros_like(values[:1]), values[:-1]]), axis=0)
