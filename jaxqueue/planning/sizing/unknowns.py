"""What `size` can seek. Each unknown numbers its values so that a higher step is a less congested model."""

import abc
import math
from typing import Any, ClassVar

from ...model.arrivals import Poisson
from ...model.checks import InputError
from ...model.metrics import (
    Abandonment,
    AbstractMetric,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    OverflowBy,
    WorkloadAbove,
)
from ...model.queue import MOST_SERVERS, Queue
from ...model.varying import AbstractVarying
from .result import counted

_LEAST_LOAD = 1e-12
_MOST_LOAD = 1e4
"""The range of offered load for each server within which a rate is sought."""


def with_servers(queue: Queue, servers: float) -> Queue:
    return Queue(queue.arrivals, queue.service, servers, queue.waiting_room, queue.patience)


def grown(arrivals: Any, factor: float) -> Any:
    if isinstance(arrivals, Poisson):
        return Poisson(arrivals.rate * factor)
    if isinstance(arrivals, AbstractVarying):
        return type(arrivals)(**arrivals.arguments() | {"rates": arrivals.rates * factor})
    return arrivals.scaled(1 / factor)


class AbstractUnknown(abc.ABC):
    """The models among which `size` chooses, one for each step from `least` to `most`."""

    name: ClassVar[str]
    """As `find` gives it."""
    least: int = 0
    most: int = MOST_SERVERS

    def __init__(self, queue: Queue, metric: AbstractMetric) -> None:
        self.queue = queue
        self.metric = metric

    @abc.abstractmethod
    def model_at(self, step: int) -> Queue:
        """The model at a step. It may have no steady state."""

    @abc.abstractmethod
    def label(self, step: int) -> str:
        """A step in words."""

    @abc.abstractmethod
    def check(self, target: float) -> None:
        """Raise if it is plain without any estimate that no step, or every step, meets the target."""

    @abc.abstractmethod
    def rough_guess(self) -> int:
        """Where to start when no formula helps."""

    def stride(self, step: int) -> int:
        """The longest first move from a step. A metric changes on the scale of the square root of a count."""
        return 2 + math.isqrt(step)

    def best_case(self) -> Queue | None:
        """A model that no step can beat, if the metric does not fall to 0 and so might never meet the target."""
        return None


class Servers(AbstractUnknown):
    name = "servers"

    def __init__(self, queue: Queue, metric: AbstractMetric) -> None:
        super().__init__(queue, metric)
        self.least = max(int((metric.residuals > 0).sum()), 1) if isinstance(metric, OverflowBy) else 1
        if queue.serves_everyone:
            self.least = max(math.floor(queue.offered_load), 1)

    def model_at(self, step: int) -> Queue:
        return with_servers(self.queue, step)

    def label(self, step: int) -> str:
        return counted(step, "server")

    def check(self, target: float) -> None:
        queue = self.queue
        metric = self.metric
        if isinstance(metric, WorkloadAbove | JointTail):
            raise InputError(
                f"{metric!r} is answered only for one server; to find the speed that it needs, use optimize()"
            )
        if isinstance(metric, MeanBusy) or (isinstance(metric, InSystemAtLeast) and not queue.serves_everyone):
            raise InputError(
                f"more servers do not lower {metric!r} here; size for Loss, WaitAbove, MeanWait or Abandonment"
            )
        _refuse_if_always_zero(queue, metric, "the servers")

    def rough_guess(self) -> int:
        return math.ceil(self.queue.offered_load) + 1

    def best_case(self) -> Queue | None:
        return with_servers(self.queue, math.inf) if isinstance(self.metric, InSystemAtLeast) else None


class WaitingRoom(AbstractUnknown):
    name = "waiting_room"

    def model_at(self, step: int) -> Queue:
        queue = self.queue
        return Queue(queue.arrivals, queue.service, queue.servers, step, queue.patience)

    def label(self, step: int) -> str:
        return counted(step, "waiting place")

    def check(self, target: float) -> None:
        queue = self.queue
        _require_servers(queue, self.name)
        if not isinstance(self.metric, Loss | OverflowBy):
            raise InputError(f"more waiting places do not improve {self.metric!r}; find the waiting room for Loss")
        is_overloaded = queue.patience is None and queue.offered_load * (1 - target) >= queue.servers
        if isinstance(self.metric, Loss) and is_overloaded:
            raise InputError(
                f"no waiting room meets the target: a load of {queue.offered_load:.6g} erlangs on "
                f"{counted(queue.servers, 'server')} loses at least {1 - queue.servers / queue.offered_load:.3g} "
                "of arrivals; add servers"
            )

    def rough_guess(self) -> int:
        return math.isqrt(int(self.queue.servers))


class ArrivalRate(AbstractUnknown):
    """Step 0 offers each server a load of 1, and each step on lowers the rate by the factor exp(`spacing`)."""

    name = "arrival_rate"

    def __init__(self, queue: Queue, metric: AbstractMetric, spacing: float) -> None:
        super().__init__(queue, metric)
        self.spacing = spacing
        self.least = -math.ceil(math.log(_MOST_LOAD) / spacing)
        self.most = -math.floor(math.log(_LEAST_LOAD) / spacing)

    def just_above(self, step: int, spacing: float) -> "ArrivalRate":
        """The rates from that of a step up to the next, at a finer spacing."""
        finer = ArrivalRate(self.queue, self.metric, spacing)
        finer.least = math.floor((step - 1) * self.spacing / spacing)
        finer.most = math.ceil(step * self.spacing / spacing)
        return finer

    def _rate(self, step: int) -> float:
        return self.queue.servers / self.queue.service.mean * math.exp(-step * self.spacing)

    def model_at(self, step: int) -> Queue:
        queue = self.queue
        arrivals = grown(queue.arrivals, self._rate(step) * queue.mean_gap)
        return Queue(arrivals, queue.service, queue.servers, queue.waiting_room, queue.patience)

    def label(self, step: int) -> str:
        return f"an arrival rate of {self._rate(step):.6g}"

    def check(self, target: float) -> None:
        _require_servers(self.queue, self.name)
        if not self.queue.service.mean:
            raise InputError("service takes no time, so any arrival rate meets the target; give a positive mean")
        _refuse_if_always_zero(self.queue, self.metric, "the traffic")

    def rough_guess(self) -> int:
        # By the square-root rule, this leaves one standard deviation of the load spare.
        return math.ceil(math.log1p(1 / math.sqrt(self.queue.servers)) / self.spacing)

    def stride(self, step: int) -> int:
        return self.rough_guess()


def _require_servers(queue: Queue, sought: str) -> None:
    if not 0 < queue.servers < math.inf:
        raise InputError(
            f"find={sought!r} keeps the queue's servers, which are {queue.servers}; give a finite number, 1 or more"
        )


def _refuse_if_always_zero(queue: Queue, metric: AbstractMetric, varied: str) -> None:
    counts_those_present = isinstance(metric, MeanBusy | InSystemAtLeast | WorkloadAbove | JointTail)
    if queue.waiting_room == 0 and not isinstance(metric, Loss | OverflowBy) and not counts_those_present:
        raise InputError(f"with waiting_room=0 nobody waits, so {metric!r} is 0 whatever {varied}; size for Loss")
    if isinstance(metric, Abandonment) and queue.patience is None:
        raise InputError(f"with no patience nobody abandons, whatever {varied}; give a patience (--patience)")
