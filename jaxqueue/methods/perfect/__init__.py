"""Exact steady-state draws, after Blanchet and Dong, "Perfect Sampling for Infinite Server and Loss Systems"."""

from .sample import StationaryDraws, sample_stationary

__all__ = ["StationaryDraws", "sample_stationary"]
