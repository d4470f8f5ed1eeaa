"""What `size` can seek. Each unknown numbers its values so that a higher step is a less congested model."""

import abc
import math
from typing import ClassVar

from ...model.checks import InputError
from ...model.metrics import Abandonment, AbstractMetric, Loss, MeanBusy, OverflowBy
from ...model.metrics.occupancy import AbstractWorkloadShare
from ...model.queue import MOST_SERVERS, Queue
from ...model.schedule import mean_servers
from .result import counted
from .site import Site

_LEAST_LOAD = 1e-12
_MOST_LOAD = 1e4
"""The range of offered load for each server within which a rate is sought."""


def with_servers(queue: Queue, servers: float) -> Queue:
    return queue.replace(servers=servers)


class AbstractUnknown(abc.ABC):
    """The models among which `size` chooses, one for each step from `least` to `most`."""

    name: ClassVar[str]
    """As `find` gives it."""
    least: int = 0
    most: int = MOST_SERVERS

    def __init__(self, site: Site) -> None:
        self.site = site

    @abc.abstractmethod
    def at(self, step: int) -> Site:
        """The model at a step. It may have no steady state."""

    @abc.abstractmethod
    def label(self, step: int) -> str:
        """A step in words."""

    @abc.abstractmethod
    def check(self, metric: AbstractMetric, target: float) -> None:
        """Raise if it is plain without any estimate that no step, or every step, meets the target."""

    @abc.abstractmethod
    def rough_guess(self) -> int:
        """Where to start when no formula helps."""

    def stride(self, step: int) -> int:
        """The longest first move from a step. A metric changes on the scale of the square root of a count."""
        return 2 + math.isqrt(step)

    def best_case(self, metric: AbstractMetric) -> Site | None:
        """The limit of the steps, if the metric need not fall to 0 there and so might never meet its target."""
        return None


class Servers(AbstractUnknown):
    name = "servers"

    def __init__(self, site: Site, busy: int = 0) -> None:
        """`busy` servers are in use at the start, so there cannot be fewer."""
        super().__init__(site)
        if isinstance(site.model, Queue):
            fewest = math.floor(site.load) if site.model.serves_everyone else 0
        else:
            fewest = site.model.fewest_servers(site.station or "")
        self.least = max(fewest, busy, 1)

    def at(self, step: int) -> Site:
        return self.site.replace(servers=step)

    def label(self, step: int) -> str:
        return counted(step, "server")

    def check(self, metric: AbstractMetric, target: float) -> None:
        if isinstance(metric, AbstractWorkloadShare):
            raise InputError(
                f"{metric!r} is answered only for one server; to find the speed that it needs, use optimize()"
            )
        # A server that admits one who would have left adds that customer's service to the count and the response.
        model = self.site.model
        admits_more = isinstance(model, Queue) and (
            (metric.count and not model.serves_everyone) or (metric.includes_service and model.waiting_room == 0)
        )
        if isinstance(metric, MeanBusy) or admits_more:
            raise InputError(
                f"more servers do not lower {metric!r} here; size for Loss, WaitAbove, MeanWait or Abandonment"
            )
        _refuse_if_always_zero(self.site, metric, "the servers")

    def rough_guess(self) -> int:
        # By the square-root rule, this leaves one standard deviation of the load spare.
        return math.ceil(self.site.load + math.sqrt(self.site.load))

    def best_case(self, metric: AbstractMetric) -> Site | None:
        has_floor = metric.count or metric.includes_service or self.site.station is not None
        return self.site.replace(servers=math.inf) if has_floor else None


class WaitingRoom(AbstractUnknown):
    name = "waiting_room"

    def at(self, step: int) -> Site:
        return self.site.replace(waiting_room=step)

    def label(self, step: int) -> str:
        return counted(step, "waiting place")

    def check(self, metric: AbstractMetric, target: float) -> None:
        site = self.site
        _require_servers(site, self.name)
        if not isinstance(metric, Loss | OverflowBy):
            raise InputError(f"more waiting places need not improve {metric!r}; find the waiting room for Loss")
        if not isinstance(site.model, Queue) or not isinstance(site.servers, int) or site.model.patience is not None:
            return
        if isinstance(metric, Loss) and site.load * (1 - target) >= site.servers:
            raise InputError(
                f"no waiting room meets the target: a load of {site.load:.6g} erlangs on "
                f"{counted(site.servers, 'server')} loses at least {1 - site.servers / site.load:.3g} of arrivals; "
                "add servers"
            )

    def rough_guess(self) -> int:
        return math.isqrt(int(mean_servers(self.site.servers)))


class ArrivalRate(AbstractUnknown):
    """Step 0 offers each server a load of 1, and each step on lowers the rate by the factor exp(`spacing`)."""

    name = "arrival_rate"

    def __init__(self, site: Site, spacing: float) -> None:
        super().__init__(site)
        self.spacing = spacing
        self.least = -math.ceil(math.log(_MOST_LOAD) / spacing)
        self.most = -math.floor(math.log(_LEAST_LOAD) / spacing)

    def just_above(self, step: int, spacing: float) -> "ArrivalRate":
        """The rates from that of a step up to the next, at a finer spacing."""
        finer = ArrivalRate(self.site, spacing)
        finer.least = math.floor((step - 1) * self.spacing / spacing)
        finer.most = math.ceil(step * self.spacing / spacing)
        return finer

    def _growth(self, step: int) -> float:
        return mean_servers(self.site.servers) / self.site.load * math.exp(-step * self.spacing)

    def at(self, step: int) -> Site:
        return self.site.grown(self._growth(step))

    def label(self, step: int) -> str:
        return f"an arrival rate of {self.site.arrival_rate * self._growth(step):.6g}"

    def check(self, metric: AbstractMetric, target: float) -> None:
        _require_servers(self.site, self.name)
        if not self.site.load:
            raise InputError("the servers have no work to do, so any arrival rate meets the target; give some service")
        _refuse_if_always_zero(self.site, metric, "the traffic")

    def rough_guess(self) -> int:
        # By the square-root rule, this leaves one standard deviation of the load spare.
        return math.ceil(math.log1p(1 / math.sqrt(mean_servers(self.site.servers))) / self.spacing)

    def stride(self, step: int) -> int:
        return self.rough_guess()

    def best_case(self, metric: AbstractMetric) -> Site | None:
        is_queue = isinstance(self.site.model, Queue)
        return self.site.replace(servers=math.inf) if metric.includes_service and is_queue else None


def _require_servers(site: Site, sought: str) -> None:
    if not 0 < mean_servers(site.servers) < math.inf:
        raise InputError(
            f"find={sought!r} keeps the servers, which are {site.servers}; give a finite number, 1 or more"
        )


def _refuse_if_always_zero(site: Site, metric: AbstractMetric, varied: str) -> None:
    if not isinstance(site.model, Queue):
        return
    if site.waiting_room == 0 and (metric.is_of_waits or isinstance(metric, Abandonment)):
        raise InputError(f"with waiting_room=0 nobody waits, so {metric!r} is 0 whatever {varied}; size for Loss")
    if isinstance(metric, Abandonment) and site.model.patience is None:
        raise InputError(f"with no patience nobody abandons, whatever {varied}; give a patience (--patience)")
