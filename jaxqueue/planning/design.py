"""`optimize`: the cheapest continuous design that keeps a metric under a target."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from ..display import card
from ..estimate import check_estimable, checked_goal
from ..model.metrics import AbstractMetric
from ..model.network import Model
from ..result import Estimate, complement
from .design_search import DesignSearch
from .parameters import Parameters, rounded
from .sizing import checked_target


@dataclasses.dataclass(frozen=True, repr=False)
class Design:
    """The parameters that `optimize` found.

    Attributes:
        params: shaped like those given.
        cost: theirs.
        estimate: the metric at `params`, from random numbers that the search never saw.
        meets_target: whether the whole of that estimate's interval meets the target. For a quantile, this is judged
            by the share of times over the target.
        converged: whether it does, on an estimate that converged, and the search had come to rest.
        warnings: the estimate's, and why the search did not converge.
        rounds: how many gradients the search took.
        seconds: the wall time taken.

    Example:
        >>> import jaxqueue as jq
        >>> def build(speed):
        ...     return jq.Queue(jq.Poisson(1), jq.Exponential(1 / speed), servers=1)
        >>> design = jq.optimize(build, 3.0, jq.MeanWait(), 0.5, cost=lambda speed: speed)
        >>> round(design.params, 3), design.meets_target
        (2.0, True)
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
        status = "" if self.converged else " (not converged)"
        return f"{rounded(self.params)} at a cost of {self.cost:.5g}{status}: {self.estimate}"

    def _repr_html_(self) -> str:
        return card(repr(self), warnings=self.warnings)


def optimize(
    build: Callable[[Any], Model],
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
    """Find the parameters of least `cost` at which the metric of `build(params)` meets `target`.

    It takes any model and metric that `sensitivity` does, and finds a local optimum by projected gradient steps.

    Args:
        build: as for `sensitivity`.
        params: as for `sensitivity`. The search starts here, which need not meet the target.
        metric: what the target is for.
        target: the most that the metric may be or, for `ServiceLevel`, the least.
        cost: a smooth function of the parameters, by any arithmetic. To make a rate as high as can be, return minus it.
        bounds: the least and the greatest parameters; each a number, or a pytree like `params`.
        rtol: the precision of the final check. A simulated design aims about twice that far under the target. For
            a quantile or a `ServiceLevel`, both are on the share of customers who miss.
        seed: as for `estimate`.
        method: as for `estimate`.
        confidence: as for `estimate`.
        max_seconds: for the whole search.

    Returns:
        The design, with a fresh estimate that checks it.

    Raises:
        ValueError: for bad input, and if there is no gradient at the start.

    Example:
        >>> import jaxqueue as jq
        >>> def build(rate):
        ...     return jq.Queue(jq.Poisson(rate), jq.Exponential(1), servers=2, waiting_room=0)
        >>> jq.optimize(build, 3.0, jq.Loss(), 0.2, cost=lambda rate: -rate)
        1.0 at a cost of -1: 0.1999... (exact)

    References:
        Riedmiller and Braun (1993), "A direct adaptive method for faster backpropagation learning: the RPROP
        algorithm".
    """
    began = time.monotonic()
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    parameters = Parameters(build, params)
    check_estimable(parameters.model(parameters.values), metric)
    bounded, ceiling = metric.as_ceiling(checked_target(metric, target))
    search = DesignSearch(parameters, bounded, ceiling, cost, bounds, method, goal)
    values, local, is_settled = search.run()
    values, result, meets = search.checked(values, local)
    is_checked = result.converged
    warnings = list(result.warnings)
    if bounded is not metric:
        result = complement(result) if metric.target_is_floor else search.estimated(values, metric)
        warnings += [each for each in result.warnings if each not in warnings]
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
        converged=is_settled and meets and is_checked,
        warnings=tuple(warnings),
        rounds=search.rounds,
        seconds=time.monotonic() - began,
    )
