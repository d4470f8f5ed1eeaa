"""Samplers for `MarkovModulated` and `Periodic` arrivals, which are Poisson once the path of phases is known."""

from .plan import varying_route
from .warm_up import VaryingWarmUpBias, poisson_like

__all__ = ["VaryingWarmUpBias", "poisson_like", "varying_route"]
