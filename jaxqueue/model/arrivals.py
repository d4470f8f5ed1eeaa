"""Arrival processes. A plain law stands for independent gaps of that law."""

import numbers
from typing import Any

import numpy as np

from . import checks, traced
from .arrivals_base import AbstractArrivals
from .checks import InputError
from .laws import AbstractDiscreteLaw, AbstractLaw, as_law
from .laws.discrete import Deterministic
from .laws.gamma import Exponential
from .term import AbstractTerm
from .trace import Trace
from .varying import AbstractVarying, MarkovModulated, Periodic, Slotted

MOST_IN_A_BATCH = 100_000


class Poisson(AbstractTerm):
    """Arrivals at random: the gaps are independent and exponential.

    Args:
        rate: the mean number of arrivals per unit time.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Poisson(rate=4).gaps
        Exponential(mean=0.25)
    """

    rate: float

    def __init__(self, rate: float) -> None:
        self.rate = traced.number("Poisson rate", rate, above=0)

    @property
    def gaps(self) -> Exponential:
        return Exponential(1 / self.rate)


class Batches(AbstractArrivals):
    """Customers who come in groups. Those of a group join one by one, so a full system may take only some of them.

    The sizes are independent of each other and of the times.

    Args:
        arrivals: how the groups come: `Poisson`, `MarkovModulated`, `Periodic`, or the law of independent gaps.
        size: the customers in each: a whole number, or a law of whole numbers from 1 up.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Batches(jq.Poisson(rate=2), size=3).mean_rate
        6.0
    """

    arrivals: Poisson | MarkovModulated | Periodic | AbstractLaw
    size: AbstractDiscreteLaw

    def __init__(self, arrivals: Any, size: Any) -> None:
        if isinstance(arrivals, Poisson | MarkovModulated | Periodic):
            self.arrivals = arrivals
        elif isinstance(arrivals, AbstractArrivals):
            raise InputError(
                f"{type(arrivals).__name__} arrivals have batches of their own; Batches takes Poisson, "
                "MarkovModulated, Periodic or a law of gaps"
            )
        else:
            self.arrivals = as_law("Batches arrivals", arrivals)
            if not traced.is_traced(self.arrivals) and self.arrivals.mean == 0:
                raise InputError("Batches arrivals: every gap is zero, so the rate is infinite; some must be positive")
        self.size = _batch_size(size)

    def arguments(self) -> dict[str, Any]:
        is_fixed = isinstance(self.size, Deterministic)
        return {"arrivals": self.arrivals, "size": self.size.mean if is_fixed else self.size}

    @property
    def mean_rate(self) -> float:
        return rate_of(self.arrivals) * self.size.mean

    def is_silent_until(self, time: float) -> bool:
        if isinstance(self.arrivals, AbstractVarying):
            return self.arrivals.is_silent_until(time)
        return time == 0 if isinstance(self.arrivals, Poisson) else time < self.arrivals.support[0]


def _batch_size(size: Any) -> AbstractDiscreteLaw:
    if traced.is_traced(size):
        raise InputError("Batches size is a whole number, so JAX cannot trace it; give it as a constant")
    if isinstance(size, numbers.Number):
        return Deterministic(checks.whole("Batches size", size, at_least=1, at_most=MOST_IN_A_BATCH))
    law = as_law("Batches size", size)
    rule = f"Batches size must be a whole number from 1 to {MOST_IN_A_BATCH:,}"
    if not isinstance(law, AbstractDiscreteLaw):
        raise InputError(f"{rule}, but {checks.shown(law)} is continuous; use Discrete, or Scipy(geom, p)")
    values, _ = law.atoms()
    if values[0] == 0:
        raise InputError(f"{rule}, but it can be 0; leave the empty batches out of both the size and the arrivals")
    wrong = values[(values != np.rint(values)) | (values > MOST_IN_A_BATCH)]
    if wrong.size:
        raise InputError(f"{rule}, but it can be {wrong[0]:.10g}; use Discrete with whole values")
    return law


def rate_of(arrivals: Poisson | AbstractArrivals | AbstractLaw) -> float:
    """The mean number of arrivals per unit time."""
    if isinstance(arrivals, AbstractArrivals):
        return arrivals.mean_rate
    return arrivals.rate if isinstance(arrivals, Poisson) else 1 / arrivals.mean


def grown(arrivals: Any, factor: float) -> Any:
    """Arrivals of the same kind at `factor` times the rate.

    Rates are multiplied, and their phases last as long as before. Gaps, recorded or drawn, are divided. Batches come
    more often, and keep their size.
    """
    if isinstance(arrivals, Poisson | AbstractVarying):
        name = "rate" if isinstance(arrivals, Poisson) else "rates"
        return type(arrivals)(**arrivals.arguments() | {name: getattr(arrivals, name) * factor})
    if isinstance(arrivals, Batches):
        return Batches(grown(arrivals.arrivals, factor), arrivals.size)
    if isinstance(arrivals, Trace):
        return arrivals.grown(factor)
    return arrivals.scaled(1 / factor)


ARRIVALS = (Batches, MarkovModulated, Periodic, Poisson, Slotted, Trace)
