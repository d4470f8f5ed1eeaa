"""A staffed day or week."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.checks import InputError, shown
from .canvas import OURS, RECORDED, TEXTBOOK, finish
from .canvas import axes as new_axes

if TYPE_CHECKING:
    import pandas as pd

_MOST_TICKS = 7
SIZE = (8.5, 7.5)


def day(table: "pd.DataFrame", *, axes: Any = None) -> Any:
    """Draw the volume, the agents and the level delivered in each interval of a staffed day or week.

    Args:
        table: the result of `staff`.
        axes: three, one above another. By default new ones.

    Returns:
        An array of the 3 axes.

    Example:
        >>> import jaxqueue as jq
        >>> import pandas as pd
        >>> forecast = pd.DataFrame({"Start": ["08:00", "08:30"], "Calls": [100, 170], "AHT (s)": 180})
        >>> jq.plot.day(jq.staff(forecast, service_level=0.8, within=20))[2].get_ylabel()
        'answered in time'
    """
    if not {"volume", "erlangs", "agents", "service_level", "delivered"} <= set(getattr(table, "columns", ())):
        raise InputError(f"plot.day takes the result of staff(...), not {shown(table)}")
    if axes is not None and np.size(axes) != 3:
        raise InputError(f"axes must hold 3 axes, not {np.size(axes)}")
    if axes is None:
        axes = new_axes(None, 3)
        axes[0].figure.set_size_inches(SIZE)
    volumes, agents, levels = np.ravel(axes)
    edges = np.arange(len(table) + 1)

    volumes.stairs(table["volume"], edges, fill=True, color=OURS, alpha=0.35)
    agents.stairs(table["erlangs"], edges, fill=True, color=OURS, alpha=0.2, label="load, erlangs")
    agents.stairs(table["agents"], edges, baseline=None, color=OURS, linewidth=1.5, label="agents")
    if "before_shrinkage" in table:
        agents.stairs(table["before_shrinkage"], edges, baseline=None, color=RECORDED, label="taking calls")
    _levels(levels, table, edges)

    ticks = edges[:-1][:: math.ceil(len(table) / _MOST_TICKS)]
    names = table.columns[: table.columns.get_loc("volume")][:2]
    # A dollar sign in a label would begin a formula.
    texts = ["\n".join(str(table[name].iloc[row])[:19] for name in names).replace("$", r"\$") for row in ticks]
    for ax, label in ((volumes, "calls"), (agents, "agents"), (levels, "answered in time")):
        ax.set_xticks(ticks, texts if len(names) else ticks + 1, fontsize="small")
        ax.set_xlim(0, len(table))
        finish(ax, "interval" if ax is levels else "", label)
    return axes


def _levels(ax: Any, table: "pd.DataFrame", edges: np.ndarray) -> None:
    has_calls = table["volume"] > 0
    delivered = table["delivered"].where(has_calls)
    if not table["service_level"].equals(table["delivered"]):
        alone = table["service_level"].where(has_calls)
        ax.stairs(alone, edges, baseline=None, color=TEXTBOOK, label="each interval alone")
    if delivered.notna().any():
        ax.stairs(delivered, edges, baseline=None, color=OURS, linewidth=1.5, label="delivered")
    if target := table.attrs.get("service_level"):
        ax.axhline(target, color=RECORDED, linestyle=":", label="target")
    ax.set_ylim(0, 1.03)
