"""A log metric that is planned and run afresh on the host at each call, and so holds for any model and parameters."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.driver import Goal
from ...engine.streams import keys_from
from ...model.checks import Floats, InputError
from ...model.metrics import AbstractMetric
from ...model.traced import is_traced
from ..parameters import Parameters, rounded
from ..slopes import differentiate, require_known, value_for
from .first_order import differentiated_once

Planned = Callable[[Array, Array], Array]
"""The log metric inside JAX, of the parameters as one vector and a key. It is NaN where its plan does not hold."""


@dataclasses.dataclass(frozen=True, eq=False)
class Replanned:
    """Called with the parameters as one vector, a key, and whether a value is wanted at all."""

    parameters: Parameters
    metric: AbstractMetric
    method: str
    goal: Goal
    max_seconds: float
    raises: bool
    """Whether parameters that have no answer raise, or give NaN."""
    planned: Planned | None = None
    """Tried first, since it is quicker."""

    def __call__(self, vector: Array, key: Array, is_wanted: Array) -> Array:
        return differentiated_once(self._with_gradient, self._value)(vector, key, is_wanted)

    def _value(self, vector: Array, key: Array, is_wanted: Array) -> Array:
        value = self.planned(vector, key) if self.planned else jnp.nan
        return self._filled(jnp.array([value], vector.dtype), vector, key, is_wanted)[0]

    def _with_gradient(self, vector: Array, key: Array, is_wanted: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(self.planned)(vector, key) if self.planned else (jnp.nan, jnp.nan * vector)
        both = self._filled(jnp.append(value, gradient).astype(vector.dtype), vector, key, is_wanted)
        return both[0], both[1:]

    def _filled(self, known: Array, vector: Array, key: Array, is_wanted: Array) -> Array:
        """`known` is the value, perhaps followed by its gradient. The host gives them if they are NaN."""
        is_missing = is_wanted & jnp.isnan(known).any()
        arguments = vector, keys_from(key), is_missing
        if is_traced(arguments):
            shape = jax.ShapeDtypeStruct(known.shape, jnp.float32)
            called = functools.partial(self._called_back, known.size)
            found = jax.pure_callback(called, shape, *arguments, vmap_method="sequential")
        else:
            found = self._on_host(known.size, *arguments)
        return jnp.where(is_missing, jnp.asarray(found, known.dtype), known)

    def _called_back(self, size: int, *arguments: Array) -> Any:
        with jax.default_device(_spare_device()):
            return self._on_host(size, *arguments).astype(np.float32)

    def _on_host(self, size: int, vector: Array, keys: Array, is_wanted: Array) -> Floats:
        values = np.asarray(vector, np.float64)
        seed = int(np.random.SeedSequence(np.ravel(np.asarray(keys))).generate_state(1, np.uint64)[0])
        goal = dataclasses.replace(self.goal, seed=seed, deadline=time.monotonic() + self.max_seconds)
        try:
            return self._estimated(values, goal, size > 1) if np.asarray(is_wanted) else np.full(size, math.nan)
        except InputError as error:
            if not self.raises:
                return np.full(size, math.nan)
            raise no_value_at(self.parameters, values, str(error)) from None

    def _estimated(self, values: Floats, goal: Goal, with_gradient: bool) -> Floats:
        model = self.parameters.model(values)
        directions, lengths = self.parameters.directions(values) if with_gradient else ([], np.zeros(0))
        # The value has a run of its own, so that it is the same with its gradient as without.
        centre = value_for(model, self.metric, self.method, goal, with_gradient)
        found = differentiate(model, self.metric, directions, self.method, goal, centre, needs_errors=False)
        require_known(found)
        if not found.converged:
            warnings.warn(f"the log of {self.metric!r} did not converge: {found.warnings[0]}", stacklevel=1)
        return np.append(centre.log_value, [each.value for each in found.entries] / lengths)


def no_value_at(parameters: Parameters, values: Floats, reason: str) -> InputError:
    return InputError(
        f"no log metric at params={rounded(parameters.shaped(values))}: {reason}. To get NaN there instead, give "
        "differentiable() outside='nan'"
    )


@functools.cache
def _spare_device() -> Any:
    """A CPU with threads of its own.

    A callback may hold one of the threads of the caller's CPU, and two callbacks may hold all of them. An estimate
    that was run there would then wait for ever.
    """
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(num_devices=1)
    return client.devices()[0]
