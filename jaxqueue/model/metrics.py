"""What can be asked of a queue.

Per-arrival metrics average over every arrival. One that is turned away waits 0; one that abandons waits its patience.
"""

from collections.abc import Sequence

import equinox as eqx

from . import checks
from .checks import Floats
from .term import AbstractTerm


class AbstractMetric(AbstractTerm):
    """A long-run average, per arrival or per unit time, or a chance from a given state."""

    @property
    def is_probability(self) -> bool:
        return True


class AbstractMean(AbstractMetric):
    """A metric that is not a probability."""

    @property
    def is_probability(self) -> bool:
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


class WorkloadAbove(AbstractMetric):
    """The share of time with more than `x` of work present: the service left of all who are in service or waiting."""

    x: float

    def __init__(self, x: float) -> None:
        self.x = checks.number("WorkloadAbove x", x, at_least=0)


class JointTail(AbstractMetric):
    """The share of time with both `WorkloadAbove(workload)` and `InSystemAtLeast(in_system)`."""

    workload: float
    in_system: int = eqx.field(static=True)

    def __init__(self, workload: float, in_system: int) -> None:
        self.workload = checks.number("JointTail workload", workload, at_least=0)
        self.in_system = checks.whole("JointTail in_system", in_system, at_most=2_000_000)


class OverflowBy(AbstractMetric):
    """The chance that some arrival is turned away by time `t`, that time included.

    `residuals` is the service time left of each customer in service at time 0. Zeros are idle servers, and nobody is
    waiting. The arrivals start afresh: with a whole gap, at the start of a `Periodic` cycle, or in a phase drawn from
    the chain's steady state.
    """

    t: float
    residuals: Floats

    def __init__(self, t: float, residuals: Sequence[float] | Floats = ()) -> None:
        self.t = checks.number("OverflowBy t", t, at_least=0)
        self.residuals = checks.numbers("OverflowBy residuals", residuals, allow_empty=True)


METRICS: tuple[type[AbstractMetric], ...] = (
    Abandonment,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    OverflowBy,
    WaitAbove,
    WorkloadAbove,
)
