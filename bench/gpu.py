"""Checks answers and prints speed on whatever devices JAX finds: `python -m bench gpu`. It needs no extras."""

import sys

from jaxqueue.cli.gpu_check import check


def gpu() -> None:
    """Exits with an error if a kernel disagrees with JAX, or a sampler with its formula."""
    if check().faults:
        sys.exit(1)
