"""Answers as text or JSON. Results go to stdout, warnings to stderr."""

import dataclasses
import json
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..model.metrics import AbstractMetric, Loss
from ..paths import replay
from ..result import Estimate, json_value, written
from .flags import Question

if TYPE_CHECKING:
    from ..logs.compare import Replayed

FORMAT_VERSION = 1
"""Of everything that --json prints, since people store it."""


@dataclasses.dataclass(frozen=True)
class Answer:
    metric: AbstractMetric
    result: Estimate
    replayed: "Replayed | None" = None
    erlang: tuple[str, Estimate] | None = None


def beside_log(answers: list[Answer], question: Question) -> list[Answer]:
    """Add the replay, the Erlang formula and the log's warnings to each answer, if there is a log."""
    queue, log = question.queue, question.log
    if log is None:
        return answers
    from ..logs import compare

    table = None
    if log.times is not None and log.durations is not None and (queue.servers or queue.waiting_room == 0):
        seed = answers[0].result.seed
        table = replay(
            log.times, log.durations, queue.servers, waiting_room=queue.waiting_room, patience=queue.patience, seed=seed
        )
    completed = []
    for answer in answers:
        seen = None if table is None else compare.replayed(table, answer.metric)
        clash = seen and question.is_the_logs_own and compare.contradiction(queue, answer.metric, answer.result, seen)
        warnings = (*log.warnings, *answer.result.warnings, *([clash] if clash else []))
        result = dataclasses.replace(answer.result, warnings=warnings)
        completed.append(Answer(answer.metric, result, seen, compare.erlang(queue, answer.metric)))
    return completed


def print_answers(answers: list[Answer], question: Question, as_json: bool) -> None:
    if as_json:
        records = [answer_record(answer, question) for answer in answers]
        print(json.dumps(records if len(records) > 1 else records[0], allow_nan=False))
    else:
        print(*log_lines(question), *(line for answer in answers for line in answer_lines(answer)), sep="\n")
    common = question.log.warnings if question.log else ()
    warn(
        f"{_name(answer.metric)}: {warning}" if len(answers) > 1 and warning not in common else warning
        for answer in answers
        for warning in answer.result.warnings
    )


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        print(f"warning: {warning}", file=sys.stderr)


def log_lines(question: Question) -> list[str]:
    """What was read from the log, if there is one."""
    queue, log = question.queue, question.log
    if log is None:
        return []
    means = f"mean gap {queue._mean_gap:.6g} s, mean service {queue.service.mean:.6g} s"
    return [f"{log.usable:,} of {log.rows:,} rows: {means}, load {queue.offered_load:.4g} erlangs"]


def _name(metric: AbstractMetric) -> str:
    return repr(metric).removesuffix("()")


def answer_lines(answer: Answer) -> list[str]:
    lines = [f"{_name(answer.metric)}: {answer.result}"]
    if seen := answer.replayed:
        what = " lost" if isinstance(answer.metric, Loss) else ""
        count = "" if seen.count is None else f" ({seen.count:,}{what} of {seen.customers:,})"
        lines.append(f"  replay of the log: {seen.value:.4g}{count}")
    if answer.erlang:
        lines.append(f"  {answer.erlang[0]}: {written(answer.erlang[1].log_value, 4)}")
    return lines


def answer_record(answer: Answer, question: Question) -> dict[str, Any]:
    queue, log = question.queue, question.log
    record = {"format_version": FORMAT_VERSION, "metric": repr(answer.metric), **answer.result.to_dict()}
    if log is not None:
        means = {"mean_gap": queue._mean_gap, "mean_duration": queue.service.mean}
        record["log"] = {"rows": log.rows, "usable": log.usable, **means}
        seen = answer.replayed
        record["replay"] = seen and {**dataclasses.asdict(seen), "value": json_value(seen.value)}
        record["erlang"] = answer.erlang and {
            "formula": answer.erlang[0],
            "value": json_value(answer.erlang[1].value),
            "log_value": json_value(answer.erlang[1].log_value),
        }
    return record
