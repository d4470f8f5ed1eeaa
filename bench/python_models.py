"""The model in SimPy and in Ciw."""

import random
from collections.abc import Iterator
from typing import Any

import ciw
import simpy

from .model import Model


def run_simpy(model: Model, warm_up: int, customers: int, seed: int) -> float:
    """A counter and a timeout for each customer, which is leaner than a Resource and a process each."""
    draws, environment = random.Random(seed), simpy.Environment()
    busy = lost = 0

    def depart(_: Any) -> None:
        nonlocal busy
        busy -= 1

    def arrivals() -> Iterator[Any]:
        nonlocal busy, lost
        for customer in range(warm_up + customers):
            yield environment.timeout(draws.gammavariate(0.5, 2 * model.mean_gap))
            if busy < model.servers:
                busy += 1
                environment.timeout(draws.random()).callbacks.append(depart)
            else:
                lost += customer >= warm_up

    environment.run(environment.process(arrivals()))
    return lost / customers


def run_ciw(model: Model, warm_up: int, customers: int, seed: int) -> float:
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Gamma(0.5, 2 * model.mean_gap)],
        service_distributions=[ciw.dists.Uniform(0, 1)],
        number_of_servers=[model.servers],
        queue_capacities=[0],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(warm_up + customers, method="Arrive")
    rejected = simulation.get_all_records(only=["rejection"])
    return sum(record.id_number > warm_up for record in rejected) / customers
