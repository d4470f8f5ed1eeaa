"""`jaxqueue estimate`."""

import dataclasses
from typing import Any

import typer

from ..estimate import checked_goal, estimate
from ..logs.fitting.answers import estimates_for
from ..model.checks import InputError
from ..model.network import has_events
from ..planning.elasticities import drivers
from ..series import step_estimate
from . import log_flags, options, picture
from .cache import use_private_cache
from .flags import Question, question_from
from .report import Answer, answer_to, check_bootstrap, print_answers, spreads
from .sensitivity import Flag as SensitivityFlag

NOT_CONVERGED = 3


@log_flags.with_log_flags
def estimate_command(
    *,
    arrivals: options.Arrivals = None,
    service: options.Service = None,
    servers: options.AnyServers = None,
    waiting_room: options.WaitingRoom = None,
    patience: options.Patience = None,
    model: options.Model = None,
    metric: options.Metrics,
    log: log_flags.LogFlags,
    traffic: options.Traffic = None,
    growth: options.Growth = None,
    bootstrap: options.Bootstrap = None,
    sensitivity: SensitivityFlag = False,
    plot: picture.File = None,
    plot_kind: picture.Kind = None,
    rtol: options.Rtol = 0.01,
    confidence: options.Confidence = 0.95,
    seed: options.Seed = 0,
    method: options.Method = "auto",
    max_seconds: options.MaxSeconds = 60,
    as_json: options.Json = False,
) -> None:
    """Estimate steady-state metrics of a queue, given by its laws or by a log, or of a network.

    Exit status: 0 done, 2 bad input, 3 precision not reached, or the log does not support the result (which is
    still printed).
    """
    settings: dict[str, Any] = {
        "rtol": rtol,
        "confidence": confidence,
        "seed": seed,
        "method": method.lower(),
        "max_seconds": max_seconds,
    }
    checked_goal(**settings)
    picture.check_plot(plot)
    question = question_from(
        log,
        arrivals=arrivals,
        service=service,
        servers=servers,
        waiting_room=waiting_room,
        patience=patience,
        metrics=metric,
        traffic=traffic,
        growth=growth,
        model_file=model,
    )
    check_bootstrap(bootstrap, question)
    if sensitivity and has_events(question.queue):
        raise InputError("--sensitivity needs one queue with a fixed number of servers, not a network or a Schedule")
    kind = picture.checked_kind(plot, plot_kind, question, sensitivity)

    use_private_cache()
    question, answers = _answered(question, settings)
    if bootstrap is not None:
        rough = settings | {"rtol": max(rtol, 0.05), "max_seconds": max(max_seconds / bootstrap, 2)}
        found = spreads(
            question,
            lambda queue: [each.value for each in step_estimate(queue, question.metrics, **rough)],
            [answer.result.value for answer in answers],
            bootstrap,
            confidence,
            seed,
        )
        answers = [dataclasses.replace(answer, spread=each) for answer, each in zip(answers, found, strict=True)]
    if sensitivity:
        answers = [
            dataclasses.replace(each, drivers=drivers(question.queue, each.metric, **settings)) for each in answers
        ]
    print_answers(answers, question, as_json)
    if plot and kind:
        picture.draw_answers(plot, kind, answers, question, settings)
    if not all(each.result.converged and (each.drivers is None or each.drivers.converged) for each in answers):
        raise typer.Exit(NOT_CONVERGED)


def _answered(question: Question, settings: dict[str, Any]) -> tuple[Question, list[Answer]]:
    """The question with the traffic that was chosen for it, and its answers."""
    queue = question.queue
    metrics = question.metrics
    if question.model is None:
        results = estimate(queue, metrics, **settings)
        return question, [answer_to(question, *pair, None) for pair in zip(metrics, results, strict=True)]
    chosen, found = estimates_for(question.model, queue, metrics, question.traffic, settings)
    question = question.answered_by(chosen, queue.replace(arrivals=chosen.arrivals))
    return question, [
        answer_to(question, metric, each, each.replay) for metric, each in zip(metrics, found, strict=True)
    ]
