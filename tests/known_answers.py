"""The reference cases: a model, a metric, and how to compute the truth. Mean service is 1 unless it is given."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chains
import mpmath
import numpy as np
import single_truth
import solvers
from solvers import gamma_transform, markovian, mean_waiting

import jaxqueue as jq

UNIT = jq.Exponential(1)


class Case(NamedTuple):
    model: Any
    metric: Any
    solve: Callable[[], Any]
    has_formula: bool = True
    """Whether the package should answer it without simulating."""

    @property
    def log_value(self):
        return _log_of(self.solve)

    def __str__(self):
        if isinstance(self.model, jq.Network):
            return f"{'+'.join(self.model.stations)}-{self.metric}"
        kinds = (type(part).__name__ for part in (self.model.arrivals, self.model.service))
        return "-".join([*kinds, "shifts" if self.model.schedule else str(self.model.servers), str(self.metric)])


@functools.cache
def _log_of(solve):
    return float(mpmath.log(solve()))


def erlang_b(rate, service, servers):
    queue = jq.Queue(jq.Poisson(rate), service, servers, 0)
    return Case(queue, jq.Loss(), lambda: markovian(rate, servers, servers)[-1])


def takacs(gaps, servers, transform=None):
    transform = transform or gamma_transform(gaps.mean, gaps.scv)
    return Case(jq.Queue(gaps, UNIT, servers, 0), jq.Loss(), lambda: solvers.takacs_loss(transform, servers))


def two_stages(probs, means, servers):
    queue = jq.Queue(jq.HyperExponential(probs, means), jq.Erlang(2, 1), servers, 0)
    return Case(queue, jq.Loss(), lambda: solvers.two_stage_loss(probs, means, servers), False)


LOSS = [
    erlang_b(1, UNIT, 2),
    erlang_b(10, UNIT, 17),
    erlang_b(30, jq.Uniform(0, 2), 20),
    erlang_b(10, jq.Deterministic(1), 40),
    erlang_b(20, jq.Lomax(3, 1), 50),
    erlang_b(50, jq.LogNormal(mu=-0.5, sigma=1), 100),
    erlang_b(100, jq.Uniform(0, 2), 1000),
    takacs(jq.Gamma(1 / 50, 2), 100),
    takacs(jq.Gamma(1 / 100, 2), 105),
    takacs(jq.Gamma(1 / 150, 0.25), 200),
    takacs(jq.Deterministic(1 / 30), 60, lambda s: math.exp(-s / 30)),
    takacs(jq.LogNormal(mu=math.log(0.04) - 0.5, sigma=1), 60, solvers.lognormal_transform(math.log(0.04) - 0.5, 1)),
    two_stages([0.8, 0.2], [0.025, 0.2], 50),
]


def modulated(rates, generator, servers):
    queue = jq.Queue(jq.MarkovModulated(rates, generator), UNIT, servers, 0)
    return Case(queue, jq.Loss(), lambda: chains.modulated(rates, generator, servers, 0)[0][-1], False)


def periodic(rates, width, servers):
    def solve():
        return np.average(chains.periodic(rates, width, servers, 0)[:, -1], weights=rates)

    return Case(jq.Queue(jq.Periodic(rates, width), UNIT, servers, 0), jq.Loss(), solve, False)


def slotted(rates, transition, servers, probs=(0.25, 0.5, 0.25)):
    queue = jq.Queue(jq.Slotted(rates, transition), jq.Discrete([1, 2, 3], probs), servers, 0)
    return Case(queue, jq.Loss(), lambda: solvers.slotted_loss(rates, transition, probs, servers), False)


def overflow(rate, servers, time, residuals):
    def solve():
        return chains.overflow(lambda _: [rate], [[0]], [1], servers, residuals, time)

    return Case(jq.Queue(jq.Poisson(rate), UNIT, servers, 0), jq.OverflowBy(time, residuals), solve, False)


VARYING = [
    modulated([15, 35], [[-1, 1], [2, -2]], 80),
    periodic([10, 30, 20], 1, 70),
    slotted([1], [[1]], 14),
    slotted([0.8, 1.6], [[0.7, 0.3], [0.4, 0.6]], 16),
    overflow(8, 30, 1, [0.2, 0.4, 0.6, 0.8, 1.5, 2, 2.5, 3]),
]


def gi_m_n(mean_gap, scv, servers, metric):
    """A tail or a quantile, of the wait or of the response."""

    def solve():
        delay, rate = solvers.gi_m_n(gamma_transform(mean_gap, scv), servers)

        def tail(time):
            if isinstance(metric, jq.WaitAbove | jq.WaitQuantile):
                return delay * math.exp(-rate * time)
            return (1 - delay) * math.exp(-time) + delay * solvers.sum_above([1, rate], time)

        return solvers.quantile(tail, metric.q) if hasattr(metric, "q") else tail(metric.t)

    return Case(jq.Queue(jq.Gamma(mean_gap, scv), UNIT, servers), metric, solve)


def erlang_c(rate, servers):
    full = markovian(rate, servers, servers)[-1]
    return full / (1 - rate / servers * (1 - full))


def erlang_a(rate, servers, patience):
    def solve():
        return mean_waiting(markovian(rate, servers, servers + 200, patience), servers) / patience / rate

    return Case(jq.Queue(jq.Poisson(rate), UNIT, servers, patience=jq.Exponential(patience)), jq.Abandonment(), solve)


def finite_room(rate, servers, places):
    queue = jq.Queue(jq.Poisson(rate), UNIT, servers, places)
    return Case(queue, jq.Loss(), lambda: markovian(rate, servers, servers + places)[-1])


def constant_service(rate, servers):
    queue = jq.Queue(jq.Poisson(rate), jq.Deterministic(1), servers)
    law = functools.cache(lambda: solvers.constant_service(rate, servers, 200))
    yield Case(queue, jq.WaitAbove(0), lambda: law()[servers:].sum(), False)
    yield Case(queue, jq.MeanWait(), lambda: mean_waiting(law(), servers) / rate, False)


def two_speeds(gaps, service, servers):
    queue = jq.Queue(jq.HyperExponential(*gaps), jq.HyperExponential(*service), servers)
    yield Case(queue, jq.WaitAbove(0), lambda: solvers.two_speeds(*gaps, *service, servers, 200)[0], False)
    yield Case(queue, jq.MeanWait(), lambda: solvers.two_speeds(*gaps, *service, servers, 200)[1], False)


WAITING = [
    Case(jq.Queue(jq.Poisson(143), UNIT, 144), jq.WaitAbove(0), lambda: erlang_c(143, 144)),
    Case(jq.Queue(jq.Poisson(0.9), UNIT, 1), jq.MeanWait(), lambda: 0.9 / (1 - 0.9)),
    Case(jq.Queue(jq.Poisson(3.8), UNIT, 4), jq.MeanQueueLength(), lambda: erlang_c(3.8, 4) * 3.8 / (4 - 3.8)),
    gi_m_n(1 / 50, 2, 100, jq.WaitAbove(0)),
    gi_m_n(1 / 7, 2, 10, jq.WaitAbove(10)),
    erlang_a(48, 50, patience=2),
    erlang_a(30, 20, patience=1),
    erlang_a(25, 60, patience=1.5),
    finite_room(1, 2, 2),
    finite_room(10, 20, 20),
    *constant_service(3.6, 4),
    *constant_service(25, 60),
    *two_speeds(((0.8, 0.2), (0.2, 1.0)), ((0.75, 0.25), (0.5, 2.5)), 4),
]


def power_tail(rate, service, time):
    def solve():
        return math.exp(single_truth.log_wait_above_lomax(rate, service, time))

    return Case(jq.Queue(jq.Poisson(rate), service, 1), jq.WaitAbove(time), solve, False)


def joint_tail(load, workload, count):
    queue = jq.Queue(jq.Poisson(load), UNIT, 1)
    return Case(queue, jq.JointTail(workload, count), lambda: solvers.joint_tail(load, workload, count))


SINGLE = [
    gi_m_n(1 / 0.7, 0.5, 1, jq.WaitAbove(100)),
    Case(
        jq.Queue(jq.Poisson(0.2), jq.Erlang(2, 2), 1),
        jq.WaitAbove(100),
        lambda: solvers.erlang_2_wait_above(0.2, 1, 100),
        False,
    ),
    *(power_tail(0.7, jq.Lomax(2.5, 1), time) for time in (1e3, 1e5)),
    *(joint_tail(0.5, *levels) for levels in [(28, 20), (280, 200), (20, 40), (60, 10)]),
]

PERCENTILES = [
    gi_m_n(1.25, 9, 1, jq.WaitQuantile(0.99)),
    gi_m_n(1 / 17, 2, 20, jq.WaitQuantile(0.9999999)),
    gi_m_n(1 / 6, 2, 8, jq.ResponseQuantile(0.99)),
    gi_m_n(1 / 7, 2, 10, jq.ResponseAbove(20)),
    Case(jq.Queue(jq.Poisson(0.8), UNIT, 1), jq.ResponseAbove(10), lambda: math.exp(-(1 - 0.8) * 10)),
    Case(jq.Queue(jq.Poisson(0.7), jq.LogNormal(mean=1, sd=1), 1), jq.MeanResponse(), lambda: 1 + 0.7 / (1 - 0.7)),
]
