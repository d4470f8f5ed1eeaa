"""`differentiable`: plan once, then call under `jax.jit`, `jax.grad` and `jax.vmap`."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.devices import host_device
from ...estimate import checked_goal
from ...model.checks import Floats, InputError, shown
from ...model.metrics import AbstractMetric
from ...model.network import Model
from ...model.traced import is_traced
from ..parameters import Parameters
from ..slopes import differentiate, exact_slopes, require_known
from .inside import InsideJax, formula_inside, simulation_inside
from .replanned import Replanned, no_value_at

_CANNOT_RAISE = "params out of range will give NaN, since raising under jit needs a CPU; add cpu to JAX_PLATFORMS"
_OUT_OF_BOUNDS = (
    "that is outside the bounds given to differentiable(); widen those, or keep params within them by jnp.clip or "
    "optax.projections.projection_box"
)
_NO_FORMULA = (
    "they make no queue with a steady state, or one with over 4 times the "
    "arrivals planned for; keep them in range, or give differentiable() bounds=(least, greatest) that cover them"
)
_OUT_OF_PLAN = (
    "that is outside the range that differentiable() planned for (offered loads from {:.4g} to {:.4g}, and shapes "
    "and patience near their first values), or too few replications saw the event; give it bounds=(least, greatest) "
    "that cover the params wanted"
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LogMetric:
    """The function that `differentiable` returns.

    Attributes:
        method: "exact", or the method of simulation at the first `params`.
        replications: how many a call there runs.
        load_range: the least and the greatest offered load for which it was planned.
        calls_back: whether it may plan and run on the host, and not wholly inside JAX.
    """

    method: str
    replications: int
    load_range: tuple[float, float]
    _parameters: Parameters
    _inside: InsideJax | None
    _replanned: Replanned | None
    _bounds: tuple[Floats, Floats] | None
    _raises: bool

    @property
    def calls_back(self) -> bool:
        return self._replanned is not None

    def __call__(self, params: Any, key: Array | None = None) -> Array:
        if key is None and self.method != "exact":
            raise InputError("a simulated metric needs a key as its second argument, such as jax.random.key(0)")
        key = jax.random.key(0) if key is None else key
        vector = self._parameters.vector(params)
        is_within = jnp.asarray(True)
        if self._bounds:
            low, high = (end.astype(vector.dtype) for end in self._bounds)
            is_within = jnp.all((low <= vector) & (vector <= high))
        factor = jnp.where(is_within, 1, jnp.nan) * self._checked(vector, ~is_within, _OUT_OF_BOUNDS)
        if self._replanned:
            return self._replanned(vector, key, is_within) * factor
        assert self._inside is not None
        value = self._inside(vector, key)
        remedy = _NO_FORMULA if self.method == "exact" else _OUT_OF_PLAN.format(*self.load_range)
        return value * factor * self._checked(vector, is_within & jnp.isnan(value), remedy)

    def _checked(self, vector: Array, is_wrong: Array, remedy: str) -> Any:
        """Raises, or gives 1. As a factor of the value, the check stays in a program that wants only the gradient."""
        if not self._raises:
            return 1
        check = functools.partial(self._check, remedy)
        vector = lax.stop_gradient(vector)
        if not is_traced(is_wrong):
            return check(vector, is_wrong) if is_wrong else 1
        if host_device() is None:
            warnings.warn(_CANNOT_RAISE, stacklevel=1)
            return 1
        one = np.ones((), np.float32)
        called = functools.partial(jax.pure_callback, check, one, vmap_method="broadcast_all")
        return lax.cond(is_wrong, called, lambda *_: one, vector, is_wrong)

    def _check(self, remedy: str, vectors: Array, is_wrong: Array) -> Any:
        """Under `vmap`, the arguments have leading axes."""
        for values in np.asarray(vectors)[np.asarray(is_wrong)]:
            raise no_value_at(self._parameters, values, remedy)
        return np.ones(is_wrong.shape, np.float32)

    def __repr__(self) -> str:
        low, high = self.load_range
        parts = [self.method]
        if self._inside and self.replications:
            parts.append(f"{self.replications:,} replications a call, for loads from {low:.4g} to {high:.4g}")
        if self._replanned:
            parts.append(f"{'and elsewhere ' * bool(self._inside)}planned on the host at each call")
        return f"log metric of (params, key): {', '.join(parts)}"


def differentiable(
    build: Callable[[Any], Model],
    params: Any,
    metric: AbstractMetric,
    *,
    rtol: float = 0.1,
    method: str = "auto",
    bounds: tuple[Any, Any] | None = None,
    outside: str = "raise",
    max_seconds: float = 120,
) -> LogMetric:
    """Make the log of a metric of `build(params)` a pure JAX function of `(params, key)`.

    Call this once, outside `jax.jit`. The function works under `jit`, `grad` and `vmap`, with x64 off or on, for any
    model and metric that `sensitivity` takes. The common formulas run inside JAX, and ignore the key. So does the
    simulation of one station with independent gaps, near `params`. Anything else calls back to the host, which plans
    and runs as `sensitivity` does, with the key as its seed.

    Args:
        build: makes a `Queue` or a `Network` from `params`. To run inside JAX, it must use arithmetic that JAX can
            trace.
        params: a number, an array, or any pytree of them: where to plan.
        metric: what to take the log of.
        rtol: about the half-width of the 95% interval of each call's value, which sets its replications.
        method: as for `estimate`.
        bounds: the least and the greatest parameters; each a number, or a pytree like `params`. The function holds
            all over this range. With none, a simulation inside JAX holds only near `params`.
        outside: what a call does outside that range, or where the model has no answer: "raise" an error that gives
            the remedy, under `jit` too, or return "nan" as the value and its gradient.
        max_seconds: for each call that runs on the host.

    Returns:
        The function, with the attributes `method`, `replications`, `load_range` and `calls_back`.

    Raises:
        ValueError: for bad input, and where `sensitivity` would.

    Example:
        >>> import jax, jaxqueue as jq
        >>> def build(rate):
        ...     return jq.Queue(jq.Poisson(rate), jq.Exponential(1), servers=2, waiting_room=0)
        >>> log_loss = jq.differentiable(build, 1.0, jq.Loss(), bounds=(0.1, 10))
        >>> print(f"{jax.grad(log_loss)(1.0):.4f}")
        1.2000
    """
    goal = checked_goal(rtol, 0.95, 0, method, max_seconds)
    if outside not in ("raise", "nan"):
        raise InputError(f"outside must be 'raise' or 'nan', not {shown(outside)}")
    raises = outside == "raise"
    parameters = Parameters(build, params)
    ends = None if bounds is None else _bounds_around(parameters, bounds)
    model = parameters.model(parameters.values)
    directions, _ = parameters.directions(parameters.values)
    exact, slopes = exact_slopes(model, metric, directions, method, goal)
    if not exact and all(direction.is_still for direction in directions):
        raise InputError("no number in params changes the model; build must use them")

    is_exact = exact is not None and len(slopes) == len(directions)
    if exact and is_exact:
        inside = formula_inside(parameters, metric, directions, ends, exact.log_value)
    else:
        inside = simulation_inside(parameters, metric, directions, method, goal)
    replanned = None
    if inside is None or (ends and not is_exact):
        replanned = Replanned(parameters, metric, method, goal, max_seconds, raises, inside)
    if inside:
        return LogMetric(*inside.plan, parameters, inside, replanned, ends, raises)
    # One estimate now shows any fault before the caller's loop begins.
    first = differentiate(model, metric, [], method, checked_goal(rtol, 0.95, 0, method, max_seconds))
    require_known(first)
    name = "simulation" if exact and not is_exact else first.estimate.method
    return LogMetric(name, first.estimate.replications, (0.0, math.inf), parameters, None, replanned, ends, raises)


def _bounds_around(parameters: Parameters, bounds: Any) -> tuple[Floats, Floats]:
    low, high = parameters.bounds(bounds)
    # In float32, as a start that lies on a bound may have been rounded.
    start, least, greatest = (each.astype(np.float32) for each in (parameters.values, low, high))
    for index in np.flatnonzero((start < least) | (start > greatest)):
        raise InputError(
            f"{parameters.names[index]} is {start[index]:g}, outside its bounds of {low[index]:g} to {high[index]:g}; "
            "start within them"
        )
    return low, high
