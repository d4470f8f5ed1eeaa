"""Steady state with Poisson arrivals and exponential service: Erlang C, Erlang A, and any law of patience.

The number of agents n may be fractional. Whole numbers enter only through the weight of the states with an agent
free, which the incomplete gamma function extends to all n > 0.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...model.checks import Floats
from ...model.laws import AbstractDiscreteLaw
from .promise import Promise

_MOST_STATES = 2**22
"""Of Erlang A's queue, at 32 MB an array."""
_DEVIATIONS = 12
"""That queue's length is followed this many Poisson deviations past its mode, which leaves out about e^-72."""
_MARGIN_STATES = 60
"""And this many states more, for small means. Under a load of 1 it falls by e^-60 within 60 / (1 - load) states."""
_WAITS = np.geomspace(1e-7, 1e4, 2500)
"""Offered waits, in mean patiences, in steps of 1%. Between them the density is taken as an exponential."""
_MOST_ATOMS = 1000


class Steady(NamedTuple):
    """The shares of calls that are answered in time, and that hang up."""

    service_level: float
    abandonment: float = 0.0


def erlang(rate: float, mean: float, agents: float, promise: Promise) -> Steady:
    load = rate * mean
    if promise.patience is not None:
        return (_erlang_a if promise.patience.is_exponential else _any_patience)(rate, mean, agents, promise)
    if agents <= load:
        return Steady(0.0)
    delayed = special.expit(-_log_free(load, agents) - math.log1p(-load / agents))
    return Steady(1 - delayed * math.exp(-(agents - load) * promise.within / mean))


def _log_free(load: float, agents: float) -> float:
    """Log of P(fewer than n present) / P(n present), which is n e^a a^-n Gamma(n, a) for a load a."""
    upper = special.gammaincc(agents, load)
    if upper < 1e-280:
        # So far past n that the terms are geometric.
        return math.log(agents / (load - agents + 1))
    return float(load - agents * math.log(load) + special.gammaln(agents + 1) + math.log(upper))


def _erlang_a(rate: float, mean: float, agents: float, promise: Promise) -> Steady:
    """Let r = agents * patience / mean. A caller with j ahead is answered with chance r / (r + j + 1), and then waits
    out j + 1 stages of rates (r + 1, ..., r + j + 1) / patience, whose sum has a beta law in exp(-time).
    """
    assert promise.patience is not None
    load = rate * mean
    patience = promise.patience.mean
    ratio = agents * patience / mean
    callers = rate * patience
    states = max(callers - ratio, 0) + _DEVIATIONS * math.sqrt(callers) + _MARGIN_STATES
    if agents > load:
        states = min(states, _MARGIN_STATES / (1 - load / agents))
    shortest_queue = callers - ratio - _DEVIATIONS * math.sqrt(callers)
    if states > _MOST_STATES or shortest_queue > 10 * (agents / mean + rate) * promise.within + 100:
        # So overloaded that no one is answered in time.
        return Steady(0.0, max(1 - agents / load, 0.0))
    ahead = np.arange(math.ceil(states))
    logs = np.concatenate([[_log_free(load, agents), 0.0], np.cumsum(np.log(callers / (ratio + ahead[1:])))])
    waiting = special.softmax(logs)[1:]
    answered = ratio / (ratio + ahead + 1)
    in_time = special.betainc(ahead + 1, ratio + 1, -math.expm1(-promise.within / patience))
    return Steady(float(1 - waiting @ (1 - answered * in_time)), float(waiting @ ((ahead + 1) / (ratio + ahead + 1))))


class _Cells(NamedTuple):
    """Cells of the offered wait x. `staying` is P(patience > x) in each, and `areas` its integral up to each edge."""

    edges: Floats
    widths: Floats
    staying: Floats
    areas: Floats


@functools.lru_cache(maxsize=8)
def _cells(promise: Promise) -> _Cells:
    patience = promise.patience
    assert patience is not None
    atoms = patience.atoms()[0] if isinstance(patience, AbstractDiscreteLaw) else np.zeros(0)
    edges = np.unique([0, promise.within, *(_WAITS * patience.mean), *atoms[:: 1 + atoms.size // _MOST_ATOMS]])
    widths = np.diff(edges)
    staying = np.exp(patience.log_survival(edges[:-1] + widths / 2))
    return _Cells(edges, widths, staying, np.append(0, np.cumsum(staying * widths)))


def _any_patience(rate: float, mean: float, agents: float, promise: Promise) -> Steady:
    """M/M/n+G. Over P(n present), the offered wait has the density n mu exp(rate H(x) - n mu x), where H is the
    integral of P(patience > x). See Baccelli and Hebuterne, "On queues with impatient customers", 1981.
    """
    cells = _cells(promise)
    finishing = agents / mean
    exponents = rate * cells.areas - finishing * cells.edges
    log_free = _log_free(rate * mean, agents)
    peak = max(exponents.max(), log_free)
    highest = np.maximum(exponents[:-1], exponents[1:]) - peak
    masses = finishing * cells.widths * np.exp(highest) * special.exprel(-abs(np.diff(exponents)))
    free = math.exp(log_free - peak)
    total = free + masses.sum()
    in_time = cells.edges[1:] <= promise.within
    answered = free + masses[in_time] @ cells.staying[in_time]
    return Steady(float(answered / total), float(masses @ (1 - cells.staying) / total))
