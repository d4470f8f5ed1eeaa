"""`differentiable`: plan once, then call under `jax.jit`, `jax.grad` and `jax.vmap`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...estimate import checked_goal
from ...methods.gradient.directions import ROLES
from ...model.checks import InputError
from ...model.laws import AbstractContinuousLaw
from ...model.laws.closed_form import LogNormal
from ...model.metrics import AbstractMetric
from ...model.queue import Queue
from ...model.traced import is_traced
from ..gradients import exact_slopes
from ..parameters import Parameters, frame
from .formulas import formula_for
from .simulated import Simulation

_AGREEMENT = 1e-5
"""A formula in JAX must match its twin in `theory` this closely, in the log, or it is not used."""


class LogMetric:
    """The function that `differentiable` returns.

    Attributes:
        method: "exact", "crude" or "tilted".
        replications: how many each call runs.
        load_range: the least and the greatest offered load for which it was planned.
    """

    def __init__(self, build: Callable[[Any], Queue], queue: Queue, evaluate: Callable[[Queue, Any], Array]) -> None:
        self._build = build
        self._frame = frame(queue)
        self._evaluate = evaluate
        self.method: str = getattr(evaluate, "method", "exact")
        self.replications: int = getattr(evaluate, "replications", 0)
        self.load_range: tuple[float, float] = getattr(evaluate, "load_range", (0.0, math.inf))

    def __call__(self, params: Any, key: Array | None = None) -> Array:
        if key is None and self.replications:
            raise InputError("a simulated metric needs a key as its second argument, such as jax.random.key(0)")
        queue = self._build(params)
        if frame(queue) != self._frame:
            raise InputError("the servers, the waiting room or the kind of a law is not as planned; plan again")
        return self._evaluate(queue, key) * jnp.where(_is_valid(queue), 1, jnp.nan)

    def __repr__(self) -> str:
        low, high = self.load_range
        plan = f", {self.replications:,} replications a call, for loads from {low:.4g} to {high:.4g}"
        return f"log metric of (params, key): {self.method}{plan if self.replications else ''}"


def differentiable(
    build: Callable[[Any], Queue], params: Any, metric: AbstractMetric, *, rtol: float = 0.1, method: str = "auto"
) -> LogMetric:
    """The log of a metric of `build(params)`, as a pure JAX function of `(params, key)`.

    Call this once, outside `jax.jit`. The function works under `jit`, `grad` and `vmap`, on any device, with x64 off
    or on. A formula holds for all parameters and ignores the key. A simulation is planned for those near `params`:
    outside that range, or where too few replications see the event, the value and its gradient are NaN.

    Args:
        build: makes a `Queue` from `params`, by arithmetic that JAX can trace.
        rtol: about the half-width of the 95% interval of each call's value, which sets its replications.
        method: as for `estimate`.

    >>> from jaxqueue import Exponential, Loss, Poisson
    >>> log_loss = differentiable(lambda rate: Queue(Poisson(rate), Exponential(1), 2, 0), 1.0, Loss())
    >>> print(f"{jax.grad(log_loss)(1.0):.4f}")
    1.2000
    """
    goal = checked_goal(rtol, 0.95, 0, method, math.inf)
    parameters = Parameters(build, params)
    queue = parameters.queue(parameters.values)
    directions, _ = parameters.directions(parameters.values)
    known = exact_slopes(queue, metric, directions, method)
    try:
        jax.eval_shape(lambda traced: build(traced).offered_load, parameters.shaped(parameters.values))
    except (TypeError, ValueError) as error:
        raise InputError(
            "JAX cannot trace build; use jax.numpy or plain arithmetic, and let no parameter into a scipy.stats law "
            "or into arrivals that vary. sensitivity() and optimize() take any build"
        ) from error
    nearby = [queue, *(each for direction in directions for each in direction.queues)]
    if known and queue.is_renewal and queue.servers and (formula := formula_for(queue, metric, nearby)):
        answer, _ = known
        with jax.enable_x64(True):
            log_value = float(jax.jit(lambda: formula(queue))())
        if math.isclose(log_value, answer.log_value, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT):
            return LogMetric(build, queue, lambda traced, _: formula(traced))
    if method == "exact":
        raise InputError(f"the formula for {metric!r} with these laws has no JAX form; use sensitivity()")
    return LogMetric(build, queue, Simulation(queue, metric, directions, method, goal))


def _is_valid(queue: Queue) -> Array:
    """The checks that a law's constructor cannot make on traced numbers."""
    holds = jnp.asarray(True)
    for law in filter(is_traced, (getattr(queue, role) for role in ROLES)):
        for leaf in [law.sigma] if isinstance(law, LogNormal) else jax.tree.leaves(law):
            holds &= jnp.all(leaf >= 0)
        if isinstance(law, AbstractContinuousLaw):
            holds &= (law.support[0] < law.support[1]) & (law.tail_index > 1)
    return holds
