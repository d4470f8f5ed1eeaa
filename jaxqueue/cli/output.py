"""What a command leaves behind: text on stdout, warnings on stderr, and a status."""

import io
import sys
from collections.abc import Iterable

BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130

FORMAT_VERSION = 1
"""Of everything that --json prints, since people store it."""


def print_any_text(encoding: str | None = None) -> None:
    """Names and cells from a user's file may be in any script, whatever the locale can show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        print(f"warning: {warning}", file=sys.stderr)
