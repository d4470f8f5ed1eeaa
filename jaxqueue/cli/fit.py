"""`jaxqueue fit`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated

import typer

from ..logs.fitting.fit import fit
from ..model.checks import InputError
from ..plot import fit as draw_fit
from . import log_flags, options, picture
from .cache import use_private_cache
from .flags import term
from .log_flags import log_from
from .options import flag
from .report import FORMAT_VERSION, warn


@log_flags.with_log_flags
def fit_command(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="The log, if not given by --log.")] = None,
    *,
    log: log_flags.LogFlags,
    service: Annotated[str | None, flag("LAW", "The service time, for a log that has no durations.")] = None,
    cycle: Annotated[str | None, flag("day|week", "For the rates by hour. Default: a week if weekdays differ.")] = None,
    servers: Annotated[list[int] | None, flag("N", "Where to compare with the replay. May be repeated.")] = None,
    plot: picture.File = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a log, check it, and print it ready to paste."""
    if (file is None) == (log.log is None):
        raise InputError("give one log, as in: jaxqueue fit FILE")
    picture.check_plot(plot)
    given = term("--service", service)
    # Someone who names only the start asks for the arrivals alone.
    wants_service = given is None and not log.start
    recorded = log_from(dataclasses.replace(log, log=file or log.log), True, False, wants_service=wants_service)
    assert recorded is not None
    use_private_cache()
    result = fit(recorded, service=given, cycle=cycle and cycle.lower(), servers=servers or None, seed=seed)
    print(json.dumps({"format_version": FORMAT_VERSION, **result.to_dict()}, allow_nan=False) if as_json else result)
    warn(result.warnings)
    if plot:
        with picture.picture(plot, 2, 2) as axes:
            draw_fit(result, axes=axes)
