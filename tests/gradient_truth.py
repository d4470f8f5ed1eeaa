"""Models that no score covers, each with its metric from a Markov chain. Nothing here simulates."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chains
import numpy as np
from scipy import stats
from truth import stationary

import jaxqueue as jq


class Case(NamedTuple):
    build: Callable[[Any], Any]
    params: list[float]
    metric: Any
    value: Callable[[Any], float]

    def log_gradient(self, params=None):
        return differenced(lambda p: math.log(self.value(p)), self.params if params is None else params)


def differenced(log_value, params):
    params = np.array(params, float)
    steps = np.diag(1e-5 * np.where(params, params, 1))
    return np.array([(log_value(params + step) - log_value(params - step)) / (2 * step.sum()) for step in steps])


def bursts(servers):
    """The parameters are a burst's rate and its mean length."""

    def chain(p):
        return np.array([3, p[0]]), np.array([[-0.25, 0.25], [1 / p[1], -1 / p[1]]])

    def build(p):
        return jq.Queue(jq.MarkovModulated(*chain(p)), jq.Exponential(1), servers, 0)

    return Case(build, [9, 0.5], jq.Loss(), lambda p: chains.modulated(*chain(p), servers, 0)[0][-1])


def peak(servers):
    """The parameter is the peak's rate."""

    def lost(p):
        rates = np.array([3, p[0], 5])
        return rates @ chains.periodic(rates, 1.5, servers, 0)[:, -1] / rates.sum()

    return Case(lambda p: jq.Queue(jq.Periodic([3, p[0], 5], 1.5), jq.Exponential(1), servers, 0), [8], jq.Loss(), lost)


def routing(places, chance=0.4):
    """The parameter is the chance of going on from a desk that turns some away to a second that does too."""

    def build(p):
        stations = {"front": jq.Station(1, 2), "back": jq.Station(1, places)}
        classes = {
            "first": jq.CustomerClass("front", jq.Exponential(1), arrivals=jq.Poisson(1), then={"second": p[0]}),
            "second": jq.CustomerClass("back", jq.Exponential(1)),
        }
        return jq.Network(stations, classes)

    def lost(p):
        moves = np.zeros((4, places + 2, 4, places + 2))
        for front, back in itertools.product(range(4), range(places + 2)):
            moves[front, back, min(front + 1, 3), back] += 1
            moves[front, back, front, max(back - 1, 0)] += 1
            if front:
                moves[front, back, front - 1, back] += 1 - p[0]
                moves[front, back, front - 1, min(back + 1, places + 1)] += p[0]
        law = stationary(moves.reshape(4 * (places + 2), -1)).reshape(4, -1)
        return law[1:, -1].sum() / law[1:].sum()

    return Case(build, [chance], jq.Loss(of="second"), lost)


def priority(time, places=20):
    """The parameter is the rate of the class that goes first at one server."""

    def build(p):
        classes = {
            "urgent": jq.CustomerClass("desk", jq.Exponential(1), arrivals=jq.Poisson(p[0])),
            "other": jq.CustomerClass("desk", jq.Exponential(1), arrivals=jq.Poisson(0.2), priority=1),
        }
        return jq.Network({"desk": jq.Station(1, places)}, classes)

    def late(p):
        lines = [(urgent, other) for urgent in range(places + 1) for other in range(places + 1 - urgent)]
        rows = {line: row for row, line in enumerate(["idle", *lines])}
        moves = np.zeros((len(rows), len(rows)))
        moves[0, 1] = p[0] + 0.2
        for urgent, other in lines:
            row = rows[urgent, other]
            moves[row, rows.get((urgent + 1, other), row)] += p[0]
            moves[row, rows.get((urgent, other + 1), row)] += 0.2
            moves[row, rows[(urgent - 1, other) if urgent else (0, other - 1) if other else "idle"]] += 1
        waits = [stats.poisson.cdf(urgent, time) * (urgent + other < places) for urgent, other in lines]
        return stationary(moves)[1:] @ waits

    return Case(build, [0.3], jq.WaitAbove(time, of="urgent"), late)


def shifts():
    """The parameter is the mean service. One who is in service when a server leaves finishes, and nobody waits."""
    counts = [2, 5]

    def lost(p):
        busy = np.arange(max(counts) + 1)
        law = np.eye(busy.size)[0]
        for _ in range(30):
            share = 0.0
            for count in counts:
                law, mean = chains.evolve(law, np.diag(2.0 * (busy[:-1] < count), 1) + np.diag(busy[1:] / p[0], -1), 2)
                share += mean[count:].sum() / len(counts)
        return share

    return Case(
        lambda p: jq.Queue(jq.Poisson(2), jq.Exponential(p[0]), jq.Schedule(counts, 2), 0), [1], jq.Loss(), lost
    )


def batches():
    """The parameter is the rate of batches of 3, at 6 servers with no room."""

    def lost(p):
        busy = np.arange(7)
        moves = np.diag(busy[1:].astype(float), -1)
        moves[busy, np.minimum(busy + 3, 6)] += p[0]
        return stationary(moves) @ np.maximum(busy - 3, 0) / 3

    return Case(lambda p: jq.Queue(jq.Batches(jq.Poisson(p[0]), 3), jq.Exponential(1), 6, 0), [0.8], jq.Loss(), lost)
