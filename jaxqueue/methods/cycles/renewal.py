"""Planning the cycles of Blanchet and Lam (2014): the band, the horizons, and the defaults for their constants.

Equation numbers are that paper's. Any constants give an unbiased estimate; poor ones give it a huge variance.
"""

import math

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ...engine.choices import choice_edges
from ...engine.hazards import NEVER, HazardTable
from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.moments import Moments, Outcomes
from ...engine.program import Sizes
from ...engine.quantiles import QuantileTable
from ...engine.sampler import AbstractSampler, width_for
from ...model.checks import Floats, InputError
from ...model.laws import AbstractLaw
from ...model.metrics import Loss
from ...model.pieces import pieces_of, pieces_on_grid
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.blocks import BLOCK
from ...process.recursion import Recursion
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
from .cycle import Band, CycleProgram, GapCells, Tilts, TimeCells, WarmUpSource

_TIME_CELLS = 1024
"""Up to the last horizon: at least eight to each of the default horizons."""
_LEVELS = 128
"""Values of eta, closest near 0. Finer cells and levels follow the paper's tilt better, and make larger tables."""
_GAP_HAZARDS = np.concatenate(
    [[0.0], 2.0 ** np.arange(-12, -4), -np.log1p(-np.arange(1, 16) / 16), 3.3 + 0.6 * np.arange(8)]
)
"""Where the 32 cells of the gaps' law begin: sixteenths of its mass, with the first and the last cut finer."""
_POINTS_PER_CELL = 16
"""From which the mean gap in a cell is taken."""
_CHECK_HAZARD = 2.0
"""Checks are so far apart that all but e^-2 of the services in progress end in between."""
_BAND_DEVIATIONS = 2.5
"""A wider band is left less often, so cycles are shorter, but they start from less typical states."""
_CHECKS_COVERED = 4
"""The horizons reach this many checks ahead. With so wide a band, nearly every loss comes within three."""
_BAND_TIMES = 4096
"""The remaining times y at which the band is worked out."""
_SHORT_WARM_UPS = 0.01
"""The share of replications whose gaps may add up to less than the warm-up time wanted. `bias` counts them in."""


def constants_for(build_up: BuildUp, given: Cycles) -> dict[str, float]:
    """Every constant: see `Cycles`."""
    service = build_up.service.mean
    servers = build_up.count
    every = given.check_every or float(build_up.tail.equilibrium_quantile(np.array([_CHECK_HAZARD]))[0])
    # The floors and ranges here are judgements. They move the variance, and never the mean.
    # With exponential service, the variance of the number present over its mean is about (1 + scv) / 2.
    band = given.band or _BAND_DEVIATIONS * math.sqrt(max((1 + bulk_scv(build_up.gaps)) / 2, 0.8))
    # A horizon serves the losses from just before it, until about two customers have left.
    step = 2 * service / servers / max(math.expm1(build_up.tilt), 0.25)
    reach = _CHECKS_COVERED * every
    count = given.horizons or int(np.clip(bucket(int(reach / (given.horizon_step or step))), 16, 128))
    defaults = {
        "check_every": every,
        "band": band,
        "eta": 0.1,
        "gamma": 0.1 / service,
        # A half-width of 1.5, which leaves room for one customer of any age.
        "band_floor": 1.5 / band / math.sqrt(servers),
        "first_horizon": 0.0,
        "horizon_step": reach / count,
        "horizon_scale": count / 2,
        "horizons": count,
    }
    return defaults | given.given


def _band(build_up: BuildUp, constants: dict[str, float], unit: float) -> Band:
    """The band (8) to (11) on the number with more than y left, turned into bounds on the sorted residual times."""
    tail = build_up.tail
    servers = int(build_up.count)
    hazards = np.append(-2 * np.log(np.linspace(1, 0, _BAND_TIMES, endpoint=False)), 20)
    times = np.unique(tail.equilibrium_quantile(hazards))
    centre = tail.excess(times) / build_up.gaps.mean
    nu = (centre / servers) ** (1 / (2 + constants["eta"]))
    xi = nu + constants["gamma"] * np.cumsum((nu * np.diff(times, append=times[-1]))[::-1])[::-1]
    half = math.sqrt(servers) * constants["band"] * np.maximum(xi, constants["band_floor"])
    # The jth longest must be over where fewer than j may remain, and not yet over where j must.
    ranks = np.arange(servers, 0, -1)
    allowed = np.searchsorted(-(centre + half), -ranks, side="left")
    required = np.searchsorted(-np.maximum.accumulate((centre - half)[::-1])[::-1], -(ranks - 1), side="right")
    ends = np.append(times / unit, np.inf)
    above = np.where(required > 0, ends[required - 1], -1)
    at_most = ends[allowed]
    if np.any(above >= at_most):
        raise InputError(f"Cycles band={constants['band']:g} is so narrow that no state is in it; widen it")
    padding = 0, bucket(servers) - servers
    return Band(
        above=np.pad(above, padding, constant_values=-1).astype(np.float32),
        at_most=np.pad(at_most, padding, constant_values=np.inf).astype(np.float32),
        every=np.array(constants["check_every"] / unit, np.float32),
    )


def _gap_cells(gaps: AbstractLaw) -> GapCells:
    shares = -np.expm1(-np.diff(_GAP_HAZARDS, append=np.inf))
    points = np.arange(_POINTS_PER_CELL) + 0.5
    within = _GAP_HAZARDS[:, None] - np.log1p(-shares[:, None] * points / _POINTS_PER_CELL)
    pieces = pieces_of(gaps)
    means = pieces.values.mean(axis=1)[np.searchsorted(pieces.edges, within, side="right") - 1].mean(axis=1)
    return GapCells(_GAP_HAZARDS, shares, (means - means[0]) / gaps.mean)


def _tilts(build_up: BuildUp, constants: dict[str, float], unit: float) -> Tilts:
    tail = build_up.tail
    steps = np.arange(constants["horizons"])
    horizons = constants["first_horizon"] + constants["horizon_step"] * steps
    # The law (23). What lies past the last horizon goes to the first, which is untilted.
    beyond = (1 + np.append(steps, steps.size) / constants["horizon_scale"]) ** -2.0
    chances = -np.diff(beyond) + beyond[-1] * (steps == 0)
    needed = build_up.count - tail.excess(horizons) / build_up.gaps.mean
    thetas = np.where(steps > 0, np.maximum(tilts_by_horizon(build_up, horizons, needed).thetas, 1e-6), 1e-30)

    times = np.linspace(0, horizons[-1], _TIME_CELLS)[:, None]
    thresholds = np.minimum(tail.hazard(np.maximum(horizons - times - times[1], 0)), NEVER)
    thresholds = np.where(times < horizons, thresholds, NEVER)
    log_factors = log_factor(thetas, thresholds)
    grid = log_factors.max() * np.linspace(0, 1, _LEVELS) ** 2
    levels = np.searchsorted((grid[1:] + grid[:-1]) / 2, log_factors)
    etas = build_up.growth.eta(grid)

    gap_cells = _gap_cells(build_up.gaps)
    logs = np.log(gap_cells.shares) - gap_cells.first_hazards - etas[:, None] * gap_cells.means
    log_norms = logsumexp(logs, axis=1)
    log_norms[0] = 0
    tilts = Tilts(
        cells_per_time=np.array(unit / times[1, 0]),
        by_time=TimeCells(thresholds, log_factors, etas[levels], log_norms[levels], levels),
        gap_choices=choice_edges(np.exp(logs - log_norms[:, None])),
        gap_cells=gap_cells,
        thetas=thetas,
        boosts=thetas + log_one_minus_exp(-thetas),
        horizon_choices=choice_edges(chances),
        log_horizons=np.log(chances),
    )
    return jax.tree.map(lambda array: array.astype(np.float32 if array.dtype.kind == "f" else np.int32), tilts)


class CycleSampler(AbstractSampler):
    """The answer is the number lost in a cycle. The other outcomes are that times each of the warm-up's `Probes`."""

    name = "cycles"

    def __init__(
        self, queue: Queue, given: Cycles, tolerance: float, warm_up: float = 0, unserved: float | None = None
    ) -> None:
        self._queue = queue
        self._given = given
        self._tolerance = tolerance
        unit = self._unit = unit_of(queue)
        build_up = BuildUp(queue.gaps, queue.service, queue.servers)
        constants = constants_for(build_up, given)
        bias = self._warm_up_bias = WarmUpBias(queue, [Loss()], build_up)
        self._warm_up = min(warm_up or bias.customers(bias.horizon(tolerance), _SHORT_WARM_UPS), LONGEST_WARM_UP)
        self._start_load = bias.start_load(unserved)
        self._arrivals = constants["check_every"] / queue.mean_gap
        self.width = width_for(64, 8 * int(queue.servers + constants["horizons"]))
        gaps = tail_of(queue.gaps)
        program = CycleProgram(
            sizes=Sizes(self.width, active_kernel()),
            queue=Recursion.of(queue, EquilibriumStart(queue, self._start_load, unit)),
            warm_up=WarmUpSource(CustomerSource.of(queue, unit), np.array(math.ceil(self._warm_up / BLOCK), np.int32)),
            gap_ages=QuantileTable(pieces_on_grid(gaps.equilibrium_quantile, math.nan, (0, gaps.ages[-1])), unit),
            gap_hazard=HazardTable(gaps, gaps.ages, unit),
            band=_band(build_up, constants, unit),
            tilts=_tilts(build_up, constants, unit),
        )
        self.program: CycleProgram = jax.device_put(program)

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        cycles = self.program.fetch(keys, first)
        probes = self._warm_up_bias.probes(cycles.warm_up_times * self._unit)
        weighted = {name: cycles.lost * probe for name, probe in probes._asdict().items()}
        return cycles.log_ratios, {"answers": cycles.lost} | weighted

    def log_scale(self, answer: int) -> float:
        return -math.log(self._arrivals)

    def _unserved(self, moments: Moments) -> float:
        return min(math.exp(moments.log_scale) * float(moments.mean[0]) / self._arrivals, 1 - 1e-9)

    def bias(self, moments: Moments, answer: int) -> float:
        probes = Probes(*map(moments.share_of, Probes._fields))
        return self._warm_up_bias.bias(probes, self._start_load, self._unserved(moments))

    def refined(self, moments: Moments) -> "CycleSampler | None":
        if self._warm_up >= LONGEST_WARM_UP:
            return None
        return CycleSampler(self._queue, self._given, self._tolerance, 4 * self._warm_up, self._unserved(moments))
