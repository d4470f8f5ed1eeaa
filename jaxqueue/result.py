"""The answer to a question, and how it prints."""

import dataclasses
import math
import sys
from typing import Any

from .display import Table, card

NOBODY_ARRIVES = "nobody arrives in this interval"

_LOG_LARGEST = math.log(sys.float_info.max)


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """A metric's value and how well it is known.

    Look at `converged` and `warnings` before relying on it.

    Attributes:
        value: 0.0 if it underflows; `log_value` is then still finite.
        log_value: its natural logarithm; NaN for an `Average` that is negative.
        relative_std_error: the standard error over the value; 0 for a formula.
        interval: holds the true value with probability `confidence`, any reported bias included.
        log_interval: the logarithms of the interval's ends.
        confidence: as asked for.
        method: "exact", "crude", "tilted", "splitting" or "cycles".
        converged: whether the precision asked for was reached, with an interval that can be trusted.
        warnings: what stood in the way, and anything else to know before relying on the value.
        replications: the number of independent replications behind the value.
        seconds: the wall time taken, compiling included.
        seed: as given. With it, the same call gives the same converged result.
        by_interval: for `Periodic` arrivals or a `Schedule`, the metric in each interval of the cycle. Only the whole
            is run to `rtol`.

    Example:
        >>> import jaxqueue as jq
        >>> result = jq.estimate(jq.Queue(jq.Poisson(100), jq.Exponential(1), servers=1000, waiting_room=0), jq.Loss())
        >>> result
        9.24501431e-612 (exact)
        >>> result.value, round(result.log_value), result.converged
        (0.0, -1407, True)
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
        value, interval = value_and_interval(self)
        if self.method == "exact":
            return f"{value} (exact)"
        status = "" if self.converged else "; not converged"
        return f"{value} ({interval}; {self._effort()}{status})"

    def _repr_html_(self) -> str:
        headline = value_and_interval(self)[0] + ("" if self.converged else " (not converged)")
        rows = [
            (number, *value_and_interval(part), "yes" if part.converged else "no", "; ".join(part.warnings))
            for number, part in enumerate(self.by_interval)
        ]
        parts = Table("by_interval", ("", "value", "interval", "converged", "warnings"), rows)
        return card(headline, self._facts(), self.warnings, [parts])

    def _facts(self) -> dict[str, object]:
        if self.method == "exact":
            return {"method": "exact"}
        return {"precision": value_and_interval(self)[1], "method": self._effort()}

    def _effort(self) -> str:
        return f"{self.method}, {self.replications:,} replications, {self.seconds:.2f} s"

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values: a number that is not finite becomes None. No empty `by_interval`."""
        fields = {name: json_value(value) for name, value in vars(self).items() if name != "by_interval"}
        return fields | ({"by_interval": [part.to_dict() for part in self.by_interval]} if self.by_interval else {})


def value_and_interval(result: Estimate) -> tuple[str, str]:
    """Both in words, to as many digits as are known."""
    if result.method == "exact":
        return written(result.log_value, 9), "exact"
    level = f"{100 * result.confidence:.10g}%"
    low, high = result.log_interval
    if result.interval[0] < 0:
        return f"{result.value:.4g}", f"{level} interval {result.interval[0]:.4g} to {result.interval[1]:.4g}"
    if result.interval == (0, 0) and result.log_value == high == -math.inf and result.converged:
        return "0", f"with {level} confidence"
    if math.isnan(result.log_value) and result.interval[0] > 0:
        return f"at least {written(low, 3)}", f"{level} bound"
    if not result.log_value > -math.inf:
        if not result.replications:
            return "unknown", "no result yet"
        return f"at most {written(high, 2)}", f"{level} bound"
    if high == math.inf:
        return written(result.log_value, 4), "no upper bound"
    # A share just under 1 needs more digits for its interval to show.
    digits = 4 if result.relative_std_error > 1e-3 else 9 if -1e-4 < low < 0 else 6
    reach = math.expm1(min(max(high - result.log_value, math.log1p(-math.expm1(low - result.log_value))), 99))
    span = f"{level} interval {written(low, digits)} to {written(high, digits)}"
    return f"{written(result.log_value, digits)} +-{100 * reach:.2g}%", span


def brief(result: Estimate) -> str:
    """The value and its interval, for one cell of a table."""
    value, interval = value_and_interval(result)
    return f"{value} ({interval}{'' if result.converged else '; not converged'})"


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
