"""Giving JAX a function whose gradient is estimated along with its value."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ...model.checks import InputError


def differentiated_once(
    run: Callable[..., tuple[Array, Array]], alone: Callable[..., Array] | None = None
) -> Callable[..., Array]:
    """The first result of `run`, whose second is its gradient by the first argument. `alone` gives just the first."""
    both = jax.custom_jvp(lambda *arguments: run(*arguments))

    @both.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError("this log metric has only first derivatives; use an optimiser that needs no more, as Adam")

    value = jax.custom_jvp(lambda *arguments: alone(*arguments) if alone else both(*arguments)[0])

    @value.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        log_value, gradient = both(*primals)
        return log_value, (gradient * tangents[0]).sum()

    return value
