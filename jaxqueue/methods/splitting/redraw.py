"""A clone draws what is left of every running time again, given how long it has run.

If it kept its parent's times, all clones of a copy would finish the same services at the same moments, and splitting
could never make a long service longer. A time X of age a is quantile(H(a) + E), with H the cumulative hazard and E a
standard exponential. That is its law given all that the score has seen, so no mean is changed.
"""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.hazards import NEVER as NO_HAZARD
from ...engine.lookup import Lookup, lookup_buffers, table, take
from ...engine.streams import exponentials_at
from ...model.laws import AbstractLaw
from ...model.pieces import pieces_of
from ...model.tail import tail_of
from ...process.events.state import Customers, Purpose, Sources, State, Status, either
from ...process.events.tables import NONE, NetworkTables
from ...process.events.times import TICKS, Time, duration

_CLOSE = 1e-3
"""Of an age: the most that the tables of a smooth law may disagree by. More means a gap in its support."""


class Memory(enum.IntEnum):
    """How the rest of a time depends on its age."""

    NONE = 0
    SMOOTH = 1
    ATOMS = 2
    CONSTANT = 3


class AgeTable(eqx.Module):
    """A law's cumulative hazard by age: linear within cells, and exact for atoms."""

    cell_of: Lookup
    ages: np.ndarray
    hazards: np.ndarray
    slopes: np.ndarray
    memory: np.ndarray

    def __init__(self, law: AbstractLaw, unit: float) -> None:
        pieces = pieces_of(law)
        if pieces.is_discrete:
            memory = Memory.ATOMS if pieces.values.size > 1 else Memory.CONSTANT
            ages = np.append(0.0, pieces.values)
            hazards = pieces.edges
            slopes = np.zeros(ages.size)
        else:
            memory = Memory.NONE if law.is_exponential else Memory.SMOOTH
            tail = tail_of(law)
            ages = tail.ages[:-1]
            hazards = tail.hazards
            slopes = tail.slopes
        self.cell_of = Lookup(ages / unit)
        self.ages = table(ages / unit)
        self.hazards = table(np.minimum(hazards, NO_HAZARD))
        self.slopes = table(slopes * unit)
        self.memory = np.array([memory], np.int32)

    def hazard(self, ages: Array) -> Array:
        # A time was rounded to a tick, so one that has just ended may seem not to have.
        cell = self.cell_of(ages + 0.5 / TICKS)
        return take(self.hazards, cell) + take(self.slopes, cell) * jnp.maximum(ages - take(self.ages, cell), 0)

    def buffers(self) -> tuple[np.ndarray, ...]:
        """The arrays in the order that the kernel reads them."""
        return *lookup_buffers(self.cell_of), self.ages, self.hazards, self.slopes, self.memory


class Redraw(eqx.Module):
    """Fields are in the order in which kernels/splitting/handler.cc reads them."""

    law_of: Any
    """[class, purpose]: which of the laws, or `NONE` for a time that clones keep, such as one read from a trace."""
    known: Any
    """The customers numbered below this were given their services by the user."""
    ages: tuple[AgeTable, ...]
    """One for each of the process's laws."""

    def of(self, tables: NetworkTables, state: State, key: Array, number: Array) -> State:
        """`number` is the clone's own. A clock that is due at this very time is kept, which settles ties as before."""

        def exponentials(positions: Array) -> Array:
            return exponentials_at(key, number, positions.astype(jnp.uint32))

        # A customer's draws are found by the order of its clock, since its row may be any. Sources count down from 0.
        orders = 2 * state.customers.order
        classes = -2 * jnp.arange(1, tables.home.size + 1, dtype=jnp.int32)
        return state._replace(
            customers=self._customers(tables, state, exponentials(orders), exponentials(orders + 1)),
            sources=self._sources(tables, state, exponentials(classes), exponentials(classes + 1)),
        )

    def _customers(self, tables: NetworkTables, state: State, for_clocks: Array, for_services: Array) -> Customers:
        customers = state.customers
        is_serving = customers.status == Status.SERVING
        is_waiting = customers.status == Status.WAITING
        service_law = jnp.where(customers.number < self.known, NONE, self.law_of[customers.kind, Purpose.SERVICE])
        patience_law = jnp.where(is_waiting, self.law_of[customers.kind, Purpose.PATIENCE], NONE)
        clock_law = jnp.where(is_serving, service_law, patience_law)
        due = self._due(tables, clock_law, customers.since, customers.due, state.now, for_clocks)
        service = either(is_serving, _between(customers.since, due), customers.service)
        for number, law in enumerate(tables.laws):
            service = either(is_waiting & (service_law == number), duration(law(for_services)), service)
        return customers._replace(due=due, service=service)

    def _sources(self, tables: NetworkTables, state: State, for_gaps: Array, for_phases: Array) -> Sources:
        sources = state.sources
        classes = jnp.arange(tables.home.size)
        gap_law = self.law_of[:, Purpose.GAP]
        # Before a source's first phase has begun, it has no gap under way.
        is_in_phase = ~sources.phase_due.equals(state.now)
        slowness = tables.slowness[classes, sources.phase]
        gap_law = jnp.where(is_in_phase, gap_law, NONE)
        due = self._due(tables, gap_law, sources.since, sources.due, state.now, for_gaps, slowness)
        phase_due = state.now.plus(duration(for_phases * tables.mean_stays[classes, sources.phase]))
        is_random = is_in_phase & (tables.is_chain > 0)
        return sources._replace(due=due, phase_due=either(is_random, phase_due, sources.phase_due))

    def _due(
        self, tables: NetworkTables, laws: Array, since: Time, due: Time, now: Time, more: Array, slowness: Any = 1.0
    ) -> Time:
        """Only a law with no memory may have a `slowness`."""
        age = now.since(since)
        laws = jnp.where(due.equals(now), NONE, laws)
        for number, (quantile, ages) in enumerate(zip(tables.laws, self.ages, strict=True)):
            memory = ages.memory[0]
            hazard = jnp.where(memory == Memory.NONE, 0, ages.hazard(age))
            whole = quantile(hazard + more)
            # The hazard's table is not quite the inverse of the quantile's. Taking the rest as a difference of two
            # quantiles turns that into a slight error in the age, where it would be a bias added at every redraw.
            seeming_age = quantile(hazard)
            is_close = abs(seeming_age - age) < _CLOSE * age
            rest = jnp.where(memory == Memory.NONE, whole * slowness, whole - jnp.where(is_close, seeming_age, age))
            # An atom is counted from when its clock began, so that it ties as it should.
            atom = either(whole > age, since.plus(duration(whole)), now)
            drawn = either(memory == Memory.ATOMS, atom, now.plus(duration(jnp.maximum(rest, 0))))
            due = either((laws == number) & (memory != Memory.CONSTANT), drawn, due)
        return due


def _between(earlier: Time, later: Time) -> Time:
    difference = jax.tree.map(jnp.subtract, later, earlier)
    borrows = difference.fraction < 0
    return Time(difference.whole - borrows, difference.fraction + borrows)
