"""What `size` returns."""

import dataclasses
from typing import Any

from ...display import card
from ...model.network import Model
from ...result import Estimate, brief, json_value


@dataclasses.dataclass(frozen=True, repr=False)
class Sizing:
    """What a target needs, from `size` or `size_log`.

    `find` names the field that was sought, and the others describe the same `model`.

    Attributes:
        servers: the fewest shown to meet `target`, if those were sought.
        target: as given.
        estimate: the metric at the answer, only as precise as the verdict needed.
        one_fewer: the metric with one server or place fewer, or at the next rate up. None if that model has no steady
            state or cannot exist, and for a rate found by formula.
        decided: whether that next step is shown to miss the target. If not, the answer is the safe number.
        converged: whether the search finished, on estimates that can be trusted.
        erlang_formula: the name of the formula for the same means with exponential laws, if one applies.
        erlang_servers: the servers that it advises, if servers were sought.
        warnings: what to know before relying on the answer.
        seconds: the wall time of the whole search.
        find: "servers", "waiting_room" or "arrival_rate".
        waiting_room: the fewest places shown to meet the target, if those were sought. None is unlimited.
        arrival_rate: the highest mean rate shown to meet the target, if that was sought.
        station: in a network, the one that `servers` and `waiting_room` are of. A schedule counts its most on duty.
        abandonment: with patience and a metric of waits, the share who abandon at the answer.
        model: the model at the answer.
        labels: in words, where `estimate` and `one_fewer` were taken.

    Example:
        >>> import jaxqueue as jq
        >>> sizing = jq.size(jq.Queue(jq.Poisson(10), jq.Exponential(1), 1, waiting_room=0), jq.Loss(), 0.01)
        >>> sizing.servers, round(sizing.estimate.value, 4), round(sizing.one_fewer.value, 4)
        (18, 0.0071, 0.0129)
    """

    servers: int
    target: float
    estimate: Estimate
    one_fewer: Estimate | None
    decided: bool
    converged: bool
    erlang_formula: str | None
    erlang_servers: int | None
    warnings: tuple[str, ...]
    seconds: float
    find: str = "servers"
    waiting_room: int | None = None
    arrival_rate: float | None = None
    station: str | None = None
    abandonment: Estimate | None = None
    model: Model | None = None
    labels: tuple[str, str] = ("", "")

    def __repr__(self) -> str:
        notes = [] if self.decided else ["the safe number"]
        notes += [] if self.converged else ["not converged"]
        notes += [f"{self.erlang_formula} advises {self.erlang_servers:,}"] if self.erlang_formula else []
        found = counted(self.servers, "server") if self.find == "servers" else self.labels[0]
        where = "" if self.station is None or self.find == "arrival_rate" else f" at {self.station!r}"
        answer = f"{found}{where} for a target of {self.target:{'.12g' if 0.99999 < self.target < 1 else 'g'}}"
        return f"{answer} ({'; '.join(notes)})" if notes else answer

    def _repr_html_(self) -> str:
        return card(repr(self).splitlines()[0], self._facts(), self.warnings)

    def _facts(self) -> dict[str, object]:
        at_answer, one_worse = self.labels
        return {
            f"with {at_answer}": brief(self.estimate),
            f"with {one_worse}": self.one_fewer and brief(self.one_fewer),
            "share who abandon": self.abandonment and brief(self.abandonment),
        }

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values, but for `model` and `labels`."""
        return {
            name: value.to_dict() if isinstance(value, Estimate) else json_value(value)
            for name, value in vars(self).items()
            if name not in ("model", "labels")
        }


def counted(count: float, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
