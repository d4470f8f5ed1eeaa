"""The recursion for one first-come, first-served line whose servers follow a schedule, one customer at a time.

Nobody overtakes, so a customer's wait is settled on arrival: it lasts from the latest start so far until fewer services
are in progress than there are servers on duty. This is the same model as the event process runs, for `Simulator`.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .step import Customer, age, merge


class Roster(NamedTuple):
    """The servers at some time, which is now or the latest start if that is later. Times count from now."""

    time: Array
    ends: Array
    """Of the services that count against the servers on duty, oldest first. Those that have passed are spare rows."""
    shift: Array
    shift_end: Array


class ShiftState(NamedTuple):
    roster: Roster
    offered: Roster
    """As it will be when the next arrival could start."""
    places: Array | None
    """As for `step.State`."""

    @property
    def servers(self) -> Array:
        """The wait on offer."""
        return self.offered.time[None]


class Shifts(eqx.Module):
    counts: Array
    width: Any
    overtime: bool = eqx.field(static=True)

    def init(self, rows: int, places: Array | None) -> ShiftState:
        """Empty, at the start of the cycle. `rows` is the most servers."""
        zero = jnp.zeros((), jnp.result_type(float))
        roster = Roster(zero, jnp.full(rows, -jnp.inf, zero.dtype), jnp.int32(0), zero + self.width)
        return ShiftState(roster, self._next_start(roster), places)

    @jax.jit
    def admit(self, state: ShiftState, customer: Customer, is_admitted: Any) -> tuple[ShiftState, Array]:
        """As `step.admit`."""
        wait = state.offered.time
        places = state.places
        patience = jnp.inf if customer.patience is None else customer.patience
        has_place = True if places is None else places.size > 0 and places[0] <= 0
        joins = is_admitted & ((wait <= 0) | has_place)
        if places is not None and places.size:
            places = age(merge(places, jnp.where(joins, jnp.minimum(wait, patience), 0)), customer.gap)

        # Some row is spare. Closing it up and adding this service last keeps the oldest first.
        ends = state.offered.ends
        closed_up = jnp.where(jnp.arange(ends.size) < jnp.argmin(ends), ends, jnp.roll(ends, -1))
        served = state.offered._replace(ends=closed_up.at[-1].set(wait + customer.service))
        roster = jax.tree.map(lambda a, b: jnp.where(joins & (wait <= patience), a, b), served, state.roster)

        time = jnp.maximum(roster.time - customer.gap, 0)
        roster = Roster(time, roster.ends - customer.gap, roster.shift, roster.shift_end - customer.gap)
        roster = self._through_shifts(roster, lambda each: each.time)
        return ShiftState(roster, self._next_start(roster), places), jnp.where(joins, wait, jnp.inf)

    def _next_start(self, roster: Roster) -> Roster:
        roster = self._through_shifts(roster, self._start_in_shift)
        return roster._replace(time=self._start_in_shift(roster))

    def _start_in_shift(self, roster: Roster) -> Array:
        """When a server would be free, if the present shift went on for ever."""
        count = self.counts[roster.shift]
        return jnp.where(count > 0, jnp.maximum(roster.time, jnp.sort(roster.ends)[-count]), jnp.inf)

    def _through_shifts(self, roster: Roster, until: Any) -> Roster:
        """Change shift for as long as the time that `until` gives is not in the present one."""
        # A loop of unknown length has no reverse derivative. So it only finds the way, which is then taken again.
        changed = functools.partial(Shifts._changed, lax.stop_gradient(self))
        way = lax.while_loop(lambda each: until(each) >= each.shift_end, changed, lax.stop_gradient(roster))
        time = jnp.where(way.time == roster.time, roster.time, way.time + _slope_of(roster.shift_end))
        ends = jnp.where(way.ends == roster.ends, roster.ends, way.ends)
        return Roster(time, ends, way.shift, way.shift_end + _slope_of(roster.shift_end))

    def _changed(self, roster: Roster) -> Roster:
        shift = (roster.shift + 1) % self.counts.size
        ends = roster.ends
        if self.overtime:
            is_busy = ends > roster.shift_end
            as_new_or_newer = jnp.cumsum(is_busy[::-1])[::-1]
            ends = jnp.where(is_busy & (as_new_or_newer > self.counts[shift]), -jnp.inf, ends)
        return Roster(jnp.maximum(roster.time, roster.shift_end), ends, shift, roster.shift_end + self.width)


def _slope_of(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return value - lax.stop_gradient(value)
