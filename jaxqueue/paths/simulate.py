"""Paths of a model over a horizon."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.devices import on_host
from ..engine.kernel import active_kernel
from ..engine.lookup import bucket
from ..engine.streams import Streams, make_keys
from ..methods.perfect import StationaryDraws
from ..model import checks
from ..model.checks import InputError
from ..model.network import Model, Network, as_network
from ..model.queue import Queue
from ..model.traced import is_traced
from ..process.blocks import BLOCK
from ..process.sources import source_for
from ..process.step import Customer
from ..process.units import ticks, unit_of
from .initial_state import MOST_PATHS, InitialState, drawn_initial_state, given_initial_state
from .table import customer_table, offered_waits
from .visits import visit_table

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 20_000_000


def simulate(
    queue: Model,
    horizon: float,
    *,
    replications: int | None = None,
    residuals: Any = (),
    waiting: int = 0,
    start: StationaryDraws | None = None,
    seed: int = 0,
    key: Array | None = None,
) -> "pd.DataFrame":
    """List every customer who arrives by a horizon, in each of some independent paths.

    No steady state is needed. Nothing is dropped as a warm-up, so for a long-run figure use `estimate`.

    Args:
        queue: a `Queue` or a `Network`.
        horizon: the time at which each path ends.
        replications: how many paths. The default is 1, or one for each draw of `start`.
        residuals: the service time left of each customer in service at time 0. Zeros are idle servers.
        waiting: how many are in the queue at time 0. Their services and patiences are drawn afresh, as is the gap to
            the first arrival. Varying arrivals start as they do for `OverflowBy`.
        start: draws from `sample_stationary`, in place of `residuals` and `waiting`.
        seed: a longer horizon or more replications extend the same paths.
        key: a JAX key, in place of `seed`.

    Returns:
        A DataFrame with `replication`, `initial` (there at time 0), and the columns of `replay`. A customer still
        present at the horizon has the outcome "unfinished", and NaN for each time that has not yet come. A `Network`
        starts empty and has a row for each visit, in order of arrival, with `customer` (numbered as they come from
        outside), `class` and `station` besides.

    Example:
        >>> import jaxqueue as jq
        >>> paths = jq.simulate(jq.Queue(jq.Deterministic(2), jq.Deterministic(3), servers=1), horizon=6)
        >>> paths["outcome"].tolist()
        ['served', 'unfinished', 'unfinished']
    """
    if not isinstance(queue, Queue | Network):
        raise InputError(f"queue must be a Queue or a Network, not {checks.shown(queue)}")
    horizon = checks.number("horizon", horizon, at_least=0)
    seed = _seed_of(seed, key)
    if is_traced(queue):
        raise InputError("this model's numbers are being traced by JAX; under jit, grad or vmap use Simulator")
    if isinstance(queue, Network) or queue.schedule:
        if start is not None:
            raise InputError("start= needs a Queue with a fixed number of servers; leave it out")
        return _by_events(queue, horizon, replications, residuals, waiting, seed)
    unit = unit_of(queue)
    if start is None:
        initial_state = given_initial_state(queue, unit, residuals, waiting, replications)
    elif np.size(residuals) or waiting:
        raise InputError("give start=, or residuals= and waiting=, but not both")
    else:
        initial_state = drawn_initial_state(queue, unit, start, replications, seed)
    initial = initial_state.residuals
    width = initial_state.residuals.shape[1]
    present = len(initial) + initial_state.waiting
    _require_room(width * (horizon / queue.mean_gap + present), horizon)

    # Those present at the start arrive at time 0, in order. Drawn gaps lead up to the later arrivals.
    drawn = _draw(queue, unit, horizon, initial_state, seed)
    services = np.vstack([initial, drawn.service])
    patiences = None if drawn.patience is None else np.vstack([initial, drawn.patience])
    arrivals = np.vstack([np.zeros((present, width)), np.cumsum(drawn.gap, axis=0)])[: len(services)]
    gaps = np.diff(arrivals, axis=0, append=arrivals[-1:])
    offered = offered_waits(gaps, services, patiences, queue.servers, queue.waiting_room)

    end = ticks(np.array(horizon), unit)
    is_customer = arrivals <= end
    is_customer[: len(initial)] = initial > 0
    paths, rows = np.nonzero(is_customer.T)
    kept = (rows, paths)
    return customer_table(
        arrivals[kept],
        services[kept],
        None if patiences is None else patiences[kept],
        offered[kept],
        1 / unit,
        float(end),
        replication=paths,
        initial=rows < present,
    )


def _by_events(
    model: Model, horizon: float, replications: int | None, residuals: Any, waiting: int, seed: int
) -> "pd.DataFrame":
    paths = checks.whole("replications", 1 if replications is None else replications, at_least=1, at_most=MOST_PATHS)
    in_service = checks.numbers("residuals", residuals, allow_empty=True)
    in_service = in_service[in_service > 0]
    if isinstance(model, Network) or not model.schedule:
        if in_service.size or waiting:
            raise InputError("a Network starts empty, since residuals= and waiting= name no class; leave them out")
        return visit_table(as_network(model), horizon, paths, in_service, 0, seed)
    at_first = model.replace(servers=model.schedule.servers[0])
    waiting = given_initial_state(at_first, 1.0, in_service, waiting, paths).waiting
    visits = visit_table(as_network(model), horizon, paths, in_service, waiting, seed)
    return visits.drop(columns=["customer", "class", "station"])


def _require_room(rows: float, horizon: float) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"horizon={horizon:g} makes about {rows:.3g} customers, and a table holds at most {MOST_ROWS:,}; "
            "shorten it, use fewer replications, or use estimate() for long-run averages"
        )


@functools.partial(jax.jit, static_argnames=("width", "blocks", "kernel"))
def _blocks(source: Any, state: Any, keys: Array, first: Array, *, width: int, blocks: int, kernel: str) -> Any:
    """The source's next state, and the customers of `blocks` blocks from number `first` on."""
    streams = Streams.of(keys, np.uint32(0), width, kernel)

    # One block at a time, so that the path does not depend on how many are drawn at once.
    def one_block(state: Any, index: Array) -> tuple[Any, Customer]:
        state, block, _ = source.draw(state, streams, index)
        return state, block.customers

    state, customers = lax.scan(one_block, state, first + jnp.arange(blocks, dtype=jnp.int32))
    return state, jax.tree.map(lambda rows: rows.reshape(-1, width), customers)


@on_host()
def _draw(queue: Queue, unit: float, horizon: float, initial_state: InitialState, seed: int) -> Any:
    """Customers as float64 arrays: in every path, those waiting at first and all who arrive by the horizon."""
    waiting = initial_state.waiting
    width = initial_state.residuals.shape[1]
    source = jax.device_put(source_for(queue, unit, from_time_zero=True))
    keys = make_keys(seed)
    # About four calls cover the horizon, and none makes more than 2^22 customers.
    blocks = min(bucket(int((horizon / queue.mean_gap + waiting) / 4 / BLOCK) + 1, 1), max(2**16 // width, 1))
    state = source.init(Streams.of(jnp.asarray(keys), np.uint32(0), width, active_kernel()))
    parts: list[Any] = []
    times = np.zeros(width)
    spare = 0
    while not (is_past := times.min() * unit > horizon * (1 + 1e-9)) or spare < waiting:
        # Bursts can bring far more than the mean, and every path is drawn as long as the longest.
        _require_room(len(parts) * blocks * BLOCK * width / 4, horizon)
        spare += blocks * BLOCK * is_past
        first = np.int32(len(parts) * blocks)
        state, part = _blocks(source, state, keys, first, width=width, blocks=blocks, kernel=active_kernel())
        parts.append(jax.tree.map(lambda array: np.array(array, np.float64), part))
        if len(parts) == 1 and initial_state.first_gaps is not None:
            parts[0].gap[0] = initial_state.first_gaps
        times += parts[-1].gap.sum(axis=0)
    drawn = jax.tree.map(lambda *arrays: np.vstack(arrays), *parts)
    if queue.has_independent_service:
        return drawn
    # Each arrival must keep its own service, so those waiting at first take the spare ones from past the horizon.
    return drawn._replace(service=np.roll(drawn.service, waiting, axis=0))


def _seed_of(seed: Any, key: Array | None) -> int:
    """A JAX key is worth the seed made of its first 64 random bits."""
    if key is None and not (isinstance(seed, Array) and (seed.ndim or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key))):
        return checks.seed(seed)
    if key is not None and not (isinstance(seed, int) and seed == 0):
        raise InputError("give seed= or key=, but not both")
    try:
        high, low = np.asarray(jax.random.bits(seed if key is None else key, (2,), jnp.uint32)).tolist()
    except (TypeError, ValueError):
        raise InputError(
            "key must be one JAX key, such as jax.random.key(0), outside jit and vmap; inside them use Simulator"
        ) from None
    return int(high << 32 | low)
