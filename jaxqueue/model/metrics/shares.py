"""Shares of arrivals: each customer reads yes or no."""

import abc
import math
from typing import Any

from .. import checks
from ..checks import InputError
from ..queue import Queue
from ..record import Record
from .base import ONE, ZERO, AbstractProbability, Exact, Shape


class Loss(AbstractProbability):
    """The share of arrivals turned away because every server and every waiting place is taken.

    This is the blocking probability that an arrival sees, which is the share of time full only for Poisson arrivals.
    Those who abandon are not counted. It needs a finite waiting room.

    Args:
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> jq.estimate(jq.Queue(jq.Poisson(1), jq.Exponential(1), servers=2, waiting_room=0), jq.Loss())
        0.2 (exact)

    References:
        Erlang (1917), "Solution of some problems in the theory of probabilities of significance in automatic telephone
        exchanges".
    """

    def read(self, record: Record) -> Any:
        return record.lost

    def check(self, queue: Queue) -> None:
        if queue.waiting_room is None and queue.servers < math.inf:
            raise InputError(
                "Loss counts arrivals turned away, but an unlimited waiting room turns nobody away; for a loss system "
                "use waiting_room=0 (--waiting-room 0)" + (", or ask for Abandonment" if queue.patience else "")
            )
        # With no servers and no patience the room fills for good, and that is an answer.
        if queue.servers or queue.patience is not None:
            super().check(queue)
        queue.require_steady_state()

    def certain(self, shape: Shape) -> Exact | None:
        patience = shape.queue.effective_patience
        if shape.queue.servers == 0:
            return ONE
        if shape.never_fills(shape.queue.servers) or (patience is not None and patience.mean == 0):
            return ZERO
        return None if shape.clockwork_served is None else Exact(math.log(1 - shape.clockwork_served))


class Abandonment(AbstractProbability):
    """The share of all arrivals that join the queue and leave it unserved.

    A customer leaves when the wait reaches its patience, unless service starts at that very time. With no patience it
    is 0.

    Args:
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(1), jq.Exponential(1), servers=1, patience=jq.Exponential(1))
        >>> jq.estimate(queue, jq.Abandonment())  # 1 / e
        0.367879441 (exact)

    References:
        Garnett, Mandelbaum and Reiman (2002), "Designing a call center with impatient customers".
    """

    def read(self, record: Record) -> Any:
        return record.abandoned

    def certain(self, shape: Shape) -> Exact | None:
        patience = shape.queue.effective_patience
        return ZERO if patience is None or patience.support[0] >= shape.longest_offer else None


class AbstractTimeAbove(AbstractProbability):
    """The share of arrivals for whom some time is longer than `t`."""

    t: float
    time_fields = ("t",)

    def __init__(self, t: float, *, of: str | None = None) -> None:
        self.t = checks.number(f"{type(self).__name__} t", t, at_least=0)
        self.of = of

    @abc.abstractmethod
    def time_of(self, record: Record) -> Any:
        """Each customer's time."""

    def read(self, record: Record) -> Any:
        return self.time_of(record) > self.t


class WaitAbove(AbstractTimeAbove):
    """The share of all arrivals that wait strictly longer than a time. `WaitAbove(0)` is the probability of delay.

    One who is turned away waits 0, and one who abandons waits their patience. `ServiceLevel` counts both as missed.

    Args:
        t: the time, at least 0.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.WaitAbove(0))
        0.8 (exact)
    """

    is_of_waits = True

    def time_of(self, record: Record) -> Any:
        return record.wait

    def certain(self, shape: Shape) -> Exact | None:
        return ZERO if shape.longest_wait <= self.t else None


class ResponseAbove(AbstractTimeAbove):
    """The share of all arrivals that stay strictly longer than a time, service included.

    One who is turned away stays for 0, and one who abandons for their patience.

    Args:
        t: the time, at least 0.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.ResponseAbove(10))
        0.135335283 (exact)
    """

    includes_service = True

    def time_of(self, record: Record) -> Any:
        return record.response

    def certain(self, shape: Shape) -> Exact | None:
        longest = shape.longest_wait + shape.queue.service.support[1]
        return ZERO if shape.queue.servers == 0 or longest <= self.t else None
