"""A textbook event list for any network. It reads a `Network`'s fields, and uses nothing else of the package.

At equal times: changes of shift, ends of service, abandonments, moves to a next class, and then arrivals from outside.
Those of one kind go in the order in which their clocks were set.
"""

import dataclasses
import heapq
import itertools
import math
from collections import Counter

import pandas as pd

SHIFT, FINISH, ABANDON, MOVE, ARRIVE = range(5)


@dataclasses.dataclass(eq=False)
class Visit:
    customer: int
    name: str
    arrival: float
    service: float = math.nan
    start: float = math.nan
    departure: float = math.nan
    outcome: str = "unfinished"


class Place:
    def __init__(self, station):
        self.schedule = station.servers if hasattr(station.servers, "width") else None
        self.servers = self.schedule.servers[0] if self.schedule else station.servers
        self.room = math.inf if station.waiting_room is None else station.waiting_room
        self.line = []
        self.held = Counter()
        """The servers within the count that each visit holds, in the order of starting."""


class NetworkLoop:
    """`script` gives what is random: `times(visit)`, a service and a patience, and `following(visit)`, a class."""

    def __init__(self, network, script):
        self.classes = network.classes
        self.needs = {name: kind.needs for name, kind in network.classes.items()}
        self.places = {name: Place(station) for name, station in network.stations.items()}
        self.script = script
        self.events = []
        self.order = itertools.count()
        self.visits = []
        self.now = 0.0

    def run(self, arrivals, horizon):
        """A row for each visit. `arrivals` are the times and classes of those from outside, in order."""
        for customer, (time, name) in enumerate(arrivals):
            self.set_clock(time, ARRIVE, self.arrive, customer, name)
        for place in self.places.values():
            if place.schedule:
                self.set_clock(place.schedule.width, SHIFT, self.change_shift, place, 1)
        while self.events and self.events[0][0] <= horizon:
            self.now, _, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)
        table = pd.DataFrame(map(vars, self.visits)).rename(columns={"name": "class"})
        return table.assign(wait=table.start.fillna(table.departure) - table.arrival)

    def set_clock(self, time, kind, action, *arguments):
        heapq.heappush(self.events, (time, kind, next(self.order), action, arguments))

    def arrive(self, customer, name):
        visit = Visit(customer, name, self.now)
        self.visits.append(visit)
        visit.service, patience = self.script.times(visit)
        place = self.home(visit)
        ahead = sum(self.classes[other.name].priority <= self.classes[name].priority for other in place.line)
        if not ahead and self.fits(visit):
            self.start(visit)
        elif len(place.line) < place.room:
            place.line.insert(ahead, visit)
            if patience < math.inf:
                self.set_clock(self.now + patience, ABANDON, self.abandon, visit)
        else:
            self.end(visit, "lost")

    def home(self, visit):
        return self.places[next(iter(self.needs[visit.name]))]

    def fits(self, visit):
        reserve = self.classes[visit.name].reserve
        places = [(self.places[name], need) for name, need in self.needs[visit.name].items()]
        return all(place.held.total() + need + reserve <= place.servers for place, need in places)

    def start(self, visit):
        visit.start = self.now
        for name, need in self.needs[visit.name].items():
            self.places[name].held[visit] = need
        self.set_clock(self.now + visit.service, FINISH, self.finish, visit)

    def call(self, place):
        while place.line and self.fits(place.line[0]):
            self.start(place.line.pop(0))

    def finish(self, visit):
        for name in self.needs[visit.name]:
            del self.places[name].held[visit]
        self.end(visit, "served")
        self.call(self.home(visit))

    def abandon(self, visit):
        place = self.home(visit)
        if visit in place.line:
            place.line.remove(visit)
            self.end(visit, "abandoned")
            self.call(place)

    def end(self, visit, outcome):
        visit.departure = self.now
        visit.outcome = outcome
        if name := self.script.following(visit):
            self.set_clock(self.now, MOVE, self.arrive, visit.customer, name)

    def change_shift(self, place, count):
        schedule = place.schedule
        place.servers = schedule.servers[count % len(schedule.servers)]
        if schedule.overtime:
            # A server that finishes at this very time is idle, and so leaves first.
            for visit in sorted(place.held, key=lambda visit: visit.start + visit.service > self.now):
                place.held[visit] -= min(max(place.held.total() - place.servers, 0), place.held[visit])
        self.call(place)
        self.set_clock((count + 1) * schedule.width, SHIFT, self.change_shift, place, count + 1)
