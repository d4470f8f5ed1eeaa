"""Planning the tilt for varying arrivals: where the servers fill, and any climb that follows."""

import dataclasses
import math

import numpy as np
import scipy

from ...model.chains import moves
from ...model.metrics import AbstractMetric, Loss, OverflowBy
from ...model.queue import Queue
from ...model.varying import MarkovModulated, Periodic
from ...process.phases import changes_per_time
from ...theory.decay import BuildUp, log_factor
from ...theory.lundberg import lundberg
from ..method import no_tilt
from ..tilted.base import MOST_STORED
from ..tilted.long_queue import MOST_FUTURE
from ..tilted.plan import aim_for
from ..tilted.queue_build_up import QueueBuildUp
from .chain import perron
from .cycle import cycle_build_up, with_build_up
from .filling import Filling, filling_ahead, steady_filling
from .sampler import VaryingBuildUp, VaryingPlan
from .warm_up import VaryingWarmUpBias, poisson_like


def varying_route(queue: Queue, metric: AbstractMetric, tolerance: float, reach: float = 0.0) -> VaryingPlan:
    """The route for a relative bias under `tolerance`, and a past longer by `reach`. It may raise `InputError`."""
    arrivals = queue.arrivals
    if not isinstance(arrivals, MarkovModulated | Periodic):
        raise no_tilt("slotted arrivals have a tilt only with waiting_room=0")
    memory = VaryingWarmUpBias(queue, [Loss() if isinstance(metric, OverflowBy) else metric], is_thin=True)
    time, climbing = memory.horizon(tolerance) + reach, None
    if isinstance(metric, OverflowBy):
        time, aimed = min(time, metric.t), _build_up(poisson_like(queue))
        filling = filling_ahead(queue, arrivals, aimed, metric, time)
    else:
        aimed, ascent = _aim(queue, metric, 1 / queue.mean_gap)
        if ascent:
            aimed, climbing, filling = _climb(queue, arrivals, metric, ascent, tolerance)
        else:
            filling = steady_filling(queue, arrivals, aimed)
        if queue.waiting_room != 0 and not climbing:
            _refuse_long_overloads(queue, arrivals, filling.most)

    changes = changes_per_time(arrivals) * time
    if isinstance(arrivals, MarkovModulated):
        changes += 6 * math.sqrt(changes * max(np.ptp(np.log(1e-300 - arrivals.balanced_generator.diagonal())), 1)) + 4
    customers = memory.customers(time, 0.01)
    if max(customers, filling.most) > MOST_STORED or (climbing and climbing.future > MOST_FUTURE):
        raise no_tilt(
            f"it takes over {MOST_STORED:,} arrivals to fill the servers or {MOST_FUTURE:,} to build the queue"
        )
    return VaryingPlan(queue, metric, aimed, filling, memory, changes + 3, customers, climbing)


def _build_up(queue: Queue) -> BuildUp:
    return BuildUp(queue.gaps, queue.service, queue.servers)


def _aim(queue: Queue, metric: AbstractMetric, rate: float) -> tuple[BuildUp, QueueBuildUp | None]:
    """The aim and the climb that Poisson arrivals at `rate` would have."""
    alike = poisson_like(queue, rate)
    return aim_for(alike, metric, _build_up(alike))


def _log_factor(ascent: QueueBuildUp) -> float:
    """Of the speed-up of arrivals, of whom only the patient are favoured."""
    return float(log_factor(ascent.tilt.log_z, ascent.patience_hazards).mean())


def _climb(
    queue: Queue, arrivals: MarkovModulated | Periodic, metric: AbstractMetric, plain: QueueBuildUp, tolerance: float
) -> tuple[BuildUp, VaryingBuildUp | None, Filling]:
    """Varying arrivals climb as Poisson ones would at some higher rate. Find it, and take that climb's tilt."""
    capacity, build_up = queue.servers / queue.service.mean, _build_up(poisson_like(queue))
    cells = steady_filling(queue, arrivals, build_up).cells if isinstance(arrivals, Periodic) else None

    def tilt_at(log_slack: float) -> tuple[float, float, float]:
        tilt = lundberg(
            poisson_like(queue, capacity * -math.expm1(log_slack)),
            build_up.growth,
            plain.tilt.cap,
            float(plain.patience_hazards.mean()),
        )
        factor, drain = math.exp(_log_factor(dataclasses.replace(plain, tilt=tilt))), queue.servers * tilt.omega
        return factor, drain, drain * plain.wait if plain.waiting is None else tilt.log_z * plain.waiting

    def badness(log_slack: float) -> float:
        factor, drain, exponent = tilt_at(log_slack)
        if isinstance(arrivals, MarkovModulated):
            return abs(perron(arrivals, factor)[0] / drain - 1)
        assert cells is not None
        return with_build_up(cells, cycle_build_up(arrivals, cells, factor, drain))[0].log_total - exponent

    bounds = math.log(max(1 - arrivals.rates.max() / capacity, 1e-4)), math.log1p(-arrivals.mean_rate / capacity)
    slack = bounds[1]
    if bounds[0] < slack:
        slack = scipy.optimize.minimize_scalar(badness, bounds=bounds, options={"xatol": 1e-4}).x
    aimed, ascent = _aim(queue, metric, capacity * -math.expm1(slack))
    if ascent is None:
        return aimed, None, steady_filling(queue, arrivals, aimed)

    log, tilt = _log_factor(ascent), ascent.tilt
    rates, drain = arrivals.rates * math.exp(log), queue.servers * tilt.omega
    tilted: MarkovModulated | Periodic
    if isinstance(arrivals, Periodic):
        tilted, growth, log_shares = Periodic(rates, arrivals.width), 0.0, np.zeros(rates.size)
        filling = steady_filling(queue, arrivals, aimed)
        cells, needed = with_build_up(filling.cells, cycle_build_up(arrivals, filling.cells, math.exp(log), drain))
        filling = filling._replace(cells=cells)
    else:
        growth, shares = perron(arrivals, math.exp(log))
        jumps, log_shares = moves(arrivals.generator) * shares / shares[:, None], np.log(shares)
        tilted, needed = MarkovModulated(rates, jumps - np.diag(jumps.sum(axis=1))), 0.0
        filling = steady_filling(queue, arrivals, aimed, log_shares)
    # The swings lend the climb more drift than Poisson arrivals at the equivalent rate have.
    speed = tilted.mean_rate if isinstance(tilted, MarkovModulated) else rates.max()
    own = tilt.mean / queue.servers - 1 / speed
    usual = max(tilt.mean / queue.servers - 1 / (capacity * -math.expm1(slack) * math.exp(log)), 1e-12 * queue.mean_gap)
    gain = max(own / usual, 1.0)
    ascent = dataclasses.replace(ascent, customers=ascent.customers / gain, settling=ascent.settling / gain**2)
    future = max(ascent.length(tolerance), 1.3 * needed * math.exp(log))
    return aimed, VaryingBuildUp(ascent, tilted, log, growth, log_shares, future), filling


def _refuse_long_overloads(queue: Queue, arrivals: MarkovModulated | Periodic, most_present: float) -> None:
    """A peak above the servers leaves a backlog that outlives it, which a tilt toward filling them would miss."""
    if isinstance(arrivals, MarkovModulated):
        lasting = -arrivals.balanced_generator.diagonal() * queue.service.mean < 2
        most_present = float(arrivals.rates[lasting].max(initial=0)) * queue.service.mean
    if most_present >= queue.servers:
        raise no_tilt(f"a peak load of {most_present:.6g} on {queue.servers:,} servers keeps them busy for too long")
