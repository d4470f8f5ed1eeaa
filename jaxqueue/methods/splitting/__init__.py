"""Splitting: a weighted ensemble on the event process, for any rare event. See docs/background/splitting.md."""

from .run import ensemble_seconds, run_splitting

__all__ = ["ensemble_seconds", "run_splitting"]
