"""The `jaxqueue` command: flags in, text or JSON out."""

from .app import main

__all__ = ["main"]
