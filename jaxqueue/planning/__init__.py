"""What drives a metric, and what it takes to bring it under a target."""

from .design import Design, optimize
from .gradients import Sensitivity, sensitivity
from .pure import differentiable
from .sizing import Sizing, size

__all__ = ["Design", "Sensitivity", "Sizing", "differentiable", "optimize", "sensitivity", "size"]
