"""What drives a metric, and what it takes to bring it under a target."""

from .gradients import Sensitivity, sensitivity
from .sizing import Sizing, size

__all__ = ["Sensitivity", "Sizing", "sensitivity", "size"]
