"""What a theorem says of a metric."""

import dataclasses
import math
import sys
from collections.abc import Mapping
from typing import Literal

from ..display import card

Kind = Literal[
    "upper bound", "asymptote", "asymptotic lower bound", "asymptotic upper bound", "exponent", "exponent bound"
]


@dataclasses.dataclass(frozen=True)
class Approximation:
    """A limit or a bound, evaluated at one model and level. `asymptote` and `bounds` give these.

    Attributes:
        log_value: the natural logarithm of what the theorem gives.
        kind: an "upper bound" holds for this very queue. The rest hold in a limit: the truth over an "asymptote" tends
            to 1, and an "asymptotic lower bound" or "asymptotic upper bound" gives one side of that. For an "exponent"
            only the ratio of the logarithms tends to 1, and an "exponent bound" is the upper side of that.
        regime: the case of the theorem that applied.
        source: the theorem.
        vacuous: whether it says nothing, being a probability of 1 or more, a mean above Kingman's bound, or a higher
            moment above 1e100.
        relative_error: that of a constant found numerically. It says nothing of the distance from the limit.
        parameters: the values that the theorem's own symbols took.
        warnings: signs that this level is far from the limit.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(rate=0.5), jq.Exponential(mean=1), servers=1)
        >>> found = jq.theory.asymptote(queue, jq.WaitAbove(2000))
        >>> found.kind, found.value, round(found.log_value, 2)
        ('asymptote', 0.0, -1000.69)
    """

    log_value: float
    kind: Kind
    regime: str
    source: str
    vacuous: bool = False
    relative_error: float = 0.0
    parameters: Mapping[str, float] = dataclasses.field(default_factory=dict, hash=False)
    warnings: tuple[str, ...] = ()

    @property
    def value(self) -> float:
        """0 or infinite where no float can hold it."""
        return math.exp(self.log_value) if self.log_value < math.log(sys.float_info.max) else math.inf

    def _repr_html_(self) -> str:
        value = f"{self.value:.4g}" if 0 < self.value < math.inf else f"exp({self.log_value:.6g})"
        headline = f"{value} ({self.kind}{', vacuous' * self.vacuous})"
        return card(headline, {"source": self.source, "regime": self.regime, **self.parameters}, self.warnings)
