"""`exact` for any question: varying arrivals and `OverflowBy` have no formulas, but their shape can settle them."""

import math

from ..model.checks import InputError
from ..model.laws import AbstractDiscreteLaw
from ..model.metrics import AbstractMetric, Loss, MeanBusy, OverflowBy
from ..model.queue import Queue
from ..model.varying import AbstractVarying, Periodic
from ..theory.decay import never_fills
from ..theory.scope import check_question
from . import exact
from .varying import poisson_like


def check(queue: Queue, metric: AbstractMetric) -> None:
    """Raise if the question is not one, or has no answer."""
    check_question(queue, metric)
    if not isinstance(metric, OverflowBy):
        return exact.refuse_if_unanswerable(queue, metric)
    busy = int((metric.residuals > 0).sum())
    if busy > queue.servers:
        raise InputError(
            f"OverflowBy has {busy:,} residuals, more than the {queue.servers:,} servers; give one for each customer "
            "in service"
        )
    if queue.waiting_room is None and queue.servers < math.inf:
        raise InputError(
            "OverflowBy needs an arrival to be turned away, but an unlimited waiting room turns nobody away; "
            "use waiting_room=0 (--waiting-room 0)"
        )
    if queue.servers == 0 and queue.waiting_room:
        raise InputError("with 0 servers nobody's wait ends in service; give at least 1 server, or waiting_room=0")
    if metric.t > 1e9 * queue.mean_gap:
        raise InputError(f"OverflowBy t={metric.t:g} spans over 1e9 arrivals; for the long run ask for {Loss()!r}")


def known(queue: Queue, metric: AbstractMetric, *, by_formula: bool) -> exact.Exact | None:
    """The answer if the model's shape settles it or, if allowed, a formula gives it."""
    if isinstance(metric, OverflowBy):
        return exact.Exact(-math.inf) if _cannot_overflow(queue, metric) else None
    if queue.is_renewal:
        return exact.certain(queue, metric) or (exact.by_formula(queue, metric) if by_formula else None)
    if isinstance(metric, MeanBusy) and queue.servers and queue.service.mean:
        # Little's law gives the mean over a cycle, but not that in each of its intervals.
        serves_all = queue.serves_everyone or queue.servers == math.inf
        is_wanted = (by_formula or queue.servers == math.inf) and not isinstance(queue.arrivals, Periodic)
        return exact.Exact(math.log(queue.offered_load)) if serves_all and is_wanted else None
    return exact.certain(poisson_like(queue), metric)


def _cannot_overflow(queue: Queue, metric: OverflowBy) -> bool:
    """Whether too few can arrive in time to take every server and place, with one more to be lost."""
    if queue.servers == math.inf:
        return True
    places, busy = queue.servers + (queue.waiting_room or 0), int((metric.residuals > 0).sum())
    if isinstance(queue.arrivals, AbstractVarying):
        return queue.arrivals.is_silent_until(metric.t) or (not queue.service.mean and busy < queue.servers)
    gaps = queue.gaps
    soonest = (places - busy + 1) * gaps.support[0]
    too_slow = metric.t < soonest * (1 - 1e-12) if isinstance(gaps, AbstractDiscreteLaw) else metric.t <= soonest
    return too_slow or (not busy and queue.servers > 0 and never_fills(gaps, queue.service, queue.servers))
