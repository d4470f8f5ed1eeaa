"""What a queue's structure and the supports of its laws allow, whatever the chances. Metrics ask it in `certain`."""

import dataclasses
import functools
import math

import numpy as np

from ..model.queue import Queue
from .decay import never_fills
from .moments import spare_servers, wait_tail_index
from .stand_ins import poisson_like
from .survival import survival_of


@dataclasses.dataclass(frozen=True)
class QueueShape:
    """The `Shape` of `model.metrics.base`, where each member is described."""

    queue: Queue

    @functools.cached_property
    def _renewal(self) -> Queue:
        """Poisson arrivals can come in any pattern, so what they rule out is ruled out for every kind."""
        return self.queue if self.queue.is_renewal else poisson_like(self.queue)

    def never_fills(self, servers: float) -> bool:
        return never_fills(self._renewal.gaps, self._renewal.service, servers)

    @property
    def longest_offer(self) -> float:
        queue = self.queue
        if queue.servers == 0 or queue.waiting_room == 0 or self.never_fills(queue.servers):
            return 0.0
        if queue.waiting_room is None:
            return math.inf
        return math.ceil(queue.waiting_room / queue.servers) * queue.service.support[1]

    @property
    def longest_wait(self) -> float:
        patience = self.queue.effective_patience
        return min(self.longest_offer, math.inf if patience is None else patience.support[1])

    @property
    def clockwork_served(self) -> float | None:
        queue = self._renewal
        if queue.waiting_room != 0 or queue.gaps.scv or queue.service.scv:
            return None
        # Each server takes one of every so many arrivals. The margin keeps a whole load from being rounded up.
        return queue.servers / math.ceil(queue.offered_load * (1 - 1e-12))

    @property
    def why_infinite_wait(self) -> str | None:
        if wait_tail_index(self._renewal) > 1:
            return None
        spare = spare_servers(self.queue)
        cause = "has infinite variance" if spare == 1 else f"has too heavy a tail for {spare} spare servers"
        return f"the mean wait is infinite, because the service time {cause}"

    def service_excess(self, time: float) -> float:
        return float(survival_of(self.queue.service).excess(np.array([time]))[0])
