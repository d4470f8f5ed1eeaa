"""The formulas for networks, against Markov chains, sums over states and the reference values."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import jaxqueue as jq
from jaxqueue.model.network import CustomerClass, Network, Station
from jaxqueue.model.schedule import Schedule
from jaxqueue.theory.networks import log_network_formula
from jaxqueue.theory.scope import NoFormulaError


def value(network, metric):
    return math.exp(log_network_formula(network, metric))


def steady_state(start, moves):
    """The states that `moves(state)`, pairs of a next state and a rate, reach from `start`, and their chances."""
    states, index, entries = [start], {start: 0}, []
    for state in states:
        for following, rate in moves(state):
            if rate and following not in index:
                index[following] = len(states)
                states.append(following)
            if rate:
                entries += [(index[following], index[state], rate), (index[state], index[state], -rate)]
    rows, columns, rates = zip(*entries, strict=True)
    balance = sparse.csc_array((rates, (rows, columns)))
    weights = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    return np.array(states).T, weights / weights.sum()


def feedback(first_station=None, **changes):
    first = {"station": "a", "service": jq.Exponential(1), "arrivals": jq.Poisson(0.6), "then": {"second": 1}}
    return Network(
        {"a": first_station or Station(2), "b": Station(1)},
        {
            "first": CustomerClass(**first | changes),
            "second": CustomerClass("b", jq.Exponential(0.5), then={"again": 0.25}),
            "again": CustomerClass("a", jq.Exponential(1), then={"second": 1}),
        },
    )


def test_a_jackson_network_agrees_with_its_chain():
    def moves(state):
        a, b = state
        yield (a + 1, b), 0.6 * (a + b < 45)
        yield (a - 1, b + 1), min(a, 2)
        yield (a + 1, b - 1), 0.5 * (b > 0)
        yield (a, b - 1), 1.5 * (b > 0)

    (a, b), probs = steady_state((0, 0), moves)
    waiting = np.maximum(a - 2, 0)
    truths = {
        jq.InSystemAtLeast(9): a + b >= 9,
        jq.InSystemAtLeast(1): a + b >= 1,
        jq.InSystemAtLeast(3, of="second"): b >= 3,
        jq.MeanQueueLength(of="a"): waiting,
        jq.MeanWait(): (waiting + np.maximum(b - 1, 0)) / 0.6,
        jq.MeanWait(of="again"): waiting / 0.8,
        jq.MeanResponse(): (a + b) / 0.6,
        jq.MeanResponse(of="b"): b / 0.8,
        jq.ServiceLevel(1.5, of="first"): stats.poisson.sf(a - 2, 3),
        jq.ServiceLevel(1.5, of="first").shortfall: stats.poisson.cdf(a - 2, 3),
        jq.MeanBusy(): np.minimum(a, 2) + (b > 0),
        jq.WaitAbove(1.5, of="first"): stats.poisson.cdf(a - 2, 3),
    }
    for metric, by_state in truths.items():
        assert value(feedback(), metric) == pytest.approx(probs @ by_state, rel=1e-8), metric


def test_any_law_will_do_where_nobody_waits():
    network = Network(
        {"road": Station(math.inf), "beach": Station(math.inf)},
        {
            "drive": CustomerClass("road", jq.Uniform(0, 2), arrivals=jq.Poisson(3), then={"swim": 0.5}),
            "swim": CustomerClass("beach", jq.Lomax(2.5, 4)),
        },
    )
    assert log_network_formula(network, jq.InSystemAtLeast(80)) == pytest.approx(stats.poisson.logsf(79, 9), rel=1e-10)


def priorities(servers, services, rates=(0.2, 0.3), **changes):
    classes = {
        name: CustomerClass("desk", services[rank], arrivals=jq.Poisson(rates[rank]), priority=rank, **changes)
        for rank, name in enumerate(("high", "low"))
    }
    return Network({"desk": Station(servers)}, classes)


def test_cobham_agrees_with_a_chain_of_unequal_services():
    def moves(state):
        serving, high, low = state
        has_room = high + low < 70
        yield (serving, high + 1, low) if serving else (1, 0, 0), 0.2 * has_room
        yield (serving, high, low + 1) if serving else (2, 0, 0), 0.3 * has_room
        yield (1, high - 1, low) if high else (2, 0, low - 1) if low else (0, 0, 0), (0, 1 / 1.5, 1 / 0.5)[serving]

    (serving, high, low), probs = steady_state((0, 0, 0), moves)
    network = priorities(1, [jq.Exponential(1.5), jq.Exponential(0.5)])
    assert value(network, jq.MeanWait(of="high")) == pytest.approx(probs @ high / 0.2, rel=1e-8)
    assert value(network, jq.MeanWait(of="low")) == pytest.approx(probs @ low / 0.3, rel=1e-8)
    assert value(network, jq.MeanWait()) == pytest.approx(probs @ (high + low) / 0.5, rel=1e-8)
    assert value(network, jq.WaitAbove(0, of="low")) == pytest.approx(probs @ (serving > 0), rel=1e-8)


def test_one_long_tail_makes_every_mean_wait_infinite():
    assert value(priorities(1, [jq.Exponential(1), jq.Lomax(1.5, 1)]), jq.MeanWait(of="high")) == math.inf


@pytest.mark.parametrize("seed", range(8))
def test_kaufman_roberts_agrees_with_a_sum_over_states(seed):
    rng = np.random.default_rng(seed)
    servers = rng.integers(3, 9, 1 + seed % 3)
    needs = rng.integers(0, 3, (4, servers.size))
    needs[np.arange(4), rng.integers(servers.size, size=4)] += 1
    rates = rng.uniform(0.1, 2, 4)
    classes = {
        f"c{i}": CustomerClass(
            {f"s{j}": held for j, held in enumerate(need) if held}, jq.Gamma(0.5, 3), arrivals=jq.Poisson(rates[i])
        )
        for i, need in enumerate(needs)
    }
    network = Network({f"s{j}": Station(count, 0) for j, count in enumerate(servers)}, classes)
    counts = np.array(list(itertools.product(range(9), repeat=4)))
    busy = counts @ needs
    probs = stats.poisson.pmf(counts, rates / 2).prod(axis=1) * (busy <= servers).all(axis=1)
    probs /= probs.sum()
    lost = np.array([probs @ (busy + need > servers).any(axis=1) for need in needs])
    assert [value(network, jq.Loss(of=name)) for name in classes] == pytest.approx(lost, rel=1e-10)
    assert value(network, jq.Loss()) == pytest.approx(rates @ lost / rates.sum(), rel=1e-10)
    assert value(network, jq.ServiceLevel(1, of="c1")) == pytest.approx(1 - lost[1], rel=1e-10)
    assert value(network, jq.ServiceLevel(1, of="c1").shortfall) == pytest.approx(lost[1], rel=1e-10)
    assert value(network, jq.MeanResponse(of="c1")) == pytest.approx((1 - lost[1]) / 2, rel=1e-10)
    assert value(network, jq.MeanBusy(of="s0")) == pytest.approx(probs @ busy[:, 0], rel=1e-10)
    assert value(network, jq.MeanBusy()) == pytest.approx(probs @ busy.sum(axis=1), rel=1e-10)


def calls(room=0, servers=5, **changes):
    call = CustomerClass("lines", jq.Exponential(1), arrivals=jq.Poisson(3), **changes)
    return Network({"lines": Station(servers, room)}, {"call": call})


def test_a_loss_far_below_the_least_float_is_kept():
    assert log_network_formula(calls(servers=900), jq.Loss()) == pytest.approx(stats.poisson.logpmf(900, 3))


@pytest.mark.parametrize(
    ("network", "metric"),
    [
        (feedback(service=jq.Exponential(1.1)), jq.MeanWait()),
        (feedback(service=jq.Erlang(2, 1)), jq.MeanWait(of="b")),
        (feedback(arrivals=jq.Erlang(2, 2)), jq.MeanWait()),
        (feedback(arrivals=jq.Periodic([0.2, 1], 5)), jq.MeanBusy()),
        (feedback(patience=jq.Exponential(1)), jq.MeanWait()),
        (feedback(priority=1), jq.MeanWait(of="b")),
        (feedback(priority=1), jq.InSystemAtLeast(3)),
        (feedback(reserve=1), jq.MeanWait()),
        (feedback(Station(4), station={"a": 2}), jq.MeanWait()),
        (feedback(Station(2, 3)), jq.MeanWait()),
        (feedback(Station(Schedule([2, 3], 1))), jq.MeanWait()),
        (feedback(), jq.WaitAbove(1)),
        (feedback(), jq.ServiceLevel(1)),
        (feedback(), jq.InSystemAtLeast(2, of="again")),
        (feedback(), jq.WorkloadAbove(1, of="b")),
        (feedback(), jq.Abandonment()),
        (priorities(2, [jq.Exponential(1), jq.Exponential(2)]), jq.MeanWait()),
        (priorities(2, [jq.Exponential(1)] * 2), jq.WaitAbove(1, of="low")),
        (priorities(1, [jq.Uniform(0, 1)] * 2), jq.WaitAbove(1, of="high")),
        (calls(reserve=1), jq.Loss()),
        (calls(then={"call": 0.5}), jq.Loss()),
        (calls(room=1), jq.Loss()),
        (calls(), jq.InSystemAtLeast(2)),
        (calls(servers=10**6), jq.Loss()),
    ],
)
def test_what_a_formula_does_not_name_it_does_not_answer(network, metric):
    with pytest.raises(NoFormulaError):
        log_network_formula(network, metric)
