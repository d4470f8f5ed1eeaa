"""A bound on what is lost by cutting short the supremum of arrivals less the renewals of n busy servers.

For tilts with E exp(-eta gap) = exp(-theta), Chernoff's bound gives

    P(A(t') - sum N_i(t) >= x) <= exp(eta t' - theta (x - 1)) (E exp(-theta N(t)))^n.

That last mean is the chance that a geometric number of services, after what is left of one, outlasts t. Either one of
them passes a cap, or Lundberg's inequality applies to the capped ones. The best cap and tilt are taken for each stretch
of time, and the stretches are summed. No exponential moment is needed, and a power tail gets its right order.
"""

import itertools
import math

import numpy as np

from ..model.checks import Floats
from ..model.laws import AbstractLaw
from ..model.pieces import pieces_of
from .survival import survival_of

_PER_DOUBLING = 16
"""Stretches of time. The bound holds on any grids; finer ones make it tighter, and take longer."""
_CAPS = 2.0 ** np.arange(-1, 48)
"""In mean services."""
_PULLS = np.geomspace(2.0**-8, 2.0**6, 113)
"""Tilt times cap."""
_SHARES = np.union1d(np.linspace(0, 1, 129), np.geomspace(2.0**-52, 1, 417))
"""Of a cap: where the tail is cut into cells, evenly and then closely near 0."""


def late_crossing(gaps: AbstractLaw, service: AbstractLaw, servers: int, level: int) -> tuple[Floats, Floats]:
    """Rising times, and for each a bound on the chance that the walk is at `level` or above at some later time."""
    tail = survival_of(service)
    caps = service.mean * _CAPS[:, None]
    areas = np.maximum(-np.diff(tail.excess(caps * _SHARES), axis=1), 0)
    omegas = _PULLS / caps
    # E exp(omega min(V, cap)) - 1, rounded up.
    rises = omegas * (areas @ np.exp(np.outer(_SHARES[1:], _PULLS)))
    passing = tail.excess(caps) / service.mean + np.exp(-tail.hazard(caps)) / rises
    rates = np.geomspace(1e-19, 1e4, 400) / gaps.mean
    thetas = np.log1p(rises)
    etas = np.interp(thetas, -pieces_of(gaps).summary.log_laplace(rates), rates, right=np.inf)
    usable = np.isfinite(etas)
    log_passing = np.log(passing[usable] + 1e-300)
    log_first = np.log(rises / omegas / service.mean)[usable]
    omegas = omegas[usable]
    thetas = thetas[usable]
    etas = etas[usable]

    def log_chance(time: float) -> Floats:
        return etas * time - thetas * (level - 1) + servers * np.logaddexp(log_passing, log_first - omegas * time)

    times = service.mean * 2.0 ** np.arange(-2, 48, 1 / _PER_DOUBLING)
    logs = []
    before = log_chance(times[0])
    for start, end in itertools.pairwise(times):
        # The log chance is convex in time, and a stretch is cut into parts of 1 / eta, over which it gains at most 1.
        after = log_chance(end)
        logs.append(np.min(np.maximum(before, after) + 1 + np.log1p(etas * (end - start)), initial=0.0))
        before = after
    # The last doubling stands for a hundred more, which covers any tail that falls at all within reach.
    logs[-1] = np.logaddexp.reduce(logs[-_PER_DOUBLING:]) + math.log(100)
    return times[:-1], np.exp(np.minimum(np.logaddexp.accumulate(logs[::-1])[::-1], 0))
