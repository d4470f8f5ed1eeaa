"""`jaxqueue sample`."""

import json
import sys
from typing import Annotated

from ..methods.perfect import sample_stationary
from . import log_flags, options
from .cache import use_private_cache
from .flags import question_from
from .report import FORMAT_VERSION, log_lines, warn


@log_flags.with_log_flags
def sample_command(
    *,
    arrivals: options.Arrivals = None,
    service: options.Service = None,
    servers: options.Servers,
    waiting_room: options.WaitingRoom = None,
    draws: Annotated[int, options.flag("N", "How many independent draws.")] = 1000,
    log: log_flags.LogFlags,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Draw the exact steady state of a loss system or an infinite-server queue.

    Prints a summary, or with --json every draw.
    """
    question = question_from(log, arrivals=arrivals, service=service, servers=servers, waiting_room=waiting_room)
    use_private_cache()
    result = sample_stationary(question.queue, draws, seed=seed)
    if as_json:
        record = {"format_version": FORMAT_VERSION, "seed": seed, **vars(result)}
        json.dump(
            record, sys.stdout, allow_nan=False, default=lambda array: list(array) if array.ndim > 1 else array.tolist()
        )
        print()
    else:
        print(*log_lines(question), result, sep="\n")
    warn(question.log.warnings if question.log else ())
