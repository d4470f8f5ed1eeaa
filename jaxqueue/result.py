"""The answer to a question, and how it prints."""

import dataclasses
import math
import sys
from typing import Any

NOBODY_ARRIVES = "nobody arrives in this interval"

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
        method: "exact", "crude", "tilted", "splitting" or "cycles".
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
        level = f"{100 * self.confidence:.10g}%"
        low, high = self.log_interval
        if self.interval[0] < 0:
            known = f"{self.value:.4g} ({level} interval {self.interval[0]:.4g} to {self.interval[1]:.4g}"
        elif self.interval == (0, 0) and self.log_value == high == -math.inf and self.converged:
            known = f"0 (with {level} confidence"
        elif math.isnan(self.log_value) and self.interval[0] > 0:
            known = f"at least {written(low, 3)} ({level} bound"
        elif self.log_value > -math.inf and high == math.inf:
            known = f"{written(self.log_value, 4)} (no upper bound"
        elif self.log_value > -math.inf:
            # A share just under 1 needs more digits for its interval to show.
            digits = 4 if self.relative_std_error > 1e-3 else 9 if -1e-4 < low < 0 else 6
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


def with_interval(result: Estimate, value: float, low: float, high: float) -> Estimate:
    """An estimate with another value and interval, none of them negative."""
    log_value, log_low, log_high = (-math.inf if each == 0 else math.log(each) for each in (value, low, high))
    return dataclasses.replace(
        result, value=value, log_value=log_value, interval=(low, high), log_interval=(log_low, log_high)
    )


def clipped(result: Estimate, low: float = 0.0, high: float = math.inf) -> Estimate:
    """An estimate of something that is otherwise known to lie from `low` to `high`."""
    return with_interval(result, *(min(max(each, low), high) for each in (result.value, *result.interval)))


def complement(result: Estimate) -> Estimate:
    """One minus a share. Its logarithms keep the digits that a value near 1 has lost."""

    def log_rest(share: float) -> float:
        return -math.inf if share >= 1 else math.log1p(-share) + 0.0

    low, high = result.interval
    std_error = result.relative_std_error
    if 0 < result.value < 1:
        std_error *= result.value / (1 - result.value)
    elif result.value == 0 and std_error:
        # No miss was seen, so all that is known of the error is the bound.
        std_error = high / 2
    return dataclasses.replace(
        result,
        value=1 - result.value,
        log_value=log_rest(result.value),
        relative_std_error=std_error,
        interval=(max(1 - high, 0.0), 1 - low),
        log_interval=(log_rest(high), log_rest(low)),
        by_interval=tuple(
            part if part.warnings == (NOBODY_ARRIVES,) else complement(part) for part in result.by_interval
        ),
    )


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
