"""Independent truth for the tests. Nothing here uses the engine."""

import heapq
import math
from pathlib import Path

import numpy as np
import pytest

import jaxqueue as jq

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference values and real logs are not beside the checkout"
)


def queue_of(arrivals, service, servers, room=0, patience=None):
    return jq.Queue(jq.parse(arrivals), jq.parse(service), servers, room, patience and jq.parse(patience))


def z_score(result, log_truth, truth_error=0.0):
    return math.expm1(result.log_value - log_truth) / math.hypot(result.relative_std_error, truth_error)


def assert_agrees(result, log_truth, truth_error=0.0):
    assert result.converged, result.warnings
    assert abs(z_score(result, log_truth, truth_error)) < 4, (result, math.exp(log_truth))


def event_loop(times, services, servers, room=None, patiences=None):
    """A textbook event list with an explicit queue. Returns each customer's (outcome, wait).

    At equal times: departures, then abandonments, then arrivals.
    """
    depart, abandon, arrive = range(3)
    events = [(time, arrive, customer) for customer, time in enumerate(times)]
    heapq.heapify(events)
    line, free, results = [], servers, [None] * len(times)
    while events:
        now, kind, customer = heapq.heappop(events)
        if kind == depart:
            free += 1
        elif kind == abandon:
            if customer in line:
                line.remove(customer)
                results[customer] = ("abandoned", patiences[customer])
        elif not free and room is not None and len(line) >= room:
            results[customer] = ("lost", 0)
        else:
            line.append(customer)
            if patiences is not None:
                heapq.heappush(events, (now + patiences[customer], abandon, customer))
        if free and line:
            free, first = free - 1, line.pop(0)
            results[first] = ("served", now - times[first])
            heapq.heappush(events, (now + services[first], depart, first))
    return results


def stationary(generator):
    """The stationary law of a small chain by state reduction, which subtracts nothing and so keeps tiny entries."""
    rates = np.array(generator, float)
    np.fill_diagonal(rates, 0)
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    law = np.ones(len(rates))
    for state in range(1, len(rates)):
        law[state] = law[:state] @ rates[:state, state]
    return law / law.sum()


def bursty_chain(probs, means, servers, places, service_rate=1.0):
    """H2/M/n/K by its Markov chain: the law of the number that an arrival finds, and of the number over time."""
    size, phases = servers + places + 1, len(probs)
    generator = np.zeros((size, phases, size, phases))
    for present in range(size):
        for phase in range(phases):
            generator[present, phase, min(present + 1, size - 1)] += np.array(probs) / means[phase]
            if present:
                generator[present, phase, present - 1, phase] += min(present, servers) * service_rate
    law = stationary(generator.reshape(size * phases, -1)).reshape(size, phases)
    found = law @ (1 / np.array(means))
    return found / found.sum(), law.sum(axis=1)
