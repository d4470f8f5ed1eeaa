"""Planning the tilt for varying arrivals: where the servers fill, and any climb that follows."""

import dataclasses
import functools
import math

import numpy as np
from scipy import optimize

from ...engine.phases import changes_per_time
from ...model.chains import moves
from ...model.checks import Floats
from ...model.metrics import AbstractMetric, JointTail, Loss, OverflowBy, WorkloadAbove
from ...model.queue import Queue
from ...model.varying import MarkovModulated, Periodic
from ...theory.decay import BuildUp, log_factor
from ...theory.lundberg import lundberg
from ..opening import Cells, fine_at_both_ends
from ..overflow.given import departures, still_needed
from ..route import no_tilt
from ..tilted.ascent import Ascent
from ..tilted.base import MOST_STORED
from ..tilted.climb import MOST_FUTURE
from ..tilted.route import aim_for
from .chain import Favour, favour_for, perron
from .cycle import MOST_INTERVALS_AHEAD, cycle_cells, cycle_climb, with_climb
from .memory import VaryingMemory, poisson_like
from .sampler import Climbing, VaryingRoute

_MOST_OWN_TILTS = 8


def varying_route(queue: Queue, metric: AbstractMetric, tolerance: float, reach: float = 0.0) -> VaryingRoute:
    """The route for a relative bias under `tolerance`, and a past longer by `reach`. It may raise `InputError`."""
    arrivals = queue.arrivals
    if not isinstance(arrivals, MarkovModulated | Periodic):
        raise no_tilt("slotted arrivals have a tilt only with waiting_room=0")
    if isinstance(metric, WorkloadAbove | JointTail):
        raise no_tilt("the workload has a tilt only for independent gaps")
    memory = VaryingMemory(queue, [Loss() if isinstance(metric, OverflowBy) else metric], is_thin=True)
    time, climbing = memory.horizon(tolerance) + reach, None
    if isinstance(metric, OverflowBy):
        time, aimed = min(time, metric.t), _filling(poisson_like(queue))
        cells, favours, most = _ahead(queue, arrivals, aimed, metric, time)
    else:
        aimed, ascent = _aim(queue, metric, 1 / queue._mean_gap)
        if ascent:
            aimed, climbing, cells, favours, most = _climb(queue, arrivals, metric, ascent, tolerance)
        else:
            cells, favours, most = _steady(arrivals, aimed)
        if queue.waiting_room != 0 and not climbing:
            _refuse_long_overloads(queue, arrivals, most)

    changes = changes_per_time(arrivals) * time
    if isinstance(arrivals, MarkovModulated):
        changes += 6 * math.sqrt(changes * max(np.ptp(np.log(1e-300 - arrivals._generator.diagonal())), 1)) + 4
    customers = memory.customers(time, 0.01)
    if max(customers, most) > MOST_STORED or (climbing and climbing.future > MOST_FUTURE):
        raise no_tilt(
            f"it takes over {MOST_STORED:,} arrivals to fill the servers or {MOST_FUTURE:,} to build the queue"
        )
    return VaryingRoute(queue, metric, aimed, cells, favours, most, memory, changes + 3, customers, climbing)


def _filling(queue: Queue) -> BuildUp:
    return BuildUp(queue._gaps, queue.service, queue.servers)


def _aim(queue: Queue, metric: AbstractMetric, rate: float) -> tuple[BuildUp, Ascent | None]:
    """The aim and the climb that Poisson arrivals at `rate` would have."""
    alike = poisson_like(queue, rate)
    return aim_for(alike, metric, _filling(alike))


def _steady(
    arrivals: MarkovModulated | Periodic, aimed: BuildUp, log_gains: Floats | float = 0.0
) -> tuple[Cells, list[Favour], float]:
    """The cells, the chain's tilts, and the greatest mean number present. `log_gains` favours some phases further."""
    if isinstance(arrivals, Periodic):
        cells, most = cycle_cells(arrivals, aimed.tail, aimed.count)
        return cells, [], most
    with np.errstate(divide="ignore"):
        masses = np.log(arrivals._arrival_shares)
    # A rare phase needs no tilt to stay in, once time 0 is known to fall in it. So each gets a tilt of its own.
    phases = np.arange(masses.size)
    tilts = phases * (phases.size <= _MOST_OWN_TILTS)
    weights = (np.where(tilts == tilt, np.maximum(masses + log_gains, -1e4), -np.inf) for tilt in np.unique(tilts))
    favours = [favour_for(arrivals, aimed.tail, aimed.count, each) for each in weights]
    chances = np.array([_log_chance(favour, 1.0, aimed.count) for favour in favours])[tilts, phases] + log_gains
    return Cells(phases, masses, chances, tilts=tilts), favours, arrivals.rates.max() * aimed.tail.beyond[0]


def _log_chance(favour: Favour, part: Floats | float, count: Floats | float) -> Floats:
    """Chernoff's bound by phase, with a saddlepoint's factor, when only a `part` of the past can contribute."""
    factor = np.log1p(-math.expm1(-favour.theta) * np.sqrt(2 * np.pi * count))
    return np.minimum(favour.logs[0] * part - favour.theta * count - factor, 0)


def _ahead(
    queue: Queue, arrivals: MarkovModulated | Periodic, aimed: BuildUp, metric: OverflowBy, memory: float
) -> tuple[Cells, list[Favour], float]:
    """`_steady` for the arrivals between a given state and a horizon."""
    tail, needed = aimed.tail, functools.partial(still_needed, queue, metric)
    if isinstance(arrivals, Periodic):
        if metric.t > MOST_INTERVALS_AHEAD * arrivals.width:
            raise no_tilt(f"t spans over {MOST_INTERVALS_AHEAD:,} intervals")
        cells, most = cycle_cells(arrivals, tail, aimed.count, metric.t, needed)
        return cells, [], most

    # The chain gets a tilt for each of a few times. A cell uses that of the next such time.
    marks = np.geomspace(min(memory, queue.service.mean) / 30, memory, 10)
    marks = np.sort(np.concatenate([marks, np.resize(np.append(metric.t, departures(metric, 5)), 6)]))
    edges = np.union1d(fine_at_both_ends(metric.t, queue.service.mean / aimed.count / 4, 128), marks)
    with np.errstate(divide="ignore"):
        rates = np.log(arrivals._shares * arrivals.rates)
    favours = [favour_for(arrivals, tail, float(needed(mark * (1 - 1e-9))), rates, mark) for mark in marks]
    tilts: np.ndarray = np.searchsorted(marks, edges[1:])
    present = tail.beyond[0] - tail.excess(np.append(edges[1:], marks))
    parts, counts = present[: tilts.size] / present[tilts.size + tilts], needed(edges[:-1])
    chances = [_log_chance(favours[tilt], *rest) for tilt, *rest in zip(tilts, parts, counts, strict=True)]
    widths, times, tilts = (np.repeat(values, rates.size) for values in (np.diff(edges), edges[:-1], tilts))
    phases = np.arange(tilts.size) % rates.size
    cells = Cells(phases, rates[phases] + np.log(widths), np.ravel(chances), 0.0, widths, times, tilts)
    return cells, favours, arrivals.rates.max() * present.max()


def _log_factor(ascent: Ascent) -> float:
    """Of the speed-up of arrivals, of whom only the patient are favoured."""
    return float(log_factor(ascent.tilt.log_z, ascent.patience_hazards).mean())


def _climb(
    queue: Queue, arrivals: MarkovModulated | Periodic, metric: AbstractMetric, plain: Ascent, tolerance: float
) -> tuple[BuildUp, Climbing | None, Cells, list[Favour], float]:
    """Varying arrivals climb as Poisson ones would at some higher rate. Find it, and take that climb's tilt."""
    capacity, filling = queue.servers / queue.service.mean, _filling(poisson_like(queue))
    cells = _steady(arrivals, filling)[0] if isinstance(arrivals, Periodic) else None

    def tilt_at(log_slack: float) -> tuple[float, float, float]:
        tilt = lundberg(
            poisson_like(queue, capacity * -math.expm1(log_slack)),
            filling.growth,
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
        return with_climb(cells, cycle_climb(arrivals, cells, factor, drain))[0].log_total - exponent

    bounds = math.log(max(1 - arrivals.rates.max() / capacity, 1e-4)), math.log1p(-arrivals._mean_rate / capacity)
    slack = bounds[1]
    if bounds[0] < slack:
        slack = optimize.minimize_scalar(badness, bounds=bounds, options={"xatol": 1e-4}).x
    aimed, ascent = _aim(queue, metric, capacity * -math.expm1(slack))
    if ascent is None:
        return aimed, None, *_steady(arrivals, aimed)

    log, tilt = _log_factor(ascent), ascent.tilt
    rates, drain = arrivals.rates * math.exp(log), queue.servers * tilt.omega
    tilted: MarkovModulated | Periodic
    if isinstance(arrivals, Periodic):
        tilted, growth, log_shares = Periodic(rates, arrivals.width), 0.0, np.zeros(rates.size)
        cells, favours, most = _steady(arrivals, aimed)
        cells, needed = with_climb(cells, cycle_climb(arrivals, cells, math.exp(log), drain))
    else:
        growth, shares = perron(arrivals, math.exp(log))
        jumps, log_shares = moves(arrivals.generator) * shares / shares[:, None], np.log(shares)
        tilted, needed = MarkovModulated(rates, jumps - np.diag(jumps.sum(axis=1))), 0.0
        cells, favours, most = _steady(arrivals, aimed, log_shares)
    # The swings lend the climb more drift than Poisson arrivals at the equivalent rate have.
    speed = tilted._mean_rate if isinstance(tilted, MarkovModulated) else rates.max()
    own = tilt.mean / queue.servers - 1 / speed
    usual = max(
        tilt.mean / queue.servers - 1 / (capacity * -math.expm1(slack) * math.exp(log)), 1e-12 * queue._mean_gap
    )
    gain = max(own / usual, 1.0)
    ascent = dataclasses.replace(ascent, customers=ascent.customers / gain, settling=ascent.settling / gain**2)
    future = max(ascent.length(tolerance), 1.3 * needed * math.exp(log))
    return aimed, Climbing(ascent, tilted, log, growth, log_shares, future), cells, favours, most


def _refuse_long_overloads(queue: Queue, arrivals: MarkovModulated | Periodic, most_present: float) -> None:
    """A peak above the servers leaves a backlog that outlives it, which a tilt toward filling them would miss."""
    if isinstance(arrivals, MarkovModulated):
        lasting = -arrivals._generator.diagonal() * queue.service.mean < 2
        most_present = float(arrivals.rates[lasting].max(initial=0)) * queue.service.mean
    if most_present >= queue.servers:
        raise no_tilt(f"a peak load of {most_present:.6g} on {queue.servers:,} servers keeps them busy for too long")
