"""The log of a metric as a pure JAX function of parameters."""

from .function import differentiable

__all__ = ["differentiable"]
