"""Warm-up bias: how long a queue shows its start, and so how far back a replication must begin.

These are predictions, made to err on the long side. They choose the first warm-up, and each run then checks it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.checks import Floats
from ..model.metrics import AbstractMetric, Loss
from ..model.queue import Queue
from ..process.start import load_carrying
from ..theory.decay import BuildUp, log_factor
from ..theory.loss import log_erlang_b
from ..theory.moments import spare_servers
from ..theory.relaxation import backlog_time
from ..theory.transform import log_one_minus_exp

_MOST_TURNOVERS = 16
"""Service times for which full servers may carry the start along. Past that, a run's own drift has to show it."""
_BACKLOG_TIMES = 4
"""Relaxation times of the backlog to wait. With `_BACKLOG_DECAY` that leaves e^-10 of its error."""
_BACKLOG_DECAY = 2.5
"""The rate, per relaxation time, at which the backlog's error falls. Tuned: the power before the exponential helps."""
_LEAST_BUNCHING = 0.1
"""Arrivals. Gaps that are not exponential never quite match the start, even where their bunching happens to cancel."""
_LEAST_FAVOUR = 0.05
"""A start lies at least so far back that an arrival then matters this share of what a new one does."""
_PLAIN_MARGIN = 4
"""Plain replications are long, so a warm-up for a quarter of the bias allowed costs them little."""


class Probes(NamedTuple):
    """What `WarmUpBias.bias` needs to know of the replications. Each is an outcome of its own name."""

    start_error: Any
    """The relative error from a start of this age, apart from that in the number unserved."""
    start_left: Any
    """The share of the start's customers still present."""


class WarmUpBias:
    """The relative error in a metric from starting a given time earlier in the state of `EquilibriumStart`.

    With Poisson arrivals and no waiting room there is none. Otherwise the customers left from the start are wrong in
    how their number varies, in how they line up with the first arrival, in how many had gone unserved, and in the
    backlog that they should have built.
    """

    def __init__(self, queue: Queue, metrics: Sequence[AbstractMetric], build_up: BuildUp) -> None:
        self._queue = queue
        self._build_up = build_up
        self._exact = queue.gaps.is_exponential and queue.waiting_room == 0
        self._ages = build_up.tail.ages[:-1]
        # One more customer present multiplies a metric by about e^leverage.
        self._leverage = max(build_up.tilt, min(1 / build_up.spread, 1.0))
        self._favours = np.expm1(log_factor(self._leverage, build_up.tail.hazards))
        errors = np.zeros_like(self._ages) if queue.gaps.is_exponential else self._arrival_errors()
        if queue.waiting_room != 0:
            # Cutting the start off at the servers makes the number of very old customers vary too little.
            errors += math.exp(self._log_fills) * (build_up.tail.beyond[:-1] / build_up.tail.beyond[0]) ** 2 / 2
        if queue.serves_everyone:
            errors += np.max([self._backlog_errors(metric) for metric in metrics], axis=0)
        if queue.offered_load > 2 * queue.servers and set(metrics) == {Loss()}:
            # Nearly all are lost whatever the start; it can only move the few who are served.
            errors = np.minimum(errors, 1) * queue.servers / (queue.offered_load - queue.servers)
        self._backlog_time = backlog_time(queue)
        self._errors = np.maximum.accumulate(np.minimum(errors, 1)[::-1])[::-1]

    @property
    def _log_fills(self) -> float:
        """The log chance that the servers fill at some time during one service."""
        return log_fills_in_a_service(self._build_up)

    def _arrival_errors(self) -> Floats:
        build_up = self._build_up
        stays = np.maximum(build_up.tail.beyond[:-1] * np.exp(build_up.tail.hazards) / build_up.gaps.mean, 1e-30)
        logs = -build_up.growth.log_factor(1 / stays)
        # Arrivals expected within a stay of one arrival, beyond what their rate alone would give.
        bunching = abs(np.exp(logs - log_one_minus_exp(logs)) - stays)
        # Over a million gaps that difference is lost to rounding, and the gaps' scv bounds it.
        bunching = np.where(stays < 1e6, bunching, min(build_up.gaps.scv, 1e6))
        return build_up.beyond_poisson(self._leverage)[:-1] + self._favours * np.maximum(bunching, _LEAST_BUNCHING)

    def _backlog_errors(self, metric: AbstractMetric) -> Floats:
        """The share of a metric owed to jobs so long that their backlog outlasts each age.

        It takes all the spare servers held at once, and the backlog then drains at 1 - load per server.
        """
        queue = self._queue
        tail = self._build_up.tail
        spare = spare_servers(queue)
        drain = 1 - queue.offered_load / queue.servers
        if metric.grows_with_wait:
            areas = np.diff(tail.ages) * (tail.beyond[:-1] / tail.beyond[0]) ** spare
            return np.interp(drain * self._ages, self._ages, np.cumsum(areas[::-1])[::-1] / areas.sum())
        level = metric.threshold + max(metric.count - queue.servers, 0) * queue.gaps.mean
        held = tail.excess(np.append(level + drain * self._ages, level))
        return (held[:-1] / max(held[-1], 1e-300)) ** spare / drain

    def probes(self, ages: Floats) -> Probes:
        """For starts of these ages."""
        tail = self._build_up.tail
        inside = self._errors[np.searchsorted(self._ages, ages, side="right") - 1]
        errors = np.where(ages < tail.ages[-1], inside, 0.0)
        if self._backlog_time:
            # A queue far from having built up is low by a large factor, not by a share of itself.
            decays = np.clip(_BACKLOG_DECAY * ages / self._backlog_time, 1e-9, 100)
            errors += math.exp(self._log_fills) / np.expm1(decays)
        return Probes(errors, tail.excess(ages) / tail.beyond[0])

    def start_load(self, unserved: float | None = None) -> float:
        """The start's offered load, chosen to have the right mean number busy if a share `unserved` goes unserved."""
        queue = self._queue
        if self._exact or (unserved is None and not queue.serves_everyone):
            return queue.offered_load
        return load_carrying(queue.offered_load * (1 - min(unserved or 0.0, 1 - 1e-9)), int(queue.servers))

    def bias(self, probes: Probes, start_load: float, unserved: float) -> float:
        """The whole error, from the mean `probes` and the true share `unserved`."""
        error, left = probes
        if self._exact or self._queue.serves_everyone:
            return float(error)
        load = self._queue.offered_load
        carried = start_load * -math.expm1(log_erlang_b(start_load, int(self._queue.servers)))
        per_customer = min(math.expm1(self._leverage), 1 / max(load * unserved, 1e-300))
        # Those left pass their error on to those who take their places: a geometric series, cut at a hundredfold.
        passed_on = left / max(1 - left, 0.01)
        return float(error + passed_on * abs(carried - load * (1 - unserved)) * per_customer)

    def reach(self, favour: float) -> float:
        """The age past which an arrival changes a metric by less than `favour` of what a new one does."""
        return self._first(self._favours <= favour * min(1.0, math.expm1(self._leverage)))

    def horizon(self, tolerance: float) -> float:
        """The time after which the error is below `tolerance`."""
        # Even an exact start is put well back, so that the answer is simulated and can check the formula.
        first = max(self.reach(_LEAST_FAVOUR), self._first(self._errors <= tolerance))
        # Each time the servers fill, what happened then carries the past one service time further.
        turnovers = np.clip(math.log(tolerance) / min(self._log_fills, -1e-9) - 1, 0, _MOST_TURNOVERS)
        service_time = self._build_up.tail.equilibrium_quantile(np.array([1.0]))[0]
        if self._queue.waiting_room != 0:
            # Servers that seldom fill leave little backlog, so fewer relaxation times will do.
            first += min(turnovers + 1, _BACKLOG_TIMES) * self._backlog_time
        return float(first + turnovers * service_time)

    def _first(self, settled: np.ndarray) -> float:
        return float(self._ages[np.argmax(settled)] if settled.any() else self._build_up.tail.ages[-1])

    def customers(self, time: float, tolerance: float) -> float:
        """How many gaps add up to `time` in all but a share `tolerance` of replications, by Chernoff's bound."""
        growth = self._build_up.growth
        gaps = min(time / self._queue.gaps.mean, 1e18)
        return float(np.min((growth.etas[1:] * gaps - math.log(tolerance)) / growth.log_factors[1:]))

    def warm_up(self, tolerance: float) -> float:
        """The customers that plain simulation should discard, for a relative bias under `tolerance`."""
        return self.customers(self.horizon(tolerance / _PLAIN_MARGIN), tolerance / _PLAIN_MARGIN)


def log_fills_in_a_service(build_up: BuildUp) -> float:
    """The rarer the build-up, the sooner it is over, and so the more tries there are in one service time."""
    return min(build_up.log_chance + math.log1p(2 * build_up.exponent), 0.0)
