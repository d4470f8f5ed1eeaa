"""Samplers for `MarkovModulated` and `Periodic` arrivals, which are Poisson once the path of phases is known."""

from .memory import VaryingMemory, poisson_like
from .route import varying_route

__all__ = ["VaryingMemory", "poisson_like", "varying_route"]
