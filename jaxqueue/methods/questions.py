"""Whether a question has an answer, and whether that answer is known without simulating."""

from ..model.checks import InputError
from ..model.metrics import AbstractMetric
from ..model.metrics.base import Exact
from ..model.queue import Queue
from ..theory.scope import check_question
from ..theory.shape import QueueShape
from . import exact


def check(queue: Queue, metric: AbstractMetric) -> None:
    """Raise if the question is not one, or has no answer."""
    check_question(queue, metric)
    if metric.of is not None:
        raise InputError(f"{metric!r} names a part of a Network, and a Queue has none; leave out of=")
    metric.check(queue)


def known(queue: Queue, metric: AbstractMetric, *, by_formula: bool) -> Exact | None:
    """The answer if the model's shape settles it or, if allowed, a formula gives it."""
    return metric.certain(QueueShape(queue)) or (exact.by_formula(queue, metric) if by_formula else None)
