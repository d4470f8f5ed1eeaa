"""Saying that a formula does not cover a model."""

from typing import Any

from ..model.checks import InputError, shown
from ..model.metrics import AbstractMetric
from ..model.queue import Queue


class NoFormulaError(InputError):
    """The model or metric is outside a formula's assumptions."""


def require(holds: bool, formula: str, assumption: str) -> None:
    if not holds:
        raise NoFormulaError(f"{formula} needs {assumption}")


def check_queue(queue: Any) -> None:
    if not isinstance(queue, Queue):
        raise InputError(f"queue must be a Queue, not {shown(queue)}")


def check_question(queue: Any, metric: Any) -> None:
    check_queue(queue)
    if isinstance(metric, type) and issubclass(metric, AbstractMetric):
        raise InputError(f"metric needs its brackets: {metric.__name__}(...)")
    if not isinstance(metric, AbstractMetric):
        raise InputError(f"metric must be a metric, such as Loss() or parse('WaitAbove(0)'), not {shown(metric)}")
