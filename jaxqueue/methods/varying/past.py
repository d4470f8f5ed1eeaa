"""The past of an arrival at time 0: first its phases, and then its customers given those.

Those who would still be present (*stayers*) and the rest (*leavers*) are independent Poisson processes. Only the number
of stayers is tilted, and the two are then merged.
"""

import enum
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
from ...engine.streams import Stream, Streams
from ...model.pieces import pieces_on_grid
from ...model.tail import Tail
from ...process.given import GivenStart
from ...process.phases import FIRST_CLOCK_POSITION, Clock
from ...process.sources import CustomerSource
from ...process.step import Customer
from ..proposal import InitialDraw, InitialProposal
from ..tilted.aim import ABOVE_MINUS_ONE, fine_ages
from ..tilted.base import soft_penalty
from ..tilted.block import Drawn
from .chain import ChainTilt

JUST_OVER = 1 + 3e-7
"""Two float32 roundings above 1. A stayer's service times this still outlasts its age after the step has aged it."""
_BACKWARD = 2**31
"""Where the past's positions begin in each stream."""
_STEEPEST_RISE = 5
"""Of the equilibrium hazard within one cell. More happens only in the last, which ends at infinity."""
_SHORT_COLUMN = 32
"""Up to this many entries, comparing with all of them is quicker than bisection."""
_TINY = 1e-30


class _Part(enum.IntEnum):
    """The kinds of draw in the start's stream, each with 2^24 positions."""

    TIME_ZERO = 0
    PHASES = 1
    STAYER_COUNT = 2
    STAYER_AGES = 3
    LEAVER_SERVICES = 4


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
        slopes = np.clip(np.diff(hazards), 0, _STEEPEST_RISE) / np.diff(ages)
        self.hazard = HazardTable(tail, ages, unit)
        self.equilibrium_hazard = HazardTable(Tail(ages, hazards[:-1], slopes, np.zeros_like(ages)), ages, unit)
        self.equilibrium = QuantileTable(pieces_on_grid(tail.equilibrium_quantile, math.nan, (0, tail.ages[-1])), unit)
        self.lasting = np.array(lasting / unit, np.float32)
        self.load = np.array(tail.beyond[0] / unit, np.float32)
        self.count = np.array(count, np.float32)
        counts = np.arange(rows + 1)
        self.log_probs = (counts * math.log(count) - count - gammaln(counts + 1)).astype(np.float32)

    @property
    def rows(self) -> int:
        return self.log_probs.size - 1

    def draw_number(
        self, mean: Array, needed: Array, slack: np.ndarray, ceiling: np.ndarray, draws: Array
    ) -> tuple[Array, Array]:
        """A Poisson in which each one short of `needed` is made rarer, and its log likelihood ratio.

        The penalty is `slack` above the `soft_penalty` of the plain tilt, which is cut at `ceiling`.
        """
        counts = jnp.arange(self.log_probs.size, dtype=jnp.float32)[:, None]
        mean = jnp.maximum(mean, _TINY)
        tilt = jnp.clip(jnp.log(jnp.maximum(needed, 1) / mean), 0, ceiling)
        penalty = soft_penalty(tilt, jnp.minimum) + slack
        logs = counts * jnp.log(mean / self.count) + (self.count - mean) + self.log_probs[:, None]
        logs -= penalty * jnp.maximum(needed - counts, 0)
        gumbels = (logs - logs.max(axis=0)) - jnp.log(draws)
        number = jnp.max(jnp.where(gumbels == gumbels.max(axis=0), counts, 0), axis=0)
        return number, jax.nn.logsumexp(logs, axis=0) + penalty * jnp.maximum(needed - number, 0)


class Past(NamedTuple):
    drawn: Drawn
    """Oldest first. The first rows are padding: customers with no service, who come to an empty system."""
    clock: Clock
    log_ratios: Array
    age: Array
    """How far back all was drawn as it should be. Older stayers are there, at the mean rate."""
    time: Array
    """Since the given state."""


class _Stretches(NamedTuple):
    """The past as stretches of one rate. The last reaches back to the given state, or for ever, at the mean rate."""

    edges: Array
    """The ages at which the rate changes."""
    speeds: Array
    log_ratio: Array


class VaryingPast(eqx.Module):
    laws: CustomerSource
    proposal: InitialProposal
    chain: ChainTilt | None
    """None for a periodic cycle."""
    stayers: Stayers
    slack: np.ndarray
    ceiling: np.ndarray
    given: GivenStart | None
    """The given state, if the past reaches back only to one."""
    stays: int = eqx.field(static=True)
    """How many phases to draw."""
    customers: int = eqx.field(static=True)
    """How many arrivals to look at for leavers."""

    def draw(self, streams: Streams) -> Past:
        assert self.laws.phases is not None
        now = self.proposal(*_draws(streams, Stream.START, _Part.TIME_ZERO, 2))
        left = jnp.maximum(self.laws.phases.stays[0] - now.offset, 0)
        clock = Clock(now.phase, left, jnp.full(streams.width, FIRST_CLOCK_POSITION, jnp.uint32))
        stretches = self._draw_phases(now, streams)
        staying, count_ratio = self._draw_stayers(stretches, now.time, streams)
        leaving, oldest_looked_at = self._draw_leavers(stretches, now.time, streams)
        drawn = self._draw_services(*_merged(staying, leaving), streams)
        log_ratios = jnp.stack([now.log_ratio, stretches.log_ratio, count_ratio])
        return Past(drawn, clock, log_ratios, jnp.minimum(stretches.edges[-2], oldest_looked_at), now.time)

    def _draw_phases(self, now: InitialDraw, streams: Streams) -> _Stretches:
        phases = self.laws.phases
        assert phases is not None
        zeros = log_ratio = jnp.zeros_like(now.offset)
        if self.chain is None:
            back = jnp.arange(self.stays, dtype=jnp.int32)[:, None]
            path = (now.phase - back) % phases.speeds.size
            ages = now.offset + back.astype(jnp.float32) * phases.stays[0]
        else:
            draws = _draws(streams, Stream.START, _Part.PHASES, 2 * self.stays)
            path, ages, log_ratio = self.chain(now.tilt, now.phase, draws.reshape(-1, 2, streams.width))
        edges = jnp.minimum(jnp.vstack([zeros, ages, now.time]), now.time)
        return _Stretches(edges, jnp.vstack([take(phases.speeds, path), zeros + 1]), log_ratio)

    def _draw_stayers(self, stretches: _Stretches, time: Array, streams: Streams) -> tuple[Array, Array]:
        """Their ages, with infinity in the rows not used, and the log likelihood ratio of their number."""
        stayers = self.stayers
        edges, speeds, _ = stretches
        hazards = stayers.equilibrium_hazard(edges)
        within = -jnp.expm1(jnp.minimum(hazards[:-1] - hazards[1:], 0))
        # Summed from the old end, so that a long tail keeps its precision.
        older = jnp.cumsum((speeds * stayers.load * jnp.exp(-hazards[:-1]) * within)[::-1], axis=0)
        needed = stayers.count + jnp.zeros_like(time)
        if self.given is not None:
            given = self.given.times[:, None]
            needed -= jnp.sum((given > time) & (given < jnp.inf), axis=0, dtype=jnp.float32)
        draws = _draws(streams, Stream.START, _Part.STAYER_COUNT, stayers.rows + 1)
        number, log_ratio = stayers.draw_number(older[-1], needed, self.slack, self.ceiling, draws)

        # Each age is found by inversion: first its stretch, and then its place in that.
        wanted = older[-1] * jnp.exp(-_draws(streams, Stream.START, _Part.STAYER_AGES, stayers.rows))
        back = jnp.minimum(_search(older, wanted, "left"), self.stays)
        stretch = self.stays - back
        into = jnp.maximum(wanted - _at(jnp.vstack([0 * older[:1], older]), back), 0)
        share = into / (_at(speeds, stretch) * stayers.load + _TINY)
        ages = stayers.equilibrium(-jnp.log(jnp.exp(-_at(hazards, stretch + 1)) + share))
        ages = jnp.clip(ages, _at(edges, stretch), _at(edges, stretch + 1))
        return jnp.where(jnp.arange(stayers.rows, dtype=jnp.float32)[:, None] < number, ages, jnp.inf), log_ratio

    def _draw_leavers(self, stretches: _Stretches, time: Array, streams: Streams) -> tuple[Array, Array]:
        """Plain arrivals, thinned to those who would be gone. Returns their ages, and the oldest age looked at."""
        edges, speeds, _ = stretches
        steady = jnp.cumsum(_draws(streams, Stream.GAPS, 0, self.customers), axis=0)
        passed = jnp.cumsum(jnp.vstack([0 * edges[:1], speeds[:-1] * jnp.diff(edges[:-1], axis=0)]), axis=0)
        stretch = _search(passed[1:], steady, "right")
        ages = _at(edges, stretch) + (steady - _at(passed, stretch)) / jnp.maximum(_at(speeds, stretch), _TINY)
        services = self.laws.services(_draws(streams, Stream.START, _Part.LEAVER_SERVICES, self.customers))
        leaves = (services <= ages + self.stayers.lasting) & (ages < time)
        return jnp.where(leaves, ages, jnp.inf), ages[-1]

    def _draw_services(self, ages: Array, stays_on: Array, streams: Streams) -> Drawn:
        """Each is drawn given whether its customer stays."""
        is_real = ages < jnp.inf
        ages = jnp.where(is_real, ages, jnp.where(is_real, ages, 0).max(axis=0))
        stays_on &= is_real
        thresholds = self.stayers.hazard(ages)
        excess = _draws(streams, Stream.SERVICES, 0, len(ages))
        short = -jnp.log1p(jnp.maximum(-jnp.expm1(-thresholds) * jnp.expm1(-excess), ABOVE_MINUS_ONE))
        hazards = jnp.where(stays_on, thresholds + excess, jnp.where(is_real, jnp.maximum(short, _TINY), 0))
        services = self.laws.services(hazards)
        needed = ages + self.stayers.lasting
        services = jnp.where(
            stays_on, jnp.maximum(services, needed * JUST_OVER), jnp.minimum(services, needed) * is_real
        )
        patiences = None
        if self.laws.patiences is not None:
            patiences = self.laws.patiences(_draws(streams, Stream.PATIENCES, 0, len(ages)))
        customers = Customer(services, -jnp.diff(ages, axis=0, append=0 * ages[:1]), patiences)
        return Drawn(customers, ages, hazards, jnp.where(stays_on, thresholds, NEVER))


def _draws(streams: Streams, stream: Stream, part: int, count: int) -> Array:
    return streams.exponentials(stream, jnp.uint32(_BACKWARD + (part << 24)), count)


def _search(columns: Array, values: Array, side: str) -> Array:
    """`searchsorted` in each replication's own column."""
    method = "compare_all" if len(columns) <= _SHORT_COLUMN else "scan_unrolled"
    return jax.vmap(lambda column, each: jnp.searchsorted(column, each, side, method=method), 1, 1)(columns, values)


def _at(columns: Array, rows: Array) -> Array:
    return take(columns.ravel(), rows * columns.shape[1] + jnp.arange(columns.shape[1], dtype=jnp.int32))


def _merged(staying: Array, leaving: Array) -> tuple[Array, Array]:
    """Both sets of ages, oldest first, and which are stayers'.

    That is kept in an age's last bit, since on a CPU one array sorts over three times as fast as two.
    """
    bits = jnp.vstack([bits_of(abs(staying)) | 1, bits_of(abs(leaving)) & ~1])
    bits = lax.sort(bits.T, is_stable=False).T[::-1]
    return lax.bitcast_convert_type(bits & ~1, jnp.float32), (bits & 1) > 0
