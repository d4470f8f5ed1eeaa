"""From the flags that describe a log to the log."""

import re
from collections.abc import Sequence

from ..logs.fitting.models import ARRIVAL_KINDS, SERVICE_KINDS
from ..logs.reading.choice import Choose
from ..logs.reading.log import Log
from ..logs.reading.read import read_log
from .flags import LogFlags


def log_from(flags: LogFlags, needs_arrivals: bool, needs_service: bool, *, wants_service: bool = False) -> Log:
    """It must supply whichever laws no flag gave, from columns that are named or clear.

    With `wants_service`, durations are read if some column clearly holds them.
    """
    arguments = dict(vars(flags))
    has_service = bool(flags.duration or flags.end)
    if not flags.start and (needs_arrivals or not (needs_service or has_service)):
        arguments["start"] = Choose.NEEDED
    if not has_service and (needs_service or wants_service):
        arguments["duration"] = Choose.NEEDED if needs_service or flags.duration_unit else Choose.IF_ANY
    return read_log(arguments.pop("log"), **arguments)


def kinds_to_fit(arrivals: str | None, service: str | None) -> tuple[str | None, str | None]:
    """For each flag, the kind that a bare name stands for, and with no flag the log's own values. None for a law."""
    return _kind(arrivals, ARRIVAL_KINDS), _kind(service, SERVICE_KINDS)


def _kind(text: str | None, kinds: Sequence[str]) -> str | None:
    name = re.sub(r"[-_\s]|\(\s*\)", "", "Empirical" if text is None else text).lower()
    return next((kind for kind in kinds if kind.lower() == name), None)
