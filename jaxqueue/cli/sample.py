"""`jaxqueue sample`."""

import json
import sys
from typing import Annotated

from ..methods.perfect import sample_stationary
from . import options
from .cache import use_private_cache
from .flags import LogFlags, queue_from
from .report import FORMAT_VERSION, log_summary


def sample_command(
    *,
    arrivals: options.Arrivals = None,
    service: options.Service = None,
    servers: options.Servers,
    waiting_room: options.WaitingRoom = None,
    draws: Annotated[int, options.flag("N", "How many independent draws.")] = 1000,
    log: options.Log = None,
    start: options.Start = None,
    duration: options.Duration = None,
    end: options.End = None,
    where: options.Where = None,
    date_order: options.DateOrder = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Draw the exact steady state of a loss system or an infinite-server queue.

    Prints a summary, or with --json every draw.
    """
    log_flags = LogFlags(log, start, duration, end, where or [], date_order)
    queue, recorded = queue_from(arrivals, service, servers, waiting_room, None, log_flags)
    use_private_cache()
    result = sample_stationary(queue, draws, seed=seed)
    if as_json:
        record = {"format_version": FORMAT_VERSION, "seed": seed, **vars(result)}
        json.dump(
            record, sys.stdout, allow_nan=False, default=lambda array: list(array) if array.ndim > 1 else array.tolist()
        )
        print()
    else:
        print(*([log_summary(recorded, queue)] if recorded else []), result, sep="\n")
    for warning in recorded.warnings if recorded else ():
        print(f"warning: {warning}", file=sys.stderr)
