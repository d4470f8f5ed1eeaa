"""Random networks against a plain event loop, in what Ciw lacks: reserves, several servers at once, both kinds of
schedule, blocking anywhere, modulated arrivals and ties."""

import collections
import functools
import math

import numpy as np
import pandas as pd
import pytest
from batch_means import EDGE, LIMIT, assert_no_bias, batch_mean, disagreements, truths_of, z_score, z_scores
from network_loop import NetworkLoop

import jaxqueue as jq

NETWORKS = 8
FIELDS = {"served": "then", "lost": "if_lost", "abandoned": "if_abandoned"}


def random_station(rng, has_no_room):
    most = int(rng.integers(2, 7))
    room = 0 if has_no_room else rng.choice([None, 0, 2, 5], p=[0.45, 0.15, 0.2, 0.2])
    if rng.random() < 0.5:
        return jq.Station(most, room), most
    counts = rng.permutation([most, *rng.integers(0, most + 1, rng.integers(1, 4))])
    overtime = not has_no_room and rng.random() < 0.5
    return jq.Station(jq.Schedule(counts, int(rng.choice([2, 4])), overtime), room), most


def random_law(rng, mean, has_ties):
    """Each is one that `draw` knows."""
    if has_ties:
        return jq.Discrete(mean * np.array([1, 2, 4]) / 2, rng.dirichlet([3, 3, 1]))
    return [jq.Exponential(mean), jq.Uniform(0, 2 * mean), jq.Gamma(mean, 2)][rng.integers(3)]


def random_arrivals(rng, has_ties):
    kinds = [
        random_law(rng, 2, has_ties),
        jq.Batches(random_law(rng, 4, has_ties), jq.Discrete([1, 3], [0.5, 0.5])),
        jq.Periodic([0.9, 0.0, 0.6], 4),
        jq.MarkovModulated([0.2, 1.1], [[-0.1, 0.1], [0.2, -0.2]]),
    ]
    return kinds[rng.integers(2 if has_ties else 4)]


def random_network(seed, has_ties):
    """It is stable, since everyone in an unlimited line has a patience, and most who give up leave."""
    rng = np.random.default_rng(seed)
    is_loss_network = rng.random() < 0.25
    drawn = {f"s{index}": random_station(rng, is_loss_network) for index in range(rng.integers(1 + is_loss_network, 4))}
    stations = {name: station for name, (station, _) in drawn.items()}
    names = [f"c{index}" for index in range(rng.integers(2, 5))]

    def chances(targets, most):
        shares = rng.dirichlet(np.ones(len(targets))) * rng.choice([0, most])
        return {name: share for name, share in zip(targets, shares, strict=True) if share}

    classes = {"pause": jq.CustomerClass("away", random_law(rng, 2, has_ties), then=chances(names, 0.9))}
    for index, name in enumerate(names):
        held = rng.choice(list(drawn), 1 + (is_loss_network and rng.random() < 0.6), replace=False).tolist()
        reserve = int(rng.random() < 0.3)
        needs = {place: min(int(rng.choice([1, 1, 2, 3])), drawn[place][1] - reserve) for place in held}
        is_impatient = stations[held[0]].waiting_room is None or rng.random() < 0.4
        classes[name] = jq.CustomerClass(
            needs,
            random_law(rng, int(rng.choice([1, 2])), has_ties),
            arrivals=random_arrivals(rng, has_ties) if index == 0 or rng.random() < 0.7 else None,
            patience=(jq.Deterministic(3) if has_ties else random_law(rng, 3, False)) if is_impatient else None,
            priority=int(rng.integers(0, 2)),
            reserve=reserve,
            then=chances(names, 0.5),
            # Only forwards, so that no loop has no time in it.
            if_lost=chances([*names[index + 1 :], "pause"], 0.6),
            if_abandoned=chances([*names, "pause"], 0.4),
        )
    return jq.Network(stations | {"away": jq.Station(math.inf)}, classes)


class Recorded:
    """The services and routes of one of our own paths. Each patience is a constant."""

    def __init__(self, network, table):
        self.classes = network.classes
        self.left = collections.defaultdict(collections.deque)
        for customer, name, service in zip(table.customer, table["class"], table.service, strict=True):
            self.left[customer].append((name, service))

    def times(self, visit):
        patience = self.classes[visit.name].patience
        return self.left[visit.customer].popleft()[1], math.inf if patience is None else patience.mean

    def following(self, visit):
        return self.left[visit.customer] and self.left[visit.customer][0][0]


def seeds(count, thorough, everyday=0):
    marks = [[]] * everyday + [pytest.mark.thorough] * thorough + [pytest.mark.slow] * (count - thorough - everyday)
    return [pytest.param(seed, marks=mark) for seed, mark in enumerate(marks)]


@pytest.mark.parametrize("seed", seeds(30, thorough=8, everyday=1))
def test_a_path_full_of_ties_is_that_of_the_loop(seed):
    network = random_network(seed, has_ties=True)
    horizon = 1000.25
    ours = jq.simulate(network, horizon, seed=seed)
    firsts = ours.drop_duplicates("customer")
    arrivals = zip(firsts.arrival, firsts["class"], strict=True)
    truth = NetworkLoop(network, Recorded(network, ours)).run(arrivals, horizon)
    truth = truth.sort_values(["arrival", "customer"], kind="stable", ignore_index=True)
    assert len(truth) > 300
    pd.testing.assert_frame_equal(ours[truth.columns].astype(truth.dtypes), truth, check_exact=True)


def draw(rng, law):
    if isinstance(law, jq.Uniform):
        return rng.uniform(law.low, law.high)
    if isinstance(law, jq.Discrete | jq.Deterministic):
        values, weights = law.atoms()
        return values[np.searchsorted(np.cumsum(weights)[:-1], rng.random())]
    return rng.gamma(1 / law.scv, law.mean * law.scv)


def arrival_times(rng, arrivals, horizon):
    if isinstance(arrivals, jq.Batches):
        epochs = arrival_times(rng, arrivals.arrivals, horizon)
        return [time for time in epochs for _ in range(int(draw(rng, arrivals.size)))]
    times = []
    now = 0.0
    phase = 0
    while now < horizon:
        if isinstance(arrivals, jq.Periodic | jq.MarkovModulated):
            # The chains here have two phases, so they too take their rates in turn.
            is_periodic = isinstance(arrivals, jq.Periodic)
            stay = arrivals.width if is_periodic else rng.exponential(-1 / arrivals.generator[phase, phase])
            times.extend(now + stay * rng.random(rng.poisson(arrivals.rates[phase] * stay)))
            now += stay
            phase = (phase + 1) % len(arrivals.rates)
        else:
            now += draw(rng, arrivals)
            times.append(now)
    return times


class Drawn:
    def __init__(self, network, rng):
        self.classes = network.classes
        self.rng = rng

    def times(self, visit):
        kind = self.classes[visit.name]
        return draw(self.rng, kind.service), math.inf if kind.patience is None else draw(self.rng, kind.patience)

    def following(self, visit):
        pick = self.rng.random()
        for name, chance in getattr(self.classes[visit.name], FIELDS[visit.outcome]).items():
            pick -= chance
            if pick < 0:
                return name
        return None


def run_loop(network, span, seed):
    rng = np.random.default_rng(seed)
    horizon = span + 2 * EDGE
    sources = {name: kind.arrivals for name, kind in network.classes.items() if kind.arrivals is not None}
    arrivals = [(time, name) for name in sources for time in arrival_times(rng, sources[name], horizon)]
    return NetworkLoop(network, Drawn(network, rng)).run(sorted(arrivals), horizon).dropna(subset="departure")


@functools.cache
def scores_of(seed):
    network = random_network(seed, has_ties=seed % 2)
    span = 43_200
    # With ties many waits are exactly this level, and those are not above it.
    return z_scores(network, truths_of(network, run_loop(network, span, seed), span, level=1))


@pytest.mark.parametrize("seed", seeds(NETWORKS, thorough=1))
def test_a_random_network_agrees_with_the_loop(seed):
    scores = scores_of(seed)
    assert len(scores) >= 4
    assert disagreements(scores) == {}


@pytest.mark.slow
def test_the_networks_together_show_no_bias():
    assert_no_bias(map(scores_of, range(NETWORKS)))


@pytest.mark.thorough
def test_a_visit_counts_in_the_interval_of_its_arrival_and_a_customer_in_that_of_its_first():
    network = jq.Network(
        {"front": jq.Station(jq.Schedule([3, 1, 2], 4)), "back": jq.Station(jq.Schedule([1, 3], 6, overtime=True))},
        {
            "ask": jq.CustomerClass(
                "front", jq.Uniform(0, 2), arrivals=jq.Periodic([1.5, 0.5], 2), then={"fetch": 0.7}
            ),
            "fetch": jq.CustomerClass("back", jq.Gamma(2, 2), patience=jq.Exponential(5)),
        },
    )
    span = 43_200
    table = run_loop(network, span, 0)
    customers = table.groupby("customer").agg({"arrival": "first", "wait": "sum"})
    for of, rows in ((None, customers), ("back", table[table["class"] == "fetch"])):
        result = jq.estimate(network, jq.MeanWait(of=of), rtol=0.01, max_seconds=600)
        parts = [part for _, part in rows.groupby(rows.arrival % 12 // 2)]
        for ours, part in zip(result.by_interval, parts, strict=True):
            assert abs(z_score(ours, *batch_mean(part.wait, part.arrival, span))) < LIMIT
