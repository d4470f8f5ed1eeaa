"""What a continuous parameter can change in a model, and what it cannot."""

from typing import Any

import jax
import numpy as np

from ...model.arrivals import Batches
from ...model.checks import Floats
from ...model.laws import AbstractLaw
from ...model.network import Model, Network
from ...model.schedule import Schedule
from ...model.stations import OUTCOMES
from ...model.trace import Trace


def frame(model: Model) -> tuple[Any, ...]:
    """What none can change: the servers and places, who goes where, and the kind of each law."""
    if not isinstance(model, Network):
        return _station_frame(model), _kinds(model)
    stations = [(name, _station_frame(station)) for name, station in model.stations.items()]
    classes = [
        (name, kind.needs, kind.priority, kind.reserve, _kinds(kind), [list(getattr(kind, way)) for way in OUTCOMES])
        for name, kind in model.classes.items()
    ]
    return stations, classes


def _station_frame(station: Any) -> tuple[Any, ...]:
    servers = station.servers
    return (servers.servers, servers.overtime) if isinstance(servers, Schedule) else servers, station.waiting_room


def _kinds(customers: Any) -> list[Any]:
    terms = [customers.arrivals, customers.service, customers.patience]
    if isinstance(customers.arrivals, Batches):
        terms.append(customers.arrivals.arrivals)
    return [(type(term), getattr(term, "stages", 0), np.shape(getattr(term, "rates", 0))) for term in terms]


def outline(model: Model) -> Floats:
    """The logs of the model's numbers, with a law given by its mean and `scv`, and a trace by its rate."""

    def numbers(leaf: Any) -> Any:
        if isinstance(leaf, AbstractLaw):
            return [leaf.mean, leaf.scv]
        return [leaf.mean_rate] if isinstance(leaf, Trace) else np.ravel(leaf)

    leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, AbstractLaw | Trace))
    with np.errstate(divide="ignore"):
        return np.log(abs(np.concatenate([numbers(leaf) for leaf in leaves])))
