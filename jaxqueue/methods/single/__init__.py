"""The tails of GI/G/1: of the wait, the workload, the number present, and the last two together."""

from .plan import SINGLE_SERVER

__all__ = ["SINGLE_SERVER"]
