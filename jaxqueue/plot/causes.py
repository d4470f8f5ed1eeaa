"""How a loss comes about, and what drives a metric."""

import re
from typing import Any

import numpy as np

from ..model.checks import InputError, shown
from ..planning.elasticities import Drivers
from ..planning.gradients import Sensitivity
from ..planning.parameters import flat, names_in
from ..profile import LossProfile
from .canvas import OURS, RECORDED, TEXTBOOK, axes, finish

_CURVES = 6


def build_up(profile: LossProfile, *, ax: Any = None) -> Any:
    """Draw Q(t, y), the mean number in service with more than y left, up to a loss at t = 0.

    Each curve is one y, and its band is a 95% interval.

    Args:
        profile: from `loss_profile`.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxqueue as jq
        >>> profile = jq.loss_profile(jq.Queue(jq.Poisson(5), jq.Exponential(1), 15, waiting_room=0), rtol=0.1)
        >>> jq.plot.build_up(profile).get_title()
        'The mean path to a loss'
    """
    if not isinstance(profile, LossProfile):
        raise InputError(f"build_up takes the result of loss_profile(queue), not {shown(profile)}")
    if np.isnan(profile.path).all():
        raise InputError("no loss was seen, so there is no build-up to draw; allow more time")
    ax = axes(ax)
    from matplotlib import colormaps

    seen = np.flatnonzero(profile.path.max(axis=0) > 0.02 * profile.path.max())
    columns = seen[:: -(-seen.size // _CURVES)]
    for column, colour in zip(columns, colormaps["viridis"](np.linspace(0, 0.85, columns.size)), strict=True):
        path = profile.path[:, column]
        reach = 1.96 * profile.path_std_error[:, column]
        ax.plot(
            profile.times,
            path,
            color=colour,
            label=f"y = {profile.residuals[column]:.3g}" if column else "y = 0: the busy servers",
        )
        ax.fill_between(profile.times, path - reach, path + reach, color=colour, alpha=0.25, linewidth=0)
    ax.set_ylim(bottom=0)
    ax.set_title("The mean path to a loss" + ("" if profile.converged else " (not converged)"), fontsize="medium")
    return finish(ax, "time t, with the loss at 0", "Q(t, y): in service with more than y left")


def elasticities(result: Sensitivity | Drivers, *, ax: Any = None) -> Any:
    """Draw the % change of a metric for +1% in each parameter, as sorted bars with 95% intervals.

    Args:
        result: from `sensitivity`. An elasticity that is unknown is left out.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxqueue as jq
        >>> def build(p):
        ...     return jq.Queue(jq.Poisson(p["rate"]), jq.Exponential(p["service"]), servers=1)
        >>> ax = jq.plot.elasticities(jq.sensitivity(build, {"rate": 0.5, "service": 1.0}, jq.MeanWait()))
        >>> [round(float(bar.get_width()), 3) for bar in ax.patches]
        [2.0, 3.0]
    """
    if isinstance(result, Drivers):
        rows = [(each.parameter, each.elasticity, each.std_error) for each in result.elasticities]
    elif isinstance(result, Sensitivity):
        values = flat(result.elasticity)
        slopes = flat(result.log_gradient)
        errors = abs(flat(result.log_gradient_std_error) * values / np.where(slopes == 0, 1, slopes))
        labels = [re.sub(r"^params\['([^']*)'\]", r"\1", name) for name in names_in(result.elasticity)]
        rows = list(zip(labels, values, errors, strict=True))
    else:
        raise InputError(f"elasticities takes the result of sensitivity(...), not {shown(result)}")
    rows = sorted((row for row in rows if np.isfinite(row[1])), key=lambda row: abs(row[1]))
    if not rows:
        raise InputError("no elasticity is known, so there is none to draw")
    names, sizes, reaches = zip(*rows, strict=True)
    ax = axes(ax)
    colours = [TEXTBOOK if size > 0 else OURS for size in sizes]
    bars = ax.barh(range(len(rows)), sizes, 0.6, xerr=1.96 * np.array(reaches), color=colours, ecolor=RECORDED)
    ax.bar_label(bars, [f"{size:+.3g}" for size in sizes], padding=4)
    ax.set_yticks(range(len(rows)), names, parse_math=False)
    ax.axvline(0, color=RECORDED, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    if not result.converged:
        ax.set_title("not converged", fontsize="medium")
    return finish(ax, "% change of the metric for +1% in the parameter", "")
