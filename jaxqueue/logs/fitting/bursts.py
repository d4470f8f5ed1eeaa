"""A two-phase Markov-modulated Poisson process, fitted to gaps by maximum likelihood.

With G the generator and R the diagonal of rates, the likelihood is the product of exp((G - R) gap) R over the gaps,
between the phase law at an arrival and a column of ones. See Ryden, "An EM algorithm for estimation in
Markov-modulated Poisson processes"; here it is maximised directly, among the processes with the sample's mean rate.
"""

import math

import numpy as np
from scipy import special

from ...model.checks import Floats
from ...model.varying import MarkovModulated

_MOST_GAPS = 2**15
_STRETCHES = 32


def resolution(gaps: Floats) -> float:
    """The tick of the clock that recorded the gaps, down to a microsecond."""
    return max(float(np.gcd.reduce(np.rint(np.minimum(gaps, 1e12) * 1e6).astype(np.int64))), 1.0) / 1e6


def two_phases(gaps: Floats) -> MarkovModulated:
    """The calm phase comes first."""
    from scipy import optimize

    mean = float(gaps.mean())
    tick = resolution(gaps)
    if gaps.size > 2 * _MOST_GAPS:
        starts = np.linspace(0, gaps.size - _MOST_GAPS // _STRETCHES, _STRETCHES).astype(int)
        gaps = gaps[(starts[:, None] + np.arange(_MOST_GAPS // _STRETCHES)).ravel()]
    # Ties would reward an infinite rate, so arrivals are spread over the tick in which they fell.
    times = np.append(0, np.cumsum(gaps))
    gaps = np.diff(np.sort(times + np.random.default_rng(0).uniform(0, tick, times.size)))
    gaps /= gaps.mean()

    def cost(free: Floats) -> float:
        return -log_likelihood(*_process(free), gaps) / gaps.size

    starts = np.array([(busy, calm, pace) for busy in (-4, -1.5, 1) for calm in (-3, -0.7) for pace in (-8, -5, -2, 1)])
    bounds = [(-14, 6), (-12, 0), (-math.log(gaps.size) - 1, 12)]
    results = [
        optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8})
        for start in sorted(starts, key=cost)[:2]
    ]
    rates, leaving = _process(min(results, key=lambda result: result.fun).x)
    rates[rates < 1e-4] = 0
    return MarkovModulated(rates / mean, np.array([[-1, 1], [1, -1]]) * leaving[:, None] / mean)


def _process(free: Floats) -> tuple[Floats, Floats]:
    """Rates of arrival and of leaving each phase, from the odds of the busy phase, the calm rate and the pace."""
    busy = special.expit(free[0])
    calm = math.exp(free[1])
    pace = math.exp(free[2])
    return np.array([calm, (1 - calm * (1 - busy)) / busy]), pace * np.array([busy, 1 - busy])


def log_likelihood(rates: Floats, leaving: Floats, gaps: Floats) -> float:
    out = rates + leaving
    half = (out[1] - out[0]) / 2
    spread = math.sqrt(half**2 + leaving[0] * leaving[1])
    slowest = (rates[0] * rates[1] + rates[0] * leaving[1] + rates[1] * leaving[0]) / (out.mean() + spread)
    # Each exp((G - R) gap) has exp(-slowest gap) taken out, and is written so that nothing cancels.
    fast = np.exp(-2 * spread * gaps)
    crossed = -np.expm1(-2 * spread * gaps) / (2 * spread)
    large = spread + abs(half)
    stays = (large, leaving[0] * leaving[1] / large)[:: 1 if half >= 0 else -1]
    steps = np.array(
        [
            [(fast + crossed * stays[0]) * rates[0], crossed * leaving[0] * rates[1]],
            [crossed * leaving[1] * rates[0], (fast + crossed * stays[1]) * rates[1]],
        ]
    )
    total = -slowest * gaps.sum()
    while steps.shape[2] > 1:
        if steps.shape[2] % 2:
            steps = np.concatenate([steps, np.eye(2)[:, :, None]], axis=2)
        first = steps[:, :, ::2]
        second = steps[:, :, 1::2]
        steps = first[:, :1] * second[:1] + first[:, 1:] * second[1:]
        sizes = steps.sum(axis=(0, 1))
        steps = steps / sizes
        total = total + np.log(sizes).sum()
    at_arrival = rates * leaving[::-1]
    return float(total + math.log(at_arrival @ steps[:, :, 0].sum(axis=1) / at_arrival.sum()))
