"""`jaxqueue estimate`. What only a log, a picture or --sensitivity needs is imported when it is asked for."""

import dataclasses
import time
from typing import Any

import typer

from ..estimate import estimate
from ..series import step_estimate
from .cache import use_private_cache
from .commands import EstimateFlags
from .output import NOT_CONVERGED
from .question import Question, question_from
from .report import Answer, answer_to, check_bootstrap, print_answers, spreads


def run(flags: EstimateFlags) -> None:
    settings = flags.settings
    if flags.plot:
        from . import picture

        picture.check_plot(flags.plot)
    question = question_from(flags, flags.metric)
    check_bootstrap(flags.bootstrap, question)
    kind = picture.checked_kind(flags.plot_kind, question, flags.sensitivity) if flags.plot else None

    use_private_cache()
    question, answers = (_answered_with_drivers if flags.sensitivity else _answered)(question, settings)
    if flags.bootstrap is not None:
        answers = _with_spreads(question, answers, flags.bootstrap, flags)
    print_answers(answers, question, flags.as_json)
    if flags.plot and kind:
        picture.draw_answers(flags.plot, kind, answers, question, settings)
    if not all(each.result.converged and (each.drivers is None or each.drivers.converged) for each in answers):
        raise typer.Exit(NOT_CONVERGED)


def _with_spreads(question: Question, answers: list[Answer], resamples: int, flags: EstimateFlags) -> list[Answer]:
    rough = flags.settings | {"rtol": max(flags.rtol, 0.05), "max_seconds": max(flags.max_seconds / resamples, 2)}
    found = spreads(
        question,
        lambda queue: [each.value for each in step_estimate(queue, question.metrics, **rough)],
        [answer.result.value for answer in answers],
        resamples,
        flags.confidence,
        flags.seed,
    )
    return [dataclasses.replace(answer, spread=each) for answer, each in zip(answers, found, strict=True)]


def _answered_with_drivers(question: Question, settings: dict[str, Any]) -> tuple[Question, list[Answer]]:
    """Both within the one time limit."""
    from .sensitivity import drivers_of, first_settings

    began = time.monotonic()
    question, answers = _answered(question, first_settings(settings))
    metrics = [answer.metric for answer in answers]
    found = drivers_of(question.queue, metrics, [answer.result for answer in answers], settings, began)
    return question, [dataclasses.replace(answer, drivers=each) for answer, each in zip(answers, found, strict=True)]


def _answered(question: Question, settings: dict[str, Any]) -> tuple[Question, list[Answer]]:
    """The question with the traffic that was chosen for it, and its answers."""
    queue = question.queue
    metrics = question.metrics
    if question.model is None:
        results = estimate(queue, metrics, **settings)
        return question, [answer_to(question, *pair, None) for pair in zip(metrics, results, strict=True)]
    from ..logs.fitting.answers import estimates_for

    chosen, found = estimates_for(question.model, queue, metrics, question.traffic, settings)
    question = question.answered_by(chosen, queue.replace(arrivals=chosen.arrivals))
    return question, [
        answer_to(question, metric, each, each.replay) for metric, each in zip(metrics, found, strict=True)
    ]
