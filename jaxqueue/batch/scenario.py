"""One question with its options, in the plain values that a results file holds."""

import dataclasses
import importlib
import math
from typing import Any

from ..model.checks import InputError
from ..model.queue import Queue
from ..model.text import parse
from ..series import step_estimate

FORMAT = "jaxqueue-results"
VERSION = 1

Record = dict[str, Any]
"""One line of a results file."""


@dataclasses.dataclass(frozen=True)
class Scenario:
    """Laws and the metric are in the text that their `repr` prints. None is unlimited."""

    arrivals: str
    service: str
    servers: int | None
    waiting_room: int | None
    patience: str | None
    metric: str
    rtol: float
    confidence: float
    seed: int
    method: str
    max_seconds: float | None

    def is_answered_by(self, record: Record) -> bool:
        """More time changes only a result that had not converged. A failure may have been the machine's."""
        earlier = record["scenario"]
        if "error" in record or any(earlier[key] != value for key, value in vars(self).items() if key != "max_seconds"):
            return False
        return bool(record["converged"] or or_inf(earlier["max_seconds"]) >= or_inf(self.max_seconds))


def or_inf(value: float | None) -> float:
    return math.inf if value is None else value


def computed(name: str, scenario: Scenario) -> Record:
    """The scenario's result, or else its error. Only Ctrl-C is raised."""
    try:
        patience = scenario.patience and parse(scenario.patience)
        queue = Queue(
            parse(scenario.arrivals), parse(scenario.service), or_inf(scenario.servers), scenario.waiting_room, patience
        )
        result = step_estimate(
            queue,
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
    # The package imports this module before it has set its version.
    version = importlib.import_module("jaxqueue").__version__
    head = {"format": FORMAT, "format_version": VERSION, "name": name, "scenario": dataclasses.asdict(scenario)}
    return head | outcome | {"package_version": version}
