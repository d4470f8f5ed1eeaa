"""The one question that is not about the long run: a loss by some time, from a given state."""

import math
from collections.abc import Sequence
from typing import Any

from .. import checks
from ..arrivals_base import AbstractArrivals
from ..checks import Floats, InputError
from ..laws import AbstractDiscreteLaw
from ..queue import Queue
from ..record import Record
from .base import ZERO, AbstractProbability, Exact, Shape

_MOST_ARRIVALS = 1e9
"""By the horizon. A float32 clock that counts mean gaps would hardly move with a block of them beyond this."""


class OverflowBy(AbstractProbability):
    """The chance that some arrival is turned away by a time, from a given state.

    It is the one metric that is not of the steady state. It needs a finite waiting room, and nobody is waiting at time
    0. The arrivals start afresh: with a whole gap, at the start of a `Periodic` cycle, or in a phase drawn from the
    chain's steady state.

    Args:
        t: the horizon, itself included.
        residuals: the service time left of each customer in service at time 0. Zeros are idle servers.
        of: in a network, the class or station to which it is confined. By default it is from end to end.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(1), jq.Exponential(1), servers=1, waiting_room=0)
        >>> round(jq.estimate(queue, jq.OverflowBy(1, residuals=[2])).value, 1)  # any arrival is lost: 1 - 1 / e
        0.6

    References:
        Blanchet and Lam (2014), "Rare-event simulation for many-server queues", section 3.
    """

    t: float
    residuals: Floats
    time_fields = ("t", "residuals")
    is_steady_state = False

    def __init__(self, t: float, residuals: Sequence[float] | Floats = (), *, of: str | None = None) -> None:
        self.t = checks.number("OverflowBy t", t, at_least=0)
        self.residuals = checks.numbers("OverflowBy residuals", residuals, allow_empty=True)
        self.of = of

    @property
    def busy(self) -> int:
        """How many are in service at time 0."""
        return int((self.residuals > 0).sum())

    def read(self, record: Record) -> Any:
        """Whether the customer is one of those whose first, if it comes by `t`, is the event."""
        return record.lost

    def check(self, queue: Queue) -> None:
        if self.busy > queue.servers:
            raise InputError(
                f"OverflowBy has {self.busy:,} residuals, more than the {queue.servers:,} servers; give one for each "
                "customer in service"
            )
        if queue.waiting_room is None and queue.servers < math.inf:
            raise InputError(
                "OverflowBy needs an arrival to be turned away, but an unlimited waiting room turns nobody away; "
                "use waiting_room=0 (--waiting-room 0)"
            )
        if queue.servers == 0 and queue.waiting_room:
            raise InputError("with 0 servers nobody's wait ends in service; give at least 1 server, or waiting_room=0")
        if self.t > _MOST_ARRIVALS * queue.mean_gap:
            raise InputError(f"OverflowBy t={self.t:g} spans over 1e9 arrivals; for the long run ask for Loss()")

    def certain(self, shape: Shape) -> Exact | None:
        return ZERO if self._cannot_happen(shape) else None

    def _cannot_happen(self, shape: Shape) -> bool:
        """Whether too few can arrive in time to take every server and place, with one more to be lost."""
        queue = shape.queue
        if queue.servers == math.inf:
            return True
        if isinstance(queue.arrivals, AbstractArrivals):
            return queue.arrivals.is_silent_until(self.t) or (not queue.service.mean and self.busy < queue.servers)
        free = queue.servers + (queue.waiting_room or 0) - self.busy
        soonest = (free + 1) * queue.gaps.support[0]
        # Only a discrete law can reach its shortest gap. The margin is for rounding in the product.
        is_discrete = isinstance(queue.gaps, AbstractDiscreteLaw)
        is_too_slow = self.t < soonest * (1 - 1e-12) if is_discrete else self.t <= soonest
        return is_too_slow or (not self.busy and queue.servers > 0 and shape.never_fills(queue.servers))
