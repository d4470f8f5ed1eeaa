"""A fit beside its log."""

import math
from typing import Any

import numpy as np

from ..logs.fitting.cycle import calendar_of
from ..logs.fitting.fit import Fit
from ..logs.fitting.laws import Candidate
from ..model.checks import Floats, InputError, shown
from ..model.laws.discrete import Empirical
from .canvas import OTHER, OURS, RECORDED, TEXTBOOK, LogAxis, finish, whole_ticks
from .canvas import axes as new_axes

_LAWS_SHOWN = 3


def fit(result: Fit, *, axes: Any = None) -> Any:
    """Draw four checks of a `Fit`: the laws of gaps and durations, the rate over time, and the loss beside the replay.

    Args:
        result: from `jaxqueue.fit`.
        axes: 2 by 2. By default new ones.

    Returns:
        An array of the 2 by 2 axes.

    Example:
        >>> import jaxqueue as jq
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> calls = pd.DataFrame({"at (s)": rng.uniform(0, 3600, 500), "talk (s)": rng.lognormal(4, 1, 500)})
        >>> model = jq.fit(jq.read_log(calls, start="at (s)", duration="talk (s)"), servers=())
        >>> jq.plot.fit(model).shape
        (2, 2)
    """
    if not isinstance(result, Fit):
        raise InputError(f"plot.fit takes the result of fit(log), not {shown(result)}")
    if axes is not None and np.size(axes) != 4:
        raise InputError(f"axes must hold 4 axes, not {np.size(axes)}")
    axes = new_axes(axes, 2, 2)
    gaps, durations, rates, losses = np.ravel(axes)
    _laws(gaps, "gap", result.log.gaps, result.gap_laws)
    _laws(durations, "duration", result.log.service, result.service_laws)
    _rates(rates, result)
    _losses(losses, result)
    return axes


def _blank(ax: Any, reason: str) -> None:
    ax.text(0.5, 0.5, reason, ha="center", transform=ax.transAxes)
    ax.set_axis_off()


def _laws(ax: Any, name: str, own: Empirical | None, candidates: tuple[Candidate, ...]) -> None:
    if own is None or not own.mean:
        return _blank(ax, f"the log has no {name}s")
    samples = np.sort(own.samples)
    positive = samples[samples > 0]
    is_long = samples[-1] > 30 * own.mean
    times: Floats = (
        np.geomspace(positive[positive.size // 100], samples[-1], 400) if is_long else np.linspace(0, samples[-1], 400)
    )
    ax.step(
        times,
        1 - np.searchsorted(samples, times, "right") / samples.size,
        where="post",
        color=RECORDED,
        label="the log",
    )
    for each, colour, style in zip(candidates[:_LAWS_SHOWN], (OURS, TEXTBOOK, OTHER), ("-", "--", ":"), strict=False):
        ax.plot(times, each.survival(times), style, color=colour, label=type(each.law).__name__)
    ax.set(xscale="log" if is_long else "linear", yscale="log", ylim=(0.5 / samples.size, 1.3))
    finish(ax, f"{name}, s", "share that are longer")


def _rates(ax: Any, result: Fit) -> None:
    """The fitted cycle, with its error from the spread of days or weeks; for a short log, the rate as it went."""
    calendar = calendar_of(result.log)
    periodic = result.periodic
    if calendar is None or periodic is None or periodic.rates.size < 3 or len(calendar.counts) < 2:
        times = result.log._timeline[0]
        counts, edges = np.histogram(times - times[0], int(np.clip(times.size // 50, 2, 60)))
        per, unit = (3600, "hours") if edges[-1] > 10_800 else (60, "minutes")
        ax.stairs(3600 * counts / np.diff(edges), edges / per, baseline=None, color=RECORDED, label="the log")
        ax.axhline(3600 * times.size / edges[-1], color=OURS, label="its mean")
        x_label = f"{unit} from the first arrival" + (", within the hours kept" if result.log._hours else "")
    else:
        weekly = periodic.rates.size > calendar.watched.any(axis=0).sum()
        rates = np.where(calendar.watched, 3600 * calendar.counts / calendar.width, np.nan)
        if weekly:
            padding = (calendar.first_day, -(calendar.first_day + len(rates)) % 7)
            rates = np.pad(rates, (padding, (0, 0)), constant_values=np.nan).reshape(-1, 7 * rates.shape[1])
        rates = rates[:, ~np.isnan(rates).all(axis=0)]
        names = calendar.cycle(weekly)[1]
        edges = np.arange(len(names) + 1.0)
        hourly = 3600 * periodic.rates
        seen = np.count_nonzero(~np.isnan(rates), axis=0)
        reach = 2 * np.sqrt(np.nanvar(rates, axis=0) / np.maximum(seen - 1, 1))
        ax.stairs(hourly + reach, edges, baseline=hourly - reach, fill=True, color="#cccccc", label="2 standard errors")
        ax.stairs(hourly, edges, baseline=None, color=OURS, linewidth=1.5, label="Periodic")
        firsts = [place for place, name in enumerate(names) if not place or name[:3] != names[place - 1][:3]]
        ticks = firsts if weekly else range(0, len(names), math.ceil(len(names) / 8))
        ax.set_xticks(ticks, [names[place][:3] if weekly else names[place] for place in ticks])
        x_label = f"time of {'week' if weekly else 'day'}"
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    finish(ax, x_label, "arrivals an hour")


def _losses(ax: Any, result: Fit) -> None:
    trials = result.trials
    if not trials:
        return _blank(ax, "not held against the replay")
    counts = [each.servers for each in trials]
    seen = np.array([each.replay.value or math.nan for each in trials])
    axis = LogAxis(
        ax, np.log(seen).tolist() if np.nansum(seen) else [max(each.fitted.log_value, -400) for each in trials]
    )
    axis.estimates(counts, [each.fitted for each in trials], "fitted")
    axis.estimates(counts, [each.resampled for each in trials], "resampled", OTHER)
    axis.include([model.log_value for each in trials for model in (each.fitted, each.resampled)])
    axis.beside(counts, [each.log_erlang_b for each in trials], ".--", TEXTBOOK, "Erlang B")
    reach = 2 * np.array([each.replay.std_error for each in trials])
    ax.errorbar(counts, seen, [np.minimum(reach, 0.99 * seen), reach], fmt="x", color=RECORDED, label="replay")
    whole_ticks(ax)
    axis.finish("servers", "share lost with no waiting room")
