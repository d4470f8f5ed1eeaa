"""`Simulator`: a queue or a network to step by hand, with the same step that defines it for every sampler."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..engine.streams import Stream, keys_from
from ..model import checks, traced
from ..model.arrivals import Batches
from ..model.checks import InputError, shown
from ..model.laws import AbstractDiscreteLaw, AbstractLaw
from ..model.laws.base import presorted
from ..model.laws.discrete import Deterministic, Empirical
from ..model.network import Model, Network
from ..model.queue import MOST_SIMULATED, Queue
from ..model.record import Record
from ..model.schedule import most_servers
from ..model.varying import PhaseServices
from . import step
from .events.by_hand import NetworkStepper
from .events.stretch import MOST_ROWS
from .events.times import whole_if_near
from .one_by_one import AbstractArrivalStepper, Draws, stepper_for
from .shifts import Shifts
from .step import Customer, State
from .units import device_unit


class QueueState(eqx.Module):
    """A queue as the next arrival will find it. It is a pytree, to be carried through `jax.lax.scan`."""

    _station: Any
    _arrivals: Any
    _keys: Array
    _count: Array
    """The customers so far, as the low and the high half of 64 bits."""
    _tick: float | None = eqx.field(static=True)
    """The unit in which the station counts time, if its laws are discrete and their ties are to be exact."""

    @property
    def residuals(self) -> Array:
        """How long until each server is free of all who have come so far, sorted. The first is the wait on offer.

        With a `Schedule` there is only that one.
        """
        return self._station.servers * (self._tick or 1)


class Simulator(eqx.Module):
    """A queue that is stepped one customer at a time, or a network one event at a time, by pure functions.

    It may be built and run under `jax.jit`, `vmap`, `scan` and `grad`, from parameters that JAX is tracing. Times are
    float32, or float64 if x64 is on. The first customer arrives at time 0, which begins any cycle. No steady
    state is needed. With infinitely many servers `residuals` is a single 0, and with none a single infinity.

    `grad` gives the derivative along the path, with the random numbers held fixed. That is unbiased for a mean of what
    is continuous in the parameters, such as the wait where everyone is served. It misses what jumps: who is lost or
    abandons, a threshold being passed, or which value of a discrete law is drawn. For those use `differentiable`.

    A `Network` is empty at time 0, and its first arrivals come a gap later. Its state has `time`, `busy` and `waiting`
    for each station, `present` for each class, and `arriving`: the class that the next event brings, or -1.

    Args:
        queue: any `Queue` or `Network`.
        capacity: the most customers in a network at once. The default is every server and place, and 256 for each
            station with no limit. A step takes time in proportion. Outside `jit`, `vmap` and `scan` it grows as
            needed. Inside, shapes are fixed: if more come, `state.is_full` is set and later times are NaN.

    Example:
        >>> import jax, jaxqueue as jq
        >>> simulator = jq.Simulator(jq.Queue(jq.Deterministic(2), jq.Deterministic(3), servers=1))
        >>> state = simulator.init(jax.random.key(0))
        >>> state, records = jax.lax.scan(lambda state, _: simulator.step(state), state, length=4)
        >>> records.wait.tolist(), state.residuals.tolist()
        ([0.0, 1.0, 2.0, 3.0], [4.0])

    References:
        Glasserman (1991), "Gradient estimation via perturbation analysis", for the derivative along the path.
    """

    _stepper: "_QueueStepper | NetworkStepper"

    def __init__(self, queue: Model, *, capacity: int | None = None) -> None:
        if not isinstance(queue, Queue | Network):
            raise InputError(f"queue must be a Queue or a Network, not {shown(queue)}")
        if capacity is not None:
            capacity = checks.whole("capacity", capacity, at_least=1, at_most=MOST_ROWS)
            if isinstance(queue, Queue):
                raise InputError("capacity is for a Network; a Queue needs none, and has waiting_room to limit it")
        self._stepper = _QueueStepper(queue) if isinstance(queue, Queue) else NetworkStepper(queue, capacity)

    def init(self, key: Array) -> Any:
        """The empty state. `key` is a JAX key, such as `jax.random.key(0)`, and decides every later draw."""
        try:
            keys = keys_from(key)
        except (TypeError, ValueError):
            raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {shown(key)}") from None
        return self._stepper.init(keys)

    def step(self, state: Any, admit: Any = None) -> tuple[Any, Any]:
        """Let one customer arrive, or in a network one event happen. Returns the next state, and a record.

        Args:
            admit: whether to let the customer in. One who is not admitted is `lost`, as is one who does not fit.
                The customers drawn are the same whatever is decided, so policies are compared on common numbers.
                In a network it applies if the event brings somebody to a station, as `state.arriving` foretells.

        Returns:
            The record has `gap` (to the next step), `service` (as drawn, served or not), `wait`, `response`, `lost`
            and `abandoned`. In a network these describe the visit that the event `ends`, if it ends one, of class
            number `kind`. It also has `time`, and the `total_wait` and `total_response` of a customer who `leaves`.
        """
        if admit is not None and (callable(admit) or jnp.ndim(admit) or jnp.result_type(admit) != jnp.bool_):
            raise InputError(f"admit must be one True or False, such as state.residuals[0] <= 0, not {shown(admit)}")
        return self._stepper.step(state, admit)


class _QueueStepper(eqx.Module):
    _arrivals: AbstractArrivalStepper
    _shifts: Shifts | None
    _services: Any
    """One law, a law for each phase, or an array with the service of each customer of a trace."""
    _patience: Any
    _servers: int | float = eqx.field(static=True)
    _waiting_room: int | None = eqx.field(static=True)
    _tick: float | None = eqx.field(static=True)

    def __init__(self, queue: Queue) -> None:
        self._servers = most_servers(queue.servers)
        if self._servers == 0 and queue.waiting_room != 0:
            raise InputError("with 0 servers nobody's wait ends in service; give waiting_room=0 or at least 1 server")
        if self._servers < math.inf and max(self._servers, queue.waiting_room or 0) > MOST_SIMULATED:
            raise InputError(f"servers and waiting_room must each be at most {MOST_SIMULATED:,} to simulate")
        self._arrivals = stepper_for(queue.arrivals)
        self._services = _services_of(queue)
        self._patience = None if queue.effective_patience is None else presorted(queue.effective_patience)
        self._waiting_room = queue.waiting_room
        self._tick = _tick_of(queue)
        self._shifts = None
        if schedule := queue.schedule:
            width = _in_ticks(jnp.asarray(schedule.width), self._tick)
            self._shifts = Shifts(jnp.asarray(schedule.servers, jnp.int32), width, schedule.overtime)

    def init(self, keys: Array) -> QueueState:
        rows = int(self._servers) if 0 < self._servers < math.inf else 1
        servers = jnp.full(rows, 0 if self._servers else jnp.inf, jnp.result_type(float))
        is_bounded = self._waiting_room is not None and self._servers < math.inf
        places = jnp.zeros(self._waiting_room, servers.dtype) if is_bounded else None
        arrivals = self._arrivals.init(Draws(keys[Stream.START]))
        station = State(servers, places) if self._shifts is None else self._shifts.init(rows, places)
        return QueueState(station, arrivals, keys, jnp.zeros(2, jnp.uint32), self._tick)

    def step(self, state: QueueState, admit: Any) -> tuple[QueueState, Record]:
        low, high = state._count

        def draws(stream: Stream) -> Draws:
            return Draws(state._keys[stream]).fork(low, high)

        arrivals, gap = self._arrivals.step(state._arrivals, draws(Stream.GAPS))
        service = self._service(self._arrivals.kind_of_customer(state._arrivals), draws(Stream.SERVICES)())
        patience = None if self._patience is None else self._patience.inverse_hazard(draws(Stream.PATIENCES)())
        customer = jax.tree.map(lambda time: _in_ticks(time, state._tick), Customer(service, gap, patience))

        station, offered = self._admit(state._station, customer, admit)
        record = step.record_of(offered, customer)
        tick = state._tick or 1
        record = record._replace(gap=gap, service=service, wait=record.wait * tick, response=record.response * tick)
        count = jnp.stack([low + 1, high + (low + 1 == 0)])
        return QueueState(station, arrivals, state._keys, count, state._tick), record

    def _admit(self, found: Any, customer: Customer, admit: Any) -> tuple[Any, Array]:
        if self._shifts is not None:
            return self._shifts.admit(found, customer, True if admit is None else admit)
        station, offered = step.admit(found, customer)
        if self._servers == math.inf:
            station = found
        if admit is None:
            return station, offered
        untouched = jax.tree.map(lambda rows: step.age(rows, customer.gap), found)
        station = jax.tree.map(lambda joined, alone: jnp.where(admit, joined, alone), station, untouched)
        return station, jnp.where(admit, offered, jnp.inf)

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
    others += [Deterministic(queue.schedule.width)] if queue.schedule else []
    return device_unit(gaps, *(law for law in others if not traced.is_traced(law)))


def _in_ticks(time: Array, tick: float | None) -> Array:
    return time if tick is None else whole_if_near(time / tick)
