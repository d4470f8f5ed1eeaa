"""The few numbers about a copy on which its score depends.

None may look at a time that is still to run, since a clone draws those again: only at who is where, and since when.
"""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.lookup import MANTISSA_BITS, bits_of
from ...model.checks import Floats
from ...model.laws import AbstractLaw
from ...model.pieces import float_grid
from ...model.tail import tail_of
from ...process.events.state import State, Status, either


class Feature(enum.IntEnum):
    FIRST_COUNT = 0
    """Customers, each weighted by its class and status: usually those at the station that matters most."""
    SECOND_COUNT = 1
    THIRD_COUNT = 2
    SLOWNESS = 3
    """How much longer than a new one each service in progress is likely to last, given its age, summed."""
    AGE = 4
    """The longest wait, or response, so far of a customer that the metric will read."""
    PHASE = 5
    """Of arrivals that follow a Markov chain."""
    CLOCK = 6
    """The time within the cycle, or since the start."""


COUNTS = 3
_LEAST_AGE = 2.0**-8
_AGE_BITS = 3
AGES: Floats = float_grid(_LEAST_AGE, 2.0**24, _AGE_BITS)[:-1]
"""In units: where each cell of `Features.slowness` begins."""
_LONG_JOB = 16.0
"""The ratio at which `slowness_of` bends. For a wait of 40 at four servers with log-normal service, 16 gave about half
the variance of 4 or 1, which make too much of ordinary jobs."""


class Sight(NamedTuple):
    """What is seen of one copy."""

    features: Array
    watched: Array
    """The number present of the classes that the metric is of."""
    oldest: Array
    """When the earliest customer who matters entered, or now if there is none."""


class Features(eqx.Module):
    """Fields are in the order in which kernels/splitting/handler.cc reads them. Times are in the process's unit."""

    counts: Any
    """[class, status, count]: what a customer adds to each."""
    slowness: Any
    """[class, cell of `AGES`]."""
    phases: Any
    """[class, phase]: what it adds to `Feature.PHASE`."""
    is_watched: Any
    """For each class: whether the metric is of it."""
    matters: Any
    """For each class: whether it can change what the watched ones meet."""
    ages_in_service: Any
    """For each class: whether the time that the metric reads may still grow once service has begun."""
    is_response: Any
    """Whether that time includes service."""
    is_end_to_end: Any
    period: Any
    """Of the clock: a whole number."""
    threshold: Any
    """A customer whose time has passed this is sure to count, but is read only when it leaves."""
    sure_age: Any
    """The age of such a customer, by which the score keeps sight of it until then."""

    def of(self, state: State) -> Sight:
        customers = state.customers
        kind = customers.kind
        is_here = customers.status != Status.FREE
        is_serving = customers.status == Status.SERVING
        counts = jnp.where(is_here[:, None], self.counts[kind, customers.status], 0).sum(axis=0)
        slowness = jnp.where(is_serving, self.slowness[kind, _age_cell(state.now.since(customers.since))], 0).sum()
        phase = self.phases[jnp.arange(len(self.phases)), state.sources.phase].sum()
        clock = (state.now.whole % self.period).astype(jnp.float32) + state.now.fraction
        is_watched = (self.is_watched[kind] > 0) & (is_serving | (customers.status == Status.WAITING))
        entered = jnp.where(is_here & (self.matters[kind] > 0), customers.entered.units, np.inf)
        features = jnp.hstack([counts, slowness, self._age(state, is_watched), phase, clock])
        return Sight(features, is_watched.sum(dtype=jnp.int32), jnp.minimum(entered.min(), state.now.units))

    def _age(self, state: State, is_watched: Array) -> Array:
        customers = state.customers
        is_serving = customers.status == Status.SERVING
        wait = either(is_serving, customers.since, state.now).since(customers.arrived)
        wait += jnp.where(self.is_end_to_end, customers.waited, 0)
        response = state.now.since(either(self.is_end_to_end, customers.entered, customers.arrived))
        times = jnp.where(self.is_response, response, wait)
        may_grow = ~is_serving | (self.ages_in_service[customers.kind] > 0)
        times = jnp.where(is_watched & (self.sure_age > 0), times, 0)
        return jnp.where(times.max() > self.threshold, self.sure_age, jnp.where(may_grow, times, 0).max())


def slowness_of(service: AbstractLaw, unit: float, ahead: float) -> Floats:
    """At each of `AGES`: the mean work that a service will have left after a time `ahead`, over that of a new one.

    The scale is 0 for a new service, linear near there, and then bends to a logarithm. So two long jobs count for more
    than one of twice the length, as they do at several servers.
    """
    if not service.mean or service.is_exponential:
        return np.zeros(AGES.size)
    tail = tail_of(service)
    last = tail.ages[-1] * (1 - 1e-9)
    times = np.array([min(ahead, last)])
    # Where old services are nearly done, a long wait is made by many and not by one that outlasts it.
    if not tail.excess(times) * np.exp(tail.hazard(times)) > service.mean / 2:
        times = np.zeros(1)
    ages = np.minimum(AGES * unit, last - times)
    with np.errstate(divide="ignore"):
        logs = np.log(tail.excess(ages + times) / tail.excess(times)) + tail.hazard(ages)
    return _LONG_JOB * np.log1p(np.expm1(logs) / _LONG_JOB)


def _age_cell(ages: Array) -> Array:
    cells = (bits_of(ages) - np.float32(_LEAST_AGE).view(np.int32)) >> (MANTISSA_BITS - _AGE_BITS)
    return jnp.clip(cells, 0, AGES.size - 1)
