"""Paths customer by customer: a recorded log replayed, or a model simulated over a horizon."""

from .replay import replay
from .simulate import simulate

__all__ = ["replay", "simulate"]
