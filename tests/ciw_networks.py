"""Random networks, each built both for us and for Ciw, which shares no code with us.

A Ciw customer has a colour (its class) that it keeps from node to node, so each of our classes is a colour at a node.
The features are those that mean the same in both:

- Ciw blocks a customer whose next node is full, so only a node that nobody is routed to has a waiting room.
- Ciw replaces every server at each change of shift. That is our overtime, if every other shift has no servers.
- Ciw orders simultaneous events at random, so services are continuous.
"""

import math
import random

import ciw
import numpy as np
import pandas as pd
from batch_means import EDGE

import jaxqueue as jq

SHIFT = 1.5
OUTCOMES = {"service": "served", "rejection": "lost", "renege": "abandoned"}


def random_law(rng, mean):
    """One law of that mean, as ours and as Ciw's."""
    shape = rng.uniform(0.7, 3)
    sigma = rng.uniform(0.3, 0.9)
    mu = math.log(mean) - sigma**2 / 2
    return [
        (jq.Exponential(mean), ciw.dists.Exponential(1 / mean)),
        (jq.Gamma(mean, 1 / shape), ciw.dists.Gamma(shape, mean / shape)),
        (jq.LogNormal(mu=mu, sigma=sigma), ciw.dists.Lognormal(mu, sigma)),
        (jq.Weibull(shape, mean), ciw.dists.Weibull(mean / math.gamma(1 + 1 / shape), shape)),
        (jq.Uniform(0.2 * mean, 1.8 * mean), ciw.dists.Uniform(0.2 * mean, 1.8 * mean)),
    ][rng.integers(5)]


class Cycle(ciw.dists.Distribution):
    """Gaps of Poisson arrivals at 0.5 and 1.5 times a rate in turn, for a time 2 each, by thinning."""

    def __init__(self, rate):
        self.rate = rate

    def sample(self, t=None, ind=None):
        time = t + random.expovariate(1.5 * self.rate)
        while time % 4 < 2 and random.random() > 1 / 3:
            time += random.expovariate(1.5 * self.rate)
        return time - t


def random_arrivals(rng, rate):
    """Ours, and Ciw's gaps and batch sizes."""
    alone = ciw.dists.Deterministic(1)
    kind = rng.choice(["renewal", "batches", "cycle"], p=[0.6, 0.2, 0.2])
    if kind == "cycle":
        return jq.Periodic([0.5 * rate, 1.5 * rate], 2), Cycle(rate), alone
    if kind == "renewal":
        return *random_law(rng, 1 / rate), alone
    ours, theirs = random_law(rng, 1.5 / rate)
    return jq.Batches(ours, jq.Discrete([1, 3], [0.75, 0.25])), theirs, ciw.dists.Pmf([1, 3], [0.75, 0.25])


class Router(ciw.routing.Probabilistic):
    """Also sends some of those who renege to another node."""

    def __init__(self, served, reneged):
        super().__init__(list(range(1, len(served) + 1)), served.tolist())
        self.reneged = [*reneged.tolist(), 1 - reneged.sum()]

    def next_node_for_jockeying(self, ind):
        return self.simulation.nodes[ciw.random_choice(self.destinations, self.reneged)]


class Node(ciw.Node):
    def accept(self, next_individual, completed=False):
        # Ciw looks for one who reneges under the priority that it had before its last change of class.
        next_individual.prev_priority_class = next_individual.priority_class
        super().accept(next_individual, completed)


class RandomNetwork:
    """One to four nodes and one to three colours. Arrays are indexed [colour, node, ...]."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.seed = seed
        nodes = int(rng.integers(1, 5))
        colours = int(rng.integers(1, 4))
        self.shape = (colours, nodes)
        self.priorities = np.unique(rng.integers(0, 3, colours), return_inverse=True)[1].tolist()
        self.room = int(rng.integers(0, 4)) if rng.random() < 0.4 else math.inf
        self.servers = [self._random_servers(rng, node) for node in range(nodes)]

        is_open = np.arange(nodes) >= (self.room < math.inf)
        self.routes = rng.dirichlet(np.ones(nodes), self.shape) * rng.uniform(0.2, 0.65, (*self.shape, 1)) * is_open
        self.jockeys = rng.dirichlet(np.ones(nodes), self.shape) * rng.choice([0, 0.5], (*self.shape, 1)) * is_open
        # In eighths, since Ciw wants them to sum to exactly 1.
        self.changes = rng.multinomial(8, np.full(colours, 1 / colours), self.shape) / 8
        rates = rng.uniform(0.5, 1.5, self.shape) * ((rng.random(self.shape) < 0.4) | (np.arange(nodes) == 0))

        chances = np.einsum("cnd,dnm->cndm", self.changes, self.routes).reshape(rates.size, rates.size)
        self.flows = np.linalg.solve(np.eye(rates.size) - chances.T, rates.ravel()).reshape(self.shape)
        means = rng.uniform(0.5, 1.5, self.shape)
        capacity = np.array([min(np.mean(servers), 4) for servers in self.servers])
        means *= rng.uniform(0.5, 0.75, nodes) * capacity / (self.flows * means).sum(axis=0)
        self.means = means
        self.services = {at: random_law(rng, means[at]) for at in np.ndindex(self.shape)}
        self.patiences = {at: random_law(rng, 2 * means[at]) for at in np.ndindex(self.shape) if rng.random() < 0.35}
        self.arrivals = {at: random_arrivals(rng, rates[at]) for at in np.ndindex(self.shape) if rates[at]}

    def _random_servers(self, rng, node):
        kind = rng.choice(["fixed", "shifts", "infinite"], p=[0.7, 0.15, 0.15])
        if kind == "fixed" or (node == 0 and (kind == "infinite" or self.room < math.inf)):
            return int(rng.integers(1, 5))
        return math.inf if kind == "infinite" else [int(rng.integers(2, 5)), 0, int(rng.integers(2, 5)), 0]

    def ours(self):
        stations = {
            f"n{node}": jq.Station(
                jq.Schedule(servers, SHIFT, overtime=True) if isinstance(servers, list) else servers,
                self.room if node == 0 else None,
            )
            for node, servers in enumerate(self.servers)
        }
        classes = {}
        for at in np.ndindex(self.shape):
            colour, node = at
            # Ciw changes the colour first, and then routes by the new one.
            then = self.changes[at][:, None] * self.routes[:, node]
            classes[f"c{colour}n{node}"] = jq.CustomerClass(
                f"n{node}",
                self.services[at][0],
                arrivals=self.arrivals.get(at, [None])[0],
                patience=self.patiences.get(at, [None])[0],
                priority=self.priorities[colour],
                then={f"c{c}n{n}": chance for (c, n), chance in np.ndenumerate(then) if chance},
                if_abandoned={f"c{colour}n{n}": chance for n, chance in enumerate(self.jockeys[at]) if chance},
            )
        return jq.Network(stations, classes)

    def theirs(self):
        colours, nodes = map(range, self.shape)

        def table(laws, index, default=None):
            return {f"c{c}": [laws[c, n][index] if (c, n) in laws else default for n in nodes] for c in colours}

        ends = [SHIFT * count for count in range(1, 5)]
        return ciw.create_network(
            arrival_distributions=table(self.arrivals, 1),
            batching_distributions=table(self.arrivals, 2, ciw.dists.Deterministic(1)),
            service_distributions=table(self.services, 1),
            reneging_time_distributions=table(self.patiences, 1),
            number_of_servers=[ciw.Schedule(each, ends) if isinstance(each, list) else each for each in self.servers],
            queue_capacities=[self.room if n == 0 else math.inf for n in nodes],
            priority_classes={f"c{c}": self.priorities[c] for c in colours},
            class_change_matrices=[
                {f"c{c}": {f"c{d}": float(self.changes[c, n, d]) for d in colours} for c in colours} for n in nodes
            ],
            routing={
                f"c{c}": ciw.routing.NetworkRouting([Router(self.routes[c, n], self.jockeys[c, n]) for n in nodes])
                for c in colours
            },
        )

    def run_ciw(self, visits):
        """About so many visits, as `batch_means` takes them, and the time to measure over."""
        span = visits / self.flows.sum()
        ciw.seed(self.seed)
        simulation = ciw.Simulation(self.theirs(), node_class=Node)
        simulation.simulate_until_max_time(span + 2 * EDGE)
        records = pd.DataFrame(simulation.get_all_records())
        table = pd.DataFrame(
            {
                "customer": records.id_number,
                "class": records.original_customer_class + "n" + (records.node - 1).astype(str),
                "arrival": records.arrival_date,
                "wait": records.waiting_time.fillna(0),
                "service": records.service_time,
                "outcome": records.record_type.map(OUTCOMES),
            }
        )
        return table.sort_values("arrival", kind="stable"), span
