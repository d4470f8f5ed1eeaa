"""`Simulator`: a queue to step by hand, with the same `step.admit` that defines it for every sampler."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..engine.streams import Stream, keys_from
from ..model import traced
from ..model.arrivals import Batches
from ..model.checks import InputError, shown
from ..model.laws import AbstractDiscreteLaw, AbstractLaw
from ..model.laws.base import presorted
from ..model.laws.discrete import Empirical
from ..model.queue import MOST_SIMULATED, Queue
from ..model.record import Record
from ..model.varying import PhaseServices
from . import step
from .one_by_one import AbstractArrivalStepper, Draws, stepper_for
from .step import Customer, State
from .units import device_unit

_ROUNDINGS = 4
"""A time this few roundings from a whole number of ticks is that number."""


class QueueState(eqx.Module):
    """A queue as the next arrival will find it. It is a pytree, to be carried through `jax.lax.scan`."""

    _station: State
    _arrivals: Any
    _keys: Array
    _count: Array
    """The customers so far, as the low and the high half of 64 bits."""
    _tick: float | None = eqx.field(static=True)
    """The unit in which the station counts time, if its laws are discrete and their ties are to be exact."""

    @property
    def residuals(self) -> Array:
        """How long until each server is free of all who have come so far, sorted. The first is the wait on offer."""
        return self._station.servers * (self._tick or 1)


class Simulator(eqx.Module):
    """A queue that is stepped one customer at a time, by pure functions.

    It may be built and run under `jax.jit`, `vmap`, `scan` and `grad`, from parameters that JAX is tracing. Times are
    float32, or float64 if x64 is on. The first customer arrives at time 0, which begins a `Periodic` cycle. No steady
    state is needed. With infinitely many servers `residuals` is a single 0, and with none a single infinity.

    `grad` gives the derivative along the path, with the random numbers held fixed. That is unbiased for a mean of what
    is continuous in the parameters, such as the wait where everyone is served. It misses what jumps: who is lost or
    abandons, a threshold being passed, or which value of a discrete law is drawn. For those use `differentiable`.

    Args:
        queue: any `Queue`.

    >>> import jaxqueue as jq
    >>> simulator = Simulator(jq.Queue(jq.Deterministic(2), jq.Deterministic(3), servers=1))
    >>> state = simulator.init(jax.random.key(0))
    >>> state, records = jax.lax.scan(lambda state, _: simulator.step(state), state, length=4)
    >>> records.wait.tolist(), state.residuals.tolist()
    ([0.0, 1.0, 2.0, 3.0], [4.0])
    """

    _arrivals: AbstractArrivalStepper
    _services: Any
    """One law, a law for each phase, or an array with the service of each customer of a trace."""
    _patience: Any
    _servers: int | float = eqx.field(static=True)
    _waiting_room: int | None = eqx.field(static=True)
    _tick: float | None = eqx.field(static=True)

    def __init__(self, queue: Queue) -> None:
        if not isinstance(queue, Queue):
            raise InputError(f"queue must be a Queue, not {shown(queue)}")
        if queue.servers == 0 and queue.waiting_room != 0:
            raise InputError("with 0 servers nobody's wait ends in service; give waiting_room=0 or at least 1 server")
        if queue.servers < math.inf and max(queue.servers, queue.waiting_room or 0) > MOST_SIMULATED:
            raise InputError(f"servers and waiting_room must each be at most {MOST_SIMULATED:,} to simulate")
        self._arrivals = stepper_for(queue.arrivals)
        self._services = _services_of(queue)
        self._patience = None if queue.effective_patience is None else presorted(queue.effective_patience)
        self._servers = queue.servers
        self._waiting_room = queue.waiting_room
        self._tick = _tick_of(queue)

    def init(self, key: Array) -> QueueState:
        """The empty queue. `key` is a JAX key, such as `jax.random.key(0)`, and decides every later draw."""
        try:
            keys = keys_from(key)
        except (TypeError, ValueError):
            raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {shown(key)}") from None
        rows = int(self._servers) if 0 < self._servers < math.inf else 1
        servers = jnp.full(rows, 0 if self._servers else jnp.inf, jnp.result_type(float))
        is_bounded = self._waiting_room is not None and self._servers < math.inf
        places = jnp.zeros(self._waiting_room, servers.dtype) if is_bounded else None
        arrivals = self._arrivals.init(Draws(keys[Stream.START]))
        return QueueState(State(servers, places), arrivals, keys, jnp.zeros(2, jnp.uint32), self._tick)

    def step(self, state: QueueState, admit: Any = None) -> tuple[QueueState, Record]:
        """Let one customer arrive. Returns the state that the next will find, and this one's record.

        Args:
            admit: whether to let the customer in. One who is not admitted is `lost`, as is one who does not fit.
                The customers drawn are the same whatever is decided, so policies are compared on common numbers.

        Returns:
            The record has `gap` (to the next arrival), `service` (as drawn, served or not), `wait`, `response`, `lost`
            and `abandoned`.
        """
        if admit is not None and (callable(admit) or jnp.ndim(admit) or jnp.result_type(admit) != jnp.bool_):
            raise InputError(f"admit must be one True or False, such as state.residuals[0] <= 0, not {shown(admit)}")
        low, high = state._count

        def draws(stream: Stream) -> Draws:
            return Draws(state._keys[stream]).fork(low, high)

        arrivals, gap = self._arrivals.step(state._arrivals, draws(Stream.GAPS))
        service = self._service(self._arrivals.kind_of_customer(state._arrivals), draws(Stream.SERVICES)())
        patience = None if self._patience is None else self._patience.inverse_hazard(draws(Stream.PATIENCES)())
        customer = jax.tree.map(lambda time: _in_ticks(time, state._tick), Customer(service, gap, patience))

        station, offered = step.admit(state._station, customer)
        if self._servers == math.inf:
            station = state._station
        if admit is not None:
            untouched = jax.tree.map(lambda rows: step.age(rows, customer.gap), state._station)
            station = jax.tree.map(lambda joined, alone: jnp.where(admit, joined, alone), station, untouched)
            offered = jnp.where(admit, offered, jnp.inf)
        record = step.record_of(offered, customer)
        tick = state._tick or 1
        record = record._replace(gap=gap, service=service, wait=record.wait * tick, response=record.response * tick)
        count = jnp.stack([low + 1, high + (low + 1 == 0)])
        return QueueState(station, arrivals, state._keys, count, state._tick), record

    def _service(self, kind: Array | None, hazard: Array) -> Array:
        if isinstance(self._services, Array):
            return self._services[kind]
        if isinstance(self._services, list):
            return jnp.stack([law.inverse_hazard(hazard) for law in self._services])[kind]
        return self._services.inverse_hazard(hazard)


def _services_of(queue: Queue) -> Any:
    if isinstance(queue.service, PhaseServices):
        return [presorted(law) for law in queue.service.laws]
    if isinstance(queue.service, Empirical) and not queue.has_independent_service:
        return jnp.asarray(queue.service.samples, float)
    return presorted(queue.service)


def _tick_of(queue: Queue) -> float | None:
    """Three gaps of 0.1 do not add up to a service of 0.3 in floats, but three ticks do. Traced laws have no tick."""
    gaps = queue.arrivals.arrivals if isinstance(queue.arrivals, Batches) else queue.arrivals
    if not isinstance(gaps, AbstractDiscreteLaw) or traced.is_traced(gaps):
        return None
    others: list[AbstractLaw | None] = [queue.service, queue.effective_patience]
    return device_unit(gaps, *(law for law in others if not traced.is_traced(law)))


def _in_ticks(time: Array, tick: float | None) -> Array:
    if tick is None:
        return time
    ticks = time / tick
    rounding = lax.stop_gradient(jnp.rint(ticks) - ticks)
    return jnp.where(abs(rounding) <= _ROUNDINGS * jnp.finfo(ticks.dtype).eps * ticks, ticks + rounding, ticks)
