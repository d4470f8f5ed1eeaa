"""Independent truth for one server: SciPy's laws, positive recursions on a grid, and a plain Lindley loop."""

import math

import numpy as np
from scipy import integrate, optimize, signal, stats

import jaxqueue as jq


def frozen(law):
    if isinstance(law, jq.Lomax):
        return stats.lomax(law.alpha, scale=law.mean * (law.alpha - 1))
    if isinstance(law, jq.Pareto):
        return stats.pareto(law.alpha, scale=law.mean * (law.alpha - 1) / law.alpha)
    if isinstance(law, jq.LogNormal):
        return stats.lognorm(law.sigma, scale=math.exp(law.mu))
    if isinstance(law, jq.Weibull):
        return stats.weibull_min(law.shape, scale=law.mean / math.gamma(1 + 1 / law.shape))
    if isinstance(law, jq.Uniform):
        return stats.uniform(law.low, law.high - law.low)
    return stats.gamma(1 / law.scv, scale=law.mean * law.scv)


def _integrals(function, edges):
    """Of `function` over each cell."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    widths = np.diff(edges)
    return function(edges[:-1, None] + widths[:, None] * (nodes + 1) / 2) @ weights * widths / 2


def _beyond(function, start):
    return _integrals(function, start + np.append(0, np.geomspace(1e-9, 1e60, 2000))).sum()


def _tail_from(density, edges):
    return np.append(np.cumsum(_integrals(density, edges)[::-1])[::-1], 0) + _beyond(density, edges[-1])


def ladder_tail(gap, stages, service, edges):
    """P(ladder height > edge) for Poisson arrivals, or for gaps of two stages, whose idle law is rational."""
    law, rate = frozen(service), stages / gap
    excess = _tail_from(law.sf, edges)
    if stages == 1:
        return rate * excess

    def damped(root, start):
        return _beyond(lambda u: np.exp(-root * (u - start)) * law.sf(u), start)

    root = optimize.brentq(lambda s: rate**2 * (1 - s * damped(s, 0)) - (rate - s) ** 2, rate, 2 * rate)
    near = [damped(root, edges[-1])]
    for start, end in zip(edges[-2::-1], edges[:0:-1], strict=True):
        cell = integrate.fixed_quad(lambda u, start=start: np.exp(-root * (u - start)) * law.sf(u), start, end)[0]
        near.append(cell + math.exp(-root * (end - start)) * near[-1])
    return rate**2 / root * (excess - near[::-1])


def _waits_above(tail):
    """The Pollaczek-Khinchine series, by the renewal equation on the grid of a ladder's tail."""
    masses, waits = -np.diff(tail), np.full(tail.size, tail[0])
    for n in range(1, tail.size):
        known = masses[:n] @ waits[n - 1 :: -1] + masses[1:n] @ waits[n - 1 : 0 : -1]
        waits[n] = (tail[n] + known / 2) / (1 - masses[0] / 2)
    return waits


def _extrapolated(on_grid, top, cells):
    """The logarithm on a grid of no width, from two grids."""
    coarse, fine = (math.log(on_grid(np.linspace(0, top, count + 1))) for count in (cells // 2, cells))
    return (4 * fine - coarse) / 3


def log_wait_above(gap, stages, service, time, cells=4000):
    return _extrapolated(lambda edges: _waits_above(ladder_tail(gap, stages, service, edges))[-1], time, cells)


def log_joint(rate, service, workload, count, top, cells=4000):
    """M/G/1, by convolving the services and gaps of those behind. The workload must fall on the grid up to `top`."""

    def on_grid(edges):
        step, last = edges[1], round(workload / edges[1])
        tail = _integrals(frozen(service).sf, edges)[: last + 1] / step
        sums, over = np.eye(1, last + 1)[0], 0.0
        for _ in range(count - 1):
            sums, over = np.convolve(sums, -np.diff(tail, prepend=1))[: last + 1], over + sums @ tail[::-1]
        gaps = _integrals(stats.gamma(count - 1, scale=1 / rate).pdf, np.append(0, edges + step / 2))
        levels = np.convolve(sums[::-1] + over * np.eye(1, last + 1)[0], gaps)[: edges.size]
        return levels @ _waits_above(ladder_tail(1 / rate, 1, service, edges))

    return _extrapolated(on_grid, top, cells)


def log_wait_above_lomax(rate, service, time):
    """The Pollaczek-Khinchine transform inverted along its branch cut, where the integrand is positive."""
    index, scale, load = service.alpha - 1, service.mean * (service.alpha - 1), rate * service.mean
    mixing = stats.gamma(index, scale=1 / scale)

    def density(s):
        # What is left of a Lomax service is a gamma mixture of exponentials.
        near = integrate.quad(lambda v: v**index * np.exp(-scale * s * v), 0, 2, weight="cauchy", wvar=1)[0]
        far = _beyond(lambda v: v**index * np.exp(-scale * s * v) / (v - 1), 2)
        real = (scale * s) ** index / math.gamma(index) * (near + far)
        return load * (1 - load) * mixing.pdf(s) / ((1 - load * real) ** 2 + (load * math.pi * s * mixing.pdf(s)) ** 2)

    integrand = np.vectorize(lambda log: math.exp(log - time * math.exp(log)) * density(math.exp(log)))
    return math.log(_integrals(integrand, np.linspace(-30 / min(index, 1), 4.5, 50) - math.log(time)).sum())


def log_in_system(rate, service, count):
    """P(at least `count` present) in M/G/1, from the chain at departures, in sums of positive terms."""
    law, load = frozen(service), rate * service.mean
    edges = np.append(0, np.geomspace(1e-9, 1e3 * count / rate, 600))
    edges = np.unique(np.concatenate([edges, np.arange(0, 2 * count + 99) / rate, [law.support()[0]]]))
    # Arrivals during what is left of a service are the ladder heights of this chain.
    counts = np.arange(count)[:, None, None]
    heights = _integrals(lambda u: rate * law.sf(u) * stats.poisson.pmf(counts, rate * u), edges).sum(axis=1)
    past = _integrals(lambda u: rate * law.sf(u) * stats.poisson.sf(count - 1, rate * u), edges).sum()
    tails = np.cumsum(np.append(heights[1:], past + rate * _beyond(law.sf, edges[-1]))[::-1])[::-1]
    waiting = signal.lfilter([1], np.append(1 - heights[0], -heights[1:]), tails)
    return math.log(waiting[count - 2]) if count > 1 else math.log(load)


def lindley_shares(gaps, services, metrics, room=None):
    """Each metric over 40 stretches of one long path, as (mean, standard error)."""
    arrivals, leaves, last = np.cumsum(gaps), [], 0.0
    admitted = np.ones(len(gaps), bool)
    for index, (time, service) in enumerate(zip(arrivals.tolist(), services.tolist(), strict=True)):
        if room is not None and len(leaves) > room and leaves[-room - 1] > time:
            admitted[index] = False
        else:
            last = max(last, time) + service
            leaves.append(last)
    leaves, came = np.array(leaves), arrivals[admitted]
    looks = np.sort(np.random.default_rng(0).uniform(came[0], came[-1], len(gaps)))
    latest = np.searchsorted(came, looks) - 1
    work, present = leaves[latest] - looks, latest + 1 - np.searchsorted(leaves, looks)
    shares = []
    for metric in metrics:
        if isinstance(metric, jq.WaitAbove):
            hits = leaves - services[admitted] - came > metric.t + 1e-7
        else:
            hits = work > getattr(metric, "x", getattr(metric, "workload", 0))
            hits &= present >= getattr(metric, "k", getattr(metric, "in_system", 1))
        means = [part.mean() for part in np.array_split(hits, 40)]
        shares.append((np.mean(means), stats.sem(means)))
    return shares
