"""Where a network is busy, and who waits there."""

import math
from typing import Any

from ..estimate import estimate
from ..model.checks import InputError, shown
from ..model.metrics import Abandonment, AbstractMetric, Loss, MeanBusy, MeanWait
from ..model.network import Network
from ..model.schedule import Schedule, mean_servers
from ..result import Estimate
from .canvas import RECORDED, finish, require_matplotlib
from .labels import as_text, with_time_unit

_ROUGH: dict[str, Any] = {"rtol": 0.05, "max_seconds": 20}
_MOST_ROWS = 60
_GAP = 0.6
"""Between the rows of one station and those of the next, in rows."""

Results = dict[AbstractMetric, Estimate]


def network(network: Network, *, unit: str | None = None, axes: Any = None, **options: Any) -> Any:
    """Draw each station's busy servers by class, beside each class's mean wait per visit and its unserved shares.

    Args:
        network: the model.
        unit: the name of the unit of time, such as "s".
        axes: two, side by side. By default new ones.
        options: for `estimate`, with `rtol=0.05` and `max_seconds=20` unless they say otherwise.

    Returns:
        An array of the 2 axes.

    Example:
        >>> import jaxqueue as jq
        >>> pay = jq.CustomerClass("till", jq.Exponential(1), arrivals=jq.Poisson(0.5))
        >>> len(jq.plot.network(jq.Network({"till": jq.Station(1)}, {"pay": pay}), unit="min"))
        2
    """
    require_matplotlib()
    if not isinstance(network, Network):
        raise InputError(f"plot.network takes a Network, not {shown(network)}")
    visited = network.visited
    groups = {station: [name for name in network.visitors(station) if name in visited] for station in network.stations}
    groups = {station: names for station, names in groups.items() if names}
    if (count := sum(map(len, groups.values()))) > _MOST_ROWS:
        raise InputError(f"a picture has room for {_MOST_ROWS} classes, not {count}; use estimate with of=")
    metrics = [metric for name in visited for metric in _metrics(network, name)]
    results = dict(zip(metrics, estimate(network, metrics, **_ROUGH | options), strict=True))

    if axes is None:
        from matplotlib import pyplot

        height = 1.3 + 0.36 * (count + _GAP * len(groups))
        axes = pyplot.subplots(1, 2, figsize=(11.2, height), layout="constrained")[1]
    loads, waits = axes
    stations: dict[float, str] = {}
    classes: dict[float, str] = {}
    top = 0.0
    for station, names in groups.items():
        middle = top + (len(names) - 1) / 2
        stations[middle] = station
        _draw_load(loads, middle, network, station, names, results)
        for index, name in enumerate(names):
            classes[top + index] = name
            _draw_wait(waits, top + index, f"C{index}", name, results)
        top += len(names) + _GAP
    for ax, labels in ((loads, stations), (waits, classes)):
        ax.set_yticks(list(labels), list(map(as_text, labels.values())))
        ax.set_ylim(top - _GAP - 0.3, -0.7)
    # The right of each panel is kept for the words.
    loads.set_xlim(0, 1.45 * max(1.0, loads.dataLim.x1))
    loads.set_xticks([0, 0.25, 0.5, 0.75, 1], ["0", "25%", "50%", "75%", "100%"])
    loads.axvline(1, color=RECORDED, linewidth=0.8)
    waits.set_xlim(0, 1.8 * waits.dataLim.x1 if waits.dataLim.x1 > 0 else 1)
    finish(loads, "share of the servers that are busy, by class", "station")
    finish(waits, with_time_unit("mean wait per visit", unit), "class")
    for ax in axes:
        ax.grid(False, axis="y")
    return axes


def _metrics(network: Network, name: str) -> list[AbstractMetric]:
    applies = {
        MeanBusy: True,
        MeanWait: network.can_wait(name),
        Loss: network.can_be_lost(name),
        Abandonment: network.can_abandon(name),
    }
    return [kind(of=name) for kind, does in applies.items() if does]


def _draw_load(ax: Any, row: float, network: Network, station: str, names: list[str], results: Results) -> None:
    servers = network.stations[station].servers
    count = mean_servers(servers)
    busy = 0.0
    for index, name in enumerate(names):
        needs = network.classes[name].needs
        held = results[MeanBusy(of=name)].value * needs[station] / sum(needs.values())
        ax.barh(row, held / count, 0.7, left=busy / count, color=f"C{index}")
        busy += held
    of = "busy, no limit" if count == math.inf else f"of {count:,.4g}" + " on average" * isinstance(servers, Schedule)
    is_rough = not all(results[MeanBusy(of=name)].converged for name in names)
    end = 0 if count == math.inf else max(busy / count, 1)
    _write(ax, end, row, f"{_rounded(busy, 3)} {of}" + " (rough)" * is_rough)


def _draw_wait(ax: Any, row: float, colour: str, name: str, results: Results) -> None:
    wait = results.get(MeanWait(of=name))
    end = 0.0
    if wait is None:
        words = ["no line"]
    elif wait.value == math.inf:
        words = ["infinite"]
    else:
        words = [_written(wait, 1, "")]
        low, high = wait.interval
        end = high if high < math.inf else wait.value
        reach = [[max(wait.value - low, 0)], [max(end - wait.value, 0)]]
        ax.barh(row, wait.value, 0.7, xerr=None if wait.method == "exact" else reach, color=colour, ecolor=RECORDED)
    for kind, verb in ((Loss, "turned away"), (Abandonment, "give up")):
        if share := results.get(kind(of=name)):
            words.append(f"{_written(share, 100, '%')} {verb}")
    # The square is the class's colour in the other panel, which a short bar would not show.
    ax.plot(0, row, "s", color=colour, clip_on=False, zorder=3)
    _write(ax, end, row, "; ".join(words))


def _written(result: Estimate, factor: float, sign: str) -> str:
    if result.converged:
        return _rounded(factor * result.value, 3) + sign
    if result.value:
        return f"roughly {_rounded(factor * result.value, 2)}{sign}"
    high = result.interval[1]
    return f"under {factor * high:.1g}{sign}" if high < 1 else "unknown"


def _rounded(value: float, digits: int) -> str:
    """With no exponent for thousands."""
    return f"{float(f'{value:.{digits}g}'):,g}"


def _write(ax: Any, x: float, row: float, words: str) -> None:
    ax.annotate(words, (x, row), (7, 0), textcoords="offset points", va="center", fontsize="small")
