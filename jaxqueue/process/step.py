"""One customer in one replication. These functions define the queue; the C++ kernel is tested against them.

A state is a sorted array of residual times, as an arrival finds them. Entries of infinity are padding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class State(NamedTuple):
    """How long until each server, and each place of a finite waiting room, comes free."""

    servers: Array
    places: Array | None
    """None for an unlimited waiting room; empty for none at all."""


class Customer(NamedTuple):
    service: Array
    gap: Array
    """The time from this arrival to the next."""
    patience: Array | None = None


def merge(residuals: Array, finish: Array) -> Array:
    """Drop the smallest of `residuals` and `finish`, and keep the rest sorted, in one branch-free pass."""
    following = jnp.append(residuals[1:], jnp.full(1, jnp.inf, residuals.dtype))
    return jnp.minimum(following, jnp.maximum(residuals, finish))


def age(residuals: Array, gap: Array) -> Array:
    return jnp.maximum(residuals - gap, 0)


def admit(state: State, customer: Customer) -> tuple[State, Array]:
    """The Kiefer-Wolfowitz recursion with blocking and abandonment; with no places it is the loss system.

    Returns the next state and the offered wait: how long until a server is free for this customer, or infinity
    if it is turned away. It abandons if that is more than its patience.
    """
    wait, places = state.servers[0], state.places
    patience = jnp.inf if customer.patience is None else customer.patience
    if places is None:
        blocked = jnp.zeros((), bool)
    elif places.size == 0:
        blocked = wait > 0
    else:
        blocked = (wait > 0) & (places[0] > 0)
        places = age(merge(places, jnp.where(blocked, 0, jnp.minimum(wait, patience))), customer.gap)
    finish = jnp.where(blocked | (wait > patience), 0, wait + customer.service)
    return State(age(merge(state.servers, finish), customer.gap), places), jnp.where(blocked, jnp.inf, wait)


def overlap(longest: Array, stay_and_gap: tuple[Array, Array]) -> tuple[Array, Array]:
    """Keep the k longest residual stays of all customers so far.

    Returns the next array and how long, from this arrival, at least k of those customers remain.
    """
    stay, gap = stay_and_gap
    merged = merge(longest, stay)
    return age(merged, gap), merged[0]


def time_waited(offered: Array, customer: Customer) -> Array:
    """The wait in the queue: 0 if turned away, the patience if abandoning."""
    return jnp.where(
        offered == jnp.inf, 0, offered if customer.patience is None else jnp.minimum(offered, customer.patience)
    )


def is_served(offered: Array, customer: Customer) -> Array:
    return ~(offered == jnp.inf) if customer.patience is None else offered <= customer.patience


def sojourn(offered: Array, customer: Customer) -> Array:
    """The time from arriving to leaving, served or not."""
    return time_waited(offered, customer) + jnp.where(is_served(offered, customer), customer.service, 0)
