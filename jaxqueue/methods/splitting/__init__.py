"""Splitting: a weighted ensemble on the event process, for any rare event. See docs/background/splitting.md."""

from .run import run_splitting

__all__ = ["run_splitting"]
