"""Planning the cycles of Blanchet and Lam: the band, the horizons, and the defaults for their constants."""

import math

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ...engine.choices import choice_edges
from ...engine.hazards import NEVER, HazardTable
from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments
from ...engine.quantiles import QuantileTable
from ...engine.sampler import AbstractSampler, width_for
from ...model.checks import Floats, InputError
from ...model.metrics import Loss
from ...model.pieces import pieces_of, pieces_on_grid
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.blocks import BLOCK
from ...process.sources import CustomerSource
from ...process.start import EquilibriumStart
from ...process.units import unit_of
from ...theory.decay import BuildUp, log_factor
from ...theory.relaxation import bulk_scv
from ...theory.transform import log_one_minus_exp
from ..horizons import tilts_by_horizon
from ..plain.recursion import LONGEST_WARM_UP
from ..warm_up import Probes, WarmUpBias
from .constants import Cycles
from .cycle import Band, Plan, Tilts, run_cycle

_TIME_CELLS = 1024
_LEVELS = 128
_GAP_HAZARDS = np.concatenate(
    [[0.0], 2.0 ** np.arange(-12, -4), -np.log1p(-np.arange(1, 16) / 16), 3.3 + 0.6 * np.arange(8)]
)


def constants_for(build_up: BuildUp, given: Cycles) -> dict[str, float]:
    """Every constant. The band is wide, so that nearly every loss comes within three checks of the last visit."""
    service, servers = build_up.service.mean, build_up.count
    every = given.check_every or float(build_up.tail.equilibrium_quantile(np.array([2.0]))[0])
    band = given.band or 2.5 * math.sqrt(max((1 + bulk_scv(build_up.gaps)) / 2, 0.8))
    # A horizon serves the losses from just before it, until about two customers have left.
    step = 2 * service / servers / max(math.expm1(build_up.tilt), 0.25)
    count = given.horizons or int(np.clip(bucket(int(4 * every / (given.horizon_step or step))), 16, 128))
    defaults = {
        "check_every": every,
        "band": band,
        "eta": 0.1,
        "gamma": 0.1 / service,
        "band_floor": 1.5 / band / math.sqrt(servers),
        "first_horizon": 0.0,
        "horizon_step": 4 * every / count,
        "horizon_scale": count / 2,
        "horizons": count,
    }
    return defaults | given.given


def _band(build_up: BuildUp, constants: dict[str, float], unit: float) -> Band:
    tail, servers = build_up.tail, int(build_up.count)
    times = np.unique(tail.equilibrium_quantile(np.append(-2 * np.log(np.linspace(1, 0, 4096, endpoint=False)), 20)))
    centre = tail.excess(times) / build_up.gaps.mean
    nu = (centre / servers) ** (1 / (2 + constants["eta"]))
    xi = nu + constants["gamma"] * np.cumsum((nu * np.diff(times, append=times[-1]))[::-1])[::-1]
    half = math.sqrt(servers) * constants["band"] * np.maximum(xi, constants["band_floor"])
    # The jth longest must be over where fewer than j may remain, and not yet over where j must.
    ranks = np.arange(servers, 0, -1)
    allowed = np.searchsorted(-(centre + half), -ranks, side="left")
    required = np.searchsorted(-np.maximum.accumulate((centre - half)[::-1])[::-1], -(ranks - 1), side="right")
    ends = np.append(times / unit, np.inf)
    above, at_most = np.where(required > 0, ends[required - 1], -1), ends[allowed]
    if np.any(above >= at_most):
        raise InputError(f"Cycles band={constants['band']:g} is so narrow that no state is in it; widen it")
    spare = 0, bucket(servers) - servers
    bounds = np.pad(above, spare, constant_values=-1), np.pad(at_most, spare, constant_values=np.inf)
    return Band(*(np.array(bound, np.float32) for bound in (*bounds, constants["check_every"] / unit)))


def _tilts(build_up: BuildUp, constants: dict[str, float], unit: float) -> Tilts:
    tail, growth, steps = build_up.tail, build_up.growth, np.arange(constants["horizons"])
    horizons = constants["first_horizon"] + constants["horizon_step"] * steps
    beyond = (1 + np.append(steps, steps.size) / constants["horizon_scale"]) ** -2.0
    chances = -np.diff(beyond) + beyond[-1] * (steps == 0)
    thetas = tilts_by_horizon(build_up, horizons, build_up.count - tail.excess(horizons) / build_up.gaps.mean)[0]
    thetas = np.where(steps > 0, np.maximum(thetas, 1e-6), 1e-30)

    times = np.linspace(0, horizons[-1], _TIME_CELLS)[:, None]
    thresholds = np.minimum(tail.hazard(np.maximum(horizons - times - times[1], 0)), NEVER)
    thresholds = np.where(times < horizons, thresholds, NEVER)
    log_factors = log_factor(thetas, thresholds)
    rungs = log_factors.max() * np.linspace(0, 1, _LEVELS) ** 2
    levels, etas = np.searchsorted((rungs[1:] + rungs[:-1]) / 2, log_factors), growth.eta(rungs)

    shares = -np.expm1(-np.diff(_GAP_HAZARDS, append=np.inf))
    within = _GAP_HAZARDS[:, None] - np.log1p(-shares[:, None] * (np.arange(16) + 0.5) / 16)
    pieces = pieces_of(build_up.gaps)
    means = pieces.values.mean(axis=1)[np.searchsorted(pieces.edges, within, side="right") - 1].mean(axis=1)
    means = (means - means[0]) / build_up.gaps.mean
    logs = np.log(shares) - _GAP_HAZARDS - etas[:, None] * means
    log_norms = logsumexp(logs, axis=1)
    log_norms[0] = 0
    return Tilts(
        np.array(unit / times[1, 0], np.float32),
        np.stack([thresholds, log_factors, etas[levels], log_norms[levels]], axis=1).astype(np.float32),
        levels.astype(np.int32),
        choice_edges(np.exp(logs - log_norms[:, None])),
        np.column_stack([_GAP_HAZARDS, -shares, means]).astype(np.float32),
        thetas.astype(np.float32),
        (thetas + log_one_minus_exp(-thetas)).astype(np.float32),
        choice_edges(chances),
        np.log(chances).astype(np.float32),
    )


class CycleSampler(AbstractSampler):
    """Columns: the number lost in a cycle, then the memory's probes."""

    name = "cycles"

    def __init__(
        self, queue: Queue, given: Cycles, tolerance: float, warm_up: float = 0, unserved: float | None = None
    ) -> None:
        build_up, gaps = BuildUp(queue.gaps, queue.service, queue.servers), tail_of(queue.gaps)
        self._queue, self._given, self._tolerance, self._unit = queue, given, tolerance, unit_of(queue)
        self._memory, constants = WarmUpBias(queue, [Loss()], build_up), constants_for(build_up, given)
        self._warm_up = min(warm_up or self._memory.customers(self._memory.horizon(tolerance), 0.01), LONGEST_WARM_UP)
        self._start_load, self._arrivals = self._memory.start_load(unserved), constants["check_every"] / queue.mean_gap
        self._plan = jax.device_put(
            Plan(
                CustomerSource.of(queue, self._unit),
                EquilibriumStart(queue, self._start_load, self._unit),
                np.array(math.ceil(self._warm_up / BLOCK), np.int32),
                QuantileTable(pieces_on_grid(gaps.equilibrium_quantile, math.nan, (0, gaps.ages[-1])), self._unit),
                HazardTable(gaps, gaps.ages, self._unit),
                _band(build_up, constants, self._unit),
                _tilts(build_up, constants, self._unit),
            )
        )
        self.width = width_for(64, 8 * int(queue.servers + constants["horizons"]))
        self._static = {"width": self.width, "kernel": active_kernel()}

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        result = run_cycle(self._plan, keys, np.uint32(first), **self._static)
        log_ratios, lost, ages = (np.asarray(array, np.float64) for array in result)
        return log_ratios, np.vstack([lost, lost * self._memory.probes(ages * self._unit)])

    def log_scale(self, answer: int) -> float:
        return -math.log(self._arrivals)

    def _unserved(self, moments: Moments) -> float:
        return min(math.exp(moments.log_scale) * float(moments.mean[0]) / self._arrivals, 1 - 1e-9)

    def bias(self, moments: Moments, answer: int) -> float:
        return self._memory.bias(
            Probes(*moments.mean[1:] / max(moments.mean[0], 1e-300)), self._start_load, self._unserved(moments)
        )

    def refined(self, moments: Moments) -> "CycleSampler | None":
        if self._warm_up >= LONGEST_WARM_UP:
            return None
        return CycleSampler(self._queue, self._given, self._tolerance, 4 * self._warm_up, self._unserved(moments))
