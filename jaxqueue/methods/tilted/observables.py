"""The readings of the tilted samplers. A rare wait meets few patiences, so the customer's own is averaged out."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.hazards import HazardTable
from ...engine.streams import Streams
from ...model.metrics import Abandonment, AbstractMetric, WaitAbove
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.observables import AbstractObservable, log_scale, observable_for, on_device
from ...process.recursion import Outcome
from ..scorer import Scorer

_NEGLIGIBLE_HAZARD = 1e-25
"""Below this a chance of abandoning has no digits left in float32 once it is multiplied by a score."""


class AbstractOverPatience(AbstractObservable):
    """The mean of a reading given the offered wait: conditional Monte Carlo, which can only lower the variance."""

    patience: HazardTable

    def with_patience(self, patience: HazardTable) -> Self:
        return dataclasses.replace(self, patience=patience)

    def log_left_out(self) -> Array | float:
        """The log of a constant factor that the readings lack."""
        return 0.0


class AbandonmentChance(AbstractOverPatience):
    def read(self, kept: None, outcome: Outcome, streams: Streams) -> tuple[None, Array]:
        joined = _wait_if_joined(outcome.offered)
        # Patience that runs out just as service starts is enough, so look just before that.
        return None, jnp.where(joined > 0, -jnp.expm1(-self.patience(joined * (1 - 1e-7))), 0)


class OfferAbove(AbstractOverPatience):
    """`WaitAbove`, less the chance of being patient for that long, which may be too small for float32."""

    def read(self, kept: None, outcome: Outcome, streams: Streams) -> tuple[None, Array]:
        return None, (_wait_if_joined(outcome.offered) > self.metric.threshold).astype(jnp.float32)

    def log_left_out(self) -> Array:
        return -self.patience(jnp.asarray(self.metric.threshold))


_OVER_PATIENCE: dict[type, type[AbstractOverPatience]] = {Abandonment: AbandonmentChance, WaitAbove: OfferAbove}


def _wait_if_joined(offered: Array) -> Array:
    return jnp.where(offered < jnp.inf, offered, 0)


def _over_patience(metric: AbstractMetric, queue: Queue) -> type[AbstractOverPatience] | None:
    patience = queue.effective_patience
    return _OVER_PATIENCE.get(type(metric)) if patience is not None and patience.mean > 0 else None


def tilted_observable(metric: AbstractMetric, queue: Queue, unit: float) -> AbstractObservable:
    if (kind := _over_patience(metric, queue)) is None:
        return observable_for(metric, queue, unit)
    tail = tail_of(queue.effective_patience)
    return kind(on_device(metric, unit), HazardTable(tail, tail.ages, unit))


def tilted_log_scale(metric: AbstractMetric, queue: Queue, unit: float) -> float:
    """`log_scale` for a `tilted_observable`."""
    if _over_patience(metric, queue) is not OfferAbove:
        return log_scale(metric, queue, unit)
    return log_scale(metric, queue, unit) - float(
        tail_of(queue.effective_patience).hazard(np.array([metric.threshold]))[0]
    )


def score_of_reading(scorer: Scorer, observable: AbstractObservable, offered: Array) -> Array:
    """The derivative of the log of a reading from which the customer's own patience was averaged out."""
    law = scorer.patiences
    if law is None or not isinstance(observable, AbstractOverPatience):
        return scorer.nothing(offered)
    if isinstance(observable, OfferAbove):
        return law.whole.total(law.lasted(jnp.broadcast_to(-observable.log_left_out(), offered.shape)))
    seen = law.hazard_before(_wait_if_joined(offered))
    return law.whole.total([-row / jnp.expm1(seen) for row in law.lasted(seen)], seen > _NEGLIGIBLE_HAZARD)
