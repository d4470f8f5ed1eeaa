"""Estimates that are one of many."""

from typing import Any

from .estimate import estimate
from .model.network import Model


def step_estimate(queue: Model, metric: Any, **options: Any) -> Any:
    """`estimate`, but Ctrl-C ends the whole series, where `estimate` would take it to end this one alone."""
    found = estimate(queue, metric, **options)
    results: Any = found if isinstance(found, list) else [found]
    if any(warning.startswith("interrupted") for each in results for warning in each.warnings):
        raise KeyboardInterrupt
    return found
