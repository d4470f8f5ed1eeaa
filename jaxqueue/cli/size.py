"""`jaxqueue size`."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import typer

from ..logs.fitting.answers import shown_replay
from ..logs.fitting.models import Spread
from ..model.arrivals import grown
from ..model.checks import InputError, shown
from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from ..planning.from_log import sizing_for
from ..planning.sizing import Sizing, checked_find, size
from ..plot import servers as draw_servers
from . import picture
from .cache import use_private_cache
from .commands import SizeFlags
from .output import NOT_CONVERGED, warn
from .question import Question, question_from
from .report import (
    Answer,
    answer_lines,
    answer_record,
    answer_to,
    check_bootstrap,
    log_lines,
    name_of,
    spread_line,
    spread_record,
    spreads,
)


def run(flags: SizeFlags) -> None:
    settings = flags.settings
    picture.check_plot(flags.plot)
    find = checked_find(flags.find)
    unused = [] if flags.model else _unused_flags(find, flags.servers, flags.waiting_room, flags.plot)
    if flags.station is not None and flags.model is None:
        raise InputError("--station names a station of a network; give --model FILE")
    given = flags if flags.model or find != "servers" else dataclasses.replace(flags, servers="1")
    question = question_from(given, [flags.metric])
    (metric,) = question.metrics
    check_bootstrap(flags.bootstrap, question)
    target = _target(question, metric, flags.target)

    use_private_cache()
    search = settings | {"find": find, "station": flags.station}
    question, result = _sized(question, metric, target, search)
    result = dataclasses.replace(result, warnings=(*unused, *result.warnings))
    answer = _beside_the_replay(question, metric, result)
    spread = None if flags.bootstrap is None else _redrawn(question, metric, result, flags.bootstrap, search)
    if flags.as_json:
        print(json.dumps(_record(question, result, answer, spread), allow_nan=False))
    else:
        print(*_lines(question, result, answer, spread), sep="\n")
    warn(result.warnings)
    if flags.plot and flags.model:
        picture.draw_network(flags.plot, question, settings)
    elif flags.plot:
        with picture.picture(flags.plot) as (ax,):
            drawing = picture.marks(question, answer) | picture.rough_settings(settings)
            draw_servers(question.queue, metric, target=result.target, chosen=result.servers, ax=ax, **drawing)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _unused_flags(find: str, servers: str | None, waiting_room: str | None, plot: Path | None) -> list[str]:
    """Warnings for a flag that gives the very thing sought. Raises if one is missing, or cannot be served."""
    if find == "servers":
        return ["--servers is not used, since size finds it"] * (servers is not None)
    name = find.replace("_", "-")
    if servers is None:
        raise InputError(f"--find {name} needs --servers")
    if plot:
        raise InputError(f"--plot draws the metric against the servers, so it does not go with --find {name}")
    return ["--waiting-room is not used, since size finds it"] * (find == "waiting_room" and waiting_room is not None)


def _target(question: Question, metric: AbstractMetric, text: str) -> float:
    if metric.is_time:
        return question.time("--target", text)
    is_percent = metric.is_probability and text.strip().endswith("%")
    try:
        return float(text.strip().removesuffix("%")) / 100 if is_percent else float(text)
    except ValueError:
        raise InputError(f"--target must be a number, not {shown(text)}") from None


def _sized(
    question: Question, metric: AbstractMetric, target: float, search: dict[str, Any]
) -> tuple[Question, Sizing]:
    """The sizing, and the question with the traffic that was chosen and the servers or room that were found."""
    if question.model is None:
        result = size(question.queue, metric, target, **search)
        return dataclasses.replace(question, queue=result.model), result
    chosen, result = sizing_for(question.model, question.queue, metric, target, question.traffic, search)
    queue: Any = result.model
    if result.find == "arrival_rate":
        # What is said of the log is said at its own rate.
        queue = queue.replace(arrivals=grown(queue.arrivals, queue.mean_gap / question.queue.mean_gap))
    return question.answered_by(chosen, queue), result


def _growth(question: Question, result: Sizing) -> float:
    """The rate at the answer, over the log's own."""
    is_rate = result.find == "arrival_rate" and result.arrival_rate
    return question.growth * (result.arrival_rate * question.queue.mean_gap if is_rate else 1)


def _beside_the_replay(question: Question, metric: AbstractMetric, result: Sizing) -> Answer:
    seen = None
    queue: Any = result.model
    if question.model is not None:
        model = dataclasses.replace(question.model, growth=_growth(question, result))
        replay = shown_replay(model, queue, result.estimate.seed)
        seen = None if replay is None else replay.measure(queue, metric)
    return answer_to(dataclasses.replace(question, queue=queue), metric, result.estimate, seen)


def _redrawn(
    question: Question, metric: AbstractMetric, result: Sizing, resamples: int, search: dict[str, Any]
) -> Spread | None:
    seconds = max(search["max_seconds"] / resamples, 2)
    rough: dict[str, Any] = search | {"rtol": max(search["rtol"], 0.05), "max_seconds": seconds}

    def resized(queue: Queue) -> list[float]:
        return [getattr(size(queue, metric, result.target, **rough), result.find)]

    centre = [getattr(result, result.find)]
    return spreads(question, resized, centre, resamples, search["confidence"], search["seed"])[0]


def _record(question: Question, result: Sizing, answer: Answer, spread: Spread | None) -> dict[str, Any]:
    of_estimate = result.estimate.to_dict()
    shared = {name: value for name, value in answer_record(answer, question).items() if name not in of_estimate}
    return shared | result.to_dict() | ({"bootstrap": spread_record(spread)} if spread else {})


def _lines(question: Question, result: Sizing, answer: Answer, spread: Spread | None) -> list[str]:
    lines = [*log_lines(question), repr(result)]
    is_rate = result.find == "arrival_rate"
    if is_rate and question.is_in_seconds and result.arrival_rate:
        is_of_log = question.model is not None and question.model.arrivals_kind is not None
        of_log = f", {_growth(question, result):.3g} times the log's" if is_of_log else ""
        lines.append(f"  the rate is per second: {3600 * result.arrival_rate:.6g} an hour{of_log}")
    if spread:
        lines.append(spread_line(spread, ".4g" if is_rate else ".0f"))
    labels = [f"{result.servers - fewer:,}" for fewer in (0, 1)] if result.find == "servers" else result.labels
    first, *rest = answer_lines(answer)
    if getattr(result, "is_floor", False) and not result.estimate.converged:
        first = f"{name_of(answer.metric)} is finer than the log can show"
    lines += [f"With {labels[0]}, {first}", *rest]
    if result.abandonment:
        lines.append(f"  Abandonment: {result.abandonment}")
    if result.one_fewer:
        one_fewer = Answer(answer.metric, result.one_fewer, is_in_seconds=answer.is_in_seconds)
        lines.append(f"With {labels[1]}, {answer_lines(one_fewer)[0]}")
    return lines
