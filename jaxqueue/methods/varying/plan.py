"""Planning the tilt for varying arrivals: where the servers fill, and any build-up of a queue that follows."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...model.chains import moves
from ...model.metrics import AbstractMetric, Loss, OverflowBy
from ...model.queue import Queue
from ...model.varying import MarkovModulated, Periodic
from ...process.blocks import BLOCK
from ...process.phases import changes_per_time
from ...theory.decay import BuildUp, log_factor
from ...theory.lundberg import lundberg
from ...theory.stand_ins import poisson_like
from ..method import AbstractPlan, Method, NoTiltError, Unsupported
from ..occupancy import Grid, OccupancySampler
from ..overflow import can_overflow_by_tilt
from ..tilted.plan import MOST_RARITY, SHORT_PAST, TILTED_METRICS, aim_for, require_storable
from ..tilted.queue_build_up import QueueBuildUp
from .chain import perron
from .cycle import cycle_build_up, with_build_up
from .filling import Filling, filling_ahead, steady_filling
from .sampler import VaryingBuildUp, VaryingLayout, VaryingSampler
from .warm_up import VaryingWarmUpBias

_STEP = 20
"""The cost of a customer of the past, in plain ones."""
_VARIANCE = 4
_LONG_QUEUE_VARIANCE = 20
_CLUSTER = 8
"""Guesses at the variance over the squared mean, and at how many events come together in plain simulation."""
_LEAST_SLACK = 1e-4
"""The equivalent Poisson rate stays this share under the capacity, at which there would be no tilt."""
_SPARE_FUTURE = 1.3
"""The buffer for a build-up within one peak, over its mean length."""
_LASTING_PHASE = 2
"""A phase with fewer than this many changes in a mean service lasts long enough to overload the servers."""


@dataclasses.dataclass(frozen=True)
class VaryingPlan(AbstractPlan):
    layout: VaryingLayout
    tolerance: float

    @property
    def cost(self) -> float:
        layout = self.layout
        drawn = (
            layout.customers + layout.filling.most + layout.stays + (layout.build_up.future if layout.build_up else 0)
        )
        return _STEP * drawn * (_LONG_QUEUE_VARIANCE if layout.build_up else _VARIANCE)

    @property
    def plain_cost(self) -> float:
        layout = self.layout
        each = _CLUSTER if layout.metric.is_steady_state else layout.metric.threshold / layout.queue.mean_gap + BLOCK
        return math.exp(min(-layout.filling.cells.log_total, MOST_RARITY)) * each

    @property
    def is_last_resort(self) -> bool:
        return self.layout.build_up is not None

    def sampler(self, sharing: Sequence[Any] = ()) -> VaryingSampler:
        return VaryingSampler(self.layout)

    def occupancy_sampler(self, step: float, points: int) -> OccupancySampler:
        grid = Grid(step, points)
        return OccupancySampler(VaryingSampler(_layout(self.layout.queue, Loss(), self.tolerance, grid.span)), grid)


def _varying_plan(queue: Queue, metric: AbstractMetric, tolerance: float) -> VaryingPlan | Unsupported:
    if not (metric.is_steady_state or can_overflow_by_tilt(queue)):
        return Unsupported("OverflowBy has a tilt only with a server, some service and waiting_room=0")
    return VaryingPlan(_layout(queue, metric, tolerance), tolerance)


VARYING_TILT = Method(
    (*TILTED_METRICS, OverflowBy), lambda queue: type(queue.arrivals) in (MarkovModulated, Periodic), _varying_plan
)


def _layout(queue: Queue, metric: AbstractMetric, tolerance: float, reach: float = 0.0) -> VaryingLayout:
    """For a relative bias under `tolerance`, and a past longer by `reach`."""
    arrivals = queue.arrivals
    assert isinstance(arrivals, MarkovModulated | Periodic)
    warm_up_bias = VaryingWarmUpBias(queue, [metric if metric.is_steady_state else Loss()], is_thin=True)
    time = warm_up_bias.horizon(tolerance) + reach
    build_up = None
    if isinstance(metric, OverflowBy):
        time = min(time, metric.t)
        aimed = _filling_servers(poisson_like(queue))
        filling = filling_ahead(queue, arrivals, aimed, metric, time)
    else:
        aimed, at_mean_rate = _aim(queue, metric, 1 / queue.mean_gap)
        if at_mean_rate:
            aimed, build_up, filling = _with_long_queue(queue, arrivals, metric, at_mean_rate, tolerance)
        else:
            filling = steady_filling(queue, arrivals, aimed)
        if queue.waiting_room != 0 and not build_up:
            _refuse_long_overloads(queue, arrivals, filling.most)

    changes = changes_per_time(arrivals) * time
    if isinstance(arrivals, MarkovModulated):
        # Six deviations of the number of changes, which varies the more as the phases' lengths differ.
        unevenness = max(np.ptp(np.log(1e-300 - arrivals.balanced_generator.diagonal())), 1)
        changes += 6 * math.sqrt(changes * unevenness) + 4
    customers = warm_up_bias.customers(time, SHORT_PAST)
    require_storable(max(customers, filling.most), build_up.future if build_up else 0)
    # The stays at either end are cut short, and one more covers rounding.
    return VaryingLayout(queue, metric, aimed, filling, warm_up_bias, changes + 3, customers, build_up)


def _filling_servers(queue: Queue) -> BuildUp:
    return BuildUp(queue.gaps, queue.service, queue.servers)


def _aim(queue: Queue, metric: AbstractMetric, rate: float) -> tuple[BuildUp, QueueBuildUp | None]:
    """The aim and the queue's build-up that Poisson arrivals at `rate` would have."""
    alike = poisson_like(queue, rate)
    return aim_for(alike, metric, _filling_servers(alike))


def _log_factor(build_up: QueueBuildUp) -> float:
    """Of the speed-up of arrivals, of whom only the patient are favoured."""
    return float(log_factor(build_up.tilt.log_z, build_up.patience_hazards).mean())


class _Aimed(NamedTuple):
    aimed: BuildUp
    build_up: VaryingBuildUp | None
    filling: Filling


def _equivalent_rate(queue: Queue, arrivals: MarkovModulated | Periodic, plain: QueueBuildUp) -> float:
    """Varying arrivals build up a queue as Poisson ones would at some rate above their mean. This finds that rate."""
    capacity = queue.servers / queue.service.mean
    filling = _filling_servers(poisson_like(queue))
    cells = steady_filling(queue, arrivals, filling).cells if isinstance(arrivals, Periodic) else None

    def badness(log_slack: float) -> float:
        alike = poisson_like(queue, capacity * -math.expm1(log_slack))
        tilt = lundberg(alike, filling.growth, plain.tilt.cap, float(plain.patience_hazards.mean()))
        factor = math.exp(_log_factor(dataclasses.replace(plain, tilt=tilt)))
        drain = queue.servers * tilt.omega
        if isinstance(arrivals, MarkovModulated):
            growth, _ = perron(arrivals, factor)
            return abs(growth / drain - 1)
        # For a cycle, the best tilt is the one with the least Chernoff bound.
        assert cells is not None
        exponent = drain * plain.wait if plain.waiting is None else tilt.log_z * plain.waiting
        built_up, _ = with_build_up(cells, cycle_build_up(arrivals, cells, factor, drain))
        return built_up.log_total - exponent

    at_peak = math.log(max(1 - arrivals.rates.max() / capacity, _LEAST_SLACK))
    log_slack = at_mean = math.log1p(-arrivals.mean_rate / capacity)
    if at_peak < at_mean:
        log_slack = scipy.optimize.minimize_scalar(badness, bounds=(at_peak, at_mean), options={"xatol": 1e-4}).x
    return float(capacity * -math.expm1(log_slack))


def _with_long_queue(
    queue: Queue, arrivals: MarkovModulated | Periodic, metric: AbstractMetric, plain: QueueBuildUp, tolerance: float
) -> _Aimed:
    """The tilt of Poisson arrivals at the equivalent rate, carried over to the phases."""
    rate = _equivalent_rate(queue, arrivals, plain)
    aimed, of_queue = _aim(queue, metric, rate)
    if of_queue is None:
        return _Aimed(aimed, None, steady_filling(queue, arrivals, aimed))

    log_speed_up = _log_factor(of_queue)
    factor = math.exp(log_speed_up)
    rates = arrivals.rates * factor
    tilted: MarkovModulated | Periodic
    if isinstance(arrivals, Periodic):
        tilted = Periodic(rates, arrivals.width)
        growth = 0.0
        log_shares = np.zeros(rates.size)
        filling = steady_filling(queue, arrivals, aimed)
        drain = queue.servers * of_queue.tilt.omega
        cells, needed = with_build_up(filling.cells, cycle_build_up(arrivals, filling.cells, factor, drain))
        filling = filling._replace(cells=cells)
        speed = rates.max()
    else:
        growth, shares = perron(arrivals, factor)
        jumps = moves(arrivals.generator) * shares / shares[:, None]
        tilted = MarkovModulated(rates, jumps - np.diag(jumps.sum(axis=1)))
        log_shares = np.log(shares)
        filling = steady_filling(queue, arrivals, aimed, log_shares)
        needed = 0.0
        speed = tilted.mean_rate
    # The swings lend the queue more drift than Poisson arrivals at the equivalent rate have.
    work = of_queue.tilt.mean / queue.servers
    gain = max((work - 1 / speed) / max(work - 1 / (rate * factor), 1e-12 * queue.mean_gap), 1.0)
    of_queue = dataclasses.replace(of_queue, customers=of_queue.customers / gain, settling=of_queue.settling / gain**2)
    future = max(of_queue.length(tolerance), _SPARE_FUTURE * needed * factor)
    return _Aimed(aimed, VaryingBuildUp(of_queue, tilted, log_speed_up, growth, log_shares, future), filling)


def _refuse_long_overloads(queue: Queue, arrivals: MarkovModulated | Periodic, most_present: float) -> None:
    """A peak above the servers leaves a backlog that outlives it, which a tilt toward filling them would miss."""
    if isinstance(arrivals, MarkovModulated):
        lasting = -arrivals.balanced_generator.diagonal() * queue.service.mean < _LASTING_PHASE
        most_present = float(arrivals.rates[lasting].max(initial=0)) * queue.service.mean
    if most_present >= queue.servers:
        raise NoTiltError(
            f"a peak load of {most_present:.6g} on {queue.servers:,} servers keeps them busy for too long"
        )
