"""`sensitivity`: the gradient of the log of a metric by any parameters, with standard errors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..display import Table, card
from ..estimate import checked_goal
from ..model.metrics import AbstractMetric
from ..model.network import Model
from ..result import Estimate, brief
from .parameters import Parameters, flat, names_in
from .slopes import differentiate


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity:
    """A metric and what drives it. The gradients and `step` are pytrees shaped like `params`.

    Attributes:
        estimate: the metric itself.
        log_gradient: the derivative of the log of the metric by each parameter; NaN if it could not be found.
        log_gradient_std_error: its standard error, with any bias from a difference's steps; 0 for a formula.
        elasticity: `log_gradient` times the parameter: the % change of the metric for +1% in it.
        converged: whether the estimate converged, and the gradient's errors can be trusted and were not cut short.
        warnings: the estimate's, and any about the gradient.
        method: how the derivatives were taken: "formula", "pathwise", "score" or "difference". If the parameters
            differ in this, the names are joined by " and ".
        step: about how far apart the estimates of each difference were, in the parameter's own unit; 0 where none
            was taken.

    Example:
        >>> import jaxqueue as jq
        >>> jq.sensitivity(lambda rate: jq.Queue(jq.Poisson(rate), jq.Exponential(1), 2, 0), 1.0, jq.Loss())
        0.2 (exact)
          d log by params: 1.2
    """

    estimate: Estimate
    log_gradient: Any
    log_gradient_std_error: Any
    elasticity: Any
    converged: bool
    warnings: tuple[str, ...]
    method: str = "formula"
    step: Any = 0.0

    def _rows(self) -> list[tuple[Any, ...]]:
        names = names_in(self.log_gradient)
        columns = self.log_gradient, self.log_gradient_std_error, self.elasticity, self.step
        return list(zip(names, *(np.broadcast_to(flat(each), len(names)) for each in columns), strict=True))

    def __repr__(self) -> str:
        lines = [repr(self.estimate)]
        for name, slope, error, _, step in self._rows():
            notes = [f"std error {error:.2g}"] * bool(error) + [f"by differences, in steps of {step:.2g}"] * bool(step)
            lines.append(f"  d log by {name}: {slope:.5g}" + (f" ({'; '.join(notes)})" if notes else ""))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = [
            (name, f"{slope:.5g}", f"{error:.2g}", f"{elasticity:.4g}")
            for name, slope, error, elasticity, _ in self._rows()
        ]
        table = Table(
            f"Gradient of the log, by {self.method}", ("parameter", "gradient", "std error", "elasticity"), rows
        )
        return card(brief(self.estimate), warnings=self.warnings, tables=[table])


def sensitivity(
    build: Callable[[Any], Model],
    params: Any,
    metric: AbstractMetric,
    *,
    rtol: float = 0.02,
    seed: int = 0,
    method: str = "auto",
    confidence: float = 0.95,
    max_seconds: float = 60,
) -> Sensitivity:
    """Find the gradient of the log of a metric of `build(params)`, with standard errors.

    It takes any model and metric that `estimate` does. A formula is differentiated where one applies. For one station
    with independent gaps, one run gives the whole gradient, by the likelihood-ratio score or by pathwise derivatives.
    Where neither is unbiased, each parameter takes a difference of four estimates on common random numbers.

    Args:
        build: makes a `Queue` or a `Network` from `params`, by any arithmetic. It is called in float64, at other
            values too.
        params: a number, an array, or any pytree of them, all continuous.
        metric: what to differentiate the log of.
        rtol: the metric's half-width over its value. Each gradient goes on to 2.5 times that share of itself, unless
            it is too near zero for that to be affordable.
        seed: as for `estimate`.
        method: as for `estimate`.
        confidence: as for `estimate`.
        max_seconds: for the whole gradient. What is not known by then is NaN, with a warning.

    Returns:
        The metric, its gradient and how that was taken.

    Raises:
        ValueError: for bad input, and where the metric is 0 or infinite, or a formula shows that it jumps.

    Example:
        >>> import jaxqueue as jq
        >>> def build(rate):
        ...     return jq.Queue(jq.Gamma(mean=1 / rate, scv=2), jq.Exponential(mean=1), servers=100, waiting_room=0)
        >>> round(jq.sensitivity(build, 50.0, jq.Loss()).log_gradient, 5)
        0.63813

    References:
        Reiman and Weiss (1989), "Sensitivity analysis for simulations via likelihood ratios". Asmussen and Glynn
        (2007), "Stochastic Simulation", chapter VII.
    """
    goal = checked_goal(rtol, confidence, seed, method, max_seconds)
    parameters = Parameters(build, params)
    directions, lengths = parameters.directions(parameters.values)
    found = differentiate(parameters.model(parameters.values), metric, directions, method, goal)
    slopes, errors, steps = np.array([(each.value, each.std_error, each.step) for each in found.entries]).T
    moving = [each for each, direction in zip(found.entries, directions, strict=True) if not direction.is_still]
    return Sensitivity(
        estimate=found.estimate,
        log_gradient=parameters.shaped(slopes / lengths),
        log_gradient_std_error=parameters.shaped(errors / lengths),
        elasticity=parameters.shaped(slopes / lengths * parameters.values + 0.0),
        converged=found.converged,
        warnings=found.warnings,
        method=" and ".join(dict.fromkeys(each.method for each in moving or found.entries)),
        step=parameters.shaped(steps * lengths),
    )
