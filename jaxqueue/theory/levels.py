"""The four tails of GI/G/1 as one question: how likely is a backlog to pass a level?

Take the kth latest arrival. It is still present if the workload V that it would have left behind, had nobody come
since, outlasts the k - 1 gaps that followed. What remains of V then joins those k - 1 services. So

    P(workload > x, at least k present) = P(V > gaps + max(x - services, 0)),

with V a steady-state workload, independent of the two sums of k - 1 terms.
"""

from typing import NamedTuple

from ..model.metrics import AbstractMetric, InSystemAtLeast, JointTail, WaitAbove, WorkloadAbove
from ..model.queue import Queue


class Level(NamedTuple):
    time: float
    """The wait or the workload to pass."""
    behind: int
    """The customers who must be waiting behind the one in service."""
    over_time: bool
    """Whether the backlog is a workload at a random time, rather than an arrival's wait."""


def level_of(metric: AbstractMetric) -> Level | None:
    """The level of a metric that is a tail."""
    if isinstance(metric, WaitAbove):
        return Level(metric.t, 0, False)
    if isinstance(metric, WorkloadAbove):
        return Level(metric.x, 0, True)
    if isinstance(metric, InSystemAtLeast) and metric.k:
        return Level(0.0, metric.k - 1, True)
    if isinstance(metric, JointTail):
        return Level(metric.workload, max(metric.in_system - 1, 0), True)
    return None


def is_gi_g_1(queue: Queue) -> bool:
    return queue.servers == 1 and queue.serves_everyone and queue.is_renewal
