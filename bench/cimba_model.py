"""The model in Cimba, a compiled process-oriented simulator."""

import cimba as cb
import numpy as np
from cimba import inputs

from .model import Model


class Servers(cb.Model):
    """One process and one event per customer, which is the least that the engine can be asked to do."""

    gap: cb.Input[float]
    service: cb.Input[float]
    servers: cb.Param[int]
    counting_from: cb.Param[float]
    busy: int = 0
    arrived: int = 0
    lost: int = 0
    share_lost: cb.Output[float]

    @cb.process
    def arrivals(self) -> None:
        while True:
            cb.hold(self.gap.next())
            counted = 1 if cb.now() > self.counting_from else 0
            self.arrived += counted
            if self.busy < self.servers:
                self.busy += 1
                cb.schedule(self.depart, self.service.next())
            else:
                self.lost += counted

    @cb.event
    def depart(self) -> None:
        self.busy -= 1

    @cb.on_end
    def measure(self) -> None:
        self.share_lost = self.lost / max(self.arrived, 1)


def run_all(model: Model, warm_up: int, customers: int, replications: int, workers: int) -> list[float]:
    """Cimba spreads replications over its own threads."""
    system = Servers()
    system.gap = inputs.dist.gamma(shape=0.5, scale=2 * model.mean_gap)
    system.service = inputs.dist.uniform(low=0.0, high=1.0)
    system.servers, system.counting_from = model.servers, warm_up * model.mean_gap
    window = cb.Window(duration=(warm_up + customers) * model.mean_gap)
    results = cb.Experiment(system, replications=replications, window=window, seed=1).run(workers=workers)
    return list(np.ravel(results[system].share_lost.values))
