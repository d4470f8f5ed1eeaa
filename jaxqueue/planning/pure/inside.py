"""The log metrics that run wholly inside JAX: a formula's twin, or a simulation planned near the first parameters."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.driver import Goal
from ...methods.gradient.directions import ROLES, Direction
from ...methods.gradient.outline import frame
from ...model.checks import Floats, InputError
from ...model.laws import AbstractContinuousLaw
from ...model.laws.closed_form import LogNormal
from ...model.metrics import AbstractMetric
from ...model.network import Model
from ...model.queue import Queue
from ...model.traced import is_traced
from ..parameters import Parameters
from .formulas import formula_for
from .simulated import Simulation

_AGREEMENT = 1e-5
"""A formula in JAX must match its twin in `theory` this closely, in the log, or it is not used."""
_MOST_CORNERS = 256
"""Of the bounds, at which to look for the longest chain that a formula must hold."""


class Plan(NamedTuple):
    method: str
    replications: int
    load_range: tuple[float, float]


@dataclasses.dataclass(frozen=True, eq=False)
class InsideJax:
    """Called with the parameters as one vector, and a key. It gives NaN where its plan does not hold."""

    parameters: Parameters
    queue: Queue
    evaluate: Callable[[Queue, Any], Array]
    plan: Plan

    def __call__(self, vector: Array, key: Array) -> Array:
        # Outside a transformation the numbers are concrete, and a law that is given bad ones would raise.
        return self._log_metric(vector, key) if is_traced(vector) else self._compiled(vector, key)

    @functools.cached_property
    def _compiled(self) -> Callable[[Array, Array], Array]:
        return jax.jit(self._log_metric)

    def _log_metric(self, vector: Array, key: Array) -> Array:
        queue = self.parameters.traced_model(vector)
        if frame(queue) != frame(self.queue):
            raise InputError("the servers, the waiting room or the kind of a law is not as planned; plan again")
        return self.evaluate(queue, key) * jnp.where(_is_valid(queue), 1, jnp.nan)


def formula_inside(
    parameters: Parameters,
    metric: AbstractMetric,
    directions: Sequence[Direction],
    bounds: tuple[Floats, Floats] | None,
    log_value: float,
) -> InsideJax | None:
    """The twin of the formula that gave `log_value`, if it has one."""
    queue = _traceable_queue(parameters)
    if queue is None or not queue.servers:
        return None
    nearby = [queue, *(each for direction in directions for each in direction.queues)]
    corners = [each for each in _corners(parameters, bounds) if frame(each) == frame(queue)]
    formula = formula_for(queue, metric, nearby, corners)
    if formula is None:
        return None
    with jax.enable_x64(True):
        own = float(jax.jit(lambda: formula(queue))())
    if not math.isclose(own, log_value, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT):
        return None
    return InsideJax(parameters, queue, lambda traced, _: formula(traced), Plan("exact", 0, (0.0, math.inf)))


def simulation_inside(
    parameters: Parameters, metric: AbstractMetric, directions: Sequence[Direction], method: str, goal: Goal
) -> InsideJax | None:
    """None if no fixed plan with scores suits the question."""
    queue = _traceable_queue(parameters)
    if queue is None:
        return None
    try:
        simulation = Simulation(queue, metric, directions, method, goal)
    except InputError:
        return None
    plan = Plan(simulation.method, simulation.replications, simulation.load_range)
    return InsideJax(parameters, queue, simulation, plan)


def _traceable_queue(parameters: Parameters) -> Queue | None:
    """The model, if it is one station with fixed servers and independent gaps, and JAX can trace `build`."""
    model = parameters.model(parameters.values)
    if not isinstance(model, Queue) or model.schedule or not model.is_renewal:
        return None
    try:
        jax.eval_shape(lambda vector: parameters.traced_model(vector).offered_load, parameters.values)
    except (TypeError, ValueError):
        return None
    return model


def _corners(parameters: Parameters, bounds: tuple[Floats, Floats] | None) -> list[Any]:
    if bounds is None:
        return []
    low, high = (np.where(np.isfinite(end), end, parameters.values) for end in bounds)
    models: list[Model] = []
    for corner in [high, *itertools.islice(itertools.product(*zip(low, high, strict=True)), _MOST_CORNERS)]:
        with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            models.append(parameters.model(np.array(corner)))
    return models


def _is_valid(queue: Queue) -> Array:
    """The checks that a law's constructor cannot make on traced numbers."""
    holds = jnp.asarray(True)
    for law in filter(is_traced, (getattr(queue, role) for role in ROLES)):
        for leaf in [law.sigma] if isinstance(law, LogNormal) else jax.tree.leaves(law):
            holds &= jnp.all(leaf >= 0)
        if isinstance(law, AbstractContinuousLaw):
            holds &= (law.support[0] < law.support[1]) & (law.tail_index > 1)
    return holds
