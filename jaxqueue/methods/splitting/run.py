"""One question by splitting: a pilot, and then ensembles until the answer is precise."""

import math

import numpy as np

from ...engine.driver import Goal, Run, drive
from ...engine.verdict import Verdict
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.metrics.occupancy import AbstractWorkloadShare
from ...model.network import Model, as_network
from ...model.queue import Queue
from ...model.varying import Slotted
from ..networks.questions import check, interval_shares
from .pilot import NotReachedError, Pilot
from .sampler import Precision, SplittingSampler, TooLargeError


def run_splitting(model: Model, metric: AbstractMetric, goal: Goal) -> Run:
    """Raises `InputError` for a question that splitting does not answer. One that it fails on says why."""
    if isinstance(metric, AbstractWorkloadShare):
        raise InputError(
            f"method='splitting' does not give {type(metric).__name__}, since a copy draws its work again; use "
            "method='auto', or ask for WaitAbove(t)"
        )
    if isinstance(model, Queue) and isinstance(model.arrivals, Slotted):
        raise InputError("method='splitting' does not apply to Slotted arrivals, which have a tilt; use method='auto'")
    network = as_network(model)
    if metric.needs_each_customer:
        check(network, metric)
    try:
        plan = Pilot(network, metric, goal).plan()
        if plan is None:
            return Run(SplittingSampler.name, 0, ())
        shares = interval_shares(network, metric) if plan.program.intervals else np.zeros(0)
        return drive(SplittingSampler(plan, metric, shares, Precision.of(goal)), goal)
    except (NotReachedError, TooLargeError) as error:
        nothing_known = Verdict(-math.inf, math.inf, math.inf, 0.0, math.inf, str(error))
        return Run(SplittingSampler.name, 0, (nothing_known,), is_overruled=True)
    except KeyboardInterrupt:
        return Run(SplittingSampler.name, 0, (), interrupted=True)
