"""A rare loss by some time, for independent gaps.

The time to the horizon is cut into windows of a gap or two. A replication picks one, runs forward under the tilt of
Blanchet and Lam aimed at its start, and counts only if the first loss falls in it. Whoever is then in service has
outlasted that start, so the weights are bounded.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ...engine.hazards import HazardTable
from ...engine.kernel import active_kernel
from ...engine.lookup import Lookup, table, take
from ...engine.sampler import AbstractUnbiasedSampler, width_for
from ...engine.streams import Stream, exponentials, numbered
from ...model.checks import Floats
from ...model.metrics import OverflowBy
from ...model.pieces import pieces_of
from ...model.queue import Queue
from ...process.blocks import BLOCK
from ...process.sources import Tables
from ...process.step import Customer
from ...process.units import ticks, unit_of
from ...theory.decay import BuildUp, log_factor
from ...theory.transform import log_one_minus_exp
from ..horizons import tilts_by_horizon
from ..method import AbstractPlan
from ..proposal import Cells, InitialProposal, fine_at_both_ends
from ..tilted.aim import favour_passing
from ..tilted.gap_tilt import GapTilt, choose_levels
from .crude import Path, advance, opened, run_until
from .given import departures, residual_rows, still_needed

_TILTED = 2**31
"""Where the tilted customers' positions begin in each stream."""


class Plan(NamedTuple):
    tables: Tables
    residuals: np.ndarray
    opening: InitialProposal
    """Its tilts number the cells of time."""
    edges: np.ndarray
    windows: np.ndarray
    """How many each cell has."""
    boosts: np.ndarray
    reach: np.ndarray
    """How long before its window a path starts to be tilted."""
    service: HazardTable
    level_of: Lookup
    gaps: GapTilt


@functools.partial(jax.jit, static_argnames=("width", "kernel"))
def run_window(plan: Plan, keys: Array, first: Array, *, width: int, kernel: str) -> tuple[Array, Array]:
    replications, tables = numbered(first, width), plan.tables
    picks, spots = exponentials(keys[Stream.START], replications, 0, 2)
    chosen = plan.opening(picks, spots)
    low, high, windows, boost = (
        take(values, chosen.tilt + i)
        for values, i in ((plan.edges, 0), (plan.edges, 1), (plan.windows, 0), (plan.boosts, 0))
    )
    window = jnp.minimum(jnp.floor(windows * jnp.exp(-spots)), windows - 1)
    opens, closes = (
        jnp.where(edge == windows, high, low + (high - low) * (edge / windows)) for edge in (window, window + 1)
    )
    # The first window holds time 0 itself, at which a gap of zero brings an arrival.
    opens = jnp.where(opens > 0, opens, -1e-30)

    def threshold(time: Array) -> Array:
        return plan.service(jnp.maximum(opens - time, 0))

    def run_block(carry: tuple[Array, Path, Array, Array]) -> tuple[Array, Path, Array, Array]:
        index, path, log_ratio, hit = carry

        def one_more(carry: Any, draws: Array) -> tuple[Any, tuple[Array, ...]]:
            within, passing, log_ratio = carry
            level = plan.level_of(jax.nn.softplus(boost - passing))
            hazard, gap_ratio = plan.gaps(draws[0], level, jnp.float32(jnp.inf), level)
            gap = tables.gaps(hazard)
            time = path.time + (within + gap)
            passing = threshold(time)
            hazard, service_ratio = favour_passing(draws[1], passing, boost)
            return (within + gap, passing, log_ratio + gap_ratio + service_ratio), (
                hazard,
                gap,
                time,
                log_ratio + gap_ratio,
            )

        position = np.uint32(_TILTED) + index * np.uint32(BLOCK)
        draws = [exponentials(keys[source], replications, position, BLOCK) for source in (Stream.GAPS, Stream.SERVICES)]
        zeros = jnp.zeros_like(log_ratio)
        (*_, whole), (hazards, gaps, times, ratios) = lax.scan(
            one_more, (zeros, threshold(path.time), zeros), jnp.stack(draws, axis=1)
        )
        state, lost = advance(path.state, Customer(tables.services(hazards), gaps), kernel)
        rows = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
        is_first = rows == jnp.where(lost, rows, BLOCK).min(axis=0)
        counts = is_going(path) & (is_first & (times > opens) & (times <= closes)).any(axis=0)
        log_ratio += jnp.where(counts, jnp.where(is_first, ratios, 0).sum(axis=0), jnp.where(hit, 0, whole))
        return (
            index + 1,
            Path(state, times[-1], jnp.where(lost.any(axis=0), 0, path.loss), None),
            log_ratio,
            hit | counts,
        )

    def is_going(path: Path) -> Array:
        return (path.time <= closes) & (path.loss == jnp.inf)

    # A plain block may overshoot the window's start. A loss in it then counts with no ratio to pay.
    path = run_until(
        tables, opened(tables, plan.residuals, keys, replications), opens - plan.reach, keys, replications, kernel
    )
    start = jnp.uint32(0), path, jnp.zeros_like(opens), (path.loss > opens) & (path.loss <= closes)
    _, _, log_ratio, hit = lax.while_loop(lambda carry: is_going(carry[1]).any(), run_block, start)
    return jnp.stack([chosen.log_ratio, log_ratio]), hit


@dataclasses.dataclass(frozen=True)
class WindowPlan(AbstractPlan):
    queue: Queue
    metric: OverflowBy
    build_up: BuildUp
    edges: Floats
    thetas: Floats
    cells: Cells
    """Their masses are their numbers of windows."""

    @property
    def cost(self) -> float:
        return 20 * (self._customers + 25 * (self.build_up.count + min(self._customers, 10 * self.build_up.load)))

    @property
    def plain_cost(self) -> float:
        return self._customers * math.exp(min(-self.cells.log_total, 600))

    @property
    def _customers(self) -> float:
        return self.metric.t / self.queue.mean_gap + BLOCK

    def sampler(self, sharing: Sequence[Any]) -> "WindowSampler":
        return WindowSampler(self)


def window_route(queue: Queue, metric: OverflowBy) -> WindowPlan:
    build_up = BuildUp(queue.gaps, queue.service, queue.servers)

    def tilts(edges: Floats) -> tuple[Floats, Floats, Floats]:
        """Each cell's theta, exponent and tilted arrival rate, at their most favourable."""
        needed = still_needed(queue, metric, edges[:-1])
        thetas, exponents = tilts_by_horizon(build_up, edges[1:], needed)
        rates = build_up.growth.rate(log_factor(thetas, build_up.tail.hazards[:1])) / queue.mean_gap
        return thetas, exponents + np.log1p(-np.expm1(-thetas) * np.sqrt(2 * np.pi * needed)), rates

    edges = np.zeros(2)
    if metric.t:
        edges = np.union1d(
            fine_at_both_ends(metric.t, queue.service.mean / queue.servers / 4, 512), departures(metric, 64)
        )
    # Join cells shorter than a window, working back from the horizon.
    spans = np.append(0.0, np.cumsum((tilts(edges)[2] * np.diff(edges))[::-1])) / 1.5
    kept = np.unique(np.floor(spans), return_index=True)[1]
    edges = np.append(0.0, edges[::-1][kept[(kept < spans.size - 1) | (kept == 0)]][::-1])
    thetas, exponents, rates = tilts(edges)
    windows = np.clip(np.rint(rates * np.diff(edges) / 1.5), 1, 2**14)
    numbers = np.arange(windows.size)
    return WindowPlan(
        queue, metric, build_up, edges, thetas, Cells(0 * numbers, np.log(windows), -exponents, tilts=numbers)
    )


class WindowSampler(AbstractUnbiasedSampler):
    name = "tilted"

    def __init__(self, route: WindowPlan) -> None:
        queue, build_up, unit = route.queue, route.build_up, unit_of(route.queue)
        tail, growth, thetas = build_up.tail, build_up.growth, np.maximum(route.thetas, 1e-9)
        usual, greatest = growth.eta(np.array([thetas[np.argmax(route.cells.log_chances)], thetas.max()]))
        arrivals = build_up.load + build_up.count
        ladder = choose_levels(growth, float(usual), float(greatest), arrivals)
        levels = growth.log_factor(np.append(0.0, (ladder[1:] + ladder[:-1]) / 2))
        reach = tail.equilibrium_quantile(np.array([math.log(20 * arrivals)]))[0] + 2 * BLOCK * queue.mean_gap
        self._plan = jax.device_put(
            Plan(
                Tables(queue, unit),
                residual_rows(queue, route.metric, unit),
                InitialProposal(route.cells, 0.0, unit),
                table(ticks(route.edges, unit)),
                table(np.rint(np.exp(route.cells.log_masses))),
                table(thetas + log_one_minus_exp(-thetas)),
                np.array(min(reach / unit, 1e30), np.float32),
                HazardTable(tail, tail.ages, unit),
                Lookup(levels),
                GapTilt(pieces_of(queue.gaps).summary, ladder, 0.02 / arrivals, unit),
            )
        )
        self.width = width_for(256, 8 * (int(queue.servers) + BLOCK))
        self._static = {"width": self.width, "kernel": active_kernel()}

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        log_ratios, hits = run_window(self._plan, keys, np.uint32(first), **self._static)
        return np.asarray(log_ratios, np.float64).sum(axis=0), np.asarray(hits, np.float64)[None]
