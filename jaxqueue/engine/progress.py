"""A progress bar on a terminal or in a notebook, and silence anywhere else."""

import importlib.util
import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_SECONDS = 0.5
"""A shorter run would only flash a bar."""
_REDRAW_SECONDS = 0.1
"""Often enough to look smooth, and seldom enough to cost nothing."""


class ProgressBar:
    """Appears only once a run has gone on for a moment, and leaves nothing behind."""

    def __init__(self) -> None:
        # Rich draws in a notebook through ipywidgets, and complains at every call if that is missing.
        in_notebook = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is not None
        watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._due = time.monotonic() + _QUIET_SECONDS if watched else float("inf")
        self._bar: Progress | None = None

    def show(self, share_done: float, text: str) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _REDRAW_SECONDS
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

            columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
            self._bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
            self._bar.add_task(text, total=1.0)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=min(share_done, 0.99), description=text, refresh=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
