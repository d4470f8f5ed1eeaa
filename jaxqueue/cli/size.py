"""`jaxqueue size`."""

import dataclasses
import json
from typing import Annotated, Any

import typer

from ..estimate import checked_goal
from ..model.checks import InputError, shown
from ..model.metrics import AbstractMetric, MeanWait
from ..model.queue import Queue
from ..planning.sizing import size, with_servers
from ..plot import servers as draw_servers
from . import log_flags, options, picture
from .cache import use_private_cache
from .estimate import NOT_CONVERGED
from .flags import Question, question_from
from .options import flag
from .report import (
    Answer,
    answer_lines,
    answer_record,
    beside_log,
    check_bootstrap,
    log_lines,
    spread_line,
    spread_record,
    spreads,
    warn,
)


@log_flags.with_log_flags
def size_command(
    *,
    arrivals: options.Arrivals = None,
    service: options.Service = None,
    waiting_room: options.WaitingRoom = None,
    patience: options.Patience = None,
    metric: Annotated[str, flag("TEXT", "What to keep down: Loss, WaitAbove(t), MeanWait or Abandonment.")],
    target: Annotated[str, flag("X", "The most that the metric may be, such as 1e-6 or 2%.")],
    servers: Annotated[str | None, typer.Option(hidden=True)] = None,
    log: log_flags.LogFlags,
    bootstrap: options.Bootstrap = None,
    plot: picture.File = None,
    rtol: Annotated[float, flag("X", "The finest precision at which to tell a count from the target.")] = 0.005,
    confidence: options.Confidence = 0.95,
    seed: options.Seed = 0,
    method: options.Method = "auto",
    max_seconds: options.MaxSeconds = 60,
    as_json: options.Json = False,
) -> None:
    """Find the fewest servers that bring a metric to a target or below.

    Exit status: 0 done, 2 bad input, 3 search not finished (what is known is still printed).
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
        servers="1",
        waiting_room=waiting_room,
        patience=patience,
        metrics=[metric],
    )
    (asked,) = question.metrics
    check_bootstrap(bootstrap, question)

    use_private_cache()
    result = size(question.queue, asked, _target(question, asked, target), **settings)
    question = dataclasses.replace(question, queue=with_servers(question.queue, result.servers))
    (answer,) = beside_log([Answer(asked, result.estimate)], question)
    about_log = [warning for warning in answer.result.warnings if warning not in result.estimate.warnings]
    result = dataclasses.replace(result, warnings=(*about_log, *result.warnings))
    spread = None
    if bootstrap is not None:
        rough: dict[str, Any] = settings | {"rtol": max(rtol, 0.05), "max_seconds": max(max_seconds / bootstrap, 2)}

        def resized(queue: Queue) -> list[float]:
            return [size(queue, asked, result.target, **rough).servers]

        (spread,) = spreads(question, resized, [result.servers], bootstrap, confidence, seed)
    if as_json:
        of_estimate = result.estimate.to_dict()
        shared = {name: value for name, value in answer_record(answer, question).items() if name not in of_estimate}
        print(
            json.dumps(
                shared | result.to_dict() | ({"bootstrap": spread_record(spread)} if spread else {}), allow_nan=False
            )
        )
    else:
        first, *rest = answer_lines(answer)
        fewer = (
            [f"With {result.servers - 1:,}, {answer_lines(Answer(asked, result.one_fewer))[0]}"]
            if result.one_fewer
            else []
        )
        redrawn = [spread_line(spread, ".0f")] if spread else []
        print(*log_lines(question), result, *redrawn, f"With {result.servers:,}, {first}", *rest, *fewer, sep="\n")
    warn(result.warnings)
    if plot:
        with picture.picture(plot) as (ax,):
            log_drawn, quick = question.log if answer.replayed else None, picture.rough_settings(settings)
            draw_servers(question.queue, asked, target=result.target, log=log_drawn, ax=ax, **quick)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _target(question: Question, metric: AbstractMetric, text: str) -> float:
    if isinstance(metric, MeanWait):
        return question.time("--target", text)
    is_percent = metric.is_probability and text.strip().endswith("%")
    try:
        return float(text.strip().removesuffix("%")) / 100 if is_percent else float(text)
    except ValueError:
        raise InputError(f"--target must be a number, not {shown(text)}") from None
