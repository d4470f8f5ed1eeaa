"""What drives a metric, and what it takes to bring it under a target."""

from .sizing import Sizing, size

__all__ = ["Sizing", "size"]
