"""The past of an arrival at time 0: first its phases, and then its customers given those.

Those who would still be present (*stayers*) and the rest are independent Poisson processes. Only the number of stayers
is tilted, and the two are then merged.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from ...engine.hazards import NEVER, HazardTable
from ...engine.lookup import bits_of, take
from ...engine.quantiles import QuantileTable
from ...engine.streams import Stream, exponentials
from ...model.pieces import pieces_on_grid
from ...model.tail import Tail
from ...process.phases import Clock
from ...process.sources import Tables
from ...process.step import Customer
from ..proposal import InitialDraw, InitialProposal
from ..tilted.aim import fine_ages
from ..tilted.block import Drawn
from .chain import ChainTilt

_BACKWARD = 2**31
"""Where the past's positions begin in each stream."""


class Stayers(eqx.Module):
    """Customers whose service has the `tail`, with `lasting` taken off. At most `rows` are drawn."""

    hazard: HazardTable
    equilibrium_hazard: HazardTable
    equilibrium: QuantileTable
    lasting: np.ndarray
    load: np.ndarray
    count: np.ndarray
    log_probs: np.ndarray
    """Of a Poisson of mean `count`. Other means are reached from these, since float32 could not hold log factorials."""

    def __init__(self, tail: Tail, lasting: float, count: float, rows: int, unit: float) -> None:
        ages = fine_ages(tail)
        with np.errstate(divide="ignore"):
            hazards = np.clip(-np.log(tail.excess(ages) / tail.beyond[0]), 0, NEVER)
        equilibrium = Tail(ages, hazards[:-1], np.clip(np.diff(hazards), 0, 5) / np.diff(ages), np.zeros_like(ages))
        self.hazard, self.equilibrium_hazard = HazardTable(tail, ages, unit), HazardTable(equilibrium, ages, unit)
        self.equilibrium = QuantileTable(pieces_on_grid(tail.equilibrium_quantile, math.nan, (0, tail.ages[-1])), unit)
        self.lasting, self.load = (np.array(time / unit, np.float32) for time in (lasting, tail.beyond[0]))
        self.count, counts = np.array(count, np.float32), np.arange(rows + 1)
        self.log_probs = (counts * math.log(count) - count - gammaln(counts + 1)).astype(np.float32)

    def draw_number(
        self, mean: Array, needed: Array, slack: np.ndarray, ceiling: np.ndarray, draws: Array
    ) -> tuple[Array, Array]:
        """A Poisson in which each one short of `needed` is made rarer, and its log likelihood ratio.

        The penalty is `slack` above the plain tilt, which is cut at `ceiling`.
        `tilted.base` says why it is small where customers wait.
        """
        counts, mean = jnp.arange(self.log_probs.size, dtype=jnp.float32)[:, None], jnp.maximum(mean, 1e-30)
        tilt = jnp.clip(jnp.log(jnp.maximum(needed, 1) / mean), 0, ceiling)
        penalty = tilt + 0.1 * jnp.minimum(tilt, 1) + slack
        logs = counts * jnp.log(mean / self.count) + (self.count - mean) + self.log_probs[:, None]
        logs -= penalty * jnp.maximum(needed - counts, 0)
        scores = (logs - logs.max(axis=0)) - jnp.log(draws)
        number = jnp.max(jnp.where(scores == scores.max(axis=0), counts, 0), axis=0)
        return number, jax.nn.logsumexp(logs, axis=0) + penalty * jnp.maximum(needed - number, 0)


class Plan(NamedTuple):
    tables: Tables
    opening: InitialProposal
    chain: ChainTilt | None
    stayers: Stayers
    slack: np.ndarray
    ceiling: np.ndarray
    residuals: np.ndarray | None
    """The given state, if the past reaches back only to one."""


class Past(NamedTuple):
    drawn: Drawn
    """Oldest first. The first rows are padding: customers with no service, who come to an empty system."""
    clock: Clock
    log_ratios: Array
    age: Array
    """How far back all was drawn as it should be. Older stayers are there, at the mean rate."""
    time: Array
    """Since the given state."""


def draw_past(plan: Plan, keys: Array, replications: Array, stays: int, customers: int) -> Past:
    """Draw `stays` phases, and the stayers, and the others among `customers` arrivals."""
    tables, stayers = plan.tables, plan.stayers

    def draws(source: Stream, part: int, count: int) -> Array:
        return exponentials(keys[source], replications, jnp.uint32(_BACKWARD + (part << 24)), count)

    opened = plan.opening(*draws(Stream.START, 0, 2))
    clock, edges, speeds, chain_ratio = _draw_phases(plan, opened, draws(Stream.START, 1, 2 * stays))

    hazards = stayers.equilibrium_hazard(edges)
    masses = speeds * stayers.load * jnp.exp(-hazards[:-1]) * -jnp.expm1(jnp.minimum(hazards[:-1] - hazards[1:], 0))
    # Summed from the old end, so that a long tail keeps its precision.
    older = jnp.cumsum(masses[::-1], axis=0)
    needed = stayers.count + jnp.zeros_like(opened.time)
    if plan.residuals is not None:
        needed -= jnp.sum(
            (plan.residuals[:, None] > opened.time) & (plan.residuals[:, None] < jnp.inf), axis=0, dtype=jnp.float32
        )
    rows = stayers.log_probs.size - 1
    number, count_ratio = stayers.draw_number(
        older[-1], needed, plan.slack, plan.ceiling, draws(Stream.START, 2, rows + 1)
    )
    wanted = older[-1] * jnp.exp(-draws(Stream.START, 3, rows))
    back = jnp.minimum(_search(older, wanted, "left"), stays)
    stay = stays - back
    share = jnp.maximum(wanted - _at(jnp.vstack([0 * older[:1], older]), back), 0) / (
        _at(speeds, stay) * stayers.load + 1e-30
    )
    staying = stayers.equilibrium(-jnp.log(jnp.exp(-_at(hazards, stay + 1)) + share))
    staying = jnp.clip(staying, _at(edges, stay), _at(edges, stay + 1))

    steady = jnp.cumsum(draws(Stream.GAPS, 0, customers), axis=0)
    passed = jnp.cumsum(jnp.vstack([0 * edges[:1], speeds[:-1] * jnp.diff(edges[:-1], axis=0)]), axis=0)
    stay = _search(passed[1:], steady, "right")
    leaving = _at(edges, stay) + (steady - _at(passed, stay)) / jnp.maximum(_at(speeds, stay), 1e-30)
    leaves = (tables.services(draws(Stream.START, 4, customers)) <= leaving + stayers.lasting) & (leaving < opened.time)

    is_drawn = jnp.arange(rows, dtype=jnp.float32)[:, None] < number
    ages, stays_on = _merged(jnp.where(is_drawn, staying, jnp.inf), jnp.where(leaves, leaving, jnp.inf))
    is_real = ages < jnp.inf
    ages, stays_on = jnp.where(is_real, ages, jnp.where(is_real, ages, 0).max(axis=0)), stays_on & is_real

    # Services are drawn given which of the two each customer is.
    thresholds, excess = stayers.hazard(ages), draws(Stream.SERVICES, 0, len(ages))
    short = -jnp.log1p(jnp.maximum(-jnp.expm1(-thresholds) * jnp.expm1(-excess), -0.99999994))
    hazards = jnp.where(stays_on, thresholds + excess, jnp.where(is_real, jnp.maximum(short, 1e-30), 0))
    services, needed = tables.services(hazards), ages + stayers.lasting
    services = jnp.where(stays_on, jnp.maximum(services, needed * (1 + 3e-7)), jnp.minimum(services, needed) * is_real)
    patiences = tables.patiences(draws(Stream.PATIENCES, 0, len(ages))) if tables.patiences else None
    block = Customer(services, -jnp.diff(ages, axis=0, append=0 * ages[:1]), patiences)
    drawn = Drawn(block, ages, hazards, jnp.where(stays_on, thresholds, NEVER))
    log_ratios = jnp.stack([opened.log_ratio, chain_ratio, count_ratio])
    return Past(drawn, clock, log_ratios, jnp.minimum(edges[-2], leaving[-1]), opened.time)


def _draw_phases(plan: Plan, opened: InitialDraw, draws: Array) -> tuple[Clock, Array, Array, Array]:
    """The clock at time 0, the ages at which the rate changes, the speeds between them, and the log ratio.

    The last stretch reaches back to the given state, or for ever, at the mean rate.
    """
    phases, zeros = plan.tables.phases, jnp.zeros_like(opened.offset)
    assert phases is not None
    if plan.chain is None:
        back = jnp.arange(len(draws) // 2, dtype=jnp.int32)[:, None]
        path, ages = (
            (opened.phase - back) % phases.speeds.size,
            opened.offset + back.astype(jnp.float32) * phases.stays[0],
        )
        log_ratio = zeros
    else:
        path, ages, log_ratio = plan.chain(opened.tilt, opened.phase, draws.reshape(-1, 2, zeros.size))
    edges = jnp.minimum(jnp.vstack([zeros, ages, opened.time]), opened.time)
    clock = Clock(opened.phase, jnp.maximum(phases.stays[0] - opened.offset, 0), jnp.full(zeros.shape, 2, jnp.uint32))
    return clock, edges, jnp.vstack([take(phases.speeds, path), zeros + 1]), log_ratio


def _search(columns: Array, values: Array, side: str) -> Array:
    """`searchsorted` in each replication's own column."""
    method = "compare_all" if len(columns) <= 32 else "scan_unrolled"
    return jax.vmap(lambda column, each: jnp.searchsorted(column, each, side, method=method), 1, 1)(columns, values)


def _at(columns: Array, rows: Array) -> Array:
    return take(columns.ravel(), rows * columns.shape[1] + jnp.arange(columns.shape[1], dtype=jnp.int32))


def _merged(staying: Array, leaving: Array) -> tuple[Array, Array]:
    """Both sets of ages, oldest first, and which are stayers'.

    That rides in an age's last bit, since on a CPU one array sorts over three times as fast as two.
    """
    bits = jnp.vstack([bits_of(abs(staying)) | 1, bits_of(abs(leaving)) & ~1])
    bits = lax.sort(bits.T, is_stable=False).T[::-1]
    return lax.bitcast_convert_type(bits & ~1, jnp.float32), (bits & 1) > 0
