"""`jaxqueue estimate`."""

from typing import Annotated, Any

import typer

from ..estimate import checked_goal, estimate
from . import options
from .cache import use_private_cache
from .flags import LogFlags, queue_from, term
from .options import flag
from .report import Answer, beside_log, print_answers

NOT_CONVERGED = 3


def estimate_command(
    *,
    arrivals: options.Arrivals = None,
    service: options.Service = None,
    servers: options.Servers,
    waiting_room: options.WaitingRoom = None,
    patience: Annotated[str | None, flag("LAW", "How long a customer will wait. Default: for ever.")] = None,
    metric: Annotated[
        list[str],
        flag(
            "TEXT",
            "Loss, WaitAbove(t), MeanWait, Abandonment, MeanBusy, MeanQueueLength or InSystemAtLeast(k). "
            "May be repeated.",
        ),
    ],
    log: options.Log = None,
    start: options.Start = None,
    duration: options.Duration = None,
    end: options.End = None,
    where: options.Where = None,
    date_order: options.DateOrder = None,
    rtol: Annotated[float, flag("X", "The interval's half-width over the value.")] = 0.01,
    confidence: Annotated[float, flag("X", "The interval's confidence level.")] = 0.95,
    seed: options.Seed = 0,
    method: Annotated[str, flag("NAME", "auto, exact, simulation, crude or tilted.")] = "auto",
    max_seconds: Annotated[float, flag("X", "Stop then, and print what is known.")] = 60,
    as_json: options.Json = False,
) -> None:
    """Estimate steady-state metrics of a queue, given by its laws or by a log.

    Exit status: 0 done, 2 bad input, 3 precision not reached (the result is still printed).
    """
    settings: dict[str, Any] = {
        "rtol": rtol,
        "confidence": confidence,
        "seed": seed,
        "method": method.lower(),
        "max_seconds": max_seconds,
    }
    checked_goal(**settings)
    metrics = [term("--metric", text) for text in metric]
    log_flags = LogFlags(log, start, duration, end, where or [], date_order)
    queue, recorded = queue_from(arrivals, service, servers, waiting_room, patience, log_flags)

    use_private_cache()
    answers = [Answer(each, result) for each, result in zip(metrics, estimate(queue, metrics, **settings), strict=True)]
    if recorded is not None:
        answers = beside_log(answers, queue, recorded, is_its_own_model=arrivals is None and service is None)
    print_answers(answers, queue, recorded, as_json)
    if not all(answer.result.converged for answer in answers):
        raise typer.Exit(NOT_CONVERGED)
