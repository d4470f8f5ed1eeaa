"""What a metric must say of itself, so that every process can measure it."""

import math
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import numpy as np

from ..checks import InputError, shown
from ..queue import Queue
from ..record import Record
from ..term import AbstractTerm


class Exact(NamedTuple):
    """An answer that needs no simulation."""

    log_value: float
    warning: str | None = None


ZERO = Exact(-math.inf)
ONE = Exact(0.0)


class Shape(Protocol):
    """What a queue's structure and the supports of its laws allow. `theory.shape` works it out."""

    @property
    def queue(self) -> Queue: ...

    def never_fills(self, servers: float) -> bool:
        """Whether no arrival could ever find that many customers in service."""

    @property
    def longest_offer(self) -> float:
        """The longest that a customer who joins could have to wait for a server."""

    @property
    def longest_wait(self) -> float:
        """The longest that anyone waits, patience allowed for."""

    @property
    def clockwork_served(self) -> float | None:
        """The share served in a loss system of constant gaps and services; None for any other queue."""

    @property
    def why_infinite_wait(self) -> str | None:
        """Why the mean wait is infinite, or None if it is not."""

    def service_excess(self, time: float) -> float:
        """E max(service - time, 0)."""


class AbstractMetric(AbstractTerm):
    """The mean of a number that `read` takes from each customer, per arrival or per unit time.

    A mean per unit time is the mean reading over the mean gap: Little's law in its general form, H = lambda G. A class
    with `read` alone is answered by plain simulation and by replay. Formulas and tilts name the metrics they know.

    Attributes:
        of: in a network, the class or the station to which the metric is confined.
    """

    of: str | None = eqx.field(static=True, default=None, kw_only=True)

    time_fields: ClassVar[tuple[str, ...]] = ()
    """The arguments that are times."""
    is_per_arrival: ClassVar[bool] = True
    """False for an average over time, whose reading is how long the customer counts."""
    reads_time: ClassVar[bool] = False
    """Whether a reading is a length of time, and so changes with the unit."""
    needs_each_customer: ClassVar[bool] = False
    """Whether it needs gaps or workloads, which a process that counts customers in groups does not have."""
    grows_with_wait: ClassVar[bool] = False
    """Whether a longer wait gives a larger reading without bound, so that the longest backlogs weigh the most."""
    is_proportional_to_service: ClassVar[bool] = False
    """Whether a reading is the customer's own service time, times a yes or no that does not depend on it."""
    is_steady_state: ClassVar[bool] = True
    """False for a question about the time from a given state to a horizon."""
    is_of_waits: ClassVar[bool] = False
    """Whether it measures waiting alone: it is 0 if nobody waits, and those who leave unserved flatter it."""
    includes_service: ClassVar[bool] = False
    """Whether it measures the time from arriving to leaving, which no number of servers brings to 0."""
    target_is_floor: ClassVar[bool] = False
    """Whether more is better, so that a target is the least that it may be."""

    def __check_init__(self) -> None:
        if self.of is not None and not (isinstance(self.of, str) and self.of):
            raise InputError(f"{type(self).__name__} of must name a class or a station, not {shown(self.of)}")

    def arguments(self) -> dict[str, Any]:
        own = {name: value for name, value in super().arguments().items() if name != "of"}
        return own if self.of is None else own | {"of": self.of}

    def read(self, record: Record) -> Any:
        """Each customer's reading. It must work on the arrays of JAX and of NumPy alike."""
        raise NotImplementedError(f"{type(self).__name__} reads nothing from a customer's record")

    def sample(self, record: Record) -> Any:
        """What each customer on one finished path, such as a replay, gives to `of_sample`."""
        return self.read(record)

    def of_sample(self, sample: np.ndarray) -> float:
        """The value of a per-arrival metric on that path."""
        return float(sample.mean())

    def counts_from(self, record: Record) -> Any:
        """For an average over time: how long after arriving the customer starts to count."""
        return 0 * record.wait

    def check(self, queue: Queue) -> None:
        """Raise if the question has no answer, or is surely not the one meant."""
        queue.require_steady_state()
        if queue.servers == 0 and queue.waiting_room != 0:
            raise InputError(f"with 0 servers nobody's wait ends in service; {self!r} needs at least 1 server")

    def certain(self, shape: Shape) -> Exact | None:
        """The answer, if the queue's shape alone settles it and a simulation would have nothing to find."""
        return None

    def simplest(self, queue: Queue) -> "AbstractMetric":
        """A metric with the same value in this queue, chosen so that formulas and tilts may know it."""
        return self

    def as_ceiling(self, target: float) -> tuple["AbstractMetric", float]:
        """A mean reading and a ceiling, such that this meets its target exactly when that is at most the ceiling."""
        return self, target

    def ceiling(self, queue: Queue, is_part: bool) -> float:
        """The most that the value can be, over the whole of time or, if `is_part`, in one interval of a cycle."""
        return 1.0 if self.is_probability else math.inf

    def scaled(self, factor: Any) -> "AbstractMetric":
        """The same question, for records whose times are all multiplied by `factor`."""
        if not self.time_fields:
            return self

        def times(metric: Self) -> list[Any]:
            return [getattr(metric, name) for name in self.time_fields]

        return eqx.tree_at(times, self, replace_fn=lambda time: time * factor)

    @property
    def is_probability(self) -> bool:
        """Whether the value is a share of arrivals or of time."""
        return False

    @property
    def is_time(self) -> bool:
        """Whether the value is a length of time."""
        return self.reads_time and self.is_per_arrival

    @property
    def threshold(self) -> float:
        """The time that the metric names, or 0."""
        return getattr(self, self.time_fields[0]) if self.time_fields else 0.0

    @property
    def names_a_time(self) -> bool:
        """Whether slowing everything down would change the metric by more than its unit."""
        return bool(self.threshold)

    @property
    def count(self) -> int:
        """The number present that the metric names, or 0."""
        return 0


class AbstractProbability(AbstractMetric):
    """A metric whose value is from 0 to 1."""

    @property
    def is_probability(self) -> bool:
        return True
