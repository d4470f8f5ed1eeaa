"""Arrivals drawn one customer at a time, straight from the model's numbers, which JAX may be tracing.

The samplers' sources read tables that were made on the host. These need none, so they can be built inside `jit`, `vmap`
or `grad`. Each gap is a differentiable function of the parameters and of draws that do not depend on them.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.streams import exponentials_at, threefry
from ..model import traced
from ..model.arrivals import Batches, Poisson
from ..model.chains import moves
from ..model.laws.base import presorted
from ..model.trace import Trace
from ..model.varying import AbstractVarying, MarkovModulated, Periodic, Slotted
from .phases import require_few_changes

_MOST_CHANGES = 2**20
"""Of phase within one gap. Only traced rates that are all but zero get there, and the gap is then NaN."""


class Draws(NamedTuple):
    """As many standard exponentials as are wanted, for one customer and one purpose."""

    key: Array

    def __call__(self, position: Array | int = 0) -> Array:
        draw = exponentials_at(self.key, jnp.uint32(0), jnp.asarray(position).astype(jnp.uint32))
        return draw.astype(jnp.result_type(float))

    def fork(self, first: Array | int, second: Array | int = 0) -> "Draws":
        words = (jnp.asarray(word).astype(jnp.uint32) for word in (first, second))
        return Draws(jnp.stack(threefry(self.key, *words)))


class AbstractArrivalStepper(eqx.Module):
    """Its state is that of the arrivals as the next customer comes."""

    def init(self, draws: Draws) -> Any:
        return None

    @abc.abstractmethod
    def step(self, state: Any, draws: Draws) -> tuple[Any, Array]:
        """The state at the customer after, and the gap to it."""

    def kind_of_customer(self, state: Any) -> Array | None:
        """What a service may depend on: the customer's phase, or its place in a trace."""
        return None


class _Renewal(AbstractArrivalStepper):
    gaps: Any

    def step(self, state: None, draws: Draws) -> tuple[None, Array]:
        return None, self.gaps.inverse_hazard(draws())


class _Phase(NamedTuple):
    phase: Array
    left: Array
    """The time to the next change of phase. For slots, the share of the batch's mean still to come."""


class _Passing(NamedTuple):
    """On the way through the phases of one gap."""

    changes: Array
    phase: Array
    length: Array
    """Of the stay in this phase, over its mean."""
    passed: Array
    """The sum of `length` over the whole stays passed in each phase."""
    needed: Array
    """The arrivals still to be expected before the gap ends."""


class _Phased(AbstractArrivalStepper):
    """A gap ends when the rate's integral reaches a standard exponential."""

    rates: Array
    stays: Array
    """The mean time in each phase."""
    first_chances: Array
    jump_chances: Array | None
    """None when the phases take turns."""
    kind: type[AbstractVarying] = eqx.field(static=True)

    def __init__(self, arrivals: AbstractVarying) -> None:
        if not traced.is_traced(arrivals):
            require_few_changes(arrivals)
        self.kind = type(arrivals)
        self.rates = jnp.asarray(arrivals.rates, float)
        self.stays = jnp.full_like(self.rates, arrivals.width if isinstance(arrivals, Periodic) else 1.0)
        is_cycle = isinstance(arrivals, Periodic)
        self.first_chances = jnp.asarray(np.eye(1, self.rates.size)[0] if is_cycle else arrivals.arrival_shares, float)
        self.jump_chances = jnp.asarray(arrivals.transition, float) if isinstance(arrivals, Slotted) else None
        if isinstance(arrivals, MarkovModulated) and self.rates.size > 1:
            self.jump_chances = jnp.asarray(moves(arrivals.generator), float)
            self.stays = 1 / self.jump_chances.sum(axis=1)

    def init(self, draws: Draws) -> _Phase:
        phase = _pick(self.first_chances, draws(0))
        return _Phase(phase, self.stays[phase] * self._length(draws(1)))

    def kind_of_customer(self, state: _Phase) -> Array:
        return state.phase

    def _length(self, draw: Array) -> Array:
        return draw if self.kind is MarkovModulated else jnp.ones_like(draw)

    def step(self, state: _Phase, draws: Draws) -> tuple[_Phase, Array]:
        expected = draws(0)
        # A loop of unknown length has no reverse derivative. So it only finds the way, and the times are added up
        # after.
        way = lax.stop_gradient(self)._pass(lax.stop_gradient(state), expected, draws)
        has_moved = way.changes > 0
        times = way.passed * self.stays
        before = jnp.where(has_moved, state.left + times.sum(), 0)
        used = jnp.where(has_moved, self.rates[state.phase] * state.left + (times * self.rates).sum(), 0)
        stay = jnp.where(has_moved, way.length * self.stays[way.phase], state.left)
        into = jnp.clip((expected - used) / self.rates[way.phase], 0, stay)
        gap = way.changes.astype(into.dtype) if self.kind is Slotted else before + into
        return _Phase(way.phase, stay - into), jnp.where(way.changes < _MOST_CHANGES, gap, jnp.nan)

    def _pass(self, state: _Phase, expected: Array, draws: Draws) -> _Passing:
        def offered(way: _Passing) -> Array:
            return self.rates[way.phase] * jnp.where(way.changes > 0, way.length * self.stays[way.phase], state.left)

        def change(way: _Passing) -> _Passing:
            if self.jump_chances is None:
                phase = (way.phase + 1) % self.rates.size
            else:
                phase = _pick(self.jump_chances[way.phase], draws(1 + 2 * way.changes))
            length = self._length(draws(2 + 2 * way.changes))
            return _Passing(
                way.changes + 1, phase, length, way.passed.at[way.phase].add(way.length), way.needed - offered(way)
            )

        start = _Passing(jnp.int32(0), state.phase, jnp.zeros_like(expected), jnp.zeros_like(self.rates), expected)
        return lax.while_loop(lambda way: (way.needed >= offered(way)) & (way.changes < _MOST_CHANGES), change, start)


def _pick(weights: Array, draw: Array) -> Array:
    """An entry, with chances in proportion to `weights`, from a standard exponential."""
    from_here_on = jnp.cumsum(weights[::-1])[::-1]
    return jnp.sum(from_here_on[1:] >= from_here_on[0] * jnp.exp(-draw), dtype=jnp.int32)


class _InGroup(NamedTuple):
    groups: Any
    """The state of the groups' own arrivals."""
    left: Array
    """The customers of this group who have yet to come, the next one included."""


class _Grouped(AbstractArrivalStepper):
    groups: AbstractArrivalStepper
    sizes: Any

    def init(self, draws: Draws) -> _InGroup:
        return _InGroup(self.groups.init(draws.fork(0)), self.sizes.inverse_hazard(draws.fork(1)()))

    def step(self, state: _InGroup, draws: Draws) -> tuple[_InGroup, Array]:
        groups, gap = self.groups.step(state.groups, draws.fork(0))
        next_group = _InGroup(groups, self.sizes.inverse_hazard(draws.fork(1)()))
        same_group = state._replace(left=state.left - 1)
        return lax.cond(state.left > 1, lambda: (same_group, jnp.zeros_like(gap)), lambda: (next_group, gap))


class _InBlock(NamedTuple):
    customer: Array
    left: Array


class _Resampled(AbstractArrivalStepper):
    gaps: Array
    firsts: Array
    lengths: Array

    def __init__(self, trace: Trace) -> None:
        self.gaps = jnp.asarray(trace.following_gaps(), float)
        self.firsts, self.lengths = (jnp.asarray(column, jnp.int32) for column in trace.blocks())

    def init(self, draws: Draws) -> _InBlock:
        # The key's own bits pick the block, since a float32 could not tell so many apart.
        block = draws.key[0] % np.uint32(self.firsts.size)
        return _InBlock(self.firsts[block] % self.gaps.size, self.lengths[block])

    def kind_of_customer(self, state: _InBlock) -> Array:
        return state.customer

    def step(self, state: _InBlock, draws: Draws) -> tuple[_InBlock, Array]:
        same_block = _InBlock((state.customer + 1) % self.gaps.size, state.left - 1)
        return lax.cond(state.left > 1, lambda: same_block, lambda: self.init(draws)), self.gaps[state.customer]


def stepper_for(arrivals: Any) -> AbstractArrivalStepper:
    if isinstance(arrivals, AbstractVarying):
        return _Phased(arrivals)
    if isinstance(arrivals, Batches):
        return _Grouped(stepper_for(arrivals.arrivals), presorted(arrivals.size))
    if isinstance(arrivals, Trace):
        return _Resampled(arrivals)
    return _Renewal(presorted(arrivals.gaps if isinstance(arrivals, Poisson) else arrivals))
