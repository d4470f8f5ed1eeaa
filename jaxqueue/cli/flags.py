"""From the text of flags to a model."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..logs.fitting.models import ARRIVAL_KINDS, SERVICE_KINDS, LogModel
from ..logs.fitting.resampling import checked_growth
from ..logs.fitting.traffic import Traffic, checked_traffic
from ..logs.reading.log import Log
from ..model.arrivals import ARRIVALS, grown
from ..model.checks import InputError, shown
from ..model.laws import AbstractLaw
from ..model.laws.gamma import Exponential
from ..model.metrics import AbstractMetric
from ..model.model_file import read_model
from ..model.network import Model
from ..model.quantities import UnitCheck, with_units
from ..model.queue import Queue, place_count, server_count
from ..model.schedule import Schedule
from ..model.text import Kind, parse_part, parse_time
from ..model.trace import Trace
from ..planning.sizing.site import Site
from .log_flags import LogFlags, log_from

_KINDS: dict[str, tuple[Kind, tuple[type, ...], str]] = {
    "--arrivals": ("arrivals", (AbstractLaw, *ARRIVALS), "arrivals, such as 'Poisson(rate=10)' or a law of gaps"),
    "--service": ("law", (AbstractLaw, list), "a law, such as 'Exponential(mean=1)'"),
    "--patience": ("law", (AbstractLaw,), "a law, such as 'Exponential(mean=1)'"),
    "--metric": ("metric", (AbstractMetric,), "a metric, such as Loss or 'WaitAbove(0)'"),
    "--servers": ("servers", (Schedule,), "a whole number, inf or a schedule, such as 'Schedule([8, 16], width=4h)'"),
}


def term(flag: str, text: str | None, units: UnitCheck | None = None) -> Any:
    """The law, arrivals, metric or schedule that a flag names, or None if the flag was not given."""
    if text is None:
        return None
    kind, classes, wanted = _KINDS[flag]
    try:
        value = parse_part(text, units or UnitCheck(), kind)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    if not isinstance(value, classes):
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


def _patience(text: str | None, units: UnitCheck, notes: list[str]) -> Any:
    """A law, or the mean of an exponential one as in `staff`, which is then added to `notes`."""
    if text is None or text.lstrip()[:1].isalpha():
        return term("--patience", text, units)
    mean = time("--patience", text, units)
    if not mean > 0:
        raise InputError(f"--patience must be above 0, not {shown(text)}; if nobody waits, give --waiting-room 0")
    typed = text.strip()
    notes.append(f"patience: exponential with a mean of {typed}; for a fixed limit write Deterministic({typed})")
    return Exponential(mean)


def _refuse_beside_a_model(flags: dict[str, Any]) -> None:
    for name, value in flags.items():
        if value not in (None, []):
            flag = name.replace("_", "-")
            raise InputError(f"--model holds the whole model, so leave out --{flag} and edit the file")


@dataclasses.dataclass(frozen=True)
class Question:
    """What the flags ask.

    Attributes:
        queue: a `Queue`, or the `Network` of a model file.
        model: the parts of the queue that came from a log, if there is one.
        notes: how the flags were understood, where they could be taken in another way.
        traffic: the value of --traffic.
        chosen: what came of it, once the queue has those arrivals.
    """

    queue: Any
    metrics: list[Any]
    model: LogModel | None
    units: UnitCheck
    notes: tuple[str, ...] = ()
    growth: float = 1.0
    traffic: str = "auto"
    chosen: Traffic | None = None

    @property
    def log(self) -> Log | None:
        return None if self.model is None else self.model.log

    @property
    def is_in_seconds(self) -> bool:
        return self.model is not None or self.units.has_units

    def answered_by(self, chosen: Traffic, queue: Any) -> "Question":
        return dataclasses.replace(self, chosen=chosen, queue=queue)

    def time(self, flag: str, text: str) -> float:
        """A further time, such as a target for the mean wait, written as the model's times are."""
        return time(flag, text, self.units)


def question_from(
    log: LogFlags,
    *,
    arrivals: str | None,
    service: str | None,
    servers: str | None,
    waiting_room: str | None = None,
    patience: str | None = None,
    metrics: Sequence[str] = (),
    traffic: str | None = None,
    growth: float | None = None,
    model_file: Path | None = None,
) -> Question:
    """Every other flag is checked before the log is read."""
    units = UnitCheck()
    factor = 1.0 if growth is None else checked_growth(growth)
    notes = []
    if factor != 1:
        notes.append(f"growth: arrivals come {factor:g} times as fast; services and batch sizes stay as they are")
    if model_file is not None:
        own = {"arrivals": arrivals, "service": service, "servers": servers, "waiting_room": waiting_room}
        _refuse_beside_a_model(own | {"patience": patience, "traffic": traffic} | vars(log))
        network: Model = read_model(model_file, units)
        if factor != 1:
            network = Site(network).grown(factor).model
        return Question(network, [term("--metric", text, units) for text in metrics], None, units, tuple(notes), factor)
    if servers is None:
        raise InputError("give --servers, or a network with --model FILE")
    arrivals_kind = _kind(arrivals, ARRIVAL_KINDS) if log.log else None
    service_kind = _kind(service, SERVICE_KINDS) if log.log else None
    gaps = term("--arrivals", None if arrivals_kind else arrivals, units)
    services = term("--service", None if service_kind else service, units)
    patiences = _patience(patience, units, notes)
    asked = [term("--metric", text, units) for text in metrics]
    count = term("--servers", servers, units) if "(" in servers else server_count(_count("--servers", servers))
    places = place_count(_count("--waiting-room", waiting_room))
    if traffic is not None and not log.log:
        raise InputError("--traffic says how to draw from a log; give --log FILE")
    # Asking for Empirical by name asks for independent draws.
    traffic = checked_traffic(traffic or ("auto" if arrivals is None else "independent"))

    if isinstance(gaps, Trace) and service is None and not log.log:
        services = gaps.service
    recorded = log_from(log, gaps is None, services is None)
    model = None if recorded is None else LogModel(recorded, arrivals_kind, service_kind, factor)
    if gaps is not None and factor != 1:
        gaps = grown(gaps, factor)
    if model is not None:
        gaps = gaps or model.arrivals
        services = services or model.service
    if patiences is None and recorded is not None and recorded.patience is not None:
        patiences = recorded.patience
        notes.append(f"patience: {with_units(patiences)}, fitted to those who hung up")
    queue = Queue(gaps, services, count, places, patiences)
    if queue.schedule and recorded is not None and recorded.times is not None:
        origin = "the start of a Monday" if recorded._dated else "the log's time 0"
        notes.append(f"schedule: it begins at {origin}, and runs only through the hours that are kept")
    return Question(queue, asked, model, units, tuple(notes), factor, traffic)


def _kind(text: str | None, kinds: Sequence[str]) -> str | None:
    """What to fit to the log: the kind that a bare name stands for, and with no flag its own values."""
    name = re.sub(r"[-_\s]|\(\s*\)", "", "Empirical" if text is None else text).lower()
    return next((kind for kind in kinds if kind.lower() == name), None)
