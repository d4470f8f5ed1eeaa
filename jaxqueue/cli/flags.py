"""From the text of flags to a model."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from ..logs.fitting.models import ARRIVAL_KINDS, SERVICE_KINDS, LogModel
from ..logs.reading.log import Log
from ..model.arrivals import ARRIVALS
from ..model.checks import InputError, shown
from ..model.laws import AbstractLaw
from ..model.metrics import AbstractMetric
from ..model.quantities import UnitCheck
from ..model.queue import Queue, place_count, server_count
from ..model.text import parse_part, parse_time
from .log_flags import LogFlags, log_from

_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    "--arrivals": ((AbstractLaw, *ARRIVALS), "arrivals, such as 'Poisson(rate=10)' or a law of gaps"),
    "--service": ((AbstractLaw, list), "a law, such as 'Exponential(mean=1)'"),
    "--patience": ((AbstractLaw,), "a law, such as 'Exponential(mean=1)'"),
    "--metric": ((AbstractMetric,), "a metric, such as Loss or 'WaitAbove(0)'"),
}


def term(flag: str, text: str | None, units: UnitCheck | None = None) -> Any:
    """The law, arrivals or metric that a flag names, or None if the flag was not given."""
    if text is None:
        return None
    try:
        value = parse_part(text, units or UnitCheck())
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    kinds, wanted = _KINDS[flag]
    if not isinstance(value, kinds):
        raise InputError(f"{flag} takes {wanted}, not {shown(value)}")
    return value


def time(flag: str, text: str, units: UnitCheck) -> float:
    try:
        return parse_time(text, flag, units)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def _count(flag: str, text: str | None) -> float | None:
    """A count, left for the model to check. "inf", "unlimited" and "none" are infinite."""
    if text is None:
        return None
    try:
        value = float("inf" if text.strip().lower() in ("unlimited", "none") else text)
    except ValueError:
        raise InputError(f"{flag} must be a whole number or inf, not {shown(text)}") from None
    return int(value) if value.is_integer() else value


@dataclasses.dataclass(frozen=True)
class Question:
    """What the flags ask. `model` holds the parts of the queue that came from a log, if there is one."""

    queue: Queue
    metrics: list[Any]
    model: LogModel | None
    units: UnitCheck

    @property
    def log(self) -> Log | None:
        return None if self.model is None else self.model.log

    def time(self, flag: str, text: str) -> float:
        """A further time, such as a target for the mean wait, written as the model's times are."""
        return time(flag, text, self.units)


def question_from(
    log: LogFlags,
    *,
    arrivals: str | None,
    service: str | None,
    servers: str,
    waiting_room: str | None = None,
    patience: str | None = None,
    metrics: Sequence[str] = (),
) -> Question:
    """Every other flag is checked before the log is read."""
    units = UnitCheck()
    kinds = (_kind(arrivals, ARRIVAL_KINDS), _kind(service, SERVICE_KINDS)) if log.log else (None, None)
    gaps, services = (
        term("--arrivals", None if kinds[0] else arrivals, units),
        term("--service", None if kinds[1] else service, units),
    )
    patiences, asked = term("--patience", patience, units), [term("--metric", text, units) for text in metrics]
    sizes = server_count(_count("--servers", servers)), place_count(_count("--waiting-room", waiting_room))
    recorded = log_from(log, gaps is None, services is None)
    model = None if recorded is None else LogModel(recorded, *kinds)
    if model is not None:
        gaps, services = gaps or model.arrivals, services or model.service
    return Question(Queue(gaps, services, *sizes, patiences), asked, model, units)


def _kind(text: str | None, kinds: Sequence[str]) -> str | None:
    """What to fit to the log: the kind that a bare name stands for, and with no flag its own values."""
    name = re.sub(r"[-_\s]|\(\s*\)", "", "Empirical" if text is None else text).lower()
    return next((kind for kind in kinds if kind.lower() == name), None)
