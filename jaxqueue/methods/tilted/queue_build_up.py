"""Planning the build-up of a long queue: its tilts, how many customers it takes and how rare it is."""

import dataclasses
import math

import numpy as np

from ...model.checks import Floats
from ...model.metrics import Abandonment, AbstractMetric, InSystemAtLeast, Loss, WaitAbove
from ...model.queue import Queue
from ...model.tail import tail_of
from ...theory.decay import log_factor
from ...theory.growth import Growth
from ...theory.lundberg import Lundberg, farthest_service, lundberg
from ...theory.relaxation import bulk_scv, survival

_STEPS = 16


@dataclasses.dataclass(frozen=True)
class QueueBuildUp:
    """The climb is cut into equal steps of the wait. Each array has an entry for each step."""

    wait: float
    waiting: float | None
    """The top is this many waiting, or if None a wait of `wait`."""
    duration: float
    tilt: Lundberg
    patience_hazards: Floats
    """Arrivals are favoured if their patience passes this, which is about the wait that they meet."""
    etas: Floats
    customers: Floats
    settling: float
    """The number of customers over which the tilted drift outweighs the noise."""
    exponent: float
    """Minus the log chance of the climb, once all servers are busy."""
    is_light: bool
    """Whether the service tail is light enough for the tilt to need no cap."""

    def length(self, tolerance: float) -> float:
        """Customers enough for all but a share `tolerance` of climbs, taken as Brownian, with a fifth to spare."""
        usual, slack = float(self.customers.sum()), self.settling * max(-math.log(tolerance) - 3, 2)
        return 1.25 * (usual + slack + math.sqrt(slack**2 + 2 * usual * slack) + 16)


def queue_build_up_for(queue: Queue, metric: AbstractMetric, growth: Growth) -> QueueBuildUp | None:
    """The build-up that `metric` needs after all servers are busy, or None if it needs none."""
    each = queue.service.mean / queue.servers
    if isinstance(metric, Loss | InSystemAtLeast):
        waiting = queue.waiting_room if isinstance(metric, Loss) else metric.k - 1 - queue.servers
        if waiting is None or waiting <= 0:
            return None
        return _ascent(queue, growth, waiting * each, waiting)
    if isinstance(metric, WaitAbove):
        wait = metric.t
    else:
        wait = _likeliest_abandoned_wait(queue, growth) if isinstance(metric, Abandonment) else 0.0
    return _ascent(queue, growth, wait, None) if wait else None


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


def _ascent(queue: Queue, growth: Growth, wait: float, waiting: float | None) -> QueueBuildUp:
    """The climb to a `wait`, or to a number `waiting`, for which `wait` is the usual time to serve them."""
    servers, gap, farthest = queue.servers, queue.gaps.mean, farthest_service(queue)
    progress = (np.arange(_STEPS) + 0.5) / _STEPS
    waits_met = wait * (progress if waiting is None else np.minimum(progress, 1 - progress))
    duration, is_light = 0.0, True
    # The cap and the waits met depend on how long the climb takes, which depends on them.
    for _ in range(3):
        hazards = -np.log(np.maximum(survival(queue.patience, waits_met), 1e-9))
        if is_light:
            tilt = lundberg(queue, growth, farthest, float(hazards.mean()))
            is_light = bool(tilt.far_share < 1e-3 or queue.service.support[1] <= farthest * (1 + 1e-9))
        if not is_light:
            # No service need outlast the whole climb, or hold more work than the whole queue.
            cap = min(duration + wait, servers * wait) + 4 * queue.service.mean
            tilt = lundberg(queue, growth, min(cap, farthest), float(hazards.mean()))
        factors = log_factor(tilt.log_z, hazards)
        gaps, staying = gap / growth.rate(factors), np.exp(tilt.log_z - hazards - factors)
        work = staying * tilt.mean / servers
        drifts = np.maximum(work - gaps, max(0.2 * (work - gaps).max(), 1e-6 * gap))
        top = wait if waiting is None else waiting * tilt.mean / servers
        customers = top / _STEPS / drifts
        times = customers * gaps
        duration = float(times.sum())
        if waiting is not None:
            # To count in a full queue, a customer need only stay until it fills.
            waits_met = np.minimum(top * progress, duration - np.cumsum(times) + times / 2)
    noise = staying * (tilt.variance + (1 - staying) * tilt.mean**2) / servers**2 + bulk_scv(queue.gaps) * gaps**2
    exponent = servers * tilt.omega * wait if waiting is None else tilt.log_z * waiting
    settling = float(np.mean(noise / drifts**2))
    return QueueBuildUp(
        wait, waiting, duration, tilt, hazards, growth.eta(factors), customers, settling, exponent, is_light
    )
