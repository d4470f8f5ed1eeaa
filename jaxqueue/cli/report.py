"""Answers as text or JSON. Results go to stdout, warnings to stderr."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from ..model.checks import InputError
from ..model.metrics import AbstractMetric, Loss
from ..model.network import as_network
from ..model.quantities import with_units
from ..model.queue import Queue
from ..process.events.units import common_cycle
from ..result import Estimate, json_value, written
from .output import FORMAT_VERSION, warn
from .question import Question

if TYPE_CHECKING:
    from ..logs.fitting.compare import Replayed
    from ..logs.fitting.models import Spread
    from ..logs.fitting.traffic import Traffic
    from ..planning.elasticities import Drivers

_OWN = (None, "Empirical")
"""The kinds of arrivals or service that are not fitted."""
_LENGTHS = {"days": 86_400, "h": 3600, "min": 60}


@dataclasses.dataclass(frozen=True)
class Answer:
    """`intervals` names those of `result.by_interval`."""

    metric: AbstractMetric
    result: Estimate
    replayed: Replayed | None = None
    erlang: tuple[str, Estimate] | None = None
    spread: Spread | None = None
    intervals: list[str] | None = None
    drivers: Drivers | None = None
    is_in_seconds: bool = False


def answer_to(question: Question, metric: AbstractMetric, result: Estimate, seen: Replayed | None) -> Answer:
    """A result with the names of any intervals and, if there is a log, its replay and Erlang's formula."""
    erlang = None
    if question.model is not None:
        from ..logs.fitting import compare

        erlang = compare.erlang(question.queue, metric)
    is_in_seconds = metric.is_time and question.is_in_seconds
    intervals = _interval_names(question) if result.by_interval else None
    return Answer(metric, result, seen, erlang, intervals=intervals, is_in_seconds=is_in_seconds)


def _interval_names(question: Question) -> list[str]:
    """When each interval begins, over the common cycle of all periodic arrivals and schedules."""
    cycle = common_cycle(as_network(question.queue))
    assert cycle is not None
    starts = [index * cycle.width for index in range(cycle.intervals)]
    if not (question.is_in_seconds and cycle.width % 60 == 0):
        return [f"{each:g}" for each in starts]
    named = None if question.model is None else question.model.clock_names(starts)
    return named or [f"{each // 3600:.0f}:{each % 3600 / 60:02.0f}" for each in starts]


def check_bootstrap(resamples: int | None, question: Question) -> None:
    model = question.model
    if resamples is not None and (model is None or not (model.arrivals_kind or model.service_kind)):
        raise InputError("--bootstrap redraws the days of a log; take the arrivals or service from --log FILE")


def spreads(
    question: Question,
    answer: Callable[[Queue], list[float]],
    centre: list[float],
    resamples: int,
    confidence: float,
    seed: int,
) -> Sequence[Spread | None]:
    """How far each of `centre`, which `answer` gave, would move with another log of the same length."""
    assert question.model is not None
    try:
        return question.model.spread(question.queue, answer, centre, resamples, confidence, seed)
    except KeyboardInterrupt:
        warn(["the bootstrap was interrupted, and is left out"])
        return [None] * len(centre)


def print_answers(answers: list[Answer], question: Question, as_json: bool) -> None:
    if as_json:
        records = [answer_record(answer, question) for answer in answers]
        print(json.dumps(records if len(records) > 1 else records[0], allow_nan=False))
    else:
        print(*log_lines(question), *(line for answer in answers for line in answer_lines(answer)), sep="\n")
    shared = set.intersection(*(set(answer.result.warnings) for answer in answers))
    warn(
        warning if len(answers) == 1 or warning in shared else f"{name_of(answer.metric)}: {warning}"
        for answer in answers
        for warning in (*answer.result.warnings, *(answer.drivers.warnings if answer.drivers else ()))
    )


def log_lines(question: Question) -> list[str]:
    """What was read from the log and made of it, if there is one, and how the flags were understood."""
    model = question.model
    if model is None:
        return list(question.notes)
    queue = question.queue
    log = model.log
    means = f"mean gap {queue.mean_gap:.6g} s, mean service {queue.service.mean:.6g} s"
    unit = f"; durations read as {log.duration_unit}" if log.duration_unit else ""
    lines = [f"{log.usable:,} of {log.rows:,} rows: {means}, load {queue.offered_load:.4g} erlangs{unit}"]
    lines += [f"fitted {name}: {with_units(term)}" for name, term in _fitted(question).items()]
    return [*lines, *_traffic_lines(question.chosen), *question.notes]


def _traffic_lines(chosen: Traffic | None) -> list[str]:
    if chosen is None or chosen.kind not in ("independent", "trace"):
        return []
    if chosen.kind == "independent":
        return ["traffic: independent draws from the log"]
    block = chosen.arrivals.block
    unit, seconds = next(((unit, size) for unit, size in _LENGTHS.items() if block >= size), ("s", 1))
    why = chosen.rejected and f", since independent draws are too {chosen.rejected.side}: {chosen.rejected.finding}"
    return [f"traffic: a trace of the log in blocks of {block / seconds:.4g} {unit}{why or ''}"]


def _fitted(question: Question) -> dict[str, Any]:
    model = question.model
    assert model is not None
    is_fitted = {
        "arrivals": question.chosen.kind == "fitted" if question.chosen else model.arrivals_kind not in _OWN,
        "service": model.service_kind not in _OWN,
    }
    return {name: getattr(question.queue, name) for name in is_fitted if is_fitted[name]}


def name_of(metric: AbstractMetric) -> str:
    return repr(metric).removesuffix("()")


def answer_lines(answer: Answer) -> list[str]:
    lines = [f"{name_of(answer.metric)}: {answer.result}{', in seconds' * answer.is_in_seconds}"]
    if seen := answer.replayed:
        what = " lost" if isinstance(answer.metric, Loss) else ""
        count = "" if seen.count is None else f" ({seen.count:,}{what} of {seen.customers:,})"
        windows = "; each window starts empty" if seen.by_window else ""
        lines.append(f"  replay of the log: {seen.value:.4g}{count}{windows}")
        if getattr(answer.result, "traffic", None) == "trace" and seen.std_error > 0:
            lines.append(f"  the log's shortness leaves a standard error of about {seen.std_error:.1g}")
    if answer.erlang:
        lines.append(f"  {answer.erlang[0]}: {written(answer.erlang[1].log_value, 4)}")
    if answer.spread:
        lines.append(spread_line(answer.spread))
    for name, part in zip(answer.intervals or (), answer.result.by_interval, strict=False):
        lines.append(f"  from {name}: {_brief(part)}")
    if answer.drivers:
        from .sensitivity import driver_lines

        lines += driver_lines(answer.drivers, answer.result)
    return lines


def _brief(result: Estimate) -> str:
    low, high = (written(log, 2) for log in result.log_interval)
    if math.isnan(result.log_value):
        return "no value"
    if result.method == "exact":
        return written(result.log_value, 4)
    return f"at most {high}" if result.log_value == -math.inf else f"{written(result.log_value, 3)} ({low} to {high})"


def spread_line(spread: Spread, form: str = ".3g") -> str:
    low, high = spread.interval
    blocks = f"{spread.blocks:,} {'days' if spread.by_day else 'stretches'}"
    return (
        f"  allowing for the log being finite: {low:{form}} to {high:{form}} "
        f"({100 * spread.confidence:.10g}% interval, from {spread.resamples:,} redraws of its {blocks})"
    )


def spread_record(spread: Spread | None) -> dict[str, Any] | None:
    return None if spread is None else {name: json_value(value) for name, value in vars(spread).items()}


def answer_record(answer: Answer, question: Question) -> dict[str, Any]:
    queue = question.queue
    model = question.model
    record = {"format_version": FORMAT_VERSION, "metric": repr(answer.metric), **answer.result.to_dict()}
    if model is not None:
        record["log"] = model.log.to_dict() | {"mean_gap": queue.mean_gap, "mean_duration": queue.service.mean}
        record["fitted"] = {name: repr(term) for name, term in _fitted(question).items()}
        record["traffic"] = question.chosen and question.chosen.kind
        seen = answer.replayed
        record["replay"] = seen and {name: json_value(value) for name, value in vars(seen).items()}
        record["erlang"] = answer.erlang and {
            "formula": answer.erlang[0],
            "value": json_value(answer.erlang[1].value),
            "log_value": json_value(answer.erlang[1].log_value),
        }
        record["bootstrap"] = spread_record(answer.spread)
    if question.notes:
        record["notes"] = list(question.notes)
    if answer.drivers:
        from .sensitivity import driver_record

        record["sensitivity"] = driver_record(answer.drivers, answer.result)
    return record
