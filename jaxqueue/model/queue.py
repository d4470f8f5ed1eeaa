"""One first-come, first-served station."""

import math
from typing import Any, Self, cast

import equinox as eqx

from . import checks
from .arrivals import Poisson
from .arrivals_base import AbstractArrivals, one_service_law
from .checks import InputError
from .laws import AbstractLaw, as_law
from .schedule import MOST_SERVERS as MOST_SERVERS
from .schedule import Schedule, checked_servers
from .term import AbstractTerm
from .traced import is_traced
from .varying import Slotted

MOST_SIMULATED = 100_000


class Queue(AbstractTerm):
    """One station of equal servers with one first-come, first-served line.

    Service times and patience are independent of each other and of the arrivals, unless a `Trace` or `Slotted` ties
    service to them. All times are in one unit, of your choice. At equal times departures go first, then abandonments,
    then arrivals.

    Args:
        arrivals: `Poisson`, `MarkovModulated`, `Periodic`, `Slotted`, `Batches`, `Trace`, or the law of independent
            gaps.
        service: the law of service times. With `Slotted`, also a list of one for each phase. Any law may be a frozen
            one from `scipy.stats`.
        servers: a whole number up to 1,000,000, `math.inf`, or a `Schedule`.
        waiting_room: the number of waiting places, not counting servers. `None` is unlimited.
        patience: the law of how long a customer will wait before leaving. `None` is for ever.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(rate=0.5), jq.LogNormal(mean=20, sd=30), servers=15, waiting_room=0)
        >>> round(queue.offered_load, 6), queue.replace(servers=17).servers
        (10.0, 17)

    References:
        Kiefer and Wolfowitz (1955), "On the theory of queues with many servers".
    """

    arrivals: Poisson | AbstractArrivals | AbstractLaw
    service: AbstractLaw
    servers: int | float = eqx.field(static=True)
    """Or a `Schedule`, which only code that looks at `schedule` first will meet: `fixed_queue` guards the rest."""
    waiting_room: int | None = eqx.field(static=True)
    patience: AbstractLaw | None

    def __init__(
        self,
        arrivals: Any,
        service: Any,
        servers: float | Schedule,
        waiting_room: int | None = None,
        patience: Any = None,
    ) -> None:
        self.arrivals = arrivals if isinstance(arrivals, Poisson | AbstractArrivals) else as_law("arrivals", arrivals)
        is_general = isinstance(arrivals, AbstractArrivals)
        self.service = arrivals.checked_service(service) if is_general else one_service_law(service)
        self.servers = cast(float, checked_servers(servers))
        self.waiting_room = place_count(waiting_room)
        self.patience = None if patience is None else as_law("patience", patience)
        if self.schedule and isinstance(arrivals, Slotted):
            raise InputError("Slotted arrivals need a fixed number of servers; with a Schedule use Poisson or Batches")
        if is_traced(self.arrivals, self.service):
            return
        if self.mean_gap == 0:
            raise InputError("arrivals: every gap is zero, so the arrival rate is infinite; some gap must be positive")
        if self.service.mean and not 1e-18 <= self.offered_load <= 1e18:
            raise InputError(
                f"mean service over mean gap is {self.offered_load:.3g}, outside 1e-18 to 1e18; use one unit for both"
            )

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some arguments changed, as in `queue.replace(servers=12)`."""
        return type(self)(**self.arguments() | changes)

    @property
    def schedule(self) -> Schedule | None:
        """The servers, if their number follows the clock."""
        servers: Any = self.servers
        return servers if isinstance(servers, Schedule) else None

    @property
    def has_independent_service(self) -> bool:
        """Whether a customer's service time is independent of all that the customer finds."""
        return not (isinstance(self.arrivals, AbstractArrivals) and self.arrivals.foretell(self.service))

    @property
    def is_renewal(self) -> bool:
        """Whether the gaps are independent."""
        return not isinstance(self.arrivals, AbstractArrivals)

    @property
    def mean_gap(self) -> float:
        return 1 / self.arrivals.mean_rate if isinstance(self.arrivals, AbstractArrivals) else self.gaps.mean

    @property
    def gaps(self) -> AbstractLaw:
        if isinstance(self.arrivals, AbstractArrivals):
            kind = type(self.arrivals).__name__
            raise InputError(f"this needs independent gaps, which {kind} arrivals do not have; use estimate()")
        return self.arrivals.gaps if isinstance(self.arrivals, Poisson) else self.arrivals

    @property
    def effective_patience(self) -> AbstractLaw | None:
        """The patience, unless there is nowhere to wait."""
        return None if self.waiting_room == 0 else self.patience

    @property
    def serves_everyone(self) -> bool:
        """Whether nobody is ever turned away or leaves unserved."""
        return self.waiting_room is None and self.patience is None

    def require_steady_state(self) -> None:
        fixed_queue(self)
        if is_traced(self):
            raise InputError(
                "this queue's numbers are being traced by JAX; under jit, grad or vmap use differentiable()"
            )
        load = self.offered_load
        spread = not self.is_renewal or self.gaps.scv + self.service.scv
        # Clockwork keeps up at a load of exactly the servers; anything random does not.
        fewest = math.floor(load * (1 + 1e-12)) + 1 if spread else math.ceil(load * (1 - 1e-12))
        if self.serves_everyone and self.servers < fewest:
            raise InputError(
                f"no steady state: a load of {load:.6g} erlangs on {self.servers:,} servers makes the queue grow "
                f"without end; use at least {fewest:,} servers, or give a waiting room or patience"
            )

    @property
    def offered_load(self) -> float:
        """Mean arrival rate times mean service time, in erlangs."""
        return self.service.mean / self.mean_gap


def fixed_queue(queue: Any) -> Queue:
    """The argument, if it is a `Queue` with a fixed number of servers."""
    others = "estimate, size, batch, the gradients, simulate and Simulator"
    if hasattr(queue, "stations"):
        raise InputError(f"queue must be a Queue here, not a Network; {others} take a Network")
    if not isinstance(queue, Queue):
        raise InputError(f"queue must be a Queue, not {checks.shown(queue)}")
    if queue.schedule:
        raise InputError(
            "this needs a fixed number of servers, not a Schedule; estimate, the gradients, simulate, replay and "
            "Simulator take one"
        )
    return queue


def server_count(servers: Any) -> int | float:
    """A checked number of servers."""
    return math.inf if _unlimited(servers) else checks.whole("servers", servers, at_most=MOST_SERVERS)


def place_count(waiting_room: Any) -> int | None:
    """A checked number of waiting places, None if unlimited."""
    if waiting_room is None or _unlimited(waiting_room):
        return None
    return checks.whole("waiting_room", waiting_room, at_most=MOST_SERVERS)


def _unlimited(count: Any) -> bool:
    return isinstance(count, float) and count == math.inf
