"""One customer in one replication. These functions define the queue; the C++ kernel is tested against them.

A state is a sorted array of residual times, as an arrival finds them. Entries of infinity are padding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.record import Record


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
    """The recursion of Kiefer and Wolfowitz (1955), with blocking and abandonment. With no places it is the loss
    system.

    Returns the next state and the offered wait: how long until a server is free for this customer, or infinity
    if it is turned away. It abandons if that is more than its patience.
    """
    wait = state.servers[0]
    places = state.places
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


def record_of(offered: Array, customer: Customer) -> Record:
    """What became of customers who were offered these waits. Service that starts as patience runs out wins."""
    lost = offered == jnp.inf
    abandoned = jnp.zeros_like(lost) if customer.patience is None else ~lost & (offered > customer.patience)
    wait = jnp.where(lost, 0, offered if customer.patience is None else jnp.minimum(offered, customer.patience))
    response = wait + jnp.where(lost | abandoned, 0, customer.service)
    return Record(customer.gap, customer.service, wait, response, lost, abandoned)
