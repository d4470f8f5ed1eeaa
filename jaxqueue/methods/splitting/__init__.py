"""Splitting: a weighted ensemble on the event process, for a rare event of any model. See docs/background/splitting.md."""

from .run import run_splitting

__all__ = ["run_splitting"]
