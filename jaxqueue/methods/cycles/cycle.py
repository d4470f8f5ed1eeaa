"""Algorithm 2 of Blanchet and Lam: one cycle under the sequential tilt to a random horizon."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.choices import choose
from ...engine.hazards import HazardTable
from ...engine.quantiles import QuantileTable
from ...engine.streams import Stream, Streams, exponentials, numbered
from ...process.blocks import admit_block
from ...process.sources import CustomerSource
from ...process.start import FIRST_FREE_POSITION, EquilibriumStart
from ...process.step import State, age, merge
from ..tilted.aim import favour_passing

_STEPS = 16
_IN_CYCLE = 2**31
"""Where the cycle's positions begin in each stream."""


class Band(NamedTuple):
    """The recurrent set (8), as bounds on each entry of the sorted residual array."""

    above: np.ndarray
    at_most: np.ndarray
    every: np.ndarray

    def holds(self, servers: Array) -> Array:
        return ((servers > self.above) & (servers <= self.at_most)).all()


class Tilts(NamedTuple):
    """The tilts (20) and (21) for every horizon.

    The mixture ratio needs each draw's density under all of them. So time is cut into cells that share a tilt, and the
    gaps' law into cells that are tilted whole; the ratios are then exact for what is sampled.
    """

    per_time: np.ndarray
    by_time: np.ndarray
    """[cell of time, 4, horizon]: the service's threshold, its log m, the gap's eta, and its log normaliser."""
    levels: np.ndarray
    """[cell of time, horizon]: the row of `gap_choices`."""
    gap_choices: np.ndarray
    gap_cells: np.ndarray
    """[cell of the gaps' law, 3]: its first hazard, minus the share of the tail that it holds, and its mean gap."""
    thetas: np.ndarray
    boosts: np.ndarray
    horizon_choices: np.ndarray
    log_horizons: np.ndarray


class Plan(NamedTuple):
    tables: CustomerSource
    start: EquilibriumStart
    warm_blocks: np.ndarray
    gap_ages: QuantileTable
    gap_hazard: HazardTable
    band: Band
    tilts: Tilts


class Cycle(NamedTuple):
    """Times are counted from the last arrival, which keeps ties exact."""

    servers: Array
    gap: Array
    check: Array
    time: Array
    """Of the last arrival, since the cycle began."""
    going: Array
    lost: Array
    log_densities: Array
    """Under each horizon, over the plain one, up to the first loss: the inverses of (26)."""


def _step(plan: Plan, horizon: Array, cycle: Cycle, draws: Array) -> Cycle:
    """Go on to the next point of the lattice or the next arrival, whichever comes first."""
    tilts, checking = jax.tree.map(jnp.asarray, plan.tilts), cycle.check < cycle.gap
    has_returned = checking & plan.band.holds(age(cycle.servers, cycle.check))
    servers, time = age(cycle.servers, cycle.gap), cycle.time + cycle.gap
    is_lost = servers[0] > 0
    # The last cell of time is untilted. After a loss every path goes there.
    last = len(tilts.by_time) - 1
    cell = jnp.where(is_lost | (cycle.lost > 0), last, jnp.minimum(time * tilts.per_time, last).astype(jnp.int32))
    thresholds, log_factors, etas, log_norms = tilts.by_time[cell]

    hazard = favour_passing(draws[0], tilts.by_time[cell, 0, horizon], tilts.boosts[horizon])[0]
    first, share, mean = tilts.gap_cells[choose(tilts.gap_choices[tilts.levels[cell, horizon]], draws[1])]
    gap = plan.tables.gaps(first - jnp.log1p(jnp.maximum(share * -jnp.expm1(-draws[2]), -0.99999994)))
    densities = jnp.where(hazard > thresholds, tilts.thetas, 0) - log_factors - etas * mean - log_norms

    arrives = cycle.going & ~checking
    return Cycle(
        jnp.where(arrives, merge(servers, jnp.where(is_lost, 0, plan.tables.services(hazard))), cycle.servers),
        jnp.where(arrives, gap, cycle.gap),
        jnp.where(arrives, cycle.check - cycle.gap, cycle.check + plan.band.every),
        jnp.where(arrives, time, cycle.time),
        cycle.going & ~has_returned,
        cycle.lost + (arrives & is_lost),
        cycle.log_densities + jnp.where(arrives, densities, 0),
    )


@functools.partial(jax.jit, static_argnames=("width", "kernel"))
def run_cycle(plan: Plan, keys: Array, first: Array, *, width: int, kernel: str) -> tuple[Array, Array, Array]:
    """The log of the mixture ratio (25), the number lost in the cycle, and how long the warm-up was."""
    replications, tables = numbered(first, width), plan.tables

    streams = Streams(keys, replications, kernel)

    def warm(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        block = tables.independent(streams, index)
        # Stop just after an arrival.
        block = block._replace(gap=block.gap.at[-1].multiply(index + 1 < plan.warm_blocks))
        return admit_block(carry[0], block, kernel)[0], carry[1] + block.gap.sum(axis=0)

    state = State(plan.start.residuals(streams), jnp.zeros((0, width), jnp.float32))
    zeros = jnp.zeros(width, jnp.float32)
    state, warmed = lax.fori_loop(jnp.int32(0), plan.warm_blocks, warm, (state, zeros))

    # A point of the lattice falls in a gap picked by its length.
    ages, lengths, picks = exponentials(keys[Stream.START], replications, FIRST_FREE_POSITION, 3)
    since = plan.gap_ages(ages)
    gap, horizon = (
        jnp.maximum(tables.gaps(plan.gap_hazard(since) + lengths), since),
        choose(plan.tilts.horizon_choices, picks),
    )
    going = jax.vmap(plan.band.holds)(age(state.servers, since).T)
    cycles = Cycle(
        state.servers.T, gap, since + plan.band.every, -since, going, zeros, zeros[:, None] + plan.tilts.log_horizons
    )
    step = jax.vmap(functools.partial(_step, plan))

    def some_steps(carry: tuple[Array, Cycle]) -> tuple[Array, Cycle]:
        draws = exponentials(keys[Stream.GAPS], replications, carry[0], 3 * _STEPS).reshape(_STEPS, 3, width)
        return carry[0] + 3 * _STEPS, lax.scan(
            lambda cycles, row: (step(horizon, cycles, row.T), None), carry[1], draws
        )[0]

    cycles = lax.while_loop(lambda carry: carry[1].going.any(), some_steps, (jnp.uint32(_IN_CYCLE), cycles))[1]
    return -jax.nn.logsumexp(cycles.log_densities, axis=1), cycles.lost, warmed
