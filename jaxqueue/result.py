"""The answer to a question, and how it prints."""

import dataclasses
import math
import sys
from typing import Any

_LOG_LARGEST = math.log(sys.float_info.max)


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """A metric's value and how well it is known.

    Attributes:
        value: 0.0 if it underflows; `log_value` is then still finite.
        log_value: its natural logarithm; NaN for an `Average` that is negative.
        relative_std_error: the standard error over the value; 0 for a formula.
        interval: holds the true value with probability `confidence`, any reported bias included.
        log_interval: the logarithms of the interval's ends.
        method: "exact", "crude", "tilted" or "cycles".
        converged: whether the precision asked for was reached, with an interval that can be trusted.
        warnings: what stood in the way, and anything else to know before relying on the value.
        replications: the number of independent replications behind the value.
        seconds: the wall time taken, compiling included.
        by_interval: for `Periodic` arrivals, the metric in each interval of the cycle. Only the whole is run to `rtol`.
    """

    value: float
    log_value: float
    relative_std_error: float
    interval: tuple[float, float]
    log_interval: tuple[float, float]
    confidence: float
    method: str
    converged: bool
    warnings: tuple[str, ...]
    replications: int
    seconds: float
    seed: int
    by_interval: tuple["Estimate", ...] = ()

    def __repr__(self) -> str:
        if self.method == "exact":
            return f"{written(self.log_value, 9)} (exact)"
        level, (low, high) = f"{100 * self.confidence:.10g}%", self.log_interval
        if self.interval[0] < 0:
            known = f"{self.value:.4g} ({level} interval {self.interval[0]:.4g} to {self.interval[1]:.4g}"
        elif self.log_value > -math.inf:
            digits = 4 if self.relative_std_error > 1e-3 else 6
            reach = math.expm1(min(max(high - self.log_value, math.log1p(-math.expm1(low - self.log_value))), 99))
            span = f"{level} interval {written(low, digits)} to {written(high, digits)}"
            known = f"{written(self.log_value, digits)} +-{100 * reach:.2g}% ({span}"
        else:
            known = f"at most {written(high, 2)} ({level} bound" if self.replications else "unknown (no result yet"
        status = "" if self.converged else "; not converged"
        return f"{known}; {self.method}, {self.replications:,} replications, {self.seconds:.2f} s{status})"

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values: a number that is not finite becomes None. No empty `by_interval`."""
        fields = {name: json_value(value) for name, value in vars(self).items() if name != "by_interval"}
        return fields | ({"by_interval": [part.to_dict() for part in self.by_interval]} if self.by_interval else {})


def json_value(value: Any) -> Any:
    if isinstance(value, tuple):
        return [json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_log(log_value: float) -> float:
    return math.inf if log_value > _LOG_LARGEST else math.exp(log_value)


def written(log_value: float, digits: int) -> str:
    """A number given by its logarithm, even one that no float can hold."""
    if not -700 > log_value > -math.inf:
        return f"{from_log(log_value):.{digits}g}"
    exponent = math.floor(log_value / math.log(10))
    mantissa, carry = f"{math.exp(log_value - exponent * math.log(10)):.{digits - 1}e}".split("e")
    return f"{mantissa}e{exponent + int(carry)}"
