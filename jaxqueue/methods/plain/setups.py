"""Which process simulates a question."""

import math
from collections.abc import Sequence

import numpy as np

from ...engine.streams import make_keys
from ...model.checks import Floats
from ...model.metrics import AbstractMetric, OverflowBy
from ...model.network import Model, Network, as_network
from ...model.queue import Queue, fixed_queue
from ...process.slots import is_counted
from ...theory.shape import QueueShape
from ..limits import require_rows, simulated
from ..varying.warm_up import warm_up_bias_for
from .events import event_setup
from .recursion import horizon_setup, no_waiting_setup, steady_setup
from .sampler import PlainSampler, Setup
from .slots import slot_horizon_setup, slot_setup

_SHORT_RUN_TOLERANCE = 0.01
"""The spread of short runs is what matters, and it is far wider than this bias."""


def plain_sampler(
    queue: Model,
    metrics: Sequence[AbstractMetric],
    tolerance: float,
    budgets: Sequence[float] | None = None,
    *,
    measured: int | None = None,
) -> PlainSampler:
    """Plain simulation, warmed up for a relative bias under `tolerance`. A metric with a horizon comes alone.

    `measured` overrides the number of customers measured in each replication of a fixed `Queue`.
    """
    return PlainSampler(_setup(queue, metrics, tolerance, measured), metrics, budgets)


def _setup(queue: Model, metrics: Sequence[AbstractMetric], tolerance: float, measured: int | None) -> Setup:
    if isinstance(queue, Network) or queue.schedule:
        return event_setup(as_network(queue), metrics, tolerance)
    if isinstance(metrics[0], OverflowBy):
        return (slot_horizon_setup if is_counted(queue) else horizon_setup)(simulated(queue, metrics), metrics[0])
    if not any(metric.count for metric in metrics) and (
        queue.servers == 0 or QueueShape(queue).never_fills(queue.servers)
    ):
        return no_waiting_setup(queue, metrics, measured)
    queue = simulated(queue, metrics)
    if is_counted(queue) and measured is None and not any(metric.needs_each_customer for metric in metrics):
        return slot_setup(queue, metrics)
    require_rows(metrics)
    warm_up_bias = warm_up_bias_for(queue, metrics)
    return steady_setup(queue, metrics, warm_up_bias, warm_up_bias.warm_up(tolerance), measured=measured)


def short_run_values(queue: Queue, metric: AbstractMetric, customers: int, count: int, seed: int) -> Floats:
    """The metric as measured over just `customers` arrivals in steady state, `count` times over."""
    sampler = plain_sampler(fixed_queue(queue), [metric], _SHORT_RUN_TOLERANCE, measured=customers)
    chunks = [sampler.run(make_keys(seed), first) for first in range(0, count, sampler.width)]
    values = np.concatenate([outcomes["answers"][0] for _, outcomes in chunks])
    return values[:count] * math.exp(sampler.log_scale(0))
