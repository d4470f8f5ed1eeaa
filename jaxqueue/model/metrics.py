"""What can be asked of a queue in steady state.

Per-arrival metrics average over every arrival. One that is turned away waits 0; one that abandons waits its patience.
"""

import equinox as eqx

from . import checks
from .term import AbstractTerm


class AbstractMetric(AbstractTerm):
    """A long-run average, per arrival or per unit time."""

    @property
    def _is_probability(self) -> bool:
        return True


class AbstractMean(AbstractMetric):
    """A metric that is not a probability."""

    @property
    def _is_probability(self) -> bool:
        return False


class Loss(AbstractMetric):
    """The share of arrivals turned away because every server and every waiting place is taken."""


class Abandonment(AbstractMetric):
    """The share of arrivals that join the queue and leave it unserved. Service starting at that very time wins."""


class WaitAbove(AbstractMetric):
    """The share of arrivals that wait longer than `t`. `WaitAbove(0)` is the probability of delay."""

    t: float

    def __init__(self, t: float) -> None:
        self.t = checks.number("WaitAbove t", t, at_least=0)


class MeanWait(AbstractMean):
    """The mean time in the queue per arrival, service not included."""


class MeanBusy(AbstractMean):
    """The mean number of busy servers over time."""


class MeanQueueLength(AbstractMean):
    """The mean number waiting over time, those in service not included."""


class InSystemAtLeast(AbstractMetric):
    """The share of time with `k` or more customers present, waiting or in service."""

    k: int = eqx.field(static=True)

    def __init__(self, k: int) -> None:
        self.k = checks.whole("InSystemAtLeast k", k, at_most=2_000_000)


METRICS: tuple[type[AbstractMetric], ...] = (
    Abandonment,
    InSystemAtLeast,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    WaitAbove,
)
