"""The fewest agents that answer a share of calls in time, for one interval taken to be in steady state."""

import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from scipy import special

from ..model.arrivals import Poisson
from ..model.checks import Floats, InputError
from ..model.laws import AbstractContinuousLaw, AbstractDiscreteLaw, AbstractLaw
from ..model.metrics import Abandonment, AbstractMetric, WaitAbove
from ..model.queue import MOST_SERVERS, Queue
from ..model.tail import tail_of
from ..search import Look, fewest
from ..series import step_estimate
from ..theory import log_erlang_c

_MOST_STATES = 2**22
"""Of Erlang A's queue, at 32 MB an array."""
_DEVIATIONS = 12
"""That queue's length is followed this many Poisson deviations past its mode, which leaves out about e^-72."""
_MARGIN_STATES = 60
"""And this many states more, for small means. Under a load of 1 it falls by e^-60 within 60 / (1 - load) states."""
_RTOLS = (0.05, 0.01)
"""A rough run settles most counts of agents, at a 25th of the cost of a fine one."""
_SECONDS_EACH = 10
"""For one run. A day has dozens of intervals, and an answer that is cut short still carries its error."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
"""Gauss's rule over the patience's law. The integrand is smooth, and each node is one more metric to estimate."""


@dataclasses.dataclass(frozen=True)
class Promise:
    """`service_level` of all calls offered are answered `within` that time. One that hangs up is not answered."""

    service_level: float
    within: float
    max_occupancy: float = 1.0
    patience: AbstractLaw | None = None
    seed: int = 0


@dataclasses.dataclass(frozen=True)
class Staffing:
    """What `agents` achieve. `error` is the half-width of a simulated service level's 95% interval."""

    agents: int
    service_level: float
    occupancy: float
    abandonment: float = 0.0
    error: float = 0.0


def fewest_agents(rate: float, service: AbstractLaw, promise: Promise) -> tuple[Staffing, bool]:
    """The staffing, and whether simulation error leaves it in doubt by an agent."""
    load = rate * service.mean
    if load == 0:
        return Staffing(0, 1.0, 0.0), False
    if load > MOST_SERVERS * promise.max_occupancy:
        raise InputError(f"a load of {load:.3g} erlangs needs more than {MOST_SERVERS:,} agents; check the units")
    # Fewer than this cannot do the work of the calls that must be answered.
    least = math.floor(load * (1 if promise.patience is None else promise.service_level) * (1 + 1e-12)) + 1
    by_formula = functools.cache(lambda agents: _erlang(rate, service.mean, agents, promise))
    agents = _search(by_formula, promise, least, math.floor(load) + 1)
    if service.is_exponential and (promise.patience is None or promise.patience.is_exponential):
        return by_formula(agents), False
    simulated = functools.cache(lambda agents: _simulated(rate, service, agents, promise))
    agents = _search(simulated, promise, least, agents)
    nearest = [simulated(count) for count in (agents - 1, agents) if count >= least]
    return nearest[-1], any(abs(each.service_level - promise.service_level) < each.error for each in nearest)


def with_shrinkage(agents: int, shrinkage: float) -> int:
    """Agents to schedule, when that share of them is away. In floats 21 / 0.7 is just over 30."""
    return math.ceil(agents / (1 - Fraction(shrinkage).limit_denominator(10**6)))


def _search(staffing: Callable[[int], Staffing], promise: Promise, least: int, guess: int) -> int:
    def look(agents: int) -> Look:
        found = staffing(agents)
        if found.occupancy > promise.max_occupancy * (1 + 1e-12):
            return Look(False, math.nan)
        excess = math.log(max(1 - found.service_level, 1e-12) / (1 - promise.service_level))
        return Look(found.service_level >= promise.service_level, excess)

    agents = fewest(look, least, MOST_SERVERS, max(guess, least), slope=-1 / math.sqrt(guess))
    if agents is None:
        raise InputError(f"more than {MOST_SERVERS:,} agents would be needed; check the units")
    return agents


def _erlang(rate: float, mean: float, agents: int, promise: Promise) -> Staffing:
    """Erlang C or, with patience, Erlang A.

    In Erlang A let r = agents * patience / mean. A caller with j ahead is answered with chance r / (r + j + 1), and
    then waits out j + 1 stages of rates (r + 1, ..., r + j + 1) / patience, whose sum has a beta law in exp(-time).
    """
    load = rate * mean
    if promise.patience is None:
        late = math.exp(log_erlang_c(load, agents) - (agents - load) * promise.within / mean)
        return Staffing(agents, 1 - late, load / agents)
    patience = promise.patience.mean
    ratio = agents * patience / mean
    callers = rate * patience
    states = max(callers - ratio, 0) + _DEVIATIONS * math.sqrt(callers) + _MARGIN_STATES
    if agents > load:
        states = min(states, _MARGIN_STATES / (1 - load / agents))
    shortest_queue = callers - ratio - _DEVIATIONS * math.sqrt(callers)
    if states > _MOST_STATES or shortest_queue > 10 * (agents / mean + rate) * promise.within + 100:
        # So overloaded that no one is answered in time.
        return Staffing(agents, 0.0, 1.0)
    ahead = np.arange(math.ceil(states))
    free = -np.cumsum(np.log(load / np.arange(agents, 0, -1)))
    logs = np.concatenate([free, [0.0], np.cumsum(np.log(callers / (ratio + ahead[1:])))])
    waiting = special.softmax(logs)[agents:]
    answered = ratio / (ratio + ahead + 1)
    in_time = special.betainc(ahead + 1, ratio + 1, -math.expm1(-promise.within / patience))
    abandonment = float(waiting @ ((ahead + 1) / (ratio + ahead + 1)))
    level = float(1 - waiting @ (1 - answered * in_time))
    return Staffing(agents, level, load * (1 - abandonment) / agents, abandonment)


def _simulated(rate: float, service: AbstractLaw, agents: int, promise: Promise) -> Staffing:
    """Roughly first, and finely only if the service level is then too close to call."""
    queue = Queue(Poisson(rate), service, agents, None, promise.patience)
    metrics, weights = _missed(promise)
    if promise.patience is not None:
        metrics = [*metrics, Abandonment()]
        weights = np.append(weights, 0)
    for rtol in _RTOLS:
        results = step_estimate(queue, metrics, rtol=rtol, seed=promise.seed, max_seconds=_SECONDS_EACH)
        values, highs = np.nan_to_num([[each.value, min(each.interval[1], 1)] for each in results]).T
        level = float(1 - weights @ values)
        error = float(weights @ (highs - values))
        if abs(level - promise.service_level) > 2 * error:
            break
    abandonment = 0.0 if promise.patience is None else float(values[-1])
    return Staffing(agents, level, min(queue.offered_load * (1 - abandonment) / agents, 1), abandonment, error)


def _missed(promise: Promise) -> tuple[list[AbstractMetric], Floats]:
    """The share not answered in time, as a weighted sum of metrics.

    It is those who wait too long and those who hang up sooner. A caller of patience x hangs up if its turn is further
    off than x, which has the chance WaitAbove(x) / P(patience > x). That is integrated over the patience's law.
    """
    patience = promise.patience
    within = promise.within
    if patience is not None and patience.support[1] <= within:
        return [Abandonment()], np.ones(1)
    if patience is None or patience.support[0] > within:
        return [WaitAbove(within)], np.ones(1)
    tail = tail_of(patience)
    sooner = -math.expm1(-tail.hazard(np.array([within]))[0])
    shares = sooner * (_NODES + 1) / 2
    probs = sooner * _WEIGHTS / 2
    if isinstance(patience, AbstractContinuousLaw):
        times = patience.inverse_hazard(-np.log1p(-shares))
    else:
        assert isinstance(patience, AbstractDiscreteLaw)
        values, atoms = patience.atoms()
        few = np.count_nonzero(values <= within) <= _NODES.size
        times = values[values <= within] if few else values[np.searchsorted(np.cumsum(atoms), shares)]
        probs = atoms[: times.size] if few else probs
    return [WaitAbove(time) for time in (within, *times)], np.append(1, probs * np.exp(tail.hazard(times)))
