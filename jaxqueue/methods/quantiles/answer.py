"""Quantiles of one time in one model: by formula where its tail has one, and otherwise by simulating the tail."""

import statistics
from collections.abc import Sequence

from ...engine.driver import Goal, Run
from ...model.checks import InputError
from ...model.metrics.base import Exact
from ...model.metrics.quantiles import AbstractQuantile
from ...model.network import Model, Network
from .. import questions, selector
from ..cycles import Cycles
from .formula import quantile_by_formula
from .reading import Quantile
from .search import QuantileSearch


def answer_quantiles(
    model: Model, metrics: Sequence[AbstractQuantile], method: str | Cycles, goal: Goal
) -> list[Exact | Quantile]:
    """An answer to each of some checked quantiles, which differ only in `q`."""
    tail = metrics[0].tail
    scale = _typical_service(model)

    def known(time: float) -> Exact | None:
        return questions.known(model, tail(time), by_formula=method in ("auto", "exact"))

    def tails(times: Sequence[float], method: str, goal: Goal) -> list[Exact | Run]:
        return selector.answer(model, [tail(time) for time in times], method, goal)

    exact = {metric: quantile_by_formula(known, metric.share, scale) for metric in metrics}
    left = [metric for metric in metrics if exact[metric] is None]
    if left and method == "exact":
        raise InputError(f"no exact formula gives {left[0]!r} for these laws; use method='auto' to simulate")
    if left and (isinstance(method, Cycles) or method == "cycles"):
        raise InputError(f"method='cycles' is for Loss, and does not give {left[0]!r}; use method='auto'")
    search = QuantileSearch(tails, [metric.share for metric in left], scale, str(method), goal)
    simulated = dict(zip(left, search.run() if left else [], strict=True))
    return [exact[metric] or simulated[metric] for metric in metrics]


def _typical_service(model: Model) -> float:
    kinds = model.classes.values() if isinstance(model, Network) else [model]
    return statistics.geometric_mean([kind.service.mean for kind in kinds if kind.service.mean] or [1.0])
