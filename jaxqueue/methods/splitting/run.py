"""One question by splitting: a pilot, and then ensembles until the answer is precise."""

import math

import numpy as np

from ...engine.devices import on_host
from ...engine.driver import Goal, Run, drive
from ...engine.kernel import active_kernel
from ...engine.verdict import Verdict
from ...model.checks import InputError
from ...model.metrics import AbstractMetric
from ...model.metrics.occupancy import AbstractWorkloadShare
from ...model.network import Model, Network, as_network
from ...model.queue import Queue
from ...model.trace import Trace
from ...model.varying import Slotted
from .. import questions
from ..networks.questions import check, interval_shares
from .lengths import first_lengths
from .pilot import NotReachedError, Pilot
from .sampler import Precision, SplittingSampler, TooLargeError

_EVENT_SECONDS = 2e-7
"""Of one core in the kernel, resampling included: from 1e-7 to 4e-7 on the reference models."""
_WITHOUT_KERNEL = 50
"""How many times longer the JAX definition takes."""


def run_splitting(model: Model, metric: AbstractMetric, goal: Goal) -> Run:
    """Raises `InputError` for a question that splitting does not answer. One that it fails on says why."""
    network = _checked_network(model, metric)
    try:
        with on_host():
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


def ensemble_seconds(model: Model, metric: AbstractMetric, goal: Goal) -> float:
    """A guess at the time of one core for one ensemble. Infinite where splitting should not be chosen unasked.

    A `Trace` is random only between its blocks, which leaves little to split.
    """
    try:
        network = _checked_network(model, metric)
        has_trace = any(isinstance(kind.arrivals, Trace) for kind in network.classes.values())
        if has_trace or questions.has_infinite_variance(model, metric):
            return math.inf
        lengths, _ = first_lengths(network, metric)
    except InputError:
        return math.inf
    with on_host():
        slowness = _WITHOUT_KERNEL if active_kernel() == "jax" else 1
    return lengths.least_events(goal.rtol) * _EVENT_SECONDS * slowness


def _checked_network(model: Model, metric: AbstractMetric) -> Network:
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
    return network
