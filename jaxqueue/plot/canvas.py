"""What the pictures share."""

import importlib.util
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.checks import Floats
from ..result import Estimate

OURS = "#0b62a4"
TEXTBOOK = "#d55e00"
RECORDED = "#222222"
OTHER = "#009e73"

_LEAST_LOG = -500
"""Below this a logarithmic axis, with its margin, would near the smallest float."""
_LARGEST_LOG = 690
_REACH = math.log(20)
"""How far beyond what it was fitted to an axis is widened for a curve to compare with."""
_MARGIN = 0.12
"""The share of an axis's range that is added at each end."""
_LEAST_MARGIN = 2.0
"""The same on a logarithmic axis, as a factor. It leaves room for a band."""
_LONGEST_LABEL = 50
"""Characters that fit along the side of one panel."""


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
    ax.set(xlabel=x_label, ylabel=textwrap.fill(y_label, _LONGEST_LABEL))
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def whole_ticks(ax: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


class LogAxis:
    """A y axis fitted to some logarithms. If floats cannot hold their values, it shows log10 of them.

    It is logarithmic unless `is_linear`, which suits a share near 1 and a time that may be 0.
    """

    def __init__(self, ax: Any, logs: Sequence[float], is_linear: bool = False) -> None:
        self.ax = ax
        self.is_linear = is_linear
        self._logs = [log for log in logs if math.isfinite(log) or (is_linear and log < 0)] or [0.0]
        self.underflows = not is_linear and min(self._logs) < _LEAST_LOG
        if not self.underflows and not is_linear:
            ax.set_yscale("log")
        self._bounds = (min(self._logs) - _REACH, max(self._logs) + _REACH)

    def include(self, logs: Sequence[float]) -> None:
        """Widen the axis for those of some other values that are near enough not to flatten the picture."""
        if not self.is_linear:
            self._logs += [log for log in logs if self._bounds[0] <= log <= self._bounds[1]]

    def heights(self, logs: Any) -> Floats:
        logs = np.asarray(logs, float)
        logs = np.where(np.isfinite(logs) | (self.is_linear & (logs < 0)), logs, np.nan)
        return logs / math.log(10) if self.underflows else np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))

    @property
    def limits(self) -> tuple[float, float]:
        """The range that the axis was fitted to, with a margin."""
        low, high = self.heights([min(self._logs), max(self._logs)])
        if self.is_linear or self.underflows:
            margin = _MARGIN * ((high - low) or abs(high) or 1)
            return low - margin, high + margin
        factor = max(math.exp(_MARGIN * (math.log(high) - math.log(low))), _LEAST_MARGIN)
        return low / factor, high * factor

    def beside(self, places: Sequence[float], logs: Sequence[float], style: str, colour: str, label: str) -> None:
        """A curve to compare with. It may run off the picture, and its label says so if all of it does."""
        self.include(logs)
        heights = self.heights(logs)
        low, high = self.limits
        drawn = heights[~np.isnan(heights)]
        if drawn.size and (drawn < low).all():
            label += " (below the picture)"
        elif drawn.size and (drawn > high).all():
            label += " (above the picture)"
        self.ax.plot(places, heights, style, color=colour, label=label)

    def estimates(self, places: Sequence[float], results: Sequence[Estimate], label: str, colour: str = OURS) -> None:
        """A line with its band. A point that did not converge is hollow, and a bare upper bound is an arrow."""
        x = np.array(places)
        y = self.heights([each.log_value for each in results])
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
        low, high = self.limits
        self.ax.set_ylim(low, high)
        if self.ax.get_yscale() == "log" and low >= 1e-4 and high <= min(1e6, 1000 * low):
            # Over so few decades, plain numbers are easier to read than powers.
            self.ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
            self.ax.yaxis.set_major_formatter("{x:g}")
            self.ax.yaxis.set_minor_formatter("")
        return finish(self.ax, x_label, f"log10 of {y_label}" if self.underflows else y_label)
