"""Holding a model against the replay: could the log have come from it?

Events come in clusters, so a Poisson test of their count would cry wolf. Each test here is a Monte Carlo test: the
replay's figure is ranked among those of many logs of the same length, simulated from the model.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...methods import questions
from ...methods.plain import short_run_values
from ...methods.plain.sampler import STRETCHES
from ...model.checks import Floats, InputError
from ...model.metrics import AbstractMetric, Loss, MeanWait
from ...model.queue import MOST_SIMULATED, Queue
from ...process.blocks import BLOCK
from ...search import Look, fewest
from .compare import ENOUGH_EVENTS, Replay
from .diagnose import FEWEST

FAR = 1.5
"""A model that was asked for is contradicted only if it is also off by this factor."""
NOTICEABLE = 1.1
"""Where the trace stands ready, a smaller factor is enough."""

_FIRST_LOGS = 32
"""A replay well inside the first few cannot be outside them all, so the rest are not simulated."""
_FEWEST_LOGS = 256
_MOST_LOGS = 1024
_CUSTOMERS_IN_A_TEST = 2**25
"""About a fifth of a second's work."""
_LONGEST_SIMULATED = 2**20
_SUSPECT_TAIL = 0.01
"""The level of each test where a check of the log has already failed. Otherwise the replay must pass every log."""
_MARGIN = 0.5
"""By this many deviations, so that the several tests of one log together cry wolf well under once in a hundred."""
_PLENTY_OF_EVENTS = 200
_RUNGS = (_PLENTY_OF_EVENTS, ENOUGH_EVENTS, 1)
"""Further tests are made with the most servers at which the replay still loses so many."""
_SERVICES_TO_FILL = 30
"""A log shorter than so many mean services spends over a tenth of its time filling from empty."""


Case = tuple[Queue, AbstractMetric]


class Clash(NamedTuple):
    """`side` is "low" or "high": what the model's congestion is, beside the replay's."""

    side: str
    finding: str


def contradiction(
    cases: Sequence[Case], replay: Replay, *, factor: float = FAR, is_suspect: bool = False
) -> Clash | None:
    """The first way in which the replay contradicts the arrivals and service that some queues share, if it does.

    Where the replay has plenty of the events asked about, they settle it. Otherwise the answer leans on the model's
    far tail, which is then tried as far out as the log reaches.
    """
    if replay.times.size < FEWEST or not cases[0][0].service.mean:
        return None
    tests = (_test(*case, replay, factor, _SUSPECT_TAIL * is_suspect) for case in _tests(cases, replay))
    return next(filter(None, tests), None)


def _tests(cases: Sequence[Case], replay: Replay) -> Iterator[Case]:
    unsettled = None
    for queue, metric in cases:
        # A queue with a schedule is not simulated in short logs, so its traffic is judged by the loss systems alone.
        events = events_behind(queue, metric, replay) if queue.schedule is None and is_stable(queue) else None
        if events is not None:
            yield queue, events.metric
        if events is None or events.number < _PLENTY_OF_EVENTS:
            unsettled = queue
    if unsettled is None:
        return
    has_fixed_servers = unsettled.servers != 0 and unsettled.schedule is None
    if unsettled.waiting_room != 0 and has_fixed_servers and is_stable(unsettled):
        # A slow swing of the rate builds a long queue, and hardly shows in a loss system.
        yield unsettled, MeanWait()
    loss_system = unsettled.replace(servers=1, waiting_room=0, patience=None)
    # A simulated log that is cut short must still be able to hold one of the events.
    rungs = {max(events, math.ceil(replay.times.size / _LONGEST_SIMULATED)) for events in _RUNGS}
    for servers in sorted({most_servers_losing(events, loss_system, replay) for events in rungs} - {0}):
        if (case := (loss_system.replace(servers=servers), Loss())) not in cases:
            yield case


class Events(NamedTuple):
    """A mean that is 0 when nothing goes wrong, and the number of the replay's customers who add to it."""

    metric: AbstractMetric
    number: int


def events_behind(queue: Queue, metric: AbstractMetric, replay: Replay) -> Events | None:
    """What a metric rests on: for a quantile those past it, and for a service level those who miss it."""
    measured = replay.read(queue, metric)
    if measured is None:
        return None
    mean, _ = metric.as_ceiling(measured.value)
    behind = measured if mean == metric else replay.read(queue, mean)
    return behind and Events(mean, int(np.count_nonzero(behind.readings)))


def is_stable(queue: Queue) -> bool:
    try:
        queue.require_steady_state()
    except InputError:
        return False
    return True


def most_servers_losing(events: int, loss_system: Queue, replay: Replay) -> int:
    """The most servers with which the replay loses at least so many arrivals; 0 if even one server loses fewer."""

    def look(servers: int) -> Look:
        seen = replay.measure(loss_system.replace(servers=servers), Loss())
        lost = (seen and seen.count) or 0
        return Look(lost < events, math.log(max(lost, 0.5) / events))

    load = loss_system.offered_load
    return (fewest(look, 1, MOST_SIMULATED, math.ceil(load + 2 * math.sqrt(load))) or 1) - 1


def _test(queue: Queue, metric: AbstractMetric, replay: Replay, factor: float, tail: float) -> Clash | None:
    seen = replay.measure(queue, metric)
    if seen is None or math.isnan(seen.value):
        return None
    values = np.sort(_simulated_logs(queue, metric, seen.customers, _FIRST_LOGS, replay.seed))
    if values[1] <= seen.value <= values[-2]:
        return None
    count = int(np.clip(_CUSTOMERS_IN_A_TEST // seen.customers, _FEWEST_LOGS, _MOST_LOGS))
    values = _simulated_logs(queue, metric, seen.customers, count, replay.seed)
    typical = float(values.mean())
    low, high = np.quantile(values, [tail, 1 - tail])
    margin = 0.0 if tail else _MARGIN * float(values.std())
    # The replay starts empty, and so may run low by itself.
    is_warm = not seen.by_window and seen.customers > _SERVICES_TO_FILL * queue.offered_load
    if seen.value > max(high + margin, factor * typical):
        side = "low"
    elif is_warm and seen.value < min(low - margin, typical / factor):
        side = "high"
    else:
        return None
    name = repr(metric).removesuffix("()")
    room = " and no waiting room" if queue.waiting_room == 0 else ""
    # Rounding may leave a value a hair under 0.
    ends = dict.fromkeys(f"{max(0.0, end):.2g}" for end in (low, high))
    return Clash(
        side,
        f"with {queue.servers:,} server{'s' * (queue.servers != 1)}{room} the replay's {name} is {seen.value:.3g}, "
        f"where logs simulated from the model give {' to '.join(ends)}",
    )


def _simulated_logs(queue: Queue, metric: AbstractMetric, customers: int, count: int, seed: int) -> Floats:
    """The metric in `count` logs of so many customers. Very long ones are cut short, and their spread scaled."""
    if certain := questions.known(queue, metric, by_formula=False):
        return np.full(count, math.exp(certain.log_value))
    simulated = min(customers, _LONGEST_SIMULATED)
    values = short_run_values(queue, metric, simulated, count, seed)
    # The sampler runs whole blocks of customers in each of its stretches.
    simulated = STRETCHES * BLOCK * math.ceil(simulated / (STRETCHES * BLOCK))
    return values.mean() + (values - values.mean()) * math.sqrt(simulated / customers)
