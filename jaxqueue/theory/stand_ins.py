"""Queues with independent gaps that stand in for one without, where only a guess or a bound is needed."""

from ..model.arrivals import Poisson
from ..model.laws import AbstractLaw
from ..model.queue import Queue
from ..model.varying import as_one_law


def with_gaps(queue: Queue, arrivals: Poisson | AbstractLaw) -> Queue:
    """The queue with other arrivals, and the service of a customer taken at random."""
    return queue.replace(arrivals=arrivals, service=as_one_law(queue.service))


def poisson_like(queue: Queue, rate: float | None = None) -> Queue:
    """The queue with Poisson arrivals instead, at `rate` or else at the same mean rate."""
    return with_gaps(queue, Poisson(rate or 1 / queue.mean_gap))
