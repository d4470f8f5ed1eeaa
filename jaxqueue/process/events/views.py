"""Events as the records that metrics read: each visit to some classes, or each customer from end to end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...model.record import Record
from .state import Event, Happening

VISIT_COLUMNS = ("service", "wait")
CUSTOMER_COLUMNS = ("service", "total_wait", "total_response")


class View(NamedTuple):
    """An entry for each event."""

    record: Record
    ends: Array
    """Whether the event ended one of the stays that are looked at. Where it did not, the record means nothing."""


def visit_view(event: Event) -> View:
    """A network has no one next arrival, so `gap` is NaN."""
    served = event.happening == Happening.SERVED
    record = Record(
        gap=jnp.full_like(event.wait, jnp.nan),
        service=event.service,
        wait=event.wait,
        response=event.wait + jnp.where(served, event.service, 0),
        lost=event.happening == Happening.LOST,
        abandoned=event.happening == Happening.ABANDONED,
    )
    return View(record, event.happening < Happening.JOINED)


def customer_view(event: Event) -> View:
    """The outcome is that of the last visit. The service is all that was given, and the last visit's if it was not."""
    served = event.happening == Happening.SERVED
    is_one_visit = event.total_response == event.total_wait + jnp.where(served, event.service, 0)
    given = jnp.maximum(event.total_response - event.total_wait, 0)
    record = Record(
        gap=jnp.full_like(event.service, jnp.nan),
        # The difference is rounded, so take the service itself wherever that is the whole of it.
        service=jnp.where(is_one_visit, event.service, given + jnp.where(served, 0, event.service)),
        wait=event.total_wait,
        response=event.total_response,
        lost=event.happening == Happening.LOST,
        abandoned=event.happening == Happening.ABANDONED,
    )
    return View(record, event.leaves)
