"""The place that `size` changes: a queue, or one station of a network."""

import dataclasses
from typing import Any

from ...model import checks
from ...model.arrivals import grown
from ...model.checks import InputError
from ...model.network import Model, Network, Station
from ...model.queue import Queue
from ...model.schedule import Schedule, mean_servers


@dataclasses.dataclass(frozen=True)
class Site:
    """A model, and in a network the name of a station."""

    model: Model
    station: str | None = None

    @staticmethod
    def checked(model: Model, station: Any) -> "Site":
        """The station may be left out if there is only one."""
        if not isinstance(model, Network):
            if station is not None:
                raise InputError(f"station={checks.shown(station)} is for a Network, and this is one queue; omit it")
            return Site(model)
        if station is None and len(model.stations) == 1:
            return Site(model, *model.stations)
        if not isinstance(station, str) or station not in model.stations:
            problem = (
                "a network needs station= (--station)" if station is None else f"no station {checks.shown(station)}"
            )
            raise InputError(f"{problem}; {checks.suggestion(str(station or ''), model.stations)}")
        return Site(model, station)

    @staticmethod
    def busiest(model: Model, station: Any) -> "Site":
        """The station given or else, in a network, the one with the most load for each server."""
        if station is not None or not isinstance(model, Network):
            return Site.checked(model, station)
        sites = [Site(model, name) for name in model.stations]
        return max(sites, key=lambda site: site.load / max(mean_servers(site.servers), 1))

    @property
    def _place(self) -> Queue | Station:
        return self.model if isinstance(self.model, Queue) else self.model.stations[self.station or ""]

    @property
    def servers(self) -> float | Schedule:
        return self._place.servers

    @property
    def waiting_room(self) -> int | None:
        return self._place.waiting_room

    @property
    def load(self) -> float:
        """In erlangs, if nobody were lost or abandoned."""
        return self.model.offered_load if isinstance(self.model, Queue) else self.model.loads[self.station or ""]

    @property
    def arrival_rate(self) -> float:
        """From outside, into the whole model."""
        return 1 / self.model.mean_gap if isinstance(self.model, Queue) else float(self.model.arrival_rates.sum())

    def has_patience(self, of: str | None) -> bool:
        """Whether any of those whom a metric is `of` can abandon."""
        if isinstance(self.model, Queue):
            return self.model.effective_patience is not None
        return any(map(self.model.can_abandon, self.model.classes_of(of)))

    def replace(self, **changes: Any) -> "Site":
        """With other `servers` or another `waiting_room`."""
        if isinstance(self.model, Queue):
            return Site(self.model.replace(**changes))
        stations = {**self.model.stations, self.station or "": Station(**self._place.arguments() | changes)}
        return Site(Network(stations, self.model.classes), self.station)

    def grown(self, factor: float) -> "Site":
        """With all arrivals from outside at `factor` times their rate."""
        if isinstance(self.model, Queue):
            return Site(self.model.replace(arrivals=grown(self.model.arrivals, factor)))
        classes = {
            name: type(kind)(**kind.arguments() | {"arrivals": kind.arrivals and grown(kind.arrivals, factor)})
            for name, kind in self.model.classes.items()
        }
        return Site(Network(self.model.stations, classes), self.station)
