"""`optimize`: the cheapest continuous design that keeps a metric under a target."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..estimate import checked_goal
from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from ..result import Estimate
from ..theory.scope import check_question
from .design_search import DesignSearch
from .parameters import Parameters
from .sizing import checked_target


@dataclasses.dataclass(frozen=True, repr=False)
class Design:
    """The parameters that `optimize` found.

    Attributes:
        params: shaped like those given.
        estimate: the metric at `params`, from random numbers that the search never saw.
        meets_target: whether the whole of that estimate's interval is at or below the target.
        converged: whether it does, on an estimate that converged, and the search had come to rest.
        rounds: how many gradients the search took.
    """

    params: Any
    cost: float
    estimate: Estimate
    meets_target: bool
    converged: bool
    warnings: tuple[str, ...]
    rounds: int
    seconds: float

    def __repr__(self) -> str:
        rounded = jax.tree.map(lambda leaf: np.vectorize(lambda x: float(f"{x:.5g}"))(leaf).tolist(), self.params)
        return f"{rounded} at a cost of {self.cost:.5g}{'' if self.converged else ' (not converged)'}: {self.estimate}"


def optimize(
    build: Callable[[Any], Queue],
    params: Any,
    metric: AbstractMetric,
    target: float,
    *,
    cost: Callable[[Any], Any],
    bounds: tuple[Any, Any] = (-math.inf, math.inf),
    rtol: float = 0.02,
    seed: int = 0,
    method: str = "auto",
    confidence: float = 0.95,
    max_seconds: float = 120,
) -> Design:
    """The parameters of least `cost` at which the metric of `build(params)` is at or below `target`; a local optimum.

    Args:
        build, params: as for `sensitivity`. The search starts at `params`, which need not meet the target.
        cost: a smooth function of the parameters, by any arithmetic. To make a rate as high as can be, return minus it.
        bounds: the least and the greatest parameters; each a number, or a pytree like `params`.
        rtol: the precision of the final check. A simulated design aims about twice that far under the target.
        seed, method, confidence, max_seconds: as for `estimate`; the time is for the whole search.

    >>> from jaxqueue import Exponential, Loss, Poisson
    >>> optimize(lambda rate: Queue(Poisson(rate), Exponential(1), 2, 0), 3.0, Loss(), 0.2, cost=lambda rate: -rate)
    1.0 at a cost of -1: 0.1999... (exact)
    """
    began = time.monotonic()
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    parameters = Parameters(build, params)
    check_question(parameters.queue(parameters.values), metric)
    search = DesignSearch(parameters, metric, checked_target(metric, target), cost, bounds, method, goal)
    values, local, is_settled = search.run()
    values, result, meets = search.checked(values, local)
    warnings = list(result.warnings)
    if not is_settled:
        warnings.append(
            "the search stopped before it came to rest; give more max_seconds, or bounds if the cost has no least"
        )
    if not meets:
        warnings.append(
            "the design is not shown to meet the target" + is_settled * "; it may be out of reach within the bounds"
        )
    return Design(
        params=parameters.shaped(values),
        cost=search.cost(values),
        estimate=result,
        meets_target=meets,
        converged=is_settled and meets and result.converged,
        warnings=tuple(warnings),
        rounds=search.rounds,
        seconds=time.monotonic() - began,
    )
