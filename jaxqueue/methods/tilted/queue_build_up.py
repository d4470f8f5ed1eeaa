"""Planning the build-up of a long queue: its tilts, how many customers it takes and how rare it is.

Once all n servers are busy, the wait moves as a random walk with steps service / n - gap. Importance sampling under
the Cramer-Lundberg tilt (`theory.lundberg`) turns its drift upward. This module follows that walk's fluid path. It only
shapes the proposal and sizes a buffer, so its approximations cost variance or time.
"""

import dataclasses
import math

import numpy as np

from ...model.checks import Floats
from ...model.metrics import Abandonment, AbstractMetric, Loss
from ...model.queue import Queue
from ...model.tail import tail_of
from ...theory.decay import log_factor
from ...theory.growth import Growth
from ...theory.lundberg import Lundberg, farthest_service, lundberg
from ...theory.relaxation import bulk_scv, survival

_STEPS = 16
"""The drift depends on the wait only through patience, and smoothly, so a few steps follow it."""
_ROUNDS = 3
"""Of the fixed point between the build-up's duration and its tilt. It need not converge, since any tilt is valid."""
_SPARE = 1.25
"""Leaves the last fifth of the buffer nearly unused. A run whose answer comes from there asks for a longer one."""
_LIGHT_FAR_SHARE = 1e-3
"""A tail is light if under this share of the tilted mean comes from the far half of the law's table."""
_LEAST_DRIFT_SHARE = 0.2
"""Of the greatest drift. Where the fluid path would stall, noise carries the walk on, so no step takes for ever."""


@dataclasses.dataclass(frozen=True)
class QueueBuildUp:
    """The build-up is cut into equal steps of the wait. Each array has an entry for each step."""

    wait: float
    waiting: float | None
    """The top is this many waiting, or if None a wait of `wait`."""
    duration: float
    """The time that it usually takes."""
    tilt: Lundberg
    patience_hazards: Floats
    """Arrivals are favoured if their patience passes this, which is about the wait that they meet."""
    etas: Floats
    """The gaps are tilted by exp(-eta gap), in mean gaps."""
    customers: Floats
    """How many arrive in each step."""
    settling: float
    """The number of customers over which the tilted drift outweighs the noise."""
    exponent: float
    """Minus the log chance of the build-up, once all servers are busy."""
    is_light: bool
    """Whether the service tail is light enough for the tilt to need no cap."""

    def length(self, tolerance: float) -> float:
        """Customers enough for all but a share `tolerance` of build-ups, with a fifth to spare.

        A Brownian walk is still short of the top after n steps with chance about exp(-z^2 / 2), where
        z^2 = (n - usual)^2 / (n settling). That is solved for n. The Gaussian tail's own factor is taken as e^-3.
        """
        usual = float(self.customers.sum())
        slack = self.settling * max(-math.log(tolerance) - 3, 2)
        return _SPARE * (usual + slack + math.sqrt(slack**2 + 2 * usual * slack) + 16)


def queue_build_up_for(queue: Queue, metric: AbstractMetric, growth: Growth) -> QueueBuildUp | None:
    """The build-up that `metric` needs after all servers are busy, or None if it needs none."""
    between_departures = queue.service.mean / queue.servers
    if metric.count or isinstance(metric, Loss):
        waiting = metric.count - 1 - queue.servers if metric.count else queue.waiting_room
        if waiting is None or waiting <= 0:
            return None
        return _build_up_to(queue, growth, waiting * between_departures, waiting)
    wait = _likeliest_abandoned_wait(queue, growth) if isinstance(metric, Abandonment) else metric.threshold
    return _build_up_to(queue, growth, wait, None) if wait else None


def _likeliest_abandoned_wait(queue: Queue, growth: Growth) -> float:
    """Longer waits are rarer but likelier to outlast a customer's patience."""
    assert queue.patience is not None
    if queue.patience.mean == 0:
        return 0.0
    tail = tail_of(queue.patience)
    cap = min(farthest_service(queue), queue.patience.mean + 8 * queue.service.mean)
    staying = np.exp(-tail.hazard(tail.ages))
    # Those who give up add to the rate at which the chance of a wait falls, by their own rate of arrival.
    given_up = (tail.ages - (tail.beyond[0] - tail.beyond)) / queue.gaps.mean
    with np.errstate(divide="ignore"):
        logs = np.log1p(-staying) - queue.servers * lundberg(queue, growth, cap).omega * tail.ages - given_up
    return float(tail.ages[np.argmax(logs)])


def _build_up_to(queue: Queue, growth: Growth, wait: float, waiting: float | None) -> QueueBuildUp:
    """The build-up to a `wait`, or to a number `waiting`, for which `wait` is the usual time to serve them."""
    servers = queue.servers
    gap = queue.gaps.mean
    farthest = farthest_service(queue)
    progress = (np.arange(_STEPS) + 0.5) / _STEPS
    waits_met = wait * (progress if waiting is None else np.minimum(progress, 1 - progress))
    duration = 0.0
    is_light = True
    # The cap and the waits met depend on how long the build-up takes, which depends on them.
    for _ in range(_ROUNDS):
        hazards = -np.log(np.maximum(survival(queue.patience, waits_met), 1e-9))
        if is_light:
            tilt = lundberg(queue, growth, farthest, float(hazards.mean()))
            is_light = bool(tilt.far_share < _LIGHT_FAR_SHARE or queue.service.support[1] <= farthest * (1 + 1e-9))
        if not is_light:
            # No service need outlast the whole build-up, or hold more work than the whole queue, by much.
            cap = min(duration + wait, servers * wait) + 4 * queue.service.mean
            tilt = lundberg(queue, growth, min(cap, farthest), float(hazards.mean()))
        factors = log_factor(tilt.log_z, hazards)
        gaps = gap / growth.rate(factors)
        staying = np.exp(tilt.log_z - hazards - factors)
        work = staying * tilt.mean / servers
        drifts = np.maximum(work - gaps, max(_LEAST_DRIFT_SHARE * (work - gaps).max(), 1e-6 * gap))
        top = wait if waiting is None else waiting * tilt.mean / servers
        customers = top / _STEPS / drifts
        times = customers * gaps
        duration = float(times.sum())
        if waiting is not None:
            # To count in a full queue, a customer need only stay until it fills.
            waits_met = np.minimum(top * progress, duration - np.cumsum(times) + times / 2)
    variances = staying * (tilt.variance + (1 - staying) * tilt.mean**2) / servers**2 + bulk_scv(queue.gaps) * gaps**2
    return QueueBuildUp(
        wait=wait,
        waiting=waiting,
        duration=duration,
        tilt=tilt,
        patience_hazards=hazards,
        etas=growth.eta(factors),
        customers=customers,
        settling=float(np.mean(variances / drifts**2)),
        exponent=servers * tilt.omega * wait if waiting is None else tilt.log_z * waiting,
        is_light=is_light,
    )
