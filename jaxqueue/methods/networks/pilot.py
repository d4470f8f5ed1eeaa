"""A trial run of a network whose stability theory cannot vouch for.

With retries, even the number of events in a stretch of time is not known beforehand, and in an unstable network it
grows as the square of the time. So the pilot runs for a fixed number of events, four times as many in each leg, until
the number present has stopped growing and the run is long beside the time that it takes to wander.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ...engine.kernel import active_kernel
from ...engine.streams import Streams, make_keys
from ...model.checks import Floats
from ...model.network import Network
from ...model.routing import reaches
from ...model.schedule import mean_servers
from ...process.events.start import with_rows
from ...process.events.state import State
from ...process.events.stretch import MOST_ROWS, EventProcess
from .drift import growth_in_words, is_steady_growth
from .warm_up import likely_flows

_LEGS = 5
"""The last is 256 times the first: a second or so for a small network."""
_NOISE = 3
"""Standard errors that growth must pass. Mistaking noise for it costs only one more leg."""
_SPREADINGS = 16
"""The number present is a random walk, which takes its variance over the arrival rate to spread that far. An M/M/1
line relaxes in four of those times, so this is four relaxations."""
_GROWTH = 8
"""Of a table that fills. Each size is compiled afresh."""
_STAGE = 2**16
"""Of the random numbers, and far from any that a run uses."""


class Findings(NamedTuple):
    warm_up: float
    """A time in which the number present forgets its start, as far as the pilot went."""
    event_rate: float
    most_present: int
    instability: str | None
    """Set if growth never slowed. The other fields are then those of the first leg, which can be afforded."""


class _Leg(NamedTuple):
    events: int
    time: float
    present: Floats
    """[classes, replications]."""


def needs_pilot(network: Network) -> bool:
    """Whether the true loads are unknown, or the number present may grow without end though none is too much."""
    unserved = network.possible_chances[1:].any(axis=0)
    has_lines = any(station.has_line for station in network.stations.values())
    if (unserved & (reaches(network.moves).T | has_lines)).any():
        return True
    flows = likely_flows(network)
    for name, station in network.stations.items():
        kinds = {visitor: network.classes[visitor] for visitor in network.visitors(name)}
        if not station.has_line or station.turns_away or all(map(network.can_abandon, kinds)):
            continue
        load = sum(flows[visitor] * kind.service.mean for visitor, kind in kinds.items())
        may_idle = any(kind.reserve or kind.needs[name] > 1 for kind in kinds.values())
        may_starve = len({kind.priority for kind in kinds.values()}) > 1 and network.moves.any()
        if may_idle or may_starve or load >= mean_servers(station.servers):
            return True
    return False


def run_pilot(
    network: Network, names: list[str], process: EventProcess, width: int, unit: float, events: tuple[float, float]
) -> Findings:
    """Watch the classes named. `events` are those of the first leg and the most for a later one."""
    first, most = events
    is_watched = np.isin(list(network.classes), names)
    state = _begin(process, make_keys(0, _STAGE), width=width)
    legs = [_Leg(0, 0.0, np.zeros((len(is_watched), width)))]
    growths: list[float] = []

    def relaxation() -> float:
        variance = max(leg.present[is_watched].sum(axis=0).var(ddof=1) for leg in legs[-2:])
        return float(_SPREADINGS * variance / network.arrival_rates[is_watched].sum())

    while len(legs) <= _LEGS and (
        len(legs) <= 2 or ((growths[-1] or legs[-1].time < relaxation()) and 4 * legs[-1].events <= most)
    ):
        calls = max(int((first * 4 ** (len(legs) - 1) - legs[-1].events) / process.steps), 1)
        later, present = _advance(process, state, calls, kernel=active_kernel())
        if np.any(later.is_full):
            rows = min(_GROWTH * process.rows, MOST_ROWS // width)
            if rows <= process.rows:
                break
            # A call passes over the whole table, which must be shared among enough events.
            process = dataclasses.replace(process, rows=rows, steps=max(process.steps, rows))
            state = _with_rows(state, rows=rows)
            continue
        state = later
        time = unit * float(state.now.on_host().mean())
        legs.append(_Leg(legs[-1].events + calls * process.steps, time, np.asarray(present, float)))
        gained = (legs[-1].present - legs[-2].present)[is_watched].sum(axis=0)
        is_clear = gained.mean() > _NOISE * gained.std(ddof=1) / np.sqrt(width)
        # An unstable network may swing ever wider, so the rate is taken over all legs but the first, in which it fills.
        base = legs[1] if len(legs) > 2 else legs[0]
        rise = (legs[-1].present - base.present)[is_watched].sum(axis=0).mean()
        growths.append(rise / (time - base.time) if is_clear and rise > 0 and time > base.time else 0.0)

    instability = None
    if is_steady_growth(growths):
        name = list(network.classes)[np.argmax((legs[-1].present - legs[-2].present).mean(axis=1) * is_watched)]
        instability = growth_in_words(network, name, growths[-1], legs[-1].time, is_endless=True)
        legs = legs[:2]
    if len(legs) == 1:
        return Findings(0.0, 0.0, process.rows, None)
    last = legs[-1]
    # Growth in the first leg is only the network filling.
    still_growing = [leg.time for leg, growth in zip(legs[2:], growths[1:], strict=False) if growth]
    warm_up = max([relaxation(), *still_growing])
    event_rate = (last.events - legs[-2].events) / max(last.time - legs[-2].time, unit)
    return Findings(warm_up, event_rate, int(last.present.sum(axis=0).max()), instability)


@functools.partial(jax.jit, static_argnames="width")
def _begin(process: EventProcess, keys: Array, *, width: int) -> State:
    return process.init(Streams.of(keys, np.uint32(0), width, "jax"))


@functools.partial(jax.jit, static_argnames="kernel")
def _advance(process: EventProcess, state: State, calls: Any, *, kernel: str) -> tuple[State, Array]:
    streams = Streams(state.keys, state.replication, kernel)
    state = lax.fori_loop(0, calls, lambda _, state: process.step(state, None, streams)[0], state)
    return state, process.counts(state)


@functools.partial(jax.jit, static_argnames="rows")
def _with_rows(state: State, *, rows: int) -> State:
    return jax.vmap(lambda one: with_rows(one, rows))(state)
