"""A metric against the number of servers, or against its own level."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..logs.fitting import compare
from ..logs.fitting.resampling import checked_growth
from ..logs.reading.log import Log
from ..model import checks
from ..model.checks import InputError
from ..model.metrics import AbstractMetric, ResponseAbove
from ..model.metrics.quantiles import AbstractQuantile
from ..model.queue import MOST_SERVERS, Queue
from ..planning.sizing import with_servers
from ..planning.sizing.result import counted
from ..result import Estimate
from ..series import step_estimate
from ..theory import asymptote, bounds
from ..theory.levels import level_of
from ..theory.scope import check_question
from ..theory.textbook import erlang_name
from .canvas import OTHER, OURS, RECORDED, TEXTBOOK, LogAxis, axes, require_matplotlib, whole_ticks
from .labels import level_label, metric_label

_ROUGH: dict[str, Any] = {"rtol": 0.05, "max_seconds": 10}
_POINTS = 9


def servers(
    queue: Queue,
    metric: AbstractMetric,
    servers: Iterable[int] | None = None,
    *,
    target: float | None = None,
    chosen: int | None = None,
    log: Log | None = None,
    growth: float = 1.0,
    unit: str | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw a metric against the number of servers, with its band and the Erlang curve.

    A point that did not converge is hollow, and an upper bound is an arrow.

    Args:
        queue: the model. Only its servers are varied.
        metric: any that `estimate` takes.
        servers: the counts, by default nine around the chosen one. Those with no steady state are left out.
        target: a level to mark.
        chosen: a count to mark, by default the queue's own if it is among those drawn.
        log: its replay is marked too, where it has any events.
        growth: the factor by which that replay's traffic has grown.
        unit: the name of the unit of time, such as "s".
        ax: the matplotlib axes to draw on. By default new ones.
        options: for `estimate`. Each point has `rtol=0.05` and `max_seconds=10` unless they say otherwise.

    Returns:
        The axes.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Gamma(mean=0.1, scv=2), jq.Exponential(1), servers=20, waiting_room=0)
        >>> jq.plot.servers(queue, jq.Loss(), range(15, 31), target=1e-3).get_xlabel()
        'servers'
    """
    require_matplotlib()
    check_question(queue, metric)
    # A logarithmic axis can show neither a share just under 1 nor a quantile of 0.
    is_linear = metric.target_is_floor or isinstance(metric, AbstractQuantile)
    if target is not None:
        target = checks.number("target", target, at_least=0) if is_linear else checks.number("target", target, above=0)
    level = [] if target is None else [_log(target)]
    centre = queue.servers if chosen is None else checks.whole("chosen", chosen, at_most=MOST_SERVERS)
    results = _estimates(queue, metric, _counts(centre, servers), _ROUGH | options)
    counts = list(results)
    replayed = [] if log is None or log.times is None else _replayed(queue, metric, counts, log, growth)

    ax = axes(ax)
    axis = LogAxis(ax, [*_anchors(results.values()), *level, *replayed], is_linear)
    axis.estimates(counts, list(results.values()), _label(results.values()))
    textbook = [compare.erlang(with_servers(queue, count), metric) for count in counts]
    if any(textbook):
        logs = [each[1].log_value if each else math.nan for each in textbook]
        axis.beside(counts, logs, ".--", TEXTBOOK, erlang_name(queue))
    if replayed:
        ax.plot(counts, axis.heights(replayed), "x", color=RECORDED, label="replay of the log")
    if level:
        ax.axhline(axis.heights(level)[0], color=OTHER, linestyle=":", label=f"target {target:g}")
    if chosen is not None or counts[0] <= centre <= counts[-1]:
        ax.axvline(centre, color=OURS, linewidth=1, alpha=0.6, label=counted(centre, "server"))
    whole_ticks(ax)
    return axis.finish("servers", metric_label(metric, unit))


def _estimates(
    queue: Queue, metric: AbstractMetric, counts: Iterable[int], options: dict[str, Any]
) -> dict[int, Estimate]:
    """The metric at each count that has an answer. If none has, the last reason is raised."""
    results = {}
    problem = InputError("servers is empty; give some counts, such as range(10, 20)")
    for count in sorted({checks.whole("servers", each, at_most=MOST_SERVERS) for each in counts}):
        try:
            results[count] = step_estimate(with_servers(queue, count), metric, **options)
        except InputError as error:
            problem = error
    if not results:
        raise problem
    return results


def _replayed(queue: Queue, metric: AbstractMetric, counts: list[int], log: Log, growth: float) -> list[float]:
    """The log of the metric in the replay with each count of servers."""
    replay = compare.Replay(log, queue.service, checked_growth(growth))
    measured = (replay.read(with_servers(queue, count), metric) for count in counts)
    return [math.nan if each is None else _log(each.value) for each in measured]


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


def _counts(centre: float, given: Iterable[int] | None) -> Iterable[int]:
    if given is not None:
        if not isinstance(given, Iterable):
            raise InputError(f"servers must be several counts, such as range(10, 20), not {checks.shown(given)}")
        return given
    if centre == math.inf:
        raise InputError("with infinitely many servers there is no curve against servers; give the counts to draw")
    step = max(round(math.sqrt(centre) / 3), 1)
    counts = int(centre) + step * (np.arange(_POINTS) - _POINTS // 2)
    return counts[(counts > 0) & (counts <= MOST_SERVERS)].tolist()


def _anchors(results: Iterable[Estimate]) -> list[float]:
    return [each.log_value if each.log_value > -math.inf else each.log_interval[1] for each in results]


def _label(results: Iterable[Estimate]) -> str:
    simulated = [each for each in results if each.method != "exact"]
    return f"estimate, with {100 * simulated[0].confidence:g}% band" if simulated else "exact"


def tail(
    queue: Queue, metrics: Sequence[AbstractMetric], *, unit: str | None = None, ax: Any = None, **options: Any
) -> Any:
    """Draw tail probabilities against their level, beside the asymptote and any bound that is not vacuous.

    Args:
        queue: the model.
        metrics: of one kind, such as `[WaitAbove(t) for t in range(0, 50, 5)]`.
        unit: the name of the unit of time, such as "s".
        ax: the matplotlib axes to draw on. By default new ones.
        options: for `estimate`. Each point has `rtol=0.05` and `max_seconds=10` unless they say otherwise.

    Returns:
        The axes.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(rate=0.5), jq.Exponential(mean=1), servers=1)
        >>> jq.plot.tail(queue, [jq.WaitAbove(t) for t in range(0, 50, 5)]).get_yscale()
        'log'
    """
    require_matplotlib()
    metrics = list(metrics) if isinstance(metrics, Iterable) else []
    are_tails = all(level_of(each) or isinstance(each, ResponseAbove) for each in metrics)
    if len(set(metrics)) < 2 or len(set(map(type, metrics))) > 1 or not are_tails:
        raise InputError("tail takes two or more tails of one kind, such as [WaitAbove(t) for t in (1, 2, 3)]")
    varied = [name for name in metrics[0].arguments() if len({getattr(each, name) for each in metrics}) > 1]
    name = varied[0]
    metrics = sorted(metrics, key=lambda each: getattr(each, name))
    levels = [getattr(each, name) for each in metrics]
    options = _ROUGH | options
    if options["max_seconds"] != math.inf:
        options["max_seconds"] = checks.number("max_seconds", options["max_seconds"], above=0) * len(metrics)
    results = step_estimate(queue, metrics, **options)

    curves: dict[str, list[float]] = {}
    for place, metric in enumerate(metrics):
        for source in (lambda *question: [asymptote(*question)], lambda *question: bounds(*question)[:1]):
            with contextlib.suppress(InputError):
                for each in source(queue, metric):
                    if not each.vacuous:
                        curves.setdefault(each.kind, [math.nan] * len(metrics))[place] = each.log_value

    ax = axes(ax)
    axis = LogAxis(ax, _anchors(results))
    axis.estimates(levels, results, _label(results))
    for (kind, logs), style in zip(curves.items(), ("--", ":", "-."), strict=False):
        axis.beside(levels, logs, style, OTHER if "bound" in kind else TEXTBOOK, kind)
    if not curves:
        ax.set_title("no asymptote or bound applies", fontsize="medium")
    if levels[0] > 0 and levels[-1] > 50 * levels[0]:
        ax.set_xscale("log")
    return axis.finish(level_label(metrics[0], name, unit), metric_label(metrics[0], unit, varied))
