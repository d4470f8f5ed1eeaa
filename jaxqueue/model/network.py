"""Stations joined by classes of customers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import stability
from .checks import Floats, InputError, shown, suggestion
from .queue import Queue
from .routing import CERTAIN, Bools, reaches, solve_flows, trapped
from .schedule import Schedule, most_servers
from .stations import ONLY, OUTCOMES, CustomerClass, Named, Station, checked_name
from .term import AbstractTerm
from .traced import is_traced

__all__ = [
    "MOST_CLASSES",
    "MOST_STATIONS",
    "ONLY",
    "CustomerClass",
    "Model",
    "Network",
    "Station",
    "as_network",
    "has_events",
]

MOST_STATIONS = 256
MOST_CLASSES = 256
MOST_PRIORITIES = 64
"""At one station. The kernel keeps a bit for each in one word."""


class Network(AbstractTerm):
    """Stations, and the classes of customers that visit them: an open multiclass network.

    A customer moves by changing class, at once and independently of all else. Every customer must leave in the end. A
    metric's `of` names a class or a station; without it, the metric is from end to end.

    Args:
        stations: {name: `Station`}, up to 256 of them.
        classes: {name: `CustomerClass`}, up to 256 of them. At least one has arrivals.

    Example:
        >>> import jaxqueue as jq
        >>> shop = jq.Network(
        ...     stations={"till": jq.Station(servers=1), "packing": jq.Station(servers=2)},
        ...     classes={
        ...         "pay": jq.CustomerClass("till", jq.Exponential(1), arrivals=jq.Poisson(0.5), then={"pack": 0.5}),
        ...         "pack": jq.CustomerClass("packing", jq.Exponential(6)),
        ...     },
        ... )
        >>> shop.loads
        {'till': 0.5, 'packing': 1.5}

    References:
        Kelly (1979), "Reversibility and Stochastic Networks".
    """

    stations: Named
    classes: Named

    # Equinox makes each bound method a pytree, and checks all of its leaves. That is slow with many classes.
    __getattribute__ = object.__getattribute__

    def __init__(self, stations: Mapping[str, Station], classes: Mapping[str, CustomerClass]) -> None:
        self.stations = _checked_parts("stations", stations, Station, MOST_STATIONS)
        self.classes = _checked_parts("classes", classes, CustomerClass, MOST_CLASSES)
        for name, kind in self.classes.items():
            self._check_stations_of(name, kind)
            self._check_successors_of(name, kind)
        for name in self.stations:
            if len({self.classes[visitor].priority for visitor in self.visitors(name)}) > MOST_PRIORITIES:
                raise InputError(f"station {shown(name)} has over {MOST_PRIORITIES} different priorities; join some")
        if all(kind.arrivals is None for kind in self.classes.values()):
            raise InputError("no class has arrivals, so nobody ever comes; give one arrivals=, such as Poisson(rate=1)")
        if not is_traced(self.classes):
            self._check_loops()

    def with_servers(self, station: str, servers: float | Schedule) -> "Network":
        """The same network with other servers at one station."""
        changed = Station(servers, self._station(station).waiting_room)
        return Network({**self.stations, station: changed}, self.classes)

    def visitors(self, station: str) -> list[str]:
        """The classes that hold servers of a station."""
        return [name for name, kind in self.classes.items() if station in kind.needs]

    def classes_of(self, of: str | None) -> list[str]:
        """The classes that a metric's `of` stands for: itself, a station's visitors, or all for None."""
        if of is None:
            return list(self.classes)
        if of not in self.classes and of not in self.stations:
            names = [*self.classes, *self.stations]
            raise InputError(f"of={shown(of)} is neither a class nor a station; {suggestion(str(of), names)}")
        if of in self.classes and of in self.stations and self.visitors(of) != [of]:
            raise InputError(f"of={shown(of)} is both a class and a station that differs from it; rename one")
        return self.visitors(of) if of in self.stations else [of]

    def can_be_lost(self, name: str) -> bool:
        return any(self.stations[station].turns_away for station in self.classes[name].needs)

    def can_wait(self, name: str) -> bool:
        return any(self.stations[station].has_line for station in self.classes[name].needs)

    def can_abandon(self, name: str) -> bool:
        return self.can_wait(name) and self.classes[name].patience is not None

    def chances(self, outcome: str = "then") -> Floats:
        """The chances in `then`, `if_lost` or `if_abandoned` as a matrix [from, to], in the order of `classes`."""
        numbers = {name: number for number, name in enumerate(self.classes)}
        chances = np.zeros((len(numbers), len(numbers)))
        for row, kind in zip(chances, self.classes.values(), strict=True):
            for name, chance in getattr(kind, outcome).items():
                row[numbers[name]] = chance
        return chances

    @property
    def possible_outcomes(self) -> Bools:
        """[outcome, class]: whether a visit can end in service, in being turned away, and in abandoning."""
        return np.array([self._outcomes_of(name) for name in self.classes]).T

    @property
    def possible_chances(self) -> Floats:
        """[outcome, from, to]: `chances`, but 0 after an outcome that cannot happen."""
        return np.array([self.chances(outcome) for outcome in OUTCOMES]) * self.possible_outcomes[:, :, None]

    @property
    def moves(self) -> Bools:
        """[from, to]: whether a customer of one class can become one of another next."""
        return np.asarray(self.possible_chances.any(axis=0))

    @property
    def arrival_rates(self) -> Floats:
        """From outside into each class."""
        return np.array([kind.arrival_rate for kind in self.classes.values()])

    @property
    def visited(self) -> list[str]:
        """The classes that some customer can come to."""
        pending = [name for name, kind in self.classes.items() if kind.arrivals is not None]
        seen = set(pending)
        while pending:
            name = pending.pop()
            for outcome, is_possible in zip(OUTCOMES, self._outcomes_of(name), strict=True):
                route = getattr(self.classes[name], outcome) if is_possible else {}
                fresh = {successor for successor, chance in route.items() if chance} - seen
                seen |= fresh
                pending += fresh
        return [name for name in self.classes if name in seen]

    @property
    def flows(self) -> dict[str, float]:
        """Each class's visits per unit time if nobody were lost or abandoned: the traffic equations' solution."""
        return dict(zip(self.classes, solve_flows(self.arrival_rates, self.chances()).tolist(), strict=True))

    @property
    def loads(self) -> dict[str, float]:
        """The servers that `flows` would keep busy at each station, in erlangs."""
        flows = self.flows
        return {station: stability.load_of(self, station, self.visitors(station), flows) for station in self.stations}

    @property
    def serves_everyone(self) -> bool:
        """Whether nobody is ever turned away or leaves a line unserved, so that `flows` and `loads` are the truth."""
        return not any(self.can_be_lost(name) or self.can_abandon(name) for name in self.visited)

    def unavoidable_load(self, station: str) -> float:
        """A lower bound on the load that a station must carry: that of those who are sure to be served there."""
        return stability.unavoidable_load(self, station)

    def fewest_servers(self, station: str) -> int:
        """The fewest servers that a station could have. With fewer, some class never fits or its line never stops."""
        visitors = [self.classes[name] for name in self.visitors(station)]
        largest_need = max((kind.needs[station] + kind.reserve for kind in visitors), default=0)
        load = self.with_servers(station, max(largest_need, 1)).unavoidable_load(station)
        return max(largest_need, stability.servers_at(self, station, min(load, 1e18)) if load else 0)

    def require_steady_state(self) -> None:
        """Refuse a network in which some station cannot keep up. One that passes may still prove unstable."""
        if is_traced(self):
            raise InputError(
                "this network's numbers are being traced by JAX; under jit, grad or vmap use differentiable() or "
                "Simulator"
            )
        stability.require_steady_state(self)

    def _outcomes_of(self, name: str) -> tuple[bool, bool, bool]:
        return True, self.can_be_lost(name), self.can_abandon(name)

    def _station(self, name: str) -> Station:
        if not isinstance(name, str) or name not in self.stations:
            raise InputError(f"there is no station {shown(name)}; {suggestion(str(name), self.stations)}")
        return self.stations[name]

    def _names(self, chosen: Bools) -> list[str]:
        return [name for name, is_chosen in zip(self.classes, chosen, strict=True) if is_chosen]

    def _check_stations_of(self, name: str, kind: CustomerClass) -> None:
        for place, need in kind.needs.items():
            if place not in self.stations:
                raise InputError(
                    f"class {shown(name)} is at an unknown station {shown(place)}; {suggestion(place, self.stations)}"
                )
            station = self.stations[place]
            if need + kind.reserve > (most := most_servers(station.servers)):
                servers = "a server" if need == 1 else f"{need:,} servers"
                reserve = f" and a reserve of {kind.reserve:,}" if kind.reserve else ""
                raise InputError(
                    f"class {shown(name)} needs {servers}{reserve} at station {shown(place)}, which has at most "
                    f"{most:,}, so it could never start; give the station {need + kind.reserve:,} or more"
                )
            if len(kind.needs) > 1 and station.has_line:
                raise InputError(
                    f"class {shown(name)} holds several stations at once, so none of them can have a waiting room; "
                    f"give station {shown(place)} waiting_room=0"
                )
            if len(kind.needs) > 1 and isinstance(station.servers, Schedule) and station.servers.overtime:
                raise InputError(
                    f"class {shown(name)} holds several stations at once, so none of them can have overtime; "
                    f"give the schedule of station {shown(place)} overtime=False"
                )

    def _check_successors_of(self, name: str, kind: CustomerClass) -> None:
        for outcome in OUTCOMES:
            for successor in getattr(kind, outcome):
                if successor not in self.classes:
                    raise InputError(
                        f"{outcome} of class {shown(name)} leads to an unknown class {shown(successor)}; "
                        f"{suggestion(successor, self.classes)}"
                    )

    def _check_loops(self) -> None:
        chances = self.possible_chances
        exits = (self.possible_outcomes & (chances.sum(axis=2) < CERTAIN)).any(axis=0)
        if stuck := self._names(trapped(self.moves, exits)):
            raise InputError(
                f"a loop through {_listed(stuck)} has no exit, so nobody in it ever leaves; "
                "make some class's chances sum to less than 1"
            )
        is_instant = np.array(
            [
                (kind.service.mean == 0, True, kind.patience is not None and kind.patience.mean == 0)
                for kind in self.classes.values()
            ]
        )
        if instant := self._names(np.diag(reaches((chances * is_instant.T[:, :, None]).any(axis=0)))):
            raise InputError(
                f"a loop through {_listed(instant)} has no time in it; put a pause in the loop, "
                "such as a class at a station of infinitely many servers"
            )


Model = Queue | Network


def has_events(model: Any) -> bool:
    """Whether a model needs the event process, as a network and a schedule do."""
    return isinstance(model, Network) or (isinstance(model, Queue) and model.schedule is not None)


def as_network(model: Model) -> Network:
    """A network as it is, or a queue as a network of one class."""
    if isinstance(model, Network):
        return model
    customers = CustomerClass(ONLY, model.service, arrivals=model.arrivals, patience=model.patience)
    return Network({ONLY: Station(model.servers, model.waiting_room)}, {ONLY: customers})


def _listed(names: list[str]) -> str:
    return ("class " if len(names) == 1 else "classes ") + ", ".join(map(shown, names[:8])) + ", ..." * (len(names) > 8)


def _checked_parts(argument: str, parts: Any, kind: type, most: int) -> Named:
    if not isinstance(parts, Mapping) or not parts:
        raise InputError(f"{argument} must be a dict of names and {kind.__name__}s, not {shown(parts)}")
    if len(parts) > most:
        raise InputError(f"a network takes at most {most} {argument}, not {len(parts):,}")
    for name, part in parts.items():
        checked_name(f"each name in {argument}", name)
        if not isinstance(part, kind):
            raise InputError(f"{argument}[{shown(name)}] must be a {kind.__name__}, not {shown(part)}")
    return Named(parts)
