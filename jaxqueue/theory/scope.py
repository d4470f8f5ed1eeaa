"""Saying that a formula does not cover a model."""

from typing import Any

from ..model.checks import InputError, shown
from ..model.metrics import AbstractMetric
from ..model.queue import fixed_queue


class NoFormulaError(InputError):
    """The model or metric is outside a formula's assumptions."""


def require(holds: bool, formula: str, assumption: str) -> None:
    if not holds:
        raise NoFormulaError(f"{formula} needs {assumption}")


def check_question(queue: Any, metric: Any) -> None:
    """Raise unless this is a metric of a `Queue` with a fixed number of servers."""
    fixed_queue(queue)
    check_metric(metric, has_parts=False)


def check_metric(metric: Any, *, has_parts: bool) -> None:
    """`has_parts` is whether the model has classes and stations for `of` to name."""
    if isinstance(metric, type) and issubclass(metric, AbstractMetric):
        raise InputError(f"metric needs its brackets: {metric.__name__}(...)")
    if not isinstance(metric, AbstractMetric):
        raise InputError(f"metric must be a metric, such as Loss() or parse('WaitAbove(0)'), not {shown(metric)}")
    if metric.of is not None and not has_parts:
        raise InputError(f"{metric!r} names a part of a Network, and a Queue has none; leave out of=")
