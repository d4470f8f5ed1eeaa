"""Varying arrivals as a change of clock: Poisson gaps at the mean rate, stretched by the phases that they pass through.

Each phase takes its exact part of each gap, so a rate of zero is ordinary and a rise takes effect at once.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.choices import choice_edges, choose
from ..engine.lookup import take
from ..engine.quantiles import LONGEST
from ..engine.streams import exponentials_at
from ..model.chains import moves
from ..model.checks import InputError
from ..model.varying import AbstractVarying, MarkovModulated, Periodic, Slotted

MOST_CHANGES = 200
"""Changes of phase for each arrival. Each costs a pass over a block."""
FIRST_CLOCK_POSITION = 2
"""In the stream of phases. The draws before it pick the first phase and its length."""


class Clock(NamedTuple):
    phase: Array
    left: Array
    """The time to the next change of phase. For slots, the share of the batch's mean still to come."""
    position: Array
    """In the stream of random numbers."""


class _Passing(NamedTuple):
    """A block of gaps, part of the way through the phases that it spans."""

    going: Array
    """Which replications have more phases to pass."""
    since: Array
    """The steady time at which the present phase began."""
    clock: Clock
    gaps: Array
    seen: Clock


def changes_per_time(arrivals: AbstractVarying) -> float:
    if isinstance(arrivals, MarkovModulated):
        return float(arrivals.phase_shares @ moves(arrivals.generator).sum(axis=1))
    return 1 / arrivals.width if isinstance(arrivals, Periodic) else 1.0


def require_few_changes(arrivals: AbstractVarying) -> None:
    changes = changes_per_time(arrivals) / arrivals.mean_rate
    if changes > MOST_CHANGES:
        raise InputError(
            f"the arrivals pass through {changes:.3g} phases or slots for each customer, and at most "
            f"{MOST_CHANGES} can be simulated; make them longer, or use Poisson(rate={arrivals.mean_rate:.6g})"
        )


class Phases(eqx.Module):
    """Varying arrivals on the device, with times counted in `unit`."""

    speeds: np.ndarray
    """Each phase's rate over the mean rate."""
    stays: np.ndarray
    successors: np.ndarray | None
    """None when the phases take turns."""
    by_time: np.ndarray
    by_arrival: np.ndarray
    kind: type[AbstractVarying] = eqx.field(static=True)

    def __init__(self, arrivals: AbstractVarying, unit: float) -> None:
        require_few_changes(arrivals)
        self.kind = type(arrivals)
        self.speeds = (arrivals.rates / arrivals.mean_rate).astype(np.float32)
        self.by_time = choice_edges(arrivals.phase_shares)
        self.by_arrival = choice_edges(arrivals.arrival_shares)
        self.successors = None
        count = arrivals.rates.size
        stays = np.full(count, getattr(arrivals, "width", 1.0))
        if isinstance(arrivals, MarkovModulated):
            jumps = moves(arrivals.generator) if count > 1 else np.full((1, 1), 1 / LONGEST / unit)
            stays = 1 / jumps.sum(axis=1)
            self.successors = choice_edges(jumps)
        elif isinstance(arrivals, Slotted):
            self.successors = choice_edges(arrivals.transition)
        self.stays = np.minimum(stays / unit, LONGEST).astype(np.float32)

    def at_arrival(self, key: Array, replications: Array) -> Clock:
        """The clock as an arrival in steady state finds it."""
        picks, lengths = (exponentials_at(key, replications, np.uint32(position)) for position in range(2))
        phase = choose(self.by_arrival, picks)
        left = take(self.stays, phase) * (lengths if self.kind is MarkovModulated else jnp.exp(-lengths))
        return Clock(phase, left, jnp.full_like(replications, FIRST_CLOCK_POSITION))

    def at_time_zero(self, key: Array, replications: Array) -> Clock:
        """The start of a cycle, or a chain in its steady state. The batch of slot 0 has come."""
        picks, lengths = (exponentials_at(key, replications, np.uint32(position)) for position in range(2))
        phase = choose(self.by_time, picks) * (self.kind is not Periodic)
        left = take(self.stays, phase) * (lengths if self.kind is MarkovModulated else float(self.kind is Periodic))
        return Clock(phase, left, jnp.full_like(replications, FIRST_CLOCK_POSITION))

    def stretch(self, clock: Clock, steady: Array, key: Array, replications: Array) -> tuple[Clock, Array, Clock]:
        """Turn `steady` gaps, a row for each customer, into real ones.

        Returns the clock after the last gap, the gaps, and the clock before each.
        """
        ends = lax.cummax(jnp.cumsum(steady, axis=0), axis=0) if len(steady) > 1 else steady
        begins = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])

        def pass_phase(so_far: _Passing) -> _Passing:
            going, since, clock, gaps, seen = so_far
            speed = take(self.speeds, clock.phase)
            until = since + speed * clock.left
            slowness = jnp.where(speed > 0, 1 / speed, 0)
            crosses = (begins <= until) & (until < ends)
            if self.kind is Slotted:
                taken = crosses.astype(jnp.float32)
            else:
                inside = steady - jnp.maximum(since - begins, 0) - jnp.maximum(ends - until, 0)
                inside = jnp.where((ends > since) & (begins < until), jnp.maximum(inside, 0), 0)
                taken = jnp.where(speed > 0, inside * slowness, jnp.where(crosses, clock.left, 0))
            here = going & (begins > since)
            seen = seen._replace(
                phase=jnp.where(here, clock.phase, seen.phase),
                left=jnp.where(here, jnp.maximum(clock.left - (begins - since) * slowness, 0), seen.left),
            )
            moving = going & (until < ends[-1])
            left = jnp.where(going, jnp.maximum(clock.left - (ends[-1] - since) * slowness, 0), clock.left)
            pairs = zip(self._following(clock, key, replications), clock._replace(left=left), strict=True)
            clock = Clock(*(jnp.where(moving, *pair) for pair in pairs))
            return _Passing(moving, until, clock, gaps + jnp.where(going, taken, 0), seen)

        seen = Clock(
            jnp.broadcast_to(clock.phase, ends.shape), jnp.broadcast_to(clock.left, ends.shape), clock.position
        )
        going = jnp.ones(steady.shape[1:], bool)
        start = _Passing(going, jnp.zeros_like(clock.left), clock, jnp.zeros_like(steady), seen)
        passed = lax.while_loop(lambda so_far: so_far.going.any(), pass_phase, start)
        return passed.clock, passed.gaps, passed.seen

    def _following(self, clock: Clock, key: Array, replications: Array) -> Clock:
        if self.successors is None:
            phase = (clock.phase + 1) % self.speeds.size
        else:
            phase = choose(
                jnp.asarray(self.successors)[clock.phase], exponentials_at(key, replications, clock.position)
            )
        length = exponentials_at(key, replications, clock.position + 1) if self.kind is MarkovModulated else 1
        return Clock(phase, take(self.stays, phase) * length, clock.position + 2)
