"""What `size_log` returns."""

import dataclasses
from typing import Any

from ...result import json_value
from ..sizing import Sizing
from ..sizing.result import counted


@dataclasses.dataclass(frozen=True, repr=False)
class LogSizing(Sizing):
    """A `Sizing` for a log. It is not `converged` if it `is_floor` or `is_contradicted`.

    Attributes:
        traffic: "independent" or "trace". From the command also "fitted" or "given".
        replay_needs: the servers, places or rate with which the replay itself just meets the target.
        log_range: where the answer for an endless log of the same traffic lies, with probability `confidence`. An end
            that the log cannot place is infinite, or 0 for a rate.
        is_floor: the target is finer than the log can show, and no model that reaches further is borne out. At least
            this much is needed; of a rate, at most this much can be carried.
        is_contradicted: the replay contradicts the model that was asked for.
    """

    traffic: str = "independent"
    replay_needs: float | None = None
    log_range: tuple[float, float] | None = None
    is_floor: bool = False
    is_contradicted: bool = False

    def __repr__(self) -> str:
        # No answer from a finite log is called safe, and the notes below say why one has not converged.
        is_explained = self.is_floor or self.is_contradicted
        plain = dataclasses.replace(self, decided=True, converged=self.converged or is_explained)
        headline = Sizing.__repr__(plain)
        if self.is_floor:
            is_rate = self.find == "arrival_rate"
            headline = f"at most {headline}: a ceiling" if is_rate else f"at least {headline}: a floor"
        lines = [headline + ", by a model that the replay contradicts" * self.is_contradicted]
        lines += [f"  {what} {amount}" for what, amount in self._from_the_log().items()]
        return "\n".join(lines)

    def _facts(self) -> dict[str, object]:
        return {**super()._facts(), "traffic": self.traffic, **self._from_the_log()}

    def _from_the_log(self) -> dict[str, str]:
        said = {}
        if self.replay_needs is not None:
            verb = "carries" if self.find == "arrival_rate" else "needs"
            said[f"the replay of the log {verb}"] = label(self.find, self.replay_needs)
        if self.log_range is not None:
            low, high = (f"{end:.4g}" if isinstance(end, float) else f"{end:,}" for end in self.log_range)
            span = f"{low} or more" if high == "inf" else f"{low} to {high}"
            said["the log's shortness leaves a range of"] = f"{span} ({100 * self.estimate.confidence:.10g}%)"
        return said

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"log_range": json_value(self.log_range)}


def label(find: str, value: float) -> str:
    if find == "arrival_rate":
        return f"an arrival rate of {value:.4g}"
    return counted(value, "server" if find == "servers" else "waiting place")
