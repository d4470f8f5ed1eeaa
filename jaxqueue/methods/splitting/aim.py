"""What a metric's event needs of a state, as far as that can be said before simulating.

The metric's own `read` tells whether it looks for a loss, an abandonment or a long time. That settles the features, and
a first score with which a pilot can reach the event. Nothing here can bias an answer.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.checks import Floats
from ...model.metrics import AbstractMetric, Average
from ...model.network import Network
from ...model.record import Record
from ...model.routing import CERTAIN
from ...model.schedule import mean_servers, most_servers
from ...model.varying import AbstractVarying, MarkovModulated
from ...process.events.state import Status
from ...process.events.times import LONGEST
from ...process.events.units import common_cycle, epochs_of
from ..networks.warm_up import influences, likely_flows
from .features import COUNTS, Feature, Features, slowness_of
from .own_score import OwnScore
from .score import Grid

_PROBED = np.geomspace(2.0**-20, 2.0**20, 4001)
"""In mean services: the times at which a metric is read, to find the least that it notices to within 1%."""
_SIDE_PROGRESS = 0.2
"""The credit for filling a station at which the event does not itself happen."""
_TILTS = np.append(0.0, np.geomspace(1e-3, 20, 100))
"""Those tried in a Chernoff bound, which only ranks stations."""
_GUESS_NODES = 8
"""Along each count. The first score is linear but for a few bends."""


class Interest(NamedTuple):
    """What changes a metric's reading."""

    loss: bool
    abandonment: bool
    time: float
    """The wait, or response, beyond which it changes. Infinite if it never does."""
    is_response: bool


class Count(NamedTuple):
    """One of the features that count customers."""

    weights: Floats
    """[class, status]."""
    usual: float
    rare: float
    """A guess at the count when the event happens."""
    credit: float = 1.0
    """How much of the way to the event that is."""


def interest_of(metric: AbstractMetric, service: float) -> Interest:
    """Found by reading made-up customers whose service is usually `service`."""
    if metric.count:
        return Interest(False, False, math.inf, False)
    times = np.append(0.0, np.sort(np.append(service * _PROBED, metric.threshold)))
    no = np.zeros(times.size, bool)
    usual = np.full(times.size, service)
    waiting = Record(usual, usual, times, times + usual, no, no)
    working = Record(usual, times, 0 * times, times, no, no)

    def reading(record: Record) -> Floats:
        return np.asarray(metric.read(record), float)

    def first_noticed(record: Record) -> float:
        differs = reading(record) != reading(record)[0]
        first = int(np.argmax(differs))
        return math.inf if not differs.any() else float(times[first - 1]) * (first > 2)

    unserved = waiting._replace(wait=0 * times, response=0 * times)
    served = reading(waiting)[0]
    by_wait = first_noticed(waiting._replace(response=usual))
    by_response = first_noticed(working)
    return Interest(
        loss=bool(reading(unserved._replace(lost=~no))[0] > served),
        abandonment=bool(reading(unserved._replace(abandoned=~no))[0] > served),
        time=min(by_wait, by_response),
        is_response=by_response < by_wait,
    )


class Aim:
    """The features for a metric of a network, with times in `unit`."""

    def __init__(self, network: Network, metric: AbstractMetric, unit: float) -> None:
        self._network = network
        self._metric = metric
        self._unit = unit
        self._flows = likely_flows(network)
        self._watched = [name for name in network.classes_of(metric.of) if name in network.visited]
        self.influences = influences(network, self._watched)
        kinds = [network.classes[name] for name in self._watched]
        service = max(kind.service.mean for kind in kinds) or unit
        self._interest = interest_of(metric, service)
        self._own = OwnScore(metric.score, service) if isinstance(metric, Average) and metric.score else None
        self._count = self._own.count if self._own else metric.count
        if self._own and self._own.time < math.inf:
            self._interest = self._interest._replace(time=self._own.time, is_response=self._own.is_response)
        patiences = [network.classes[name].patience for name in self._watched if network.can_abandon(name)]
        given_up = [float(law.quantile(0.5)) for law in patiences if law and self._interest.abandonment]
        self._time = min([self._interest.time, *given_up])
        self.counts = self._counts()

    @property
    def rare_age(self) -> float:
        """The value of `Feature.AGE` at the event, or 0 if the metric reads no time."""
        return 0.0 if self._time == math.inf else self._time / self._unit or 1.0

    @property
    def has_long_time(self) -> bool:
        return 0 < self._time < math.inf

    @property
    def most_present(self) -> float:
        """A guess at the most customers in a copy."""
        return max(count.rare for count in self.counts) + sum(count.usual for count in self.counts[1:])

    @property
    def features(self) -> Features:
        network = self._network
        interest = self._interest
        is_end_to_end = self._metric.of is None
        counts = np.zeros((len(network.classes), len(Status), COUNTS), np.float32)
        counts[..., : len(self.counts)] = np.stack([count.weights for count in self.counts], axis=-1)
        matters = self._among(self.influences)
        ahead = self._time if self.has_long_time else 0.0
        slowness = np.array([slowness_of(kind.service, self._unit, ahead) for kind in network.classes.values()])
        holds_servers = counts[:, Status.SERVING].sum(axis=1) > 0
        goes_on = is_end_to_end & network.chances().any(axis=1)
        cycle = common_cycle(network) if self._metric.is_steady_state else None
        is_timed = interest.time < math.inf
        return Features(
            counts=counts,
            slowness=(slowness * holds_servers[:, None]).astype(np.float32),
            phases=(self._phase_ranks() * matters[:, None]).astype(np.float32),
            is_watched=self._among(self._watched),
            matters=matters,
            ages_in_service=(goes_on | interest.is_response).astype(np.int32),
            is_response=np.int32(interest.is_response),
            is_end_to_end=np.int32(is_end_to_end),
            period=np.int32(min(round(cycle.period / self._unit), LONGEST) if cycle else LONGEST),
            threshold=np.float32(interest.time / self._unit),
            sure_age=np.float32(interest.time / self._unit or 1.0 if is_timed else self.rare_age),
        )

    @property
    def routes(self) -> list[int]:
        """The counts each of which can make the event by itself, if there are several."""
        numbers = [number for number, count in enumerate(self.counts) if count.credit == 1]
        return numbers if len(numbers) > 1 else []

    def guess(self, route: int | None = None) -> tuple[Grid, Floats]:
        """The share of the way to the event at each node of a grid: by any count, or by that of `route` alone."""
        lows = np.zeros(len(Feature))
        highs = np.ones(len(Feature))
        shape = np.ones(len(Feature), int)
        for number, count in enumerate(self.counts):
            lows[number] = count.usual
            highs[number] = count.rare
            shape[number] = _GUESS_NODES
        if self.rare_age:
            highs[Feature.AGE] = self.rare_age
            shape[Feature.AGE] = 4
        grid = Grid(lows, (highs - lows) / np.maximum(shape - 1, 1), tuple(shape.tolist()))
        # Nobody waits until the servers have filled, so a score of the wait alone is helped along by the counts.
        if self._own and (self._count or self._interest.is_response):
            own = self._own.of(grid.nodes[Feature.FIRST_COUNT], grid.nodes[Feature.AGE] * self._unit)
            return grid, (own - own.min()) / (np.ptp(own) or 1)
        shares = [(nodes - low) / (high - low) for nodes, low, high in zip(grid.nodes, lows, highs, strict=True)]
        counted = list(zip(shares, self.counts, strict=False))
        counted = counted if route is None else [counted[route]]
        progress = np.max([share * count.credit for share, count in counted], axis=0)
        progress += sum(share * min(count.credit, _SIDE_PROGRESS) for share, count in counted)
        progress += shares[Feature.AGE] * (1.0 if self.has_long_time else 1 / _GUESS_NODES)
        return grid, progress / (progress.max() or 1)

    def _among(self, names: list[str]) -> np.ndarray:
        return np.isin(list(self._network.classes), names).astype(np.int32)

    def _counts(self) -> list[Count]:
        """One for each station, those that matter most first. The last stands for all that are left."""
        network = self._network
        stations = [name for name in network.stations if set(network.visitors(name)) & set(self.influences)]
        counts = {station: self._station_count(station) for station in stations}
        stations.sort(key=lambda station: (-counts[station].credit, self._rarity(station, counts[station])))
        listed = [counts[station] for station in stations]
        if self._count:
            weights = np.outer(self._among(self._watched), np.ones(len(Status)))
            stays = sum(self._flows[name] * network.classes[name].service.mean for name in self._watched)
            usual = min(stays, sum(count.usual for count in listed), self._count - 1)
            # Of stations whose customers are all in the first count, one is implied by the others.
            if set(self.influences) <= set(self._watched) and (len(listed) > 1 or len(self._watched) == 1):
                listed.pop()
            listed = [Count(weights, usual, self._count), *(count._replace(credit=0.0) for count in listed)]
        elif len(listed) == 1 and len(self.influences) > 1:
            # At a single station it also matters which classes are there.
            slowest = max(self.influences, key=lambda name: network.classes[name].service.mean)
            weights = np.outer(self._among([slowest]), np.ones(len(Status)))
            listed.append(Count(weights, 0.0, listed[0].rare, 0.0))
        if len(listed) > COUNTS:
            rest = listed[COUNTS - 1 :]
            usual = sum(count.usual for count in rest)
            rare = usual + max(count.rare - count.usual for count in rest)
            listed[COUNTS - 1 :] = [Count(np.sum([count.weights for count in rest], 0), usual, rare, rest[0].credit)]
        return listed

    def _load(self, station: str) -> float:
        kinds = {name: self._network.classes[name] for name in self._network.visitors(station)}
        return sum(self._flows[name] * kind.service.mean * kind.needs[station] for name, kind in kinds.items())

    def _rarity(self, station: str, count: Count) -> float:
        """Minus the log chance of its rare count, roughly: Chernoff's bound for the servers, then a geometric line."""
        network = self._network
        servers = min(max(mean_servers(network.stations[station].servers), 1e-9), count.rare)
        kinds = {name: network.classes[name] for name in network.visitors(station)}
        loads = np.array([self._flows[name] * kind.service.mean for name, kind in kinds.items()])
        needs = np.array([kind.needs[station] for kind in kinds.values()])
        tilts = _TILTS / needs.max()
        filling = np.max(tilts * servers - np.expm1(np.outer(tilts, needs)) @ loads)
        return float(filling - (count.rare - servers) * math.log(np.clip(self._load(station) / servers, 1e-9, 1)))

    def _station_count(self, station: str) -> Count:
        """The servers that are held or wanted there, but for those wanted by customers who come behind."""
        network = self._network
        place = network.stations[station]
        visitors = network.visitors(station)
        watched = [name for name in visitors if name in self._watched]
        last = max(network.classes[name].priority for name in watched or visitors)
        ahead = [name for name in visitors if network.classes[name].priority <= last or self._interest.loss]
        weights = np.zeros((len(network.classes), len(Status)))
        weights[:] = np.array([kind.needs.get(station, 0) for kind in network.classes.values()])[:, None]
        weights[:, Status.WAITING] *= self._among(ahead)

        load = self._load(station)
        servers = most_servers(place.servers)
        usual = min(load, max(servers - 1, 0))
        if servers == math.inf:
            return Count(weights, usual, load + 8 * math.sqrt(load) + 8, 0.0)
        room = math.inf if place.waiting_room is None else place.waiting_room * weights.max()
        if not any(map(self._may_count, watched)):
            return Count(weights, usual, servers + min(room, math.sqrt(servers)), _SIDE_PROGRESS)
        if self._time == math.inf:
            return Count(weights, usual, servers + (room if room < math.inf else math.sqrt(servers)))
        # One who waits a long time finds about as many ahead as usually arrive in that time.
        line = self._time * sum(self._flows[name] * self._peak(name) for name in ahead) * weights.max()
        return Count(weights, usual, servers + min(room, line + 2 * math.sqrt(line) + 1))

    def _may_count(self, name: str) -> bool:
        """Whether the event can happen in a visit of this class."""
        interest = self._interest
        is_final = self._metric.of is not None or sum(self._network.classes[name].if_lost.values()) < CERTAIN
        if interest.loss and self._network.can_be_lost(name) and is_final:
            return True
        if interest.abandonment and self._network.can_abandon(name):
            return True
        return interest.is_response or (interest.time < math.inf and self._network.can_wait(name))

    def _peak(self, name: str) -> float:
        """The highest rate of arrivals over their mean."""
        arrivals = epochs_of(self._network.classes[name].arrivals)
        return float(arrivals.rates.max() / arrivals.mean_rate) if isinstance(arrivals, AbstractVarying) else 1.0

    def _phase_ranks(self) -> Floats:
        """[class, phase]: how many of a chain's phases are quieter. It starts in one more than it has."""
        epochs = [epochs_of(kind.arrivals) for kind in self._network.classes.values()]
        most = max((each.rates.size for each in epochs if isinstance(each, AbstractVarying)), default=1)
        ranks = np.zeros((len(epochs), most + 1))
        for row, each in zip(ranks, epochs, strict=True):
            if isinstance(each, MarkovModulated):
                row[: each.rates.size] = np.argsort(np.argsort(each.rates))
        return ranks
