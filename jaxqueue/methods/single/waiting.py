"""The level that the customers behind the one in service set, when service is heavy-tailed.

Their gaps may be short and their services long, either all a little, which tilts find, or one service by a lot. No one
tilt suits every law and level, so this is importance sampling from a mixture. The replications are shared among the
tilts in fixed parts, and each is weighted by the plain density over that of the whole mixture. That is unbiased, and
since a quarter of them are untilted, the weight is at most 4.

One long service is drawn by the symmetry of Asmussen and Kroese, "Improved Algorithms for Rare Event Simulation with
Heavy Tails" (2006): any of k services is as likely to be the longest, so take it to be the last, and multiply by k.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ...engine.quantiles import LONGEST, QuantileTable
from ...engine.streams import Stream, Streams
from ...model.checks import Floats
from ...model.queue import Queue
from ...theory.cumulant import cumulant
from ...theory.levels import Level
from ...theory.survival import survival_of
from .guide import Hazards
from .sums import summed, tilted_table

_QUARTERS = (0, 1, 2, 2)
"""The part of the mixture that each quarter of a chunk draws from."""
_SEARCH_POINTS = 32
"""For each tilt, on the grid from whose best point the simplex starts."""
_SEARCH = {"fatol": 0.01, "xatol": math.inf, "maxfev": 120}
"""The exponent is wanted only to about 0.01, which is 1% of the chance, wherever the tilts then lie."""
_STANDS_OUT = 2
"""A service stands out if it is e^2 times rarer than the longest of them usually is."""
_MILD_STRETCH = 0.4
"""The power of the full stretch that gives the mild one, for a workload that the longest service only helps to make."""


class Tilts(NamedTuple):
    eta: float
    """Gaps are tilted by exp(-eta gap)."""
    theta: float
    """Services are tilted by exp(theta min(service, cap))."""
    exponent: float
    """Minus the log chance of the event, if it comes about that way."""


class Mixture:
    """No tilt; the best tilt of the gaps if one service makes up the workload; and the best tilts of both.

    `exponent_at` is -log P(wait > distance), and `exponent` the same for the whole event, roughly.
    """

    def __init__(self, queue: Queue, level: Level, exponent_at: Callable[[Floats], Floats]) -> None:
        self._queue = queue
        self._exponent_at = exponent_at
        self.level = level
        if level.behind:
            gaps_alone = self._best(0.0)
            both = self._best(level.time)
        else:
            gaps_alone = both = Tilts(0.0, 0.0, float(exponent_at(np.array(level.time))))
        self.exponent = both.exponent
        self.etas = np.array([0, gaps_alone.eta, both.eta])
        self.thetas = np.array([0, 0, both.theta])
        self.cap = self._cap(both.theta)
        self._log_mgfs = np.array([level.behind * cumulant(queue.gaps, -eta).log_mgf for eta in self.etas])
        self._log_mgfs[-1] += max(level.behind - 1, 0) * cumulant(queue.service, both.theta, self.cap).log_mgf

    def _cap(self, theta: float) -> float:
        """The service past which the tilt would outgrow the tail, and so make huge jobs common."""
        tail = survival_of(self._queue.service)
        rarest = np.argmax(tail.hazard(tail.ages) - theta * tail.ages.clip(max=1e150))
        return min(float(tail.ages[rarest]), self.level.time)

    def _best(self, workload: float) -> Tilts:
        """The tilts that make the level cheapest to pass, counting their own relative entropy."""
        from scipy.optimize import minimize

        gaps = self._queue.gaps
        service = self._queue.service
        count = self.level.behind

        def costs(etas: Floats, thetas: Floats) -> Floats:
            """As [eta, theta]. A tilt that diverges is priced out."""
            gap_logs, gap_means, _ = np.array([cumulant(gaps, -eta) for eta in etas]).T
            logs, means, _ = np.array([cumulant(service, theta, self._cap(theta)) for theta in thetas]).T
            logs = np.where(np.isfinite(logs), logs, -1e9)
            means = np.where(np.isfinite(means), means, 0.0)
            entropy = (-etas * gap_means - gap_logs)[:, None] + (thetas * means - logs)
            distances = count * gap_means[:, None] + np.maximum(workload - count * means, 0)
            return count * entropy + self._exponent_at(distances)

        # From a tilt too slight to matter, to one that leaves a gap next to nothing beside a service.
        tilts = np.geomspace(1e-5 / gaps.mean, 300 / service.mean, _SEARCH_POINTS)
        tilts_services = workload > count * service.mean
        used = np.array([1.0, tilts_services])
        grid = costs(tilts, tilts if tilts_services else np.zeros(1))
        start = np.log(tilts[list(np.unravel_index(grid.argmin(), grid.shape))])
        options = _SEARCH | {"initial_simplex": start + np.eye(3, 2) * 0.3}
        best = minimize(
            lambda logs: costs(*(np.exp(logs) * used)[:, None])[0, 0], start, method="Nelder-Mead", options=options
        )
        eta, theta = np.exp(best.x) * used
        return Tilts(eta, theta, float(best.fun))

    def log_ratios(self, gaps: Floats, capped: Floats) -> Floats:
        """Of the plain laws to the mixture, given the sums drawn."""
        logs = np.outer(self.thetas, capped) - np.outer(self.etas, gaps) - self._log_mgfs[:, None]
        return math.log(len(_QUARTERS)) - logsumexp(logs[list(_QUARTERS)], axis=0)


class DrawnLevels(NamedTuple):
    levels: Array
    last_log_ratios: Array
    """Of the last service."""
    gaps: Array
    """The sum of the gaps, which with that of the `capped` services gives `Mixture.log_ratios`."""
    capped: Array


class Waiting(eqx.Module):
    """A `Mixture` on the device."""

    gaps: tuple[QuantileTable, ...]
    services: tuple[QuantileTable, ...]
    hazards: Hazards
    count: np.ndarray
    workload: np.ndarray
    cap: np.ndarray

    def __init__(self, queue: Queue, mixture: Mixture, unit: float) -> None:
        self.gaps = tuple(tilted_table(queue.gaps, -eta, unit) for eta in mixture.etas)
        self.services = tuple(tilted_table(queue.service, theta, unit, mixture.cap) for theta in mixture.thetas)
        self.hazards = Hazards.of(survival_of(queue.service).hazard, unit)
        self.count = np.array(mixture.level.behind, np.int32)
        self.workload = np.array(mixture.level.time / unit, np.float32)
        self.cap = np.array(min(mixture.cap / unit, LONGEST), np.float32)

    def draw(self, streams: Streams) -> DrawnLevels:
        """The level that the backlog must pass: the gaps, plus any of the workload that the services leave over."""
        others = jnp.where(self.workload > 0, self.count - 1, 0)
        parts = jnp.split(streams.replications, np.array([1, 2]) * (streams.width // len(_QUARTERS)))
        keys = streams.keys
        kernel = streams.kernel
        gap_sums = []
        service_sums = []
        for part, gap_table, service_table in zip(parts, self.gaps, self.services, strict=True):
            gap_sums.append(summed(gap_table, keys[Stream.GAPS], part, self.count, kernel).total)
            service_sums.append(summed(service_table, keys[Stream.SERVICES], part, others, kernel, self.cap))
        gaps = jnp.concatenate(gap_sums)
        services = jax.tree.map(lambda *sums: jnp.concatenate(sums), *service_sums)
        last, log_ratios = self._last(streams.exponentials(Stream.PATIENCES, 0, 2), services.greatest)
        levels = gaps + jnp.maximum(self.workload - services.total - last, 0)
        return DrawnLevels(levels, log_ratios, gaps, services.capped)

    def _last(self, draws: Array, greatest: Array) -> tuple[Array, Array]:
        """The last service and its log likelihood ratio. Either no service stands out, or this one is the longest.

        Each case gets half of the draws. In the second the hazard is stretched: in half of them a little, and in the
        rest enough to make up the whole workload.
        """
        pick, drawn = draws
        count = self.count.astype(jnp.float32)
        others = self.hazards(greatest)
        long = jnp.log(count) + _STANDS_OUT
        floor = jnp.maximum(others, long)
        stretch = jnp.maximum(self.hazards(self.workload) - floor, 1)
        stretches = jnp.stack([stretch, stretch**_MILD_STRETCH])
        stands_out = pick > math.log(2)
        beyond = drawn * jnp.where(pick > math.log(4), stretches[0], stretches[1])
        hazard = jnp.where(stands_out, floor + beyond, drawn)
        longest = jnp.log(count / jnp.mean(jnp.exp(-beyond / stretches) / stretches, axis=0)) - hazard
        usual = jnp.where(jnp.maximum(others, hazard) <= long, 0, -jnp.inf)
        log_ratio = math.log(2) + jnp.where(stands_out, longest, usual)
        return self.hazards.inverse(hazard), jnp.where(self.workload > 0, log_ratio, 0)
