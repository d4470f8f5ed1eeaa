"""What metrics read. Fields are arrays, of JAX or of NumPy, with an entry for each customer."""

from typing import Any, NamedTuple


class Record(NamedTuple):
    """What became of a customer.

    Attributes:
        gap: the time from this arrival to the next.
        service: the service time as drawn, whether or not the customer was served.
        wait: the time in the queue: 0 if turned away, and the patience if abandoning.
        response: the time from arriving to leaving: the wait, and the service if it was given.
        lost: whether the customer was turned away.
        abandoned: whether the customer joined the queue and left it unserved.
    """

    gap: Any
    service: Any
    wait: Any
    response: Any
    lost: Any
    abandoned: Any

    @property
    def served(self) -> Any:
        return ~(self.lost | self.abandoned)


class Backlog(NamedTuple):
    """The state just after an arrival, for the metrics that are shares of time.

    Attributes:
        gap: the time to the next arrival, until which the backlog only drains.
        lasting: for how long the metric's `count` of customers would remain, if nobody else came.
        workload: the service left of all who are present. None unless the metric `needs_workload`.
    """

    gap: Any
    lasting: Any
    workload: Any = None
