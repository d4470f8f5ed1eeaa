"""The level that the customers behind the one in service set, when service is heavy-tailed.

Their gaps may be short and their services long, either all a little, which tilts find, or one service by a lot. No one
tilt suits every law and level, so the replications are shared among several, and weighted by the whole mixture.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ...engine.quantiles import LONGEST, QuantileTable
from ...engine.streams import Stream, exponentials
from ...model.checks import Floats
from ...model.queue import Queue
from ...theory.cumulant import cumulant
from ...theory.levels import Level
from ...theory.survival import survival_of
from .guide import Hazards
from .sums import summed, tilted_table

_QUARTERS = (0, 1, 2, 2)
"""The part of the mixture that each quarter of a chunk draws from."""


class Mixture:
    """No tilt; the best tilt of the gaps if one service makes up the workload; and the best tilts of both.

    `exponent_at` is -log P(wait > distance), and `exponent` the same for the whole event, roughly.
    """

    def __init__(self, queue: Queue, level: Level, exponent_at: Callable[[Floats], Floats]) -> None:
        self._queue, self.level, self._exponent_at = queue, level, exponent_at
        if level.behind:
            (alone, _), _ = self._best(0.0)
            (eta, theta), self.exponent = self._best(level.time)
        else:
            alone, eta, theta, self.exponent = 0.0, 0.0, 0.0, float(exponent_at(np.array(level.time)))
        self.etas, self.thetas, self.cap = np.array([0, alone, eta]), np.array([0, 0, theta]), self._cap(theta)
        self._log_mgfs = np.array([level.behind * cumulant(queue.gaps, -eta).log_mgf for eta in self.etas])
        self._log_mgfs[2] += max(level.behind - 1, 0) * cumulant(queue.service, theta, self.cap).log_mgf

    def _cap(self, theta: float) -> float:
        """The service past which the tilt would outgrow the tail, and so make huge jobs common."""
        tail = survival_of(self._queue.service)
        return min(
            float(tail.ages[np.argmax(tail.hazard(tail.ages) - theta * tail.ages.clip(max=1e150))]), self.level.time
        )

    def _best(self, workload: float) -> tuple[Floats, float]:
        """The tilts that make the level cheapest to pass, counting their own relative entropy."""
        from scipy.optimize import minimize

        gaps, service, count = self._queue.gaps, self._queue.service, self.level.behind

        def costs(etas: Floats, thetas: Floats) -> Floats:
            shortened = np.array([cumulant(gaps, -eta)[:2] for eta in etas]).T
            lengthened = np.array([cumulant(service, theta, self._cap(theta))[:2] for theta in thetas]).T
            lengthened = np.where(np.isfinite(lengthened), lengthened, np.array([[-1e9], [0.0]]))
            entropy = (-etas * shortened[1] - shortened[0])[:, None] + (thetas * lengthened[1] - lengthened[0])
            distances = count * shortened[1][:, None] + np.maximum(workload - count * lengthened[1], 0)
            return count * entropy + self._exponent_at(distances)

        tilts = np.geomspace(1e-5 / gaps.mean, 300 / service.mean, 32)
        used = np.array([1.0, workload > count * service.mean])
        grid = costs(tilts, tilts[: None if used[1] else 1] * used[1])
        start = np.log(tilts[list(np.unravel_index(grid.argmin(), grid.shape))])
        options = {"initial_simplex": start + np.eye(3, 2) * 0.3, "fatol": 0.01, "xatol": math.inf, "maxfev": 120}
        best = minimize(
            lambda logs: costs(*(np.exp(logs) * used)[:, None])[0, 0], start, method="Nelder-Mead", options=options
        )
        return np.exp(best.x) * used, float(best.fun)

    def log_ratios(self, gaps: Floats, capped: Floats) -> Floats:
        """Of the plain laws to the mixture, given the sums drawn."""
        logs = np.outer(self.thetas, capped) - np.outer(self.etas, gaps) - self._log_mgfs[:, None]
        return math.log(len(_QUARTERS)) - logsumexp(logs[list(_QUARTERS)], axis=0)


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

    def draw(self, keys: Array, replications: Array, kernel: str) -> tuple[Array, Array, Array, Array]:
        """The level, the log ratio of the last service, and the two sums that `Mixture.log_ratios` needs."""
        rest = jnp.where(self.workload > 0, self.count - 1, 0)
        parts = [
            (
                summed(self.gaps[part], keys[Stream.GAPS], lanes, self.count, kernel).total,
                *summed(self.services[part], keys[Stream.SERVICES], lanes, rest, kernel, self.cap),
            )
            for part, lanes in enumerate(jnp.split(replications, np.array([1, 2]) * (replications.size // 4)))
        ]
        gaps, services, capped, greatest = (jnp.concatenate(column) for column in zip(*parts, strict=True))
        last, log_ratio = self._last(exponentials(keys[Stream.PATIENCES], replications, 0, 2), greatest)
        return gaps + jnp.maximum(self.workload - services - last, 0), log_ratio, gaps, capped

    def _last(self, draws: Array, greatest: Array) -> tuple[Array, Array]:
        """Either no service stands out, or by symmetry this one is the longest (Asmussen and Kroese's device).

        In the second case it is drawn with its hazard stretched, a little or enough to make up the whole workload.
        """
        count, others = self.count.astype(jnp.float32), self.hazards(greatest)
        long = jnp.log(count) + 2
        floor = jnp.maximum(others, long)
        stretch = jnp.maximum(self.hazards(self.workload) - floor, 1)
        stretches = jnp.stack([stretch, stretch**0.4])
        stands_out = draws[0] > math.log(2)
        beyond = draws[1] * jnp.where(draws[0] > math.log(4), stretches[0], stretches[1])
        hazard = jnp.where(stands_out, floor + beyond, draws[1])
        longest = jnp.log(count / jnp.mean(jnp.exp(-beyond / stretches) / stretches, axis=0)) - hazard
        usual = jnp.where(jnp.maximum(others, hazard) <= long, 0, -jnp.inf)
        log_ratio = math.log(2) + jnp.where(stands_out, longest, usual)
        return self.hazards.inverse(hazard), jnp.where(self.workload > 0, log_ratio, 0)
