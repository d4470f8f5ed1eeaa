"""Whether a question about a network or a schedule has an answer, and whether that is known without simulating."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ...model.arrivals import Poisson
from ...model.checks import Floats, InputError, shown
from ...model.metrics import (
    Abandonment,
    AbstractMetric,
    Average,
    InSystemAtLeast,
    Loss,
    MeanQueueLength,
    MeanResponse,
    MeanWait,
    OverflowBy,
    WaitAbove,
)
from ...model.metrics.base import ONE, ZERO, Exact
from ...model.metrics.occupancy import AbstractWorkloadShare
from ...model.network import Network, Station, as_network
from ...model.queue import Queue
from ...model.record import Record
from ...model.routing import CERTAIN
from ...model.schedule import most_servers
from ...model.traced import is_traced
from ...model.varying import MOST_INTERVALS, Periodic
from ...process.events.units import common_cycle, epochs_of
from ...theory.networks import log_network_formula
from ...theory.scope import NoFormulaError
from .. import heavy_readings
from .warm_up import TimeScales, influences

_INFINITE = Exact(
    math.inf, "the mean wait is infinite, because a service time has infinite variance; ask for WaitAbove(t)"
)


def check(model: Queue | Network, metric: AbstractMetric) -> None:
    """Raise if the question has no answer."""
    network = as_network(model)
    if is_traced(network):
        raise InputError("this model's numbers are being traced by JAX; use differentiable, or Simulator")
    if isinstance(model, Queue) and isinstance(metric, Loss | OverflowBy):
        _check_turns_away(model, metric)
    if not _visited_of(network, metric):
        raise InputError(f"nobody ever visits {shown(metric.of)}, so {metric!r} has no value; lead some class to it")
    if metric.is_steady_state:
        network.require_steady_state()
        common_cycle(network)
    if isinstance(metric, OverflowBy) and metric.busy and isinstance(model, Network):
        raise InputError("OverflowBy starts a Network empty, since residuals name no class; leave them out")
    if isinstance(metric, AbstractWorkloadShare):
        _check_one_server(network, metric)
    if isinstance(metric, Average):
        _check_reads_no_gap(metric)


def known(model: Queue | Network, metric: AbstractMetric, *, by_formula: bool) -> Exact | None:
    """The answer if the network's shape settles it or, if allowed, a formula gives it."""
    network = as_network(model)
    if certain := _certain(network, metric):
        return certain
    if isinstance(metric, MeanWait | MeanQueueLength | MeanResponse) and _has_infinite_mean_wait(network, metric):
        return _INFINITE
    try:
        log_value = log_network_formula(network, metric) if by_formula and metric.is_steady_state else None
    except NoFormulaError:
        return None
    if log_value == math.inf:
        return _INFINITE
    return None if log_value is None else Exact(log_value)


def interval_shares(network: Network, metric: AbstractMetric) -> Floats:
    """An equal share for each interval of the cycle, but 0 for any in which nobody that counts can arrive."""
    cycle = common_cycle(network) if metric.is_steady_state else None
    if cycle is None or cycle.intervals > MOST_INTERVALS:
        return np.zeros(0)
    chosen = network.classes_of(metric.of)
    is_led_to = network.possible_chances[:, :, np.isin(list(network.classes), chosen)].any()
    is_open = np.full(cycle.intervals, not metric.is_per_arrival or (metric.of is not None and is_led_to))
    middles = (np.arange(cycle.intervals) + 0.5) * cycle.width
    for arrivals in (epochs_of(network.classes[name].arrivals) for name in chosen):
        if isinstance(arrivals, Periodic):
            is_open |= arrivals.rates[(middles // arrivals.width).astype(int) % arrivals.rates.size] > 0
        else:
            is_open |= arrivals is not None
    return is_open / cycle.intervals


def has_infinite_variance(network: Network, metric: AbstractMetric) -> bool:
    """As for the worst of some queues whose waits and services have the same tails as those that the metric reads."""
    names = _visited_of(network, metric)
    laws = [network.classes[name].service for name in names]
    if metric.is_proportional_to_service:
        return any(law.tail_index <= 2 for law in laws)
    cases = [(law, math.inf) for law in laws]
    cases += [(law, jobs) for law, jobs, _ in TimeScales(network, influences(network, names)).blockers]
    # At a load under 1, the line grows only when long jobs hold all of the servers.
    queues = [Queue(Poisson(0.5 / law.mean), law, servers) for law, servers in cases if law.tail_index < math.inf]
    return any(heavy_readings.has_infinite_variance(queue, metric) for queue in queues)


def _visited_of(network: Network, metric: AbstractMetric) -> list[str]:
    visited = set(network.visited)
    return [name for name in network.classes_of(metric.of) if name in visited]


def _certain(network: Network, metric: AbstractMetric) -> Exact | None:
    names = _visited_of(network, metric)
    if isinstance(metric, Loss | OverflowBy | Abandonment):
        is_possible = network.can_abandon if isinstance(metric, Abandonment) else network.can_be_lost
        route = network.chances("if_abandoned" if isinstance(metric, Abandonment) else "if_lost")
        # From end to end, only one who then leaves counts.
        may_leave = dict(zip(network.classes, route.sum(axis=1) < CERTAIN, strict=True))
        return None if any(is_possible(name) and (metric.of or may_leave[name]) for name in names) else ZERO
    if isinstance(metric, MeanWait | MeanQueueLength | WaitAbove):
        longest = max(_longest_wait(network, name) for name in names)
        is_one_wait = metric.of is not None or not network.possible_chances.any()
        return ZERO if longest <= (metric.threshold if is_one_wait else 0) else None
    if isinstance(metric, InSystemAtLeast):
        stations = [
            network.stations[place] for place in {place for name in names for place in network.classes[name].needs}
        ]
        places = sum(
            most_servers(each.servers) + each.waiting_room if _is_bounded(each) else math.inf for each in stations
        )
        return ONE if metric.k == 0 else ZERO if metric.k > places else None
    return None


def _has_infinite_mean_wait(network: Network, metric: AbstractMetric) -> bool:
    """At a single server, one who comes during a service waits for the rest of it, whose mean is E S^2 / 2 E S."""
    visited = set(network.visited)
    patient = {name for name in _visited_of(network, metric) if not network.can_abandon(name)}
    for name, station in network.stations.items():
        visitors = visited.intersection(network.visitors(name))
        is_blocked = any(network.classes[visitor].service.scv == math.inf for visitor in visitors)
        if station.servers == 1 and station.waiting_room is None and is_blocked and visitors & patient:
            return True
    return False


def _is_bounded(station: Station) -> bool:
    """Those who finish in overtime hold no place."""
    return station.turns_away and not getattr(station.servers, "overtime", False)


def _longest_wait(network: Network, name: str) -> float:
    if not network.can_wait(name):
        return 0.0
    return float(network.classes[name].patience.support[1]) if network.can_abandon(name) else math.inf


def _check_turns_away(queue: Queue, metric: AbstractMetric) -> None:
    """As for the same queue with the servers that it starts with."""
    if isinstance(metric, OverflowBy) and queue.schedule and metric.busy > queue.schedule.servers[0]:
        metric.check(queue.replace(servers=queue.schedule.servers[0]))
    if queue.waiting_room is None:
        metric.check(queue.replace(servers=most_servers(queue.servers)))


def _check_one_server(network: Network, metric: AbstractMetric) -> None:
    names = network.classes_of(metric.of)
    station, *others = {place for name in names for place in network.classes[name].needs}
    is_whole = not others and network.visitors(station) == names
    if not is_whole or network.stations[station].servers != 1 or any(map(network.can_abandon, names)):
        raise InputError(
            f"{type(metric).__name__} is answered only for a whole station of one server with no abandonment; name one "
            "with of=, or ask for WaitAbove(t) or InSystemAtLeast(k)"
        )


def _check_reads_no_gap(metric: Average) -> None:
    time = jax.ShapeDtypeStruct((), jnp.float32)
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    try:
        jax.eval_shape(lambda one: jnp.asarray(metric.function(one)) + 0, Record(None, time, time, time, flag, flag))
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            "Average's function reads record.gap, which a Network or a Schedule does not record; use service, wait, "
            "response, lost and abandoned"
        ) from None
