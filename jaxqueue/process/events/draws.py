"""The random numbers that one event may use. An event concerns one class, and reads only that class's streams."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.streams import exponential_from_bits, threefry
from .state import Purpose, Sources, State
from .tables import NetworkTables


class Draws(NamedTuple):
    values: Array
    """For each `Purpose`, the next draw from the class's law, or a standard exponential if it has no such law."""
    stay: Array
    """The standard exponential after that one, in the stream of phases."""
    bits: Array
    """32 of those behind the gap, with which a trace picks a block instead."""


def next_draws(tables: NetworkTables, state: State, kind: Array) -> Draws:
    """What comes next in each of a class's streams. Its key is the purpose's key plus its own number."""
    purposes = np.array([*Purpose, Purpose.PHASE], np.int32)
    keys = state.keys[purposes].T + np.array([[0], [1]], np.uint32) * kind.astype(jnp.uint32)
    positions = state.sources.drawn[kind][purposes] + (np.arange(purposes.size) >= len(Purpose)).astype(np.uint32)
    high, low = threefry(keys, state.replication, positions)
    hazards = exponential_from_bits(high, low)
    values = hazards[:-1]
    for number, law in enumerate(tables.laws):
        values = jnp.where(tables.law_of[kind] == number, law(hazards[:-1]), values)
    return Draws(values, hazards[-1], high[Purpose.GAP])


def used(source: Sources, purpose: Purpose, count: Array | int = 1) -> Sources:
    """Move on in one of a class's streams."""
    steps = (np.arange(len(Purpose)) == purpose) * jnp.asarray(count, jnp.uint32)
    return source._replace(drawn=source.drawn + steps)
