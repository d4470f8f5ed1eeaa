"""A metric of the user's own."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..checks import InputError, shown
from ..record import Record
from .base import AbstractMetric


class Congestion(NamedTuple):
    """What the score of an `Average` sees of a state. Each field is an array, with an entry for each of many states."""

    present: Any
    """The number in the system, or in the part that the metric is `of`."""
    wait: Any
    """The longest that one of them has waited so far."""
    response: Any
    """The longest that one of them has been there so far."""


class Average(AbstractMetric):
    """The long-run mean, over all arrivals, of a function of what became of each.

    It is found by simulation, so the function should have a finite variance. One that gives True or False makes a
    probability.

    Args:
        function: takes one customer's record and gives one number, by operations that JAX can trace. The record has
            `gap` (to the next arrival), `service` (as drawn, served or not), `wait`, `response`, `lost` and
            `abandoned`. Times are in the queue's own unit.
        of: in a network, the class or station to which it is confined. By default it is from end to end.
        score: for splitting, how near a state is to making the function nonzero: about 0 in ordinary states, and 1 at
            the event. It takes a state with the arrays `present`, and `wait` or `response` (the longest so far of
            anyone present). If the function reads a time, so should the score. It is needed only if splitting says that
            it never reached the event, and cannot bias an answer.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(0.5), jq.Exponential(1), servers=1)
        >>> round(jq.estimate(queue, jq.Average(lambda record: record.wait**2), rtol=0.02).value)
        4
    """

    function: Callable[[Record], Any] = eqx.field(static=True)
    score: Callable[[Congestion], Any] | None = eqx.field(static=True)
    needs_each_customer = True
    grows_with_wait = True

    def __init__(
        self,
        function: Callable[[Record], Any],
        *,
        of: str | None = None,
        score: Callable[[Congestion], Any] | None = None,
    ) -> None:
        self.function = function
        self.of = of
        self.score = score
        _reading_type(function)
        if score is not None:
            _check_score(score)

    def __repr__(self) -> str:
        where = "" if self.of is None else f", of={self.of!r}"
        return f"Average({getattr(self.function, '__name__', 'function')}{where})"

    def read(self, record: Record) -> Any:
        return _read_each(self.function, record)

    def scaled(self, factor: Any) -> AbstractMetric:
        # JAX keeps what it compiled for a function, with the globals that the function then saw. A new wrapper is new
        # to it, so a function whose globals have changed since the last estimate is traced again.
        return _ScaledAverage(functools.partial(self.function), factor, of=self.of)

    @property
    def is_probability(self) -> bool:
        return bool(_reading_type(self.function) == jnp.bool_)

    @property
    def names_a_time(self) -> bool:
        return True


class _ScaledAverage(AbstractMetric):
    """An `Average` of records whose times have been multiplied by `factor`."""

    function: Callable[[Record], Any] = eqx.field(static=True)
    factor: Any
    time_fields = ("factor",)

    def read(self, record: Record) -> Any:
        def unscaled(times: Any) -> Any:
            # With discrete laws the factor or its inverse is often whole. Using that one keeps ties exact.
            return jnp.where(self.factor >= 1, times / self.factor, times * (1 / self.factor))

        times = {name: unscaled(getattr(record, name)) for name in ("gap", "service", "wait", "response")}
        return _read_each(self.function, record._replace(**times))


def _read_each(function: Callable[[Record], Any], record: Record) -> Any:
    fields = jnp.broadcast_arrays(*record)
    readings = jax.vmap(lambda one: jnp.asarray(function(one)))(Record(*(field.ravel() for field in fields)))
    return readings.reshape(fields[0].shape)


def _check_score(score: Any) -> None:
    counts = np.arange(1.0, 4.0)
    try:
        np.broadcast_to(np.asarray(score(Congestion(counts, counts, counts)), float), counts.shape)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"Average's score failed on a state ({str(error).partition(chr(10))[0]}); it takes the arrays "
            f"{', '.join(Congestion._fields)} and gives a number for each entry, as lambda s: s.present / 40 does"
        ) from error


def _reading_type(function: Any) -> Any:
    """Try the function on one traced record, so that a fault in it is met at once."""
    if not callable(function):
        raise InputError(f"Average takes a function of a record, such as lambda r: r.wait**2, not {shown(function)}")
    time = jax.ShapeDtypeStruct((), jnp.float32)
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    try:
        reading = jax.eval_shape(lambda one: jnp.asarray(function(one)), Record(time, time, time, time, flag, flag))
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"Average's function failed on a record ({str(error).partition(chr(10))[0]}); a record has "
            f"{', '.join(Record._fields)}, and JAX must trace it: use jax.numpy, and jnp.where, & and | in place of "
            "if, and and or"
        ) from error
    if reading.shape or jnp.issubdtype(reading.dtype, jnp.complexfloating):
        raise InputError(
            f"Average's function must give one real number, not {reading.dtype} of shape {reading.shape}; "
            "for several, ask for a list of metrics"
        )
    return reading.dtype
