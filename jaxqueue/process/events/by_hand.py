"""A network stepped by hand, one event at a time, from numbers that JAX may be tracing."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.lookup import bucket
from ...model.checks import InputError
from ...model.laws import AbstractDiscreteLaw, AbstractLaw
from ...model.laws.base import presorted
from ...model.network import Network
from ...model.schedule import most_servers
from ...model.trace import Trace
from ...model.traced import is_traced
from .start import first_state, with_rows
from .state import Happening, State, Status
from .step import step, upcoming
from .stretch import GROWTH
from .tables import NetworkTables, network_tables
from .times import whole_if_near
from .units import epochs_of, unit_for_any_time
from .views import visit_view

_ROWS_FOR_A_LINE = 256
"""By default, for each station with no limit. An M/M/1 line at a load of 0.9 is longer for 2e-12 of the time."""


class EventRecord(NamedTuple):
    """What one event did. Unless it `ends` a visit, the fields after that are 0 or False, but for `service`.

    Attributes:
        time: when it happened.
        gap: the time to the next event, for which the state returned with it holds.
        kind: the class whose visit began or ended, counted in the order of `classes`. -1 for any other event.
        ends: whether a visit ended, served or not.
        service: the visit's service time as drawn, also when it begins.
        wait, response, lost, abandoned: of the visit, as for a customer of a `Queue`.
        leaves: whether the customer left the network.
        total_wait, total_response: the customer's, in all of its visits so far.
    """

    time: Array
    gap: Array
    kind: Array
    ends: Array
    service: Array
    wait: Array
    response: Array
    lost: Array
    abandoned: Array
    leaves: Array
    total_wait: Array
    total_response: Array


class NetworkState(eqx.Module):
    """A network between two events. It is a pytree, to be carried through `jax.lax.scan`."""

    _process: State
    time: Array
    busy: Array
    """The servers in use at each station, in the order of `stations`."""
    waiting: Array
    """The customers in each station's line."""
    present: Array
    """The customers of each class, waiting or in service, in the order of `classes`."""
    arriving: Array
    """The class that the next event brings to its station, for `admit` to decide on. -1 if it brings none."""

    @property
    def is_full(self) -> Array:
        """Whether more customers came than `capacity` holds. Every time recorded from then on is NaN."""
        return self._process.is_full > 0


class _Inverse(eqx.Module):
    """A law's value at a standard exponential, in a unit."""

    law: Any
    unit: Any
    is_discrete: bool = eqx.field(static=True)

    def __init__(self, law: AbstractLaw, unit: Any) -> None:
        self.law = presorted(law)
        self.unit = unit
        self.is_discrete = isinstance(law, AbstractDiscreteLaw)

    def __call__(self, hazards: Array) -> Array:
        values = (self.law.inverse_hazard(hazards.astype(jnp.result_type(float))) / self.unit).astype(jnp.float32)
        return whole_if_near(values) if self.is_discrete else values


class NetworkStepper(eqx.Module):
    """What `Simulator` is for a network."""

    tables: NetworkTables
    needs: Any
    """[class, station], with servers without number counted too."""
    unit: Any
    rows: int = eqx.field(static=True)

    def __init__(self, network: Network, capacity: int | None) -> None:
        for arrivals in (epochs_of(kind.arrivals) for kind in network.classes.values()):
            if is_traced(arrivals if isinstance(arrivals, Trace) else getattr(arrivals, "generator", None)):
                raise InputError("JAX cannot trace a Trace or a generator; pass in the Simulator, not the Network")
        self.unit = lax.stop_gradient(unit_for_any_time(network)) if is_traced(network) else unit_for_any_time(network)
        self.tables = network_tables(network, self.unit, _Inverse)
        kinds = network.classes.values()
        self.needs = np.array([[kind.needs.get(name, 0) for name in network.stations] for kind in kinds], np.int32)
        # One who is turned away takes a row for an instant.
        self.rows = 1 + (capacity or _capacity(network))

    def init(self, keys: Array) -> NetworkState:
        return self._shown(first_state(self.tables, keys, jnp.uint32(0), self.rows))[0]

    def step(self, state: NetworkState, admit: Any) -> tuple[NetworkState, EventRecord]:
        process = state._process
        if not is_traced(self, state, admit) and np.all(process.customers.status):
            process = with_rows(process, GROWTH * process.customers.status.size)
        return _step(self, process, True if admit is None else admit)

    def _shown(self, process: State) -> tuple[NetworkState, Array]:
        """The state as a user sees it, and the time to the next event."""
        customers = process.customers
        nobody = jnp.zeros(len(self.needs), jnp.int32)
        serving = nobody.at[customers.kind].add(customers.status == Status.SERVING, mode="drop")
        waiting = nobody.at[customers.kind].add(customers.status == Status.WAITING, mode="drop")
        due, arriving = upcoming(self.tables, process)
        time = self._time(process, process.now.units)
        state = NetworkState(process, time, serving @ self.needs, process.stations.waiting, serving + waiting, arriving)
        return state, due.since(process.now)

    def _time(self, process: State, units: Array) -> Array:
        return jnp.where(process.is_full, jnp.nan, units.astype(jnp.result_type(float)) * self.unit)


@jax.jit
def _step(stepper: NetworkStepper, process: State, admit: Any) -> tuple[NetworkState, EventRecord]:
    process, event = step(stepper.tables, process, admit)
    state, gap = stepper._shown(process)
    visit, ends = visit_view(event)

    def if_ended(units: Array) -> Array:
        return stepper._time(process, jnp.where(ends, units, 0))

    return state, EventRecord(
        time=state.time,
        gap=stepper._time(process, gap),
        kind=jnp.where(event.happening == Happening.NOTHING, -1, event.kind),
        ends=ends,
        service=stepper._time(process, visit.service),
        wait=if_ended(visit.wait),
        response=if_ended(visit.response),
        lost=visit.lost,
        abandoned=visit.abandoned,
        leaves=event.leaves,
        total_wait=if_ended(event.total_wait),
        total_response=if_ended(event.total_response),
    )


def _capacity(network: Network) -> int:
    """Every server and place. Where those have no limit, twice the load if it is known, and room for a long line."""
    loads = {} if is_traced(network) else network.loads
    most = 0.0
    for name, station in network.stations.items():
        servers = most_servers(station.servers)
        if servers == math.inf:
            load = loads.get(name, 0.0)
            most += (2 * load if load < math.inf else 0) + _ROWS_FOR_A_LINE
        else:
            # Those who finish in overtime hold no server.
            most += servers * (2 if getattr(station.servers, "overtime", False) else 1)
            most += _ROWS_FOR_A_LINE if station.waiting_room is None else station.waiting_room
    return bucket(int(most) + 1) - 1
