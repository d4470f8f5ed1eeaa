"""What can be said of a question before simulating: whether it has an answer, whether that is known, and its bounds.

A queue with a fixed number of servers is asked directly. A network or a schedule goes to `networks.questions`.
"""

import math

from ..model.checks import Floats, InputError, shown
from ..model.metrics import AbstractMetric
from ..model.metrics.base import Exact
from ..model.network import Model, Network, as_network
from ..model.queue import Queue
from ..theory.scope import check_metric
from ..theory.shape import QueueShape
from . import exact, heavy_readings, intervals
from .networks import questions as of_networks


def check(model: Model, metric: AbstractMetric) -> None:
    """Raise if the question is not one, or has no answer."""
    if not isinstance(model, Queue | Network):
        raise InputError(f"queue must be a Queue or a Network, not {shown(model)}")
    check_metric(metric, has_parts=isinstance(model, Network))
    if isinstance(model, Network) or model.schedule:
        of_networks.check(model, metric)
    else:
        metric.check(model)


def known(model: Model, metric: AbstractMetric, *, by_formula: bool) -> Exact | None:
    """The answer if the model's shape settles it or, if allowed, a formula gives it."""
    if isinstance(model, Network) or model.schedule:
        return of_networks.known(model, metric, by_formula=by_formula)
    return metric.certain(QueueShape(model)) or (exact.by_formula(model, metric) if by_formula else None)


def ceiling(model: Model, metric: AbstractMetric, is_part: bool) -> float:
    """The most that the value can be, over the whole of time or, if `is_part`, in one interval of a cycle."""
    if isinstance(model, Network) or model.schedule:
        return 1.0 if metric.is_probability else math.inf
    return metric.ceiling(model, is_part)


def has_infinite_variance(model: Model, metric: AbstractMetric) -> bool:
    """Whether the metric's readings are so heavy that no interval from their spread can be trusted."""
    if isinstance(model, Network) or model.schedule:
        return of_networks.has_infinite_variance(as_network(model), metric)
    return heavy_readings.has_infinite_variance(model, metric)


def interval_shares(model: Model, metric: AbstractMetric) -> Floats:
    """An entry for each interval of the model's cycle, which is 0 where nobody that counts arrives."""
    if isinstance(model, Network) or model.schedule:
        return of_networks.interval_shares(as_network(model), metric)
    return intervals.shares(model, metric)
