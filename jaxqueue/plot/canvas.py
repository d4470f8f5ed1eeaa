"""What the pictures share."""

import importlib.util
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.checks import Floats
from ..result import Estimate

OURS, TEXTBOOK, RECORDED, OTHER = "#0b62a4", "#d55e00", "#222222", "#009e73"


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib, which is jaxqueue's extra 'plot'; run: pip install matplotlib")


def axes(given: Any, rows: int = 1, columns: int = 1) -> Any:
    if given is not None:
        return given
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(rows, columns, figsize=figure_size(rows, columns), layout="constrained")[1]


def figure_size(rows: int, columns: int) -> tuple[float, float]:
    return (6.8, 4.2 * rows) if columns == 1 else (5.6 * columns, 3.9 * rows)


def finish(ax: Any, x_label: str, y_label: str) -> Any:
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def whole_ticks(ax: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


class LogAxis:
    """A logarithmic y axis fitted to some logarithms. If floats cannot hold their values, it shows log10 of them."""

    def __init__(self, ax: Any, logs: Sequence[float]) -> None:
        self.ax, self.finite = ax, [log for log in logs if math.isfinite(log)] or [0.0]
        self.underflows = min(self.finite) < -500
        if not self.underflows:
            ax.set_yscale("log")

    def heights(self, logs: Any) -> Floats:
        logs = np.where(np.isfinite(logs), logs, np.nan)
        return logs / math.log(10) if self.underflows else np.exp(np.clip(logs, -690, 690))

    def estimates(self, places: Sequence[float], results: Sequence[Estimate], label: str, colour: str = OURS) -> None:
        """A line with its band. A point that did not converge is hollow, and a bare upper bound is an arrow."""
        x, y = np.array(places), self.heights([each.log_value for each in results])
        low, high = self.heights([each.log_interval for each in results]).T
        is_rough = np.array([not each.converged for each in results])
        self.ax.plot(x, y, "o-", color=colour, markersize=4, label=label)
        if any(each.method != "exact" for each in results):
            self.ax.fill_between(
                x, np.fmin(low, y), np.where(np.isnan(y), y, high), color=colour, alpha=0.25, linewidth=0
            )
        if (is_rough & ~np.isnan(y)).any():
            self.ax.plot(x[is_rough], y[is_rough], "o", color=colour, markerfacecolor="white", label="not converged")
        if (unseen := np.isnan(y) & ~np.isnan(high)).any():
            self.ax.plot(x[unseen], high[unseen], "v", color=colour, label="upper bound")

    def finish(self, x_label: str, y_label: str) -> Any:
        """Other curves may run off the picture, once they are further from the estimates than those are spread."""
        if not self.underflows:
            (low, high), room = self.ax.get_ylim(), max(np.ptp(self.finite), 7.0)
            self.ax.set_ylim(
                max(low, math.exp(max(min(self.finite) - room, -690))), min(high, math.exp(max(self.finite) + room))
            )
        return finish(self.ax, x_label, f"log10 of {y_label}" if self.underflows else y_label)
