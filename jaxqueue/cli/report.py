"""Answers as text or JSON. Results go to stdout, warnings to stderr."""

import dataclasses
import json
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..logs.fitting import compare
from ..logs.fitting.models import LogModel, Spread
from ..model import checks
from ..model.metrics import AbstractMetric, Loss
from ..model.quantities import with_units
from ..model.queue import Queue
from ..model.varying import Periodic
from ..paths import replay
from ..planning.elasticities import Drivers
from ..result import Estimate, json_value, written
from .flags import Question
from .sensitivity import driver_lines, driver_record

FORMAT_VERSION = 1
"""Of everything that --json prints, since people store it."""


@dataclasses.dataclass(frozen=True)
class Answer:
    """`intervals` names those of `Periodic` arrivals. `of_log` are the warnings that any metric would have."""

    metric: AbstractMetric
    result: Estimate
    replayed: compare.Replayed | None = None
    erlang: tuple[str, Estimate] | None = None
    spread: Spread | None = None
    intervals: list[str] | None = None
    of_log: tuple[str, ...] = ()
    drivers: Drivers | None = None


def beside_log(answers: list[Answer], question: Question) -> list[Answer]:
    """Add the names of any intervals to each answer and, with a log, its replay, Erlang's formula and its warnings."""
    queue, model = question.queue, question.model
    answers = [dataclasses.replace(answer, intervals=_interval_names(question)) for answer in answers]
    if model is None:
        return answers
    log, seed, table = model.log, answers[0].result.seed, None
    has_durations = log.durations is not None or model.arrivals_kind is not None
    if log.times is not None and has_durations and (queue.servers or queue.waiting_room == 0):
        durations = compare.durations_for(log, queue.service, seed)
        table = replay(
            log.times, durations, queue.servers, waiting_room=queue.waiting_room, patience=queue.patience, seed=seed
        )
    is_all_the_logs = model.arrivals_kind is not None and (model.service_kind is not None or log.durations is None)
    is_resampled = is_all_the_logs and not _fitted(model)
    of_log, completed = (*log.warnings, *_advice(model)), []
    for answer in answers:
        seen = None if table is None else compare.replayed(table, answer.metric, log)
        clash = None
        if seen and is_resampled and answer.result.method != "exact":
            clash = compare.contradiction(queue, answer.metric, answer.result, seen)
        elif seen and is_all_the_logs and (side := compare.miss(answer.result, seen)):
            clash = (
                f"the replay contradicts the model: it gives {seen.value:.3g}, so the estimate is probably too {side}"
            )
        result = dataclasses.replace(
            answer.result, warnings=(*of_log, *answer.result.warnings, *([clash] if clash else []))
        )
        erlang = compare.erlang(queue, answer.metric)
        completed.append(dataclasses.replace(answer, result=result, replayed=seen, erlang=erlang, of_log=of_log))
    return completed


def _advice(model: LogModel) -> list[str]:
    """What the log shows that the arrivals in use leave out."""
    if model.arrivals_kind is None:
        return []
    found, kind = model.diagnosis, type(model.arrivals).__name__
    if found.has_batches and kind in ("Poisson", "Exponential", "Periodic"):
        return [f"{found.checks['batches'].finding}. {kind} arrivals have none; leave out --arrivals to keep them"]
    if found.advised not in (None, kind):
        reason = found.checks["correlation" if found.checks["rate"].passed else "rate"].finding
        window = ", or pick the busy time with --hours and --weekdays" if found.follows_clock else ""
        return [f"{reason}. This model leaves that out; give --arrivals {found.advised} to fit it{window}"]
    if kind == "Empirical" and found.checks["batches"].passed is False and not found.has_batches:
        return [f"{found.checks['batches'].finding}; give --arrivals Poisson if they come at random"]
    return []


def _interval_names(question: Question) -> list[str] | None:
    arrivals = question.queue.arrivals
    if not isinstance(arrivals, Periodic):
        return None
    width = arrivals.width
    starts = [index * width for index in range(arrivals.rates.size)]
    if (question.model or question.units.has_units) and width % 60 == 0:
        return (question.model and question.model.interval_names) or [
            f"{each // 3600:.0f}:{each % 3600 / 60:02.0f}" for each in starts
        ]
    return [f"{each:g}" for each in starts]


def check_bootstrap(resamples: int | None, question: Question) -> None:
    if resamples is not None:
        checks.whole("--bootstrap", resamples, at_least=10, at_most=10_000)
        if question.model is None or not (question.model.arrivals_kind or question.model.service_kind):
            raise checks.InputError(
                "--bootstrap redraws the days of a log; take the arrivals or service from --log FILE"
            )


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
    warn(
        f"{_name(answer.metric)}: {warning}" if len(answers) > 1 and warning not in answer.of_log else warning
        for answer in answers
        for warning in (*answer.result.warnings, *(answer.drivers.warnings if answer.drivers else ()))
    )


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        print(f"warning: {warning}", file=sys.stderr)


def log_lines(question: Question) -> list[str]:
    """What was read from the log and what was fitted to it, if there is one."""
    queue, model = question.queue, question.model
    if model is None:
        return []
    log, means = model.log, f"mean gap {queue.mean_gap:.6g} s, mean service {queue.service.mean:.6g} s"
    unit = f"; durations read as {log.duration_unit}" if log.duration_unit else ""
    lines = [f"{log.usable:,} of {log.rows:,} rows: {means}, load {queue.offered_load:.4g} erlangs{unit}"]
    return lines + [f"fitted {name}: {with_units(term)}" for name, term in _fitted(model).items()]


def _fitted(model: LogModel) -> dict[str, Any]:
    kinds = {"arrivals": model.arrivals_kind, "service": model.service_kind}
    return {name: getattr(model, name) for name, kind in kinds.items() if kind not in (None, "Empirical")}


def _name(metric: AbstractMetric) -> str:
    return repr(metric).removesuffix("()")


def answer_lines(answer: Answer) -> list[str]:
    lines = [f"{_name(answer.metric)}: {answer.result}"]
    if seen := answer.replayed:
        what = " lost" if isinstance(answer.metric, Loss) else ""
        count = "" if seen.count is None else f" ({seen.count:,}{what} of {seen.customers:,})"
        windows = "; each window starts empty" if seen.by_window else ""
        lines.append(f"  replay of the log: {seen.value:.4g}{count}{windows}")
    if answer.erlang:
        lines.append(f"  {answer.erlang[0]}: {written(answer.erlang[1].log_value, 4)}")
    if answer.spread:
        lines.append(spread_line(answer.spread))
    for name, part in zip(answer.intervals or (), getattr(answer.result, "by_interval", None) or (), strict=False):
        lines.append(f"  from {name}: {_brief(part)}")
    return lines + (driver_lines(answer.drivers, answer.result) if answer.drivers else [])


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
    queue, model = question.queue, question.model
    record = {"format_version": FORMAT_VERSION, "metric": repr(answer.metric), **answer.result.to_dict()}
    if model is not None:
        record["log"] = model.log.to_dict() | {"mean_gap": queue.mean_gap, "mean_duration": queue.service.mean}
        record["fitted"] = {name: repr(term) for name, term in _fitted(model).items()}
        seen = answer.replayed
        record["replay"] = seen and {name: json_value(value) for name, value in vars(seen).items()}
        record["erlang"] = answer.erlang and {
            "formula": answer.erlang[0],
            "value": json_value(answer.erlang[1].value),
            "log_value": json_value(answer.erlang[1].log_value),
        }
        record["bootstrap"] = spread_record(answer.spread)
    if answer.drivers:
        record["sensitivity"] = driver_record(answer.drivers, answer.result)
    return record
