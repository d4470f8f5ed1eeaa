"""Mean times per arrival, and the mean numbers over time that Little's law makes of them."""

import math
from typing import Any

from ..queue import Queue
from ..record import Record
from ..varying import Periodic
from .base import ZERO, AbstractMetric, Exact, Shape


class AbstractMeanOfWaits(AbstractMetric):
    """A metric that reads each customer's wait."""

    reads_time = True
    grows_with_wait = True
    is_of_waits = True

    def read(self, record: Record) -> Any:
        return record.wait

    def certain(self, shape: Shape) -> Exact | None:
        if shape.longest_wait == 0:
            return ZERO
        cause = shape.why_infinite_wait
        return None if cause is None else Exact(math.inf, f"{cause}; ask for WaitAbove(t)")


class MeanWait(AbstractMeanOfWaits):
    """The mean time in the queue per arrival, service not included.

    One who is turned away waits 0, and one who abandons waits their patience. Divide by 1 - `Loss` for the mean over
    those admitted. A power tail of service can make it infinite, and it is then reported so.

    Args:
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.MeanWait())
        4 (exact)
    """


class MeanQueueLength(AbstractMeanOfWaits):
    """The mean number waiting over time, those in service not included.

    By Little's law it is the arrival rate times `MeanWait`.

    Args:
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.MeanQueueLength())
        3.2 (exact)

    References:
        Little (1961), "A proof for the queuing formula: L = λW".
    """

    is_per_arrival = False


class MeanBusy(AbstractMetric):
    """The mean number of busy servers over time: the carried load, in erlangs.

    By Little's law it is the arrival rate times the mean service that an arrival receives. Divide by the servers for
    their occupancy.

    Args:
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> jq.estimate(jq.Queue(jq.Poisson(1), jq.Exponential(1), servers=2, waiting_room=0), jq.MeanBusy())
        0.8 (exact)

    References:
        Little (1961), "A proof for the queuing formula: L = λW".
    """

    is_per_arrival = False
    reads_time = True
    is_proportional_to_service = True

    def read(self, record: Record) -> Any:
        return record.served * record.service

    def counts_from(self, record: Record) -> Any:
        return record.wait

    def check(self, queue: Queue) -> None:
        queue.require_steady_state()

    def ceiling(self, queue: Queue, is_part: bool) -> float:
        return (queue.servers if is_part else min(queue.offered_load, queue.servers)) or math.inf

    def certain(self, shape: Shape) -> Exact | None:
        queue = shape.queue
        if queue.servers == 0 or queue.offered_load == 0:
            return ZERO
        if isinstance(queue.arrivals, Periodic):
            # Little's law gives the mean over a cycle, but not that in each of its intervals.
            return None
        served = 1.0 if shape.never_fills(queue.servers) else shape.clockwork_served
        return None if served is None else Exact(math.log(served * queue.offered_load))


class MeanResponse(AbstractMetric):
    """The mean time from arriving to leaving, service included, over all arrivals.

    One who is turned away stays for 0, and one who abandons for their patience.

    Args:
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.MeanResponse())
        5 (exact)
    """

    reads_time = True
    grows_with_wait = True
    includes_service = True

    def read(self, record: Record) -> Any:
        return record.response

    def certain(self, shape: Shape) -> Exact | None:
        queue = shape.queue
        if queue.servers == 0 or queue.service.mean == 0:
            return ZERO
        if shape.never_fills(queue.servers) and queue.has_independent_service:
            return Exact(math.log(queue.service.mean))
        cause = shape.why_infinite_wait if shape.longest_wait else None
        return None if cause is None else Exact(math.inf, f"{cause}; ask for ResponseAbove(t)")
