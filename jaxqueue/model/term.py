"""The base of everything that has a text form."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np


class AbstractTerm(eqx.Module):
    """A frozen pytree that prints as the call that builds it, and compares and hashes by value."""

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _identity(self) -> tuple[Any, ...]:
        # Equinox wraps each `self.method` in a new module, which would be most of the time that hashing takes.
        values = type(self).arguments(self).values()
        return type(self), *(value.tobytes() if isinstance(value, np.ndarray) else value for value in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AbstractTerm) and type(self)._identity(self) == type(other)._identity(other)

    def __hash__(self) -> int:
        return hash(type(self)._identity(self))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_written(value)}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({arguments})"


def _written(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(_written, value.tolist()))}]"
    return repr(value).removesuffix(".0")
