"""One cycle under importance sampling: the sequential tilt to a random horizon.

Algorithm 2 of Blanchet and Lam, "Rare-Event Simulation for Many-Server Queues" (2014), whose equations are cited by
number. A horizon k is drawn with chance p(k), and the path is tilted toward a loss at that time until its first loss.
With L(k) the path's density under horizon k over its plain density, the estimate of the number lost in the cycle is

    lost / sum over k of p(k) L(k).

The divisor is the density of the whole mixture, and the first horizon is untilted, so the estimate is unbiased.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.choices import choose
from ...engine.hazards import HazardTable
from ...engine.program import AbstractProgram
from ...engine.quantiles import QuantileTable
from ...engine.streams import Stream, Streams
from ...engine.twins import unrolled_scan
from ...process.recursion import Recursion
from ...process.rollout import Fold, Step, begin, rollout
from ...process.sources import Block, CustomerSource
from ...process.start import FIRST_FREE_POSITION
from ...process.step import age, merge
from ..tilted.aim import ABOVE_MINUS_ONE, favour_passing

_EVENTS = 16
"""In one step. More would test less often whether all cycles have ended, and run further past the end."""
_DRAWS_EACH = 3
"""For an event: the service, the cell of the gap, and the gap within it."""
_IN_CYCLE = 2**31
"""Where the cycle's positions begin in the gaps' stream, past those of any warm-up."""


class Band(NamedTuple):
    """The recurrent set (8), as bounds on each entry of the sorted residual array."""

    above: np.ndarray
    at_most: np.ndarray
    every: np.ndarray
    """The time between checks."""

    def holds(self, servers: Array) -> Array:
        return ((servers > self.above) & (servers <= self.at_most)).all()


class TimeCells(NamedTuple):
    """The tilts (20) and (21), as [cell of time, horizon]."""

    thresholds: np.ndarray
    """The hazard that a service must pass to last until the horizon."""
    log_factors: np.ndarray
    """log(1 + (e^theta - 1) e^-threshold), which normalises the service's tilt."""
    etas: np.ndarray
    log_norms: np.ndarray
    """Of the gap's tilt."""
    levels: np.ndarray
    """The row of `Tilts.gap_choices`."""


class GapCells(NamedTuple):
    """The cells into which the gaps' law is cut."""

    first_hazards: np.ndarray
    shares: np.ndarray
    """Of the tail from that hazard on, which the cell holds."""
    means: np.ndarray
    """The mean gap in the cell, less that in the first, in mean gaps."""


class Tilts(NamedTuple):
    """The tilts for every horizon.

    The mixture ratio needs each draw's density under all of them. So time is cut into cells that share a tilt, and the
    gaps' law into cells that are tilted whole; the ratios are then exact for what is sampled.
    """

    cells_per_time: np.ndarray
    by_time: TimeCells
    gap_choices: np.ndarray
    gap_cells: GapCells
    thetas: np.ndarray
    boosts: np.ndarray
    """log(e^theta - 1)."""
    horizon_choices: np.ndarray
    log_horizons: np.ndarray
    """log p(k)."""


class WarmUpSource(eqx.Module):
    """Plain customers, with no gap after the last, so that the warm-up stops just after an arrival."""

    plain: CustomerSource
    blocks: np.ndarray

    def init(self, streams: Streams) -> None:
        return None

    def draw(self, state: None, streams: Streams, index: Array) -> tuple[None, Block, None]:
        customers = self.plain.independent(streams, index)
        return None, Block(customers._replace(gap=customers.gap.at[-1].multiply(index + 1 < self.blocks))), None


class _EventDraws:
    """The cycle's source: standard exponentials, which the process tilts according to its state."""

    def init(self, streams: Streams) -> None:
        return None

    def draw(self, state: None, streams: Streams, index: Array) -> tuple[None, Array, None]:
        count = _EVENTS * _DRAWS_EACH
        draws = streams.exponentials(Stream.GAPS, jnp.uint32(_IN_CYCLE) + index.astype(jnp.uint32) * count, count)
        return None, draws.reshape(_EVENTS, _DRAWS_EACH, streams.width), None


class Cycle(NamedTuple):
    """Times are counted from the last arrival, which keeps ties exact. Replications are the first axis."""

    servers: Array
    gap: Array
    check: Array
    """The next point of the lattice."""
    time: Array
    """Of the last arrival, since the cycle began."""
    going: Array
    lost: Array
    log_densities: Array
    """log p(k) L(k) for each horizon, up to the first loss. L is the inverse of (26)."""


class _TiltedCycle(NamedTuple):
    """The process: a loss system, tilted toward its `horizons`, that rests once it is back in the band."""

    laws: CustomerSource
    band: Band
    tilts: Tilts
    horizons: Array
    start: Cycle

    def init(self, streams: Streams) -> Cycle:
        return self.start

    def step(self, cycles: Cycle, draws: Array, streams: Streams) -> tuple[Cycle, None]:
        event = jax.vmap(self._event)
        return unrolled_scan(lambda cycles, row: (event(self.horizons, cycles, row.T), None), cycles, draws)

    def _event(self, horizon: Array, cycle: Cycle, draws: Array) -> Cycle:
        """Go on to the next point of the lattice or the next arrival, whichever comes first."""
        tilts = jax.tree.map(jnp.asarray, self.tilts)
        service_draw, cell_draw, gap_draw = draws
        checking = cycle.check < cycle.gap
        has_returned = checking & self.band.holds(age(cycle.servers, cycle.check))
        servers = age(cycle.servers, cycle.gap)
        time = cycle.time + cycle.gap
        is_lost = servers[0] > 0
        # The last cell of time is untilted. After a loss every path goes there.
        last = len(tilts.by_time.etas) - 1
        cell = jnp.minimum(time * tilts.cells_per_time, last).astype(jnp.int32)
        cell = jnp.where(is_lost | (cycle.lost > 0), last, cell)

        hazard, _ = favour_passing(service_draw, tilts.by_time.thresholds[cell, horizon], tilts.boosts[horizon])
        chosen = choose(tilts.gap_choices[tilts.by_time.levels[cell, horizon]], cell_draw)
        gap_cell = jax.tree.map(lambda column: column[chosen], tilts.gap_cells)
        into_cell = -jnp.log1p(jnp.maximum(gap_cell.shares * jnp.expm1(-gap_draw), ABOVE_MINUS_ONE))
        gap = self.laws.gaps(gap_cell.first_hazards + into_cell)
        now = jax.tree.map(lambda rows: rows[cell], tilts.by_time)
        of_service = jnp.where(hazard > now.thresholds, tilts.thetas, 0) - now.log_factors
        log_densities = of_service - now.etas * gap_cell.means - now.log_norms

        arrives = cycle.going & ~checking
        admitted = merge(servers, jnp.where(is_lost, 0, self.laws.services(hazard)))
        return Cycle(
            servers=jnp.where(arrives, admitted, cycle.servers),
            gap=jnp.where(arrives, gap, cycle.gap),
            check=jnp.where(arrives, cycle.check - cycle.gap, cycle.check + self.band.every),
            time=jnp.where(arrives, time, cycle.time),
            going=cycle.going & ~has_returned,
            lost=cycle.lost + (arrives & is_lost),
            log_densities=cycle.log_densities + jnp.where(arrives, log_densities, 0),
        )


class CycleOutcomes(NamedTuple):
    log_ratios: Array
    """Of the mixture: (25)."""
    lost: Array
    warm_up_times: Array


def _add_gaps(time: Array, step: Step) -> Array:
    return time + step.inputs.customers.gap.sum(axis=0)


class CycleProgram(AbstractProgram):
    """A plain warm-up, and then a cycle if the queue is in the band at a point of the lattice."""

    queue: Recursion
    warm_up: WarmUpSource
    gap_ages: QuantileTable
    """The equilibrium law of the gaps."""
    gap_hazard: HazardTable
    band: Band
    tilts: Tilts

    def run(self, streams: Streams) -> CycleOutcomes:
        zeros = jnp.zeros(streams.width, jnp.float32)
        observers = {"time": Fold(zeros, _add_gaps)}
        start = begin(self.queue, self.warm_up, observers, streams)
        warm = rollout(self.queue, self.warm_up, observers, streams, start, stop=self.warm_up.blocks)

        # A point of the lattice falls in a gap picked by its length.
        laws = self.warm_up.plain
        age_draws, gap_draws, horizon_draws = streams.exponentials(Stream.START, FIRST_FREE_POSITION, 3)
        since = self.gap_ages(age_draws)
        first = Cycle(
            servers=warm.state.servers.T,
            gap=jnp.maximum(laws.gaps(self.gap_hazard(since) + gap_draws), since),
            check=since + self.band.every,
            time=-since,
            going=jax.vmap(self.band.holds)(age(warm.state.servers, since).T),
            lost=zeros,
            log_densities=zeros[:, None] + self.tilts.log_horizons,
        )
        cycle = _TiltedCycle(laws, self.band, self.tilts, choose(self.tilts.horizon_choices, horizon_draws), first)
        source = _EventDraws()
        start = begin(cycle, source, {}, streams)
        end = rollout(cycle, source, {}, streams, start, is_running=lambda now: now.state.going.any()).state
        return CycleOutcomes(-jax.nn.logsumexp(end.log_densities, axis=1), end.lost, warm.observed["time"])
