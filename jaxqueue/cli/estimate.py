"""`jaxqueue estimate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..estimate import checked_goal, estimate
from ..model.queue import Queue, place_count, server_count
from .cache import use_private_cache
from .flags import LogFlags, count, term
from .report import Answer, beside_log, print_answers

NOT_CONVERGED = 3


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def estimate_command(
    *,
    arrivals: Annotated[
        str | None, _flag("TEXT", "Poisson(rate=10), or a law of gaps: Gamma(mean=0.1, scv=2).")
    ] = None,
    service: Annotated[str | None, _flag("LAW", "The service time, such as Uniform(0, 1).")] = None,
    servers: Annotated[str, _flag("N", "The number of servers, or inf.")],
    waiting_room: Annotated[str | None, _flag("N", "Waiting places; 0 for a loss system. Default: unlimited.")] = None,
    patience: Annotated[str | None, _flag("LAW", "How long a customer will wait. Default: for ever.")] = None,
    metric: Annotated[
        list[str],
        _flag(
            "TEXT",
            "Loss, WaitAbove(t), MeanWait, Abandonment, MeanBusy, MeanQueueLength or InSystemAtLeast(k). "
            "May be repeated.",
        ),
    ],
    log: Annotated[Path | None, _flag("FILE", "A CSV or TSV log, in place of --arrivals, --service or both.")] = None,
    start: Annotated[str | None, _flag("COL[+COL]", "The log's arrival times, or its date and time columns.")] = None,
    duration: Annotated[str | None, _flag("COL", "The log's service times, in seconds or h:mm:ss.")] = None,
    end: Annotated[str | None, _flag("COL[+COL]", "The log's end times, in place of --duration.")] = None,
    where: Annotated[list[str] | None, _flag("COL=VALUE", "Use only these rows. May be repeated.")] = None,
    date_order: Annotated[str | None, _flag("ORDER", "day-first or month-first, if the dates do not show it.")] = None,
    rtol: Annotated[float, _flag("X", "The interval's half-width over the value.")] = 0.01,
    confidence: Annotated[float, _flag("X", "The interval's confidence level.")] = 0.95,
    seed: Annotated[int, _flag("N", "The random seed.")] = 0,
    method: Annotated[str, _flag("NAME", "auto, exact, simulation, crude or tilted.")] = "auto",
    max_seconds: Annotated[float, _flag("X", "Stop then, and print what is known.")] = 60,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Estimate steady-state metrics of a queue, given by its laws or by a log.

    Exit status: 0 done, 2 bad input, 3 precision not reached (the result is still printed).
    """
    options: dict[str, Any] = {
        "rtol": rtol,
        "confidence": confidence,
        "seed": seed,
        "method": method.lower(),
        "max_seconds": max_seconds,
    }
    checked_goal(**options)
    gaps, services, patiences = term("--arrivals", arrivals), term("--service", service), term("--patience", patience)
    metrics = [term("--metric", text) for text in metric]
    sizes = server_count(count("--servers", servers)), place_count(count("--waiting-room", waiting_room))
    recorded = LogFlags(log, start, duration, end, where or [], date_order).read(gaps is None, services is None)
    if recorded is not None:
        gaps, services = gaps or recorded.gaps, services or recorded.service
    queue = Queue(gaps, services, *sizes, patiences)

    use_private_cache()
    answers = [Answer(each, result) for each, result in zip(metrics, estimate(queue, metrics, **options), strict=True)]
    if recorded is not None:
        answers = beside_log(answers, queue, recorded, is_its_own_model=arrivals is None and service is None)
    print_answers(answers, queue, recorded, as_json)
    if not all(answer.result.converged for answer in answers):
        raise typer.Exit(NOT_CONVERGED)
