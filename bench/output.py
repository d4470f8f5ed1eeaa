"""Printing tables, and measuring a process's memory."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.table import Table


@contextmanager
def shown(title: str, *columns: str) -> Iterator[Table]:
    table = Table(*columns)
    yield table
    print(title)
    Console(width=150).print(table)


def peak_megabytes(code: str) -> float:
    """The peak resident memory of a fresh Python that runs `code`, with jaxqueue imported as jq. Linux only."""
    # On Linux a child's ru_maxrss begins at its parent's, so read the process's own high-water mark.
    report = "print(next(line for line in open('/proc/self/status') if line.startswith('VmHWM')).split()[1])"
    return float(subprocess.check_output([sys.executable, "-c", f"import jaxqueue as jq; {code}; {report}"])) / 2**10
