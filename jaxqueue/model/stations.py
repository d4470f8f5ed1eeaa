"""The parts of a network: stations, and the classes of customers that visit them."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax

from . import checks, traced
from .arrivals import Poisson, rate_of
from .arrivals_base import AbstractArrivals, one_service_law
from .checks import InputError, shown
from .laws import AbstractLaw, as_law
from .queue import place_count
from .schedule import MOST_SERVERS, Schedule, checked_servers
from .term import AbstractTerm
from .varying import Slotted

OUTCOMES = ("then", "if_lost", "if_abandoned")
"""The fields that say where a customer goes when served, turned away, and out of patience."""
LONGEST_NAME = 100
ONLY = "the queue"
"""The name of the one station and the one class in the network of a `Queue`."""

_ROUNDING = 1e-9
"""How far over 1 a sum of chances may be, as 0.1 + 0.2 + 0.7 is in floats."""


class Named(OrderedDict[str, Any]):
    """A mapping that keeps its order as a pytree, hashes by value and prints as a dict."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))

    def __repr__(self) -> str:
        return repr(dict(self))


def _flattened(named: Named) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    return tuple(named.values()), tuple(named)


def _unflattened(names: tuple[str, ...], values: tuple[Any, ...]) -> Named:
    return Named(zip(names, values, strict=True))


jax.tree_util.register_pytree_node(Named, _flattened, _unflattened)


class Station(AbstractTerm):
    """Some servers with one line. At equal times departures go before arrivals.

    Args:
        servers: a whole number up to 1,000,000, `math.inf`, or a `Schedule`.
        waiting_room: the number of customers that can wait, of all classes together. `None` is unlimited.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Station(servers=5, waiting_room=20)
        Station(servers=5, waiting_room=20)
    """

    servers: int | float | Schedule = eqx.field(static=True)
    waiting_room: int | None = eqx.field(static=True)

    def __init__(self, servers: float | Schedule, waiting_room: int | None = None) -> None:
        self.servers = checked_servers(servers)
        self.waiting_room = place_count(waiting_room)

    @property
    def has_line(self) -> bool:
        """Whether anybody can have to wait here."""
        return self.servers != math.inf and self.waiting_room != 0

    @property
    def turns_away(self) -> bool:
        return self.servers != math.inf and self.waiting_room is not None


class CustomerClass(AbstractTerm):
    """One kind of visit to a station. A customer moves through a network by changing class.

    Args:
        station: a station's name, or {name: servers} to hold several servers at once. Several stations must all have
            no waiting room. At one station with a room, nobody overtakes a head of the line that does not fit yet.
        service: the law of service times.
        arrivals: those from outside, of any kind that a `Queue` takes but `Slotted`. `None` is none.
        patience: the law of how long a customer will wait before leaving. `None` is for ever.
        priority: a lower number goes first, without pre-emption. Ties are first come, first served.
        reserve: it starts only if this many servers would still be free.
        then: {class: chance} of becoming each class after service. The rest leave.
        if_lost: the same, when turned away.
        if_abandoned: the same, when out of patience.

    Example:
        >>> import jaxqueue as jq
        >>> call = jq.CustomerClass("agents", jq.Exponential(3), arrivals=jq.Poisson(2), if_lost={"redial": 0.6})
        >>> call.needs, call.arrival_rate
        ({'agents': 1}, 2.0)
    """

    station: str | Named = eqx.field(static=True)
    service: AbstractLaw
    arrivals: Any
    patience: AbstractLaw | None
    priority: int = eqx.field(static=True)
    reserve: int = eqx.field(static=True)
    then: Named
    if_lost: Named
    if_abandoned: Named

    def __init__(
        self,
        station: str | Mapping[str, int],
        service: Any,
        *,
        arrivals: Any = None,
        patience: Any = None,
        priority: int = 0,
        reserve: int = 0,
        then: Mapping[str, float] | None = None,
        if_lost: Mapping[str, float] | None = None,
        if_abandoned: Mapping[str, float] | None = None,
    ) -> None:
        self.station = _checked_station(station)
        self.arrivals = None if arrivals is None else _checked_arrivals(arrivals)
        is_general = isinstance(arrivals, AbstractArrivals)
        self.service = arrivals.checked_service(service) if is_general else one_service_law(service)
        self.patience = None if patience is None else as_law("patience", patience)
        self.priority = checks.whole("priority", priority, at_least=-(10**9), at_most=10**9)
        self.reserve = checks.whole("reserve", reserve, at_most=MOST_SERVERS)
        self.then = _checked_chances("then", then)
        self.if_lost = _checked_chances("if_lost", if_lost)
        self.if_abandoned = _checked_chances("if_abandoned", if_abandoned)

    def __repr__(self) -> str:
        options = list(self.arguments().items())[2:]
        given = [f"{name}={value!r}" for name, value in options if value not in (None, 0, {})]
        return f"CustomerClass({', '.join([f'station={self.station!r}', f'service={self.service!r}', *given])})"

    @property
    def needs(self) -> dict[str, int]:
        """The servers held at each station."""
        return {self.station: 1} if isinstance(self.station, str) else dict(self.station)

    @property
    def arrival_rate(self) -> float:
        """Customers from outside per unit time, in the long run."""
        return 0.0 if self.arrivals is None else rate_of(self.arrivals)


def checked_name(what: str, name: Any) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable() or len(name) > LONGEST_NAME:
        raise InputError(f"{what} must be text of 1 to {LONGEST_NAME} printable characters, not {shown(name)}")
    return str(name)


def _checked_station(station: Any) -> str | Named:
    if not isinstance(station, Mapping):
        return checked_name("station, if it is not {name: servers},", station)
    if not station:
        raise InputError("station is empty; give a station's name, or {name: servers}")
    needs = Named()
    for name, count in station.items():
        checked_name("each name in station", name)
        needs[name] = checks.whole(f"the servers needed at {shown(name)}", count, at_least=1, at_most=MOST_SERVERS)
    return needs


def _checked_chances(field: str, chances: Any) -> Named:
    if chances is None:
        return Named()
    if not isinstance(chances, Mapping):
        raise InputError(f"{field} must give each next class its chance, as {{'next': 1}} does, not {shown(chances)}")
    checked = Named()
    for name, chance in chances.items():
        checked_name(f"each class in {field}", name)
        checked[name] = traced.number(f"the chance of {shown(name)} in {field}", chance, at_least=0)
    if not traced.is_traced(checked) and (total := sum(checked.values())) > 1 + _ROUNDING:
        raise InputError(f"the chances in {field}={shown(checked)} sum to {total:.10g}, over 1; the rest are who leave")
    return checked


def _checked_arrivals(arrivals: Any) -> Any:
    if isinstance(arrivals, Slotted):
        raise InputError("Slotted arrivals need a Queue with a fixed number of servers; use Poisson or Batches here")
    if not isinstance(arrivals, Poisson | AbstractArrivals):
        arrivals = as_law("arrivals", arrivals)
        if not traced.is_traced(arrivals) and arrivals.mean == 0:
            raise InputError("arrivals: every gap is zero, so the arrival rate is infinite; some gap must be positive")
    return arrivals
