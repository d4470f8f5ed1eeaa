"""The share of arrivals served in time, and the share that is not."""

import math
from fractions import Fraction
from typing import Any

from .. import checks
from ..queue import Queue
from ..record import Record
from .base import ONE, ZERO, AbstractMetric, AbstractProbability, Exact, Shape
from .shares import Abandonment, Loss, WaitAbove


class ServiceLevel(AbstractProbability):
    """The share of all arrivals that are served after waiting at most a time.

    One who is turned away or abandons misses it. For `size`, its target is the least that it may be.

    Args:
        t: the longest wait that counts as in time.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> jq.estimate(jq.Queue(jq.Poisson(100 / 1800), jq.Exponential(mean=180), servers=14), jq.ServiceLevel(20))
        0.888350019 (exact)

    References:
        Gans, Koole and Mandelbaum (2003), "Telephone call centers: tutorial, review, and research prospects".
    """

    t: float
    time_fields = ("t",)
    target_is_floor = True

    def __init__(self, t: float, *, of: str | None = None) -> None:
        self.t = checks.number("ServiceLevel t", t, at_least=0)
        self.of = of

    @property
    def shortfall(self) -> "LateOrUnserved":
        return LateOrUnserved(self.t, of=self.of)

    def read(self, record: Record) -> Any:
        return record.served & (record.wait <= self.t)

    def certain(self, shape: Shape) -> Exact | None:
        missed = self.shortfall.certain(shape)
        if missed is None or missed == ONE:
            return missed and ZERO
        return Exact(math.log1p(-math.exp(missed.log_value)) + 0.0)

    def as_ceiling(self, target: float) -> tuple[AbstractMetric, float]:
        # In floats, 1 - 0.8 is a little under 0.2.
        return self.shortfall, float(1 - Fraction(repr(float(target))))


class LateOrUnserved(AbstractProbability):
    """One minus `ServiceLevel(t)`. Near a level of 1, this is the share whose relative precision matters."""

    t: float
    time_fields = ("t",)

    def __init__(self, t: float, *, of: str | None = None) -> None:
        self.t = t
        self.of = of

    def __repr__(self) -> str:
        return f"1 - {ServiceLevel(self.t, of=self.of)!r}"

    def read(self, record: Record) -> Any:
        return ~record.served | (record.wait > self.t)

    def simplest(self, queue: Queue) -> AbstractMetric:
        if queue.serves_everyone:
            return WaitAbove(self.t)
        if queue.waiting_room == 0:
            return Loss()
        if queue.waiting_room is None and queue.patience is not None and queue.patience.support[1] <= self.t:
            return Abandonment()
        return self

    def certain(self, shape: Shape) -> Exact | None:
        if WaitAbove(self.t).certain(shape) != ZERO or Abandonment().certain(shape) != ZERO:
            return None
        return ZERO if shape.queue.waiting_room is None else Loss().certain(shape)
