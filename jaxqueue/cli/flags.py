"""From the text of flags to a model."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..model.arrivals import ARRIVALS
from ..model.checks import InputError, shown
from ..model.laws import AbstractLaw
from ..model.metrics import AbstractMetric
from ..model.queue import Queue, place_count, server_count
from ..model.text import parse

if TYPE_CHECKING:
    from ..logs.read import Log

_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    "--arrivals": ((AbstractLaw, *ARRIVALS), "arrivals, such as 'Poisson(rate=10)' or a law of gaps"),
    "--service": ((AbstractLaw,), "a law, such as 'Exponential(mean=1)'"),
    "--patience": ((AbstractLaw,), "a law, such as 'Exponential(mean=1)'"),
    "--metric": ((AbstractMetric,), "a metric, such as Loss or 'WaitAbove(0)'"),
}


def term(flag: str, text: str | None) -> Any:
    """The law, arrivals or metric that a flag names, or None if the flag was not given."""
    if text is None:
        return None
    try:
        value = parse(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    kinds, wanted = _KINDS[flag]
    if not isinstance(value, kinds):
        raise InputError(f"{flag} takes {wanted}, not {shown(value)}")
    return value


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
class LogFlags:
    path: Path | None
    start: str | None
    duration: str | None
    end: str | None
    where: list[str]
    date_order: str | None

    def read(self, needs_arrivals: bool, needs_service: bool) -> "Log | None":
        """The log, if there is one. It must supply whichever laws no flag gave."""
        if self.path is None:
            if self.start or self.duration or self.end or self.where or self.date_order:
                raise InputError("--start, --duration, --end, --where and --date-order describe a log; give --log FILE")
            if needs_arrivals or needs_service:
                raise InputError(f"give {'--arrivals' if needs_arrivals else '--service'}, or a log with --log FILE")
            return None
        if self.duration and self.end:
            raise InputError("give --duration or --end, not both")
        if not self.start and (needs_arrivals or self.end or not self.duration):
            raise InputError("--log needs --start COLUMN for the arrival times")
        if needs_service and not (self.duration or self.end):
            raise InputError("--log needs --duration COLUMN or --end COLUMN, or else give --service")
        for condition in self.where:
            if "=" not in condition:
                raise InputError(f"--where takes COLUMN=VALUE, not {shown(condition)}")
        from ..logs.read import read_log

        conditions = [condition.partition("=")[::2] for condition in self.where]
        return read_log(self.path, self.start, self.duration, self.end, conditions, self.date_order)


def queue_from(
    arrivals: str | None, service: str | None, servers: str, room: str | None, patience: str | None, log: LogFlags
) -> "tuple[Queue, Log | None]":
    """The queue, and the log if there is one. Every other flag is checked before the log is read."""
    gaps, services, patiences = term("--arrivals", arrivals), term("--service", service), term("--patience", patience)
    sizes = server_count(_count("--servers", servers)), place_count(_count("--waiting-room", room))
    recorded = log.read(gaps is None, services is None)
    if recorded is not None:
        gaps, services = gaps or recorded.gaps, services or recorded.service
    return Queue(gaps, services, *sizes, patiences), recorded
