"""From the text of flags to a model. What only a log or a model file needs is imported when there is one."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..model.arrivals import ARRIVALS, grown
from ..model.checks import InputError, shown
from ..model.laws import AbstractLaw
from ..model.laws.gamma import Exponential
from ..model.metrics import AbstractMetric
from ..model.quantities import UnitCheck, with_units
from ..model.queue import Queue, place_count, server_count
from ..model.schedule import Schedule
from ..model.text import parse_part, parse_time
from ..model.trace import Trace
from ..model.vocabulary import Kind
from .early import KINDS, count, naming
from .flags import ModelFlags

if TYPE_CHECKING:
    from ..logs.fitting.models import LogModel
    from ..logs.fitting.traffic import Traffic
    from ..logs.reading.log import Log

_CLASSES: dict[Kind, tuple[tuple[type, ...], str]] = {
    "arrivals": ((AbstractLaw, *ARRIVALS), "arrivals, such as 'Poisson(rate=10)' or a law of gaps"),
    "law": ((AbstractLaw,), "a law, such as 'Exponential(mean=1)'"),
    "metric": ((AbstractMetric,), "a metric, such as Loss or 'WaitAbove(0)'"),
    "servers": ((Schedule,), "a whole number, inf or a schedule, such as 'Schedule([8, 16], width=4h)'"),
}


def term(flag: str, text: str | None, units: UnitCheck | None = None) -> Any:
    """The law, arrivals, metric or schedule that a flag names, or None if the flag was not given."""
    if text is None:
        return None
    classes, wanted = _CLASSES[KINDS[flag]]
    with naming(flag):
        value = parse_part(text, units or UnitCheck(), KINDS[flag])
    # Slotted arrivals may have a service for each phase.
    if not isinstance(value, classes) and not (flag == "--service" and isinstance(value, list)):
        raise InputError(f"{flag} takes {wanted}, not {shown(value)}")
    return value


def time(flag: str, text: str, units: UnitCheck) -> float:
    with naming(flag):
        return parse_time(text, flag, units)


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
    model: "LogModel | None"
    units: UnitCheck
    notes: tuple[str, ...] = ()
    growth: float = 1.0
    traffic: str = "auto"
    chosen: "Traffic | None" = None

    @property
    def log(self) -> "Log | None":
        return None if self.model is None else self.model.log

    @property
    def is_in_seconds(self) -> bool:
        return self.model is not None or self.units.has_units

    def answered_by(self, chosen: "Traffic", queue: Any) -> "Question":
        return dataclasses.replace(self, chosen=chosen, queue=queue)

    def time(self, flag: str, text: str) -> float:
        """A further time, such as a target for the mean wait, written as the model's times are."""
        return time(flag, text, self.units)


def question_from(flags: ModelFlags, metrics: Sequence[str] = ()) -> Question:
    """For flags that have passed `early.check`. Every other flag is checked before the log is read."""
    units = UnitCheck()
    growth = 1.0
    notes = []
    if flags.growth is not None and flags.growth != 1:
        from ..logs.fitting.resampling import checked_growth

        growth = checked_growth(flags.growth)
        notes.append(f"growth: arrivals come {growth:g} times as fast; services and batch sizes stay as they are")
    if flags.model is not None:
        from ..model.model_file import read_model
        from ..planning.sizing.site import Site

        network = read_model(flags.model, units)
        model = network if growth == 1 else Site(network).grown(growth).model
        return Question(model, [term("--metric", text, units) for text in metrics], None, units, tuple(notes), growth)

    kinds: tuple[str | None, str | None] = None, None
    if flags.log.log:
        from .logs import kinds_to_fit

        kinds = kinds_to_fit(flags.arrivals, flags.service)
    arrivals_kind, service_kind = kinds
    gaps = term("--arrivals", None if arrivals_kind else flags.arrivals, units)
    service = term("--service", None if service_kind else flags.service, units)
    patience = _patience(flags.patience, units, notes)
    asked = [term("--metric", text, units) for text in metrics]
    assert flags.servers is not None
    is_schedule = "(" in flags.servers
    servers = (
        term("--servers", flags.servers, units) if is_schedule else server_count(count("--servers", flags.servers))
    )
    places = place_count(count("--waiting-room", flags.waiting_room))
    if gaps is not None and growth != 1:
        gaps = grown(gaps, growth)
    if not flags.log.log:
        service = gaps.service if service is None and isinstance(gaps, Trace) else service
        if service is None:
            raise InputError("give --service, or a log with --log FILE")
        return Question(Queue(gaps, service, servers, places, patience), asked, None, units, tuple(notes), growth)

    from ..logs.fitting.models import LogModel
    from ..logs.fitting.traffic import checked_traffic
    from .logs import log_from

    # Asking for Empirical by name asks for independent draws.
    traffic = checked_traffic(flags.traffic or ("auto" if flags.arrivals is None else "independent"))
    log = log_from(flags.log, gaps is None, service is None)
    fitted = LogModel(log, arrivals_kind, service_kind, growth)
    if patience is None and log.patience is not None:
        patience = log.patience
        notes.append(f"patience: {with_units(patience)}, fitted to those who hung up")
    queue = Queue(gaps or fitted.arrivals, service or fitted.service, servers, places, patience)
    if queue.schedule and log.times is not None:
        origin = "the start of a Monday" if log._dated else "the log's time 0"
        notes.append(f"schedule: it begins at {origin}, and runs only through the hours that are kept")
    return Question(queue, asked, fitted, units, tuple(notes), growth, traffic)
