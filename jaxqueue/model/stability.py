"""The load that a station cannot escape, and the servers that it takes. `Network` offers these as its methods."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .checks import InputError, shown
from .laws import AbstractLaw
from .routing import least_totals, solve_flows
from .schedule import Schedule, mean_servers, most_servers
from .stations import ONLY

if TYPE_CHECKING:
    from .network import Network


def unavoidable_load(network: "Network", station: str) -> float:
    chances = network.possible_chances
    if chances[1:].any() and (load := _load_despite_retries(network, station)) is not None:
        return load
    least_chances = np.where(network.possible_outcomes[:, :, None], chances, np.inf).min(axis=0)
    flows = dict(zip(network.classes, solve_flows(network.arrival_rates, least_chances).tolist(), strict=True))
    staying = [
        name for name in network.visitors(station) if not (network.can_be_lost(name) or network.can_abandon(name))
    ]
    return load_of(network, station, staying, flows)


def require_steady_state(network: "Network") -> None:
    loads = network.loads
    has_fallbacks = network.possible_chances[1:].any()
    for name, station in network.stations.items():
        if station.servers == math.inf or (station.turns_away and not has_fallbacks):
            continue
        # The unavoidable load is no more than this one, and takes far longer to find.
        if servers_at(network, name, min(loads[name], 1e18)) <= mean_servers(station.servers):
            continue
        load = min(unavoidable_load(network, name), 1e18)
        if isinstance(station.servers, Schedule):
            keeps_up = _servers_for(network, load / _most_carried(network, name)) <= 1
            servers = f"a mean of {mean_servers(station.servers):.6g}"
        else:
            keeps_up = servers_at(network, name, load) <= station.servers
            servers = f"{station.servers:,}"
        if load and not keeps_up:
            where = "" if name == ONLY else f" at station {shown(name)}"
            if not isinstance(station.servers, Schedule) and _servers_for(network, load) <= station.servers:
                servers += " servers, of which needs and reserves leave some idle,"
            else:
                servers += " servers"
            gives_up = station.turns_away or any(map(network.can_abandon, network.visitors(name)))
            remedy = (
                "let more of the unserved leave for good"
                if gives_up and has_fallbacks
                else "give a waiting room or patience"
            )
            raise InputError(
                f"no steady state{where}: a load of {load:.6g} erlangs on {servers} makes the queue grow "
                f"without end; use at least {servers_at(network, name, load):,} servers, or {remedy}"
            )


def _load_despite_retries(network: "Network", station: str) -> float | None:
    """Those who always try again are served in the end, however often they are turned away."""
    works = np.zeros(network.possible_outcomes.shape)
    works[0] = [kind.service.mean * kind.needs.get(station, 0) for kind in network.classes.values()]
    totals = least_totals(works, network.possible_chances, network.possible_outcomes)
    return None if totals is None else max(float(network.arrival_rates @ totals), 0.0)


def servers_at(network: "Network", station: str, load: float) -> int:
    """Servers are taken in multiples of what all needs have in common, and the least reserve is never taken."""
    visitors = [network.classes[name] for name in network.visitors(station)]
    step = math.gcd(*(kind.needs[station] for kind in visitors)) or 1
    return step * _servers_for(network, load / step) + min((kind.reserve for kind in visitors), default=0)


def _servers_for(network: "Network", load: float) -> int:
    """Clockwork keeps up at a load of exactly the servers; anything random does not."""
    laws = [law for kind in network.classes.values() for law in (kind.arrivals, kind.service) if law is not None]
    is_clockwork = all(isinstance(law, AbstractLaw) and law.scv == 0 for law in laws)
    is_clockwork &= bool(np.isin(network.possible_chances, (0, 1)).all())
    return math.ceil(load * (1 - 1e-12)) if is_clockwork else math.floor(load * (1 + 1e-12)) + 1


def _most_carried(network: "Network", station: str) -> float:
    """An upper bound on the load that a schedule can carry.

    It is more than the mean count, since a server that goes off duty first finishes. Lorden's inequality ("On
    excess over the boundary", 1970) bounds the mean of what is then left of a service S by E S^2 / E S.
    """
    schedule = network.stations[station].servers
    laws = [network.classes[name].service for name in network.visitors(station)]
    overrun = max((law.mean * (1 if law.is_exponential else 1 + law.scv) for law in laws), default=0.0)
    carried = schedule.mean_servers + (overrun * schedule.leavers / schedule.period if schedule.leavers else 0.0)
    return carried if schedule.overtime else min(carried, most_servers(schedule))


def load_of(network: "Network", station: str, names: Iterable[str], flows: dict[str, float]) -> float:
    kinds = {name: network.classes[name] for name in names if network.classes[name].service.mean}
    return float(sum(flows[name] * kind.service.mean * kind.needs[station] for name, kind in kinds.items()))
