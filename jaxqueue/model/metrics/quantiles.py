"""Quantiles of the wait and of the response. They are not means of a reading, and are found by inverting a tail."""

import abc
import math
from fractions import Fraction
from typing import Any

import numpy as np

from .. import checks
from ..checks import InputError, shown
from ..queue import Queue
from ..record import Record
from .base import AbstractMetric
from .shares import AbstractTimeAbove, ResponseAbove, WaitAbove

_HIGHEST = 1 - 1e-15
"""Nearer to 1, a float holds less than one digit of 1 - q."""


class AbstractQuantile(AbstractMetric):
    """The least time t at which `tail(t)` is at most 1 - q."""

    q: float
    reads_time = True

    def __init__(self, q: float, *, of: str | None = None) -> None:
        name = f"{type(self).__name__} q"
        self.q = checks.number(name, q, above=0)
        self.of = of
        if self.q > _HIGHEST:
            example = f"{self.q / 100:.12g} for {self.q:.12g}%" if 1 < self.q < 100 else "0.99 for the 99th percentile"
            raise InputError(f"{name} must be below 1, not {shown(q)}; write {example}")

    @property
    def share(self) -> float:
        """1 - q, as it was meant: in floats, 1 - 0.9 is a little under 0.1."""
        return float(1 - Fraction(repr(self.q)))

    @abc.abstractmethod
    def tail(self, t: float) -> AbstractTimeAbove:
        """The share of arrivals whose time is over `t`."""

    def as_ceiling(self, target: float) -> tuple[AbstractMetric, float]:
        return self.tail(target), self.share

    def check(self, queue: Queue) -> None:
        """What takes quantiles checks their tail. Anything that checks one of them itself would treat it as a mean."""
        raise self._refusal()

    def read(self, record: Record) -> Any:
        raise self._refusal()

    def sample(self, record: Record) -> Any:
        return self.tail(0).time_of(record)

    def of_sample(self, sample: np.ndarray) -> float:
        # The same definition, so that a path meets a target for the quantile exactly when it does for the tail.
        rank = math.ceil(Fraction(repr(self.q)) * sample.size) - 1
        return float(np.partition(sample, rank)[rank])

    def _refusal(self) -> InputError:
        name = type(self).__name__
        return InputError(
            f"this takes a mean or a share, and {name} is neither; find the quantile with estimate(), and ask about "
            f"{name.removesuffix('Quantile')}Above(t) at that time"
        )


class WaitQuantile(AbstractQuantile):
    """The least time that the wait of a share of arrivals does not exceed. It is 0 if that many do not wait.

    One who is turned away waits 0, and one who abandons waits their patience. `rtol` is on the time.

    Args:
        q: the share, between 0 and 1: 0.99 for the 99th percentile.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.WaitQuantile(0.99))
        21.9101332 (exact)
    """

    is_of_waits = True

    def tail(self, t: float) -> WaitAbove:
        return WaitAbove(t, of=self.of)


class ResponseQuantile(AbstractQuantile):
    """The least time that the response, from arriving to leaving, of a share of arrivals does not exceed.

    One who is turned away stays for 0, and one who abandons for their patience. `rtol` is on the time.

    Args:
        q: the share, between 0 and 1: 0.99 for the 99th percentile.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.8), jq.Exponential(1), servers=1)
        >>> jq.estimate(queue, jq.ResponseQuantile(0.99))
        23.0258509 (exact)
    """

    includes_service = True

    def tail(self, t: float) -> ResponseAbove:
        return ResponseAbove(t, of=self.of)
