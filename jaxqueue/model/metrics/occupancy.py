"""Shares of time for which the backlog is at least so large. They read the state after each arrival, not a record."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx

from .. import checks
from ..checks import InputError
from ..queue import MOST_SERVERS, Queue
from ..record import Backlog
from .base import ONE, ZERO, AbstractProbability, Exact, Shape

_MOST_PRESENT = 2 * MOST_SERVERS
"""Every server and every waiting place of the largest queue."""


class AbstractTimeShare(AbstractProbability):
    """The share of time with `count` or more present and, if it `needs_workload`, more than `threshold` of work."""

    is_per_arrival = False
    reads_time = True
    needs_workload: ClassVar[bool] = False

    def read_backlog(self, backlog: Backlog) -> Any:
        """For how much of the gap after each arrival the backlog is that large. That part comes first."""
        return backlog.lasting.clip(max=backlog.gap)

    def without_count(self) -> Self:
        """The same reading of a `Backlog`, which has the count built in, but equal for every count."""
        return self


class InSystemAtLeast(AbstractTimeShare):
    """The share of time with at least so many customers present, waiting or in service.

    It is an average over time. Arrivals find the same share only if they are Poisson.

    Args:
        k: the number present, a whole number.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.InSystemAtLeast(3))
        0.512 (exact)
    """

    k: int = eqx.field(static=True)

    def __init__(self, k: int, *, of: str | None = None) -> None:
        self.k = checks.whole("InSystemAtLeast k", k, at_most=_MOST_PRESENT)
        self.of = of

    @property
    def count(self) -> int:
        return self.k

    def without_count(self) -> Self:
        return type(self)(0)

    def certain(self, shape: Shape) -> Exact | None:
        if self.k == 0:
            return ONE
        servers = shape.queue.servers
        room = shape.queue.waiting_room
        is_too_many = room is not None and self.k > servers + room
        return ZERO if is_too_many or shape.never_fills(min(self.k - 1, servers)) else None


class AbstractWorkloadShare(AbstractTimeShare):
    """A share of time that depends on the work present at a single server."""

    needs_workload = True
    needs_each_customer = True

    def read_backlog(self, backlog: Backlog) -> Any:
        # One server works off the workload at unit speed.
        return (backlog.workload - self.threshold).clip(0, backlog.lasting).clip(max=backlog.gap)

    def check(self, queue: Queue) -> None:
        if queue.servers != 1 or queue.effective_patience is not None:
            instead = "servers=1" if queue.servers != 1 else "no patience"
            raise InputError(
                f"{type(self).__name__} is answered only for one server with no abandonment; use {instead}, or ask for "
                "WaitAbove(t) or InSystemAtLeast(k)"
            )
        super().check(queue)

    def certain(self, shape: Shape) -> Exact | None:
        queue = shape.queue
        nobody_waits = shape.never_fills(1)
        most_present = 1 if nobody_waits else math.inf if queue.waiting_room is None else queue.waiting_room + 1
        if self.count > most_present or not queue.service.mean:
            return ZERO
        if self.threshold >= most_present * queue.service.support[1]:
            return ZERO
        if not nobody_waits:
            return None
        # The workload is then what is left of one service.
        excess = shape.service_excess(self.threshold)
        return Exact(math.log(excess / queue.mean_gap)) if excess else ZERO


class WorkloadAbove(AbstractWorkloadShare):
    """The share of time with more than so much work present: the service left of all who are in service or waiting.

    It needs one server and no abandonment.

    Args:
        x: the work, as a time.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.WorkloadAbove(10))
        0.108268227 (exact)

    References:
        Asmussen and Collamore (1999), "Exact asymptotics for a large deviations problem for the GI/G/1 queue", section
        2.
    """

    x: float
    time_fields = ("x",)

    def __init__(self, x: float, *, of: str | None = None) -> None:
        self.x = checks.number("WorkloadAbove x", x, at_least=0)
        self.of = of

    @property
    def count(self) -> int:
        return 1


class JointTail(AbstractWorkloadShare):
    """The share of time with both much work and many customers present.

    It is the share with `WorkloadAbove` and `InSystemAtLeast` at once, and needs one server and no abandonment.

    Args:
        workload: the work that must be exceeded, as a time.
        in_system: the least number present, the one in service included.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.5), jq.Exponential(1), servers=1)
        >>> print(f"{jq.estimate(queue, jq.JointTail(workload=28, in_system=20)).value:.3g}")
        7.74e-08

    References:
        Asmussen and Collamore (1999), "Exact asymptotics for a large deviations problem for the GI/G/1 queue".
    """

    workload: float
    in_system: int = eqx.field(static=True)
    time_fields = ("workload",)

    def __init__(self, workload: float, in_system: int, *, of: str | None = None) -> None:
        self.workload = checks.number("JointTail workload", workload, at_least=0)
        self.in_system = checks.whole("JointTail in_system", in_system, at_most=_MOST_PRESENT)
        self.of = of

    @property
    def count(self) -> int:
        return max(self.in_system, 1)

    def without_count(self) -> Self:
        return eqx.tree_at(lambda metric: metric.workload, type(self)(0, 0), self.workload)
