"""One question with its options, in the plain values that a results file holds."""

import dataclasses
import importlib
import math
from typing import Any

from ..model.checks import InputError
from ..model.metrics import AbstractMetric
from ..model.network import Network
from ..model.queue import Queue
from ..model.schedule import Schedule, most_servers
from ..model.text import parse
from ..model.trace import Trace
from ..series import step_estimate

FORMAT = "jaxqueue-results"
VERSION = 1
OPTIONAL = ("schedule", "model")

Record = dict[str, Any]
"""One line of a results file."""


@dataclasses.dataclass(frozen=True)
class Scenario:
    """Laws and the metric are in the text that their `repr` prints. None is unlimited.

    It holds all that a file named in its row did, so a worker needs no file, and a changed file is another scenario.
    """

    arrivals: str | None
    service: str | None
    """None for a trace that has its own durations."""
    servers: int | None
    """With a schedule, the most on duty."""
    waiting_room: int | None
    patience: str | None
    metric: str
    rtol: float
    confidence: float
    seed: int
    method: str
    max_seconds: float | None
    schedule: str | None = None
    model: str | None = None
    """A network. The fields of a queue are then None."""

    @staticmethod
    def of(model: Queue | Network, metric: AbstractMetric, **options: Any) -> "Scenario":
        if isinstance(model, Network):
            return Scenario(None, None, None, None, None, repr(metric), model=repr(model), **options)
        most = most_servers(model.servers)
        has_own_service = isinstance(model.arrivals, Trace) and model.service == model.arrivals.service
        return Scenario(
            arrivals=repr(model.arrivals),
            service=None if has_own_service else repr(model.service),
            servers=None if most == math.inf else int(most),
            waiting_room=model.waiting_room,
            patience=None if model.patience is None else repr(model.patience),
            metric=repr(metric),
            schedule=repr(model.servers) if isinstance(model.servers, Schedule) else None,
            **options,
        )

    def built(self) -> Queue | Network:
        """The model that it was made from."""

        def term(text: str | None) -> Any:
            return None if text is None else parse(text)

        servers = term(self.schedule) or or_inf(self.servers)
        network: Network | None = term(self.model)
        return network or Queue(
            term(self.arrivals), term(self.service), servers, self.waiting_room, term(self.patience)
        )

    def to_dict(self) -> dict[str, Any]:
        """As a results file holds it: an `OPTIONAL` field is there only if it is used."""
        return {key: value for key, value in vars(self).items() if value is not None or key not in OPTIONAL}

    def is_answered_by(self, record: Record) -> bool:
        """More time changes only a result that had not converged. A failure may have been the machine's."""
        earlier = record["scenario"]
        is_same = all(earlier.get(key) == value for key, value in vars(self).items() if key != "max_seconds")
        if "error" in record or not is_same:
            return False
        return bool(record["converged"] or or_inf(earlier["max_seconds"]) >= or_inf(self.max_seconds))


def or_inf(value: float | None) -> float:
    return math.inf if value is None else value


def computed(name: str, scenario: Scenario) -> Record:
    """The scenario's result, or else its error. Only Ctrl-C is raised."""
    try:
        result = step_estimate(
            scenario.built(),
            parse(scenario.metric),
            rtol=scenario.rtol,
            confidence=scenario.confidence,
            seed=scenario.seed,
            method=scenario.method,
            max_seconds=or_inf(scenario.max_seconds),
        )
    except Exception as error:
        return failed(
            name, scenario, f"{error}" if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        )
    return _record(name, scenario, result.to_dict())


def failed(name: str, scenario: Scenario, error: str) -> Record:
    return _record(name, scenario, {"error": error})


def _record(name: str, scenario: Scenario, outcome: dict[str, Any]) -> Record:
    # The package is a layer above this one.
    version = importlib.import_module("jaxqueue").__version__
    head = {"format": FORMAT, "format_version": VERSION, "name": name, "scenario": scenario.to_dict()}
    return head | outcome | {"package_version": version}
